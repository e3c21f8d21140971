"""All the formulas that a choice model reads, and how their variables are taken from a panel."""

import dataclasses
import functools
import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Int

from dchoice.data.choices.grid import Grid
from dchoice.data.choices.layouts import positions
from dchoice.data.coding.design import Coding
from dchoice.data.coding.indicators import Indicator
from dchoice.data.computed.links import Links
from dchoice.data.endogeneity import FILLED, Endogenous
from dchoice.data.formula.expressions import Use
from dchoice.data.formula.terms import FormulaState, Terms, split_parts
from dchoice.errors import DchoiceError
from dchoice.io.spelling import find
from dchoice.io.values import Label

# The roles of columns that have no coefficients among the tastes, in the order that x has them.
ROLES = "leaves", "scale", "offset", "quantity", "advertising", "reads", "screened", "rule"
LEAVES, SCALE, OFFSET, QUANTITY, ADVERTISING, READS, SCREENED, OF_RULE = ROLES
# The `constants` of a model whose alternatives are levels, which have none.
LEVELS = "levels"


def utility_parts(formula: str) -> list[Terms]:
    """The three parts of "generic | person-specific | alternative-specific"; any may be empty."""
    if len(parts := split_parts(formula)) > 3:
        raise DchoiceError(
            f"The formula {formula!r} has {len(parts)} parts. It may have three: "
            "'generic | person-specific | alternative-specific'."
        )
    return [Terms(part) for part in [*parts, "", ""][:3]]


