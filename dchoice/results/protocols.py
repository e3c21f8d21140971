"""What results need from a model that is bound to its estimation sample."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from dchoice.data.choice_panel import ChoicePanel
from dchoice.data.design import Design
from dchoice.data.market_panel import MarketPanel
from dchoice.estimation.parameters import Parameters
from dchoice.results.demand import Curve, Outlook

if TYPE_CHECKING:
    from dchoice.results.first_stage import Regression

Theta = Float[np.ndarray, " size"]


class BoundModel(Protocol):
    """Any model."""

    model: Any
    parameters: Parameters

    def state(self) -> dict[str, Any]:
        """Plain data from which `model._restore` rebuilds this object."""

    def describe(self) -> tuple[str, dict[str, str], list[str]]:
        """For a summary: a title, facts for its head, and notes for its foot."""

    def money_values(self, panel: Callable[[], Any], price: str) -> Callable[[Theta], pd.Series]:
        """As a function of theta: the coefficients that do not involve `price`, in its units."""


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

    def design(self, panel: ChoicePanel) -> Design:
        """The panel, coded as the estimation sample was."""

    def simulate(
        self, theta: Theta, design: Design, seed: int, paths: int, changed: Design | None = None
    ) -> Int[np.ndarray, "scenarios occasions paths"]:
        """Whole sequences of choices on `design`.

        With `changed`, two more scenarios follow on the same random numbers: choices on that
        design, and choices on it with loyalty held to the first scenario's path.
        """

    def consumer_surplus(
        self, panel: ChoicePanel, changed: ChoicePanel | None, price: str, seed: int
    ) -> Callable[[Theta], Float[np.ndarray, " 3"]]:
        """As a function of theta: the three numbers of `effects.surplus_function`."""

    def demand_weights(self, design: Design) -> Float[np.ndarray, " occasions"]:
        """Each occasion's weight in demand: none, if its choice is given and cannot respond."""

    def loyalty_value(
        self, panel: ChoicePanel, price: str
    ) -> Callable[[Theta], tuple[float, float]]:
        """As a function of theta: the last purchase's worth as a price cut, and its decay."""


class Paths(NamedTuple):
    """Varying coefficients, their variances given theta, and their derivatives in it."""

    periods: pd.Index
    labels: list[str]
    means: Float[np.ndarray, "periods states"]
    variances: Float[np.ndarray, "periods states"]
    slopes: Float[np.ndarray, "periods states size"]


class BoundMarketModel(BoundModel, Protocol):
    """A model of a `MarketPanel`. A `history` is the sample that states and shocks come from."""

    # The parameters' labels by role.
    labels: Any

    def regressors(self, markets: MarketPanel) -> Any:
        """The panel, coded as the estimation sample was."""

    def paths(
        self, theta: Theta, history: MarketPanel, smoothed: bool, seed: int, with_slopes: bool
    ) -> Paths:
        """The varying coefficients on every step of the calendar."""

    def demand(
        self,
        theta: Theta,
        history: MarketPanel | None,
        markets: MarketPanel,
        shocks: bool,
        seed: int,
    ) -> Curve:
        """Demand in these markets' periods, as a function of their regressors."""

    def outlook(
        self,
        theta: Theta,
        history: MarketPanel | None,
        markets: MarketPanel,
        planned: bool,
        seed: int,
    ) -> Outlook:
        """The law of mean utility in these markets, less that of `demand` without shocks."""

    def price_regressions(self, markets: MarketPanel) -> dict[str, "Regression"]:
        """For each endogenous term, its regression on the instruments."""
