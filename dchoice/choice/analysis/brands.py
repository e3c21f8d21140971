"""The alternatives as the levels of one attribute: what any row would be worth under each label."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from dchoice.choice.analysis.gains import Change, Shares, is_crossed
from dchoice.choice.composition import Composition
from dchoice.choice.utility.nonlinear import Nonlinear
from dchoice.data.formula.archetypes import Archetypes
from dchoice.data.formula.increments import aliases, attributes, holders
from dchoice.data.formula.variables import Variables
from dchoice.errors import DchoiceError


def brand_levels(
    model: Composition, archetypes: Archetypes, shares: Shares
) -> dict[Any, list[Change | np.ndarray]]:
    """By label, a row of `Gains` for each archetype; none unless the labels have constants."""
    variables, utility = archetypes.variables, model.utility
    has_constants = isinstance(utility, Nonlinear) and utility.has_constants
    has_constants |= any(
        not k.term.variables and (k.alternative is not None or "only(" in str(k.term.factors))
        for k in variables.sources
    )
    places = variables.brands
    if len(places) < 2 or not has_constants:
        return {}
    # Users' terms see whole people, whose rows cannot change places.
    has_readers = is_crossed(model, np.ones(variables.unchanged.x.shape[-1], bool))
    weights, common = shares[variables.cells], dict(_common_values(model, variables, shares))

    def level(place: int, columns: list[Any]) -> Change | np.ndarray:
        if has_readers or not isinstance(utility, Nonlinear):
            return np.array([weights @ k if np.ndim(k) else k for k in columns[: utility.columns]])
        # Each row is an occasion, on which only this alternative's tree has columns.
        is_own = np.arange(len(utility.trees)) == place % len(utility.trees)
        x = np.column_stack(np.broadcast_arrays(weights, *columns)[1:])[:, None] * is_own[:, None]
        return Change(np.outer(weights, is_own), 0 * x, x)

    levels: dict[Any, list] = {variables.alternatives[place]: [] for place in places}
    labels = aliases(variables)
    for setting in archetypes.settings:
        for group in [[place] for place in places] if labels else [places]:
            own = {name: values.get(group[0], values.iloc[0]) for name, values in labels.items()}
            table = variables.given(given) if (given := setting | common | own) else variables
            for place, columns in zip(group, table.relabelled(group), strict=True):
                levels[variables.alternatives[place]].append(level(place, columns))
    return levels


def _common_values(
    model: Composition, variables: Variables, shares: Shares
) -> Iterator[tuple[str, Any]]:
    """For each attribute that some alternatives lack, the value at which all are compared.

    It is zero or the first level, which is what the others have. But alternatives with slopes of
    their own would then be compared out of range, so they take the mean, as does a logarithm.
    """
    for name in attributes(variables):
        if (held := holders(variables, name)[variables.cells]).all():
            continue
        if levels := variables.levels(name):
            yield name, levels[0]
            continue
        uses = (use for terms, _ in variables.formulas for use in terms.uses)
        owners = {frozenset(use.owners or ()) for use in uses if use.column == name}
        is_shared = len(owners) == 1 and name not in variables.formulas[2][0].columns
        weights = shares[variables.cells] * held
        if not weights.any() or (is_shared and _has_zero(model, variables, name)):
            yield name, 0.0
        else:
            yield name, np.average(variables.values(name).to_numpy(float), weights=weights)


def _has_zero(model: Composition, variables: Variables, name: str) -> bool:
    """Whether utility is finite with a variable at zero, whatever the parameters' signs."""
    with contextlib.suppress(DchoiceError):
        tables = variables.unchanged.x, variables.at({name: 0.0}).x
        if not isinstance(utility := model.utility, Nonlinear):
            return True
        points = np.tile([-0.7, 0.7], (len(utility.guesses), 1))
        before, after = (np.isfinite(np.asarray(utility.curved(x, points))) for x in tables)
        return bool((after >= before).all())
    return False
