"""Elasticities of total demand, in the short run and once loyalty has adjusted."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from dchoice.data.choice_panel import ChoicePanel
from dchoice.data.reading.values import Label
from dchoice.errors import DchoiceError, check_seed
from dchoice.results.promotion import tally
from dchoice.results.protocols import BoundChoiceModel, Theta

# Counted choices need a visible change in price; smooth probabilities take a tiny one.
_SIMULATED_STEP, _SMOOTH_STEP = 0.02, 1e-5
_SIMULATED_CHOICES = 4_000_000


def elasticities(
    bound: BoundChoiceModel, theta: Theta, panel: ChoicePanel, price: str, long_run: bool, seed: int
) -> pd.DataFrame:
    """Central differences of log demand in log price.

    With loyalty, the state and the tastes that built it are correlated, so demand comes from
    whole simulated sequences on common random numbers. Without it, predictions are summed.
    """
    check_seed(seed)
    design = bound.design(panel)
    simulated = bound.model._is_dynamic
    step = _SIMULATED_STEP if simulated else _SMOOTH_STEP
    brands = [
        label for label, inside in zip(design.alternatives, design.inside, strict=True) if inside
    ]

    def scaled(label: Label, by: float) -> ChoicePanel:
        return panel._changed({price: lambda values: values * np.exp(by)}, label)

    if all(np.array_equal(design.x, bound.design(scaled(label, step)).x) for label in brands):
        raise DchoiceError(f"The formula does not use {price!r}. Name the price column.")

    def demand(shelf: ChoicePanel) -> Float[np.ndarray, " alternatives"]:
        if not simulated:
            predicted = bound.probabilities(theta, shelf, False, None, seed)
            return bound.demand_weights(design) @ predicted.to_numpy()
        paths = -(-_SIMULATED_CHOICES // panel.n_occasions)
        scenarios = bound.simulate(theta, design, seed, paths, bound.design(shelf))
        return tally(bound, design, scenarios[1 if long_run else 2]).sum(axis=0)

    with np.errstate(divide="ignore", invalid="ignore"):
        columns = [np.log(demand(scaled(a, step)) / demand(scaled(a, -step))) for a in brands]
    return pd.DataFrame(
        np.stack(columns, axis=1) / (2 * step),
        pd.Index(design.alternatives, name="demand for"),
        pd.Index(brands, name=f"{price} of"),
    )
