import jax
import numpy as np
import pytest
from scipy import linalg, special, stats

import dchoice as dc
from dchoice.kernels.draws import uniforms
from dchoice.kernels.ghk import log_mean_exp
from dchoice.kernels.panel_ghk import Dynamics, draw_paths, filter_chain, steps_of
from dchoice.kernels.tilting import Approximations, fit_approximations, look_ahead
from tests.support import differences

pytestmark = pytest.mark.usefixtures("x64")
ghk = jax.jit(dc.kernels.ghk_log_prob)


def sobol(dimensions, draws, people=1):
    return uniforms("sobol", 0, np.arange(people), dimensions, draws)


def problem(size):
    rng = np.random.default_rng(size)
    root = rng.normal(size=(size, size + 3)) / np.sqrt(size)
    return rng.normal(0.7, 0.5, size), root @ root.T


@pytest.mark.parametrize("size", [1, 3, 11])
def test_orthants_match_scipy(size):
    upper, covariance = problem(size)
    expected = stats.multivariate_normal(cov=covariance, seed=0).cdf(upper)
    ours = ghk(upper, np.linalg.cholesky(covariance), sobol(size, 2**15)[0])
    assert ours == pytest.approx(np.log(expected), abs=5e-3)


def test_infinite_bounds_extreme_uniforms_and_far_tails():
    upper, covariance = problem(3)
    chol, draws = np.linalg.cholesky(covariance), sobol(3, 4096)[0]
    draws[0, :2] = 0, 1
    upper[1] = np.inf
    expected = stats.multivariate_normal(cov=covariance[::2, ::2], seed=0).cdf(upper[::2])
    value, slopes = jax.jit(jax.value_and_grad(ghk, (0, 1)))(upper, chol, draws)
    assert value == pytest.approx(np.log(expected), abs=2e-3)
    assert all(np.isfinite(each).all() for each in slopes)
    assert ghk(-upper, chol, draws) == -np.inf
    assert ghk(np.full(3, -40.0), np.eye(3), draws) == pytest.approx(3 * special.log_ndtr(-40))
    assert ghk(*(each.astype(np.float32) for each in (upper, chol, draws))).dtype == np.float32


def test_derivatives_match_finite_differences():
    upper, covariance = problem(3)
    chol, draws = np.linalg.cholesky(covariance), sobol(3, 64)[0]
    total = jax.jit(lambda at: ghk(at[:3], at[3:].reshape(3, 3), draws))
    at, gradient = np.concatenate([upper, chol.ravel()]), jax.jit(jax.grad(total))
    np.testing.assert_allclose(gradient(at), differences(total, at), atol=1e-8)
    np.testing.assert_allclose(
        jax.jit(jax.hessian(total))(at), differences(gradient, at), atol=1e-6
    )


def panel(occasions):
    """Three rivals with person effects and AR(1) shocks, and choices drawn from that law."""
    rng = np.random.default_rng(occasions)
    effects, shocks = (np.eye(3) + 1 + np.outer(v, v) for v in rng.normal(size=(2, 3)))
    rho = np.array([0.2, 0.4, 0.6])
    dynamics = Dynamics(
        linalg.block_diag(effects, shocks / (1 - np.outer(rho, rho))),
        np.concatenate([np.ones(3), rho]),
        linalg.block_diag(0 * effects, shocks),
    )
    state, loadings, means = rng.multivariate_normal(np.zeros(6), dynamics.initial), [], []
    for _ in range(occasions):
        rows, level = np.tile(np.eye(4, 3), 2), rng.normal(size=4)
        best = np.argmax(level + rows @ state)
        loadings.append(np.delete(rows - rows[best], best, axis=0))
        means.append(np.delete(level - level[best], best))
        state = rng.multivariate_normal(dynamics.persistence * state, dynamics.innovation)
    return dynamics, np.array(loadings), np.array(means), rng.random((occasions, 3)) > 0.15


def dense(dynamics, loadings, means, present):
    def block(t, s):
        lagged = dynamics.persistence[:, None] ** abs(t - s) * dynamics.initial
        return loadings[t] @ (lagged if t >= s else lagged.T) @ loadings[s].T

    turns, keep = range(len(means)), present.ravel()
    covariance = np.block([[block(t, s) for s in turns] for t in turns])
    return -means.ravel()[keep], covariance[keep][:, keep]


def panel_log_prob(chain, draws, tilt):
    no_ends = np.zeros(len(draws), bool)
    paths = draw_paths(steps_of(chain, tilt), chain.present, no_ends, draws, None)
    return log_mean_exp(paths.log_weights[-1])


@jax.jit
def both(inputs, draws):
    chain = filter_chain(*inputs)
    blank = Approximations(0 * chain.sds, 0 * chain.sds)
    tilts = (None, look_ahead(chain, fit_approximations(chain, blank)))
    draws = draws.reshape(len(draws), *chain.sds.shape, -1)
    return [jax.vmap(panel_log_prob, (None, 0, None))(chain, draws, tilt) for tilt in tilts]


def test_the_recursion_is_the_dense_simulator_on_the_same_draws():
    inputs, draws = panel(12), sobol(36, 50)
    upper, covariance = dense(*inputs)
    expected = ghk(upper, np.linalg.cholesky(covariance), draws[0, inputs[-1].ravel()])
    assert both(inputs, draws)[0][0] == pytest.approx(float(expected), rel=1e-11)


@pytest.mark.slow
def test_tilting_is_unbiased():
    inputs = panel(3)
    upper, covariance = dense(*inputs)
    expected = stats.multivariate_normal(cov=covariance, seed=0, abseps=1e-7).cdf(upper)
    tilted = np.exp(both(inputs, sobol(9, 128, people=200))[1])
    assert abs(tilted.mean() - expected) < 4 * stats.sem(tilted) + 2e-4 * expected


def test_tilting_cures_the_weights_of_a_long_panel():
    plain, tilted = both(panel(100), sobol(300, 128, people=40))
    assert tilted.var() < plain.var() / 30
    assert plain.mean() < tilted.mean()  # The log of a degenerate mean is too low.
