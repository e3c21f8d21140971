"""An aggregate logit's parameters, and the arrays that a panel gives its estimators."""

import dataclasses
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from dchoice import runtime
from dchoice.choice.composition import Composition
from dchoice.choice.rules.extreme_value import Gumbel
from dchoice.choice.tastes.continuous import Tastes
from dchoice.choice.tastes.covariances import Entries, Independent, Normal
from dchoice.choice.tastes.integration import Integration
from dchoice.choice.tastes.means import CoefficientNames, Means
from dchoice.choice.utility.linear import Linear
from dchoice.data.calendar import Calendar
from dchoice.data.endogeneity import ControlFunction, Copula
from dchoice.data.markets.design import MarketCoding, MarketDesign
from dchoice.data.markets.lags import Lags
from dchoice.data.markets.matches import Shifts
from dchoice.data.markets.table import MarketTable
from dchoice.errors import DchoiceError, listing
from dchoice.estimation.parameters import Block, Each, Parameters
from dchoice.estimation.search.restriction import Theta, Tied, leaders_of
from dchoice.markets.consumers import Agents, ConsumerDraws, Heterogeneity, MatchTerm, Spreads
from dchoice.markets.copula import check_scores
from dchoice.markets.inverter import Inverter, Market
from dchoice.markets.likelihood import MarketLikelihood
from dchoice.markets.names import Names, check_identified
from dchoice.markets.regressors import Regressors
from dchoice.markets.specification import Specification
from dchoice.markets.starts import starting_point
from dchoice.markets.state_space import Pieces, Series, StateSpace
from dchoice.markets.walk import Walk
from dchoice.tables import Notes

_DEFAULT_DRAWS = 1024
# The transforms of the last `Pieces`, in their order.
_KINDS = {"shock": "positive", "tau": "real", "rho": "correlation", "gamma": "real"}
_KINDS |= {"price_sd": "positive", "cost": "real", "ar1": "correlation", "persistence": "unit"}


