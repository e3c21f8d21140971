"""Markets' outcomes at the observed prices, and in the equilibrium after a change."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int
from scipy import sparse

from dchoice.choice.analysis.money import Money
from dchoice.choice.analysis.sample import Measure
from dchoice.data.markets.table import MarketTable
from dchoice.decisions.sellers import judge_costs
from dchoice.errors import DchoiceError, check_option, listing, warn
from dchoice.io import values
from dchoice.io.tables import column
from dchoice.kernels import pricing
from dchoice.kernels.nash import Status
from dchoice.kernels.substitution import own_responses
from dchoice.markets.supply import equilibrium
from dchoice.markets.supply.curves import PricedMarket, Side, measured
from dchoice.markets.supply.sums import summed
from dchoice.results.quantity import Quantity, Totals, Values
from dchoice.spec import as_names

# Those that are averaged over rows, summed within a period, and a whole period's.
_MEANS = ("price", "cost", "markup", "margin", "own_elasticity", "outside_diversion")
_SUMS, _WHOLE = ("share", "profit"), ("hhi", "consumer_surplus")
OUTCOMES = (*_MEANS, *_SUMS, *_WHOLE)
_COLUMNS = (*OUTCOMES, "percent", "best", "money", "mass", "perverse", "status")


def _outcomes(
    *sides: PricedMarket, infers_costs: bool, solves_both: bool
) -> Float[Array, "slots sides columns"]:
    """The first side's inputs are its known costs and the market's size.

    The second's go on to the slot whose cost it carries over, a factor and an addition to its cost,
    and its bounds. At costs that the user gives, the observed prices are no equilibrium to compare
    with, and with a kink they may not be, so then it `solves_both`.
    """
    curve, owners, (costs, size) = sides[0]
    point, prices = curve.at(), curve.prices
    if infers_costs:
        costs = jnp.where(jnp.isnan(costs), prices - pricing.markups(point, owners), costs)
    first: Any = 0
    if solves_both:
        endless = jnp.full_like(prices, jnp.inf)
        prices, first = pricing.equilibrium(curve, owners, costs, prices, -endless, endless)
        point = curve.at(prices)
    money = -(curve.present / curve.present.sum()).astype(prices.dtype) @ point.slope
    tables = [_table(point, owners, prices, costs, size, money, prices, 0)]
    for curve, owners, (known, size, source, factor, change, *bounds) in sides[1:]:
        costs = jnp.where(jnp.isnan(known), costs[source], known) * factor + change
        new, status = pricing.equilibrium(curve, owners, costs, curve.prices, *bounds)
        status = jnp.maximum(status, first)
        table = _table(curve.at(new), owners, new, costs, size, money, prices[source], status)
        is_kept = (status <= Status.AT_BOUND) | (np.array(_COLUMNS) == "status")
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
    slope, inside = own_responses(point.choices, point.pull), point.shares / point.shares.sum()
    columns = {
        "price": prices,
        "cost": costs,
        "markup": prices - costs,
        "margin": over(prices - costs, prices),
        "own_elasticity": over(slope * prices, shares),
        "outside_diversion": over(point.pull @ point.choices.outside, slope),
        "share": shares,
        "profit": (prices - costs) * shares * size,
        "hhi": 1e4 * inside @ (owners.same @ inside),
        "consumer_surplus": (best / jnp.where(money == 0, 1, money)) @ weights,
        "percent": 100 * over(prices, earlier),
        "best": best @ weights,
        "money": money @ weights,
        "mass": weights.sum(),
        "perverse": (money <= 0) @ weights,
        "status": status,
    }
    return jnp.stack([columns[name] + jnp.zeros_like(prices) for name in _COLUMNS], axis=1)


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
        # Costs may be for entrants alone.
        known = equilibrium.known_costs(costs, first, may_miss=after is not None)
        sides = [before._replace(inputs=(known, _sizes(first)))]
        # For each row after the change, the same row before it, or -1.
        self._same = first.index.get_indexer(self._tables[1].index) if after else np.zeros(0, int)
        if after is not None:
            sides.append(after._replace(inputs=self._inputs(costs, *changes)))
        designs = [side.sample.design for side in sides]
        cells = [[k.period, k.slot, np.full_like(k.slot, side)] for side, k in enumerate(designs)]
        self._period, self._slot, self._side = np.hstack(cells)
        is_implied = np.isnan(known)
        if is_implied.any() and not is_implied.all():
            warn(
                f"`costs` has none for {is_implied.sum()} of {len(known):,} rows, first for "
                f"{first.where(int(is_implied.argmax()))}, so theirs are implied by prices. If "
                "that is not meant, check its labels."
            )
        solves_both = after is not None and (before.is_kinked or not is_implied.all())
        measure = Measure(_outcomes, infers_costs=bool(is_implied.any()), solves_both=solves_both)
        self._task = measure, sides, (self._period, self._slot, self._side)
        self._values = measured(*self._task)
        self._columns = dict(zip(_COLUMNS, self._values[..., 0].T, strict=True))
        prices, implied = np.abs(before.prices), self._columns["cost"][: len(known)]
        judge_costs(np.where(is_implied, implied, prices / 2), prices, first.where)
        status = self._columns["status"][self._slot == 0][-len(first.periods) :].astype(int)
        self.status = equilibrium.reported(status, first)
        self._is_solved = status <= Status.AT_BOUND

    def quantity(self, only: Any, by: Any, price: str) -> Quantity:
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
        whens = ["before", "after", "change"] if len(self._tables) > 1 else ["before"]
        percent = {"price": ["percent"] if len(whens) > 1 else []}
        rows = [(name, when) for name in names for when in whens + percent.get(name, [])]
        sums = [("best" if is_pooled and k == "consumer_surplus" else k, when) for k, when in rows]
        sums += [("money", "before"), ("mass", "before")]
        weights, is_empty = self._weights(sums, groups, codes[:, is_whole])
        is_surplus = np.array([[name == "consumer_surplus"] for name, _ in rows])

        def finish(totals: Totals) -> Values:
            totals = np.where(is_empty, np.nan, totals).reshape(-1, len(sums), len(codes))
            values, money, mass = np.split(totals, [-2, -1], axis=1)
            surplus = values * mass / money if is_pooled else values
            surplus = np.where(money.real > 0, surplus, np.nan)
            return np.where(is_surplus, surplus, values).reshape(-1, len(rows) * len(codes))

        heads = [pd.factorize(pd.Index(k)) for k in zip(*rows, strict=True)][: len(self._tables)]
        index = pd.MultiIndex(
            [*(labels for _, labels in heads), *levels],
            [*(head.repeat(len(codes)) for head, _ in heads), *np.tile(codes.T, len(rows))],
            names=[*["outcome", "when"][: len(heads)], *as_names(by)],
        )
        index = index if index.nlevels > 1 else index.get_level_values(0)
        return summed(self._task, self._values, weights, index, finish)

    def _inputs(self, costs: Any, factor: Any, change: Any, bounds: Any) -> tuple:
        (first, second), same = self._tables, self._same
        source = np.where(same < 0, first.index.get_indexer(second.kin), same)
        known = equilibrium.known_costs(costs, second)
        equilibrium.require_costs((source >= 0) | ~np.isnan(known), second)
        slots = self._before.sample.design.slot[source]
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
            columns = [column(table.rows, name, "by", as_labels=True) for table in self._tables]
            codes[:, place], labels = values.ranks(pd.concat(columns), name)
            levels.append(labels)
        codes[np.flatnonzero(self._side)[self._same >= 0]] = codes[self._same[self._same >= 0]]
        distinct, groups = np.unique(codes, axis=0, return_inverse=True)
        return groups.ravel(), distinct, levels

    def _weights(
        self,
        sums: Sequence[tuple[str, str]],
        groups: Int[np.ndarray, " cells"],
        period_codes: Int[np.ndarray, "groups columns"],
    ) -> tuple[sparse.csr_array, Bool[np.ndarray, " totals"]]:
        """For each sum and group, the weights of the flattened values, and whether it is empty.

        A sum names a column and a time. `period_codes` are the groups' codes in the columns that
        belong to whole periods. What is not a mean is averaged over all the periods that have
        those, so that groups add up even if some come and go.
        """
        kinds = np.unique(period_codes, axis=0, return_inverse=True)[1].ravel()
        early, late = (1 * (self._is_solved[self._period] & (self._side == k)) for k in (0, 1))
        heads = self._slot == 0
        periods = np.bincount(kinds[groups], early * heads, len(kinds))[kinds]
        stays = np.append(np.isin(range(np.sum(self._side == 0)), self._same), self._same >= 0)
        blocks, sizes = [], []
        for name, when in sums:
            signs = {"before": early, "after": late}.get(when, late - early)
            if name in _MEANS:
                signs = signs if when in ("before", "after") else signs * stays
            elif name not in _SUMS:
                signs = signs * heads
            sizes.append(np.bincount(groups, signs > 0, len(kinds)) if name in _MEANS else periods)
            cells = np.flatnonzero(signs * sizes[-1][groups])
            places = cells * len(_COLUMNS) + _COLUMNS.index(when if when == "percent" else name)
            entries = signs[cells] / sizes[-1][groups[cells]], (groups[cells], places)
            blocks.append(sparse.csr_array(entries, (len(kinds), len(groups) * len(_COLUMNS))))
        return sparse.vstack(blocks, "csr"), np.concatenate(sizes) == 0

    def _lacks_mean_surplus(self, price: str) -> bool:
        """Warn if so; the rule is that of `surplus.consumer_surplus`."""
        heads = (self._slot == 0) & (self._side == 0)
        perverse = self._columns["perverse"][heads].sum() / self._columns["mass"][heads].sum()
        if perverse:
            tastes = self._before.sample.model.tastes
            money = Money(price, False, tastes, list(self._before.moved.places))
            warn(money.without_mean(perverse, self._columns["money"][heads].sum() > 0))
        return bool(perverse)


def _sizes(markets: MarketTable) -> Float[np.ndarray, " rows"]:
    return 1.0 + 0 * markets.period if markets.sizes is None else markets.sizes[markets.period]
