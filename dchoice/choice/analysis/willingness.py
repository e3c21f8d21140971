"""Willingness to pay, and loyalty as a price cut: ratios of utilities, over people's tastes."""

import itertools
import numbers
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from dchoice.choice.analysis.gains import Change, Gains, shares_of
from dchoice.choice.analysis.money import Money
from dchoice.choice.analysis.population import Population, taste_moments
from dchoice.choice.analysis.ratios import (
    ABOVE,
    BELOW,
    EXISTS,
    FIELDS,
    GAIN,
    MEAN,
    MONEY,
    SHARE,
    Ratios,
    rules,
)
from dchoice.choice.terms.loyalty.state import LOYALTY
from dchoice.choice.utility.linear import Linear
from dchoice.data.coding.design import Design
from dchoice.data.formula.increments import attributes, increments, prices_of, row_mean
from dchoice.data.formula.variables import Variables
from dchoice.errors import DchoiceError, listing, warn
from dchoice.io.spelling import find
from dchoice.results.quantity import Quantity, Thetas, Totals, Values, typical

# The share of people with a perverse taste for price that moves a quantile enough to warn.
_MANY = 0.05
# Beyond this, a ratio stands for one over a marginal utility of zero.
_ENDLESS = 1e20


class Consumers(NamedTuple):
    """The distribution of tastes, the variables that they are for, and the occasions' weights."""

    population: Population
    variables: Variables
    weights: Float[np.ndarray, " occasions"]
    design: Design | None = None

    def willingness_to_pay(self, price: str, received: bool | None, statistic: Any) -> Quantity:
        """See `Fit.willingness_to_pay`."""
        return Valuation(*self, price, received).willingness_to_pay(statistic)

    def taste_moments(self) -> Quantity:
        """See `Fit.taste_moments`."""
        return taste_moments(self.population)


