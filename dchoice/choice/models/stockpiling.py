"""`StockpilingLogit`: households that buy ahead."""

import numbers
from collections.abc import Mapping
from typing import Any, final

import equinox as eqx

from dchoice import limits
from dchoice.choice.models.model import Model
from dchoice.choice.terms.stockpile import Stockpiling
from dchoice.errors import DchoiceError, check_count, check_part
from dchoice.spec import own_copy


@final
class StockpilingLogit(Model):
    """Households hold a stock that the data do not show, and time purchases by expected prices.

    They use exp(`log_use_rate`) packs a day, or a unit of the occasions, at random times. Each pack
    that they take home or keep costs `holding_cost` a trip. Prices are a Markov chain estimated
    from the panel. Pass the model to `dc.LatentClass` for classes.

    Args:
        formula, base: As for `Model`; the panel needs an outside option.
        discount: The discount factor from one trip to the next.
        capacity: The most packs that a household can hold.
        packs: For an alternative that is more than one pack, how many.
        price: The variable whose values make the price states. By default it is `price`, or else
            the formula's first term.
        states: The most price states; k-means finds them.

    Examples:
        >>> model = dc.StockpilingLogit("price", discount=0.99, capacity=4)
        >>> model.labels(dc.datasets.complete_journey("CATSUP"))[-3:]
        ['price', 'log_use_rate', 'holding_cost']
    """

    discount: float = 0.99
    capacity: int = 6
    packs: Mapping[Any, int] | None = eqx.field(default=None, kw_only=True, converter=own_copy)
    price: str | None = eqx.field(default=None, kw_only=True)
    states: int = eqx.field(default=12, kw_only=True)

    def __check_init__(self) -> None:
        check_count("capacity", self.capacity)
        check_count("states", self.states)
        check_part("price", self.price, str, "'price'")
        check_part("packs", self.packs, Mapping, "{'family size': 3}")
        for count in (self.packs or {}).values():
            check_count("packs", count)
            if count > self.capacity:
                raise DchoiceError(f"{count} packs do not fit a `capacity` of {self.capacity}.")
        if not isinstance(self.discount, numbers.Real) or not 0 <= float(self.discount) < 1:
            raise DchoiceError(f"`discount` must be at least 0 and below 1, not {self.discount!r}.")
        if (self.capacity + 1) * self.states > limits.STATES:
            raise DchoiceError(
                f"Stocks times price states may be at most {limits.STATES:,}. Lower `capacity` or "
                "`states`."
            )

    @property
    def _plans(self) -> Stockpiling:
        sizes = int(self.capacity), self.packs or {}
        return Stockpiling(self.discount, *sizes, self.price, int(self.states))

    @property
    def _title(self) -> str:
        return "Stockpiling logit"
