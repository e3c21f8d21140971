"""Experiments on a table's variables: how the coded columns change when one of them does."""

import abc
import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from pandas.api.types import is_numeric_dtype

from dchoice.data.computed.links import Links
from dchoice.data.formula.histories import Histories, only_on
from dchoice.data.formula.terms import FormulaState, FormulaTerm, Terms, is_factor_of
from dchoice.data.matching import Matcher
from dchoice.errors import DchoiceError, listing
from dchoice.io import values
from dchoice.io.spelling import find, fold


class Coded(NamedTuple):
    """The formula's columns and the people's traits, or a change in them."""

    x: Float[Any, "occasions alternatives columns"]
    traits: Float[Any, "people traits"]


@dataclasses.dataclass(frozen=True)
class Source:
    """Where a column comes from. The columns of one term and alternative compare equal.

    Attributes:
        alternative: The one that alone has it, if any.
        is_personal: Whether it stands in the formula's part for traits.
        formula, name: Its formula's place, and its name there; an alternative's constant has none.
        is_control: Whether it stands for a demand shock, which no variable moves.
    """

    term: FormulaTerm
    alternative: int | None = None
    is_personal: bool = False
    formula: int | None = dataclasses.field(default=None, compare=False)
    name: str = dataclasses.field(default="", compare=False)
    is_control: bool = False


