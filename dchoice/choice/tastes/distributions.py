"""The distributions of random coefficients, each as a function of a normal index."""

import functools
import math
import re
from collections.abc import Callable, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf, erfc
from jaxtyping import Array, Float

from dchoice.errors import DchoiceError, check_option
from dchoice.kernels.mixing import lognormal
from dchoice.runtime.pins import Pin
from dchoice.tables import INDEX, Note

DISTRIBUTIONS = (
    "normal",
    "lognormal",
    "-lognormal",
    "censored",
    "-censored",
    "triangular",
    "uniform",
    "zero-triangular",
    "bounded(low, high)",
)

# Half the width, in standard deviations, over which the likelihood rounds a censored taste's kink.
_ROUNDING = 0.1


FROM_ZERO = "zero-triangular"
# What a taste is, where its parameters are those of a normal index; and where they are its own.
_OF_INDEX = {
    "lognormal": "lognormal, exp(index)",
    "-lognormal": "negative lognormal, -exp(index)",
    "censored": "censored normal, max(index, 0)",
    "-censored": "censored normal, min(index, 0)",
}
_MEANINGS = {
    "triangular": "triangular, within sqrt(6) sd of its mean",
    "uniform": "uniform, within sqrt(3) sd of its mean",
    "zero-triangular": "triangular, from zero to twice its mean",
}


_INDEXES = np.sinh(np.linspace(-5, 5, 1001))


