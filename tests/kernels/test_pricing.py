import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from dchoice.kernels import pricing
from dchoice.kernels.linalg import inverse
from dchoice.kernels.nash import Status
from dchoice.kernels.shares import log_jacobian, mean_utilities
from dchoice.kernels.substitution import Nesting, choose, first_and_second

pytestmark = pytest.mark.usefixtures("x64")
RNG = np.random.default_rng(0)
PRESENT = np.arange(7) < 6
NEST = np.array([0, 0, 0, 1, 1, 2, -1])
NESTING = Nesting(1.0 * (NEST[:, None] == np.arange(4)), np.array([2.5, 1.4, 3.0, 2.0]))
UTILITY, WEIGHTS = RNG.normal(size=(7, 5)), RNG.dirichlet(np.ones(5))
FIRM = np.array([0, 1, 0, 0, 2, 1, 0])
SAME = FIRM[:, None] == FIRM
OWNERS = pricing.Owners(np.where(SAME, 1, RNG.uniform(0, 0.4, (3, 3))[FIRM][:, FIRM]), SAME)
PRICES, COSTS = RNG.uniform(1, 2, 7), RNG.uniform(0.3, 0.8, 7)
SLOPES = -RNG.uniform(1, 2, (2, 7, 5))
NO_BOUNDS = np.full(7, -np.inf), np.full(7, np.inf)
BOTH = pytest.mark.parametrize("nesting", [None, NESTING], ids=["logit", "nests"])


def plain_shares(utility, nesting, present=PRESENT):
    """McFadden's formula, for each consumer; buying nothing comes first."""
    scales = np.ones(4) if nesting is None else nesting.scales
    odds = jnp.exp(utility * scales[NEST][:, None]) * present[:, None]
    totals = [odds[h == NEST].sum(axis=0) + 1e-300 for h in range(3)]
    top = jnp.stack([odds[j] * totals[h] ** (1 / scales[h] - 1) for j, h in enumerate(NEST[:6])])
    return jnp.vstack([jnp.ones(5), top, jnp.zeros(5)]) / (1 + top.sum(axis=0))


def plain_conditions(prices, costs, nesting):
    def shares(at):
        change = SLOPES[0] * (at - PRICES)[:, None] + SLOPES[1] * jnp.log(at / PRICES)[:, None]
        return plain_shares(UTILITY + change, nesting)[1:] @ WEIGHTS

    return shares(prices) + (OWNERS.weights * jax.jacfwd(shares)(prices).T) @ (prices - costs)


def linear(tastes):
    return jax.tree_util.Partial(lambda tastes, columns: columns @ tastes, tastes)


def curve_of(nesting):
    def columns(prices):
        return jnp.hstack([jnp.diag(prices), jnp.diag(jnp.log(prices))])

    worth = linear(np.vstack(SLOPES))
    return pricing.Curve(UTILITY, PRICES, worth, WEIGHTS, PRESENT, nesting, columns, True)


@pytest.mark.parametrize("size", [1, 5, 33, 70])
def test_the_inverse_is_numpys(size):
    matrix = np.eye(size) + np.random.default_rng(size).normal(size=(size, size)) / (2 * size)
    np.testing.assert_allclose(jax.jit(inverse)(matrix), np.linalg.inv(matrix), atol=1e-13)


@BOTH
def test_second_choices_are_what_others_gain_from_a_withdrawal(nesting):
    table = jax.jit(lambda u: first_and_second(choose(u, PRESENT, nesting))(WEIGHTS))(UTILITY)
    whole = plain_shares(UTILITY, nesting)
    for j in range(6):
        gain = (plain_shares(UTILITY, nesting, PRESENT & (np.arange(7) != j)) - whole) @ WEIGHTS
        np.testing.assert_allclose(table[j + 1], gain.at[j + 1].set(0), atol=1e-14)
    np.testing.assert_allclose(table[0, 1:], (whole[1:] / (1 - whole[0]) - whole[1:]) @ WEIGHTS)


