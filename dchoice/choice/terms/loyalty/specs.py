"""The kinds of loyalty that a model may name, and the terms that they stand for."""

import dataclasses
import numbers
from typing import Any, Self, final

import equinox as eqx

from dchoice import limits
from dchoice.choice.part import Description
from dchoice.choice.terms.bound import Bound, Mechanism, Setting
from dchoice.choice.terms.loyalty.attribute import Attribute, learned
from dchoice.choice.terms.loyalty.first_choice import FirstChoice
from dchoice.choice.terms.loyalty.first_state import FirstState
from dchoice.choice.terms.loyalty.state import LOYALTY, START_DECAY, LoyaltyState
from dchoice.choice.terms.price_process import estimate_process
from dchoice.data.choices.grid import Grid
from dchoice.data.coding.design import Coding, Design
from dchoice.errors import DchoiceError, check_count, check_option, check_part
from dchoice.spec import Spec

_STARTS = ("zero", "observed", "conditioned")


class Loyalty(Spec):
    """A state for each alternative that purchases move. The outside option leaves it unchanged."""

    initial: eqx.AbstractVar[str]
    by: eqx.AbstractVar[str | None]

    def __check_init__(self) -> None:
        check_part("by", self.by, str, "'brand', one column; for several, list one loyalty each")

    @property
    def _decay(self) -> float | None:
        """None if it is estimated."""
        return 0.0


@final
class LastChoice(Loyalty):
    """The state is 1 for the alternative bought last, and 0 for the others.

    Args:
        initial: "zero" starts everyone with no loyalty. "observed" conditions on each person's
            first purchase, leaving it and any occasions before it out of the likelihood.
            "conditioned" also lets that purchase shift the taste for its brand (Wooldridge 2005).
            "stationary" sums the first state out over its equilibrium law, with prices that are
            independent over occasions; "markov" lets them be a chain, and conditions on the first.
        price: For those two, the variable whose values make the price states. By default it is
            `price`, or else the formula's first term.
        states: The most price states; k-means finds them.
        steps: For "markov", how many occasions back to follow prices; by default their memory
            decides.
        by: A column, such as "brand", to whose levels people are loyal. By default they are loyal
            to the alternatives.

    Examples:
        >>> fit = dc.Logit("price", loyalty=dc.LastChoice("observed")).fit(dc.datasets.catsup())
        >>> bool(fit.params["loyalty"] > 0)
        True
    """

    initial: str = "zero"
    price: str | None = eqx.field(default=None, kw_only=True)
    states: int = eqx.field(default=100, kw_only=True)
    steps: int | None = eqx.field(default=None, kw_only=True)
    by: str | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        check_option("`initial` state", self.initial, (*_STARTS, "stationary", "markov"))
        check_count("states", self.states, most=limits.STATES)
        check_count("steps", 1 if self.steps is None else self.steps, most=limits.PURCHASES)

    @property
    def _idle(self) -> dict[str, str]:
        names = ("price", "states") * (self.initial in _STARTS) + ("steps",) * (
            self.initial != "markov"
        )
        return dict.fromkeys(names, f"loyalty has initial={self.initial!r}")


@final
class Smoothed(Loyalty):
    """Guadagni and Little's (1983) exponentially smoothed purchases.

    Args:
        decay: The weight on the old state (theta in Keane 2013, eq. 31), from 0 up to but not
            including 1. None estimates it, as `loyalty_decay`.
        initial: "zero", "observed" or "conditioned", as for `LastChoice`.
        by: As for `LastChoice`.

    Examples:
        >>> fit = dc.Logit("price", loyalty=dc.Smoothed()).fit(dc.datasets.catsup())
        >>> fit.params[["loyalty", "loyalty_decay"]].round(2).to_dict()
        {'loyalty': 3.17, 'loyalty_decay': 0.8}
    """

    decay: float | None = None
    initial: str = eqx.field(default="zero", kw_only=True)
    by: str | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        check_option("`initial` state of smoothed loyalty", self.initial, _STARTS)
        known = isinstance(self.decay, numbers.Real) and 0 <= float(self.decay) < 1
        if self.decay is not None and not known:
            raise DchoiceError(
                f"`decay` must be at least 0 and below 1, or None to estimate it; "
                f"got {self.decay!r}."
            )

    @property
    def _decay(self) -> float | None:
        return None if self.decay is None else float(self.decay)


