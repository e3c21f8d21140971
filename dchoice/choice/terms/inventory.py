"""A latent stock that purchases fill and use drains over calendar time.

    stock[t + 1] = (stock[t] + quantity bought) * exp(-use rate * time until t + 1)

Use is in proportion to the stock, so the likelihood has no kink at an empty cupboard, and a
household that stocks up also uses more.
"""

from collections.abc import Mapping
from typing import Any, Self, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from dchoice.choice.part import ChoiceSets, Coefficients, Description, Theta, Utilities
from dchoice.choice.tastes.means import CoefficientNames
from dchoice.choice.terms.base import Bought, Memory, Normals
from dchoice.data.coding.design import Coding, Design
from dchoice.data.coding.formulas import QUANTITY, Formulas
from dchoice.errors import DchoiceError, check_part
from dchoice.estimation.parameters import Each
from dchoice.spec import Spec

COEFFICIENTS = EFFECT, RATE = "inventory", "log_use_rate"


@final
class Inventory(Spec):
    """A stock at home, which moves the choice between buying and not.

    Every brand's utility gains `inventory` times the stock. Use drains it at the rate
    exp(`log_use_rate`) for each day, or each unit of the column of occasions. Both are
    coefficients, so `random` and `shifts` may name them. Everyone enters with `first_stock`.

    Args:
        quantity: The column of what a purchase adds, which is taken as given. Where it is zero or
            empty, as on a trip without a purchase, one would add the person's usual quantity. By
            default each purchase adds one.

    Examples:
        >>> model = dc.Logit("price", inventory=dc.Inventory("units"))
        >>> model.labels(dc.datasets.complete_journey("CATSUP"))[-3:]
        ['inventory', 'log_use_rate', 'first_stock']
    """

    quantity: str | None = None

    def __check_init__(self) -> None:
        check_part("quantity", self.quantity, str, "'units'")


def buying_rate(design: Design) -> dict[str, float]:
    """The log of the purchases in a unit of time, at which a search for the rate of use starts."""
    waits = design.waits
    assert waits is not None
    return {"log_rate": float(np.log(max(design.purchases.sum(), 0.05 * len(waits)) / waits.sum()))}


def outside_of(coding: Coding) -> int:
    """The position of the outside option, without which a stock has nothing to move."""
    if coding.outside is None:
        raise DchoiceError(
            "Inventory moves the choice between buying and not, and this panel has no trips "
            "without a purchase. Build it with `outside=`, or from_purchases with `trips=`."
        )
    return coding.alternatives.index(coding.outside)


def unit_of_time(coding: Coding) -> str:
    """For notes."""
    return "day" if coding.learned["clock"]["kind"] == "days" else "unit of the occasions"


@final
class Stock(Memory):
    """The state is the stock and its rate of use. Its own parameter is the first stock.

    Attributes:
        column: Where `inventory` stands among the coefficients; the rate's logarithm follows.
        quantity: The column of x that a purchase adds, if that is not one.
        guesses: The usual quantity, and a first log rate.
    """

    column: int = eqx.field(static=True)
    quantity: int | None = eqx.field(static=True)
    outside: int = eqx.field(static=True)
    effect_is_random: bool = eqx.field(static=True)
    rate_is_random: bool = eqx.field(static=True)
    guesses: Float[Any, " 2"]

    @classmethod
    def of(
        cls, formulas: Formulas, coding: Coding, columns: CoefficientNames, random: list[int]
    ) -> Self:
        """The stock of a model with these coefficients, of which some are `random`."""
        span, column = formulas.span(coding, QUANTITY), columns.labels.index(EFFECT)
        usual = formulas.memory(coding, QUANTITY).get("usual", 1.0)
        about = Description(
            ["first_stock"],
            (Each("real"),),
            [1.0],
            notes=[f"Use drains the stock at the rate exp({RATE}) a {unit_of_time(coding)}."],
            features={f"an inventory of {formulas.others.get(QUANTITY) or 'purchases'}": [EFFECT]},
            scale=[usual],
            remedy=(
                (*COEFFICIENTS, "first_stock"),
                f"Without an effect of the stock, {RATE!r} and 'first_stock' mean nothing. Test "
                "for one with dc.mechanism_tests, or hold them with `fixed=`.",
            ),
        )
        own = (
            span.start if span else None,
            outside_of(coding),
            column in random,
            column + 1 in random,
        )
        return cls(column, *own, np.array([usual, coding.learned["log_rate"]]), about=about)

    @property
    def work(self) -> int:
        return 1

    def news(self, theta: Theta, sets: ChoiceSets, normals: Normals) -> tuple:
        added = None if self.quantity is None else sets.x[..., self.quantity, None]
        return added, sets.waits[:, None, None]

    def start(
        self, theta: Theta, weights: Coefficients, sets: ChoiceSets, inputs: PyTree
    ) -> tuple[tuple, None]:
        logs = weights[self.column + 1, None, : None if self.rate_is_random else 1]
        # Beyond this the stock is gone at once, and the rate would overflow.
        return (self.own(theta)[:, None], jnp.exp(jnp.minimum(logs, 30))), None

    def advance(self, theta: Theta, state: tuple, bought: Bought, news: tuple) -> tuple:
        (stock, rate), (added, wait) = state, news
        filled = stock + (bought if added is None else bought * added).sum(axis=0)
        return filled * jnp.exp(-rate * wait), rate

    def utility(
        self,
        theta: Theta,
        utility: Utilities,
        weights: Coefficients,
        states: tuple[Array, Array],
        news: tuple,
        sets: ChoiceSets,
        inputs: PyTree,
    ) -> Utilities:
        inside = np.arange(utility.shape[1])[:, None] != self.outside
        return utility + inside * (weights[self.column] * states[0])

    def columns(self, design: Design, decay: float | None) -> np.ndarray:
        usual, log_rate = self.guesses
        sizes = 1.0 if self.quantity is None else design.columns.only([self.quantity]).dense[..., 0]
        added, used = (design.purchases * sizes).sum(axis=1), np.exp(log_rate) * design.waits
        stock, slope, firsts = np.full(len(added), usual), np.zeros(len(added)), design.firsts
        for turn in range(1, design.lengths.max()):
            last = firsts[design.lengths > turn] + turn - 1
            left = np.exp(-used[last])
            stock[last + 1] = (stock[last] + added[last]) * left
            slope[last + 1] = slope[last] * left - used[last] * stock[last + 1]
        return np.stack([stock, slope], axis=-1)[:, None] * design.inside[:, None]

    def caveats(self, estimates: Mapping[str, float]) -> list[str]:
        if not estimates[EFFECT] > 0 or self.effect_is_random:
            return []
        return [
            "`inventory` is positive, so a full cupboard would make buying likelier. That usually "
            "stands in for households that differ in how often they buy. Give the constants "
            "correlated random tastes, or add classes."
        ]
