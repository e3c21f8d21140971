"""The decisions that any estimate of a choice model can inform."""

import functools
import numbers
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, cast

import pandas as pd

from dchoice import limits, runtime
from dchoice.choice.results.demands import Demands, Setting
from dchoice.data.choices.panel import ChoicePanel
from dchoice.decisions import pricing
from dchoice.decisions.dynamic import Dynamics
from dchoice.decisions.equilibrium import Equilibrium
from dchoice.decisions.offers import Offers, variables_of
from dchoice.decisions.targeting import Targeting, targeted
from dchoice.errors import DchoiceError, check_count, check_option, check_seed, warn_of_ignored
from dchoice.results.result import in_own_precision

Method = TypeVar("Method", bound=Callable[..., Any])


def _in_float64(method: Method) -> Method:
    """Searches for prices take differences, so they need it whatever the fit's precision."""

    @functools.wraps(method)
    def exact(*arguments: Any, **options: Any) -> Any:
        with runtime.precision("float64"):
            return method(*arguments, **options)

    return in_own_precision(cast(Method, exact))


class Decisions(Demands):
    """`products` is a frame with a row for each product, as for `shares`."""

    @_in_float64
    def equilibrium(
        self,
        firms: Any,
        costs: Any,
        products: Any,
        price: str = "price",
        discount: float | None = None,
        *,
        bounds: tuple[Any, Any] | None = None,
        strategies: str | None = None,
        households: int | None = None,
        panel: ChoicePanel | None = None,
        level: float | None = 0.95,
        tastes: str = "population",
        constants: Mapping[Any, Any] | None = None,
        outside: bool = True,
        draws: int | None = None,
    ) -> Equilibrium:
        """The prices at which no firm would change its own, with shares, profits and surplus.

        Args:
            firms: A column of the frame, a mapping from products to firms, or None for a firm to
                each product. A product that a mapping leaves out keeps its price.
            costs: Unit costs: a column, a mapping, or one number.
            products: The frame. Any prices in it are where the search starts.
            price: The column of prices.
            discount: With memory, None prices everyone's next occasion alone. A number from 0 to
                1 gives the steady state of firms that discount each occasion so.
            bounds: The lowest and the highest prices, each given like `costs`, or None.
            strategies: "markov" or "open-loop"; by default the first if the state is small.
            households: How many simulated households are followed, where not all can be.
            panel, level, tastes, constants, outside: As for `shares`.
            draws: How many of a posterior's draws to take.

        Examples:
            >>> import pandas as pd
            >>> fit = dc.Logit("price").fit(dc.datasets.catsup())
            >>> shelf = pd.DataFrame({"price": 3.5}, ["heinz32", "hunts32"])
            >>> fit.equilibrium(None, 2.0, shelf).prices["estimate"].round(1).to_dict()
            {'heinz32': 3.7, 'hunts32': 3.0}
        """
        dynamics = self._dynamics(discount, None, strategies, households)
        setting = Setting(panel, level, tastes, constants, outside, draws)
        demand = self._for_prices(products, price, dynamics, setting)
        return pricing.equilibrium(demand, firms, costs, bounds, dynamics)

    @_in_float64
    def price_path(
        self,
        firms: Any,
        costs: Any,
        products: Any,
        horizon: int = 52,
        price: str = "price",
        discount: float = 1.0,
        *,
        bounds: tuple[Any, Any] | None = None,
        strategies: str | None = None,
        households: int | None = None,
        panel: ChoicePanel | None = None,
        level: float | None = 0.95,
        tastes: str = "population",
        constants: Mapping[Any, Any] | None = None,
        outside: bool = True,
        draws: int | None = None,
    ) -> Equilibrium:
        """The best prices for each of the next `horizon` occasions, from the people's states today.

        The path may be a cycle of promotions. The other arguments are those of `equilibrium`.
        """
        check_count("horizon", horizon, most=limits.HORIZON)
        _check_discount(discount)
        dynamics = self._dynamics(discount, horizon, strategies, households)
        setting = Setting(panel, level, tastes, constants, outside, draws)
        demand = self._for_prices(products, price, dynamics, setting)
        return pricing.equilibrium(demand, firms, costs, bounds, dynamics)

    @_in_float64
    def merger(
        self,
        firms: Any,
        new_firms: Any,
        products: Any,
        costs: Any = None,
        price: str = "price",
        discount: float | None = None,
        *,
        bounds: tuple[Any, Any] | None = None,
        strategies: str | None = None,
        households: int | None = None,
        panel: ChoicePanel | None = None,
        level: float | None = 0.95,
        tastes: str = "population",
        constants: Mapping[Any, Any] | None = None,
        outside: bool = True,
        draws: int | None = None,
    ) -> pd.DataFrame:
        """The `Equilibrium.change_from` the old `firms` to the new ones.

        By default the costs are those that the frame's prices imply, and the intervals allow for
        their error. A mapping of `new_firms` need name only the products that change hands. The
        other arguments are those of `equilibrium`.
        """
        dynamics = self._dynamics(discount, None, strategies, households)
        setting = Setting(panel, level, tastes, constants, outside, draws)
        demand = self._for_prices(products, price, dynamics, setting)
        return pricing.merger(demand, firms, new_firms, costs, bounds, dynamics)

    @_in_float64
    def costs(
        self,
        firms: Any,
        products: Any,
        price: str = "price",
        discount: float | None = None,
        *,
        strategies: str | None = None,
        households: int | None = None,
        panel: ChoicePanel | None = None,
        level: float | None = 0.95,
        tastes: str = "population",
        constants: Mapping[Any, Any] | None = None,
        outside: bool = True,
        draws: int | None = None,
    ) -> pd.DataFrame:
        """The unit costs at which the frame's prices are an `equilibrium`, with intervals."""
        dynamics = self._dynamics(discount, None, strategies, households)
        setting = Setting(panel, level, tastes, constants, outside, draws)
        demand = self._for_prices(products, price, dynamics, setting)
        return pricing.implied_costs(demand, firms, dynamics)

    @_in_float64
    def diversion_ratios(
        self,
        products: Any,
        price: str = "price",
        *,
        panel: ChoicePanel | None = None,
        level: float | None = 0.95,
        tastes: str = "population",
        constants: Mapping[Any, Any] | None = None,
        outside: bool = True,
        draws: int | None = None,
    ) -> pd.DataFrame:
        """Of the sales that a product loses as its price rises, the part that goes to each other.

        The table has a row for each pair, with intervals. The arguments are as for `equilibrium`.
        """
        setting = Setting(panel, level, tastes, constants, outside, draws)
        return pricing.diversion_ratios(self._for_prices(products, price, None, setting))

    @_in_float64
    def targeting(
        self,
        offers: Mapping[Any, Mapping[str, Any]],
        costs: Any,
        products: Any,
        horizon: int = 8,
        budget: float | None = None,
        *,
        fees: float | Mapping[Any, float] = 0.0,
        duration: int = 1,
        discount: float = 1.0,
        price: str = "price",
        panel: ChoicePanel | None = None,
        level: float = 0.95,
        draws: int | None = None,
        seed: int = 0,
        constants: Mapping[Any, Any] | None = None,
        outside: bool = True,
    ) -> Targeting:
        """Each household's gain in profit from each offer, given its history, and who gets what.

        Args:
            offers: By name, the columns that each changes, as in {"coupon": {"price": -0.5}}. A
                change is an amount to add or a function, for all your products or by product.
            costs: The unit costs of your products, as for `equilibrium`.
            products: The shelf that everyone meets otherwise.
            horizon: The occasions over which profit counts, with the offer's own.
            budget: The most that fees and price cuts may be expected to cost in all.
            fees: What it costs to make one offer: a number, or a mapping by offer.
            duration: How many occasions an offer lasts.
            discount: The weight of each occasion against the one before.
            panel: The households and their histories; by default the estimation sample.
            draws, seed: Those of the parameters. Half choose the offers, and half score them.
            price, level, constants, outside: As for `equilibrium`.
        """
        check_count("horizon", horizon, most=limits.HORIZON)
        check_count("duration", duration, most=horizon)
        _check_discount(discount)
        if budget is not None and not (isinstance(budget, numbers.Real) and float(budget) >= 0):
            raise DchoiceError(f"`budget` must be a number of at least 0, not {budget!r}.")
        names, grid = variables_of(offers, price), self._grid(panel)
        setting = Setting(panel, level, "individual", constants, outside, draws)
        demand = self._for_offers(products, names, check_seed(seed), setting)
        planned = Offers.of(demand, offers, costs, fees, horizon, duration, discount)
        people = pd.Series(grid.weights, grid.occasions.people)
        return targeted(demand, planned, people, budget, level)

    def _dynamics(
        self, discount: Any, horizon: int | None, strategies: str | None, households: int | None
    ) -> Dynamics | None:
        """None if the problem is that of one occasion."""
        model = self._coded.composition
        check_option("`strategies`", strategies or "markov", ("markov", "open-loop"))
        check_count("households", 1 if households is None else households, most=limits.HOUSEHOLDS)
        if discount is None:
            warn_of_ignored("there is no `discount`", strategies=strategies, households=households)
            return None
        _check_discount(discount)
        if not (model.has_memory or model.has_own_state or horizon):
            warn_of_ignored("this model has no memory", discount=True)
            return None
        if model.foresees_prices:
            raise DchoiceError(
                "These households plan on the prices that they are used to, and would learn any "
                "other rule. Try a temporary deal with `promotion`, or fit with `inventory=`."
            )
        return Dynamics(float(discount), horizon, strategies, households)


def _check_discount(discount: Any) -> None:
    is_number = isinstance(discount, numbers.Real) and not isinstance(discount, bool)
    if not (is_number and 0 <= discount <= 1):
        raise DchoiceError(
            f"`discount` is the weight of the next occasion, from 0 to 1, not {discount!r}."
        )
