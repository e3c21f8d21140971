"""What the rules that spend a budget have in common: their forecasts, welfare and checks."""

import abc
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PyTree

from dchoice.choice.rules.contract import Rule, Scalar
from dchoice.choice.rules.specs import RuleSpec
from dchoice.choice.terms.base import Beta, Occasion, Values
from dchoice.choice.terms.bound import Mechanism, Setting
from dchoice.data.choices.grid import Grid
from dchoice.data.coding.formulas import READS
from dchoice.errors import DchoiceError, unknown
from dchoice.kernels.budget import Goods

PRICE, BUDGET = "price", "budget"
# In the shocks' scale. It adds about a sixth of its square, or 0.04%, to a rare good's demand.
_ROUNDING = 0.05
# No larger scale widens it. A sampler's tails have vast ones, at which it would outspend a budget.
_WIDEST = 4.0


class Spender(Rule):
    """A consumer who spends a budget on the alternatives, and on a numeraire that comes last."""

    response = "quantities"

    @property
    def _is_simulated(self) -> bool:
        return True

    @abc.abstractmethod
    def _sigma(self, beta: Beta) -> Scalar | float:
        """The scale of the shocks."""

    @abc.abstractmethod
    def _goods(self, utility: Values, beta: Beta, x: Occasion, shocks: Array | float) -> Goods:
        """Those of an occasion, at standard extreme-value shocks."""

    @abc.abstractmethod
    def _budget(self, beta: Beta, x: Occasion) -> Scalar:
        """What is spent on them."""

    def draw(self, utility: Values, beta: Beta, state: PyTree, x: Occasion) -> Values:
        return self._drawn(utility, beta, x).demand(self._budget(beta, x))[:-1]

    def expected(self, utility: Values, beta: Beta, state: PyTree, x: Occasion) -> Values:
        rounding = _ROUNDING * jnp.minimum(self._sigma(beta), _WIDEST)
        goods = self._drawn(utility, beta, x)._replace(rounding=rounding)
        return goods.demand(self._budget(beta, x))[:-1]

    def expected_best(self, utility: Values, beta: Beta, state: PyTree, x: Occasion) -> Scalar:
        return self._drawn(utility, beta, x).best(self._budget(beta, x))

    def expenditure(
        self, level: Scalar, utility: Values, beta: Beta, state: PyTree, x: Occasion
    ) -> Scalar:
        return self._drawn(utility, beta, x).expenditure(level, self._budget(beta, x))

    def _drawn(self, utility: Values, beta: Beta, x: Occasion) -> Goods:
        assert x.uniforms is not None
        return self._goods(utility, beta, x, -jnp.log(-jnp.log(x.uniforms)))


def prices_in(x: Occasion) -> Values:
    """The goods' prices, with one where there are none."""
    return jnp.where(x.available, x.get(PRICE, 1.0), 1.0)


def with_numeraire(values: Array, last: Array | float | bool) -> Float[Array, " goods"]:
    """The alternatives' values, and then the numeraire's."""
    # A concatenation would keep XLA from vectorising all that it fuses with.
    return jnp.where(np.arange(len(values) + 1) == len(values), last, jnp.pad(values, (0, 1)))


class SpendingSpec(RuleSpec, Mechanism):
    """A rule that reads some `_columns` of money."""

    @property
    @abc.abstractmethod
    def _columns(self) -> dict[str, str]:
        """By what each is, the columns' names."""

    @property
    def _kinds(self) -> dict[str, str]:
        return dict.fromkeys(("written rule", "unnested rule", "quantities"), type(self).__name__)

    @property
    def _roles(self) -> dict[str, list[str]]:
        return {READS: [f"`{name}`" for name in self._columns.values()]}

    def _check_columns(self, grid: Grid) -> None:
        for role, name in self._columns.items():
            if not grid.has(name):
                raise unknown(f"column for `{role}`:", name, grid.columns)
        if grid.outside is not None:
            raise DchoiceError(
                f"Under {type(self).__name__}, what is not spent on the goods is the outside good. "
                f"Build the panel without outside={grid.outside!r}, and without its rows."
            )

    def _places(self, setting: Setting) -> dict[str, int | range]:
        """Where they stand in x."""
        formulas, coding = setting[:2]
        read = dict(zip(formulas.columns(READS), formulas.span(coding, READS), strict=True))
        return {role: read[name] for role, name in self._columns.items()}


def positive(grid: Grid, name: str, what: str) -> Float[np.ndarray, "occasions alternatives"]:
    """A column's values, which are zero for what is not on offer and must be positive otherwise."""
    table, cells = np.zeros(grid.available.shape), np.flatnonzero(grid.available)
    table.flat[cells] = pd.to_numeric(grid.at(name, cells), errors="coerce").astype(float)
    if (faulty := grid.available & ~(table > 0)).any():
        raise DchoiceError(
            f"Column {name!r} holds {table[faulty][0]:g} for {grid.where(faulty.argmax())}, and "
            f"{what} must be positive. Correct it, or mark the good as unavailable there."
        )
    return table


def check_all_bought(bought: np.ndarray, labels: Sequence, offered: np.ndarray) -> None:
    """Refuse a good that has parameters of its own, and that nobody buys."""
    for good in np.flatnonzero(~bought.any(axis=0)).tolist():
        raise DchoiceError(
            f"Nobody buys {labels[good]!r} on any of the {offered[:, good].sum():,} occasions that "
            "offer it, so its own parameters have no estimate. Drop its rows."
        )
