"""The posterior of any likelihood of few parameters, by NumPyro's No-U-Turn sampler.

It moves in coordinates in which the posterior is about standard normal, which are found at the
mode. So even the first draws of the warm-up take few steps.
"""

import dataclasses
import threading
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.infer import NUTS
from numpyro.infer.util import ParamInfo
from scipy import optimize

from dchoice import runtime
from dchoice.errors import DchoiceError
from dchoice.estimation.inference.verdict import LARGE_SIMULATION_ERROR
from dchoice.estimation.likelihood import Likelihood, Theta
from dchoice.estimation.sampling.mcmc import Schedule
from dchoice.estimation.sampling.priors import NormalPriors
from dchoice.runtime.progress import progress_bar

_ACCEPTANCE = 0.9


class Drawn(NamedTuple):
    """The chains, and any warning about the likelihood's own integration."""

    thetas: Float[np.ndarray, "chains draws size"]
    diverging: Float[np.ndarray, "chains draws"]
    doubts: list[str]


@final
class _Potential(eqx.Module):
    """Minus the log posterior, at theta = origin + root @ z."""

    likelihood: Likelihood
    priors: NormalPriors
    origin: Theta
    root: Float[Any, "size size"]

    def __call__(self, z: Theta) -> Float[Array, ""]:
        theta = self.origin + jnp.matmul(self.root, z, precision="highest")
        return -self.likelihood(theta).sum() - self.priors.log_density(theta)

    def at(self, z: Theta) -> tuple[float, Theta]:
        """On the host: the value, which is infinite where anything fails, and the gradient."""
        value, slopes = runtime.compiled(_with_gradient, False)(self, z.astype(self.origin.dtype))
        is_sound = np.isfinite(value) and np.isfinite(slopes).all()
        return (float(value), np.asarray(slopes, float)) if is_sound else (np.inf, 0.0 * z)

    def moved(self, z: Theta, root: Float[np.ndarray, "size size"]) -> "_Potential":
        """In coordinates that have their origin at z, and these axes."""
        origin, root = runtime.in_precision((self.origin + self.root @ z, self.root @ root))
        return dataclasses.replace(self, origin=origin, root=root)


def sample_likelihood(
    likelihood: Likelihood, priors: NormalPriors, schedule: Schedule, seed: int, progress: bool
) -> Drawn:
    """Run the chains side by side, each from its own point around the mode."""
    schedule.check_memory(len(likelihood.start))
    potential, rng = _whitened(likelihood, priors), np.random.default_rng(seed)
    (early, late), plan = schedule.stretches, schedule.plan[1:]
    keys = rng.integers(2**32, size=(schedule.chains, 2), dtype=np.uint32)
    starts = 1.5 * rng.normal(size=(schedule.chains, len(potential.origin)))
    run = runtime.compiled(_stretch, False, "plan", one_core=len(keys) >= runtime.thread_count())
    bar, stop = (
        progress_bar("Sampling", len(keys) * (early + late) * plan[1], progress),
        threading.Event(),
    )

    def chain(place: int) -> list[np.ndarray]:
        z, kept = starts[place], []
        while np.isinf(potential.at(z)[0]):
            z = z / 2
        first = runtime.in_precision(ParamInfo(z, *map(np.asarray, potential.at(z))))
        state = runtime.compiled(_begin, True, "warmup")(plan[0], keys[place], first)
        done, has_diverged = 0, False
        for steps, count, is_kept in schedule.calls():
            if stop.is_set():
                return []
            state, (z, diverging) = jax.device_get(
                run(plan, jax.device_get(state), potential, steps)
            )
            diverging, done = diverging | has_diverged, done + count
            has_diverged = bool(done % schedule.thinning and diverging.any())
            kept += [(z, diverging)] * is_kept
            bar.update(count)
        return [np.concatenate(k)[: schedule.draws] for k in zip(*kept, strict=True)]

    with bar:
        try:
            z, diverging = zip(*runtime.map_in_threads(chain, range(len(keys))), strict=True)
        finally:
            stop.set()
    thetas = potential.origin + np.array(z, float) @ potential.root.T
    return Drawn(thetas, np.array(diverging, float), _doubts_of_integration(potential))


