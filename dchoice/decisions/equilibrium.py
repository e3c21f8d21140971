"""`Equilibrium`: prices and their consequences, with labels, intervals and doubts."""

import dataclasses
import operator
from collections.abc import Callable
from typing import NamedTuple, Self, final

import numpy as np
import pandas as pd

from dchoice.decisions.buyers import Demand
from dchoice.decisions.sellers import Sellers
from dchoice.decisions.solution import Doubt, Solution
from dchoice.errors import DchoiceError, collected_warnings, listing, warn
from dchoice.results.quantity import Values
from dchoice.tables import Report, Summary, number, summary_of

_WARNINGS = {
    Doubt.NOT_FOUND: "No equilibrium was found{where}: prices do not settle, or some firm always "
    "has a better reply. {left} A '-lognormal' price taste, `bounds`, or an outside option may "
    "give one{markov}.",
    Doubt.NOT_SETTLED: "The search did not quite settle, as where profit has a kink. These are the "
    "best prices that it met, and they have no intervals.",
    Doubt.UNBOUNDED: "Profit is unbounded{where}: {share:.3g}% of the buyers would go on buying at "
    "any price. Any prices here are only a local equilibrium, so trust them within the range of "
    "the data. A '-lognormal' price taste, an outside option, or upper `bounds` would close that.",
    Doubt.SEVERAL: "There are several equilibria{where}, and this is the one that the scenario "
    "leads to. Start from other prices, or narrow the `bounds`, to see the others.",
    Doubt.CYCLE: "A cycle of promotions earns a firm more than any constant price, so it would not "
    "stay in this steady state. `price_path` finds the cycle.",
    Doubt.SLOW: "Buyers' states have not settled after hundreds of periods, as while they learn, "
    "so this is not quite a steady state. Use `price_path` over the horizon that matters.",
    Doubt.IMPRECISE: "Simulation or approximation leaves an error of {error:.2g} in a price. "
    "{finer}",
    Doubt.BEYOND_DATA: "The price of {beyond} lies outside the data's range, {seen[0]:.4g} to "
    "{seen[1]:.4g}, so it rests on the model's form alone. Check the costs, or give `bounds`.",
}


class _Numbers(NamedTuple):
    """By case, a column for each outcome and label. See `Solution` and `Demand` for the rest."""

    values: pd.DataFrame
    has_centre: bool
    tabled: Callable[..., pd.DataFrame]
    source: tuple
    util: float
    most_sold: float

    def table(self, values: pd.DataFrame, limits: tuple = (-np.inf, np.inf)) -> pd.DataFrame:
        """Estimates and intervals of some of these numbers, or of a function of them."""
        rows: Values = values.to_numpy()
        table = self.tabled(rows[int(self.has_centre) :], values.columns, limits)
        return table.assign(estimate=rows[0]) if self.has_centre else table

    def of(self, outcome: str) -> pd.DataFrame:
        """The table of one outcome."""
        table = self.table(
            self.values[outcome], (0, self.most_sold) if outcome == "share" else (-np.inf, np.inf)
        )
        return _relabelled(table, outcome)


