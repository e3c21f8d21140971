"""Which way money counts, and what to say of people who like higher prices."""

from typing import Any

from dchoice.choice.tastes.continuous import Tastes
from dchoice.errors import DchoiceError, warn


class Money:
    """The column `name` as a price or a payment, and the tastes' `columns` that it works by."""

    def __init__(self, name: str, received: Any, tastes: Tastes, columns: list[int]) -> None:
        if received not in (None, True, False):
            raise DchoiceError(f"`received` must be True or False, not {received!r}.")
        self.name, self._received = name, received
        self.columns = columns
        self._distributions = {tastes.distributions[k] for k in columns} - {""}
        self._sign = 1
        # Whether its marginal utility may reach zero without changing sign at the tastes' ends.
        self.may_vanish = any(getattr(k, "turns_at_zero", False) for k in self._distributions)

    def settle(self, disutility: float) -> int:
        """1 for a price and -1 for a payment, given the column's mean marginal disutility."""
        if self._received is None and disutility < 0:
            warn(
                f"Utility rises with {self.name!r} on average, so it is taken as money received. "
                "Pass received=True to say so. If it is a price, its effect has the wrong sign, as "
                "when it goes with unobserved quality, and no money value can be trusted."
            )
        self._sign = -1 if (disutility < 0 if self._received is None else self._received) else 1
        return self._sign

    @property
    def perverse(self) -> str:
        """What people do whose marginal utility of money is not positive."""
        liked = "higher prices" if self._sign > 0 else "lower payments"
        return f"like {liked} or ignore {self.name!r}"

    @property
    def remedy(self) -> str:
        """How to rule such people out, by a means that the model does not have already."""
        if self._distributions and not any(k.endswith("lognormal") for k in self._distributions):
            name = "-lognormal" if self._sign > 0 else "lognormal"
            return f"A {name!r} taste, as `random=` gives, avoids this."
        return f"Check the signs of the coefficients that involve {self.name!r}."

    def without_mean(self, share: float, is_usual: bool, who: str = "") -> str:
        """The warning about surplus when a `share` is perverse; the mean consumer `is_usual`."""
        if not is_usual:
            return f"On average people {self.perverse}, so no surplus exists. {self.remedy}"
        some = f"{share:.2g} of consumers{who}" if share else "Some consumers come near those who"
        return (
            f"{some} {self.perverse}, so the mean surplus does not exist. It is the mean change in "
            f"utility over the mean marginal utility of money. {self.remedy}"
        )
