import jax
import mpmath
import numpy as np
import pytest
from scipy import special

from dchoice.kernels.markov import Prices, log_first_law

pytestmark = pytest.mark.usefixtures("x64")
FORWARD = np.array([[0.8, 0.15, 0.05], [0.3, 0.6, 0.1], [0.05, 0.25, 0.7]])
FREQUENCIES = np.linalg.matrix_power(FORWARD, 500)[0]
BACKWARD = FORWARD.T * FREQUENCIES / FREQUENCIES[:, None]
SHELVES = np.array([[1.0, -0.5, 0.2], [-1.0, 0.8, 0.0], [0.0, -1.5, 1.1]])


@jax.jit(static_argnums=2)
def log_laws(tastes, loyalty, markov):
    """A column for each first shelf. Three brands, and buying nothing."""
    utility = jax.numpy.pad(SHELVES + tastes, ((0, 0), (0, 1)))[..., None] * np.ones(
        3, tastes.dtype
    )
    chain = (BACKWARD.astype(tastes.dtype), np.eye(3, dtype=tastes.dtype), 20) if markov else ()
    frequencies = FREQUENCIES[:, None].astype(tastes.dtype)
    return log_first_law(
        utility.astype(tastes.dtype), loyalty[None], 3, Prices(frequencies, *chain)
    )


def exact(tastes, loyalty, markov):
    """The joint chain of shelves and brands, solved in 120 digits."""
    forward = FORWARD if markov else np.tile(FREQUENCIES, (3, 1))
    system = -mpmath.eye(9)
    for n, k in np.ndindex(3, 3):
        odds = [mpmath.exp(SHELVES[n, j] + tastes[j] + loyalty * (j == k)) for j in range(3)]
        for m, j in np.ndindex(3, 3):
            step = forward[n, m] / mpmath.fsum(forward[n])
            system[3 * m + j, 3 * n + k] += step * (odds[j] + (j == k)) / (1 + sum(odds))
    system[0, :] = mpmath.ones(1, 9)
    joint = np.array(list(mpmath.lu_solve(system, mpmath.eye(9)[:, 0]))).reshape(3, 3)
    return np.vectorize(mpmath.log)(joint.T / joint.sum(axis=1))


@pytest.mark.parametrize("markov", [False, True])
@pytest.mark.parametrize(
    ("tastes", "loyalty"),
    [
        ([0, 0.5, -1], 1.5),
        ([-40, -41, -43], 1),
        ([0, 1, 0], 35),
        ([9, 8, -30], 12),
        ([3, 3, 2], -4),
    ],
    ids=["ordinary", "seldom buys", "seldom switches", "two clusters", "seeks variety"],
)
def test_the_law_and_its_gradient_are_exact_for_nearly_reducible_chains(tastes, loyalty, markov):
    point, direction = np.array([*tastes, loyalty], float), np.array([0.3, -1.0, 0.5, 0.7])
    found, slope = jax.jvp(lambda at: log_laws(at[:3], at[3], markov), (point,), (direction,))
    with mpmath.workdps(120):
        step = mpmath.mpf(10) ** -30
        here, there = (point + by * direction for by in (0 * step, step))
        expected, moved = (exact(at[:3], at[3], markov) for at in (here, there))
        np.testing.assert_allclose(found, expected.astype(float), rtol=0, atol=1e-8)
        np.testing.assert_allclose(slope, ((moved - expected) / step).astype(float), atol=1e-8)
    if loyalty < 8:
        narrow = log_laws(np.float32(tastes), np.float32(loyalty), markov)
        np.testing.assert_allclose(np.exp(narrow), np.exp(found), atol=1e-4)


@pytest.mark.parametrize("markov", [False, True])
def test_the_law_is_that_of_a_long_simulation(markov):
    rng, count, tastes = np.random.default_rng(0), 40_000, np.array([0, 0.5, -1])
    forward = FORWARD if markov else np.tile(FREQUENCIES, (3, 1))
    shelf, state = np.zeros((2, count), int)
    for _ in range(60):
        utility = np.pad(SHELVES[shelf] + tastes + 1.5 * np.eye(3)[state], ((0, 0), (0, 1)))
        totals = special.softmax(utility, axis=1).cumsum(axis=1)
        choice = (rng.random((count, 1)) > totals).sum(axis=1)
        state = np.where(choice < 3, choice, state)
        shelf = (rng.random((count, 1)) > forward.cumsum(axis=1)[shelf, :-1]).sum(axis=1)
    counts = np.bincount(3 * state + shelf).reshape(3, 3)
    expected = np.exp(log_laws(tastes, np.float64(1.5), markov)) * counts.sum(axis=0)
    assert np.abs((counts - expected) / np.sqrt(expected)).max() < 4