@final
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Equilibrium(Report):
    """Prices that are each firm's best, and what follows. Tables have estimates and intervals.

    Attributes:
        prices, shares: By product, and along a path by period first.
        profits: By firm, for one buyer: on an occasion, or discounted and summed along a path.
        surplus: The buyer's, likewise, in units of price.
        concept: "Bertrand-Nash", "one seller", "Markov-perfect" or "open-loop Nash".
        status: "equilibrium", or else a list of doubts, such as "unbounded, beyond the data".
        myopic: If firms look ahead, the same for firms that each period ignore the future.
        loss: The `profits` less the `myopic` ones. Among rivals it may be negative.
        simulation_error: The largest that simulation or approximation leaves in a dynamic price.
        notes: What the summary says below the table, with any warnings.
    """

    prices: pd.DataFrame
    shares: pd.DataFrame
    profits: pd.DataFrame
    surplus: pd.Series
    concept: str
    status: str
    myopic: "Equilibrium | None"
    loss: pd.DataFrame | None
    simulation_error: float
    notes: list[str]
    _title: str
    _numbers: _Numbers

    def tidy(self) -> pd.DataFrame:
        """All the tables in one."""
        tables = {"price": self.prices, "share": self.shares, "profit": self.profits}
        tables["surplus"] = self.surplus.to_frame("buyers").T
        if self.myopic is not None and self.loss is not None:
            tables |= {"myopic price": self.myopic.prices, "myopic loss": self.loss}
        return pd.concat([_flattened(table, name) for name, table in tables.items()])

    def change_from(self, before: Self) -> pd.DataFrame:
        """By outcome, the values `before` and `after`, and the `estimate` of their change.

        The intervals are those of the change, as for a merger or a new feature. A product or a firm
        that only one side has counts as selling nothing on the other.
        """
        ours, theirs = self._numbers, getattr(before, "_numbers", None)
        if theirs is None or theirs.source != ours.source:
            raise DchoiceError(
                "A change is between two equilibria of one fit. For a posterior, give both the "
                "same `draws` and tastes='individual', so that they are of the same draws."
            )
        if _periods(self) != _periods(before):
            raise DchoiceError(
                "A change is between two paths of one horizon, or two single prices."
            )
        columns = ours.values.columns.append(theirs.values.columns).unique()
        is_price = columns.get_level_values("outcome") == "price"
        after, earlier = (
            k.reindex(columns=columns, fill_value=0.0) for k in _aligned(ours.values, theirs.values)
        )
        for values, source in ((after, ours), (earlier, theirs)):
            values.loc[:, is_price & ~columns.isin(source.values.columns)] = np.nan
        if not np.isclose(ours.util, theirs.util, 1e-3):
            warn(
                "The marginal utility of money differs between these scenarios, so their surpluses "
                "do not compare. For that change, use `consumer_surplus` on two panels."
            )
            after["surplus"] = np.nan
        order = np.argsort(pd.factorize(columns.get_level_values("outcome"))[0], kind="stable")
        # A draw counts only if both sides have an equilibrium.
        failed = after["profit"].isna().any(axis=1) | earlier["profit"].isna().any(axis=1)
        after, earlier = (k.iloc[:, order].mask(failed, axis=0) for k in (after, earlier))
        with collected_warnings():
            sides = {
                "before": ours.table(earlier)["estimate"],
                "after": ours.table(after)["estimate"],
            }
        table = ours.table(after - earlier)
        result = pd.concat([pd.DataFrame(sides), table], axis=1)
        result.attrs = table.attrs | {"status": {"before": before.status, "after": self.status}}
        return result if _periods(self) else result.droplevel("period")

    def summary(self) -> Summary:
        """The tables with their intervals; for a path, its prices by period and then the totals."""
        table, notes = self.tidy(), self.notes
        if _periods(self):
            cells = self.prices["estimate"].unstack(sort=False).map(number)
            cells.columns = cells.columns.rename(None)
            totals = table[table.index.str.startswith(("profit", "surplus", "myopic loss"))]
            facts = {
                name[0].upper() + name[1:]: f"{number(k.estimate)} ({number(k.std_error)})"
                for name, k in totals.iterrows()
            }
        else:
            cells, facts = table[["estimate", "std_error", "lower", "upper"]].map(number), {}
        head = {"Prices": self.concept, "Status": self.status}
        if self.simulation_error > 5e-5:
            head["Simulation"] = f"error of {self.simulation_error:.2g} in a price"
        return summary_of(self._title, head | facts, cells, notes)