@pytest.mark.parametrize("steepness", [0.3, 1, 40])
def test_nested_shares_are_inverted_with_their_jacobian(steepness):
    nesting, delta = NESTING._replace(scales=NESTING.scales * steepness), PRICES / steepness

    def shares(at):
        return choose(at[:, None] + UTILITY, PRESENT, nesting).each @ WEIGHTS

    found, info = mean_utilities(shares(delta), UTILITY, WEIGHTS, PRESENT, nesting)
    assert info.converged
    np.testing.assert_allclose(shares(found), shares(delta), rtol=1e-11)
    if steepness <= 1:
        np.testing.assert_allclose(found[:6], delta[:6], rtol=1e-10)
        slopes = jax.jacfwd(lambda at: plain_shares(at[:, None] + UTILITY, nesting)[1:7] @ WEIGHTS)
        size = np.linalg.slogdet(slopes(delta)[:, :6])[1]
        assert log_jacobian(delta, UTILITY, WEIGHTS, PRESENT, nesting) == pytest.approx(size)


@BOTH
def test_conditions_their_jacobian_and_the_equilibrium_are_those_of_autodiff(nesting):
    @jax.jit
    def ours(costs):
        curve = curve_of(nesting)
        prices, status = pricing.equilibrium(curve, OWNERS, costs, PRICES, *NO_BOUNDS)
        point, away = curve.at(prices), curve.at(1.3 * prices)
        jacobian = pricing.price_jacobian(away, OWNERS, 1.3 * prices - costs)
        through = pricing.pass_through(point, OWNERS, prices - costs)
        return prices, (prices, status, pricing.markups(point, OWNERS), jacobian, through)

    slopes, (prices, status, markups, jacobian, through) = jax.jacfwd(ours, has_aux=True)(COSTS)
    both = jax.jit(jax.jacfwd(lambda *at: plain_conditions(*at, nesting), (0, 1)))
    assert status == Status.FOUND
    np.testing.assert_allclose(plain_conditions(prices, COSTS, nesting), 0, atol=1e-14)
    np.testing.assert_allclose(markups[:6], (prices - COSTS)[:6], rtol=1e-11)
    np.testing.assert_allclose(jacobian[:6, :6], both(1.3 * prices, COSTS)[0][:6, :6], atol=1e-13)
    wanted = -np.linalg.solve(*(each[:6, :6] for each in both(prices, COSTS)))
    for found in (through, slopes):
        np.testing.assert_allclose(found[:6, :6], wanted, atol=1e-8)


def test_bounds_bind_and_a_minimum_of_profit_is_no_equilibrium():
    # One seller, and two kinds of buyer, so that profit has two peaks.
    slopes, weights = np.array([[[-4.0, -0.4]]]), np.array([0.93, 0.07])
    curve = pricing.Curve(
        np.array([[0.0, 2.6]]),
        np.ones(1),
        linear(slopes[0]),
        weights,
        np.ones(1, bool),
        None,
        jnp.diag,
        False,
    )
    one = pricing.Owners(np.ones((1, 1)), np.ones((1, 1), bool))
    solve = jax.jit(
        lambda *at: pricing.equilibrium(curve, one, np.zeros(1), *(k[None] for k in at))
    )
    grid = np.linspace(0.01, 12, 120_000)
    profit = grid * (jax.nn.sigmoid(curve.utility + slopes[0] * (grid[:, None] - 1)) @ weights)
    low, dip, high = grid[1:-1][np.diff(np.sign(np.diff(profit))) != 0]
    for start, top in ((0.1, low), (dip + 0.1, high)):
        price, status = solve(*np.array([start, -np.inf, np.inf]))
        assert price[0] == pytest.approx(top, abs=2e-4) and status == Status.FOUND
    price, status = solve(*np.array([dip + 0.1, 0, high - 1]))
    assert price[0] == high - 1 and status == Status.AT_BOUND
    condition = jax.jit(lambda p: pricing.conditions(curve.at(p[None]), one, p[None])[0])
    root = optimize.brentq(condition, dip - 0.01, dip + 0.01, xtol=1e-15)
    assert solve(*np.array([root, -np.inf, np.inf]))[1] == Status.NO_MAXIMUM
