"""What one more unit of a term, or of money, adds to the columns of the mean priced row.

A coefficient's meaning depends on how the formula is spelled: in `price * feat`, that of `feat`
is its effect at a price of zero. These increments do not.
"""

import contextlib
import itertools
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from dchoice.data.choices.grid import CONSTANT
from dchoice.data.formula.archetypes import Archetypes, Cells, Columns, Vector
from dchoice.data.formula.recoding import slopes_in
from dchoice.data.formula.variables import Source, Variables
from dchoice.errors import DchoiceError
from dchoice.io.spelling import find


def prices_of(variables: Variables, price: str) -> tuple[Columns, Cells]:
    """The columns' slopes in price, and the priced rows, over which they are averaged.

    A row is priced if its utility depends on price, and its alternative ever has a price.
    """
    products = variables.products
    ever = np.bincount(products, variables.values(price) != 0) > 0
    slopes = slopes_in(variables, price, moving=ever[products] | ~ever.any()).x
    priced = variables.on_grid(ever[products]) & slopes.any(axis=-1)
    if not priced.any():
        raise DchoiceError(
            f"Utility has no slope in {price!r} on any row that has a price. Name the price column."
        )
    return slopes, priced


def attributes(variables: Variables) -> list[str]:
    """The variables that describe alternatives, and that utility's own formula reads.

    Those that only stand for the alternative are left out.
    """
    is_alone = variables.rows.sum(axis=1).max() == 1
    names = [name for name in variables.valued if name not in (CONSTANT, *aliases(variables))]
    return [name for name in names if is_alone or not variables.is_trait(name)]


def aliases(variables: Variables) -> dict[str, pd.Series]:
    """The variables whose main effects are in the constants, with each alternative's value.

    One is the column of labels in `price:brand`. Its effect cannot be told from the constants'.
    """
    if not any(k.alternative is not None and not k.term.variables for k in variables.sources):
        return {}
    alone = {k.term.variables for k in (*variables.sources, *variables.extras)}
    names = (k for k in variables.valued if k != CONSTANT and frozenset([k]) not in alone)
    by_label = {name: variables.values(name).groupby(variables.products) for name in names}
    return {
        name: column.first()
        for name, column in by_label.items()
        if column.nunique().max() == 1 and not variables.is_trait(name)
    }


def holders(variables: Variables, name: str) -> Cells:
    """The rows of the alternatives that have an attribute.

    One lacks it if `only` leaves it out, or if it is always zero there while it varies in another.
    """
    if not variables.alternatives:
        return variables.rows
    uses = [use for terms, _ in variables.formulas for use in terms.uses if use.column == name]
    labels = variables.alternatives
    owners = {find(label, labels) for use in uses for label in use.owners or labels}
    has = np.array([label in owners for label in labels])
    if variables.is_number(name):
        ends = variables.values(name).groupby(variables.products).agg(["min", "max"])
        if (ends["min"] < ends["max"]).any():
            has[ends.index[(ends == 0).all(axis=1)]] = False
    return variables.rows & has if (variables.rows & has).any() else variables.rows


def increments(archetypes: Archetypes, price: str, priced: Cells) -> dict[int, Vector]:
    """For each column that does not involve price, what a unit of it adds to every column."""
    sources = archetypes.variables.sources
    steps, groups = {}, defaultdict(list)
    for column, (source, unit) in enumerate(zip(sources, np.eye(len(sources)), strict=True)):
        if not find(price, source.term.variables) and not source.is_control:
            steps[column] = unit
            groups[source].append(column)
    for source, columns in groups.items():
        if source.term.variables:
            steps |= _with_interactions(archetypes, source, columns, priced)
    return steps | _constant_steps(archetypes)


