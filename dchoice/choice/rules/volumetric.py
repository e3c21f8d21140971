"""Volumetric demand with a budget that is estimated, as in the R package echoice2.

    utility = sum_k psi_k / gamma log(gamma x_k + 1) + log(budget - p'x)

Only the goods have shocks. A good that is bought reveals its own, and any other's lies below the
gap g_k = (log p_k + log(gamma x_k + 1) - log(budget - p'x) - log psi_k) / sigma.
"""

from typing import Any, final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from dchoice.choice.part import Description
from dchoice.choice.rules.contract import Scalar, StandIn
from dchoice.choice.rules.spending import (
    PRICE,
    Spender,
    SpendingSpec,
    check_all_bought,
    positive,
    prices_in,
    with_numeraire,
)
from dchoice.choice.terms.base import Beta, Occasion, Values, declared
from dchoice.choice.terms.bound import Bound, Setting
from dchoice.data.choices.grid import Grid
from dchoice.data.coding.design import Coding, Design
from dchoice.data.coding.indexed import Indexed
from dchoice.errors import check_part
from dchoice.kernels.budget import Goods

SIGMA, GAMMA, BUDGET = COEFFICIENTS = "log_sigma", "log_gamma", "log_budget"
# The log-likelihood of spending above the budget. It is finite, so that a search can leave.
_IMPOSSIBLE = -300
# Beyond this gap an answer has a probability below exp(-400), and its log goes on as a line.
_LOWEST_GAP = -6
# The density's Jacobian takes at least this share of the budget as left. Otherwise a person whose
# largest spending comes twice, as whole units allow, would have an infinite likelihood.
_LEAST_LEFT = 0.005


@final
class Volumetric(SpendingSpec):
    """Units of several products are bought from a budget that is not observed.

    The formula gives each product's log psi, against what is not spent. Price does not belong in
    it. `log_sigma` (the shocks' scale), `log_gamma` (satiation) and `log_budget` are coefficients,
    so `random` and `shifts` may name them, and `dc.HierarchicalLogit` lets them vary. The panel
    needs response="quantities".

    Args:
        price: The column of prices.

    Examples:
        >>> import pandas as pd
        >>> tasks = pd.DataFrame({"x.a": [2, 0], "x.b": [1, 3], "price.a": [2, 3], "price.b": 2})
        >>> panel = dc.ChoicePanel.from_wide(tasks, "x", None, response="quantities")
        >>> dc.Model("1", rule=dc.rules.Volumetric()).labels(panel)
        ['asc[a]', 'asc[b]', 'log_sigma', 'log_gamma', 'log_budget']
    """

    price: str = "price"

    def __check_init__(self) -> None:
        check_part("price", self.price or 0, str, "'price'")

    @property
    def _columns(self) -> dict[str, str]:
        return {PRICE: self.price}

    @property
    def _constants(self) -> str:
        return "all"

    def _learn(self, design: Design, grid: Grid) -> dict[str, Any]:
        spent = (positive(grid, self.price, "a price") * design.bought).sum(axis=1)
        usual = np.median(design.bought[design.purchases]) if spent.any() else 1.0
        return {"first_budget": float(2 * spent.max() or 1), "usual_units": float(usual)}

    def _coefficients(self, coding: Coding) -> list[str]:
        return list(COEFFICIENTS)

    def _bind(self, setting: Setting) -> list[Bound]:
        learned, columns = setting.coding.learned, self._places(setting)
        places = tuple(map(setting.names.labels.index, COEFFICIENTS))
        starts = 0.0, -np.log(learned["usual_units"]), np.log(learned["first_budget"])
        about = Description(
            features={"volumetric demand": []},
            guesses=dict(zip(places, starts, strict=True)),
            rates=places,
            remedy=(
                (BUDGET,),
                "A budget far above all spending acts only through the constants. Hold it with "
                "`fixed=`, or let it vary under dc.HierarchicalLogit.",
            ),
        )
        rule = Volume(np.array(starts[2]), self.price, columns[PRICE])
        fields: Any = {"has_state": False, "follows_choices": False, "work": 4}
        return [setting.bind(rule, about, COEFFICIENTS, columns, **fields)]


@final
class Volume(Spender):
    """`price` is the name of the column, and `place` where it stands in x."""

    first_log_budget: Any = declared("fixed")
    price: str = declared("static")
    place: Any = declared("static")
    relative = False

    def log_likelihood(
        self, answer: Values, utility: Values, beta: Beta, state: PyTree, x: Occasion
    ) -> Scalar:
        prices, gamma, is_bought = prices_in(x), jnp.exp(beta[GAMMA]), answer > 0
        spent, budget = prices @ answer, self._budget(beta, x)
        left, grown = jnp.where(spent < budget, budget - spent, 1), gamma * answer + 1
        satiated = jnp.log(grown)
        gaps = (jnp.log(prices) + satiated - jnp.log(left) - utility) * jnp.exp(-beta[SIGMA])
        densities = -gaps - beta[SIGMA] + beta[GAMMA] - satiated
        held = jnp.maximum(gaps, _LOWEST_GAP)
        tails = jnp.exp(-held) * (1 + held - gaps)
        least = jnp.maximum(left, _LEAST_LEFT * budget)
        jacobian = jnp.log1p((is_bought * grown * prices).sum() / (gamma * least))
        possible = (is_bought * densities - x.available * tails).sum() + jacobian
        shortfall = jnp.log(jnp.maximum(spent, budget)) + 0.3 - beta[BUDGET]
        return jnp.where(spent < budget, possible, _IMPOSSIBLE - 50 * shortfall**2)

    def _goods(self, utility: Values, beta: Beta, x: Occasion, shocks: Array | float) -> Goods:
        is_numeraire = jnp.arange(len(utility) + 1) == len(utility)
        log_psi = with_numeraire(jnp.where(x.available, utility, 0), 0.0)
        return Goods(
            log_psi + ~is_numeraire * self._sigma(beta) * shocks,
            jnp.where(is_numeraire, 1, jnp.exp(-beta[GAMMA])),
            0 * log_psi,
            with_numeraire(prices_in(x), 1.0),
            with_numeraire(x.available, True),
            is_numeraire,
        )

    def _sigma(self, beta: Beta) -> Scalar:
        return jnp.exp(beta[SIGMA])

    def _budget(self, beta: Beta, x: Occasion) -> Scalar:
        return jnp.exp(beta[BUDGET])

    def _stand_in(self, design: Design, columns: Indexed) -> StandIn:
        """A good is bought if its psi / price exceeds about one over the budget."""
        levels = np.log(np.where(design.available, self._prices(design), 1)) - self.first_log_budget
        return super()._stand_in(design, columns)._replace(levels=np.pad(levels, [(0, 0), (0, 1)]))

    def _floors(self, design: Design) -> dict[str, Float[np.ndarray, " people"]]:
        spent = (self._prices(design) * design.bought).sum(axis=1)
        with np.errstate(divide="ignore"):
            return {BUDGET: np.log(np.maximum.reduceat(spent, design.firsts))}

    def _prices(self, design: Design) -> Float[np.ndarray, "occasions alternatives"]:
        return design.columns.only([self.place]).dense[..., 0]

    def _check(self, grid: Grid) -> None:
        positive(grid, self.price, "a price")

    def _check_identified(self, design: Design) -> None:
        if design.coding.has_constants:
            check_all_bought(design.purchases, design.alternatives, design.available)
