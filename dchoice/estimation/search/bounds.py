"""Bounds on natural values, by an active set: a parameter that crosses one is held on it."""

import dataclasses
import numbers
from collections.abc import Mapping, Sequence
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
    """The lowest and highest value of each parameter, and the user's own restriction."""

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
        return cls(low, high, restriction)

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
        if not self.given or not (beyond := self.beyond(restriction, searched)).any():
            return searched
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
        released: set[bytes] = set()
        while self.given and np.isfinite(optimum.point.loglik):
            now, searched = optimum.objective.restriction, optimum.point.searched
            values, theta = (
                np.clip(now.natural(searched), self.low, self.high),
                now.expand(searched),
            )
            active = self.active(now) & ~self.restriction.held
            wanted = active | self.beyond(now, searched)
            if (wanted == active).all():
                wanted = active & ~self._pulled_inward(optimum, active, values)
                if (wanted == active).all() or active.tobytes() in released:
                    break
                released.add(active.tobytes())
            restriction = self.holding(wanted, values, theta)
            objective = dataclasses.replace(optimum.objective, restriction=restriction)
            # A search that ran far beyond a bound may have led the other parameters astray.
            starts = [restriction.searched(k) for k in (theta, self.restriction.expand(first))]
            reached = np.nan_to_num([objective.at(each).loglik for each in starts], nan=-np.inf)
            optimum = climb(objective, starts[reached.argmax()], iterations, progress)
        return optimum

    def beyond(self, restriction: Restriction, searched: Theta) -> Mask:
        values = restriction.natural(searched)
        return ~restriction.held & ((values < self.low) | (values > self.high))

    def _labelled(self, which: Mask, values: Theta) -> dict[str, float]:
        return dict(zip(self.restriction.parameters.named(which), values[which], strict=True))

    def holding(self, active: Mask, values: Theta, theta: Theta) -> Restriction:
        own = self.restriction
        fixed = self._labelled(own.fixed, own.values) | self._labelled(active, values)
        return Restriction.of(own.parameters, fixed, theta, own.ties)

    def _pulled_inward(self, optimum: Optimum, active: Mask, values: Theta) -> Mask:
        objective, pulled = optimum.objective, np.zeros_like(active)
        theta = objective.restriction.expand(optimum.point.searched)
        if not active.any():
            return pulled
        found = objective.likelihood._evaluated(theta.astype(objective.dtype))
        for place in np.flatnonzero(active):
            step = 1e-6 * min(objective.scale[place], self.high[place] - self.low[place])
            moved = values.copy()
            moved[place] += step if values[place] == self.low[place] else -step
            nudged = self.holding(active, moved, theta)
            change = nudged.expand(nudged.searched(theta)) - theta
            # A pull of less than a thousandth of its own noise is none.
            noise = np.sqrt(change @ found.information @ change)
            pulled[place] = found.gradient @ change > 1e-3 * noise
        return pulled
