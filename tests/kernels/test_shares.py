import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from dchoice.kernels import invert_shares
from dchoice.kernels.shares import log_jacobian
from tests.markets.made_up import logit_shares
from tests.support import differences

pytestmark = pytest.mark.usefixtures("x64")


def shares_of(delta, mu, weights):
    utility = np.vstack([np.asarray(delta, float)[:, None] + mu, np.zeros(mu.shape[1])])
    return special.softmax(utility, axis=0)[:-1] @ weights


def market(products=4, draws=50, sd=1.0, inside=0.4, seed=0):
    rng = np.random.default_rng(seed)
    mu = sd * rng.normal(size=(products, 2)) @ rng.normal(size=(2, draws))
    shares = np.exp(rng.uniform(-5, 0, products))
    return shares * inside / shares.sum(), mu, rng.dirichlet(np.full(draws, 5))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("products", [3, 100])
def test_hard_markets_invert_to_rounding(products, dtype):
    cases = [
        market(products, 200, sd, inside, seed)
        for seed, (sd, inside) in enumerate(itertools.product((0, 2, 15), (1e-3, 0.5, 0.999)))
    ]
    shares, mu, weights = (np.array(each, dtype) for each in zip(*cases, strict=True))
    shares[:, 1] += shares[:, 0]
    shares[:, 0] = 1e-9
    delta, info = jax.vmap(invert_shares)(shares, mu, weights)
    assert info.converged.all() and delta.dtype == dtype and info.iterations.max() < 100
    for k, own in enumerate(delta):
        rounding = 30 * np.finfo(dtype).eps * (2 + np.abs(own).max())
        np.testing.assert_allclose(shares_of(own, mu[k], weights[k]), shares[k], rtol=rounding)


def test_it_agrees_with_the_plain_contraction():
    shares, mu, weights = market()
    delta = np.zeros(4)
    for _ in range(300):
        delta += np.log(shares / shares_of(delta, mu, weights))
    np.testing.assert_allclose(invert_shares(shares, mu, weights)[0], delta, atol=1e-13)


@pytest.mark.parametrize("wrong", [0.0, -0.1, 0.9, np.nan])
def test_impossible_shares_are_reported(wrong):
    shares, mu, weights = market()
    shares[0] = wrong
    assert not invert_shares(shares, mu, weights)[1].converged


def test_too_few_steps_are_reported():
    info = invert_shares(*market(sd=5), max_iterations=1)[1]
    assert not info.converged and info.residual > 1e-6 and info.iterations == 1


def test_absent_products_change_nothing():
    shares, mu, weights = market()
    padded = np.append(shares, np.nan), np.vstack([mu, np.full(50, np.nan)])
    delta, info = invert_shares(*padded, weights, np.arange(5) < 4)
    assert info.converged and delta[4] == 0
    np.testing.assert_allclose(delta[:4], invert_shares(shares, mu, weights)[0], atol=1e-13)


def test_derivatives_are_implicit_to_second_order_even_inside_a_scan():
    shares, mu, weights = market()

    def total(at):
        def one(scale):
            own = weights * jnp.exp(at[2] * mu[0])
            return invert_shares(shares * at[1] * scale, at[0] * mu, own / own.sum())[0]

        return (jax.lax.map(one, jnp.array([1.0, 0.5])) ** 2).sum()

    at, value, gradient = np.array([1.3, 0.9, 0.2]), jax.jit(total), jax.jit(jax.grad(total))
    np.testing.assert_allclose(gradient(at), differences(value, at), rtol=1e-7)
    np.testing.assert_allclose(
        jax.jit(jax.hessian(total))(at), differences(gradient, at), rtol=1e-6
    )


def test_the_jacobian_term_is_that_of_the_share_map():
    shares, mu, weights = market(sd=2)
    delta = invert_shares(shares, mu, weights)[0]

    def share_map(at):
        odds = jnp.exp(at[:, None] + mu)
        return odds / (1 + odds.sum(axis=0)) @ weights

    expected = np.linalg.slogdet(jax.jit(jax.jacfwd(share_map))(delta))[1]
    found = jax.jit(log_jacobian)(delta, mu, weights, np.ones(4, bool))
    assert found == pytest.approx(expected, abs=1e-11)


@pytest.mark.parametrize("spread", [1, 8])
def test_a_large_market_with_tiny_shares_is_inverted_with_its_derivative(x64, spread):
    rng = np.random.default_rng(spread)
    delta, weights = rng.normal(-3, 6, 70), rng.dirichlet(np.ones(50))
    mu = spread * rng.normal(size=(70, 4)) @ rng.normal(size=(4, 50))
    shares, slopes = logit_shares(delta, mu, weights)
    change = shares * rng.normal(size=70)
    solve = jax.jit(
        lambda at: jax.jvp(lambda s: invert_shares(s, mu, weights), (at,), (change,), True)
    )
    found, moved, info = solve(shares)
    assert info.converged and info.iterations < 60
    np.testing.assert_allclose(logit_shares(np.asarray(found), mu, weights)[0], shares, rtol=1e-11)
    np.testing.assert_allclose(slopes @ moved / shares, change / shares, atol=1e-6)