Loyalties = Loyalty | tuple[Loyalty, ...] | None


def as_loyalties(value: Any) -> Loyalties:
    """A model's `loyalty`, checked. A list of one is that one."""
    listed = tuple(value) if isinstance(value, list | tuple) else () if value is None else (value,)
    for loyalty in listed:
        check_part("loyalty", loyalty or "None", Loyalty, "dc.Smoothed() or dc.LastChoice()")
    if len({loyalty.by for loyalty in listed}) < len(listed):
        raise DchoiceError("Several loyalties each need another `by`, as in 'brand' and 'size'.")
    return listed if len(listed) > 1 else next(iter(listed), None)


@dataclasses.dataclass(frozen=True)
class Habit(Mechanism):
    """One of a model's loyalties. Among several, its labels end in its `by`, in brackets."""

    loyalty: Loyalty
    is_alone: bool

    @classmethod
    def each(cls, loyalties: Loyalties) -> list[Self]:
        """Those of a model."""
        if isinstance(loyalties, tuple):
            return [cls(loyalty, False) for loyalty in loyalties]
        return [] if loyalties is None else [cls(loyalties, True)]

    @property
    def _tag(self) -> str:
        return "" if self.is_alone or self.loyalty.by is None else f"[{self.loyalty.by}]"

    @property
    def _first_decay(self) -> float:
        return START_DECAY if self.loyalty._decay is None else self.loyalty._decay

    @property
    def _kinds(self) -> dict[str, str]:
        initial = self.loyalty.initial
        present = {
            "loyalty": "loyalty",
            "several loyalties": not self.is_alone and "several loyalties",
            "first-state law": initial not in _STARTS and initial,
        }
        return {kind: name for kind, name in present.items() if name}

    def _learn(self, design: Design, grid: Grid) -> dict[str, Any]:
        spec = self.loyalty
        found: dict[str, Any] = {} if spec.by is None else learned(grid, spec.by)
        if isinstance(spec, LastChoice) and spec.initial not in _STARTS:
            process = spec.initial == "markov", spec.price, spec.states, spec.steps
            found["prices"] = estimate_process(design, *process)
        return found

    def _coefficients(self, coding: Coding) -> list[str]:
        first = self._first_choice(coding)
        return [*(first.labels(coding, self._tag) if first else []), LOYALTY + self._tag]

    def _first_choice(self, coding: Coding) -> FirstChoice | None:
        if self.loyalty.initial != "conditioned":
            return None
        return FirstChoice.of(coding, self._first_decay, Attribute.of(coding, self.loyalty.by))

    def _bind(self, setting: Setting) -> list[Bound]:
        coding, decay, by = setting.coding, self.loyalty._decay, self.loyalty.by
        label, decay_label = LOYALTY + self._tag, f"loyalty_decay{self._tag}"
        column, attribute = setting.names.labels.index(label), Attribute.of(coding, by)
        initial = self.loyalty.initial.replace("conditioned", "observed")
        about = Description(
            [decay_label] * (decay is None),
            notes=[f"Loyalty is to the {by}."] * (by is not None and self.is_alone),
            features={f"loyalty{f' by {by}' * bool(by)} with initial={initial!r}": [label]},
            implied={} if decay is None else {decay_label: decay},
            valued={column: ()},
            ridge=column if decay is None else None,
        )
        law = None
        if (process := coding.learned.get("prices")) is not None:
            facts = {"First state": f"{initial}, on {len(process['centres'])} price states"}
            about = dataclasses.replace(about, facts=facts, lacks="process of prices")
            law = FirstState.of(process, len(coding.brands), attribute)
        estimated = START_DECAY if decay is None else None
        state = LoyaltyState(estimated, decay, initial == "observed", law, attribute)
        first = [k.bound(setting, self._tag)] if (k := self._first_choice(coding)) else []
        return [*first, setting.bind(state, about, {LOYALTY: column})]
