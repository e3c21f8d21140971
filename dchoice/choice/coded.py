"""A composition with its labels and the coding of its estimation sample: what a fit keeps."""

import dataclasses
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any, Self, final

import numpy as np
from jaxtyping import Float

from dchoice import limits
from dchoice.choice.composition import Composition
from dchoice.choice.part import Part
from dchoice.choice.rules.answers import Answer
from dchoice.choice.rules.base import RulePart
from dchoice.choice.rules.ties import check_ties
from dchoice.choice.tastes.classes import mixture
from dchoice.choice.tastes.continuous import Tastes
from dchoice.choice.tastes.distributions import Transform, range_of
from dchoice.choice.tastes.integration import Integration
from dchoice.choice.tastes.means import CoefficientNames
from dchoice.choice.terms.bound import Bound
from dchoice.choice.utility.linear import Linear
from dchoice.data.calendar import check_clock
from dchoice.data.choices.grid import Grid
from dchoice.data.choices.levels import among_levels
from dchoice.data.choices.ranks import require_firsts
from dchoice.data.coding.coder import build_design
from dchoice.data.coding.design import Coding, Design
from dchoice.data.coding.formulas import Formulas
from dchoice.data.coding.variables import ChoiceVariables
from dchoice.data.endogeneity import Copula
from dchoice.errors import DchoiceError, listing
from dchoice.estimation.parameters import Each, Parameters, Ridge
from dchoice.spec import Spec
from dchoice.tables import Note, Notes

_OF_CLASSES = (
    "A class may have emptied, or be no different from another. A mixture has several maxima, so "
    "try more `starts` before you change its variables, and then fewer classes."
)


@final
@dataclasses.dataclass(frozen=True, eq=False)
class CodedModel:
    """A choice model whose columns and parameters are resolved. It needs no particular panel.

    Attributes:
        model: The user's specification.
        own: The parameters of one class; without classes, `parameters` itself.
        integration: How the likelihood integrates, if it must.
        memberships: The names of its classes, or else of its components, if it has any.
        class_names: The same, unless its classes have components: then those of each class.
    """

    model: Spec
    formulas: Formulas
    coding: Coding
    columns: CoefficientNames
    composition: Composition
    parameters: Parameters
    own: Parameters
    integration: Integration | None
    title: str
    memberships: Sequence[str] = ()
    class_names: Sequence[str] = ()

    def mixed(self, count: int, shared: Collection[str], word: str) -> Self:
        """A mixture of so many copies, which have the `shared` parameters in common."""
        total, fewer = count * max(1, len(self.class_names)), "Use fewer classes or components."
        limits.check(total, limits.CLASSES, "The model has {} classes times components", fewer)
        size = count * (len(self.parameters.labels) - len(shared))
        limits.check_memory(f"The covariance of {size:,} parameters", fewer, size, size)
        names = [f"{word}{k + 1}" for k in range(count)]
        classes, parameters = mixture(self.parameters, self.coding, names, shared)
        classes = dataclasses.replace(classes, within=self.composition.classes)
        return dataclasses.replace(
            self,
            composition=dataclasses.replace(self.composition, classes=classes),
            parameters=parameters,
            memberships=names,
            class_names=[f"{k} of {name}" for name in names for k in self.class_names] or names,
        )

    def with_components(self, count: int) -> Self:
        """The model whose tastes' normal indexes are a mixture of so many normals."""
        tastes = self.composition.tastes
        varying = {*tastes.about.labels, *(self.columns.labels[k] for k in tastes.random)}
        shared = set(self.own.labels) - varying
        return self if count == 1 else self.mixed(count, shared, "component")

    def design(self, grid: Grid) -> Design:
        """Code any panel as the estimation sample was coded."""
        design = self._code(grid := self.conformed(grid))
        self.check(grid, design)
        return design

    def conformed(self, grid: Grid) -> Grid:
        """The panel; for an ordered model, among the fit's levels."""
        if not self.formulas.is_ordered:
            return grid
        return among_levels(grid, self.coding.alternatives)

    def variables(self, grid: Grid, design: Design) -> ChoiceVariables:
        """A panel's variables, given its design."""
        terms = self.composition.terms
        reads = [name for part in terms for name in part.about.reads]
        variables = ChoiceVariables(grid, design, self._code, self.formulas, reads)
        variables.jumps = {
            k.pin.name if k.pin else "Screening": k.about.jumps for k in terms if k.about.jumps
        }
        return variables

    def check(self, grid: Grid, design: Design) -> None:
        """Refuse a panel that the model cannot be used on."""
        new = set(map(str, grid.alternatives)) - set(map(str, self.coding.alternatives))
        is_timeless = grid.occasions.counted and grid.chosen is None
        if (clock := self.coding.learned.get("clock")) is not None and not is_timeless:
            check_clock(grid.occasions, clock["kind"])
        for part in self.composition.parts:
            part.check(grid)
            if new and part.about.lacks:
                raise DchoiceError(
                    f"The fit has no {part.about.lacks} for the new alternative {listing(new)}."
                )
        self.composition.utility.check_values(design, grid, {})
        check_ties(self.composition.rule, design, grid)
        if self.composition.has_memory:
            require_firsts(grid, "the model's memory to follow", "Drop loyalty and the like")

    def demand_weights(self, design: Design) -> Float[np.ndarray, " occasions"]:
        """Each occasion's weight in demand: none, if its choice is given and cannot respond."""
        weights = design.weights[design.person] * design.repeats * ~self.composition.given(design)
        rule = self.composition.written_rule
        return weights if rule is None else weights * rule._stands_for(design)

    def person_weights(self, design: Design) -> Float[np.ndarray, " people"]:
        """Each person's weight in the population."""
        if (rule := self.composition.written_rule) is None:
            return design.weights
        return (
            design.weights * np.bincount(design.person, rule._stands_for(design)) / design.lengths
        )

    def caveats(self, values: Float[np.ndarray, " size"]) -> list[str]:
        """Warnings about what the estimates mean."""
        classes = self.composition.classes
        rows = [values] if classes is None else classes.thetas(values)
        return [
            f"In {self.class_names[place]}, {message}" if self.class_names else message
            for place, row in enumerate(rows)
            for part in self.composition.parts
            for message in part.caveats(dict(zip(self.own.labels, row, strict=True)))
        ]

    def remedies(self, faulty: Sequence[str]) -> list[str]:
        """What its parts and its classes advise when a fit has failed in these labels."""
        families = {label.partition("[")[0] for label in faulty}
        pairs = (part.about.remedy for part in self.composition.parts)
        advice = [text for labels, text in pairs if families.intersection(labels)]
        # A trait that decides the class by itself is plain separation, which no start mends.
        constants = (k for k in faulty if k.startswith("membership[") and "]:" not in k)
        return [*advice, _OF_CLASSES] if self.memberships and any(constants) else advice

    def describe(self) -> tuple[str, dict[str, str], Notes]:
        """For a summary: a title, facts for its head, and notes for its foot."""
        facts = {} if self.coding.base is None else {"Base": str(self.coding.base)}
        notes: list[str | Note] = []
        if self.integration is not None:
            facts["Integration"] = self.integration.describe()
        if (nodes := self.composition.nodes) is not None:
            facts["On each occasion"] = f"an integral over {nodes.z.shape[1]} points"
        if (spec := self.formulas.endogenous) is not None:
            facts["Copula" if isinstance(spec, Copula) else "Control function"] = spec.formula
        for part in self.composition.parts:
            facts |= part.about.facts
            notes += part.about.notes
        if not (names := self.memberships):
            return self.title, facts, notes
        note = f"Each membership row is a log odds against {names[0]}, not a share."
        return f"{self.title}, a mixture of {len(names)}", facts, [*notes, note]

    def features(self) -> dict[str, Sequence[str]]:
        """See `Description.features`."""
        parts = {k: v for part in self.composition.parts for k, v in part.about.features.items()}
        if not any(part.is_rule and part.pin is None for part in self.composition.terms):
            parts["the usual rule"] = []
        counts = range(2, len(self.class_names) + 1)
        return parts | {f"{count} or more classes": [] for count in counts}

    def implied(self) -> dict[str, float]:
        """See `Description.implied`."""
        return {k: v for part in self.composition.parts for k, v in part.about.implied.items()}

    def state(self) -> dict[str, Any]:
        """What a saved fit needs to compose its model again."""
        return dataclasses.asdict(self.coding)

    def _code(self, grid: Grid) -> Design:
        return build_design(grid, self.formulas, None, self.coding)


