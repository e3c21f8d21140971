"""What one more unit of a term, or of money, adds to the columns of the mean priced row.

A coefficient's meaning depends on how the formula is spelled: in `price * feat`, that of `feat`
is its effect at a price of zero. These increments do not.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from dchoice.data.choices.grid import CONSTANT
from dchoice.data.formula.variables import Source, Variables
from dchoice.errors import DchoiceError
from dchoice.io.spelling import find

Cells = Bool[np.ndarray, "occasions alternatives"]
Columns = Float[np.ndarray, "occasions alternatives columns"]
Vector = Float[np.ndarray, " columns"]
Mean = Callable[[Columns, Cells], Vector]


class Prices(NamedTuple):
    """The columns' slopes in price, and the rows over which they are averaged."""

    slopes: Columns
    priced: Cells


def prices_of(variables: Variables, price: str) -> Prices:
    """A row is priced if its utility depends on price, and its alternative ever has a price."""
    products = variables.products
    ever = np.bincount(products, variables.values(price) != 0) > 0
    slopes = variables.slopes(price, moving=ever[products] | ~ever.any()).x
    priced = variables.on_grid(ever[products]) & slopes.any(axis=-1)
    if not priced.any():
        raise DchoiceError(
            f"Utility has no slope in {price!r} on any row that has a price. Name the price column."
        )
    return Prices(slopes, priced)


def attributes(variables: Variables) -> list[str]:
    """The variables that describe alternatives, and that utility's own formula reads."""
    is_alone = variables.rows.sum(axis=1).max() == 1
    own = [k for k in variables.valued if k != CONSTANT]
    return [name for name in own if is_alone or not variables.is_trait(name)]


def row_mean(variables: Variables, weights: Float[np.ndarray, " occasions"]) -> Mean:
    """The weighted mean over some cells; over people, for a column that is constant in each."""

    def mean(columns: Columns, cells: Cells) -> Vector:
        occasions, alternatives = np.nonzero(cells & (weights > 0)[:, None])
        table, own = columns[occasions, alternatives], weights[occasions]
        if not len(table):
            return np.zeros(columns.shape[-1])
        _, firsts, owner = np.unique(
            variables.person[occasions], return_index=True, return_inverse=True
        )
        slack = 1e-7 * np.abs(table).max(axis=0)
        is_trait = (np.abs(table - table[firsts][owner]) <= slack).all(axis=0)
        by_person = np.average(table[firsts], axis=0, weights=own[firsts])
        return np.where(is_trait, by_person, np.average(table, axis=0, weights=own))

    return mean


def increments(variables: Variables, price: str, priced: Cells, mean: Mean) -> dict[int, Vector]:
    """For each column that does not involve price, what a unit of it adds to every column."""
    sources = variables.sources
    found = dict(enumerate(np.eye(len(sources))))
    groups: dict[Source, list[int]] = {}
    for column, source in enumerate(sources):
        if find(price, source.term.variables):
            del found[column]
        else:
            groups.setdefault(source, []).append(column)
    for source, own in groups.items():
        if source.term.variables:
            found |= _with_interactions(variables, source, own, priced, mean)
    return found | constant_steps(variables, mean)