def reported(
    demand: Demand,
    sellers: Sellers,
    firms: pd.Index,
    solution: Solution,
    myopic: Solution | None = None,
    discount: float | None = None,
    horizon: int | None = None,
) -> Equilibrium:
    """A solution as a result, after warning of its doubts."""
    numbers = _numbers(demand, sellers, firms, solution, discount, horizon)
    prices, shares, profits, surplus = map(numbers.of, ("price", "share", "profit", "surplus"))
    estimates = prices["estimate"].to_numpy().reshape(-1, len(sellers.low))
    slack = 1e-9 * np.abs(estimates)
    is_beyond = (estimates + slack < demand.seen[0]) | (estimates - slack > demand.seen[1])
    is_bound = (solution.prices <= sellers.low) | (solution.prices >= sellers.high)
    is_bound = (is_bound & sellers.is_set).any(axis=(1, 2))
    beyond = demand.products[is_beyond.any(axis=0) & sellers.is_set]
    doubts = solution.doubts | {
        Doubt.BEYOND_DATA: np.array([len(beyond) > 0]),
        Doubt.AT_BOUND: is_bound if demand.are_draws else is_bound[:1],
    }
    doubts = {k: doubts[k] for k in Doubt if k in doubts and doubts[k].any()}
    is_markov = solution.concept == "Markov-perfect"
    words = {"error": solution.error, "beyond": listing(beyond), "seen": demand.seen}
    words["markov"] = ", or strategies='open-loop'" * is_markov
    words["finer"] = "Compare with strategies='open-loop'." if is_markov else "Raise `households`."
    warnings = []
    for doubt, amounts in doubts.items():
        holds = amounts > 0
        words["where"] = f" in {holds.sum()} of {len(holds)} draws" * (len(holds) > 1)
        words["left"] = "The numbers are NaN." if holds.all() else "Those draws are left out."
        if doubt in _WARNINGS:
            warnings.append(_WARNINGS[doubt].format(share=100 * amounts[holds].mean(), **words))
    naive = loss = None
    if myopic is not None:
        with collected_warnings():
            naive = reported(demand, sellers, firms, myopic, None, discount, horizon)
        naive = dataclasses.replace(naive, concept="myopic")
        loss = numbers.table(
            operator.sub(*_aligned(*(k.values["profit"] for k in (numbers, naive._numbers))))
        )
        loss = _relabelled(loss, "profit")
    for message in warnings:
        warn(message)
    title, about = _heading(discount, horizon)
    about += " A share is a buyer's units." * demand.buyers(0).behaviour.counts_units
    return Equilibrium(
        *(prices, shares, profits, surplus.iloc[0].rename("surplus")),
        solution.concept,
        ", ".join(doubt.value for doubt in doubts) or "equilibrium",
        naive,
        loss,
        solution.error,
        [about, *(f"Warning: {message}" for message in [*demand.notes, *warnings])],
        title,
        numbers,
    )


def _heading(discount: float | None, horizon: int | None) -> tuple[str, str]:
    if horizon is not None:
        note = "Profits and surplus are one buyer's, summed over the periods. Nothing later counts."
        return f"Prices over {horizon} periods, at a discount of {discount:g}", note
    title = "Equilibrium" if discount is None else f"Steady state, at a discount of {discount:g}"
    return title, "Profits and surplus are for one buyer on one occasion."


def _numbers(
    demand: Demand,
    sellers: Sellers,
    firms: pd.Index,
    solution: Solution,
    discount: float | None,
    horizon: int | None,
) -> _Numbers:
    prices, sales = solution[:2]
    costs = np.broadcast_to(sellers.costs, (demand.cases, prices.shape[-1]))
    costs = _padded(
        np.vstack([costs.mean(axis=0), costs]) if solution.has_centre else costs, len(prices)
    )
    weights = (1.0 if discount is None else discount) ** np.arange(horizon or 1)
    profits = (
        weights @ ((prices - costs[:, None]) * sales[..., : prices.shape[-1]]) @ sellers.owners.T
    )
    surplus = sales[..., -1] @ weights if demand.util() > 0 else np.nan * sales[:, 0, -1]
    periods = range(1, horizon + 1) if horizon else [0]
    labels = [("price", turn, k) for turn in periods for k in demand.products]
    labels += [("share", turn, k) for turn in periods for k in demand.labels]
    labels += [*(("profit", 0, firm) for firm in firms), ("surplus", 0, "buyers")]
    columns = pd.MultiIndex.from_tuples(labels, names=["outcome", "period", "label"])
    parts = prices, sales[..., :-1], profits, surplus
    values = np.hstack([part.reshape(len(prices), -1) for part in parts])
    return _Numbers(
        pd.DataFrame(values, columns=columns),
        solution.has_centre,
        demand.table,
        demand.source,
        demand.util(),
        np.inf if demand.buyers(0).behaviour.counts_units else 1,
    )


def _padded(values: Values, rows: int) -> Values:
    """Numbers that do not move with the simulation errors that others have."""
    return np.vstack([values, values[:1].repeat(rows - len(values), axis=0)])


def _aligned(*frames: pd.DataFrame) -> list[pd.DataFrame]:
    rows = max(map(len, frames))
    return [pd.DataFrame(_padded(k.to_numpy(), rows), columns=k.columns) for k in frames]


def _relabelled(table: pd.DataFrame, outcome: str) -> pd.DataFrame:
    """Period 0 stands for none."""
    table = table.rename_axis(["period", "firm" if outcome == "profit" else "product"])
    return table if table.index[0][0] else table.droplevel("period")


def _periods(found: Equilibrium) -> int:
    return found.prices.index[-1][0] if found.prices.index.nlevels > 1 else 0


def _flattened(table: pd.DataFrame, name: str) -> pd.DataFrame:
    keys = (k if isinstance(k, tuple) else (k,) for k in table.index)
    return table.set_axis([f"{name}[{','.join(map(str, key))}]" for key in keys])
