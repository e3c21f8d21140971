"""An aggregate logit's demand function, with each period's shocks and coefficients held."""

from typing import Any, NamedTuple, final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from dchoice import runtime
from dchoice.choice.analysis.population import Population
from dchoice.choice.demand import Demand, DemandAt, DemandFunction
from dchoice.choice.part import ChoiceSets, Theta
from dchoice.choice.rules.extreme_value import Gumbel
from dchoice.kernels.substitution import Deviations, Nesting, Present, linked
from dchoice.markets.coded import CodedAggregate
from dchoice.markets.consumers import Agents, MarketConsumers
from dchoice.markets.regressors import Regressors


class Held(NamedTuple):
    """What demand takes as given. A last axis has values, and then any derivatives."""

    coefficients: Float[Any, "periods columns terms"]
    # Demand shocks and absorbed effects.
    level: Float[Any, "rows terms"]


@final
class MarketDemand(DemandFunction):
    """A market's inputs are its `Held` and its nests, and its draws are its position.

    The `spread` and all that is held are linear in theta about the `estimate`.
    """

    estimate: Theta
    spread: Float[Any, "spread terms"]
    agents: Agents

    def __call__(self, theta: Theta, past: ChoiceSets, draws: PyTree) -> DemandAt:
        def demand(sets: ChoiceSets) -> Demand:
            present = jnp.append(sets.available[0, :-1], False)
            utility, _, buyers, nesting = self.market(theta, sets.x[0], present, sets.inputs, draws)
            weights = buyers.weights
            values = utility if nesting is None else linked(utility, nesting)[0]
            given = theta, values[None], sets.available, None
            shares, best = Gumbel().probabilities(*given) @ weights, Gumbel().expected_best(*given)
            return Demand(shares, utility[None, None], best[None], weights[None, None])

        return demand

    def market(
        self,
        theta: Theta,
        x: Float[Array, "slots columns"],
        present: Present,
        inputs: PyTree,
        position: Array,
    ) -> tuple[Deviations, Float[Array, "columns draws"], MarketConsumers, Nesting | None]:
        """One market's utilities, its consumers' coefficients, those consumers, and its nests."""
        (held, nests), move = inputs, jnp.append(1, theta - self.estimate)
        spread, means, level = (k @ move[: k.shape[-1]] for k in (self.spread, *held))
        buyers = self.agents.buyers(spread, position, present)
        utility, offsets = (x @ means + level)[:, None] + buyers(x), buyers.offsets
        tastes = means[:, None] + jnp.pad(offsets, ((0, len(means) - len(offsets)), (0, 0)))
        return utility, tastes, buyers, self.agents.nesting(spread, nests)


def along_periods(
    x: Float[np.ndarray, "rows means"],
    coefficients: Float[np.ndarray, "periods means terms"],
    period: np.ndarray,
) -> Float[np.ndarray, "rows terms"]:
    """Each row times its period's coefficients. Few of those differ between periods."""
    varies = (coefficients != coefficients[0]).any(axis=(0, 2))
    steady = x[:, ~varies] @ coefficients[0, ~varies]
    return steady + np.einsum("nk,nkt->nt", x[:, varies], coefficients[:, varies][period])


def population_of(coded: CodedAggregate, regressors: Regressors) -> Population:
    """The consumers of all these markets. A column that is not in mean utility has mean zero."""
    columns, heterogeneity = regressors.columns, coded.heterogeneity
    count, places = len(columns.labels), coded.space.pieces(np.arange(len(coded.parameters.labels)))
    means = np.full(count, -1)
    means[columns.places(regressors.means)] = places.means
    means[heterogeneity.shaped], spreads, moves, *_ = heterogeneity.split(places.spread)
    with runtime.precision():
        _, traits, weights = coded.consumers(regressors.design)
    return Population.of(
        coded.composition(count),
        np.vstack(traits.swapaxes(1, 2)),
        weights.ravel(),
        columns.labels,
        [],
        np.concatenate([means, moves, spreads]),
    )
