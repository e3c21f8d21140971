"""Integration points: randomised low-discrepancy draws and Gauss-Hermite grids.

Draws are data. They are made once, in NumPy or on the device, and stay fixed while a likelihood
is maximised. Each person gets an independent randomisation of one point set, so
simulation errors are independent across people. A draw depends on the seed, the person's index,
the dimension and its position alone, never on how people are grouped or batched.
"""

import functools
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, Int, UInt32, UInt64
from scipy import special

SEQUENCES = ("sobol", "halton", "random")
# Those of Sobol's table. Beyond them, draws are pseudo-random.
_MOST_DIMENSIONS = 21201
_BITS = 30


def uniforms(
    sequence: str, seed: int, people: Int[np.ndarray, " people"], dimensions: int, draws: int
) -> Float[np.ndarray, "people dimensions draws"]:
    """Uniform draws, strictly inside (0, 1) so that their normal quantiles are finite."""
    return (cells(sequence, codes(sequence, seed, people, dimensions, draws)) + 0.5) / (1 << _BITS)


class Codes(NamedTuple):
    """The points that people share, and each one's randomisation: little to send to a device."""

    points: UInt32[Any, "*people dimensions draws"]
    keys: UInt32[Any, "people dimensions"]


def codes(
    sequence: str, seed: int, people: Int[np.ndarray, " people"], dimensions: int, draws: int
) -> Codes:
    """What `cells` makes these people's draws from. Pseudo-random ones share nothing."""
    keys = _hash(_hash(_hash(np.zeros(1, np.uint64), seed), people)[:, None], np.arange(dimensions))
    if sequence == "random" or dimensions > _MOST_DIMENSIONS:
        return Codes(_top_bits(_hash(keys[..., None], np.arange(draws))), 0 * _top_bits(keys))
    shared = _halton if sequence == "halton" else _sobol
    return Codes(shared(seed, dimensions, draws), _top_bits(keys))


def cells(sequence: str, own: Codes) -> UInt32[Any, "people dimensions draws"]:
    """Each draw's cell of the unit interval, in NumPy or in JAX."""
    if sequence == "halton":
        return (own.points + own.keys[..., None]) % (1 << _BITS)
    return own.points ^ own.keys[..., None]


def interval(own: UInt32[Array, "*shape"], dtype: Any) -> Float[Array, "*shape"]:
    """The middle of each cell. In float32 the last ones would round to 1."""
    return jnp.minimum((own.astype(dtype) + 0.5) / (1 << _BITS), 1 - jnp.finfo(dtype).epsneg)


def normal_quantiles(own: UInt32[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Those of the cells' middles, to the precision of float32 in both tails."""
    is_upper = own >= 1 << (_BITS - 1)
    tail = interval(jnp.where(is_upper, (1 << _BITS) - 1 - own, own), np.float32)
    return jnp.where(is_upper, -1, 1).astype(np.float32) * jax.scipy.special.ndtri(tail)


def lattice(
    sequence: str, seed: int, people: Int[np.ndarray, " people"], dimensions: int, draws: int
) -> UInt32[np.ndarray, "people dimensions draws"]:
    """`uniforms` as whole numbers, for `shifted`."""
    found = uniforms(sequence, seed, people, max(dimensions, 1), draws)[:, :dimensions]
    return (found * (1 << _BITS)).astype(np.uint32)


def shifted(
    points: UInt32[Any, "dimensions draws"], shift: UInt32[Any, " dimensions"], dtype: Any
) -> Float[Any, "dimensions draws"]:
    """One person's uniform draws from shared points, made on the device by a digital shift."""
    return jnp.maximum(interval(points ^ shift[:, None], dtype), jnp.finfo(dtype).epsneg)


def gammas_from(
    shapes: Float[Array, "*shape"],
    normals: Float[Array, "tries *shape"],
    uniforms: Float[Array, "tries+1 *shape"],
) -> Float[Array, "*shape"]:
    """Gamma variables by Marsaglia and Tsang's (2000) method, with all its tries at once.

    A try fails with a chance below 0.05, so a dozen never all do.
    """
    is_small = shapes < 1
    level = shapes + is_small - 1 / 3
    cubes = (1 + normals / jnp.sqrt(9 * level)) ** 3
    room = normals**2 / 2 + level * (1 - cubes + jnp.log(cubes))
    first = jnp.argmax(jnp.log(uniforms[1:]) < room, axis=0, keepdims=True)
    drawn = level * jnp.take_along_axis(cubes, first, axis=0)[0]
    return drawn * jnp.where(is_small, uniforms[0] ** (1 / shapes), 1)


def simulation_rng(seed: int) -> np.random.Generator:
    """The generator of simulated data, on a stream apart from `np.random.default_rng(seed)`.

    Users make their covariates from that one, often with the same seed. On a shared stream a
    simulated shock would be a function of their cost or income.
    """
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(2**31,)))


