"""What a fit and a posterior of markets share: their history, and the demand that it implies."""

import dataclasses
import functools
from typing import Any

import numpy as np
import pandas as pd

from dchoice import limits
from dchoice.choice.analysis.willingness import Consumers
from dchoice.data.computed.links import Links
from dchoice.data.markets.panel import MarketPanel, table_of
from dchoice.data.markets.table import MarketRoles, MarketTable
from dchoice.errors import DchoiceError, check_count, check_level, check_option, check_seed, listing
from dchoice.markets.coded import CodedAggregate, Theta
from dchoice.markets.demand import population_of
from dchoice.markets.forecast import forecast_shares
from dchoice.markets.history import History
from dchoice.markets.sample import MarketSample
from dchoice.markets.variables import MarketVariables
from dchoice.results import storage
from dchoice.results.quantity import Thetas
from dchoice.results.result import Result, in_own_precision


class MarketResult(Result):
    """A result on a `MarketPanel`."""

    _coded: CodedAggregate

    @in_own_precision
    def predict(self, markets: MarketPanel | None = None, *, shocks: bool = False) -> pd.DataFrame:
        """Market shares: a row a period, a column a product."""
        shares = [demand.shares() for demand in self._demands(markets, shocks)]
        return self._markets(markets).wide(np.mean(shares, axis=0))

    @in_own_precision
    def forecast(
        self,
        markets: MarketPanel,
        level: float = 0.95,
        *,
        planned: bool = False,
        paths: int = 4000,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The expected `share` of each row, and its interval over the shocks and the walk.

        Where the panel has market sizes, `quantity` columns follow. A fit takes `params` as known.

        Args:
            markets: The coming periods' regressors; they need no sales.
            level: The intervals' coverage.
            planned: False if prices were set as in the past, so that under a control function they
                tell of the demand shock. True for prices of your own choosing, which do not.
            paths: Simulated outcomes a period.
            seed: Fixes them.
        """
        check_level(level)
        check_count("paths", paths, least=2, most=limits.DRAWS)
        future, samples = table_of(markets), self._demands(markets, False)
        table = forecast_shares(samples, planned, paths, level, check_seed(seed))
        if future.sizes is not None:
            sales = table.to_numpy() * future.sizes[future.period, None]
            table[["quantity", "quantity_lower", "quantity_upper"]] = sales
        return table

    def save(self, path: storage.PathLike) -> None:
        """Write the result to one file that `dc.load` reads, with the panel that it needs."""
        extra = {}
        if self._data is not None:
            markets = self._markets(None)
            roles = dataclasses.asdict(markets.roles)
            extra["data"] = {"rows": markets.rows, "roles": roles, "agents": markets.agents}
        storage.write(path, type(self).__name__, self._body() | extra)

    @property
    def _centre(self) -> Theta:
        """The theta of whatever has no interval."""
        return self._thetas[0]

    def _markets(self, markets: MarketPanel | None) -> MarketTable:
        """These markets, or the fit's own."""
        return table_of(self._own_or(markets))

    def _history(self, with_slopes: bool = False) -> History:
        """What the fit's own markets imply at the estimate."""
        past = None if self._data is None else self._coded.regressors(table_of(self._data))
        return History(self._coded, past, self._centre, self._sample["seed"], with_slopes)

    def _demand(
        self, markets: MarketPanel | None, shocks: bool, with_slopes: bool = False
    ) -> MarketSample:
        """Demand in these markets, or in the fit's own."""
        sample = MarketSample.of(self._history(with_slopes), self._markets(markets), shocks)
        self._warn_of_links(markets)
        return sample

    @functools.cached_property
    def _links(self) -> Links:
        return MarketVariables(self._coded.regressors(self._markets(None))).links

    def _own_or(self, data: Any) -> MarketPanel:
        if data is None and self._data is None:
            raise DchoiceError(
                "This fit was saved without its data. Restore it with `fit = fit.update(markets)`."
            )
        return self._data if data is None else data

    def _consumers(self, panel: MarketPanel | None) -> Consumers:
        regressors = self._coded.regressors(markets := self._markets(panel))
        if self._coded.names.varying:
            raise DchoiceError("These coefficients vary over time. Take them from `paths()`.")
        if labels := [label for label, _, _ in self._coded.names.matches]:
            raise DchoiceError(
                f"With {listing(labels)} a consumer's taste differs between products, so it has no "
                "one distribution or money value. Take a ratio of coefficients by `derived`, or "
                "value a change by `consumer_surplus`."
            )
        population = population_of(self._coded, regressors)
        return Consumers(population, MarketVariables(regressors), np.ones(len(markets.periods)))

    def _sample_facts(self) -> dict[str, str]:
        names = "periods", "products", "observations"
        return {"Sample": ", ".join(f"{self._sample[name]:,} {name}" for name in names)}

    @staticmethod
    def _panel_in(body: dict[str, Any]) -> MarketPanel | None:
        """That of a saved file."""
        if not (data := body.get("data")):
            return None
        return MarketPanel(MarketTable(data["rows"], MarketRoles(**data["roles"]), data["agents"]))

    def _histories(self, thetas: Thetas) -> list[History]:
        history = self._history()
        return [dataclasses.replace(history, theta=theta) for theta in thetas]

    def _demands(self, markets: MarketPanel | None, shocks: bool) -> list[MarketSample]:
        """Demand at each of the thetas that predictions average over."""
        table = self._markets(markets)
        samples = [MarketSample.of(k, table, shocks) for k in self._histories(self._thetas)]
        self._warn_of_links(markets)
        return samples

    def _warn_of_links(self, markets: MarketPanel | None) -> None:
        if markets is not None and self._data is not None:
            self._links.warn_of_scenario(table_of(markets))

    def _path_index(self, kind: str) -> tuple[pd.Index, pd.MultiIndex]:
        """The history's periods with any between them, and the index of a table of paths."""
        check_option("`kind` of path", kind, ("smoothed", "filtered"))
        if (coded := self._coded).calendar is None:
            raise DchoiceError("No coefficient of this model varies. Fit one with `varying=`.")
        periods = coded.calendar.filled(self._markets(None).periods)
        labels = pd.Index(coded.names.means, name="coefficient")[coded.names.varying]
        return periods, pd.MultiIndex.from_product([labels, periods])
