"""The test of loyalty by reshuffled purchases (Dubé, Hitsch and Rossi 2010)."""

import dataclasses
import functools
import re
from typing import Any

import numpy as np
import pandas as pd

from dchoice import limits
from dchoice.choice.models.base import ChoiceModel, learns, replaced
from dchoice.choice.terms.loyalty.specs import Habit, LastChoice
from dchoice.data.choices.panel import ChoicePanel, grid_of
from dchoice.errors import DchoiceError, check_count, warn
from dchoice.studies.sweep import sweep


def reshuffling_test(
    model: ChoiceModel,
    panel: ChoicePanel,
    shuffles: int = 39,
    *,
    seed: int = 0,
    progress: bool = True,
    **options: Any,
) -> pd.DataFrame:
    """Whether loyalty is still there when each person's occasions are put in a random order.

    Tastes that the model misses survive a shuffle, and real loyalty does not. Each loyalty has a
    row with its `estimate`, the mean and the sd of the `reshuffled` ones, their `difference`, and
    the `p_value` of the permutation test that the order does not matter.

    Args:
        model: A model of choices. If it has no loyalty, or estimates a decay, the test takes
            loyalty to the last choice.
        panel: The data. An occasion keeps its prices and its choice.
        shuffles: How many orders to fit. The p-value is at least 1 / (1 + shuffles).
        seed, progress, options: For each `fit`. The seed also fixes the orders.

    Examples:
        >>> test = dc.reshuffling_test(dc.Logit("price"), dc.datasets.catsup())
        >>> test.loc["loyalty", ["estimate", "reshuffled", "p_value"]].round(1).tolist()
        [1.0, 0.9, 0.0]
    """
    check_count("shuffles", shuffles, least=2, most=limits.REPLICATIONS)
    if not isinstance(model, ChoiceModel) or learns(model):
        raise DchoiceError("The test takes a model of choices whose only dynamics are `loyalty`.")
    habits = (habit.loyalty for habit in Habit.each(model.loyalty or LastChoice()))  # type: ignore[attr-defined]
    known = [
        k if getattr(k, "decay", 0) is not None else LastChoice(k.initial, by=k.by) for k in habits
    ]
    model = replaced(model, loyalty=known)
    fit = model.fit(panel, seed, progress, **options)  # type: ignore[attr-defined]
    labels = [label for label in fit.params.index if re.fullmatch(r"loyalty(\[[^]]*\])*", label)]
    study = functools.partial(_reshuffled, panel)
    fits = sweep(
        study, estimators=(model, options), replications=shuffles, seed=seed, progress=progress
    )
    rows = fits.replications[fits.replications["failure"].isna()]
    shuffled = rows.pivot(index="replication", columns="parameter", values="estimate")
    shuffled, real = shuffled.reindex(columns=labels), fit.params[labels]
    if not fit.converged or len(shuffled) < shuffles:
        warn("Some fits did not converge, so the p-value is only a guide. Try a smaller model.")
    centre = (shuffled.sum() + real) / (len(shuffled) + 1)
    beyond = ((shuffled - centre).abs() >= (real - centre).abs()).sum()
    table = {"estimate": real, "reshuffled": shuffled.mean(), "reshuffled_sd": shuffled.std()}
    table |= {"difference": real - shuffled.mean(), "p_value": (1 + beyond) / (1 + len(shuffled))}
    return pd.DataFrame(table).rename_axis("parameter")


def _reshuffled(panel: ChoicePanel, seed: int) -> ChoicePanel:
    grid = dataclasses.replace(grid_of(panel), before=None)
    occasions = grid.occasions
    rows = np.lexsort((np.random.default_rng(seed).random(len(occasions)), occasions.person))
    return ChoicePanel(grid.of_rows(rows, occasions, np.arange(len(occasions.people))))