@dataclasses.dataclass(frozen=True)
class Formulas:
    """A model's formulas.

    Attributes:
        utility: That of the columns with coefficients.
        traits: Those of person traits, by what they move.
        others: By role, those of any other columns.
        labels: What to call the columns of the first part of `utility`, if not by their terms.
        endogenous: Its controls are the last columns that have coefficients.
        constants: Which alternatives may have coefficients of their own: "all", or if utility is
            "relative", all but a base. If they are "levels", every column describes the occasion.
        indicators: The columns of a person's further answers.
    """

    utility: str
    traits: Mapping[str, str] = dataclasses.field(default_factory=dict)
    others: Mapping[str, str] = dataclasses.field(default_factory=dict)
    labels: Sequence[str] = ()
    endogenous: Endogenous | None = None
    constants: str = "relative"
    indicators: Sequence[Indicator] = ()

    @property
    def is_ordered(self) -> bool:
        """Whether the alternatives are the levels of a scale."""
        return self.constants == LEVELS

    @property
    def roles(self) -> list[str]:
        """Those that it has, in order."""
        return [role for role in ROLES if self.others.get(role)]

    @functools.cached_property
    def parts(self) -> list[Terms]:
        """Utility's three and then the others, as in `Coding.parts`."""
        return [*utility_parts(self.utility), *(Terms(self.others[role]) for role in self.roles)]

    @property
    def variables(self) -> list[str]:
        """The columns that the `parts` read."""
        return list(dict.fromkeys(name for terms in self.parts for name in terms.columns))

    def links(self, table: Grid | pd.DataFrame) -> Links:
        """Which of the columns that it reads were computed from which."""
        traits = [name for text in self.traits.values() for name in Terms(text).columns]
        return Links(
            table, [k for k in dict.fromkeys(self.variables + traits) if k != self.quantity]
        )

    @property
    def every_variable(self) -> list[str]:
        """Those and the columns that the `traits` read."""
        return self.variables + [k for text in self.traits.values() for k in Terms(text).columns]

    @property
    def quantity(self) -> str | None:
        """The column that fills a stock, unless utility reads it too. It may have gaps."""
        name = self.others.get(QUANTITY, "").strip("`")
        return name if name and all(name not in k.columns for k in self.parts[:3]) else None

    @property
    def has_history(self) -> bool:
        """Whether any term looks along a person's occasions."""
        return any(term.has_history for terms in self.parts for term in terms.terms)

    def has_constants(self, is_unlabelled: bool) -> bool:
        """Whether alternatives get constants. Those that are only places must ask, with "1 +"."""
        generic, personal = self.parts[:2]
        is_asked = any(re.search(r"(^|\+)\s*1\s*($|\+)", k.text) for k in (generic, personal))
        # As in mlogit, a lone 0 before the first bar only holds the place: "0 | income".
        holds_place = generic.is_empty and len(split_parts(self.utility)) > 1
        is_allowed = personal.has_constant and (generic.has_constant or holds_place)
        return is_allowed and not self.is_ordered and (is_asked or not is_unlabelled)

    def is_smooth_in(self, name: str) -> bool:
        """Whether no term takes a variable as labels, compares it, rounds it or screens on it."""
        rough = {use.column for use in self.uses if use.as_labels or use.jumps}
        return find(name, rough.union(self.columns(SCREENED))) is None

    def memory(self, coding: Coding, role: str) -> FormulaState:
        """What the formula of a role learned."""
        return coding.parts[3 + self.roles.index(role)] if role in self.roles else {"names": []}

    def columns(self, role: str) -> list[str]:
        """The variables that the formula of a role reads."""
        return list(Terms(self.others.get(role, "")).columns)

    def span(self, coding: Coding, role: str) -> range:
        """Where a role's columns stand in x."""
        sizes = [len(self.memory(coding, other)["names"]) for other in ROLES]
        first = len(coding.labels) + sum(sizes[: ROLES.index(role)])
        return range(first, first + sizes[ROLES.index(role)])

    def controls(self, coding: Coding) -> range:
        """Where the controls for endogenous terms stand in x."""
        count = len(self.endogenous._labels) + (FILLED in coding.labels) if self.endogenous else 0
        return range(len(coding.labels) - count, len(coding.labels))

    def variables_by_column(self, coding: Coding) -> list[frozenset[str]]:
        """Those of each column that has a coefficient. Constants and controls have none."""
        used: dict[str, frozenset[str]] = {}
        for place, (terms, memory) in enumerate(zip(self.parts[:3], coding.parts, strict=False)):
            families = self.labels if self.labels and place == 0 else memory["names"]
            pairs = zip(families, memory["names"], strict=True)
            used |= {family: terms.owner(name).variables for family, name in pairs}
        return [used.get(family, frozenset()) for family in coding.families]

    @property
    def uses(self) -> list[Use]:
        """Each use of a column in the `parts`."""
        return [use for terms in self.parts for use in terms.uses]

    @functools.cached_property
    def guarded(self) -> set[str]:
        """The numbers that only branches of `where` read, and that are never compared."""
        bare = {k.column for k in self.uses if not k.is_guarded or k.jumps or k.as_labels}
        return set(self.variables) - bare

    def owners(self, name: str) -> list[Label]:
        """If a variable stands only within `only(...)`, the alternatives that use it."""
        owners = [use.owners for use in self.uses if use.column == name]
        return [label for labels in owners for label in labels] if all(owners) else []

    def read(
        self,
        grid: Grid,
        cells: Int[np.ndarray, " cells"],
        name: str,
        as_labels: bool = False,
        blank: float = 0,
    ) -> pd.Series:
        """A variable. Any value stands in for one that is missing where no term looks at it.

        Whether `where` looks at one shows only in the result, by trying another `blank`.
        """
        column = grid.at(name, cells, as_labels)
        if name in self.guarded and (column.dtype.kind == "f" or column.isna().all()):
            return column.astype(float).fillna(blank)
        if name == self.quantity:
            return column.fillna(0)
        if not (owners := self.owners(name)) or not (missing := column.isna().to_numpy()).any():
            return column
        is_owner = positions(pd.Series(grid.alternatives), owners) >= 0
        spare = missing & ~is_owner[cells % len(grid.alternatives)]
        if missing.all():
            return pd.Series(np.where(spare, 1.0, np.nan))
        return column.mask(spare, column[~missing].iloc[0])
