"""Independent runs of a simulation that conditions on a past: their pool, and its error."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from dchoice.errors import warn

Table = Float[np.ndarray, "rows columns"]
# One run's log probability of each row's past, and its means given that past.
Run = tuple[Float[np.ndarray, " rows"], Table]
NOISY = "The past leaves few of the simulated tastes, shocks or signals with any weight"
_RUNS = 2, 4, 8, 16


class Pooled(NamedTuple):
    """The numbers from all the runs, and from all but each one; or else their typical `error`."""

    values: Table
    jackknife: Float[np.ndarray, "runs rows columns"]
    error: float | None = None

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Pooled":
        """A function of the table, which must also take a leading axis."""
        with np.errstate(all="ignore"):
            return Pooled(function(self.values), function(self.jackknife))

    @property
    def errors(self) -> Table:
        """Each number's simulation error."""
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(self.jackknife.std(axis=0) * np.sqrt(len(self.jackknife) - 1))

    @property
    def typical_error(self) -> float:
        """The root mean square of those."""
        return float(np.sqrt((self.errors**2).mean())) if self.error is None else self.error

    def error_of_logs(self) -> float:
        """That of the sum of a column of people's log probabilities, with its bias.

        People's errors are independent, except as they share a posterior's draws.
        """
        together = self.map(lambda logs: logs.sum(axis=-2, keepdims=True)).errors.item()
        variance = (self.errors**2).sum()
        return float(np.hypot(max(together, variance**0.5), variance / 2))


def pooled(
    run: Callable[[int], Run],
    finish: Callable[[np.ndarray], np.ndarray],
    tolerance: Callable[[Table], Table | float],
    is_exact: bool,
    counts: tuple[int, ...] = _RUNS,
) -> Pooled:
    """`finish` of the means, from as many runs as bring its errors within their `tolerance`.

    Runs count by the probability that they give to the past, as their points would in one run.
    """
    runs = [run(0)]
    if is_exact:
        return Pooled(runs[0][1], runs[0][1][None]).map(finish)
    for count in counts:
        runs += map(run, range(len(runs), count))
        logs, means = map(np.stack, zip(*runs, strict=True))
        subsets: list[slice | np.ndarray] = [
            slice(None),
            *(np.arange(count) != k for k in range(count)),
        ]
        whole, *parts = (
            np.einsum("rn,rnk->nk", special.softmax(logs[some], axis=0), means[some])
            for some in subsets
        )
        result = Pooled(whole, np.stack(parts)).map(finish)
        # The fourth power lets a few long pasts be heard among many short ones.
        with np.errstate(over="ignore"):
            excess = np.nanmean((result.errors / tolerance(result.values)) ** 4) ** 0.25
        if not excess > 1:
            break
    if excess > 2:
        warn(
            f"{NOISY}, so the result is noisy: its error is in `attrs['simulation_error']`. Pass "
            "many more `draws`, such as 16384."
        )
    return result