class Valuation:
    """Money values in the units of `price`, on the mean priced row; see docs/analysis.md."""

    def __init__(
        self,
        population: Population,
        variables: Variables,
        weights: Float[np.ndarray, " occasions"],
        design: Design | None,
        price: str,
        received: bool | None,
    ) -> None:
        self._population, self._variables, self._design = population, variables, design
        slopes, self._priced = prices_of(variables, price)
        self._mean = row_mean(variables, weights)
        self._weights, model = weights, population.mix.model
        if slopes[..., [*variables.scales, *variables.offsets]].any():
            raise DchoiceError(
                f"{price!r} is in `scale` or `offset`, where money has no marginal utility of its "
                "own. Put it in the formula alone; `fixed=` can hold its coefficient."
            )
        self._shares, moved = shares_of(self._priced, weights), np.asarray(slopes.any(axis=(0, 1)))
        self._price: Change | np.ndarray = Change(self._shares, variables.unchanged.x, slope=slopes)
        is_additive = all(part.about.is_additive for part in model.terms)
        if isinstance(model.utility, Linear) and is_additive and not model.readers(moved):
            self._price = self._mean(slopes[..., : len(variables.sources)], self._priced)
            moved[: len(self._price)] = self._price != 0
        self._money = Money(price, received, model.tastes, model.involved(moved))

    def willingness_to_pay(self, statistic: Any) -> Quantity:
        """What a unit of each term is worth, or in a nonlinear utility, of each variable."""
        labels, name, model = self._population.labels, self._money.name, self._population.mix.model
        steps = increments(self._variables, name, self._priced, self._mean)
        rows: dict[str, Any] = {labels[k]: step for k, step in steps.items()}
        read = {name for part in model.terms for name in part.about.reads}
        is_linear = isinstance(model.utility, Linear)
        rows |= self._by_variable(
            k for k in attributes(self._variables) if k in read or not is_linear
        )
        rows |= {labels[k]: np.eye(len(labels))[k] for k in self._valued}
        if not rows:
            raise DchoiceError(f"Every term involves {name!r}, so none is left to value.")
        return self._quantity([*rows.values()], pd.Index(rows), statistic, None, True)

    def loyalty(self, index: pd.Index, statistic: Any, by_class: bool) -> Quantity:
        """What a purchase is worth that lies 1, 2, ... back, a row each."""
        labels, terms = self._population.labels, self._population.mix.model.terms
        column = next((k for k in self._valued if labels[k] == LOYALTY), None)
        if column is None:
            raise DchoiceError("This model has no loyalty. Fit one with loyalty=dc.Smoothed().")
        place = next(k for k, part in enumerate(terms) if column in part.about.valued)
        steps = [np.eye(len(labels))[column]] * len(index)
        return self._quantity(steps, index, statistic, (place, column), by_class)

    @property
    def _valued(self) -> list[int]:
        """The terms' coefficients that add to utility as the formula's do, and by no variable."""
        terms = self._population.mix.model.terms
        first = itertools.takewhile(lambda part: part.about.is_additive, terms)
        return [k for part in first for k, variables in part.about.valued.items() if not variables]

    def _by_variable(self, names: Iterable[str]) -> dict[str, Change]:
        variables, found = self._variables, {}
        for name in names:
            if find(name, [self._money.name]):
                continue
            if (levels := variables.levels(name)) is None:
                own = {name: (variables.unchanged.x, None, variables.slopes(name).x)}
            else:
                first, *rest = (variables.at({name: level}).x for level in levels)
                names = [name] if levels == [0, 1] else [f"{name}[T.{k}]" for k in levels[1:]]
                own = {k: (first, end, None) for k, end in zip(names, rest, strict=True)}
            for label, (start, end, slope) in own.items():
                moved = (slope if end is None else end - start).any(axis=-1)
                cells = self._priced & moved if (self._priced & moved).any() else moved
                found[label] = Change(shares_of(cells, self._weights), start, end, slope)
        return found

    def _quantity(
        self,
        rows: list[Any],
        index: pd.Index,
        statistic: Any,
        fading: tuple[int, int] | None,
        by_class: bool,
    ) -> Quantity:
        population, mix = self._population, self._population.mix
        names, tastes = population.class_names, mix.model.tastes
        levels = quantile_levels(statistic) if tastes.random or statistic is not None else []
        # A payment turns each quantile into its opposite.
        both = np.array([*levels, *(1 - each for each in levels)])
        priced = tuple(k for k, column in enumerate(tastes.random) if column in self._money.columns)
        gains = Gains.of(mix.model, [*rows, self._price], self._design, self._shares)

        def measure(thetas: Thetas, slopes: bool) -> Totals:
            few = gains.condensed(mix.model, (mix.shares @ mix.traits)[None], thetas[0])
            points = rules(tastes.normal.latent, len(priced), fine=len(thetas) == 1)
            alternatives = self._priced.shape[1]
            work = points[0].shape[1] * few.work * 20 * max(1, len(names))
            return population.measure(
                Ratios(few, *points, both, priced, fading, alternatives), work, thetas, slopes
            )

        def finish(totals: Totals) -> Values:
            whole, each = self._settled(totals, len(levels), statistic is None)
            rows = np.concatenate([whole[:, None], each[:, : len(names) * by_class]], axis=1)
            return rows.swapaxes(2, 3).reshape(len(totals), -1)

        if by_class:
            index = index.append([pd.Index([f"{k}[{name}]" for k in index]) for name in names])
        if isinstance(statistic, Sequence | np.ndarray) and not isinstance(statistic, str):
            index = pd.MultiIndex.from_product([index, levels], names=[index.name, "quantile"])
        self._statistic = _name(statistic, levels, names, tastes.random)
        return Quantity(index, measure, finish, lambda: self._statistic, is_costly=False)

    def _settled(
        self, totals: Totals, count: int, is_default: bool
    ) -> tuple[Float[np.ndarray, "draws levels rows"], Float[np.ndarray, "draws classes *each"]]:
        """The overall values and each class's, after warning of any that do not exist."""
        money, names = self._money, np.array(self._population.class_names or ["people"])
        usual = typical(totals)[..., 0]
        sign = money.settle(usual[:, SHARE] @ usual[:, MONEY])
        perverse = usual[:, BELOW if sign > 0 else ABOVE]
        wrong = sign * usual[:, MONEY] <= 0
        share, gain, utility, each = (totals[:, :, [k]] for k in (SHARE, GAIN, MONEY, MEAN))
        if count:
            first = FIELDS + count * (sign < 0)
            each = totals[:, :, first : first + count]
        elif (lacking := (usual[:, EXISTS] < 1) & ~wrong).any():
            where = f" in {listing(names[lacking])}" * (len(names) > 1)
            warn(
                f"The mean does not exist, because the marginal utility of {money.name!r} comes "
                f"near zero for some people{where}. It is NaN: ask for the median. {money.remedy}"
            )
            each = np.where(lacking[:, None, None], np.nan, each)
        whole = (share * each).sum(axis=1)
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
        elif count and (many := usual[:, SHARE] @ perverse) > _MANY:
            warn(
                f"{many:.0%} of people {money.perverse}. Their ratios have the opposite sign, and "
                f"count as they are in the quantile. {money.remedy}"
            )
        each = np.where(wrong[:, None, None], np.nan, each)
        endless = [(np.abs(own) > _ENDLESS).any(axis=0) for own in (whole, each)]
        if any(own.any() for own in endless):
            warn(
                f"A quantile falls among people who ignore {money.name!r}, and would pay any sum. "
                f"It is NaN. {money.remedy}"
            )
            whole, each = np.where(endless[0], np.nan, whole), np.where(endless[1], np.nan, each)
        return sign * whole, sign * each


def quantile_levels(
    statistic: Any, argument: str = "statistic", words: Sequence[str] = ("median", "mean")
) -> list[float]:
    """The quantiles that `statistic` asks for; none for the mean."""
    if statistic is None or (isinstance(statistic, str) and statistic in words):
        return [] if statistic == "mean" else [0.5]
    levels = list(statistic) if isinstance(statistic, Sequence | np.ndarray) else [statistic]
    if not levels or not all(isinstance(k, numbers.Real) and 0 < float(k) < 1 for k in levels):
        raise DchoiceError(
            f"`{argument}` must be {', '.join(map(repr, words))}, a probability such as 0.9, or a "
            f"list of probabilities, not {statistic!r}."
        )
    return [float(each) for each in levels]


def _name(statistic: Any, levels: list[float], classes: Sequence[str], random: Any) -> str | None:
    if statistic is None and len(classes) > 1:
        return "mean of class medians" if random else "mean of classes"
    if not levels:
        return None if statistic is None else "mean"
    return (
        "median"
        if levels == [0.5]
        else f"{levels[0]:g} quantile"
        if len(levels) == 1
        else "quantiles"
    )
