"""A table's rows as they would be for any of its people.

A trait may move a taste by `shifts`, or stand in the formula, as in `log(price):income`. The two
give one answer only if each person's traits meet all the rows, and not just that person's own.
"""

import contextlib
import pickle
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, final

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy import linalg

from dchoice.data.formula.expressions import HISTORIES
from dchoice.data.formula.histories import only_on
from dchoice.data.formula.recoding import slopes_in
from dchoice.data.formula.variables import Variables
from dchoice.errors import DchoiceError
from dchoice.io.spelling import find

Cells = Bool[np.ndarray, "occasions alternatives"]
Columns = Float[np.ndarray, "occasions alternatives columns"]
Vector = Float[np.ndarray, " columns"]
# The rows that show how columns depend on traits, and those that must then show nothing new.
_PROBES, _SPARE = 8, 4
# The elements of the coded tables that are kept for use again.
_MOST_KEPT = 2**24


@final
class Archetypes:
    """A few people whose columns, on any row, give everyone's by a linear combination.

    Traits stay with their own rows if there are no such few, as for `I(price > income)`, or if
    some person's traits are impossible on another's row.

    Args:
        weights, people: The weight of each occasion, and of each person.
        price: A variable that is no trait, whatever its values.

    Attributes:
        traits: The variables that have one value a person.
        settings: Each archetype's values of them; one empty setting if they stay with their rows.
        mixtures: Each person's combination, which sums to one; `usual` is their mean.
    """

    def __init__(
        self,
        variables: Variables,
        weights: Float[np.ndarray, " occasions"],
        people: Float[np.ndarray, " people"],
        price: str = "",
    ) -> None:
        self.variables, self._weights, self._people = variables, weights, people
        self.traits = {name for name in _traits(variables) if not find(name, [price])}
        self.settings: list[dict[str, Any]] = [{}]
        self.mixtures = np.ones((len(people), 1))
        if self.traits:
            with contextlib.suppress(DchoiceError):
                self._choose()
        self._tables: dict[bytes, Columns] = {}
        self.usual = people @ self.mixtures / people.sum()

    def columns(self, settings: Mapping[str, Any]) -> Iterator[Columns]:
        """For each archetype, the table's columns when some variables take these values."""
        if self.settings == [{}]:
            yield self._coded(settings)
            return
        # Only the columns of those variables are coded again, for the traits that they have.
        sources = [*self.variables.sources, *self.variables.extras]
        is_moved = [any(find(name, k.term.variables) for name in settings) for k in sources]
        traits = self._beside(settings)
        for setting in self.settings:
            x, near = self._coded(setting), {k: v for k, v in setting.items() if k in traits}
            yield np.where(is_moved[: x.shape[-1]], self._coded({**near, **settings}), x)

    def at(self, settings: Mapping[str, Any]) -> Columns:
        """The mean of those over people."""
        pairs = zip(self.usual, self.columns(settings), strict=True)
        return sum((share * table for share, table in pairs), np.zeros(()))

    def slopes(self, name: str, slopes: Columns) -> Iterator[Columns]:
        """For each archetype, the table's `slopes` in a variable."""
        if not self._beside([name]) - {name} or name in self.traits:
            yield from [slopes] * len(self.settings)
            return
        for table in map(self.variables.given, self.settings):
            try:
                moving = np.any(slopes, axis=(0, 2))
                yield slopes_in(table, name, moving=np.take(moving, table.cells[1])).x
            except DchoiceError:
                yield 0 * slopes  # This archetype ignores the variable.

    def mean_slopes(self, name: str, slopes: Columns) -> Columns:
        """The mean of those over people."""
        pairs = zip(self.usual, self.slopes(name, slopes), strict=True)
        return sum((share * table for share, table in pairs), np.zeros(()))

    def mean(self, columns: Columns, cells: Cells, places: Any = None) -> Vector:
        """The weighted mean over some cells of the first columns, or of those at these `places`.

        One that describes people, and is constant in each, is averaged over people.
        """
        occasions, alternatives = np.nonzero(cells & (self._weights > 0)[:, None])
        table, person = columns[occasions, alternatives], self.variables.person[occasions]
        if not len(table):
            return np.zeros(columns.shape[-1])
        present, firsts, owner = np.unique(person, return_index=True, return_inverse=True)
        slack = 1e-7 * np.abs(table).max(axis=0)
        is_trait = np.abs(table - table[firsts][owner]).max(axis=0) <= slack
        is_trait &= self._of_people()[slice(len(slack)) if places is None else places]
        by_person = np.average(table[firsts], axis=0, weights=self._people[present])
        by_row = np.average(table, axis=0, weights=self._weights[occasions])
        return np.where(is_trait, by_person, by_row)

    def _coded(self, settings: Mapping[str, Any]) -> Columns:
        if (key := pickle.dumps(settings)) not in self._tables:
            if len(self._tables) * self.variables.unchanged.x.size > _MOST_KEPT:
                self._tables.popitem()
            self._tables[key] = self.variables.at(settings).x
        return self._tables[key]

    def _of_people(self) -> Bool[np.ndarray, " columns"]:
        """The columns that may describe a person; among markets any may describe a period."""
        variables = self.variables
        terms = [source.term for source in (*variables.sources, *variables.extras)]
        means = [bool(re.search("mundlak|chamberlain", str(term.factors))) for term in terms]
        has_traits = np.array([bool(term.variables & self.traits) for term in terms], bool)
        return has_traits | means | (variables.histories is None)

    def _beside(self, names: Collection[str]) -> set[str]:
        """The traits that share a term with any of these variables."""
        terms = (term for formula, _ in self.variables.formulas for term in formula.terms)
        near = (term.variables for term in terms if any(find(k, term.variables) for k in names))
        return self.traits & set().union(*near)

    def _choose(self) -> None:
        variables = self.variables
        present, firsts = np.unique(variables.person[variables.cells[0]], return_index=True)
        table = pd.DataFrame({k: variables.values(k).take(firsts) for k in sorted(self.traits)})
        kind = table.groupby(list(table), sort=False, observed=True).ngroup().to_numpy()
        kinds = table.drop_duplicates().reset_index(drop=True)
        basis = np.full((len(kinds), 1), len(kinds) ** -0.5)
        rows = _probes(variables, self.traits)
        for place, columns in enumerate(map(_prober(variables, kinds), rows)):
            if not np.isfinite(columns).all():
                return
            columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
            for _ in range(2):
                columns -= basis @ (basis.T @ columns)
            directions, sizes, _ = np.linalg.svd(columns, full_matrices=False)
            if place < len(rows) - _SPARE:
                basis = np.hstack([basis, directions[:, sizes > 1e-9]])
            elif sizes.max(initial=0) > 1e-5:
                return
        chosen = linalg.qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]]
        mixtures = np.linalg.solve(basis[chosen].T, basis.T).T[kind]
        self.settings = kinds.iloc[chosen].to_dict("records")
        # Someone who never had a product on offer has no rows to show their traits.
        self.mixtures = np.tile(mixtures.mean(axis=0), (len(self._people), 1))
        self.mixtures[present] = mixtures


