"""Run chains under NumPyro's `MCMC`, a stretch at a time, so that memory stays bounded."""

import dataclasses
import functools
import itertools
import math
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from numpyro.infer import MCMC, NUTS, init_to_median
from numpyro.infer.mcmc import MCMCKernel

from dchoice import limits, runtime
from dchoice.errors import check_count, check_option
from dchoice.estimation.sampling.gibbs import HouseholdGibbs
from dchoice.estimation.sampling.hierarchy import (
    Hierarchy,
    Households,
    PopulationDraw,
    hierarchical_model,
    sizes_of,
)
from dchoice.runtime.compilation import outline
from dchoice.runtime.memory import bytes_of, largest_size
from dchoice.runtime.progress import progress_bar

Draws = dict[str, np.ndarray]
# A call takes about so many iterations, or if that is not even one draw, so many seconds.
_STRETCH, _MOMENT = 50, 0.25
_SHARED = (*PopulationDraw._fields, "common", "diverging", "sizes")
_SITES = (*_SHARED, "tastes", "loglik", "hidden", "level")


@dataclasses.dataclass(frozen=True)
class Schedule:
    """See `HierarchicalLogit.fit`."""

    method: str
    chains: int
    warmup: int
    draws: int
    thinning: int
    household_draws: int

    def __post_init__(self) -> None:
        check_option("`method`", self.method, ("gibbs", "nuts"))
        lowest = {"chains": 1, "warmup": 0, "draws": 4, "thinning": 1, "household_draws": 1}
        for name, least in lowest.items():
            check_count(
                name, getattr(self, name), least, limits.CHAINS if name == "chains" else None
            )
        total = int(self.warmup) + int(self.draws) * int(self.thinning)
        fewer = "Lower `warmup`, `draws` or `thinning`."
        limits.check(total, limits.ITERATIONS, "A chain would have {} iterations", fewer)

    def check_memory(self, size: int, people: int = 0, tastes: int = 0) -> None:
        """Refuse draws of so many parameters, people and tastes each, that could not be held."""
        kept = min(self.chains * self.draws, max(self.chains, self.household_draws // 2))
        each = self.chains * self.draws * (4 * size + people) + kept * people * tastes
        fewer = "Lower `draws`, `chains` or `household_draws`; for a long run, raise `thinning`."
        limits.check_memory("The posterior's draws", fewer, each, each=4)

    @property
    def stretch(self) -> int:
        """The kept draws in one call of `MCMC.run`."""
        return max(1, _STRETCH // self.thinning)

    @property
    def stretches(self) -> tuple[int, int]:
        """How many calls the warm-up takes, and how many the draws."""
        return -(-self.warmup // (self.stretch * self.thinning)), -(-self.draws // self.stretch)

    @property
    def plan(self) -> tuple:
        """What a stretch is compiled for. Gibbs keeps the warm-up's length in its state."""
        iterations = self.stretch * self.thinning
        warmup = self.stretches[0] * iterations * (self.method == "nuts")
        return self.method, warmup, iterations, self.thinning

    def calls(self) -> Iterator[tuple[np.int32 | None, int, bool]]:
        """For each call of a chain: its `steps`, its iterations, and whether its draws are kept.

        Nothing interrupts a program. So under heavy thinning a call takes only as many steps toward
        the next draw as last a moment. The chain is the same however it is cut.
        """
        (early, late), pace = self.stretches, 10.0
        for turn in range(early + late):
            left = self.thinning * (self.thinning > _STRETCH)
            if not left:
                yield None, self.stretch * self.thinning, turn >= early
            while left:
                steps, began = min(left, math.ceil(pace)), time.perf_counter()
                left -= steps
                yield np.int32(steps), steps, turn >= early and not left
                pace = min(4 * pace, steps * _MOMENT / (time.perf_counter() - began))


class _Tally:
    """One lane's draws; households' are kept in part, and summed in full."""

    def __init__(self, schedule: Schedule) -> None:
        self.schedule, self.count = schedule, 0
        self.parts: list[Draws] = []
        self.sums: Any = 0

    def add(self, draws: Draws) -> None:
        """Take a stretch, with axes of chains and draws."""
        plan = self.schedule
        draws = {name: site[:, : plan.draws - self.count] for name, site in draws.items()}
        turns = self.count + np.arange(draws["loglik"].shape[1])
        every = -(-plan.draws // max(1, plan.household_draws // plan.chains))
        tastes = draws["tastes"].astype(float)
        kept = (plan.draws - 1 - turns) % every == 0
        self.sums = self.sums + np.stack([tastes.sum(axis=(0, 1)), (tastes**2).sum(axis=(0, 1))])
        part = {name: draws[name].astype(float) for name in _SHARED}
        part |= {name: draws[name][:, kept].astype(np.float32) for name in ("tastes", "hidden")}
        part |= {f"kept_{name}": draws[name][:, kept].astype(float) for name in ("common", "level")}
        self.parts.append(part | {"loglik": draws["loglik"].astype(np.float32)})
        self.count += len(turns)

    def taken(self, name: str) -> np.ndarray:
        """A site's draws, which leave the tally so that they are held only once."""
        return np.concatenate([part.pop(name) for part in self.parts], axis=1)


def run_chains(
    households: Households,
    hierarchy: Hierarchy,
    starts: Float[np.ndarray, "chains columns people"],
    schedule: Schedule,
    seed: int,
    progress: bool,
) -> Draws:
    """Draws by site, with axes of chains and draws, and the households' `taste_moments`.

    On the CPU each chain has a thread. An accelerator runs a Gibbs chain as several short ones
    from the same start, each with a whole warm-up, and vmaps its share of them all.
    """
    model = jax.device_put((households, hierarchy))
    if (count := _segments(model, starts, schedule)) == 1:
        return _run(model, starts, schedule, seed, progress)
    half = -(-schedule.draws // (2 * count))
    short = dataclasses.replace(schedule, chains=count * schedule.chains, draws=2 * half)
    sites = _run(model, starts.repeat(count, axis=0), short, seed, progress)

    def joined(name: str, site: np.ndarray) -> np.ndarray:
        if name in ("tastes", "hidden", "kept_common", "kept_level"):
            return site.reshape(schedule.chains, count * site.shape[1], *site.shape[2:])
        # All the first halves come first, so that split R-hat still shows any drift.
        halves = site.reshape(schedule.chains, count, 2, half, *site.shape[2:]).swapaxes(1, 2)
        whole = halves.reshape(schedule.chains, 2 * count * half, *site.shape[2:])
        return whole[:, whole.shape[1] - schedule.draws :]

    return {k: site if k == "taste_moments" else joined(k, site) for k, site in sites.items()}


def _segments(model: tuple, starts: np.ndarray, schedule: Schedule) -> int:
    """Into how many short chains each is cut: as memory allows, and no shorter than the warm-up."""
    most = min(schedule.draws * schedule.thinning // max(schedule.warmup, 250), schedule.draws // 4)
    if not runtime.plan().is_accelerator or schedule.method != "gibbs" or most < 2:
        return 1
    state = _begin("gibbs", 0, np.zeros(2, np.uint32), starts[0], model)
    per_device = -(-schedule.chains // len(runtime.devices()))

    def arguments(count: int) -> tuple:
        return (
            schedule.plan,
            _stacked([state] * (count * per_device)),
            model,
            next(schedule.calls())[0],
        )

    # A chain holds some twenty times its households' data, and a stretch of its draws.
    size = 20 * bytes_of(model) + 2 * schedule.stretch * bytes_of(state.z)
    most = max(1, min(most, runtime.plan().budget // size // per_device))
    key = schedule.plan, per_device, outline((state, model))
    return largest_size(runtime.compiled(_stretches, False, "plan"), key, most, arguments)


def _stacked(states: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *states)


def _run(model: tuple, starts: np.ndarray, schedule: Schedule, seed: int, progress: bool) -> Draws:
    (early, late), plan = schedule.stretches, schedule.plan
    iterations = schedule.stretch * schedule.thinning
    keys = np.random.default_rng(seed).integers(2**32, size=(schedule.chains, 2), dtype=np.uint32)
    begin: Any = functools.partial(_begin, schedule.method, early * iterations)
    begin = jax.jit(begin) if schedule.method == "nuts" else begin
    states = [begin(key, start, model) for key, start in zip(keys, starts, strict=True)]
    usable = runtime.devices()[: schedule.chains]
    together = runtime.plan().is_accelerator and schedule.chains > len(usable)
    if together:
        shares = np.array_split(np.arange(schedule.chains), len(usable))
        states = [_stacked([states[k] for k in chains]) for chains in shares]
    models = [model] if len(usable) == 1 else [jax.device_put(model, device) for device in usable]
    one_core = not together and len(states) >= runtime.thread_count()
    run = runtime.compiled(_stretches if together else _stretch, False, "plan", one_core=one_core)
    tallies = [_Tally(schedule) for _ in states]
    stop = threading.Event()
    bar = progress_bar("Sampling", len(states) * (early + late) * iterations, progress)

    def lane(state: Any, tally: _Tally, model: tuple) -> None:
        state = runtime.beside(state, model)
        for steps, count, is_kept in schedule.calls():
            if stop.is_set():
                return
            state, sites = jax.block_until_ready(run(plan, state, model, steps))
            if is_kept:
                tally.add(jax.device_get(sites))
            bar.update(count)

    with bar, ThreadPoolExecutor(runtime.thread_count()) as pool:
        try:
            pairs = zip(states, tallies, itertools.cycle(models))
            for future in [runtime.in_thread(pool, lane, *pair) for pair in pairs]:
                future.result()
        finally:
            stop.set()
    draws = {
        name: np.concatenate([tally.taken(name) for tally in tallies])
        for name in list(tallies[0].parts[0])
    }
    mean, square = sum(tally.sums for tally in tallies) / (schedule.chains * schedule.draws)  # type: ignore[misc]
    return draws | {"taste_moments": np.stack([mean, np.sqrt(np.maximum(square - mean**2, 0))])}


def _kernel(method: str) -> MCMCKernel:
    if method == "gibbs":
        return HouseholdGibbs()
    return NUTS(hierarchical_model, init_strategy=functools.partial(_near_prior))


def _begin(method: str, warmup: int, key: Any, tastes: np.ndarray, model: tuple) -> Any:
    return _kernel(method).init(key, warmup, tastes if method == "gibbs" else None, model, {})


def _stretch(plan: tuple, state: Any, model: tuple, steps: Any = None) -> tuple[Any, Draws]:
    """One call of `MCMC.run`, which would compile its loop every time if it were not jitted.

    With `steps`, it has one draw, which is so many iterations on.
    """
    method, warmup, iterations, thinning = plan
    kernel = _kernel(method)
    if steps is not None:
        once, iterations, thinning = kernel.sample, 1, 1
        kernel.sample = lambda first, *given: jax.lax.fori_loop(
            0, steps, lambda _, state: once(state, *given), first
        )
    counts = {"num_warmup": warmup, "num_samples": iterations, "thinning": thinning}
    mcmc = MCMC(kernel, **counts, progress_bar=False)
    mcmc.post_warmup_state, first = state, state.z["tastes"] if method == "gibbs" else None
    with jax.default_matmul_precision("highest"):
        mcmc.run(state.rng_key, *model, init_params=first)
    sites = mcmc.get_samples(group_by_chain=True) | mcmc.get_extra_fields(group_by_chain=True)
    population = PopulationDraw(*(sites[name] for name in PopulationDraw._fields))
    sizes = jax.vmap(jax.vmap(functools.partial(sizes_of, model[1])))
    if "sizes" not in sites:
        sites["sizes"] = sizes(population, sites["tastes"])
    tastes = jax.vmap(jax.vmap(model[0].coefficients))(sites["tastes"])
    level = sites["level"] = model[1].level(population)
    sites["tastes"] = tastes.at[..., -1, :].add(-level[..., None])
    if "latent" in sites:
        sites["tastes"] = jax.numpy.concatenate([sites["tastes"], sites["latent"]], axis=-2)
    return mcmc.last_state, {name: sites[name] for name in _SITES}


def _stretches(plan: tuple, states: Any, model: tuple, steps: Any = None) -> tuple[Any, Draws]:
    # A counter of its own for each chain would make every `cond` on it run both branches.
    shared = {name: getattr(states, name)[0] for name in ("i", "warmup") if hasattr(states, name)}
    states, sites = jax.vmap(lambda state: _stretch(plan, state._replace(**shared), model, steps))(
        states
    )
    return states, {name: site[:, 0] for name, site in sites.items()}


def _near_prior(site: dict[str, Any]) -> Any:
    """Start NUTS with small means and households near them."""
    if site["name"].startswith(("means", "shifts", "tastes")) and site["type"] == "sample":
        reach = 0.05 if site["name"].startswith(("means", "shifts")) else 0.5
        return reach * jax.random.normal(site["kwargs"]["rng_key"], site["fn"].shape())
    return init_to_median(site)
