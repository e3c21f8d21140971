"""Markets' outcomes at the observed prices, and in the equilibrium after a change."""

from collections.abc import Sequence
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int
from scipy import sparse

from dchoice import runtime
from dchoice.choice.analysis.money import Money
from dchoice.data.markets.table import MarketTable
from dchoice.errors import DchoiceError, check_option, listing, warn
from dchoice.io import values
from dchoice.io.tables import column
from dchoice.kernels import pricing
from dchoice.kernels.substitution import own_responses
from dchoice.markets.supply import equilibrium
from dchoice.markets.supply.curves import OfMarkets, PricedMarket, Side
from dchoice.markets.supply.estimands import Cells, Estimand, Summing, Terms, Total
from dchoice.spec import as_names

# Those that are averaged over rows, summed within a period, and a whole period's.
_MEANS = ("price", "cost", "markup", "margin", "own_elasticity", "outside_diversion")
_SUMS, _WHOLE = ("share", "profit"), ("hhi", "consumer_surplus")
OUTCOMES = (*_MEANS, *_SUMS, *_WHOLE)
_COLUMNS = (*OUTCOMES, "percent", "best", "money", "mass", "perverse", "status")


@final
class _Outcomes(OfMarkets):
    """The first side's inputs are its known costs and the market's size.

    The second's go on to the slot whose cost it carries over, a factor and an addition to its cost,
    and its bounds.
    """

    infers_costs: bool = eqx.field(static=True)
    # At costs that the user gives, the observed prices are no equilibrium to compare with.
    solves_both: bool = eqx.field(static=True)

    def __call__(self, *sides: PricedMarket) -> Float[Array, "slots sides columns"]:
        curve, owners, (costs, size) = sides[0]
        point, prices = curve.at(), curve.prices
        if self.infers_costs:
            costs = jnp.where(jnp.isnan(costs), prices - pricing.markups(point, owners), costs)
        first: Any = 0
        if self.solves_both:
            endless = jnp.full_like(prices, jnp.inf)
            prices, first = equilibrium.solved(curve, owners, costs, prices, -endless, endless)
            point = curve.at(prices)
        money = -(curve.present / curve.present.sum()).astype(prices.dtype) @ point.slope
        tables = [_table(point, owners, prices, costs, size, money, prices, 0)]
        for curve, owners, (known, size, source, factor, change, *bounds) in sides[1:]:
            costs = jnp.where(jnp.isnan(known), costs[source], known) * factor + change
            found, status = equilibrium.solved(curve, owners, costs, curve.prices, *bounds)
            status = jnp.maximum(status, first)
            table = _table(
                curve.at(found), owners, found, costs, size, money, prices[source], status
            )
            is_kept = (status <= pricing.Status.AT_BOUND) | (np.array(_COLUMNS) == "status")
            tables.append(jnp.where(is_kept, table, jnp.nan))
        return jnp.stack(tables, axis=1)


def _table(
    point: pricing.Point,
    owners: pricing.Owners,
    prices: Array,
    costs: Array,
    size: Array,
    money: Float[Array, " draws"],
    earlier: Array,
    status: Any,
) -> Float[Array, "slots columns"]:
    def over(top: Array, bottom: Array) -> Array:
        return top / jnp.where(point.present, bottom, 1)

    shares, weights, best = point.shares, point.weights, point.choices.best
    own, inside = own_responses(point.choices, point.pull), point.shares / point.shares.sum()
    found = {
        "price": prices,
        "cost": costs,
        "markup": prices - costs,
        "margin": over(prices - costs, prices),
        "own_elasticity": over(own * prices, shares),
        "outside_diversion": over(point.pull @ point.choices.outside, own),
        "share": shares,
        "profit": (prices - costs) * shares * size,
        "hhi": 1e4 * inside @ (owners.same @ inside),
        "consumer_surplus": (best / jnp.where(money == 0, 1, money)) @ weights,
        "percent": 100 * over(prices - earlier, earlier),
        "best": best @ weights,
        "money": money @ weights,
        "mass": weights.sum(),
        "perverse": (money <= 0) @ weights,
        "status": status,
    }
    return jnp.stack([found[name] + jnp.zeros_like(prices) for name in _COLUMNS], axis=1)