def _traits(variables: Variables) -> list[str]:
    """The variables of utility's columns that have one value a person."""
    if variables.histories is None:
        return []
    person = variables.person[variables.cells[0]]
    same = np.diff(person) == 0
    names = {name for source in variables.of_utility.values() for name in source.term.variables}
    # Where everyone has one row, only its place in the formula shows a trait.
    names -= set() if same.any() else set(variables.valued)
    values = {name: variables.values(name).to_numpy() for name in names if variables.is_trait(name)}
    return [
        name
        for name, column in values.items()
        if name != "constant" and (column[1:] == column[:-1])[same].all()
    ]


def _probes(variables: Variables, traits: set[str]) -> Int[np.ndarray, " probes"]:
    """Rows on which each column with a trait shows, and then some at random."""
    x, (_, alternatives), largest = variables.unchanged.x, variables.cells, {}
    for place, source in variables.of_utility.items():
        if source.term.variables & traits:
            largest[source.name] = np.abs(x[..., place][variables.cells]).argmax()
    rows = [*largest.values()]
    if any(use.owners for terms, _ in variables.formulas for use in terms.uses):
        rows += [*np.unique(alternatives, return_index=True)[1]]
    drawn = np.random.default_rng(0).integers(len(alternatives), size=_PROBES + _SPARE)
    return np.concatenate([np.unique(rows), drawn])


def _prober(variables: Variables, kinds: pd.DataFrame) -> Callable[[int], np.ndarray]:
    """A function from a row to its columns that have traits, for each kind of person."""
    sources = [k for k in variables.of_utility.values() if k.term.variables & set(kinds)]
    formulas = [variables.formulas[k or 0] for k in sorted({k.formula or 0 for k in sources})]
    names = {name for terms, _ in formulas for name in terms.columns} - set(kinds)
    others = {name: variables.values(name) for name in names}

    def probe(row: int) -> Float[np.ndarray, "kinds columns"]:
        rows, columns = np.full(len(kinds), row), []
        frame = kinds.assign(**{k: column.to_numpy()[rows] for k, column in others.items()})
        # A sum along occasions depends on traits as each of its terms does.
        functions: dict[str, Callable] = dict.fromkeys(HISTORIES, lambda values, *_, **__: values)
        functions["only"] = only_on(variables.alternatives, variables.cells[1][rows])
        for terms, memory in formulas:
            coded = variables.code(terms, memory, functions, frame).items()
            columns += [column for k, column in coded if terms.owner(k).variables & set(kinds)]
        return np.column_stack(columns)

    return probe
