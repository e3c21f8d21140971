"""Willingness to pay, and loyalty as a price cut: ratios of utilities, over people's tastes."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from dchoice.choice.analysis import ratios
from dchoice.choice.analysis.gains import Change, Columns, Gains, Shares, is_crossed, shares_of
from dchoice.choice.analysis.money import Money
from dchoice.choice.analysis.population import Population, quantile_levels, taste_moments
from dchoice.choice.terms.loyalty.state import LOYALTY
from dchoice.choice.utility.linear import Linear
from dchoice.choice.utility.nonlinear import Nonlinear
from dchoice.data.coding.design import Design
from dchoice.data.formula.archetypes import Archetypes
from dchoice.data.formula.increments import attributes, holders, increments, prices_of
from dchoice.data.formula.recoding import slopes_in
from dchoice.data.formula.variables import Variables
from dchoice.errors import DchoiceError, listing, warn
from dchoice.io.spelling import find
from dchoice.results.quantity import Quantity, Thetas, Totals, Values, typical

# The share of people with a perverse taste for price that moves a quantile enough to warn.
_MANY = 0.05
# Beyond this, a ratio stands for one over a marginal utility of zero; and the share of a
# posterior's draws that may be so, beyond its intervals.
_ENDLESS, _FEW_DRAWS = 1e20, 0.01

Statistic = str | float | Sequence[float] | None


class Consumers(NamedTuple):
    """The distribution of tastes, the variables that they are for, and the occasions' weights."""

    population: Population
    variables: Variables
    weights: Float[np.ndarray, " occasions"]
    design: Design | None = None
    has_budget: bool = False

    def archetypes(self, price: str = "") -> Archetypes:
        """Those of its people. Among markets, a period stands for a person."""
        people = self.weights if self.design is None else self.design.weights
        return Archetypes(self.variables, self.weights, people, price)

    def willingness_to_pay(self, price: str, received: bool | None, statistic: Any) -> Quantity:
        """See `Fit.willingness_to_pay`."""
        values = Valuation(self, price, received).willingness_to_pay(statistic)
        self.variables.links.warn_of(attributes(self.variables))
        return values

    def taste_moments(self) -> Quantity:
        """See `Fit.taste_moments`."""
        return taste_moments(self.population)


