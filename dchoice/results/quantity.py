"""Numbers that depend on theta, with their exact derivatives."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from dchoice import runtime
from dchoice.errors import collected_warnings, warn
from dchoice.estimation.likelihood import Theta

Thetas = Float[np.ndarray, "draws size"]
Totals = Float[np.ndarray, "draws *shape"]
Values = Float[np.ndarray, "draws rows"]
# How many units a sum's simulation error is told from.
CHECKED = 32


@dataclasses.dataclass(frozen=True)
class Quantity:
    """A heavy JAX function of theta, and then a light map of its totals on the host.

    Attributes:
        index: The numbers' labels.
        measure: Gives the totals at some thetas, along a last axis: their values, and if its flag
            is set, then their derivatives.
        finish: From the totals to the numbers. It chooses among rules, and warns, by the real part
            of the typical draw; its arithmetic must also take complex numbers.
        statistic: What the numbers turned out to be, if the labels do not say.
        limits: The range of each number.
        is_costly: Whether each theta takes a pass over the data.
        drawn: For numbers that are uncertain even given theta, as through a Kalman filter's states:
            it draws them at some thetas, from a seed. The derivatives of `measure` then go on past
            theta's, in independent standard normal errors.
        is_simulated: Whether `measure` ends in `CHECKED` independent parts of its simulation error.
    """

    index: pd.Index
    measure: Callable[[Thetas, bool], Totals]
    finish: Callable[[Totals], Values]
    statistic: Callable[[], str | None] | None = None
    limits: tuple[Any, Any] = (-np.inf, np.inf)
    is_costly: bool = True
    drawn: Callable[[Thetas, int], Values] | None = None
    is_simulated: bool = False

    def watched(self) -> tuple["Quantity", Float[np.ndarray, " rows"]]:
        """The plain quantity, and the simulation errors, which are filled in as it is measured."""
        errors = np.zeros(len(self.index))

        def measure(thetas: Thetas, slopes: bool) -> Totals:
            totals = self.measure(thetas, slopes)
            moved = totals[..., 0] + np.moveaxis(totals[..., -CHECKED:], -1, 0)
            with collected_warnings():
                numbers = np.array([self._finished(k) for k in (*moved, totals[..., 0])])
            moves = np.median(np.nan_to_num(numbers[:-1] - numbers[-1]), axis=1)
            errors[:] = np.linalg.norm(moves, axis=0)
            return totals[..., :-CHECKED]

        if not self.is_simulated:
            return self, errors
        return dataclasses.replace(self, measure=measure, is_simulated=False), errors

    def at(self, thetas: Thetas) -> Values:
        """The numbers at each theta."""
        return self._finished(self.measure(thetas, False)[..., 0])

    def with_slopes(
        self, theta: Theta
    ) -> tuple[Float[np.ndarray, " rows"], Float[np.ndarray, "rows size"]]:
        """The numbers and their derivatives; the complex step carries those through `finish`."""
        totals = np.moveaxis(self.measure(theta[None], True)[0], -1, 0)
        found = self._finished(totals[0] + 1e-100j * totals[1:])
        return found[0].real, np.where(np.isnan(found[0].real), np.nan, found.imag * 1e100).T

    def _finished(self, totals: Totals) -> Values:
        with np.errstate(all="ignore"):
            return self.finish(totals)


def with_simulation_error(
    table: pd.DataFrame, errors: np.ndarray, estimates: Any, std_errors: Any = np.nan
) -> pd.DataFrame:
    """The table with the largest of the errors in its `attrs`, after a warning if they matter."""
    table.attrs["simulation_error"] = largest = float(errors.max(initial=0))
    matters = errors > 0.01 * np.nan_to_num(np.abs(estimates)).max(initial=0)
    if (matters & ~(4 * errors < std_errors)).any():
        warn(
            f"These numbers are noisy: their simulation error is up to {largest:.2g}. Pass more "
            "`draws`, such as 16384."
        )
    return table


def with_derivatives(
    function: Callable[[Theta], Array], theta: Theta, wanted: bool
) -> Float[Array, "*shape terms"]:
    """A function's value along a last axis, followed if `wanted` by its derivatives in theta.

    They are taken in the cheaper mode, and on the CPU one at a time to keep memory small.
    """
    if not wanted:
        return function(theta)[..., None]
    value, forward = jax.linearize(function, theta)
    if 3 * value.size < len(theta):
        backward = jax.linear_transpose(forward, theta)
        rows = np.eye(value.size, dtype=theta.dtype).reshape(-1, *value.shape)
        slopes = runtime.map_rows(backward, rows)[0].reshape(*value.shape, len(theta))
    else:
        slopes = jnp.moveaxis(
            runtime.map_rows(forward, np.eye(len(theta), dtype=theta.dtype)), 0, -1
        )
    return jnp.concatenate([value[..., None], slopes], axis=-1)


def typical(totals: Totals) -> np.ndarray:
    """The median draw's totals, by which a rule is chosen for all."""
    return np.median(totals.real, axis=0)
