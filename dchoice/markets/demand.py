"""An aggregate logit's demand function, with each period's shocks and coefficients held."""

import dataclasses
from typing import Any, NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from dchoice import runtime
from dchoice.choice.analysis.population import Population
from dchoice.choice.composition import Composition
from dchoice.choice.demand import Demand, DemandAt, DemandFunction
from dchoice.choice.part import ChoiceSets, Theta
from dchoice.choice.rules.extreme_value import Gumbel
from dchoice.choice.tastes.continuous import Tastes
from dchoice.choice.tastes.means import Means
from dchoice.choice.utility.linear import Linear
from dchoice.data.markets.design import MarketDesign
from dchoice.kernels.substitution import linked
from dchoice.markets.consumers import Agents
from dchoice.markets.structure import Structure
from dchoice.markets.variables import MarketVariables


class Held(NamedTuple):
    """What the observed shares imply at the estimate, followed by any derivatives in theta."""

    coefficients: Float[Any, "periods means terms"]
    # Demand shocks and absorbed effects.
    level: Float[Any, "rows terms"]


@final
class MarketDemand(DemandFunction):
    """A market's inputs are its `Held`, linear in theta about the `estimate`, and its nests."""

    estimate: Theta
    crowd: Agents
    spread: tuple[int, int] = eqx.field(static=True)

    def __call__(self, theta: Theta, past: ChoiceSets, draws: PyTree) -> DemandAt:
        spread, move = theta[slice(*self.spread)], jnp.append(1, theta - self.estimate)
        offsets, weights = self.crowd.tastes(spread, draws)

        def demand(sets: ChoiceSets) -> Demand:
            held, members = sets.inputs
            coefficients, level = (each @ move[: each.shape[-1]] for each in held)
            delta = sets.x @ coefficients + level
            utility = values = delta[..., None] + sets.x[..., : len(offsets)] @ offsets
            if nesting := self.crowd.nesting(spread, members):
                values = linked(utility[0], nesting)[0][None]
            given = theta, values, sets.available, None
            shares, best = Gumbel().probabilities(*given) @ weights, Gumbel().expected_best(*given)
            return Demand(shares, utility[None], best[None], weights[None, None])

        return demand


def along_periods(
    x: Float[np.ndarray, "rows means"],
    coefficients: Float[np.ndarray, "periods means terms"],
    period: np.ndarray,
) -> Float[np.ndarray, "rows terms"]:
    """Each row times its period's coefficients. Few of those differ between periods."""
    varies = (coefficients != coefficients[0]).any(axis=(0, 2))
    steady = x[:, ~varies] @ coefficients[0, ~varies]
    return steady + np.einsum("nk,nkt->nt", x[:, varies], coefficients[:, varies][period])


def variables_of(model: Structure, design: MarketDesign) -> MarketVariables:
    """The variables behind `Regressors.columns`."""
    return MarketVariables(design, lambda own: model.reading(own).columns)


def tastes_of(model: Structure, columns: int) -> Tastes:
    """Consumers' tastes as a part, whose theta is the means, the shifts and the spreads."""
    part = model.heterogeneity.part
    means, names = Means(columns, part.means.shifts), part.distributions
    names += ("",) * (columns - len(names))
    return dataclasses.replace(part, means=means, distributions=names, first=means.size)


def population_of(model: Structure, design: MarketDesign) -> Population:
    """The consumers of all these markets. A column that is not in mean utility has mean zero."""
    own = model.reading(design)
    columns = own.columns
    count = len(columns.labels)
    theta = model.space.pieces(np.arange(len(model.parameters.labels)))
    means = np.full(count, -1)
    means[columns.places(own.means)] = theta.means
    means[model.heterogeneity.shaped], spreads, moves, _ = model.heterogeneity.split(theta.spread)
    with runtime.precision():
        _, traits, weights = model.agents(design)
    return Population.of(
        Composition(Linear(count), tastes_of(model, count), (), Gumbel()),
        np.vstack(traits.swapaxes(1, 2)),
        weights.ravel(),
        columns.labels,
        [],
        np.concatenate([means, moves, spreads]),
    )
