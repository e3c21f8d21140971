"""Utility in money: what a coefficient is worth, and consumer surplus (Small and Rosen 1981)."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from dchoice import runtime
from dchoice.data.design import Design
from dchoice.errors import DchoiceError
from dchoice.estimation.panel import Person
from dchoice.kernels.logit import ABSENT
from dchoice.models.gaps import over_people


def in_money(
    weights: Float[np.ndarray, " columns"],
    slope: Float[np.ndarray, " columns"],
    labels: list[str],
    price: str,
) -> pd.Series:
    """Coefficients over the marginal disutility of price, given each column's slope in it."""
    if not slope.any():
        raise DchoiceError(f"The formula does not use {price!r}. Name the price column.")
    return pd.Series(weights / -(slope @ weights), labels)[slope == 0]


def surplus_by_occasion(
    kernel: Any,
    data: Callable[[Design, np.ndarray], Any],
    theta: np.ndarray,
    designs: list[Design],
    slopes: Float[np.ndarray, "occasions alternatives columns"],
    seed: int,
) -> Float[np.ndarray, "occasions 3"]:
    """For the last design less the first, or for a lone one: the log-sum in money.

    The columns are its mean over tastes; the same at the mean marginal utility of money, which is
    that at the first design; and the share of tastes for which that utility is not positive.

    Args:
        kernel: A `SequenceKernel`.
        data: Gives some people's `Trips` on a design.
        theta, designs, seed: What to evaluate.
        slopes: The derivative of the first design's columns in price.
    """
    base, result = designs[0], np.zeros((len(slopes), 3))
    slopes = np.pad(slopes, ((0, 0), (0, 0), (0, base.x.shape[-1] - slopes.shape[-1])))

    def person(who: np.ndarray, rows: np.ndarray) -> tuple:
        trips = [data(design, who) for design in designs]
        return Person(trips, kernel.draw(trips[0], who, seed)), slopes[rows]

    with runtime.precision():
        work = 8 * len(base.inside) * (kernel.normals.draws if kernel.normals else 1)
        for _, rows, real, found in over_people(
            _surplus, (kernel, theta, base.inside), person, base, work
        ):
            result[rows[real]] = found[real]
    return result


def _surplus(shared: tuple, own: tuple) -> Float[Array, "occasions 3"]:
    kernel, theta, inside = shared
    (trips, z, _), slopes = own
    z = jnp.zeros((0, 1)) if z is None else z.astype(theta.dtype)

    def values(x: Array, version: Any) -> Array:
        return kernel.values_at(theta, version._replace(x=x), z)[0]

    change = jax.jvp(lambda x: values(x, trips[0]), (trips[0].x,), (slopes,))[1]
    priced = (trips[0].available & inside)[..., None]
    money = -(change * priced).sum(axis=1) / jnp.maximum(priced.sum(axis=1), 1)
    money = jnp.where(priced.any(axis=1), money, 1)
    sums = [
        jax.nn.logsumexp(jnp.where(each.available[..., None], values(each.x, each), ABSENT), axis=1)
        for each in trips
    ]
    gain = sums[-1] - sums[0] * (len(sums) > 1)
    return jnp.stack(
        [(gain / money).mean(-1), gain.mean(-1) / money.mean(-1), (money <= 0).mean(-1)], 1
    )
