"""What any estimate of a choice model offers a conjoint study."""

import abc
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dchoice import runtime
from dchoice.choice.analysis import part_worths
from dchoice.choice.analysis.differentiable import DifferentiableDemand, Layout
from dchoice.choice.analysis.people import People, warn_of_unknown_past
from dchoice.choice.analysis.prediction import passes_over
from dchoice.choice.analysis.price_response import Measuring, PriceGrid, PriceResponse, Prices
from dchoice.choice.analysis.simulator import HouseholdDraws, Scenario
from dchoice.choice.analysis.willingness import Consumers
from dchoice.choice.coded import CodedModel
from dchoice.data.choices.grid import Grid
from dchoice.data.choices.panel import ChoicePanel, grid_of
from dchoice.data.coding.design import Design
from dchoice.data.coding.products import Products
from dchoice.errors import DchoiceError, check_count, check_option, listing
from dchoice.io.spelling import find
from dchoice.results.result import Result, in_own_precision

# One person's points are too few for the last digits of a share, so there are copies.
_COPIES = 16


class ConjointAnalysis(Result):
    """Where `panel` is left out, it is the estimation sample."""

    _coded: CodedModel

    @in_own_precision
    def shares(
        self,
        scenario: Any = None,
        panel: ChoicePanel | None = None,
        level: float = 0.95,
        *,
        tastes: str = "population",
        constants: Mapping[Any, Any] | None = None,
        outside: bool = True,
    ) -> pd.DataFrame:
        """Market shares of first choices, with their errors and intervals.

        Args:
            scenario: A frame with a row for each product, which a column `product` or its index
                names. Or a panel, whose occasions are averaged; by default `panel` itself.
            panel: The people. They give their weights, any traits that a frame lacks, and pasts.
            level: The intervals' coverage.
            tastes: "population", or "individual" for each person's own, given their answers.
            constants: For each new brand of a frame: its constant, a known brand to borrow from,
                or a pair of a known brand and what to add to that.
            outside: Whether a frame's products compete with the fit's outside option.

        Examples:
            >>> import pandas as pd
            >>> fit = dc.Logit("price + feat").fit(dc.datasets.catsup())
            >>> products = pd.DataFrame({"price": 3.0, "feat": [0, 1]}, ["heinz32", "hunts32"])
            >>> fit.shares(products)[["estimate", "lower", "upper"]].round(2)
                     estimate  lower  upper
            product
            heinz32      0.61   0.55   0.67
            hunts32      0.39   0.33   0.45
        """
        check_option("`tastes`", tastes, ("population", "individual"))
        if scenario is None or isinstance(scenario, ChoicePanel):
            grid = self._panel_of(scenario, panel, constants, outside)
            design = self._coded.design(grid)
            past = grid_of(self._own_or(panel)) if tastes == "individual" else None
            cases = self._coded.demand_weights(design)[:, None]
            market = self._market(self._coded, design, cases, past, grid.occasions.people)
            labels = list(grid.alternatives)
            known = [str(label) for label in market.design.alternatives]
            places = [known.index(str(label)) for label in labels]
        else:
            products = Products(
                scenario, self._coded.formulas, self._coded.coding, constants, outside
            )
            market = self._facing(products, [products.frame], panel, tastes)
            labels, places = products.labels, products.places
        index = pd.Index(labels, name="product")
        quantity = market.quantity(index, places, self._sample["seed"], self._passes)
        return self._table(quantity, level).drop(columns=["z", "p_value"], errors="ignore")

    def demand(
        self,
        scenario: Any = None,
        panel: ChoicePanel | None = None,
        *,
        constants: Mapping[Any, Any] | None = None,
        outside: bool = True,
        draws: int | None = None,
    ) -> DifferentiableDemand:
        """Demand as a function of raw columns and of parameters, which JAX can transform.

        `demand(columns, params)` has the `probabilities`, the `shares` and the `expected_best`
        utility, in JAX's current precision. The past stays as it was observed, and with memory a
        person's tastes are those that it leads to.

        Args:
            scenario, panel, constants, outside: As for `shares`.
            draws: Points a person for integrals, if not as many as `predict` or `shares` takes.

        Examples:
            >>> import jax
            >>> demand = dc.Logit("log(price)").fit(dc.datasets.catsup()).demand()
            >>> slope = jax.grad(lambda p: demand({"price": {"hunts32": p}}).shares[3])
            >>> demand.alternatives[3], bool(slope(3.0) < 0)
            ('hunts32', True)
        """
        check_count("draws", 2 if draws is None else draws, least=2)
        coded, seed, estimates = self._coded, self._sample["seed"], self._thetas
        given = coded.coding.outside, coded.parameters, estimates
        with runtime.precision("float64"):
            if scenario is None or isinstance(scenario, ChoicePanel):
                grid = self._panel_of(scenario, panel, constants, outside)
                warn_of_unknown_past(coded, design := coded.design(grid))
                whose = "person" if coded.composition.has_memory else "population"
                people = People(coded, grid, design, whose, seed, False, self._passes, draws)
                slots = np.tile(np.arange(len(design.alternatives)), (len(design.chosen), 1))
                layout, labels = Layout.of_panel(people, slots), design.alternatives
                return DifferentiableDemand.of(people, people.variables, layout, labels, *given)
            products = Products(scenario, coded.formulas, coded.coding, constants, outside)
            market = self._facing(products, [products.frame], panel, "population")
            grid = products.grid(
                grid_of(self._own_or(panel)) if products.traits else None, [products.frame]
            )
            design, people = coded.design(grid), market.people(seed, self._passes, draws)
            layout = Layout.of_products(people, products, design)
            return DifferentiableDemand.of(
                people,
                coded.variables(grid, design),
                layout,
                products.labels,
                *given,
                market.traits,
            )

    @in_own_precision
    def price_response(
        self,
        scenario: Any,
        product: Any,
        prices: Sequence[float],
        cost: float | Mapping[Any, float] = 0.0,
        panel: ChoicePanel | None = None,
        level: float = 0.95,
        *,
        price: str = "price",
        tastes: str = "population",
        constants: Mapping[Any, Any] | None = None,
        outside: bool = True,
    ) -> PriceResponse:
        """Shares and profit as one product's price moves along a grid, and its best price.

        Args:
            scenario, panel, level, tastes, constants, outside: As for `shares`, with a frame.
            product: The label of the product. Its rivals keep their prices.
            prices: The grid.
            cost: Its unit cost; or by label, those of all the products whose profit counts.
            price: The column of prices.
        """
        check_option("`tastes`", tastes, ("population", "individual"))
        if isinstance(scenario, ChoicePanel):
            raise DchoiceError("A price response takes a frame of products, not a panel.")
        coded, seed = self._coded, self._sample["seed"]
        products = Products(scenario, coded.formulas, coded.coding, constants, outside)
        grid, model = PriceGrid(products, product, prices, price, cost), coded.composition
        if find(price, coded.formulas.variables) is None:
            raise DchoiceError(f"The model does not use {price!r}. Name its column with `price=`.")

        def measuring(prices: Prices) -> Measuring:
            # A lasting shock, or a user's state, would move on from one occasion to the next.
            cases = grid.cases(prices)
            is_apart = model.normals + model.rule.uniforms or model.has_own_state
            groups = [[case] for case in cases] if is_apart else [cases]
            each = [
                self._facing(products, k, panel, tastes).shares(seed, self._passes) for k in groups
            ]
            return lambda *at: np.concatenate([measure(*at) for measure in each], axis=1)

        quantity = grid.quantity(measuring, self._thetas, coded.formulas.is_smooth_in(price))
        return grid.report(
            self._table(quantity, level).drop(columns=["z", "p_value"], errors="ignore")
        )

    @in_own_precision
    def part_worths(
        self,
        panel: ChoicePanel | None = None,
        level: float = 0.95,
        *,
        groups: Mapping[str, Sequence[str]] | None = None,
    ) -> pd.DataFrame:
        """The mean utility of each attribute's levels, centred on zero within the attribute.

        `groups` names the columns of zeros and ones that make one attribute, such as a brand.
        """
        return self._table(part_worths.part_worths(*self._consumers(panel), groups, False), level)

    @in_own_precision
    def importance(
        self,
        panel: ChoicePanel | None = None,
        level: float = 0.95,
        *,
        groups: Mapping[str, Sequence[str]] | None = None,
    ) -> pd.DataFrame:
        """The mean over people of each attribute's share in the ranges of their `part_worths`."""
        quantity = part_worths.part_worths(*self._consumers(panel), groups, True)
        return self._table(quantity, level).drop(columns=["z", "p_value"], errors="ignore")

    @in_own_precision
    def taste_quantiles(
        self,
        quantiles: Sequence[float] = (0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95),
        panel: ChoicePanel | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The distribution over people of each coefficient that varies, on its own scale."""
        return self._table(part_worths.taste_quantiles(self._consumers(panel)[0], quantiles), level)

    @abc.abstractmethod
    def _consumers(self, panel: Any) -> Consumers:
        """The people of a panel."""

    @property
    def _passes(self) -> int:
        """What divides the number of integration points, when many draws are averaged."""
        return passes_over(self._thetas)

    def _household_draws(self, people: pd.Index) -> HouseholdDraws | None:
        """A sampler's draws of these people's tastes, if it kept any."""
        return None

    def _panel_of(self, scenario: Any, panel: Any, constants: Any, outside: bool) -> Grid:
        if constants or not outside:
            raise DchoiceError("`constants` and `outside` are for a frame of products.")
        return grid_of(self._own_or(panel) if scenario is None else scenario)

    def _facing(
        self, products: Products, cases: list[pd.DataFrame], panel: ChoicePanel | None, tastes: str
    ) -> Scenario:
        model = self._coded.composition
        if products.strangers and (lacks := model.rule.about.lacks):
            raise DchoiceError(
                f"The fit has no {lacks} for {listing(products.strangers)}. Name the product as "
                "one of its alternatives, or give it an entry in `constants`."
            )
        if products.twins and model.has_memory:
            raise DchoiceError(
                f"{listing(products.twins)} comes twice, and only one can have its past purchases. "
                "Give the other a new name, which borrows from it in `constants`."
            )
        follows = tastes == "individual" or model.has_memory or model.has_own_state
        people = grid_of(self._own_or(panel)) if follows or products.traits else None
        design = products.design(
            self._coded.design, people, cases, max(1, _COPIES // self._passes**2)
        )
        coded = dataclasses.replace(
            self._coded, composition=model.extended(products.kin, products.premiums)
        )
        weights = np.kron(design.weights[:, None], np.eye(len(cases)))
        if people is None or not follows:
            return self._market(coded, design, weights, None, pd.Index([]))
        return self._market(coded, design, weights, people, people.occasions.people)

    def _market(
        self, coded: CodedModel, design: Design, cases: np.ndarray, past: Grid | None, who: pd.Index
    ) -> Scenario:
        if past is None:
            return Scenario.after(coded, design, cases, None, np.zeros(0))
        past.choices(possible=False)
        owners = who.get_indexer(past.occasions.people)
        market = Scenario.after(coded, design, cases, self._coded.design(past), owners)
        is_own = self._data is not None and past is grid_of(self._data)
        is_own &= np.array_equal(market.design.traits, market.traits)
        return dataclasses.replace(market, drawn=self._household_draws(who) if is_own else None)
