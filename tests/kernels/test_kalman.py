import jax
import numpy as np
import pytest
from scipy import linalg, stats
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from dchoice.kernels import kalman_filter, kalman_smoother

pytestmark = pytest.mark.usefixtures("x64")


def system(periods=12, noise=0.3):
    """Three products and three states, one of which never moves, with holes in the data."""
    rng = np.random.default_rng(0)
    loadings, initial = rng.normal(size=(periods, 3, 3)), np.array([-5.0, 1.0, 2.0])
    drift = rng.integers(1, 4, (periods, 1)) * np.array([0.04, 0.0, 0.01])
    noise = noise * rng.uniform(0.5, 1.5, (periods, 3))
    states = initial + (np.sqrt(drift) * rng.normal(size=drift.shape)).cumsum(axis=0)
    y = np.einsum("tjk,tk->tj", loadings, states) + np.sqrt(noise) * rng.normal(size=noise.shape)
    y[rng.random(y.shape) < 0.2], y[4:6] = np.nan, np.nan
    return y, loadings, noise, drift, initial


def dense(y, loadings, noise, drift, initial):
    """The log-density of all the data as one Gaussian, and the states given it."""
    turns, seen = np.arange(len(y)), ~np.isnan(y.ravel())
    walked = drift.cumsum(axis=0)[np.minimum.outer(turns, turns)]
    prior = np.einsum("stk,kl->sktl", walked, np.eye(3)).reshape(drift.size, -1)
    h, mean = linalg.block_diag(*loadings)[seen], np.tile(initial, len(y))
    law = stats.multivariate_normal(h @ mean, h @ prior @ h.T + np.diag(noise.ravel()[seen]))
    gain = prior @ h.T @ np.linalg.inv(law.cov)
    posterior = (prior - gain @ h @ prior).reshape(len(y), 3, len(y), 3)
    means = mean + gain @ (y.ravel()[seen] - law.mean)
    return law.logpdf(y.ravel()[seen]), means.reshape(-1, 3), posterior[turns, :, turns]


def test_filter_and_smoother_equal_the_dense_gaussian():
    inputs = system()
    filtered, smoothed = jax.jit(kalman_filter)(*inputs), jax.jit(kalman_smoother)(*inputs)
    loglik, means, covariances = dense(*inputs)
    assert filtered.loglik.sum() == pytest.approx(loglik, abs=1e-10)
    np.testing.assert_allclose(smoothed.means, means, atol=1e-10)
    np.testing.assert_allclose(smoothed.covariances, covariances, atol=1e-10)
    for end in (3, 6, 9):
        _, means, covariances = dense(*(each[:end] for each in inputs[:4]), inputs[4])
        np.testing.assert_allclose(filtered.means[end - 1], means[-1], atol=1e-10)
        np.testing.assert_allclose(filtered.covariances[end - 1], covariances[-1], atol=1e-10)


def test_they_equal_statsmodels_with_states_that_revert_and_move_together():
    y, loadings, noise, drift, initial = system(periods=200)
    drift = np.sqrt(drift[:, None] * drift[..., None]) * (0.4 * np.eye(3) + 0.6)
    inputs = y, loadings, noise, drift, initial, None, (kept := np.array([0.7, 1, 0.95]))
    peer = KalmanSmoother(3, 3, tolerance=0)
    peer.bind(y)
    peer["design"], peer["transition"], peer["selection"] = (
        np.moveaxis(loadings, 0, 2),
        np.diag(kept),
        np.eye(3),
    )
    peer["obs_cov"] = np.eye(3)[..., None] * noise.T
    peer["state_cov"] = np.roll(drift, -1, axis=0).T.copy()
    peer.initialize_known(kept * initial, drift[0])
    theirs = peer.smooth()
    for run, kind in ((kalman_filter, "filtered"), (kalman_smoother, "smoothed")):
        ours = jax.jit(run)(*inputs)
        np.testing.assert_allclose(ours.loglik, theirs.llf_obs, rtol=0, atol=1e-8)
        for own, name in zip(ours[1:], (f"{kind}_state", f"{kind}_state_cov"), strict=True):
            np.testing.assert_allclose(own.T, getattr(theirs, name), rtol=0, atol=1e-8)


@pytest.mark.parametrize("noise", [0.3, 1e-5])
def test_float32_stays_accurate_over_thousands_of_periods(noise):
    inputs = [each.astype(np.float32) for each in system(5000, noise)]
    narrow = jax.jit(kalman_smoother)(*inputs)
    wide = jax.jit(kalman_smoother)(*(each.astype(float) for each in inputs))
    assert narrow.means.dtype == np.float32
    assert np.asarray(narrow.loglik, float).sum() == pytest.approx(
        float(wide.loglik.sum()), abs=0.1
    )
    np.testing.assert_allclose(narrow.means, wide.means, atol=1e-3)
    variances = [np.diagonal(each.covariances, axis1=1, axis2=2) for each in (narrow, wide)]
    np.testing.assert_allclose(*variances, rtol=0.02)