def _whitened(likelihood: Likelihood, priors: NormalPriors) -> _Potential:
    """The potential around its minimum, in coordinates in which its curvature is one."""
    start, scale = np.asarray(likelihood.start), np.asarray(likelihood.scale)
    axes, zero = np.eye(len(start)), np.zeros(len(start))
    potential = _Potential(likelihood, runtime.in_precision(priors), start, np.diag(scale))
    potential = potential.moved(zero, axes / len(likelihood.weights) ** 0.5)
    if np.isinf(potential.at(zero)[0]):
        raise DchoiceError(
            f"The log-likelihood or its gradient is not finite at the start"
            f"{likelihood._fault(start)}. Check the data for huge values."
        )
    with np.errstate(all="ignore"):
        mode = optimize.minimize(potential.at, zero, jac=True, method="BFGS", tol=1e-2).x
    potential = potential.moved(mode, axes)
    # The second differences span the posterior, which near a spread of zero is far from normal.
    for step in (0.01, 1.0):
        values, slopes = zip(
            *(potential.at(k) for k in step * np.vstack([axes, -axes])), strict=True
        )
        if np.isfinite(values).all():
            bend = np.subtract(*np.split(np.array(slopes), 2)) / (2 * step)
            sizes, directions = np.linalg.eigh((bend + bend.T) / 2)
            root = directions / np.sqrt(np.maximum(np.abs(sizes), 1e-6)) @ directions.T
            potential = potential.moved(zero, root)
    return potential


def _doubts_of_integration(potential: _Potential) -> list[str]:
    """The warning, if other integration points would move the mode by much of an sd."""
    likelihood, root, zero = potential.likelihood, potential.root, 0 * potential.origin
    others = [dataclasses.replace(potential, likelihood=k) for k in likelihood._replicas()]
    if not others:
        return []
    shifts = np.array([root @ (other.at(zero)[1] - potential.at(zero)[1]) for other in others])
    # Two sets of draws differ by both their errors, and a finer grid has next to none.
    squares = (shifts**2).mean(axis=0) / (2 if likelihood.integration == "simulation" else 1)
    ratios = np.sqrt(squares) / np.linalg.norm(root, axis=1)
    return [
        "The simulation error is large: other points of integration would move "
        f"{likelihood.parameters.labels[ratios.argmax()]!r} by about {ratios.max():.2g} of its "
        "posterior sd. Raise the model's `draws`."
    ] * bool(ratios.max() > LARGE_SIMULATION_ERROR)


def _with_gradient(potential: _Potential, z: Theta) -> tuple[Array, Array]:
    return jax.value_and_grad(potential.__call__)(z)


def _begin(warmup: int, key: Array, first: ParamInfo) -> Any:
    """A chain's state. It is given the potential there, and so needs no function for it."""
    return NUTS(potential_fn=jnp.sum, step_size=0.3).init(key, warmup, first)


def _stretch(
    plan: tuple, state: Any, potential: _Potential, steps: Any = None
) -> tuple[Any, tuple[Array, Array]]:
    """The state after some iterations, and for each kept draw z and whether any move diverged."""
    warmup, iterations, thinning = plan
    kernel = NUTS(potential_fn=potential.__call__, target_accept_prob=_ACCEPTANCE)
    kernel.init(state.rng_key, warmup, ParamInfo(state.z, state.potential_energy, state.z_grad))

    def once(_: int, carried: tuple[Any, Array]) -> tuple[Any, Array]:
        state = kernel.sample(carried[0], (), {})
        return state, carried[1] | state.diverging

    if steps is not None:  # See `Schedule.calls`.
        state, has_diverged = jax.lax.fori_loop(0, steps, once, (state, jnp.array(False)))
        return state, (state.z[None], has_diverged[None])

    def advance(state: Any, _: None) -> tuple[Any, tuple[Array, Array]]:
        state = kernel.sample(state, (), {})
        return state, (state.z, state.diverging)

    state, (z, diverging) = jax.lax.scan(advance, state, length=iterations)
    return state, (z[thinning - 1 :: thinning], diverging.reshape(-1, thinning).any(axis=1))
