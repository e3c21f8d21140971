"""`fit.demand` for markets, whose shocks follow the parameters through the observed shares."""

from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PyTree

from dchoice.choice.analysis.differentiable import DifferentiableDemand, Layout
from dchoice.choice.demand import DemandAt, DemandFunction
from dchoice.choice.part import ChoiceSets, Theta
from dchoice.data.markets.table import MarketTable
from dchoice.errors import DchoiceError
from dchoice.markets.consumers import Agents
from dchoice.markets.demand import Held, MarketDemand
from dchoice.markets.inverter import Market, settle
from dchoice.markets.sample import MarketSample
from dchoice.markets.structure import Structure
from dchoice.markets.variables import with_outside


class _Observed(eqx.Module):
    """The markets whose shares gave the shocks; `sources` has each cell's there, or -1."""

    crowd: Agents
    markets: Market
    x: Float[Any, "periods slots means"]
    sources: Int[Any, "periods slots"]


@final
class _Inverting(DemandFunction):
    """`columns` spreads the mean coefficients over those of x, and `bonus` is a scenario's own."""

    demand: MarketDemand
    observed: _Observed | None
    columns: Float[Any, "columns means"]
    bonus: Float[Any, "periods slots"]
    nests: Float[Any, "periods slots nests"]
    refusal: str = eqx.field(static=True)

    def __call__(self, theta: Theta, past: ChoiceSets, draws: PyTree) -> DemandAt:
        return self.demand(theta, past, draws)

    def inputs_at(self, theta: Theta) -> PyTree:
        if self.refusal:
            raise DchoiceError(
                f"This demand takes no `params`, because {self.refusal}. `elasticities`, "
                "`marginal_effects` and `merger` give intervals."
            )
        means, level = theta[: self.columns.shape[1]], self.bonus
        if (observed := self.observed) is not None:
            spread = theta[slice(*self.demand.spread)]
            settled = jax.vmap(lambda market: settle(observed.crowd, spread, market))(
                observed.markets
            )
            shocks = settled.delta + settled.fault[:, None] - observed.x @ means
            level += jnp.where(observed.sources < 0, 0, shocks.ravel()[observed.sources])
        coefficients = jnp.tile(self.columns @ means, (len(level), 1))
        return Held(coefficients[..., None], level[..., None]), self.nests


def market_demand(
    model: Structure, theta: Theta, sample: MarketSample, history: MarketTable | None, seed: int
) -> DifferentiableDemand:
    """That of a sample, with the shocks of a `history` if it has one."""
    design, markets = sample.design, sample.design.markets
    regressors, observed, known = (
        model.regressors(markets),
        None,
        np.zeros(len(markets.period), bool),
    )
    if history is not None:
        past = model.regressors(history)
        grid, source = past.design.grid, history.index.get_indexer(markets.kin)
        cells = past.design.period * past.design.present.shape[1] + past.design.slot
        known = source >= 0
        arrays = (
            history.observed(),
            past.tastes.matrix,
            np.ones(len(cells), bool),
            past.nests(model.names.nests),
        )
        observed = _Observed(
            Agents(model.heterogeneity, model.agents(past.design).crossed(model.rule, seed)),
            Market(*map(grid, arrays), np.arange(len(history.periods))),  # type: ignore[call-arg]
            grid(past.means.matrix),
            with_outside(design.grid(known * (cells[source] + 1))) - 1,
        )
    refusal = ""
    if model.names.varying:
        refusal = "its coefficients vary over time, and are smoothed from the whole history"
    elif model.model.absorb and not known.all():
        refusal = "the absorbed effects of rows without a known shock are not solved again"
    function = _Inverting(
        sample.demand(0),
        observed,
        np.eye(len(regressors.columns.labels))[:, regressors.columns.places(regressors.means)],
        with_outside(design.grid(markets.bonus)),
        with_outside(design.grid(sample.nests)),
        refusal,
    )
    slots = np.full((len(markets.periods), len(markets.products)), -1)
    slots[design.period, markets.product] = design.slot
    given = Layout.of_panel(sample, slots), list(markets.products), None, model.parameters
    return DifferentiableDemand.of(
        sample, sample.variables, *given, theta[None], functions=[function]
    )