def _with_interactions(
    archetypes: Archetypes, source: Source, columns: list[int], priced: Cells
) -> dict[int, Vector]:
    """Move the term's variables together, and see how far other columns go with its own."""
    variables = archetypes.variables
    sources, term = variables.sources, source.term
    near = np.flatnonzero([_may_interact(source, other) for other in sources])
    if len(near) == len(columns):
        return {}
    cells = priced
    if source.alternative is not None:
        cells = variables.rows & (np.arange(priced.shape[1]) == source.alternative)
    held = np.all([holders(variables, name) for name in term.variables], axis=0)
    cells = next(k for k in (cells & held, held, cells) if k.any())
    holds_factors = np.array([set(term.factors) <= set(other.term.factors) for other in sources])
    levels = {name: variables.levels(name) for name in sorted(term.variables)}
    siblings = columns
    if all(levels.values()):
        # Dummies for one category may be spelled as several terms.
        keys = [(other.term.variables, other.alternative, other.is_personal) for other in sources]
        siblings = [k for k, key in enumerate(keys) if k in near and key == keys[columns[0]]]
    elif len(columns) > 1 and all(known is None for known in levels.values()):
        return {}  # A unit of one column of a spline means nothing without the others.

    def contrasts(ends: Callable[[np.ndarray], list[Any]]) -> Float[np.ndarray, "settings *x"]:
        """The columns at each setting, less whatever does not take all the variables to move."""
        axes = [
            known or ends(variables.values(name).to_numpy(float)) for name, known in levels.items()
        ]
        settings = (dict(zip(levels, values, strict=True)) for values in itertools.product(*axes))
        table = np.array([archetypes.at(setting)[..., near] for setting in settings])
        table = table.reshape(*map(len, axes), *table.shape[1:])
        for axis in range(len(axes)):
            table = table - table.mean(axis=axis, keepdims=True)
        return table.reshape(-1, *table.shape[len(axes) :])

    places = np.searchsorted(near, siblings)
    try:
        table = contrasts(lambda v: [v + sign * 1e-3 * np.abs(v).mean() for sign in (-1, 1)])
        moves = table[..., places][:, cells]
        is_linear = moves.any() and np.ptp(moves, axis=1).max() <= 1e-6 * np.abs(moves).max()
    except DchoiceError:
        is_linear = False  # The step left the range of a logarithm or a spline.
    counted = np.ones(len(sources), bool)
    if not is_linear:
        table = contrasts(lambda v: [v.min(), v.max()])
        counted = holds_factors
    means = np.array([archetypes.mean(setting, cells, near) for setting in table])
    solution, _, rank, _ = np.linalg.lstsq(means[:, places], means)
    if rank < len(places):
        return {}
    steps = np.zeros((len(siblings), len(sources)))
    steps[:, near] = solution
    return {k: step * counted for k, step in zip(siblings, steps, strict=True) if k in columns}


def _may_interact(source: Source, other: Source) -> bool:
    if source.is_personal and other.alternative != source.alternative:
        return False  # It would move the base's utility too.
    if len({source.alternative, other.alternative} - {None}) > 1:
        return False
    if source.term.has_history or other.term.has_history:
        return set(source.term.factors) <= set(other.term.factors)
    return source.term.variables <= other.term.variables


def _constant_steps(archetypes: Archetypes) -> dict[int, Vector]:
    """Each constant's lead over the base, with attributes at zero and traits at their means."""
    variables, mean = archetypes.variables, archetypes.mean
    sources = variables.sources
    constants = [k for k, by in enumerate(sources) if not (by.term.variables or by.is_control)]
    if not constants:
        return {}
    x = archetypes.at({})[..., : len(sources)]
    origin = _at_origin(archetypes, x)
    places = np.arange(x.shape[1])
    # A trait shows in the columns of every alternative but the base.
    personal = np.array([source.is_personal for source in sources])
    traits = np.zeros(len(sources))
    for name in {source.name for source in sources if source.is_personal}:
        family = [k for k, source in enumerate(sources) if personal[k] and source.name == name]
        rivals = np.array([sources[k].alternative for k in family])
        shown = variables.rows[:, rivals].sum(axis=1)
        values = x[..., family].sum(axis=(1, 2)) / np.maximum(shown, 1)
        traits[family] = mean(values[:, None, None], (shown > 0)[:, None], family[:1])
    steps = {}
    for column in constants:
        place = sources[column].alternative
        cells = variables.rows & ((places == place) if place is not None else x[..., column] != 0)
        step = mean(origin, cells)
        if None not in (variables.base, place):
            step -= mean(origin, variables.rows & (places == variables.base))
        step += traits * (personal & np.array([k.alternative == place for k in sources]))
        step[column] = 1
        steps[column] = step
    return steps


def _at_origin(archetypes: Archetypes, x: Columns) -> Columns:
    """These columns with each attribute at zero; zero for a term with no such value."""
    variables, origin, groups = archetypes.variables, np.zeros_like(x), defaultdict(list)
    moving = set(attributes(variables) if variables.alternatives else variables.names)
    for column, source in enumerate(variables.sources):
        term, names = source.term, source.term.variables & (moving - archetypes.traits)
        # Any other is zero there already.
        is_kept = term.has_functions or (term.variables - {CONSTANT} and not names)
        if is_kept and not term.has_history and not source.is_personal:
            groups[names].append(column)
    for names, columns in groups.items():
        with contextlib.suppress(DchoiceError):  # Such as the logarithm of zero.
            zeros = {name: (variables.levels(name) or [0.0])[0] for name in names}
            origin[..., columns] = archetypes.at(zeros)[..., columns]
    return origin