class Outcomes:
    """Those of one side, or of two and their difference.

    Args:
        before, after: The sides, without inputs.
        costs: Those that are known.
        changes: For `after`: the factor and the addition to costs, and the bounds on prices.
    """

    def __init__(self, before: Side, after: Side | None, costs: Any, *changes: Any) -> None:
        self._tables = [side.sample.design.markets for side in (before, after) if side]
        first, self._before = self._tables[0], before
        known = equilibrium.known_costs(costs, first) if _covers(costs, first) else None
        known = first.by_row(None, "costs") if known is None else known
        sides = [before._replace(inputs=(known, _sizes(first)))]
        if after is not None:
            sides.append(after._replace(inputs=self._inputs(costs, *changes)))
        designs = [side.sample.design for side in sides]
        self._side = np.repeat(range(len(sides)), [len(each.period) for each in designs])
        self._period = np.concatenate([each.period for each in designs])
        self._slot = np.concatenate([each.slot for each in designs])
        is_implied = np.isnan(known)
        if is_implied.any() and not is_implied.all():
            warn(
                f"`costs` has none for {is_implied.sum()} of {len(known):,} rows, first for "
                f"{first.where(int(is_implied.argmax()))}, so theirs are implied by prices. If "
                "that is not meant, check its labels."
            )
        measure = _Outcomes(bool(is_implied.any()), after is not None and not is_implied.all())
        self.estimand = Estimand.of(measure, sides, (self._period, self._slot, self._side))
        found = dict(zip(_COLUMNS, self.estimand.found[..., 0].T, strict=True))
        own = self._side == 0
        implied = np.where(is_implied, found["cost"][own], np.abs(before.terms.prices) / 2)
        equilibrium.judge_costs(first, implied, np.abs(before.terms.prices))
        status = found["status"][(self._slot == 0) & (self._side == len(sides) - 1)].astype(int)
        self.status = equilibrium.reported(status, before.sample)
        self._is_solved, self._found = status <= pricing.Status.AT_BOUND, found

    def summing(self, only: Any, by: Any, price: str) -> Summing:
        """The chosen outcomes for each group of rows."""
        groups, codes, levels = self._groups(as_names(by))
        by_cell = codes[groups]
        is_whole = (by_cell == by_cell[np.flatnonzero(self._slot == 0)[self._period]]).all(axis=0)
        possible = OUTCOMES if is_whole.all() else (*_MEANS, *_SUMS)
        for name in (names := tuple(dict.fromkeys(as_names(only))) or possible):
            check_option("outcome", name, OUTCOMES)
            if name not in possible:
                raise DchoiceError(
                    f"{name!r} belongs to a whole market, and {listing(as_names(by))} differs "
                    "within one. Leave it out of `only`, or group by periods."
                )
        is_pooled = "consumer_surplus" in names and self._lacks_mean_surplus(price)
        weights = self._weights(groups, codes[:, is_whole])
        rounding = np.finfo(runtime.working_dtype()).eps ** 0.8
        whens = ["before", "after", "change"] if len(self._tables) > 1 else ["before"]
        rows = [(name, k) for name in names for k in whens + ["percent"] * (name == "price")]
        rows = [row for row in rows if row[1] == "before" or len(whens) > 1]

        def finish(cells: Cells, total: Total) -> Terms:
            def summed(kind: str, when: str, name: str) -> Terms:
                own, is_empty = weights[kind, when]
                return np.where(
                    is_empty[:, None], np.nan, total(own, cells[:, _COLUMNS.index(name)])
                )

            def one(name: str, when: str) -> Terms:
                kind = "mean" if name in _MEANS else "sum" if name in _SUMS else "whole"
                if name != "consumer_surplus":
                    return summed(kind, when, when if when == "percent" else name)
                money = summed(kind, "before", "money")
                result = summed(kind, when, "best" if is_pooled else name)
                if is_pooled:
                    mass = summed(kind, "before", "mass")[:, :1]
                    result[:, 1:] -= result[:, :1] * money[:, 1:] / money[:, :1]
                    result *= mass / money[:, :1]
                return np.where(money[:, :1] > 0, result, np.nan)

            found = {row: one(*row) for row in rows}
            for (name, when), terms in found.items():
                # Otherwise the rounding of what has not changed would be tested against zero.
                sizes = {"percent": 100, "change": np.abs(found[name, "before"]).max(axis=1)}
                terms[np.abs(terms).max(axis=1) < rounding * sizes.get(when, 0)] = 0
            return np.vstack(list(found.values()))

        heads = [pd.factorize(pd.Index(each)) for each in zip(*rows, strict=True)][
            : len(self._tables)
        ]
        index = pd.MultiIndex(
            [*(labels for _, labels in heads), *levels],
            [*(own.repeat(len(codes)) for own, _ in heads), *np.tile(codes.T, len(rows))],
            names=[*["outcome", "when"][: len(heads)], *as_names(by)],
        )
        spans = len(np.unique(groups * len(self._is_solved) + self._period)) > len(codes)
        return Summing(index if index.nlevels > 1 else index.get_level_values(0), finish, spans)

    def _inputs(self, costs: Any, factor: Any, change: Any, bounds: Any) -> tuple:
        first, second = self._tables
        first.require_scenario(second)
        same = first.index.get_indexer(second.index)
        source = np.where(same < 0, first.index.get_indexer(second.kin), same)
        known = equilibrium.known_costs(costs, second)
        equilibrium.require_costs((source >= 0) | ~np.isnan(known), second)
        self._same, slots = same, self._before.sample.design.slot[source]
        factors = np.nan_to_num(second.by_row(factor, "cost_factor"), nan=1)
        changes = np.nan_to_num(second.by_row(change, "cost_change"))
        rest = factors, changes, *equilibrium.limits_of(bounds, second)
        return known, _sizes(second), slots.astype(np.int32), *rest

    def _groups(
        self, names: Sequence[str]
    ) -> tuple[Int[np.ndarray, " cells"], Int[np.ndarray, "groups columns"], list[pd.Index]]:
        """Each cell's group, and the groups' codes and labels. A row stays in its first group."""
        codes, levels = np.zeros((len(self._side), len(names)), int), []
        for place, name in enumerate(names):
            own = pd.concat(
                [column(each.rows, name, "by", as_labels=True) for each in self._tables]
            )
            codes[:, place], labels = values.ranks(own, name)
            levels.append(labels)
        if len(self._tables) > 1:
            later = np.flatnonzero(self._side)[self._same >= 0]
            codes[later] = codes[self._same[self._same >= 0]]
        distinct, groups = np.unique(codes, axis=0, return_inverse=True)
        return groups.ravel(), distinct, levels

    def _weights(
        self, groups: Int[np.ndarray, " cells"], period_groups: Int[np.ndarray, "groups columns"]
    ) -> dict[tuple[str, str], tuple[sparse.csr_array, Bool[np.ndarray, " groups"]]]:
        """For each way of adding up, the cells' weights, and the groups that have no value.

        `period_groups` are the groups' codes in the columns that belong to whole periods. A sum is
        averaged over all the periods that have those, so that groups add up even if some come and
        go.
        """
        counts = self._is_solved[self._period]
        count, period_group = (
            len(period_groups),
            np.unique(period_groups, axis=0, return_inverse=True)[1].ravel(),
        )
        heads = counts & (self._slot == 0) & (self._side == 0)
        periods = np.bincount(period_group[groups[heads]], minlength=count)[period_group]
        early, late = (counts & (self._side == k) for k in (0, 1))
        both = np.ones(len(groups), bool)
        if len(self._tables) > 1:
            both = np.append(np.isin(range(np.sum(self._side == 0)), self._same), self._same >= 0)
        signs = {"before": 1 * early, "after": 1 * late, "change": 1 * late - early}
        ways = {("sum", when): (own, periods) for when, own in signs.items()}
        ways |= {("whole", when): (own * (self._slot == 0), periods) for when, own in signs.items()}
        signs |= {"change": signs["change"] * both, "percent": signs["after"] * both}
        ways |= {
            ("mean", k): (own, np.bincount(groups, own > 0, count)) for k, own in signs.items()
        }
        found = {}
        for way, (own, sizes) in ways.items():
            cells = np.flatnonzero(own * sizes[groups])
            entries = own[cells] / sizes[groups[cells]], (groups[cells], cells)
            found[way] = sparse.csr_array(entries, (count, len(groups))), sizes == 0
        return found

    def _lacks_mean_surplus(self, price: str) -> bool:
        """Warn if so; the rule is that of `surplus.consumer_surplus`."""
        heads = (self._slot == 0) & (self._side == 0)
        perverse = self._found["perverse"][heads].sum() / self._found["mass"][heads].sum()
        if perverse:
            sample, moving = self._before.sample, self._before.terms.slopes.any(axis=(0, 1))
            money = Money(price, False, sample.tastes, sample.involved(np.asarray(moving)))
            warn(money.without_mean(perverse, self._found["money"][heads].sum() > 0))
        return bool(perverse)


def _sizes(markets: MarketTable) -> Float[np.ndarray, " rows"]:
    return 1.0 + 0 * markets.period if markets.sizes is None else markets.sizes[markets.period]


def _covers(costs: Any, markets: MarketTable) -> bool:
    """Whether costs that may be for entrants alone give any of these markets' products one."""
    if isinstance(costs, pd.Series) and costs.index.nlevels == 2:
        costs = costs.unstack()
    return not hasattr(costs, "keys") or markets.products.isin(list(costs.keys())).any()
