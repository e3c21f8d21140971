"""An aggregate logit's parameters, and the arrays that a panel gives its estimators."""

import dataclasses
import textwrap
from collections.abc import Collection, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from dchoice import runtime
from dchoice.data.calendar import Calendar
from dchoice.data.market_design import MarketCoding, MarketDesign
from dchoice.data.market_table import MarketTable
from dchoice.errors import DchoiceError, listing
from dchoice.estimation.parameters import Block, Each, Parameters
from dchoice.models.aggregate.endogeneity import ControlFunction, Instruments
from dchoice.models.aggregate.inverter import Consumers, Heterogeneity, Inverter, Market
from dchoice.models.aggregate.likelihood import MarketLikelihood
from dchoice.models.aggregate.regressors import Names, Regressors, Specification, check_identified
from dchoice.models.aggregate.state_space import Pieces, Series, StateSpace
from dchoice.parts.tastes.covariances import Independent, Normal
from dchoice.parts.tastes.integration import Integration

Theta = Float[np.ndarray, " size"]
_DEFAULT_DRAWS = 1024


class Structure:
    """The parameters, and the arrays that a panel gives the estimators."""

    def __init__(self, model: Specification, coding: MarketCoding, names: Names) -> None:
        self.model = model
        self.coding = coding
        self.names = names
        self.is_gmm = isinstance(model.endogenous, Instruments)
        self.calendar = None if names.calendar is None else Calendar(**names.calendar)
        normal = Normal(model.covariance, names.random)
        self._spreads = normal.layout(names.tastes[: names.random])
        shifts = tuple((taste, trait) for _, taste, trait in names.shifts)
        self.heterogeneity = Heterogeneity(len(names.tastes), normal, shifts)
        latent = normal.latent
        self.rule = None
        if model.nodes and len(model.nodes) != latent:
            raise DchoiceError(
                f"`nodes` names {len(model.nodes)} columns, and the random tastes "
                f"({listing(names.tastes[: names.random])}) need {latent}."
            )
        if latent and not model.nodes:
            draws = model.draws or (None if model.integration == "quadrature" else _DEFAULT_DRAWS)
            self.rule = Integration.of(model.integration, draws, model.sequence, latent)

        walkers = [(names.families if model.pooled else names.means)[k] for k in names.varying]
        walks = list(dict.fromkeys(walkers))
        suffixes = [""] if model.pooled else [f"[{label}]" for label in coding.products]
        priced = model.endogenous is not None and not self.is_gmm
        self.labels = Pieces(
            means=names.means,
            spread=self._spreads.labels + [label for label, _, _ in names.shifts],
            walk=[f"walk_sd[{name}]" for name in walks],
            shock=[f"shock_sd{each}" for each in suffixes if not self.is_gmm],
            tau=[f"tau[{name}]" for name in names.shifters],
            rho=[f"rho{s}" for s in suffixes if isinstance(model.endogenous, ControlFunction)],
            gamma=[f"first_stage[{name}]" for name in names.instruments if priced],
            price_sd=[f"first_stage_sd{each}" for each in suffixes if priced],
        )
        sizes = Pieces(*map(len, self.labels))
        self.space = StateSpace(sizes, tuple(names.varying), tuple(map(walks.index, walkers)))
        kinds = ("scale", "positive", "real", "correlation", "real", "positive")
        # The user's own nodes are not symmetric, so there the sign of an sd is information.
        signed = model.nodes and isinstance(model.covariance, Independent)
        blocks: list[Block] = [
            Each("real", sizes.means),
            *([Each("real", latent)] if signed else self._spreads.blocks),
            Each("real", len(names.shifts)),
            *map(Each, kinds, sizes[2:]),
        ]
        self.parameters = Parameters(sum(map(tuple, self.labels), ()), tuple(blocks))

    def state(self) -> dict[str, Any]:
        """What a saved fit needs to code its model again."""
        return {"coding": dataclasses.asdict(self.coding), "names": dataclasses.asdict(self.names)}

    def regressors(self, markets: MarketTable) -> Regressors:
        """Any panel, coded as the estimation sample was."""
        return self.reading(MarketDesign(markets, self.coding))

    def reading(self, design: MarketDesign) -> Regressors:
        """What the model reads from a design."""
        return Regressors(self.model, design)

    def check_identified(self, own: Regressors, fixed: Collection[str]) -> None:
        """Refuse a sample from which the model cannot be estimated."""
        own.design.markets.observed()
        free = len(set(self.labels.spread) - set(fixed))
        check_identified(own, self.names, fixed, free)

    def agents(self, design: MarketDesign) -> Consumers:
        """The consumers in the panel's table, or one who stands for everybody."""
        model, dtype = self.model, runtime.working_dtype()
        if not model.shifts and not model.nodes:
            return Consumers(*(np.ones(shape, dtype) for shape in [(1, 0, 1)] * 2 + [(1, 1)]))
        table = design.agents([*(f"`{n}`" for n in model.nodes), *(model.shifts or {}).values()])
        values = table.values.swapaxes(1, 2).astype(dtype)
        count = len(model.nodes)
        return Consumers(values[:, :count], values[:, count:], table.weights.astype(dtype))

    def inverter(
        self, own: Regressors, seed: int, batch: int | None = None, devices: int | None = 1
    ) -> Inverter:
        """The inversion of a panel's shares."""
        design, dtype = own.design, runtime.working_dtype()
        shares, tastes = (
            design.grid(each.astype(dtype))
            for each in (design.markets.observed(), own.tastes.matrix)
        )
        markets = Market(shares, tastes, design.present, np.arange(len(shares), dtype=np.int32))  # type: ignore[arg-type]
        return Inverter.of(
            self.heterogeneity,
            markets,
            self.agents(design),
            self.rule,
            seed,
            with_jacobian=not self.is_gmm,
            batch=batch,
            devices=devices,
        )

    def series(self, own: Regressors, priced: bool = True) -> Series:
        """A panel's regressors on its grid. Unless `priced`, the price equation's are zero."""
        design = own.design
        dtype = runtime.working_dtype()
        rows = len(own.design.period)
        price = np.zeros(rows)
        instruments = np.zeros((rows, self.space.sizes.gamma))
        if priced and self.space.sizes.gamma:
            price = own.price.matrix[:, 0]
            instruments = own.instruments(self.names.exogenous).matrix
        x, shifters, price, instruments = (
            design.grid(each.astype(dtype))
            for each in (own.means.matrix, own.shifters.matrix, price, instruments)
        )
        group = design.grid(
            np.array(0 * design.period if self.model.pooled else design.product, np.int32)
        )
        steps = np.diff(self.times(design.markets.periods), prepend=0).astype(dtype)
        return Series(x, group, shifters, price, instruments, design.present, steps)

    def times(self, periods: pd.Index) -> Float[np.ndarray, " periods"]:
        """Each period's time; where nothing varies, any order will do."""
        if self.calendar is None:
            return np.arange(1.0, len(periods) + 1)
        return self.calendar.times(periods)

    def likelihood(
        self, own: Regressors, seed: int, batch: int | None, devices: int | None = 1
    ) -> MarketLikelihood:
        """The joint likelihood of a panel."""
        own = own.as_estimated(self.names)
        series = self.series(own)
        dtype = runtime.working_dtype()
        start, scale = (each.astype(dtype) for each in self.starting_point(own))
        arrays = {"series": series, "start": start, "scale": scale}
        arrays["weights"] = np.ones(len(series.steps), dtype)
        return MarketLikelihood(
            inverter=self.inverter(own, seed, batch, devices),
            space=self.space,
            parameters=self.parameters,
            **jax.device_put(arrays),
        )

    def starting_point(self, own: Regressors) -> tuple[Theta, Theta]:
        """The start and the scale of theta, from least squares on the plain logit's utilities."""
        design = own.design
        names = self.names
        sizes = self.space.sizes
        shares = design.markets.observed()
        delta = np.log(shares) - np.log1p(-np.bincount(design.period, shares))[design.period]
        means, noise, mean_scale = _least_squares(own.means.matrix, delta)
        rms = _size(own.tastes.matrix)
        agents = self.agents(design)
        traits = np.sqrt((agents.traits**2 * agents.weights[:, None]).sum(axis=2).mean(axis=0))
        shift_scale = [1 / (rms[taste] * (traits[trait] or 1)) for _, taste, trait in names.shifts]
        spread_scale = 1 / rms[self._spreads.rows]
        walk_scale = np.zeros(sizes.walk)
        span = self.times(design.markets.periods)[-1]
        walk_scale[list(self.space.walks)] = 1 / _size(own.means.matrix)[names.varying] / span**0.5
        gamma = np.zeros(0)
        price_noise = 1.0
        gamma_scale = np.zeros(0)
        if sizes.gamma:
            instruments = own.instruments(names.exogenous).matrix
            gamma, price_noise, gamma_scale = _least_squares(instruments, own.price.matrix[:, 0])
        start = Pieces(
            means=means,
            spread=np.append(
                0.5 * spread_scale * self._spreads.start, 0.05 * np.array(shift_scale)
            ),
            walk=noise * walk_scale,
            shock=np.full(sizes.shock, np.log(noise)),
            tau=np.zeros(sizes.tau),
            rho=np.zeros(sizes.rho),
            gamma=gamma,
            price_sd=np.full(sizes.price_sd, np.log(price_noise)),
        )
        scale = Pieces(*map(np.ones, sizes))._replace(
            means=mean_scale,
            spread=np.append(spread_scale, shift_scale),
            walk=walk_scale,
            tau=1 / _size(own.shifters.matrix),
            gamma=price_noise * gamma_scale,
        )
        return np.concatenate(start), np.concatenate(scale)

    def describe(self) -> tuple[str, dict[str, str], list[str]]:
        """For a summary: a title, facts for its head, and notes for its foot."""
        model, facts, notes = self.model, {}, []
        if model.endogenous is not None:
            text = f"{type(model.endogenous).__name__}: {model.endogenous.formula}"
            facts["Price"] = textwrap.shorten(text, 80)
        if model.absorb:
            facts["Absorbed"] = ", ".join(model.absorb)
        if self.rule is not None:
            facts["Integration"] = self.rule.describe().removeprefix("adaptive ")
        if self.names.varying:
            notes.append("A coefficient with a walk_sd is shown one step before the first period.")
        return "Aggregate logit", facts, notes

    def features(self) -> dict[str, Sequence[str]]:
        """See `parts.part.About`."""
        labels = self.labels
        own = {f"a random walk in {self.names.means[k]!r}": labels.walk for k in self.names.varying}
        own |= {"a variance that moves": labels.tau} if labels.tau else {}
        own |= {} if self.model.pooled else {"a shock_sd for each product": labels.shock}
        return {"market shares": [], **own}

    def implied(self) -> dict[str, float]:
        """See `parts.part.About`."""
        return {}


def _size(matrix: Float[np.ndarray, "rows columns"]) -> Float[np.ndarray, " columns"]:
    """Each column's root mean square where it is not zero."""
    counts = np.maximum(np.count_nonzero(matrix, axis=0), 1)
    return np.sqrt((matrix**2).sum(axis=0) / counts) + ~matrix.any(axis=0)


def _least_squares(
    x: Float[np.ndarray, "rows columns"], y: Float[np.ndarray, " rows"]
) -> tuple[Float[np.ndarray, " columns"], float, Float[np.ndarray, " columns"]]:
    """The coefficients, the residuals' sd, and the coefficients' scales."""
    scale = 1 / _size(x)
    coefficients = np.linalg.lstsq(x * scale, y)[0] * scale
    return coefficients, max(float(np.std(y - x @ coefficients)), 1e-8 * float(np.std(y))), scale