class CodedAggregate:
    """A specification with all that its estimation sample settled."""

    def __init__(self, model: Specification, coding: MarketCoding, names: Names) -> None:
        self.model, self.coding, self.names = model, coding, names
        self.is_gmm = model._is_gmm
        self.calendar = None if names.calendar is None else Calendar(**names.calendar)
        means = Means(len(names.tastes), tuple((taste, trait) for _, taste, trait in names.shifts))
        columns = CoefficientNames(names.tastes, names.tastes, [], means, means.columns)
        random = dict(zip(names.tastes, names.distributions or ["normal"] * names.random))  # noqa: B905
        part = dataclasses.replace(Tastes.of(columns, random, model.covariance), first=means.size)
        rhos = [f"nest_rho[{name}]" for name in names.nests] or ["nest_rho"] * bool(model.nests)
        self.shifts = Shifts.of(model.shifts, coding.matched)
        self.heterogeneity = Heterogeneity(part, len(rhos), _match_terms(self.shifts, names))
        locations = [names.tastes[k] for k in self.heterogeneity.shaped]
        shifts, matches = ([k for k, _, _ in each] for each in (names.shifts, names.matches))
        spreads = Spreads(locations, part.about.labels, shifts, matches, rhos)
        latent = part.normal.latent
        self.rule = None
        if model.nodes and len(model.nodes) != latent:
            raise DchoiceError(
                f"`nodes` names {len(model.nodes)} columns, and the random tastes "
                f"({listing(names.tastes[: names.random])}) need {latent}."
            )
        if latent and not model.nodes:
            draws = model.draws or (None if model.integration == "quadrature" else _DEFAULT_DRAWS)
            self.rule = Integration.of(model.integration, draws, model.sequence, latent)

        walk, steps, persistences = _walk(model, names)
        is_joint = isinstance(model.endogenous, ControlFunction | Copula)
        suffixes = [""] if model.pooled else [f"[{label}]" for label in coding.products]
        priced = model.endogenous is not None and not self.is_gmm
        self.labels = Pieces(
            means=names.means,
            spread=[label for each in spreads for label in each],
            walk=[f"walk_{label}" for label in steps.labels],
            shock=[f"shock_sd{each}" for each in suffixes if not self.is_gmm],
            tau=[f"tau[{name}]" for name in names.shifters],
            rho=[f"rho{s}" for s in suffixes if is_joint],
            gamma=[f"first_stage[{name}]" for name in names.instruments if priced],
            price_sd=[f"first_stage_sd{each}" for each in suffixes if priced],
            cost=[f"cost[{name}]" for name in names.costs],
            ar1=["shock_ar1", "cost_shock_ar1"][: model.ar1 * (1 + bool(model.supply))],
            persistence=[f"persistence[{name}]" for name in persistences],
        )
        sizes = Pieces(*map(len, self.labels))
        self.space = StateSpace(sizes, tuple(names.varying), walk)
        # The user's own nodes are not symmetric, so there the sign of an sd is information.
        signed = model.nodes and isinstance(model.covariance, Independent)
        blocks: list[Block] = [
            Each("real", sizes.means + len(locations)),
            *([Each("real", part.size)] if signed else part.about.blocks),
            Each("real", len(shifts) + len(matches) + len(rhos)),
            *steps.blocks,
            *(Each(kind, getattr(sizes, piece)) for piece, kind in _KINDS.items()),
        ]
        self.parameters = Parameters(sum(map(tuple, self.labels), ()), tuple(blocks))

    def state(self) -> dict[str, Any]:
        """What a saved fit needs to code its model again."""
        return {"coding": dataclasses.asdict(self.coding), "names": dataclasses.asdict(self.names)}

    def regressors(self, markets: MarketTable) -> Regressors:
        """Any panel, coded as the estimation sample was."""
        result = Regressors(self.model, MarketDesign(markets, self.coding), self.names.exogenous)
        result.check_matches()
        return result

    def check_identified(
        self, regressors: Regressors, fixed: Mapping[str, float] | None = None, tied: Tied = None
    ) -> None:
        """Refuse a sample from which the model cannot be estimated."""
        regressors.design.markets.observed()
        labels, places = self.parameters.labels, leaders_of(self.parameters, tied)
        held = places[np.isin(labels, self.parameters.among(fixed, "fixed"))]
        leaders = {
            label: labels[k] for label, k in zip(labels, places, strict=True) if k not in held
        }
        spreads = len(set(self.labels.spread) & set(leaders.values()))
        check_identified(regressors, leaders, spreads)
        if self.model._is_copula:
            check_scores(regressors, self.names.priced)

    def consumers(self, design: MarketDesign) -> ConsumerDraws:
        """The consumers in the panel's table, or one who stands for everybody."""
        model, dtype = self.model, runtime.working_dtype()
        if not model.shifts and not model.nodes:
            return ConsumerDraws(*(np.ones(shape, dtype) for shape in [(1, 0, 1)] * 2 + [(1, 1)]))
        table = design.agents([*(f"`{n}`" for n in model.nodes), *self.shifts.formulas])
        values = table.values.swapaxes(1, 2).astype(dtype)
        count = len(model.nodes)
        return ConsumerDraws(values[:, :count], values[:, count:], table.weights.astype(dtype))

    def agents(self, design: MarketDesign, seed: int) -> Agents:
        """Those consumers, each split over the model's own draws."""
        return Agents(self.heterogeneity, self.consumers(design).crossed(self.rule, seed))

    def composition(self, columns: int) -> Composition:
        """A consumer's logit of so many columns. Its theta is the means, shifts and spreads."""
        part = self.heterogeneity.part
        means, names = Means(columns, part.means.shifts), part.distributions
        names += ("",) * (columns - len(names))
        tastes = dataclasses.replace(
            part, means=means, distributions=names, shapes=names, first=means.size
        )
        return Composition(Linear(columns), tastes, (), Gumbel())

    def fit_work(self, design: MarketDesign) -> float:
        """See `runtime.placed`. An inversion goes through the consumers some twenty times."""
        markets, consumers = design.markets, 1 if self.rule is None else self.rule.count
        if markets.agents is not None and (self.model.shifts or self.model.nodes):
            periods = len(markets.periods) if markets.roles.period in markets.agents else 1
            consumers = max(consumers, len(markets.agents) // periods)
        return runtime.fit_work(20 * len(design.period) * consumers, len(self.parameters.labels))

    def market_rows(self, regressors: Regressors) -> Market:
        """A panel's shares and all that their inversion needs, by row."""
        design, nests = regressors.design, regressors.nests(self.names.nests)
        shares, present = design.markets.observed(), np.ones(len(nests), bool)
        return runtime.in_precision(Market(shares, regressors.tastes.matrix, present, nests, None))

    def inverter(self, regressors: Regressors, seed: int, **options: Any) -> Inverter:
        """The inversion of a panel's shares; the `options` are those of `Inverter.of`."""
        design, rows = regressors.design, self.market_rows(regressors)
        agents = Agents(self.heterogeneity, self.consumers(design))
        return Inverter.of(design, rows, agents, self.rule, seed, not self.is_gmm, **options)

    def series(self, regressors: Regressors, priced: bool = True) -> Series:
        """A panel's regressors on its grid. Unless `priced`, the price equation's are zero."""
        design, size = regressors.design, self.space.sizes.gamma
        price, z = np.zeros(len(design.period)), np.zeros((len(design.period), size))
        if priced and size:
            price, z = regressors.explained.matrix[:, 0], regressors.instruments.matrix
        group = np.array(0 * design.period if self.model.pooled else design.product, np.int32)
        rows = regressors.means.matrix, group, regressors.shifters.matrix, price, z
        steps = np.diff(self.times(design.markets.periods), prepend=0.0)
        return runtime.in_precision(Series._make([*map(design.grid, rows), design.present, steps]))

    def times(self, periods: pd.Index) -> Float[np.ndarray, " periods"]:
        """Each period's time; where nothing varies, any order will do."""
        if self.calendar is None:
            return np.arange(1.0, len(periods) + 1)
        times, walk = self.calendar.times(periods), self.space.walk
        if walk.is_correlated and self.names.reverting and (odd := times % 1 != 0).any():
            raise DchoiceError(
                f"{periods.name} {periods[odd.argmax()]} is no whole number of steps from the "
                "first. Coefficients that both revert and move together have no law for part of "
                "a step: number the periods, or drop `walk_covariance`."
            )
        return times

    def lags(self, markets: MarketTable, past: MarketTable) -> Lags:
        """For AR(1) shocks, some markets' predecessors in a past."""
        assert self.names.clock is not None
        return Lags.of(markets, past, self.model.clock, Calendar(**self.names.clock))

    def likelihood(self, regressors: Regressors, seed: int, **options: Any) -> MarketLikelihood:
        """The joint likelihood of a panel; the `options` are those of `Inverter.of`."""
        regressors = regressors.as_estimated(self.names.price_fit)
        series, inverter = self.series(regressors), self.inverter(regressors, seed, **options)
        start, scale = runtime.in_precision(self.starting_point(regressors))
        arrays = {"series": series, "start": start, "scale": scale}
        arrays = jax.device_put(arrays | {"weights": np.ones_like(series.steps)})
        return MarketLikelihood(
            parameters=self.parameters, inverter=inverter, space=self.space, **arrays
        )

    def starting_point(self, regressors: Regressors) -> tuple[Theta, Theta]:
        """The start and the scale of theta."""
        span = self.times(regressors.design.markets.periods)[-1]
        agents = Agents(self.heterogeneity, self.consumers(regressors.design))
        return starting_point(regressors, self.names, self.space, agents, span)

    def describe(self) -> tuple[str, dict[str, str], Notes]:
        """For a summary: a title, facts for its head, and notes for its foot."""
        model, facts, notes = self.model, {}, list(self.heterogeneity.part.about.notes)
        if model.endogenous is not None:
            text = f"{type(model.endogenous).__name__}: {model.endogenous.formula}"
            facts["Price"] = textwrap.shorten(text, 80)
        if model.absorb:
            facts["Absorbed"] = ", ".join(model.absorb)
        if model.nests:
            facts["Nests"] = model.nests
        if (supply := model.supply) is not None:
            text = f"Bertrand by {supply.firms}, {'log ' * supply.log}cost: {supply.costs}"
            facts["Supply"] = textwrap.shorten(text, 80)
            if supply.shock_covariance is not None:
                facts["Covariance of the shocks"] = f"{supply.shock_covariance:g}, as given"
        if model.ar1:
            facts["Shocks"] = "AR(1)" + f" by {model.clock}" * bool(model.clock)
        if model.micro:
            facts["Micro moments"] = str(sum(len(each.values) for each in model.micro))
        if self.rule is not None:
            facts["Integration"] = self.rule.describe().removeprefix("adaptive ")
        if len(self.names.varying) > len(self.names.reverting):
            which = "that follows a random walk" if self.names.reverting else "with a walk_sd"
            notes.append(f"A coefficient {which} is shown one step before the first period.")
        if self.names.reverting:
            notes.append(
                "A coefficient with a persistence is shown at the mean that it reverts to."
            )
        if model._is_copula:
            notes.append("The first stage is of price's normal scores. Errors allow for its ranks.")
        return "Aggregate logit", facts, notes

    def features(self) -> dict[str, Sequence[str]]:
        """See `choice.part.Description`."""
        labels, names, heterogeneity = self.labels, self.names, self.heterogeneity
        rhos = heterogeneity.split(labels.spread).rhos
        laws = {
            k: "mean reversion" if k in names.reverting else "a random walk" for k in names.varying
        }
        features = {f"{law} in {names.means[k]!r}": labels.walk for k, law in laws.items()}
        features |= (
            {"coefficients that move together": labels.walk}
            if self.space.walk.is_correlated
            else {}
        )
        if labels.gamma:
            features["a copula" if self.model._is_copula else "an equation for price"] = []
        features |= {"a variance that moves": labels.tau} if labels.tau else {}
        features |= {} if self.model.pooled else {"a shock_sd for each product": labels.shock}
        features |= {f"nests by {self.model.nests!r}": rhos} if rhos else {}
        features |= {f"the term {label!r}": [label] for label, _, _ in names.matches}
        features |= {"a nest_rho for each nest": rhos} if names.nests else {}
        shaped = (f"a {names.distributions[k]} {names.tastes[k]!r}" for k in heterogeneity.shaped)
        return {"market shares": [], **features, **dict.fromkeys(shaped, ())}

    def implied(self) -> dict[str, float]:
        """See `choice.part.Description`."""
        return {}


def _walk(model: Specification, names: Names) -> tuple[Walk, Entries, list[str]]:
    """The law of what varies, the parameters of its steps, and the names of its persistences."""
    pooled = names.families if model.pooled else names.means
    # Steps that go together each have their own entries, as the constants' do unless `pooled`.
    owners = pooled if isinstance(model.walk_covariance, Independent) else names.means
    walks = list(dict.fromkeys(owners[k] for k in names.varying))
    lasting = list(dict.fromkeys(pooled[k] for k in names.reverting))
    rows = tuple(walks.index(owners[k]) for k in names.varying)
    reverts = tuple(lasting.index(pooled[k]) if k in names.reverting else -1 for k in names.varying)
    steps = Normal(model.walk_covariance, len(walks))
    return Walk(steps, rows, reverts), steps.layout(walks), lasting


def _match_terms(shifts: Shifts, names: Names) -> tuple[MatchTerm, ...]:
    """The matches' traits are the consumers' last, so they are counted from the end."""
    counts = [len(match.traits) for _, match in shifts.matches]
    terms = []
    for _, place, (target, *columns) in names.matches:
        first, tree = -sum(counts[place:]), shifts.matches[place][1].tree
        traits = tuple(range(first, first + counts[place]))
        terms.append(MatchTerm(tree, target, tuple(columns), traits))
    return tuple(terms)