def gauss_hermite(
    dimensions: int, nodes: int
) -> tuple[Float[np.ndarray, "dimensions points"], Float[np.ndarray, " points"]]:
    """The product rule for a standard normal vector: its points and their log weights.

    Points whose weight is below exp(-60) of the largest are left out as the grid grows.
    """
    axis, weights = special.roots_hermitenorm(nodes)
    log_axis = np.log(np.maximum(weights / weights.sum(), np.finfo(float).tiny))
    points, log_weights = np.zeros((0, 1)), np.zeros(1)
    for _ in range(dimensions):
        points = np.vstack([np.repeat(points, nodes, axis=1), np.tile(axis, len(log_weights))])
        log_weights = np.add.outer(log_weights, log_axis).ravel()
        keep = log_weights > log_weights.max() - 60
        points = points[:, keep]
        log_weights = log_weights[keep]
    return points, log_weights


def _hash(
    key: UInt64[np.ndarray, "*#shape"], counter: int | Int[np.ndarray, "*#shape"]
) -> UInt64[np.ndarray, "*shape"]:
    """Output number `counter` of the SplitMix64 stream that starts at `key`."""
    steps = np.atleast_1d(counter).astype(np.uint64) + np.uint64(1)
    state = key + steps * np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


def _top_bits(words: UInt64[np.ndarray, "*shape"]) -> UInt32[np.ndarray, "*shape"]:
    return (words >> np.uint64(64 - _BITS)).astype(np.uint32)


@functools.lru_cache(maxsize=4)
def _halton(seed: int, dimensions: int, draws: int) -> UInt32[np.ndarray, "dimensions draws"]:
    from scipy.stats import qmc

    points = qmc.Halton(dimensions, seed=seed).random(draws).T
    return (points * (1 << _BITS)).astype(np.uint32)


@functools.lru_cache(maxsize=4)
def _sobol(seed: int, dimensions: int, draws: int) -> UInt32[np.ndarray, "dimensions draws"]:
    """Sobol points under Matousek's linear scramble, as 30-bit integers."""
    depth = max(1, (draws - 1).bit_length())
    directions = sobol_directions(dimensions, depth)
    keys = _hash(_hash(np.ones(1, np.uint64), seed), np.arange(dimensions))
    scrambled = np.zeros_like(directions)
    for digit in range(depth):
        # Each digit flips itself and a random subset of the less significant ones.
        own = np.uint32(1 << (_BITS - 1 - digit))
        flips = own | (_top_bits(_hash(keys, digit)) & (own - np.uint32(1)))
        scrambled ^= np.where(directions & own, flips[:, None], np.uint32(0))
    points = np.zeros((dimensions, 1), np.uint32)
    for digit in range(depth):
        points = np.hstack([points, points ^ scrambled[:, digit, None]])
    return points[:, :draws]


def sobol_directions(dimensions: int, depth: int) -> UInt32[np.ndarray, "dimensions depth"]:
    """Joe and Kuo's (2008) direction numbers, from the table that SciPy ships.

    Importing `scipy.stats` takes longer than the arithmetic of a typical fit, so the table is
    read directly. Should SciPy move it, its own generator supplies the same numbers.
    """
    table = _direction_table()
    if table is None:
        from scipy.stats import qmc

        points = qmc.Sobol(dimensions, scramble=False, bits=_BITS).random_base2(depth)
        # In Gray-code order, point 2^(k+1) - 1 is direction k itself.
        return (points[2 ** np.arange(1, depth + 1) - 1].T * (1 << _BITS)).astype(np.uint32)
    numbers = np.ones((dimensions, depth), np.int64)
    for dimension in range(1, dimensions):
        polynomial = int(table[0][dimension])
        degree = polynomial.bit_length() - 1
        row = table[1][dimension, :degree].tolist()
        while len(row) < depth:
            value = row[-degree]
            for lag in range(1, degree + 1):
                if polynomial >> (degree - lag) & 1:
                    value ^= row[-lag] << lag
            row.append(value)
        numbers[dimension] = row[:depth]
    return (numbers << (_BITS - 1 - np.arange(depth))).astype(np.uint32)


@functools.cache
def _direction_table() -> tuple[np.ndarray, np.ndarray] | None:
    try:
        with np.load(Path(scipy.__file__).parent / "stats" / "_sobol_direction_numbers.npz") as f:
            return f["poly"], f["vinit"]
    except (OSError, KeyError):
        return None