def compose(
    model: Spec,
    formulas: Formulas,
    coding: Coding,
    columns: CoefficientNames,
    parts: Sequence[Part],
    title: str,
    integration: Integration | None,
) -> CodedModel:
    """Theta is the columns' means and shifts, and then the parameters of `parts` in turn."""
    labels = columns.of_theta
    blocks = (Each("real", len(labels)), *(block for part in parts for block in part.about.blocks))
    placed = []
    for part in parts:
        placed.append(dataclasses.replace(part, first=len(labels)))
        labels = [*labels, *part.about.labels]
    (utility,) = (part for part in placed if isinstance(part, Linear))
    (tastes,) = (part for part in placed if isinstance(part, Tastes))
    (rule,) = (part for part in placed if isinstance(part, RulePart))
    terms = sorted((k for k in placed if isinstance(k, Bound)), key=lambda k: k.term._stage)
    answer = next((part for part in placed if isinstance(part, Answer)), None)
    composition = Composition(utility, tastes, tuple(terms), rule, None, answer)
    uses = Counter(labels)
    for part in terms:
        named = [*(labels[k] for k in part.about.guesses), *part.about.labels]
        if part.pin is not None and (clashes := [label for label in named if uses[label] > 1]):
            raise DchoiceError(
                f"{part.pin.name} has a coefficient or a field called {listing(clashes)}, and so "
                "has another part of the model. Rename one."
            )
    ridges = filter(None, (_ridge(part, tastes) for part in terms))
    parameters = Parameters(tuple(labels), blocks, tuple(ridges))
    return CodedModel(
        model, formulas, coding, columns, composition, parameters, parameters, integration, title
    )


def _ridge(part: Bound, tastes: Tastes) -> Ridge | None:
    """The parameters of a coefficient that trades off with its term's decay."""
    if (column := part.about.ridge) is None:
        return None
    if tastes.shapes[column].endswith("lognormal"):
        return Ridge(part.first, (), (column,))
    if range_of(name := tastes.distributions[column]) or isinstance(name, Transform):
        return None
    places = [k for k, owner in enumerate(tastes.means.owners) if owner == column]
    places += [k for k, owner in enumerate(tastes.rows, tastes.first) if owner == column]
    return Ridge(part.first, tuple(places))
