"""A small frame of products, as the choice sets that some people face."""

import dataclasses
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from dchoice.data.choice_formulas import Formulas
from dchoice.data.coder import build_design
from dchoice.data.design import Coding, Design
from dchoice.data.formula import Terms
from dchoice.data.grid import CONSTANT, Grid
from dchoice.data.indexed import EVERY_ALTERNATIVE, Indexed
from dchoice.data.layouts import alternative_column
from dchoice.data.occasions import Occasions
from dchoice.data.reading.columns import visible
from dchoice.data.reading.spelling import find
from dchoice.data.reading.tables import as_frame, column
from dchoice.data.reading.values import Label, as_label
from dchoice.errors import DchoiceError, listing, unknown

_LABELS = "product", "alternative", "name", "brand"
Constants = Mapping[Any, Any] | None


class Product(NamedTuple):
    """Its label, the fitted alternative whose parameters it has, if any, and what it adds."""

    label: Label
    kin: int | None
    premium: float


class Products:
    """The rows of a scenario, matched to a fit. See `ChoiceFit.shares` for the arguments.

    Attributes:
        labels: Those of the products on offer, and then of any outside option.
        places: Where each of those stands among the design's alternatives.
        kin, premiums: See `Composition.extended`.
    """

    def __init__(
        self, table: Any, formulas: Formulas, coding: Coding, constants: Constants, outside: bool
    ) -> None:
        if not isinstance(constants := constants or {}, Mapping):
            raise DchoiceError("`constants` must map new brands to numbers or to known brands.")
        self._formulas, self._coding, self._constants = formulas, coding, constants
        self._used: set[Any] = set()
        if formulas.has_history:
            raise DchoiceError("Terms such as lag() need a past. Give the scenario as a panel.")
        frame, names = _named(table, coding)
        kept = [
            find(name, [coding.outside]) is None or coding.outside is None for name in names or []
        ]
        self.frame = frame[kept].reset_index(drop=True) if names else frame.copy()
        names = [name for name, own in zip(names, kept, strict=True) if own] if names else None
        premiums = self._known_levels()
        products = [self._product(names and names[k], k) for k in range(len(self.frame))]
        if unused := [name for name in constants if name not in self._used]:
            raise DchoiceError(f"`constants` has {listing(unused)}, which the scenario has not.")
        self._products = products
        self.kin: list[int | None] = []
        self.places: list[int] = []
        for product in products:
            is_first = product.kin is not None and product.kin not in self.places
            spare = len(coding.alternatives) + len(self.kin)
            self.places.append(product.kin or 0 if is_first else spare)
            self.kin += [] if is_first else [product.kin]
        self.premiums = np.zeros(len(coding.alternatives) + len(self.kin))
        self.premiums[self.places] = premiums + [product.premium for product in products]
        labels = pd.Series([product.label for product in products], dtype=object)
        turns = labels.groupby(labels.map(str)).cumcount()
        self.labels = [f"{k} ({n + 1})" if n else k for k, n in zip(labels, turns, strict=True)]
        if outside and coding.outside is not None:
            is_taken = find(coding.outside, self.labels) is not None
            self.labels.append("outside" if is_taken else coding.outside)
            self.places.append(len(coding.alternatives) - 1)
        if len(self.labels) < 2:
            raise DchoiceError("A scenario needs two products, or one and an outside option.")

    @property
    def traits(self) -> list[str]:
        """The variables that the frame leaves to the people."""
        others = (name for text in self._formulas.traits.values() for name in Terms(text).columns)
        names = dict.fromkeys([*self._formulas.variables, *others])
        lacking = [k for k in names if k != CONSTANT and find(k, self.frame.columns) is None]
        known = [k for memory in self._coding.parts for k in memory.get("attributes", ())]
        for name in (name for name in lacking if name in known):
            raise unknown("column of the scenario:", name, visible(self.frame), "Add it.")
        return lacking

    def design(self, people: Grid | None, cases: Sequence[pd.DataFrame], copies: int = 1) -> Design:
        """Each person meets each case, which is a frame like `frame`, on an occasion of its own.

        Without `people` there are so many `copies` of one person.
        """
        count, size = copies if people is None else len(people.weights), len(self.frame)
        coded = build_design(
            self._grid(people, pd.concat(cases), count), self._formulas, None, self._coding
        )
        rows = np.arange(len(coded.chosen))
        own = coded.x[rows, np.resize(self._stand_ins, len(rows))].reshape(
            count * len(cases), size, -1
        )
        is_new = np.array([product.kin is None for product in self._products])
        own[:, is_new[:, None] & (coded.columns.owners != EVERY_ALTERNATIVE)] = 0
        x = np.zeros((len(own), len(self.premiums), own.shape[-1]))
        x[:, self.places[:size]] = own
        available = np.tile(np.isin(np.arange(x.shape[1]), self.places), (len(x), 1))
        return Design(
            coding=self._coding,
            alternatives=[*self._coding.alternatives, *(f"\0{k}" for k in range(len(self.kin)))],
            columns=Indexed.of(x),
            available=available,
            chosen=np.full(len(x), -1),
            lengths=np.full(count, len(cases)),
            traits=coded.traits,
            weights=np.ones(count) if people is None else people.weights,
            answers=None if coded.answers is None else np.zeros(available.shape, int),
        )

    @property
    def _stand_ins(self) -> list[int]:
        """The alternative as which each product is coded."""
        return [product.kin or 0 for product in self._products]

    def _grid(self, people: Grid | None, rows: pd.DataFrame, count: int) -> Grid:
        """An occasion for each person and row, on which only that product is on offer."""
        coding, index = self._coding, pd.RangeIndex(count, name="person")
        person, row = np.divmod(np.arange(count * len(rows)), len(rows))
        columns = {name: rows[name].take(row).reset_index(drop=True) for name in rows}
        for name in self.traits:
            if people is None or not people.has(name):
                continue  # The formula then names it.
            for header in (
                k for k in (*people.columns, *people.hidden) if find(name, [k.partition("\0")[0]])
            ):
                try:
                    own = people.by_person(header, "a scenario")
                except DchoiceError as error:
                    raise DchoiceError(f"Give the scenario a column {name!r}. {error}") from None
                columns[header] = own.take(person).reset_index(drop=True)
        labels = pd.Index([f"of product {k}" for k in self.labels[: len(self.frame)]])
        occasions = Occasions(index, person, labels[row % len(labels)], False, True)
        offered = np.resize(self._stand_ins, len(row))[:, None] == np.arange(
            len(coding.alternatives)
        )
        columns.setdefault("alternative", alternative_column(coding.alternatives, len(row)))
        shown = {name: columns.pop(name) for name in visible(columns)}
        grid = Grid(occasions, tuple(coding.alternatives), coding.outside, None, offered, shown)
        return dataclasses.replace(grid, hidden=columns)

    def _given(self, name: Any) -> tuple[Any, float] | None:
        """What `constants` lets a name borrow from, if anything, and what it adds."""
        if (key := find(name, self._constants)) is None:
            return None
        self._used.add(key)
        value = self._constants[key]
        is_number = isinstance(value, numbers.Real)
        pair = (
            value if isinstance(value, list | tuple) else (None, value) if is_number else (value, 0)
        )
        if len(pair) != 2 or not isinstance(pair[1], numbers.Real) or not math.isfinite(pair[1]):
            raise DchoiceError(
                f"`constants` must give {key!r} a number, a known brand, or a pair of both."
            )
        return pair[0], float(pair[1])

    def _known_levels(self) -> Float[np.ndarray, " products"]:
        """Replace each new level that `constants` has by a known one, and return what it adds."""
        premiums = np.zeros(len(self.frame))
        for terms, memory in zip(self._formulas.parts, self._coding.parts, strict=True):
            for factor, levels in memory.get("levels", {}).items():
                owner = [
                    k
                    for k in terms.columns
                    if factor == k or factor.startswith((f"C({k})", f"C({k},"))
                ]
                if not owner or (header := find(owner[0], self.frame.columns)) is None:
                    continue
                values = self.frame[header].astype(object)
                for row, value in enumerate(values):
                    if value not in levels and (given := self._given(as_label(value))):
                        level = levels[0] if given[0] is None else find(given[0], levels)
                        if level is None:
                            raise unknown(f"level of {header!r} in `constants`:", given[0], levels)
                        values.iloc[row], premiums[row] = level, premiums[row] + given[1]
                self.frame[header] = values.infer_objects()
        self._levelled = set(self._used)
        return premiums

    def _product(self, name: Any, row: int) -> Product:
        coding, formulas = self._coding, self._formulas
        brands = coding.brands
        known = None if name is None else find(name, brands)
        given = None if name is None or find(name, self._levelled) else self._given(name)
        if given is not None and given[0] is not None:
            if (known := find(as_label(given[0]), brands)) is None:
                raise unknown("brand in `constants`:", given[0], brands)
        elif given is not None and known is not None:
            raise DchoiceError(f"{name!r} has a constant. To add to it, give ({name!r}, number).")
        label, premium = row + 1 if name is None else name, 0.0 if given is None else given[1]
        if known is not None:
            return Product(label, brands.index(known), premium)
        has_slopes = bool(coding.parts[2]["names"]) or any(own for _, own in formulas.uses)
        if has_slopes or (coding.labels != coding.families and given is None):
            own = "the brand whose coefficients it takes" + " or its constant" * (not has_slopes)
            raise DchoiceError(
                f"The product {label!r} is none of the fit's alternatives ({listing(brands)}). "
                f"Name it in a column `product`, or give {own}, as in "
                f"constants={{{label!r}: {brands[0]!r}}}."
            )
        return Product(label, None, premium)


def _named(table: Any, coding: Coding) -> tuple[pd.DataFrame, list[Label] | None]:
    """The frame, and its products' labels: a column of them, or else its index."""
    table = pd.DataFrame(table) if isinstance(table, Mapping | list) else table
    frame = as_frame(table, _LABELS)
    index = getattr(table, "index", None)
    headers = [name for name in _LABELS if name in frame]
    if (
        isinstance(index, pd.Index)
        and index.nlevels == 1
        and (index.name or index.dtype.kind != "i")
    ):
        names = pd.Series(index)
    elif headers:
        names = column(frame, headers[0], "product")
    else:
        is_text = (k for k in visible(frame) if not pd.api.types.is_numeric_dtype(frame[k]))
        known = [k for k in is_text if any(find(each, coding.brands) for each in frame[k])]
        names = frame[known[0]] if known else None
    return frame, None if names is None else [as_label(each) for each in names]
