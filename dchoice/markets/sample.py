"""What the analysis of markets needs from a model."""

import abc
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from dchoice.choice.analysis.sample import Members, Sample
from dchoice.choice.part import ChoiceSets, Theta
from dchoice.data.markets.design import MarketDesign
from dchoice.data.markets.table import MarketTable
from dchoice.markets.consumers import Agents


class Linearised(NamedTuple):
    """Demand with the observed shares held. A last axis has values, and then any derivatives.

    Those are in theta, and then in the varying coefficients of each period, which the data leave
    uncertain even given theta.
    """

    spread: Float[np.ndarray, "spread terms"]
    coefficients: Float[np.ndarray, "periods columns terms"]
    delta: Float[np.ndarray, "rows terms"]


class MarketSample(Sample):
    """Demand in some markets: a unit is a period, and its alternatives are slots and nothing.

    Attributes:
        random: Each row's leading columns, whose coefficients differ between consumers.
        nests: Each row's nest, one-hot.
        unlimited: Which of those coefficients are normal, and so take every value.
    """

    outcome = "share"
    design: MarketDesign
    buyers: Agents
    draws: int
    random: Float[np.ndarray, "rows tastes"]
    nests: Float[np.ndarray, "rows nests"]
    unlimited: np.ndarray

    def sets(self, members: Members) -> ChoiceSets:
        """Some markets' choice sets."""
        return self.unit(members)[0]

    @abc.abstractmethod
    def shares(self, markets: MarketTable | None = None) -> Float[np.ndarray, " rows"]:
        """Each row's share, at its own columns or at those of a table with the same rows."""

    @abc.abstractmethod
    def linearised(self) -> Linearised:
        """The same demand by rows. It has derivatives if the sample was asked for with slopes."""

    @abc.abstractmethod
    def state_errors(self, jointly: bool) -> Float[np.ndarray, "periods varying errors"]:
        """A root of the varying coefficients' covariance: across periods, or only within each."""

    @abc.abstractmethod
    def at(self, theta: Theta, states: Float[np.ndarray, "periods varying"]) -> Self:
        """The same markets at another theta, and with the varying coefficients moved."""
