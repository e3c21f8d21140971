"""What any estimate of a choice model offers a conjoint study."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from jaxtyping import Bool

from dchoice import runtime
from dchoice.choice.analysis.differentiable import DifferentiableDemand, Layout
from dchoice.choice.analysis.part_worths import part_worths, taste_quantiles
from dchoice.choice.analysis.price_response import Measuring, PriceGrid, PriceResponse, Prices
from dchoice.choice.analysis.simulator import Cases, HouseholdDraws, Scenario, Shares
from dchoice.choice.coded import CodedModel
from dchoice.choice.results.predictions import Predictions, checked_draws
from dchoice.data.choices.copies import copied
from dchoice.data.choices.grid import Grid
from dchoice.data.choices.panel import ChoicePanel, grid_of
from dchoice.data.coding.design import Design, places_among
from dchoice.data.coding.products import Products
from dchoice.data.computed.links import Links
from dchoice.data.formula.increments import attributes
from dchoice.data.weights import written_out
from dchoice.errors import DchoiceError, check_option, listing, warn_of_ignored
from dchoice.io.spelling import find
from dchoice.results.quantity import Quantity, Totals, Values
from dchoice.results.result import in_own_precision

# One person's points are too few for the last digits of a share, so there are copies.
_COPIES = 16


class ConjointAnalysis(Predictions):
    """Where `panel` is left out, it is the estimation sample."""

    # Whether people's own tastes are among the unknowns that intervals cover.
    _draws_tastes: ClassVar[bool] = False

    @in_own_precision
    def shares(
        self,
        scenario: Any = None,
        panel: ChoicePanel | None = None,
        level: float | None = 0.95,
        *,
        tastes: str = "population",
        constants: Mapping[Any, Any] | None = None,
        outside: bool = True,
        draws: int | None = None,
    ) -> pd.DataFrame:
        """Market shares of first choices, with their errors and intervals.

        If the answers are quantities, they are the products' shares of all the `units`.

        Args:
            scenario: A frame with a row for each product, which a column `product` or its index
                names. Or a panel, whose occasions are averaged; by default `panel` itself.
            panel: The people. They give their weights, any traits that a frame lacks, and pasts.
            level: The intervals' coverage. With None, only the estimates are worked out.
            tastes: "population", or "individual" for each person's own, given their answers.
            constants: For each new brand of a frame: its constant, a known brand to borrow from,
                or a pair of a known brand and what to add to that.
            outside: Whether a frame's products compete with the fit's outside option.
            draws: Points a person. By default there are as many as the shares' precision calls
                for, which `attrs["simulation_error"]` reports.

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
        sales, is_good = self._sales(scenario, panel, tastes, constants, outside, draws)
        if not self._coded.composition.counts_units:
            return self._untested(sales, level)

        def finish(totals: Totals) -> Values:
            units = sales.finish(totals)[:, is_good]
            return units / units.sum(axis=1, keepdims=True)

        shares = dataclasses.replace(
            sales, index=sales.index[is_good], finish=finish, limits=(0, 1)
        )
        return self._untested(shares, level)

    @in_own_precision
    def units(
        self,
        scenario: Any = None,
        panel: ChoicePanel | None = None,
        level: float | None = 0.95,
        *,
        tastes: str = "population",
        constants: Mapping[Any, Any] | None = None,
        outside: bool = True,
        draws: int | None = None,
    ) -> pd.DataFrame:
        """The units of each product that a person buys on an occasion, on average.

        A choice is one unit, and an outside option has the chance that nothing is bought. The
        arguments are those of `shares`.
        """
        sales, _ = self._sales(scenario, panel, tastes, constants, outside, draws)
        return self._untested(sales, level)

    def _sales(
        self,
        scenario: Any,
        panel: ChoicePanel | None,
        tastes: str,
        constants: Any,
        outside: bool,
        draws: int | None,
    ) -> tuple[Quantity, Bool[np.ndarray, " products"]]:
        """Those of a scenario, and which of them are no outside option."""
        check_option("`tastes`", tastes, ("population", "individual"))
        coded = self._coded
        if scenario is None or isinstance(scenario, ChoicePanel):
            grid = self._panel_of(scenario, panel, constants, outside)
            is_spare = scenario and panel and self._data and tastes == "population"
            warn_of_ignored("the scenario has people of its own", panel=is_spare)
            past = self._grid(panel) if tastes == "individual" else None
            grid, past = (grid, None) if past is None else self._counted(grid, past)
            design = coded.design(grid)
            market = self._market(coded, design, coded.demand_weights(design)[:, None], past, grid)
            labels = list(grid.alternatives)
            places = places_among(labels, market.design.alternatives).tolist()
        else:
            products, _ = self._products(scenario, panel, constants, outside)
            market = self._facing(products, [products.frame], panel, tastes)
            labels, places = products.labels, products.places
        index, is_costly = pd.Index(labels, name="product"), len(market.design.chosen) > 64
        measure = market.shares(self._sample["seed"], self._passes, checked_draws(draws))
        limits = 0, np.inf if coded.composition.counts_units else 1
        sales = Quantity(index, measure, lambda t: t[:, 0, places], None, limits, is_costly)
        sales = dataclasses.replace(sales, is_simulated=measure.sums.sample.is_checked)
        return sales, market.design.inside[places]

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
        checked_draws(draws)
        coded = self._coded
        given = coded.coding.outside, coded.parameters, self._thetas
        with runtime.precision("float64"):
            if scenario is None or isinstance(scenario, ChoicePanel):
                design = coded.design(grid := self._panel_of(scenario, panel, constants, outside))
                people = self._people(grid, design, None, summed=False, points=draws)
                layout = Layout.of_panel(people, np.indices(design.available.shape)[1, ...])
                table = people.variables, layout, design.alternatives
                return DifferentiableDemand.of(people, *table, *given)
            products, links = self._products(scenario, panel, constants, outside)
            market = self._facing(products, [products.frame], panel, "population")
            people = market.people(self._sample["seed"], self._passes, draws)
            grid = products.grid(self._grid(panel) if products.traits else None, [products.frame])
            layout = Layout.of_products(people, products, design := coded.design(grid))
            variables = coded.variables(grid, design)
            variables.links = links
            table = variables, layout, products.labels
            return DifferentiableDemand.of(people, *table, *given, market.traits)

    @in_own_precision
    def price_response(
        self,
        scenario: Any,
        product: Any,
        prices: Sequence[float],
        cost: float | Mapping[Any, float] = 0.0,
        panel: ChoicePanel | None = None,
        level: float | None = 0.95,
        *,
        price: str = "price",
        tastes: str = "population",
        constants: Mapping[Any, Any] | None = None,
        outside: bool = True,
        draws: int | None = None,
    ) -> PriceResponse:
        """Shares and profit as one product's price moves along a grid, and its best price.

        Args:
            scenario: A frame of products.
            panel, level, tastes, constants, outside, draws: As for `shares`.
            product: The label of the product. Its rivals keep their prices.
            prices: The grid.
            cost: Its unit cost; or by label, those of all the products whose profit counts.
            price: The column of prices.
        """
        check_option("`tastes`", tastes, ("population", "individual"))
        if isinstance(scenario, ChoicePanel):
            raise DchoiceError("A price response takes a frame of products, not a panel.")
        coded, seed = self._coded, self._sample["seed"]
        products, links = self._products(scenario, panel, constants, outside)
        model = coded.composition
        grid = PriceGrid(products, product, prices, price, cost, model.counts_units)
        if find(price, coded.formulas.variables) is None:
            raise DchoiceError(f"The model does not use {price!r}. Name its column with `price=`.")
        links.warn_of_logarithm(price)
        links.warn_of_moving([price])

        def tables(prices: Prices, points: int | None, is_checked: bool) -> list[Shares]:
            # A lasting shock, or a user's state, would move on from one occasion to the next.
            cases = grid.cases(prices)
            is_apart = model.normals + model.uniforms(1) or model.has_own_state
            groups = [[case] for case in cases] if is_apart else [cases]
            markets = [self._facing(products, group, panel, tastes) for group in groups]
            return [market.shares(seed, self._passes, points, is_checked) for market in markets]

        def joined(measures: list[Shares]) -> Measuring:
            return lambda *at: np.concatenate([measure(*at) for measure in measures], axis=1)

        # All the prices share the points that the coarse grid needs, so that profit is smooth.
        first, thetas = tables(grid.coarse, checked_draws(draws), True)[0], self._tabled_thetas
        if first.sums.is_refined(thetas):
            first(thetas, False)
        points, is_checked = first.sums.points or draws, first.sums.sample.is_checked

        def measuring(prices: Prices) -> Measuring:
            measures = tables(prices, draws, True)
            for measure in measures:
                measure.sums.points = points or measure.sums.sample.points
            return joined(measures)

        is_free = coded.formulas.is_smooth_in(price)
        best = grid.search(lambda prices: joined(tables(prices, points, False)), thetas, is_free)
        quantity = dataclasses.replace(grid.quantity(measuring, best), is_simulated=is_checked)
        return grid.report(
            self._untested(quantity, level), best, model.has_memory or model.has_own_state
        )

    @in_own_precision
    def part_worths(
        self,
        panel: ChoicePanel | None = None,
        level: float | None = 0.95,
        *,
        groups: Mapping[str, Sequence[str]] | None = None,
    ) -> pd.DataFrame:
        """The mean utility of each attribute's levels, centred on zero within the attribute.

        `groups` names the columns of zeros and ones that make one attribute, such as a brand.
        """
        return self._table(self._worths(panel, groups, False), level)

    @in_own_precision
    def importance(
        self,
        panel: ChoicePanel | None = None,
        level: float | None = 0.95,
        *,
        groups: Mapping[str, Sequence[str]] | None = None,
    ) -> pd.DataFrame:
        """The mean over people of each attribute's share in the ranges of their `part_worths`."""
        return self._untested(self._worths(panel, groups, True), level)

    @in_own_precision
    def taste_quantiles(
        self,
        quantiles: Sequence[float] = (0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95),
        panel: ChoicePanel | None = None,
        level: float | None = 0.95,
    ) -> pd.DataFrame:
        """The distribution over people of each coefficient that varies, on its own scale."""
        return self._table(taste_quantiles(self._consumers(panel).population, quantiles), level)

    def _worths(self, panel: ChoicePanel | None, groups: Any, is_relative: bool) -> Quantity:
        self._refuse_levels("A table of part-worths")
        consumers = self._consumers(panel)
        consumers.variables.links.warn_of(attributes(consumers.variables))
        return part_worths(consumers, groups, is_relative)

    def _refuse_levels(self, what: str) -> None:
        if self._coded.formulas.is_ordered:
            raise DchoiceError(
                f"{what} needs alternatives that compete, and this model's are the levels of a "
                "scale. Give `predict`, `shares` or `demand` a panel with other values."
            )

    def _untested(self, quantity: Quantity, level: float | None) -> pd.DataFrame:
        """The table of numbers for which a test against zero means nothing."""
        return self._table(quantity, level).drop(columns=["z", "p_value"], errors="ignore")

    def _counted(self, who: Grid, past: Grid) -> tuple[Grid, Grid]:
        """A scenario's people and their past. Where tastes are drawn, each copy has its own."""
        members = written_out(who.weights) if self._draws_tastes else None
        places = past.occasions.people.get_indexer(who.occasions.people)
        if members is None or len(members) == len(places) or places.min() < 0:
            return who, past
        weights = np.minimum(who.weights, 1)[members]
        who, past = (copied(k, members).reweighted(weights) for k in (who, past.of_people(places)))
        return who, past

    def _panel_of(self, scenario: Any, panel: Any, constants: Any, outside: bool) -> Grid:
        if constants or not outside:
            raise DchoiceError("`constants` and `outside` are for a frame of products.")
        self._check_scenario(grid := self._grid(panel if scenario is None else scenario), panel)
        return grid

    def _products(
        self, scenario: Any, panel: ChoicePanel | None, constants: Any, outside: bool
    ) -> tuple[Products, Links]:
        """A frame's products, and the links among the columns of the people's panel."""
        self._refuse_levels("A frame of products")
        coded = self._coded
        products = Products(scenario, coded.formulas, coded.coding, constants, outside)
        links = self._links or coded.formulas.links(grid_of(panel) if panel else products.frame)
        links.warn_of_scenario(products.frame)
        return products, links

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
        people = self._grid(panel) if follows or products.traits else None
        people = self._counted(people, people)[0] if people and follows else people
        if people and (rule := model.written_rule) is not None and rule._defines("_stands_for"):
            people = people.reweighted(self._coded.person_weights(self._coded.design(people)))
        copies = max(1, _COPIES // self._passes**2)
        design = products.design(self._coded.design, people, cases, copies)
        extended = model.extended(products.kin, products.premiums).with_terms(
            lambda term: term._described(len(products.premiums), products.column)
        )
        coded = dataclasses.replace(self._coded, composition=extended)
        weights = np.kron(design.weights[:, None], np.eye(len(cases)))
        return self._market(coded, design, weights, people if follows else None, people)

    def _market(
        self, coded: CodedModel, design: Design, cases: Cases, past: Grid | None, who: Grid | None
    ) -> Scenario:
        """The scenario in which the people of `who` meet a design, after any `past`."""
        if past is None or who is None:
            return Scenario(coded, design, cases, None)
        past.choices(possible=False)
        owners = who.occasions.people.get_indexer(past.occasions.people)
        market = Scenario(coded, design, cases, (earlier := self._coded.design(past), owners))
        market.draws_tastes, people = self._draws_tastes, past.occasions.people
        drawn = self._household_draws(people, earlier)
        if drawn is not None and np.array_equal(market.design.traits, market.traits):
            places = people.get_indexer(who.occasions.people)
            market.drawn = HouseholdDraws(drawn.thetas, *(k[..., places] for k in drawn[1:]))
        return market