class Valuation:
    """Money values in the units of `price`, on the mean priced row; see docs/analysis.md."""

    def __init__(self, consumers: Consumers, price: str, received: bool | None) -> None:
        self._population, self._variables, self._weights, self._design, _ = consumers
        variables, model = consumers.variables, consumers.population.mix.model
        if (rule := model.written_rule) is not None and rule._doubt_of_money:
            warn(rule._doubt_of_money)
        self._model, self._archetypes = model, consumers.archetypes(price)
        if consumers.has_budget:
            raise DchoiceError(
                "Under a budget, a coefficient has no one value in money: that depends on how much "
                "is bought. `consumer_surplus(changed)` gives what a change is worth."
            )
        if isinstance(model.utility, Nonlinear):
            traits, sources = self._archetypes.traits, variables.of_utility.items()
            flags = [k for k, s in sources if s.term.variables and s.term.variables <= traits]
            flags = [k for k in flags if np.isin(variables.unchanged.x[..., k], (0, 1)).all()]
            blended = dataclasses.replace(model, utility=model.utility.blending(flags))
            mix = dataclasses.replace(self._population.mix, model=blended)
            self._population = self._population._replace(mix=mix)
        slopes, self._priced = prices_of(variables, price)
        if slopes[..., [*variables.scales, *variables.offsets]].any():
            raise DchoiceError(
                f"{price!r} is in `scale` or `offset`, where money has no marginal utility of its "
                "own. Put it in the formula alone; `fixed=` can hold its coefficient."
            )
        slopes = self._archetypes.mean_slopes(price, slopes)
        self._shares, moved = shares_of(self._priced, self._weights), np.any(slopes, axis=(0, 1))
        self._price: Change | np.ndarray
        if type(model.utility) is not Linear or is_crossed(model, moved):
            self._price = Change(self._shares, self._x, slope=slopes)
        else:
            self._price = self._archetypes.mean(slopes[..., : len(variables.sources)], self._priced)
            moved[: len(self._price)] = self._price != 0
        self._money = Money(price, received, model.tastes, model.involved(moved))

    def willingness_to_pay(self, statistic: Statistic) -> Quantity:
        """What a unit of each term is worth, or in a nonlinear utility, of each variable."""
        labels, name, model = self._population.labels, self._money.name, self._model
        steps = increments(self._archetypes, name, self._priced)
        read = {name for part in model.terms for name in part.about.reads}
        rows: dict[str, Any] = {}
        for column, step in steps.items():
            # A column of a variable that a term reads has only part of its effect.
            uses = self._variables.sources[column].term.variables
            if len(uses) != 1 or not read.issuperset(uses) or labels[column] in read:
                rows[labels[column]] = step
        is_linear = type(model.utility) is Linear
        for variable in attributes(self._variables):
            if (variable in read or not is_linear) and not find(variable, [name]):
                rows |= self._changes(variable)
        rows |= {labels[k]: np.eye(len(labels))[k] for k in self._valued}
        if not rows:
            raise DchoiceError(f"Every term involves {name!r}, so none is left to value.")
        return self._quantity([*rows.values()], pd.Index(rows), statistic, True)

    def loyalty(
        self, index: pd.Index, statistic: Statistic, by_class: bool, by: str | None
    ) -> Quantity:
        """What a purchase is worth that lies 1, 2, ... back, a row each."""
        labels = self._population.labels
        loyalties = {
            getattr(getattr(part.term, "attribute", None), "name", None): (place, column)
            for place, part in enumerate(self._model.terms)
            for column in part.about.valued
            if column in self._valued and labels[column].partition("[")[0] == LOYALTY
        }
        if not loyalties:
            raise DchoiceError("This model has no loyalty. Fit one with loyalty=dc.Smoothed().")
        by = next(iter(loyalties)) if by is None and len(loyalties) == 1 else by
        if by not in loyalties:
            named = listing(filter(None, loyalties)) or "no attribute"
            raise DchoiceError(f"This model has loyalty by {named}. Say which is meant, with `by`.")
        steps = [np.eye(len(labels))[loyalties[by][1]]] * len(index)
        return self._quantity(steps, index, statistic, by_class, loyalties[by])

    @functools.cached_property
    def _x(self) -> Columns:
        """The columns at mean traits."""
        return self._archetypes.at({})

    @property
    def _valued(self) -> list[int]:
        """The terms' coefficients that add to utility as the formula's do, and by no variable."""
        first = itertools.takewhile(lambda part: part.about.is_additive, self._model.terms)
        return [k for part in first for k, variables in part.about.valued.items() if not variables]

    def _changes(self, name: str) -> dict[str, Change]:
        """By label: a variable's slope, or its contrast at each level but the first."""
        variables, archetypes = self._variables, self._archetypes

        def shares(moves: Columns) -> Shares:
            moved = moves.any(axis=-1) & holders(variables, name)
            priced = self._priced & moved
            return shares_of(priced if priced.any() else moved, self._weights)

        if (levels := variables.levels(name)) is None:
            slope = archetypes.mean_slopes(name, slopes_in(variables, name).x)
            return {name: Change(shares(slope), self._x, slope=slope)}
        first, *ends = (archetypes.at({name: level}) for level in levels)
        labels = [name] if levels == [0, 1] else [f"{name}[T.{level}]" for level in levels[1:]]
        return {k: Change(shares(x - first), first, x) for k, x in zip(labels, ends, strict=True)}

    def _quantity(
        self, rows: list, index: pd.Index, statistic: Statistic, by_class: bool, fading: Any = None
    ) -> Quantity:
        """The ratios of these rows of `Gains` to money; see `Ratios` for `fading`."""
        population, mix = self._population, self._population.mix
        names, tastes = population.class_names, mix.model.tastes
        levels = quantile_levels(statistic) if tastes.random or statistic is not None else []
        # A payment turns each quantile into its opposite.
        both = np.array([*levels, *(1 - level for level in levels)])
        priced = tuple(k for k, column in enumerate(tastes.random) if column in self._money.columns)
        versions = [[row] for row in (*rows, self._price)]
        gains = Gains.of(mix.model, versions, self._design, self._shares, lambda: [self._x])
        one = np.ones((1, 1))

        def measure(thetas: Thetas, slopes: bool) -> Totals:
            few = gains.condensed(mix.model, (mix.shares @ mix.traits)[None], one, thetas[0])
            points = ratios.rules(tastes.normal.latent, len(priced), fine=len(thetas) == 1)
            function = ratios.Ratios(
                few.of_person(one[0]), *points, both, priced, fading, self._priced.shape[1]
            )
            work = points[0].shape[1] * few.work * 20 * max(1, len(names))
            return population.measure(function, work, thetas, slopes)

        def finish(totals: Totals) -> Values:
            values = self._settled(totals, len(levels), statistic is None)
            return values[:, : 1 + len(names) * by_class].swapaxes(2, 3).reshape(len(totals), -1)

        if by_class:
            index = index.append([pd.Index([f"{k}[{name}]" for k in index]) for name in names])
        if pd.api.types.is_list_like(statistic):
            index = pd.MultiIndex.from_product([index, levels], names=[index.name, "quantile"])
        self._statistic = _name(levels) if levels or statistic is not None else None
        if statistic is None and len(names) > 1:
            self._statistic = "mean of class medians" if tastes.random else "mean of classes"
        return Quantity(index, measure, finish, lambda: self._statistic, is_costly=False)

    def _settled(self, totals: Totals, count: int, is_default: bool) -> Totals:
        """The overall values and then each class's, after warning of any that do not exist.

        The axes are draws, those groups, the `count` quantiles or else the mean, and rows.
        """
        money, names = self._money, np.array(self._population.class_names or ["people"])
        shares, _, utilities, _, exists, below, above = typical(totals)[:, : ratios.FIELDS, 0].T
        sign = money.settle(shares @ utilities)
        wrong = sign * utilities <= 0
        share, gain, utility, classes = (totals[:, :, [k]] for k in range(4))
        if count:
            first = ratios.FIELDS + count * (sign < 0)
            classes = totals[:, :, first : first + count]
        elif (lacking := ((exists < 1) | money.may_vanish) & ~wrong).any():
            where = f" in {listing(names[lacking])}" * (len(names) > 1)
            warn(
                f"The mean does not exist, because the marginal utility of {money.name!r} comes "
                f"near zero for some people{where}. It is NaN: ask for the median. {money.remedy}"
            )
            classes = np.where(lacking[:, None, None], np.nan, classes)
        whole = (share * classes).sum(axis=1)
        if count and not is_default:
            whole = totals[:, 0, first + 2 * count : first + 3 * count]
        if wrong.all():
            warn(f"On average people {money.perverse}, so no money value exists. {money.remedy}")
            whole = whole * np.nan
        elif wrong.any():
            rule = "In the overall quantile its ratios count as they are"
            if is_default or not count:
                rule = "The overall row is the mean utility over the mean marginal utility of money"
                self._statistic = "ratio of means"
                whole = (share * gain).sum(axis=1) / (share * utility).sum(axis=1)
            warn(
                f"People in {listing(names[wrong])} {money.perverse}, so they have no willingness "
                f"to pay. {rule}. Try fewer classes, or one coefficient of {money.name!r} for all."
            )
        elif count and (many := shares @ (below if sign > 0 else above)) > _MANY:
            warn(
                f"{many:.0%} of people {money.perverse}. Their ratios have the opposite sign, and "
                f"count as they are in the quantile. {money.remedy}"
            )
        values = np.hstack([whole[:, None], np.where(wrong[:, None, None], np.nan, classes)])
        if (endless := (np.abs(values) > _ENDLESS).mean(axis=0) > _FEW_DRAWS).any():
            warn(
                f"A quantile falls among people who ignore {money.name!r}, and would pay any sum. "
                f"It is NaN. {money.remedy}"
            )
        return sign * np.where(endless, np.nan, values)


def _name(levels: list[float]) -> str:
    if len(levels) != 1:
        return "quantiles" if levels else "mean"
    return "median" if levels == [0.5] else f"{levels[0]:g} quantile"
