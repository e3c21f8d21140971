"""A market fit's costs, equilibria and other outcomes."""

import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from dchoice import errors, limits
from dchoice.data.markets.panel import MarketPanel, table_of
from dchoice.data.markets.table import SOLVED
from dchoice.errors import DchoiceError, check_part, collected_warnings, warn
from dchoice.estimation.inference.intervals import draws_table
from dchoice.io.spelling import find
from dchoice.markets.result import MarketResult
from dchoice.markets.sample import MarketSample
from dchoice.markets.supply import equilibrium
from dchoice.markets.supply.curves import Side
from dchoice.markets.supply.outcomes import Outcomes
from dchoice.markets.supply.ownership import Bertrand, Ownership
from dchoice.markets.supply.pairs import Pairs
from dchoice.results.quantity import Quantity
from dchoice.results.result import in_own_precision
from dchoice.spec import from_plain, to_plain

Firms = str | Bertrand | None
Names = str | Sequence[str] | None
_IMPLIED = "implied by"
# For each panel that `equilibrium` made: its fit, its price, and the same as a `counterfactual`.
_ORIGINS: weakref.WeakKeyDictionary[MarketPanel, tuple] = weakref.WeakKeyDictionary()


class MarketOutcomes(MarketResult):
    """The part of a fit or a posterior that joins demand to firms."""

    @in_own_precision
    def elasticities(
        self,
        price: str = "price",
        markets: MarketPanel | None = None,
        *,
        shocks: bool = True,
        long: bool = False,
        level: float | None = None,
    ) -> pd.DataFrame:
        """By period and product, the elasticity of its share in each column's `price`.

        A `long` table has a row for each two products that meet, which suits markets whose products
        all differ. With a `level` it is long, and has the columns of `tidy`.
        """
        sample = self._demand(markets, shocks, level is not None)
        price = self._named(price, markets)
        side = Side.of(sample, price, None, "elasticities")
        return self._pairs("elasticity", side, f"{price} of", long, level)

    @in_own_precision
    def diversion_ratios(
        self,
        price: str | None = None,
        markets: MarketPanel | None = None,
        *,
        removal: bool = False,
        long: bool = False,
        level: float | None = None,
    ) -> pd.DataFrame:
        """Of the sales that each row loses as its price rises, the part that goes to each column.

        The last column, "outside", is buying nothing. With `removal`, the product is withdrawn
        instead. See `elasticities` for the rest.
        """
        side = self._side(self._demand(markets, True, level is not None), None, price, "slopes")
        return self._pairs("removal" if removal else "diversion", side, "to", long, level)

    @in_own_precision
    def pass_through(
        self,
        firms: Firms = None,
        markets: MarketPanel | None = None,
        *,
        price: str | None = None,
        long: bool = False,
        level: float | None = None,
    ) -> pd.DataFrame:
        """The slope of each row's equilibrium price in each column's cost; see `elasticities`."""
        sample = self._observed(markets, level is not None)
        side = self._side(sample, self._firms(firms), price, "search")
        return self._pairs("pass-through", side, "cost of", long, level)

    @in_own_precision
    def costs(
        self, firms: Firms = None, markets: MarketPanel | None = None, *, price: str | None = None
    ) -> pd.DataFrame:
        """The marginal costs at which the prices are an equilibrium: periods by products.

        Examples:
            >>> import pandas as pd
            >>> rows = pd.DataFrame({"week": [1, 1, 2, 2, 3, 3], "brand": ["a", "b"] * 3})
            >>> rows["price"] = [1.0, 1.2, 0.8, 1.3, 1.1, 0.9]
            >>> rows["share"] = [0.20, 0.12, 0.31, 0.09, 0.16, 0.22]
            >>> markets = dc.MarketPanel.from_long(rows.assign(merged=1), share="share")
            >>> fit = dc.AggregateLogit("price", pooled=True).fit(markets)
            >>> costs = fit.costs("brand")
            >>> after = fit.equilibrium("merged", costs)
            >>> bool((after.to_long().price > rows.price).all())
            True
        """
        firms = self._firms(firms)
        side = self._side(self._observed(markets, False), firms, price, "slopes")
        table = side.sample.design.markets.wide(equilibrium.implied_costs(side))
        table.attrs[_IMPLIED] = to_plain(firms)
        return table

    @in_own_precision
    def equilibrium(
        self,
        firms: Firms = None,
        costs: Any = None,
        markets: MarketPanel | None = None,
        *,
        price: str | None = None,
        bounds: tuple[Any, Any] | None = None,
        shocks: bool = True,
    ) -> MarketPanel:
        """The markets at the prices that these firms would set, searched from those they have.

        The result's `status` says for each period "equilibrium", "at bound", "not a maximum" or
        "not found"; the last two have NaN for prices and sales. `counterfactual` gives intervals.

        Args:
            firms: Who owns the products now.
            costs: Marginal costs; by default those that the model's `supply` implies.
            markets: The products, after any entry, exit or change of attributes.
            price: The column of prices.
            bounds: The lowest and the highest prices; either may be None.
            shocks: Whether rows keep their demand shocks.
        """
        if costs is None and self.model.supply is None:
            raise DchoiceError("Give `costs`, such as `fit.costs('firm')` under the old ownership.")
        firms, costs = self._firms(firms), self.costs(price=price) if costs is None else costs
        price, table = self._price(price, firms), self._markets(markets)
        side = self._side(self._demand(markets, shocks), firms, price, "search")
        known = equilibrium.known_costs(costs, table)
        equilibrium.require_costs(np.isfinite(known), table)
        limits = equilibrium.limits_of(bounds, table)
        prices, shares, status, _ = equilibrium.equilibrium(side, known, side.prices, *limits)
        result = MarketPanel(table.assign(**{price: prices, SOLVED: True}).with_sales(shares))
        result.status = equilibrium.reported(status, table)
        if shocks:
            _ORIGINS[result] = self, price, known, costs, (firms, markets), bounds
        return result

    @in_own_precision
    def outcomes(
        self,
        firms: Firms = None,
        markets: MarketPanel | None = None,
        *,
        price: str | None = None,
        costs: Any = None,
        by: Names = None,
        only: Names = None,
        level: float | None = 0.95,
        method: str = "delta",
        draws: int = 500,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The markets' outcomes at their own prices, in a table like `tidy`.

        `price`, `cost`, `markup`, `margin`, `own_elasticity` and `outside_diversion` are means over
        rows. `share`, `profit`, `hhi` and `consumer_surplus` are a period's, averaged over periods.

        Args:
            firms, markets, price: As for `costs`.
            costs: Any that are known without error. The others are implied.
            by: Columns to group the rows by, such as the firm, the period or the product.
            only: The outcomes to give.
            level: The intervals' coverage. With None, only the estimates are worked out.
            method: "delta", or "simulation" for the quantiles over draws of the parameters.
            draws, seed: For that.
        """
        _check(level, method := self._method(method), draws, seed, costs, markets)
        with_slopes = method == "delta" and level is not None
        firms, sample = self._firms(firms), self._observed(markets, with_slopes)
        outcomes = Outcomes(self._side(sample, firms, price, "slopes"), None, costs)
        quantity = outcomes.quantity(only, by, self._price(price, firms))
        return self._intervals(quantity, level, method, draws, seed)

    @in_own_precision
    def counterfactual(
        self,
        firms: Firms = None,
        new_firms: Firms = None,
        changed: MarketPanel | None = None,
        *,
        cost_factor: Any = 1.0,
        cost_change: Any = 0.0,
        bounds: tuple[Any, Any] | None = None,
        markets: MarketPanel | None = None,
        price: str | None = None,
        costs: Any = None,
        by: Names = None,
        only: Names = None,
        level: float | None = 0.95,
        method: str = "delta",
        draws: int = 500,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The `outcomes` `before` and `after` a change, their `change`, and price's `percent`.

        The errors allow for those of the implied costs. With `costs` of your own, or a kink in
        price, `before` is the old firms' equilibrium, and not the observed prices. Periods with no
        equilibrium are left out; `attrs["status"]` is that of `equilibrium`, by period.

        Args:
            firms: Who owned the products, which gives their costs.
            new_firms: Who owns them after; by default the same.
            changed: The markets after any entry, exit or change of attributes or columns.
            cost_factor, cost_change: What costs are multiplied by, and what is then added.
                A tax on the price is no change in cost; write it in the formula.
            bounds: As for `equilibrium`.
            markets, price, costs, by, only, level, method, draws, seed: As for `outcomes`.
        """
        _check(level, method := self._method(method), draws, seed, costs, markets)
        with_slopes = method == "delta" and level is not None
        firms, sample = self._firms(firms), self._observed(markets, with_slopes)
        price = self._price(price, firms)
        before = self._side(sample, firms, price, "search")
        if isinstance(new_firms, str):
            new_firms = Bertrand(new_firms, conduct=firms.conduct)
        new_firms = self._firms(new_firms or firms)
        if changed is None:
            after = before._replace(ownership=Ownership.of(sample.design, new_firms))
        else:
            sample.design.markets.require_scenario(table_of(changed))
            later = self._demand(changed, True, with_slopes)
            after = self._side(later, new_firms, price, "search")
        outcomes = Outcomes(before, after, costs, cost_factor, cost_change, bounds)
        if before.is_kinked and with_slopes:
            warn(
                f"Utility has a kink in {price!r}, so a price may jump to another peak of profit "
                "as the parameters move, and the delta method's errors may be far too small. "
                "Pass method='simulation'."
            )
        table = self._intervals(outcomes.quantity(only, by, price), level, method, draws, seed)
        table.attrs["status"] = outcomes.status.to_dict()
        return table

    def _gain_in_equilibrium(
        self, changed: MarketPanel, price: str, level: float | None
    ) -> pd.Series | None:
        """The consumers' gain from a panel that `equilibrium` made of the implied costs.

        Its prices are estimates too, which only `counterfactual` allows for.
        """
        if changed not in _ORIGINS:
            return None
        fit, name, known, costs, rest, bounds = _ORIGINS[changed]
        owners, table = getattr(costs, "attrs", {}).get(_IMPLIED), table_of(changed)
        if fit is not self or name != price or not owners or np.isnan(table.observed(True)).any():
            return None
        options = {"price": price, "bounds": bounds, "only": "consumer_surplus", "level": level}
        with collected_warnings():  # They have been given.
            implied = self.costs(owners := from_plain(owners), price=price)
        if not np.allclose(equilibrium.known_costs(implied, table), known, rtol=1e-9, atol=0):
            return None
        with collected_warnings() as said:
            outcome = self.counterfactual(owners, *rest, **options)
        for message in (text for text in said if "surplus" in text):
            warn(message)
        return outcome.iloc[-1].rename("consumer_surplus")

    def _observed(self, markets: MarketPanel | None, with_slopes: bool) -> MarketSample:
        """Demand in markets whose prices are taken to be an equilibrium."""
        table, past = self._markets(markets), self._markets(None)
        source = past.index.get_indexer(table.kin)
        is_other = source < 0
        if SOLVED not in table.rows and (table.roles.share or table.roles.quantity):
            is_other |= np.abs(table.observed(True) / past.observed()[source] - 1) > 1e-9
        if is_other.any():
            warn(
                f"{is_other.sum()} rows, such as {table.where(int(is_other.argmax()))}, are not "
                "in the fit's history or have other shares there, so these results are at "
                "predicted shares. For new periods call `fit.update(markets)` first; for other "
                "market sizes, fit again."
            )
        return self._demand(markets, True, with_slopes)

    def _firms(self, given: Firms) -> Bertrand:
        """A column takes the conduct of the model's supply."""
        check_part("firms", given, str | Bertrand, "'firm_ids'")
        supply = self.model.supply
        if isinstance(given, str):
            return Bertrand(given, conduct=supply.conduct if supply else 0.0)
        if given is None and supply is None:
            raise DchoiceError(
                "Name the column of `firms`. For firms of one product each, name that of products."
            )
        return given or supply

    def _named(self, price: str, markets: MarketPanel | None) -> str:
        """The default of "price" means the model's own column, where there is none of that name."""
        is_absent = price == "price" and find(price, self._markets(markets).rows) is None
        return self.model._price if is_absent else price

    def _price(self, given: str | None, firms: Bertrand | None) -> str:
        check_part("price", given, str, "'price'")
        return given or (firms and firms.price) or self.model._price

    def _side(
        self, sample: MarketSample, firms: Bertrand | None, price: str | None, use: str
    ) -> Side:
        price = self._price(price, firms)
        side = Side.of(sample, price, firms, use)
        sample.variables.links.warn_of_logarithm(price)
        return side

    def _pairs(
        self, kind: str, side: Side, header: str, long: bool, level: float | None
    ) -> pd.DataFrame:
        if level is None:
            return Pairs(kind, side, header).table(long)
        warn_if_solved(MarketPanel(side.sample.design.markets))
        return self._table(Pairs(kind, side, header).quantity(), level)

    def _method(self, given: str) -> str:
        """The way to intervals that an argument leads to."""
        errors.check_option("`method`", given, ("delta", "simulation"))
        return given

    def _intervals(
        self, quantity: Quantity, level: float | None, method: str, draws: int, seed: int
    ) -> pd.DataFrame:
        if method == "delta" or quantity.drawn is None or level is None:
            return self._table(quantity, level, method)
        limits.check_memory(f"{draws:,} draws", "Lower `draws`.", 2, draws, len(quantity.index))
        drawn = quantity.drawn(self._theta_draws(draws, seed), seed)
        with collected_warnings():  # Lost draws have had theirs.
            table = draws_table(pd.DataFrame(drawn, columns=quantity.index), level)
        return table.assign(estimate=quantity.at(self._thetas)[0])


def warn_if_solved(*panels: MarketPanel | None) -> None:
    """Warn of intervals that take estimated prices for data."""
    if any(panel is not None and SOLVED in table_of(panel).rows for panel in panels):
        warn(
            "This panel's prices came from `fit.equilibrium`, but are taken as known here, so the "
            "intervals are wrong, though the estimates are not. `fit.counterfactual` has the right "
            "ones."
        )


def _check(
    level: float | None, method: str, draws: int, seed: int, costs: Any, markets: MarketPanel | None
) -> None:
    errors.check_level(0.95 if level is None else level)
    errors.check_count("draws", draws, least=2, most=limits.PARAMETER_DRAWS)
    errors.check_seed(seed)
    if method == "delta":
        errors.warn_of_ignored("`method` is not 'simulation'", draws=draws != 500, seed=seed != 0)
    warn_if_solved(markets)
    if getattr(costs, "attrs", {}).get(_IMPLIED):
        warn(
            "These `costs` came from `fit.costs`, but are taken as known, so the intervals are "
            "wrong. Leave `costs` out, and give any change by `cost_factor` or `cost_change`."
        )
