"""A small frame of products, as the choice sets that some people face."""

import itertools
import math
import numbers
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from dchoice.data.choices.grid import CONSTANT, Grid
from dchoice.data.choices.layouts import alternative_column, looks_like_availability
from dchoice.data.choices.occasions import Occasions
from dchoice.data.choices.quantities import QUANTITIES
from dchoice.data.coding.design import Coding, Design, spread
from dchoice.data.coding.formulas import SCALE, Formulas
from dchoice.data.coding.indexed import EVERY_ALTERNATIVE, Indexed
from dchoice.data.formula.terms import Terms, is_factor_of
from dchoice.errors import DchoiceError, listing, unknown, warn
from dchoice.io.columns import owner_of, visible
from dchoice.io.spelling import find
from dchoice.io.tables import as_frame
from dchoice.io.values import Label, as_label, flags, place_of, read_flags

_LABELS = "product", "alternative", "name", "brand"
# Columns that a scenario has without being given them.
_GIVEN = CONSTANT, "alternative"
_QUOTED = r"""(["'])(.*?)\1"""
Constants = Mapping[Any, Any] | None


class Products:
    """The rows of a scenario, matched to a fit. See `ChoiceFit.shares` for the arguments.

    Attributes:
        frame, written: The products' rows as they are coded, and as the user wrote them.
        labels: Those of the products on offer, and then of any outside option.
        places: Where each of those stands among the design's alternatives.
        kin, premiums: See `Composition.extended`. A product's kin is the fitted alternative whose
            parameters it has, if any.
        twins, strangers: The fit's alternatives that come twice, and the products that are none
            of them and have no entry in `constants`.
    """

    def __init__(
        self, table: Any, formulas: Formulas, coding: Coding, constants: Constants, outside: bool
    ) -> None:
        constants = dict(constants) if isinstance(constants, pd.Series) else constants or {}
        if not isinstance(constants, Mapping):
            raise DchoiceError("`constants` must map new brands to numbers or to known brands.")
        self._formulas, self._coding, self._constants = formulas, coding, constants
        self._used: set[Any] = set()
        if formulas.has_history:
            raise DchoiceError("Terms such as lag() need a past. Give the scenario as a panel.")
        frame, names = _named(table, coding)
        if names and coding.outside is not None:
            # A row with attributes is a product, whatever it is called.
            used = frame[[k for k in visible(frame) if k not in _LABELS and self._is_attribute(k)]]
            has_values = (used.notna() & (used != 0)).any(axis=1).to_numpy()
            kept = has_values | [find(name, [coding.outside]) is None for name in names]
            frame, names = frame[kept], list(itertools.compress(names, kept))
        self.frame, self.written = frame.reset_index(drop=True), frame.copy()
        self._check_traits()
        self.twins: list[Label] = []
        self.strangers: list[Label] = []
        self.kin: list[int | None] = []
        self.places: list[int] = []
        self.labels: list[Label] = []
        self._kin: list[int | None] = []
        premiums, levels = self._known_levels(names or []), set(self._used)
        seen: Counter[str] = Counter()
        for row, label in enumerate(names or range(len(self.frame))):
            given = self._given(label) if names else None
            if given and find(label, levels):  # As a new level, it has had what it adds.
                given = (given[0], 0.0) if find(given[0], coding.brands) is not None else None
            kin = self._kin_of(label, bool(names), given)
            premiums[row] += given[1] if given else 0.0
            is_itself = kin is not None and find(label, [coding.brands[kin]]) is not None
            if kin is not None and is_itself and kin not in self.places:
                self.places.append(kin)
            else:
                self.places.append(len(coding.alternatives) + len(self.kin))
                self.kin.append(kin)
                self.twins += [label] * is_itself
            seen[str(label)] += 1
            self.labels.append(label if seen[str(label)] == 1 else f"{label} ({seen[str(label)]})")
            self._kin.append(kin)
        self._name_kin(names or [])
        if unused := [name for name in constants if name not in self._used]:
            raise DchoiceError(f"`constants` has {listing(unused)}, which the scenario has not.")
        self.premiums = np.zeros(len(coding.alternatives) + len(self.kin))
        self.premiums[self.places] = premiums
        # The alternative as which each product is coded.
        self._coded_as = [kin or 0 for kin in self._kin]
        if outside and coding.outside is not None:
            is_taken = find(coding.outside, self.labels) is not None
            self.labels.append("outside" if is_taken else coding.outside)
            self.places.append(len(coding.alternatives) - 1)
        self._offered = np.delete(self.places, np.flatnonzero(~self._is_offered()))
        if len(self._offered) < 2 - (coding.response == QUANTITIES):
            raise DchoiceError("A scenario needs two products, or one and an outside option.")

    @property
    def traits(self) -> list[str]:
        """The variables that the frame leaves to the people."""
        others = (name for text in self._formulas.traits.values() for name in Terms(text).columns)
        names = dict.fromkeys([*self._formulas.variables, *others])
        given = *_GIVEN, self._formulas.quantity
        lacking = [k for k in names if k not in given and find(k, self.frame.columns) is None]
        for name in filter(self._is_attribute, lacking):
            raise unknown("column of the scenario:", name, visible(self.frame), "Add it.")
        return lacking

    def design(
        self,
        code: Callable[[Grid], Design],
        people: Grid | None,
        cases: Sequence[pd.DataFrame],
        copies: int,
    ) -> Design:
        """Each person meets each case, which is a frame like `frame`, on an occasion of its own.

        Without `people` there are so many `copies` of one person.
        """
        count, size = copies if people is None else len(people.weights), len(self.frame)
        coded = code(self.grid(people, cases))
        kinds, said = len(coded.lengths), coded.indicators
        rows = np.arange(len(coded.chosen))
        offers = coded.x[rows, np.resize(self._coded_as, len(rows))]
        offers = np.where(self.lacking(coded), 0, offers.reshape(kinds * len(cases), size, -1))
        x = spread(np.tile(offers, (count // kinds, 1, 1)), self.places[:size], len(self.premiums))
        available = np.tile(np.isin(np.arange(x.shape[1]), self._offered), (len(x), 1))
        return Design(
            coding=self._coding,
            alternatives=[*self._coding.alternatives, *(f"\0{k}" for k in range(len(self.kin)))],
            columns=Indexed.of(x),
            available=available,
            chosen=np.full(len(x), -1),
            lengths=np.full(count, len(cases)),
            traits=np.tile(coded.traits, (count // kinds, 1)),
            weights=np.ones(count) if people is None else people.weights,
            answers=None if coded.answers is None else np.zeros(available.shape, int),
            indicators=None if said is None else np.full((count, said.shape[1]), np.nan),
        )

    def column(self, name: str) -> dict[int, Any]:
        """By the products' places, their values as the user wrote them, if the frame has any."""
        header = find(name, self.written.columns)
        return {} if header is None else dict(zip(self.places, self.written[header], strict=False))

    def lacking(self, coded: Design) -> Bool[np.ndarray, "products columns"]:
        """The columns of one alternative, which a new product does not have."""
        is_new = np.array([kin is None for kin in self._kin])
        return is_new[:, None] & (coded.columns.owners != EVERY_ALTERNATIVE)

    def _check_traits(self) -> None:
        formulas = self._formulas
        texts = [formulas.others.get(SCALE, ""), *formulas.traits.values()]
        for terms in (formulas.parts[1], *map(Terms, texts)):
            for header in filter(None, (find(name, self.frame.columns) for name in terms.columns)):
                if self.frame[header].nunique() > 1:
                    raise DchoiceError(
                        f"{header!r} describes the person or the occasion, but it differs between "
                        "the scenario's products. Give it one value."
                    )

    def _is_offered(self) -> Bool[np.ndarray, " products"]:
        """By the column that the fit's panel named for that, if the frame has it."""
        name, frame = find(self._coding.available or "", self.frame.columns), self.frame
        for other in filter(looks_like_availability, visible(frame)):
            if other != name and (read_flags(frame[other]) == 0).any():
                warn(
                    f"{other!r} is not the fit's column of availability, so it withdraws nothing. "
                    "Drop those rows."
                )
        if name is None:
            return np.ones(len(frame), bool)
        return flags(frame[name], name, lambda row: f"product {self.labels[row]}")

    def _is_attribute(self, name: str) -> bool:
        return any(find(name, memory.get("attributes", ())) for memory in self._coding.parts)

    def grid(self, people: Grid | None, cases: Sequence[pd.DataFrame]) -> Grid:
        """An occasion for each row, with only that product on offer; by person, if need be."""
        rows, coding = pd.concat(cases), self._coding
        count = len(people.weights) if people is not None and self.traits else 1
        person, row = np.divmod(np.arange(count * len(rows)), len(rows))
        columns = {name: rows[name].take(row).reset_index(drop=True) for name in rows}
        for name in self.traits:
            if people is None or not people.has(name):
                continue  # The formula then names it.
            headers = [k for k in (*people.columns, *people.hidden) if find(name, [owner_of(k)])]
            try:
                traits = {header: people.by_person(header, "a scenario") for header in headers}
            except DchoiceError:
                raise DchoiceError(
                    f"The panel has no one value of {name!r} for each person. Give the scenario a "
                    f"column {name!r}."
                ) from None
            columns |= {k: trait.take(person).reset_index(drop=True) for k, trait in traits.items()}
        labels = pd.Index([f"of product {k}" for k in self.labels[: len(self.frame)]])
        index = pd.RangeIndex(count, name="person")
        occasions = Occasions(index, person, labels[row % len(labels)], False, True, True)
        offered = np.eye(len(coding.alternatives), dtype=bool)[np.resize(self._coded_as, len(row))]
        columns.setdefault("alternative", alternative_column(coding.alternatives, len(row)))
        if (quantity := self._formulas.quantity) and find(quantity, columns) is None:
            columns[quantity] = pd.Series(np.zeros(len(row)))
        shown = {name: columns.pop(name) for name in visible(columns)}
        alternatives = tuple(coding.alternatives)
        given = occasions, alternatives, coding.outside, None, offered, shown, columns
        return Grid(*given, is_of_products=True)

    def _given(self, name: Any) -> tuple[Any, float] | None:
        """What `constants` lets a name borrow from, if anything, and what it adds."""
        if (key := find(name, self._constants)) is None:
            return None
        self._used.add(key)
        pair = self._constants[key]
        if not isinstance(pair, list | tuple):
            pair = (None, pair) if isinstance(pair, numbers.Real) else (pair, 0)
        if len(pair) != 2 or not isinstance(pair[1], numbers.Real) or not math.isfinite(pair[1]):
            raise DchoiceError(
                f"`constants` must give {key!r} a number, a known brand, or a pair of both."
            )
        return pair[0], float(pair[1])

    def _known_levels(self, names: list[Label]) -> Float[np.ndarray, " products"]:
        """Replace each new level that `constants` has by a known one, and return what it adds."""
        premiums = np.zeros(len(self.frame))
        for terms, memory in zip(self._formulas.parts, self._coding.parts, strict=True):
            for factor, levels in memory.get("levels", {}).items():
                owner = [k for k in terms.columns if is_factor_of(factor, k)]
                if not owner or (header := find(owner[0], self.frame.columns)) is None:
                    continue
                values = self.frame[header].astype(object)
                for row, value in enumerate(values):
                    if value not in levels and (given := self._given(as_label(value))):
                        like, premium = given
                        if like is None:
                            like = _base_level(factor, levels, memory["names"])
                        if (level := find(like, levels)) is None:
                            raise unknown(f"level of {header!r} in `constants`:", like, levels)
                        values.iloc[row], premiums[row] = level, premiums[row] + premium
                self.frame[header] = values.infer_objects()
        # A comparison, as in `brand == "b"`, has for its levels the words that it names.
        words = {k[1] for terms in self._formulas.parts for k in re.findall(_QUOTED, terms.text)}
        for header in {find(k.column, self.frame) for k in self._formulas.uses if k.jumps} - {None}:
            values = self.frame[header].tolist()
            for row, value in enumerate(values):
                is_new = isinstance(value, str) and value not in (*names, *words)
                if is_new and (given := self._given(value)):
                    if (like := given[0]) is not None and find(like, words) is None:
                        raise unknown(f"level of {header!r} in `constants`:", like, sorted(words))
                    values[row], premiums[row] = (
                        find(like, words) or value,
                        premiums[row] + given[1],
                    )
            self.frame[header] = values
        return premiums

    def _name_kin(self, names: list[Label]) -> None:
        """A formula that reads the products' names, as `brand == "b"` does, sees those borrowed."""
        brands = self._coding.brands
        pairs = zip(names, self._kin, strict=False)
        borrowed = [name if kin is None else brands[kin] for name, kin in pairs]
        for header in filter(None, (find(k, self.frame.columns) for k in self._formulas.variables)):
            if list(map(as_label, self.frame[header])) == names != borrowed:
                self.frame[header] = borrowed

    def _kin_of(self, label: Label, is_named: bool, given: tuple[Any, float] | None) -> int | None:
        """The position of the fitted alternative whose parameters a product has, if any."""
        coding, formulas, brands = self._coding, self._formulas, self._coding.brands
        known = find(label, brands) if is_named else None
        if given is not None and given[0] is not None:
            return place_of("brand in `constants`:", given[0], brands)
        if given is not None and known is not None:
            raise DchoiceError(f"{label!r} has a constant. To add to it, give ({label!r}, number).")
        if known is not None:
            return brands.index(known)
        has_slopes = bool(coding.parts[2]["names"])
        has_slopes |= any(use.owners or use.column == "alternative" for use in formulas.uses)
        if has_slopes or (coding.labels != coding.families and given is None):
            what = "the brand whose coefficients it takes" + " or its constant" * (not has_slopes)
            raise DchoiceError(
                f"The product {label!r} is none of the fit's alternatives ({listing(brands)}). "
                f"Name it in a column `product`, or give {what}, as in "
                f"constants={{{label!r}: {brands[0]!r}}}."
            )
        self.strangers += [label] * (given is None)
        return None


def _base_level(factor: str, levels: list[Any], names: list[str]) -> Any:
    """The level that the others' coefficients are measured from."""
    bases = [k for k in levels if not any(f"{factor}[T.{k}]" in name for name in names)]
    if len(bases) != 1:
        raise DchoiceError(
            f"{factor} has no base level for a number in `constants` to be measured from. Give a "
            f"pair, as in ({levels[0]!r}, 0.5)."
        )
    return bases[0]


def _named(table: Any, coding: Coding) -> tuple[pd.DataFrame, list[Label] | None]:
    """The frame, and its products' labels: its index or a column; None if it only counts rows."""
    table = pd.DataFrame(table) if isinstance(table, Mapping | list) else table
    frame = as_frame(table, _LABELS)
    index = getattr(table, "index", None)
    index = index if isinstance(index, pd.Index) else frame.index
    is_label = index.nlevels == 1 and (index.name or index.dtype.kind != "i")
    if is_label and not ("product" in frame and index.name is None):
        return frame, list(map(as_label, index))
    worded = (k for k in visible(frame) if not pd.api.types.is_numeric_dtype(frame[k]))
    branded = (k for k in worded if any(find(name, coding.brands) for name in frame[k]))
    if header := next((k for k in _LABELS if k in frame), None) or next(branded, None):
        return frame, list(map(as_label, frame[header]))
    return frame, None if index.equals(frame.index) else list(map(as_label, index))
