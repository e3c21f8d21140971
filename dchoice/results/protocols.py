"""What results need from a model that is coded on its estimation sample."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from dchoice.analysis.first_stage import Regression
from dchoice.analysis.market_sample import MarketSample
from dchoice.analysis.market_utilities import Outlook
from dchoice.analysis.population import Population
from dchoice.data.market_table import MarketTable
from dchoice.data.variables import Variables
from dchoice.estimation.parameters import Parameters
from dchoice.estimation.search.restriction import Theta
from dchoice.spec import Spec
from dchoice.tables import Notes

# Utility's columns by label, those of them whose coefficients are random, and any of a scale.
Columns = tuple[pd.DataFrame, ...]
# The label of an offset among the first of those.
OFFSET_COLUMN = "offset="


class Coded(Protocol):
    """Any model. That of a `ChoicePanel` is a `parts.coded.CodedModel`."""

    @property
    def model(self) -> Spec:
        """The user's specification."""

    @property
    def parameters(self) -> Parameters:
        """Its parameters."""

    def state(self) -> dict[str, Any]:
        """Plain data from which `result.restore` rebuilds this object."""

    def describe(self) -> tuple[str, dict[str, str], Notes]:
        """For a summary: a title, facts for its head, and notes for its foot."""

    def features(self) -> dict[str, Sequence[str]]:
        """See `parts.part.About`."""

    def implied(self) -> dict[str, float]:
        """See `parts.part.About`."""


class Paths(NamedTuple):
    """Varying coefficients, their variances given theta, and their derivatives in it."""

    periods: pd.Index
    labels: list[str]
    means: Float[np.ndarray, "periods states"]
    variances: Float[np.ndarray, "periods states"]
    slopes: Float[np.ndarray, "periods states size"]


class CodedMarkets(Coded, Protocol):
    """A model of a `MarketPanel`. A `history` is the sample that states and shocks come from."""

    @property
    def correlations(self) -> list[str]:
        """The labels of the correlations between the shocks to demand and to price."""

    def paths(
        self, theta: Theta, history: MarketTable, smoothed: bool, seed: int, with_slopes: bool
    ) -> Paths:
        """The varying coefficients on every step of the calendar."""

    def demand(
        self,
        theta: Theta,
        history: MarketTable | None,
        markets: MarketTable,
        shocks: bool,
        seed: int,
        with_slopes: bool = False,
    ) -> MarketSample:
        """Demand in these markets. It has derivatives in theta only `with_slopes`."""

    def consumers(self, markets: MarketTable) -> tuple[Population, Variables]:
        """The distribution of tastes, and the variables of the columns that they are for."""

    def columns(self, markets: MarketTable) -> Columns:
        """The columns on these markets."""

    def outlook(
        self,
        theta: Theta,
        history: MarketTable | None,
        markets: MarketTable,
        planned: bool,
        seed: int,
    ) -> Outlook:
        """The law of mean utility in these markets, less that of `demand` without shocks."""

    def price_regressions(self, markets: MarketTable) -> dict[str, Regression]:
        """For each endogenous term, its regression on the instruments."""

    def price_name(self) -> str:
        """The column that is price unless the user names one."""

    def residuals(self, theta: Theta, history: MarketTable, seed: int) -> pd.DataFrame:
        """See `MarketFit.residuals`."""

    def with_optimal_instruments(
        self, theta: Theta, free: Bool[np.ndarray, " size"], history: MarketTable, seed: int
    ) -> tuple[Spec, MarketTable]:
        """See `MarketFit.optimal_instruments`."""
