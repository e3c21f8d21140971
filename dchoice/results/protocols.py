"""What results need from a model that is bound to its estimation sample."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import pandas as pd
from jaxtyping import Float

from dchoice.data.choice_panel import ChoicePanel

Theta = Float[np.ndarray, " size"]


class BoundModel(Protocol):
    """Any model."""

    model: Any

    def state(self) -> dict[str, Any]:
        """Plain data from which `model._restore` rebuilds this object."""

    def describe(self) -> tuple[str, dict[str, str], list[str]]:
        """For a summary: a title, facts for its head, and notes for its foot."""


class BoundChoiceModel(BoundModel, Protocol):
    """A model of a `ChoicePanel`."""

    def probabilities(
        self,
        theta: Theta,
        panel: ChoicePanel,
        conditional: bool,
        history: ChoicePanel | None,
        seed: int,
    ) -> pd.DataFrame:
        """A row an occasion, a column an alternative."""

    def tastes(self, theta: Theta, panel: ChoicePanel, seed: int) -> list[pd.DataFrame]:
        """The posterior means and sds of each person's random tastes."""

    def loyalty_value(self, panel: ChoicePanel, price: str) -> Callable[[Theta], float]:
        """As a function of theta, the price cut that is worth as much as the last purchase."""
