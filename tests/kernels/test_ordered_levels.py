"""The probability of a level, against SciPy."""

import jax
import numpy as np
import pytest
from scipy import special, stats

from dchoice.kernels import ordered

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")
LAWS = {"logit": stats.logistic, "probit": stats.norm}
THRESHOLDS = np.array([-1.0, 0.0, 2.0])


@pytest.mark.parametrize("link", LAWS)
def test_levels_keep_their_digits_in_both_tails(link):
    index, law = np.array([-60, -9, -1, 0, 0.5, 1, 12, 60.0])[:, None], LAWS[link]
    ends = (np.r_[-np.inf, THRESHOLDS, np.inf] - index) / 1.5

    def between(larger, smaller):
        return larger + special.log1p(-np.exp(smaller - larger))

    with np.errstate(all="ignore"):
        below = between(law.logcdf(ends[:, 1:]), law.logcdf(ends[:, :-1]))
        above = between(law.logsf(ends[:, :-1]), law.logsf(ends[:, 1:]))
    expected = np.where(ends[:, 1:] < -ends[:, :-1], below, above)
    slopes = -np.exp(law.logpdf(ends[:, 1:]) - expected) + np.exp(
        law.logpdf(ends[:, :-1]) - expected
    )

    def logs(at):
        return ordered.log_probability(link, np.eye(4), THRESHOLDS, at, 1.5)

    values, derivatives = jax.jit(lambda at: jax.jvp(logs, (at,), (1 + 0 * at,)))(index)
    np.testing.assert_allclose(values, expected, rtol=1e-11, atol=1e-13)
    np.testing.assert_allclose(derivatives, slopes / 1.5, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("link", LAWS)
def test_draws_fall_in_each_level_by_its_probability(link):
    uniforms = (np.arange(10_000) + 0.5) / 10_000
    drawn = jax.jit(ordered.level_at, static_argnums=0)(link, uniforms, THRESHOLDS, 0.4, 1.5)
    expected = LAWS[link].cdf(THRESHOLDS, 0.4, 1.5)
    np.testing.assert_allclose(np.bincount(drawn).cumsum()[:-1] / 10_000, expected, atol=1e-4)
