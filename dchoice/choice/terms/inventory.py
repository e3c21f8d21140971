"""A latent stock that purchases fill and use drains over calendar time.

    stock[t + 1] = (stock[t] + quantity bought) * exp(-use rate * time until t + 1)

Use is in proportion to the stock, so the likelihood has no kink at an empty cupboard, and a
household that stocks up also uses more.
"""

from collections.abc import Mapping
from typing import Any, ClassVar, final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dchoice.choice.part import Description
from dchoice.choice.terms.base import Beta, Bought, Occasion, Term, Values, declared
from dchoice.choice.terms.bound import Bound, Mechanism, Setting
from dchoice.data.choices.grid import Grid
from dchoice.data.coding.design import Coding, Design
from dchoice.data.coding.formulas import QUANTITY
from dchoice.errors import DchoiceError, check_part
from dchoice.spec import Spec

EFFECT, RATE = "inventory", "log_use_rate"


@final
class Inventory(Spec, Mechanism):
    """A stock at home, which moves the choice between buying and not.

    Every brand's utility gains `inventory` times the stock. Use drains it at the rate
    exp(`log_use_rate`) for each day, or each unit of the column of occasions. Both are
    coefficients, so `random` and `shifts` may name them. Everyone enters with `first_stock`.

    Args:
        quantity: The column of what a purchase adds, which is taken as given. Where it is zero or
            empty, as on a trip without a purchase, one would add the person's usual quantity. By
            default each purchase adds one, or if the answers are quantities, its units.

    Examples:
        >>> model = dc.Logit("price", inventory=dc.Inventory("units"))
        >>> model.labels(dc.datasets.complete_journey("CATSUP"))[-3:]
        ['inventory', 'log_use_rate', 'first_stock']
    """

    quantity: str | None = None

    def __check_init__(self) -> None:
        check_part("quantity", self.quantity, str, "'units'")

    @property
    def _kinds(self) -> dict[str, str]:
        given = {"given quantity": self.quantity} if self.quantity else {}
        return dict.fromkeys(("memory", "calendar"), "inventory") | given

    @property
    def _roles(self) -> dict[str, list[str]]:
        return {QUANTITY: [f"`{self.quantity}`"]} if self.quantity else {}

    def _learn(self, design: Design, grid: Grid) -> dict[str, Any]:
        return buying_rate(design)

    def _coefficients(self, coding: Coding) -> list[str]:
        return [EFFECT, RATE]

    def _bind(self, setting: Setting) -> list[Bound]:
        formulas, coding, effect = *setting[:2], setting.names.labels.index(EFFECT)
        if formulas.constants != "all":
            require_outside(coding)
        span, log_rate = formulas.span(coding, QUANTITY), coding.learned["log_rate"]
        usual = formulas.memory(coding, QUANTITY).get("usual", 1.0)
        about = Description(
            notes=[f"Use drains the stock at the rate exp({RATE}) a {unit_of_time(coding)}."],
            features={f"an inventory of {formulas.others.get(QUANTITY) or 'purchases'}": [EFFECT]},
            scale=[usual],
            remedy=(
                (EFFECT, RATE, "first_stock"),
                f"Without an effect of the stock, {RATE!r} and 'first_stock' mean nothing. Test "
                "for one with dc.mechanism_tests, or hold them with `fixed=`.",
            ),
            # A plain logit takes heavy buyers for a stock that attracts, so its sign is no guide.
            guesses={effect: -0.5 / usual, effect + 1: log_rate},
            rates=(effect + 1,),
            prior=(1.0, 10.0),
        )
        quantity = span.start if span else None
        stock = Stock(usual, np.array([usual, log_rate]), quantity, effect in setting.random)
        columns = {QUANTITY: span.start} if span else {}
        return [setting.bind(stock, about, [EFFECT, RATE], columns, work=1)]


def buying_rate(design: Design) -> dict[str, float]:
    """The log of the purchases in a unit of time, at which a search for the rate of use starts."""
    waits = design.waits
    assert waits is not None
    weights = design.weights[design.person]
    purchases = max(weights @ design.purchases.sum(axis=1), 0.05 * weights.sum())
    return {"log_rate": float(np.log(purchases / (weights @ waits)))}


def require_outside(coding: Coding) -> None:
    """Refuse a panel without an outside option, on which a stock has nothing to move."""
    if coding.outside is None:
        raise DchoiceError(
            "Inventory moves the choice between buying and not, and this panel has no trips "
            "without a purchase. Build it with `outside=`, or from_purchases with `trips=`."
        )


def unit_of_time(coding: Coding) -> str:
    """For notes."""
    return "day" if coding.learned["clock"]["kind"] == "days" else "unit of the occasions"


@final
class Stock(Term):
    """The state is the stock and its rate of use.

    Attributes:
        guesses: The usual quantity, and a first log rate.
        quantity: The column of x that a purchase adds, if that is not one.
    """

    first_stock: Float[Array, ""] | float = declared("real")
    guesses: Float[Any, " 2"] = declared("fixed")
    quantity: int | None = declared("static")
    effect_is_random: bool = declared("static")
    calendar = True
    _broadcasts: ClassVar[bool] = True

    def init(self, beta: Beta, x: Occasion) -> tuple[Array, Array]:
        # Beyond this the stock is gone at once, and the rate would overflow.
        return self.first_stock + jnp.zeros_like(x.wait), jnp.exp(jnp.minimum(beta[RATE], 30))

    def __call__(self, utility: Values, beta: Beta, state: tuple, x: Occasion) -> Values:
        return utility + x.inside * (beta[EFFECT] * state[0])

    def update(self, beta: Beta, state: tuple, x: Occasion, bought: Bought) -> tuple:
        stock, rate = state
        added = (bought * x.get(QUANTITY, 1) if x.units is None else x.units).sum(axis=0)
        return (stock + added) * jnp.exp(-rate * x.wait), rate

    def _stock(self, state: tuple) -> Array:
        return state[0]

    def _slopes(self, design: Design, decay: float | None) -> np.ndarray:
        usual, log_rate = self.guesses
        sizes = 1.0 if self.quantity is None else design.columns.only([self.quantity]).dense[..., 0]
        added, used = (design.bought * sizes).sum(axis=1), np.exp(log_rate) * design.waits
        stock, slope, firsts = np.full(len(added), usual), np.zeros(len(added)), design.firsts
        for turn in range(1, design.lengths.max()):
            last = firsts[design.lengths > turn] + turn - 1
            left = np.exp(-used[last])
            stock[last + 1] = (stock[last] + added[last]) * left
            slope[last + 1] = slope[last] * left - used[last] * stock[last + 1]
        return np.stack([stock, slope], axis=-1)[:, None] * design.inside[:, None]

    def _check_identified(self, design: Design) -> None:
        if design.lengths.max() < 2:
            raise DchoiceError(
                "Inventory needs people with two occasions or more. Check `person=`."
            )

    def _caveats(self, estimates: Mapping[str, float]) -> list[str]:
        if not estimates[EFFECT] > 0 or self.effect_is_random:
            return []
        return [
            "`inventory` is positive, so a full cupboard would make buying likelier. That usually "
            "stands in for households that differ in how often they buy. Give the constants "
            "correlated random tastes, or add classes."
        ]
