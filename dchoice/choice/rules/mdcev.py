"""The multiple discrete-continuous extreme-value model (Bhat 2008).

With V_k = log psi_k + (alpha_k - 1) log(x_k / gamma_k + 1) - log p_k, f_k = (1 - alpha_k) / (x_k +
gamma_k), and sums over the M goods that are bought,

    log L = (1 - M) log sigma + sum(log f + V / sigma) + log sum(p / f)
            - M log sum_all exp(V / sigma) + log (M - 1)!
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from dchoice import runtime
from dchoice.choice.part import Description
from dchoice.choice.rules.contract import Scalar, StandIn
from dchoice.choice.rules.spending import (
    BUDGET,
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
from dchoice.data.coding.design import Design
from dchoice.data.coding.formulas import OF_RULE
from dchoice.data.coding.indexed import Indexed
from dchoice.data.formula.terms import Terms
from dchoice.errors import DchoiceError, check_option, check_part, warn
from dchoice.kernels.budget import Goods

_FIRST_ALPHA = 0.3
# How far the spending may lie from a budget that is all spent, as rounded data do.
_SLACK = 1e-3
_GIVE_BUDGET = "Give each occasion's total as a column: MDCEV(budget='total', numeraire='none')."


@final
class MDCEV(SpendingSpec):
    """Several goods are bought at once, each until its marginal utility has fallen to the others'.

    The formula gives each good's log psi, the marginal utility of its first unit. `sigma` is the
    scale of the shocks. The panel needs response="quantities".

    Args:
        price: The column of prices; by default they are all one, as in time use.
        budget: The column of what may be spent. Without it, each occasion's total is as observed,
            there is no numeraire, and one good has no constant.
        profile: How goods satiate. "gamma" gives each a `gamma[good]`, and logarithmic utility.
            "alpha" gives each a power `alpha[good]`, and a gamma of one. "hybrid" has the gammas,
            and one `alpha` for all the goods and any numeraire.
        satiation: A formula of traits or attributes. Its coefficients `satiation[term]` move the
            log of gamma, or in the "alpha" profile the log odds of alpha.
        numeraire: The utility of what is left of the budget: "log"; "power", with a power
            `alpha[numeraire]`; or "none", if the whole budget goes to the goods.

    Examples:
        >>> import pandas as pd
        >>> days = pd.DataFrame({"hours.work": [8, 0, 6], "hours.play": [2, 10, 4]})
        >>> panel = dc.ChoicePanel.from_wide(days, "hours", None, response="quantities")
        >>> dc.Model("1", rule=dc.rules.MDCEV()).labels(panel)
        ['asc[work]', 'gamma[play]', 'gamma[work]', 'sigma']
    """

    price: str | None = None
    budget: str | None = None
    profile: str = eqx.field(default="gamma", kw_only=True)
    satiation: str | None = eqx.field(default=None, kw_only=True)
    numeraire: str = eqx.field(default="log", kw_only=True)

    def __check_init__(self) -> None:
        for name, example in (("price", "'price'"), ("budget", "'income'"), ("satiation", "'age'")):
            check_part(name, getattr(self, name), str, example)
        check_option("`profile`", self.profile, ("gamma", "alpha", "hybrid"))
        check_option("`numeraire`", self.numeraire, ("log", "power", "none"))
        Terms(self.satiation or "")
        if self.numeraire == "power" and self.budget is None:
            raise DchoiceError("A numeraire is what is left of a budget. Name one with `budget=`.")

    @property
    def _has_numeraire(self) -> bool:
        return self.budget is not None and self.numeraire != "none"

    @property
    def _columns(self) -> dict[str, str]:
        return {role: name for role in (PRICE, BUDGET) if (name := getattr(self, role))}

    @property
    def _roles(self) -> dict[str, list[str]]:
        return super()._roles | ({OF_RULE: [self.satiation]} if self.satiation else {})

    @property
    def _constants(self) -> str:
        return "all" if self._has_numeraire else "relative"

    def _learn(self, design: Design, grid: Grid) -> dict[str, Any]:
        _checked_spending(grid, self.price, self.budget, self._has_numeraire, True)
        units = design.bought
        usual = [np.median(k[k > 0]) if k.any() else 1.0 for k in units.T]
        return {"usual_units": np.array(usual).tolist()}

    def _bind(self, setting: Setting) -> list[Bound]:
        formulas, coding = setting[:2]
        goods, terms = coding.alternatives, formulas.memory(coding, OF_RULE)["names"]
        if self.satiation and not terms:
            raise DchoiceError(f"`satiation` is {self.satiation!r}, which has no term. Drop it.")
        alphas = {"alpha": [f"alpha[{k}]" for k in goods], "hybrid": ["alpha"]}.get(self.profile)
        gammas = [f"gamma[{k}]" for k in goods] * (self.profile != "alpha")
        last = ["alpha[numeraire]"] * (self.numeraire == "power")
        slopes = [f"satiation[{name}]" for name in terms]
        columns = self._places(setting) | (
            {OF_RULE: formulas.span(coding, OF_RULE)} if terms else {}
        )
        rule = Satiation(
            np.array(coding.learned["usual_units"]) if gammas else None,
            np.full(len(alphas), _FIRST_ALPHA) if alphas else None,
            _FIRST_ALPHA if last else None,
            np.zeros(len(slopes)),
            1.0,
            np.arange(len(goods)),
            self._has_numeraire,
            self.price,
            self.budget,
            tuple((role, columns[role]) for role in self._columns),
        )
        about = Description(
            [*gammas, *(alphas or []), *last, *slopes, "sigma"],
            facts={"Satiation": f"{self.profile} profile"},
            features={f"the {self.profile} profile": [], "a numeraire": []}
            if self._has_numeraire
            else {f"the {self.profile} profile": []},
            lacks="satiation",
            remedy=(
                ("alpha", "sigma"),
                "Only prices that vary tell `sigma` from the powers alpha. Without those, hold it "
                "with fixed={'sigma': 1}.",
            ),
        )
        part = setting.bind(
            rule, about, (), columns, has_state=False, follows_choices=False, work=4
        )
        about = dataclasses.replace(part.about, prior=(part.about.start, 3.0))
        return [dataclasses.replace(part, about=about)]


def _checked_spending(
    grid: Grid, price: str | None, budget: str | None, has_numeraire: bool, is_observed: bool
) -> Float[np.ndarray, " occasions"]:
    """Each occasion's spending. If it `is_observed`, it must agree with the budget."""
    prices = np.ones(grid.available.shape) if price is None else positive(grid, price, "a price")
    spent = np.zeros(len(prices)) if grid.answers is None else (prices * grid.answers).sum(axis=1)
    faults = {}
    if budget is not None:
        table = positive(grid, budget, "a budget")
        budgets = table.max(axis=1)
        differs = (grid.available & ~np.isclose(table, budgets[:, None])).any(axis=1)
        faults["differs between the goods for {}. Give it one value an occasion."] = differs
    if not is_observed or grid.answers is None:
        pass
    elif has_numeraire:
        faults[
            "is {1:g} for {0}, and the goods cost {2:g}, so nothing is left for the numeraire. "
            "Check the units of prices and budget. If it is all spent, pass numeraire='none'."
        ] = spent >= budgets
    elif budget is not None:
        faults["is {1:g} for {0}, but the goods cost {2:g}, and it must all be spent."] = (
            abs(spent - budgets) > _SLACK * budgets
        )
    elif (is_idle := ~grid.answers.any(axis=1)).any():
        raise DchoiceError(
            f"Nothing is bought by {grid.occasions.where(int(is_idle.argmax()))}, which only a "
            "numeraire could explain. Give the rule a `budget`, or drop the occasion."
        )
    for fault, rows in ((fault, rows) for fault, rows in faults.items() if rows.any()):
        where, row = grid.occasions.where(int(rows.argmax())), rows.argmax()
        raise DchoiceError(
            f"The budget {budget!r} " + fault.format(where, budgets[row], spent[row])
        )
    return spent