class Variables(abc.ABC):
    """A table as a model codes it. A variable has one value for each of the `rows`.

    Attributes:
        cells, products: Each row's occasion and alternative; and a number for its product.
        formulas: Each formula that the model reads, with what it learned in estimation.
        sources, extras: One for each column that has a coefficient; and for each further column of
            x, and then each trait.
        histories: The functions that look along a person's occasions, if there are people.
        base: The position of the alternative that constants are measured from, unless it is the
            outside option.
        scales, offsets, quantities: The columns of a scale's formula, of an offset, and of what
            fills a stock. The last is filled in wherever it is not positive.
        alternatives, brands: Their labels, where each keeps its place; and the fitted purchases'.
        of_utility: By place, the sources of the columns that utility and users' terms read.
        valued: The variables that utility itself reads, but for those of its part for traits.
        jumps: For each of a user's terms, the variables in which it jumps.
        links: Which variables were computed from which.
    """

    rows: Bool[np.ndarray, "occasions alternatives"]
    cells: tuple[Int[np.ndarray, " rows"], Int[np.ndarray, " rows"]]
    products: Int[np.ndarray, " rows"]
    person: Int[np.ndarray, " occasions"]
    formulas: Sequence[tuple[Terms, FormulaState]]
    sources: Sequence[Source]
    extras: Sequence[Source] = ()
    histories: Histories | None = None
    base: int | None
    links: Links
    unchanged: Coded
    scales: Sequence[int] = ()
    offsets: Sequence[int] = ()
    quantities: Sequence[int] = ()
    valued: Sequence[str] = ()
    jumps: Mapping[str, Sequence[str]] = {}
    alternatives: Sequence[Any] = ()
    brands: Sequence[int] = ()
    of_utility: Mapping[int, Source] = {}

    @abc.abstractmethod
    def read(self, name: str, as_labels: bool = False) -> tuple[pd.Series, values.Where]:
        """A column as it stands in the table, and its rows in words."""

    @abc.abstractmethod
    def occasions(self) -> Matcher:
        """What matches a user's values to the occasions."""

    @abc.abstractmethod
    def coded(self, changes: Mapping[str, Any]) -> Coded:
        """The columns when some variables take other values."""

    def given(self, settings: Mapping[str, Any]) -> "Variables":
        """The table in which variables have these values. Only people's tables need it."""
        raise NotImplementedError

    def values(self, name: str) -> pd.Series:
        """A variable that the model uses, as numbers or as labels."""
        column, where = self.read(name, as_labels := self.is_worded(name))
        if fold(name) not in map(fold, self.names):
            raise self.unused(name)
        return values.variable(column, name, where, as_labels)

    def levels(self, name: str) -> list[Any] | None:
        """The values of a variable that is a category or is 0 or 1; None for a quantity."""
        is_numeric = is_numeric_dtype(column := self.values(name))
        if is_numeric and self._was(name, "flags", column.isin((0, 1)).all()):
            return [0.0, 1.0]
        for _, memory in self.formulas:
            for factor, levels in memory.get("levels", {}).items():
                if is_factor_of(factor, name):
                    return list(levels)
        return None if is_numeric else sorted(column.unique())

    def at(self, settings: Mapping[str, Any]) -> Coded:
        """The columns when variables take these values: one for all rows, or one for each."""
        if not settings:
            return self.unchanged
        count = np.count_nonzero(self.rows)
        return self.coded({name: np.full(count, value) for name, value in settings.items()})

    def ends(self, name: str, first: Any, second: Any) -> tuple[Coded, Coded]:
        """The columns at two levels of a variable."""
        low, high = self.at({name: first}), self.at({name: second})
        if pd.api.types.is_number(first) and all(map(np.array_equal, low, high)):
            raise self.unused(name)
        self.links.warn_of([name])
        return low, high

    def code(
        self,
        terms: Terms,
        memory: FormulaState,
        functions: Mapping[str, Callable],
        frame: pd.DataFrame | None = None,
    ) -> dict[str, Float[np.ndarray, " rows"]]:
        """By name, the columns of some pieces of the formula that has this memory.

        They are on the table's rows, or on those of a `frame` of its variables.
        """

        def read(name: str, as_labels: bool) -> pd.Series:
            if name == "constant" and not self.alternatives:
                return pd.Series(np.ones(count))
            return self.read(name, as_labels)[0] if frame is None else frame[name]

        count = len(self.cells[0] if frame is None else frame)
        memory = {key: value for key, value in memory.items() if key != "names"}
        usual = self.histories.functions if self.histories else {}
        matrix, memory = terms.evaluate(read, count, str, memory, {**usual, **functions})
        return dict(zip(memory["names"], matrix.T, strict=True))

    def relabelled(self, places: Sequence[int]) -> Iterator[list[Any]]:
        """For each of these alternatives, the columns of x by row if every row were its own.

        A column that is the same on all rows is one number, and one outside utility is zero.
        """
        coded: dict[int, dict[str, np.ndarray]] = {}
        for place in places:
            only = only_on(self.alternatives, np.full(len(self.cells[0]), place))
            for k in {k.formula for k in self.of_utility.values() if k.formula is not None}:
                if k not in coded or "only(" in self.formulas[k][0].text:
                    coded[k] = self.code(*self.formulas[k], {"only": only})
            columns: list[Any] = [0.0] * self.unchanged.x.shape[-1]
            for k, source in self.of_utility.items():
                if source.alternative in (None, place):
                    columns[k] = (
                        1.0 if source.formula is None else coded[source.formula][source.name]
                    )
            yield columns

    @property
    def names(self) -> list[str]:
        """The variables that the model reads."""
        return list(dict.fromkeys(name for terms, _ in self.formulas for name in terms.columns))

    def is_number(self, name: str) -> bool:
        """Whether the table has a variable, which the model reads as numbers."""
        try:
            return not self.is_worded(name) and is_numeric_dtype(self.values(name))
        except DchoiceError:
            return False

    def is_worded(self, name: str) -> bool:
        """Whether the model reads a variable as labels."""
        pairs = (pair for terms, _ in self.formulas for pair in terms.columns.items())
        return any(as_labels and fold(column) == fold(name) for column, as_labels in pairs)

    def is_trait(self, name: str) -> bool:
        """Whether a variable is the same for all of an occasion's alternatives."""
        differs = self.values(name).groupby(self.cells[0]).nunique().max() > 1
        return not self._was(name, "attributes", differs)

    def on_grid(self, by_row: np.ndarray, fill: Any = 0) -> Any:
        """Values by row as an array of occasions by alternatives."""
        result = np.full(self.rows.shape, fill, by_row.dtype)
        result[self.cells] = by_row
        return result

    def _was(self, name: str, kind: str, here: Any) -> bool:
        """Whether a variable was of this kind in estimation; if that is unknown, `here`."""
        known = [memory[kind] for _, memory in self.formulas if kind in memory]
        return any(find(name, names) for names in known) if known else bool(here)

    def unused(self, name: str) -> DchoiceError:
        """The error for a variable that moves no column."""
        others = [other for other in self.names if fold(other) != fold(name)]
        remedy = f" Name one of its columns: {listing(others)}." if others else ""
        return DchoiceError(f"The model does not use {name!r} in any choice.{remedy}")