class Transform(str):
    """A user's function of the index. As text it is a digest of what the function computes."""

    pin: Pin

    @classmethod
    def of(cls, label: str, function: Callable[[Array], Array]) -> Self:
        """That of a coefficient, or a refusal."""
        name = f"The distribution of {label!r}"
        try:
            pin = Pin.of(name, function, np.zeros(()))
            is_number = jax.eval_shape(function, 0.0).shape == ()
        except Exception as error:
            raise DchoiceError(f"{name} fails on a number: {error}. Use jax.numpy.") from error
        if not is_number or not np.isfinite(_tabulated(pin)[:, len(_INDEXES) // 2]).all():
            raise DchoiceError(
                f"{name} must give one finite number, with a slope, at an index of 0."
            )
        result = cls(f"own {pin.digest}")
        result.pin = pin
        return result

    def __call__(self, index: Array) -> Array:
        """The tastes."""
        self.pin.check()
        with self.pin.tracing():
            return jnp.vectorize(self.pin.function)(index).astype(index.dtype)

    @property
    def numbers(self) -> list[float]:
        """Its values at a few indexes."""
        return np.nan_to_num(_tabulated(self.pin)[0, 300:701:100]).tolist()

    @property
    def turns_at_zero(self) -> bool:
        """Whether it is not monotone and reaches zero, which its ends then need not show."""
        values = _tabulated(self.pin)[0, abs(_INDEXES) < 40]
        is_near = abs(values[1:]) <= abs(steps := np.diff(values))
        return bool(is_near.any() and (steps > 0).any() and (steps < 0).any())

    def nearest(self, taste: float, unit: float) -> tuple[float, float]:
        """An index that gives about this taste, where the function is not flat; and its slope."""
        values, slopes = _tabulated(self.pin)
        flatness = (unit / (abs(slopes) + 1e-30)) ** 0.5
        misses = ((values - taste) / unit) ** 2 + 0.01 * (_INDEXES**2 + flatness)
        best = np.nanargmin(misses)
        return float(_INDEXES[best]), float(abs(slopes[best]) + 1e-30)


@functools.lru_cache(maxsize=64)
@jax.enable_x64(True)
def _tabulated(pin: Pin) -> Float[np.ndarray, "2 indexes"]:
    with_slopes = jax.vmap(jax.value_and_grad(lambda index: 1.0 * pin.function(index)))
    with pin.tracing():
        return np.array(jax.jit(with_slopes)(_INDEXES))


def sign_of(distribution: str) -> int:
    """The sign that a distribution imposes, or 0."""
    if not distribution.endswith(("lognormal", "censored")):
        return 0
    return -1 if distribution.startswith("-") else 1


def range_of(distribution: str) -> tuple[float, float] | None:
    """The ends of "bounded(low, high)"; None for another distribution."""
    if not distribution.startswith("bounded"):
        return None
    try:
        low, high = map(float, re.sub(r"^bounded\s*\((.*)\)$", r"\1", distribution).split(","))
    except ValueError:
        low = high = math.nan
    if not -math.inf < low < high < math.inf:
        raise DchoiceError(
            f"{distribution!r} needs two finite ends, the lower first, as in 'bounded(-5, 0)'."
        )
    return low, high


def as_distributions(random: Any) -> Any:
    """A private copy of `random`, in standard spellings."""
    if not isinstance(random, Mapping):
        return random
    return {
        key: name if callable(name) else re.sub(r"(?<=censored).normal$", "", str(name))
        for key, name in random.items()
    }


def check_distribution(name: str) -> None:
    """Refuse a name that is no distribution's."""
    if callable(name):
        raise DchoiceError("A function as a distribution is for models of people's choices.")
    if not range_of(name):
        check_option("distribution", name, DISTRIBUTIONS)


def of_index(name: str, index: Array) -> Array:
    """A taste that is a function of its index alone: not a triangular or a uniform one."""
    if isinstance(name, Transform):
        return name(index)
    if ends := range_of(name):
        # From the nearer end, so that a taste never rounds to it.
        side = jnp.where(index > 0, -1, 1)
        gap = (ends[1] - ends[0]) * jax.nn.sigmoid(side * index)
        return jnp.where(index > 0, ends[1] - gap, ends[0] + gap)
    if not (sign := sign_of(name)):
        return index
    return sign * (lognormal(index) if name.endswith("lognormal") else jnp.maximum(sign * index, 0))


def taste_of(name: str, centre: Array, offset: Array, sd: Array, rounded: bool) -> Array:
    """The taste at an index of centre + offset, whose sd is known."""
    if rounded and name.endswith("censored"):
        return sign_of(name) * _rounded_ramp(sign_of(name) * (centre + offset), _ROUNDING * sd)
    if not name.endswith(("uniform", "triangular")):
        return of_index(name, centre + offset)
    # Bounded tastes are quantiles of the index's normal law, so correlation is a Gaussian copula.
    z = offset / (sd * math.sqrt(2))
    if name == "uniform":
        return centre + math.sqrt(3) * sd * erf(z)
    side = jnp.where(z < 0, -1, 1)
    reach = abs(centre) if name == FROM_ZERO else math.sqrt(6) * sd
    return centre + reach * side * (1 - jnp.sqrt(erfc(jnp.minimum(side * z, 6))))


def _rounded_ramp(index: Array, width: Array) -> Array:
    """max(index, 0), convolved with a fourth-order kernel on (-width, width).

    Autodiff sees no curvature at a true kink, so the Hessian would miss the mass that crosses it
    and the standard errors would be wrong. The rounding moves an integral by O(width^4).
    """
    u = jnp.clip(index / width, -1, 1)
    curve = 5 / 64 + u / 2 + (15 / 32) * (3 * u**2 / 2 - 5 * u**4 / 6 + 7 * u**6 / 30)
    return jnp.where(index >= width, index, jnp.where(index <= -width, 0, width * curve))


def note_of(label: str, name: str) -> Note:
    """What a summary says of a taste that is not normal."""
    if name in _MEANINGS:
        return Note(f"{{}} is {_MEANINGS[name]}.", label)
    meaning = _OF_INDEX.get(name, f"{name}, a logistic curve of an index")
    meaning = "your own function of an index" if isinstance(name, Transform) else meaning
    return Note(f"{{}} is {meaning}; its rows describe the normal index.", label, INDEX, (label,))