@final
class Satiation(Spender):
    """Without a column of budgets, an occasion's `news` is what its observed quantities cost.

    Attributes:
        alpha: One for each good, or one for them and the numeraire.
        kin: For each alternative, the good whose satiation it has.
        places: Where the price and the budget stand in x.
    """

    gamma: Float[Any, " goods"] | None = declared("positive")
    alpha: Float[Any, " #goods"] | None = declared("unit")
    numeraire_alpha: Float[Array, ""] | float | None = declared("unit")
    slopes: Float[Any, " terms"] = declared("real")
    sigma: Float[Array, ""] | float = declared("positive")
    kin: Int[Any, " alternatives"] = declared("fixed")
    has_numeraire: bool = declared("static")
    price: str | None = declared("static")
    budget: str | None = declared("static")
    places: tuple[tuple[str, Any], ...] = declared("static")

    @property
    def relative(self) -> bool:  # type: ignore[override]
        return not self.has_numeraire

    def log_likelihood(
        self, answer: Values, utility: Values, beta: Beta, state: PyTree, x: Occasion
    ) -> Scalar:
        goods = self._goods(utility, beta, x, 0.0)
        left = self._budget(beta, x) - prices_in(x) @ answer if self.has_numeraire else 1.0
        units = with_numeraire(answer, jnp.maximum(left, jnp.finfo(answer.dtype).eps))
        is_bought, satiated = goods.present & (units > 0), goods.satiated(units)
        values = (goods.log_psi + (goods.alpha - 1) * satiated - jnp.log(goods.price)) / self.sigma
        log_slopes = jnp.log1p(-goods.alpha) - jnp.log(goods.gamma) - satiated
        widths = goods.price * (units + goods.gamma * ~goods.is_numeraire) / (1 - goods.alpha)
        count = is_bought.sum().astype(units.dtype)
        return (
            (1 - count) * jnp.log(self.sigma)
            + (log_slopes + values).sum(where=is_bought)
            + jnp.log(widths.sum(where=is_bought))
            - count * jax.nn.logsumexp(values, where=goods.present)
            + jax.lax.lgamma(count)
        )

    def _goods(self, utility: Values, beta: Beta, x: Occasion, shocks: Array | float) -> Goods:
        moves, blank = x[OF_RULE] @ self.slopes if OF_RULE in x else 0.0, jnp.zeros_like(utility)
        gamma, alpha, last = blank + 1, blank, self.numeraire_alpha
        if self.gamma is None:
            assert self.alpha is not None
            odds = self._by_good(self.alpha / (1 - self.alpha)) * jnp.exp(moves)
            alpha = odds / (1 + odds)
        else:
            gamma = self._by_good(self.gamma) * jnp.exp(moves)
            if self.alpha is not None:
                alpha, last = blank + self.alpha, self.alpha[0] if last is None else last
        return Goods(
            with_numeraire(jnp.where(x.available, utility, 0), 0.0) + self.sigma * shocks,
            with_numeraire(gamma, 1.0),
            with_numeraire(alpha, 0.0 if last is None else last),
            with_numeraire(prices_in(x), 1.0),
            with_numeraire(x.available, self.has_numeraire),
            jnp.arange(len(utility) + 1) == len(utility),
        )

    def _sigma(self, beta: Beta) -> Scalar | float:
        return self.sigma

    def _by_good(self, values: Float[Array, " goods"]) -> Values:
        is_same = len(self.kin) == len(values)
        return (
            values
            if is_same
            else jax.nn.one_hot(self.kin, len(values), dtype=values.dtype) @ values
        )

    def _budget(self, beta: Beta, x: Occasion) -> Scalar:
        return x[BUDGET].max() if BUDGET in x else x.news

    def _column(self, design: Design, role: str) -> Float[np.ndarray, "occasions alternatives"]:
        if (place := dict(self.places).get(role)) is None:
            return np.ones(design.available.shape)
        return design.columns.only([place]).dense[..., 0]

    def _inputs(self, design: Design, members: Int[np.ndarray, " people"]) -> PyTree:
        if self.budget is not None:
            return None
        if (design.chosen < 0).any():
            raise DchoiceError(
                "Without a `budget`, each occasion spends what its observed quantities cost, and "
                f"this scenario has none. {_GIVE_BUDGET}"
            )
        rows = design.rows_of(members)[0]
        return runtime.in_precision((self._column(design, PRICE) * design.bought).sum(axis=1)[rows])

    def _news(self, beta: Beta, occasions: Occasion, inputs: PyTree) -> PyTree:
        return None if inputs is None else inputs[:, None]

    def _stand_in(self, design: Design, columns: Indexed) -> StandIn:
        """A good is bought if its psi / price exceeds about one over what is left of the budget."""
        plain, prices = super()._stand_in(design, columns), self._column(design, PRICE)
        levels = np.log(np.where(design.available, prices, 1))
        if not self.has_numeraire:
            return plain._replace(levels=levels)
        left = self._column(design, BUDGET).max(axis=1) - (prices * design.bought).sum(axis=1)
        is_power = self.numeraire_alpha is not None or (
            self.gamma is not None and self.alpha is not None
        )
        levels -= (1 - _FIRST_ALPHA * is_power) * np.log(left)[:, None]
        return plain._replace(levels=np.pad(levels, [(0, 0), (0, 1)]))

    def _extended(self, kin: Sequence[int | None]) -> Self:
        return dataclasses.replace(self, kin=np.append(self.kin, np.array(kin, int)))

    def _check(self, grid: Grid) -> None:
        _checked_spending(grid, self.price, self.budget, self.has_numeraire, False)

    def _check_answers(self, grid: Grid) -> None:
        _checked_spending(grid, self.price, self.budget, self.has_numeraire, True)

    def _check_scenario(self, before: Grid, after: Grid) -> None:
        if self.budget or after.answers is None:
            return
        old, new = (_checked_spending(k, self.price, None, False, False) for k in (before, after))
        is_repriced = old.shape == new.shape and not np.allclose(old, new)
        if is_repriced or (after.answers * ~after.available).any():
            warn(
                "Without a `budget`, each occasion spends what the quantities that are on offer "
                "cost at this panel's prices, so this scenario changes the spending too. To hold "
                "it, call `predict` with `baseline=`, or fit with budget='total', numeraire='none'."
            )

    def _check_identified(self, design: Design) -> None:
        is_counted = design.weights[design.person, None] > 0
        check_all_bought(design.purchases & is_counted, design.alternatives, design.available)

    @property
    def _spends_all(self) -> bool:
        return not self.has_numeraire and (self.price or self.budget) is not None