def _with_interactions(
    variables: Variables, source: Source, own: list[int], priced: Cells, mean: Mean
) -> dict[int, Vector]:
    """Move the term's variables together, and see how far other columns go with its own."""
    sources, term = variables.sources, source.term
    near = np.array([_may_interact(source, other) for other in sources])
    if near.sum() == len(own):
        return {}
    cells = priced
    if source.alternative is not None:
        cells = variables.rows & (np.arange(priced.shape[1]) == source.alternative)
    holds_factors = np.array([set(term.factors) <= set(each.term.factors) for each in sources])
    levels = {name: variables.levels(name) for name in sorted(term.variables)}
    siblings = own
    if all(levels.values()):
        # Dummies for one category may be spelled as several terms.
        siblings = [
            k
            for k, each in enumerate(sources)
            if near[k] and (each.term.variables, *each[1:]) == (term.variables, *source[1:])
        ]
    elif len(own) > 1 and sum(each is None for each in levels.values()) == len(levels):
        return {}  # A unit of one column of a spline means nothing without the others.

    def contrasts(ends: Callable[[np.ndarray], list[Any]]) -> Float[np.ndarray, "settings *x"]:
        """The columns at each setting, less whatever does not take all the variables to move."""
        count = np.count_nonzero(variables.rows)
        axes = [
            [np.full(count, level) for level in known]
            if known
            else ends(variables.values(name).to_numpy(float))
            for name, known in levels.items()
        ]
        table = np.array(
            [
                variables.coded(dict(zip(levels, each, strict=True))).x[..., np.flatnonzero(near)]
                for each in itertools.product(*axes)
            ]
        )
        table = table.reshape(*map(len, axes), *table.shape[1:])
        for axis in range(len(axes)):
            table = table - table.mean(axis=axis, keepdims=True)
        return table.reshape(-1, *table.shape[len(axes) :])

    places = np.searchsorted(np.flatnonzero(near), siblings)
    try:
        table = contrasts(lambda v: [v + sign * 1e-3 * np.abs(v).mean() for sign in (-1, 1)])
        moves = table[..., places][:, cells]
        is_linear = moves.any() and np.ptp(moves, axis=1).max() <= 1e-6 * np.abs(moves).max()
    except DchoiceError:
        is_linear = False  # The step left the range of a logarithm or a spline.
    counted = np.ones(len(sources), bool)
    if not is_linear:
        table = contrasts(lambda v: [np.full(len(v), end) for end in (v.min(), v.max())])
        counted = holds_factors
    means = np.array([mean(each, cells) for each in table])
    solution, _, rank, _ = np.linalg.lstsq(means[:, places], means)
    if rank < len(places):
        return {}
    steps = np.zeros((len(siblings), len(sources)))
    steps[:, near] = solution
    return {k: step * counted for k, step in zip(siblings, steps, strict=True) if k in own}


def _may_interact(source: Source, other: Source) -> bool:
    if source.is_personal and other.alternative != source.alternative:
        return False  # It would move the base's utility too.
    if (
        None not in (source.alternative, other.alternative)
        and source.alternative != other.alternative
    ):
        return False
    if source.term.has_history or other.term.has_history:
        return set(source.term.factors) <= set(other.term.factors)
    return source.term.variables <= other.term.variables


def constant_steps(variables: Variables, mean: Mean) -> dict[int, Vector]:
    """Each constant's lead over the base, with attributes at zero and traits at their means."""
    sources = variables.sources
    constants = [k for k, source in enumerate(sources) if not source.term.variables]
    if not constants:
        return {}
    x = variables.unchanged.x[..., : len(sources)]
    origin = _at_origin(variables)
    places = np.arange(x.shape[1])
    # A trait shows in the columns of every alternative but the base.
    personal = np.array([each.is_personal for each in sources])
    traits = np.zeros(len(sources))
    for source in {each._replace(alternative=None) for each in sources if each.is_personal}:
        family = [k for k, each in enumerate(sources) if each._replace(alternative=None) == source]
        rivals = np.array(list(dict.fromkeys(sources[k].alternative for k in family)))
        shown = variables.rows[:, rivals].sum(axis=1)
        table = x[..., family].sum(axis=1).reshape(len(x), -1, len(rivals)).sum(axis=-1)
        values = (table / np.maximum(shown, 1)[:, None])[:, None]
        traits[family] = mean(values, (shown > 0)[:, None]).repeat(len(rivals))
    found = {}
    for column in constants:
        place = sources[column].alternative
        own = variables.rows & ((places == place) if place is not None else x[..., column] != 0)
        step = mean(origin, own)
        if None not in (variables.base, place):
            step -= mean(origin, variables.rows & (places == variables.base))
        step += traits * (personal & np.array([each.alternative == place for each in sources]))
        step[column] = 1
        found[column] = step
    return found


def _at_origin(variables: Variables) -> Columns:
    """The attributes' columns with each variable at zero; zero for a term with no such value."""
    sources = variables.sources
    # Any other is zero there already.
    wanted = [
        each.term.has_functions and not each.term.has_history and not each.is_personal
        for each in sources
    ]
    origin = np.zeros((*variables.rows.shape, len(sources)))
    for names in {each.term.variables for each, own in zip(sources, wanted, strict=True) if own}:
        try:
            x = variables.at({k: (variables.levels(k) or [0.0])[0] for k in names}).x
        except DchoiceError:
            continue  # Such as the logarithm of zero.
        same = np.flatnonzero(np.array([each.term.variables == names for each in sources]) & wanted)
        origin[..., same] = x[..., same]
    return origin
