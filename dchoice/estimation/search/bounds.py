"""Bounds on natural values, by an active set: a parameter that crosses one is held on it."""

import dataclasses
import functools
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Self

import numpy as np
from jaxtyping import Bool

from dchoice.errors import DchoiceError, listing
from dchoice.estimation.search.climb import Optimum, Progress, climb
from dchoice.estimation.search.restriction import Restriction, Theta

Bounds = Mapping[str, Sequence[float | None]] | None
Mask = Bool[np.ndarray, " size"]


@dataclasses.dataclass(frozen=True, eq=False)
class Box:
    """The lowest and highest value of each parameter, and the user's restriction under them."""

    low: Theta
    high: Theta
    restriction: Restriction

    @classmethod
    def of(cls, restriction: Restriction, bounds: Bounds) -> Self:
        """The box that `bounds` asks for. Tied parameters share theirs."""
        parameters, example = restriction.parameters, "as in {'price': (None, 0)}"
        if not isinstance(bounds := {} if bounds is None else bounds, Mapping):
            raise DchoiceError(f"`bounds` must map labels to pairs, {example}.")
        parameters.read(dict.fromkeys(bounds, 0), "bounds")
        low, high = np.full((2, len(parameters.labels)), [[-np.inf], [np.inf]])
        for label, pair in bounds.items():
            ends = list(pair) if isinstance(pair, Sequence | np.ndarray) else []
            if len(ends) != 2 or not all(isinstance(k, numbers.Real | None) for k in ends):
                raise DchoiceError(f"`bounds` gives {label!r} {pair!r}. Give a pair, {example}.")
            group = next((each for each in restriction.ties if label in each), [label])
            own = np.isin(parameters.labels, group)
            low[own] = np.maximum(low[own], -np.inf if ends[0] is None else ends[0])
            high[own] = np.minimum(high[own], np.inf if ends[1] is None else ends[1])
        least, most = parameters.limits()
        if (empty := ~(np.maximum(low, least) < np.minimum(high, most))).any():
            raise DchoiceError(
                f"`bounds` leave {listing(parameters.named(empty))} no range. Give the lower end "
                "first, or use `fixed=` for a single value."
            )
        values = restriction.values
        if (beyond := restriction.fixed & ((values < low) | (values > high))).any():
            raise DchoiceError(f"`fixed` puts {listing(parameters.named(beyond))} out of `bounds`.")
        ranges = (low, high) if bounds else None
        return cls(low, high, dataclasses.replace(restriction, bounds=ranges))

    @property
    def given(self) -> dict[str, list[float | None]]:
        """The bounds as plain data."""
        rows = zip(self.restriction.parameters.labels, self.low, self.high, strict=True)
        return {
            label: [float(each) if np.isfinite(each) else None for each in ends]
            for label, *ends in rows
            if np.isfinite(ends).any()
        }

    def inside(self, searched: Theta) -> Theta:
        """The nearest start within the bounds."""
        restriction = self.restriction
        if not self.given or not self.beyond(restriction, searched).any():
            return searched
        searched = restriction.canonical(searched)
        beyond = self.beyond(restriction, searched)
        values = self._labelled(beyond, np.clip(restriction.natural(searched), self.low, self.high))
        theta = restriction.parameters.unconstrained(values, restriction.expand(searched), "bounds")
        return restriction.searched(theta)

    def active(self, restriction: Restriction) -> Mask:
        """The parameters that a search holds on a bound."""
        return restriction.fixed & ~self.restriction.fixed

    def settle(
        self, optimum: Optimum, first: Theta, iterations: int, progress: Progress
    ) -> Optimum:
        """Climb on until nothing is beyond a bound, and nothing on one is pulled inward."""
        active = ActiveSet(self, optimum.objective.scale, 1e-6)
        while self.given and np.isfinite(optimum.point.loglik):
            now, searched = optimum.objective.restriction, optimum.point.searched
            restriction = active.revised(now, searched, functools.partial(_pulls, optimum))
            if restriction is None:
                break
            objective = dataclasses.replace(optimum.objective, restriction=restriction)
            # A search that ran far beyond a bound may have led the other parameters astray.
            thetas = now.expand(searched), self.restriction.expand(first)
            starts = [restriction.searched(theta) for theta in thetas]
            reached = np.nan_to_num([objective.at(start).loglik for start in starts], nan=-np.inf)
            optimum = climb(objective, starts[reached.argmax()], iterations, progress)
        return optimum

    def beyond(self, restriction: Restriction, searched: Theta) -> Mask:
        """The free parameters that are out of bounds."""
        values = restriction.natural(searched)
        return ~restriction.held & ((values < self.low) | (values > self.high))

    def _labelled(self, which: Mask, values: Theta) -> dict[str, float]:
        return dict(zip(self.restriction.parameters.named(which), values[which], strict=True))

    def holding(self, active: Mask, values: Theta, theta: Theta) -> Restriction:
        """The user's restriction, with the `active` parameters held at their `values` too."""
        users = self.restriction
        fixed = self._labelled(users.fixed, users.values) | self._labelled(active, values)
        holding = Restriction.of(users.parameters, fixed, theta, users.ties)
        return dataclasses.replace(holding, bounds=users.bounds)


class ActiveSet:
    """It says after each search which parameters the next one holds on a bound.

    All that are beyond one are held, or else all that are pulled inward are let go. If that comes
    round in a circle, only the first of either changes, which ends for a quadratic criterion.

    Attributes:
        unsettled: At the end, those that would leave their bound, but come back when let go.
    """

    def __init__(self, box: Box, scale: Theta, nudge: float) -> None:
        """A pull is measured over a `nudge` of the parameter's scale or range."""
        self._box, self._steps = box, nudge * np.minimum(scale, box.high - box.low)
        self._visited: set[tuple[bytes, bytes]] = set()
        self._singly, self.unsettled = False, np.zeros(len(scale), bool)

    def revised(
        self, now: Restriction, searched: Theta, pulls: Callable[[list[Restriction]], list[float]]
    ) -> Restriction | None:
        """The next search's restriction, or None at the end.

        For restrictions that each move one parameter inward, `pulls` gives about how many standard
        errors further that way the optimum is.
        """
        box, theta = self._box, now.expand(searched)
        values = np.clip(now.natural(searched), box.low, box.high)
        active, beyond = box.active(now) & ~box.restriction.held, box.beyond(now, searched)
        changing, corner = beyond.copy(), (active.tobytes(), values[active].tobytes())
        if corner in self._visited and not self._singly:
            self._singly, self._visited = True, set()
        if active.any() and (self._singly or not beyond.any()):
            moves = np.diag(np.where(values == box.low, self._steps, -self._steps))[active]
            nudged = [box.holding(active, values + move, theta) for move in moves]
            # A pull of less than a thousandth of its own noise is none.
            changing[active] = np.array(pulls(nudged)) > 1e-3
        if corner in self._visited:
            self.unsettled, changing = changing & ~beyond.any(), beyond
        elif self._singly:
            changing &= changing.cumsum() == 1
        self._visited.add(corner)
        return box.holding(active ^ changing, values, theta) if changing.any() else None


def _pulls(optimum: Optimum, nudged: list[Restriction]) -> list[float]:
    objective = optimum.objective
    theta = objective.restriction.expand(optimum.point.searched)
    at = objective.likelihood._evaluated(theta.astype(objective.dtype))
    moves = (restriction.expand(restriction.searched(theta)) - theta for restriction in nudged)
    return [at.gradient @ move / (np.sqrt(move @ at.information @ move) or 1) for move in moves]
