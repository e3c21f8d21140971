"""Maximise many likelihoods of one shape as a single vmapped computation."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dchoice import runtime
from dchoice.errors import collected_warnings
from dchoice.estimation.likelihood import Likelihood, Theta
from dchoice.estimation.search.quasi_newton import maximize

# A fit's working memory, as a multiple of its data and draws; and a limit where memory is unknown.
_WORKING_SET, _HOST_BYTES, _MOST = 64, 2**30, 256
# The slowest fit holds up its batch, so one that needs more steps takes them alone.
_ITERATIONS, _RECENTRINGS = 60, 3


def fits_at_once(build: Callable[[], Likelihood]) -> int:
    """How many likelihoods like this one the device's memory can maximise together."""
    try:
        with runtime.precision(), collected_warnings():
            size = sum(leaf.nbytes for leaf in jax.tree.leaves(build()))
    except Exception:
        return _MOST  # It has no likelihood, or its replications will report the fault.
    return int(np.clip((runtime.device_memory() or _HOST_BYTES) // (_WORKING_SET * size), 1, _MOST))


def starts_together(
    builders: Sequence[Callable[[], Likelihood | None]], width: int, dtype: str
) -> list[dict[str, float] | None]:
    """Each likelihood's maximum by label, or None where it was not found.

    Batches are padded to `width`, so each shape compiles once.
    """
    starts: list[Any] = [None] * len(builders)
    with runtime.precision(dtype):
        likelihoods = [build() for build in builders]
        alike: dict[Any, list] = defaultdict(list)
        for place, likelihood in enumerate(likelihoods):
            leaves, structure = jax.tree.flatten(likelihood)
            if leaves:
                alike[structure, tuple(leaf.shape for leaf in leaves)].append(place)
        for places in (each for each in alike.values() if len(each) > min(1, width - 1)):
            members = [likelihoods[place] for place in np.resize(places, width)]
            stacked = jax.tree.map(lambda *each: np.stack(each), *members)
            thetas, found = jax.device_get(runtime.compiled(_maximize_all, False)(stacked))
            for place, theta, converged in zip(places, thetas, found, strict=False):
                parameters = stacked.parameters
                if converged:
                    values = parameters.natural(theta.astype(float)).tolist()
                    starts[place] = dict(zip(parameters.labels, values, strict=True))
    return starts


@jax.vmap
def _maximize_all(likelihood: Likelihood) -> tuple[Theta, Any]:
    def climb(_: int, state: tuple) -> tuple:
        found = maximize(likelihood.adapt(state[0]), state[0], _ITERATIONS)
        return found.theta, found.converged

    rounds = _RECENTRINGS if likelihood._is_adaptive else 1
    return jax.lax.fori_loop(0, rounds, climb, (likelihood.start, jnp.zeros((), bool)))
