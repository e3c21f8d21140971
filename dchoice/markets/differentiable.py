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
from dchoice.errors import DchoiceError
from dchoice.markets.consumers import Agents
from dchoice.markets.demand import Held, MarketDemand
from dchoice.markets.inverter import Market, settle
from dchoice.markets.sample import MarketSample
from dchoice.markets.variables import with_outside


class _Observed(eqx.Module):
    """The markets whose shares gave the shocks; `sources` has each cell's there, or -1."""

    agents: Agents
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
                "`marginal_effects` and `counterfactual` give intervals."
            )
        means, level = theta[: self.columns.shape[1]], self.bonus
        if (observed := self.observed) is not None:
            spread = self.demand.spread[:, 1:] @ theta
            settled = jax.vmap(settle, (None, None, 0))(observed.agents, spread, observed.markets)
            shocks = settled.delta + settled.fault[:, None] - observed.x @ means
            level += jnp.where(observed.sources < 0, 0, shocks.ravel()[observed.sources])
        coefficients = jnp.tile(self.columns @ means, (len(level), 1))
        return Held(coefficients[..., None], level[..., None]), self.nests


def market_demand(sample: MarketSample, shocks: bool) -> DifferentiableDemand:
    """A sample's demand, whose known rows keep their `shocks` if that is set."""
    history, design, markets = sample.history, sample.design, sample.design.markets
    coded, observed, source = history.coded, None, np.full(len(sample.x), -1)
    if shocks:
        past = history.past.design
        source, (count, width) = past.markets.index.get_indexer(markets.kin), past.present.shape
        cells = np.where(source < 0, -1, (past.period * width + past.slot)[source])
        observed = _Observed(
            coded.agents(past, history.seed),
            coded.market_rows(history.past).block(past, np.arange(count), width),
            past.grid(history.past.means.matrix),
            with_outside(design.grid(cells + 1)) - 1,
        )
    refusal = ""
    if coded.names.varying:
        refusal = "its coefficients vary over time, and are smoothed from the whole history"
    elif coded.model.absorb and (source < 0).any():
        refusal = "the absorbed effects of rows without a known shock are not solved again"
    columns = np.eye(sample.x.shape[1])[:, sample.mean_places]
    bonus, nests = (with_outside(design.grid(by_row)) for by_row in (markets.bonus, sample.nests))
    function = _Inverting(sample.demand(0), observed, columns, bonus, nests, refusal)
    slots = np.full((len(markets.periods), len(markets.products)), -1)
    slots[design.period, markets.product] = design.slot
    given = Layout.of_panel(sample, slots), list(markets.products), None, coded.parameters
    return DifferentiableDemand.of(
        sample, sample.variables, *given, history.theta[None], functions=[function]
    )
