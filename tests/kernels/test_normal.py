import jax
import mpmath
import numpy as np
import pytest
from scipy import special, stats

from dchoice.kernels.normal import draw_and_slopes, upper_truncated_moments

pytestmark = pytest.mark.usefixtures("x64")


def truncated_draw(bound, uniform):
    return draw_and_slopes(bound, uniform)[:2]


@jax.jit
@jax.vmap
def with_derivatives(bound, uniform):
    first = jax.jacrev(truncated_draw)
    return truncated_draw(bound, uniform), first(bound, uniform), jax.jacfwd(first)(bound, uniform)


def test_values_match_scipy_everywhere():
    rng = np.random.default_rng(0)
    bounds = np.concatenate([rng.uniform(-60, 60, 5000), rng.normal(0, 2, 5000), [0, -1e4, 1e6]])
    uniforms = special.expit(rng.normal(0, 5, len(bounds)))
    log_mass, draw = jax.jit(truncated_draw)(bounds, uniforms)
    np.testing.assert_allclose(log_mass, special.log_ndtr(bounds), rtol=1e-14, atol=2e-14)
    expected = special.ndtri_exp(np.log(uniforms) + special.log_ndtr(bounds))
    np.testing.assert_allclose(draw, expected, rtol=1e-12, atol=1e-13)


def test_two_derivatives_match_mpmath_40_standard_deviations_out():
    points = [(b, u) for b in (-40, -26.6, -8, -1, 0, 0.3, 5, 40) for u in (1e-9, 0.3, 1 - 1e-9)]
    ours = np.array(with_derivatives(*np.array(points).T))
    with mpmath.workdps(60):
        for place, (bound, uniform) in enumerate(points):

            def log_mass(b):
                return mpmath.log(mpmath.ncdf(b))

            def draw(b, u=uniform, near=ours[0, 1, place]):
                return mpmath.findroot(lambda z: log_mass(z) - log_mass(b) - mpmath.log(u), near)

            b, h = mpmath.mpf(bound), mpmath.mpf(10) ** -12
            for which, function in enumerate((log_mass, draw)):
                low, middle, high = function(b - h), function(b), function(b + h)
                exact = [middle, (high - low) / (2 * h), (high - 2 * middle + low) / h**2]
                exact = np.array(exact, float)
                np.testing.assert_allclose(
                    ours[:2, which, place], exact[:2], rtol=1e-11, atol=1e-13
                )
                np.testing.assert_allclose(ours[2, which, place], exact[2], rtol=1e-9, atol=1e-11)


def test_float32_stays_finite_and_near():
    bounds, uniforms = (
        a.ravel() for a in np.meshgrid(np.linspace(-40, 40, 161), [1e-7, 0.4, 0.9999])
    )
    bounds, uniforms = bounds.astype(np.float32), uniforms.astype(np.float32)
    narrow = np.array(with_derivatives(bounds, uniforms))
    wide = np.array(with_derivatives(bounds.astype(float), uniforms.astype(float)))
    assert narrow.dtype == np.float32 and np.isfinite(narrow).all()
    np.testing.assert_allclose(narrow[:2], wide[:2], rtol=1e-4, atol=1e-5)


def test_a_nan_is_passed_on():
    assert np.isnan(jax.jit(truncated_draw)(np.array([np.nan]), np.array([0.5]))).all()


def test_truncated_moments():
    bounds = np.array([-35, -10, -1, 0, 3.0])
    expected = stats.truncnorm.stats(-np.inf, bounds)
    np.testing.assert_allclose(jax.jit(upper_truncated_moments)(bounds), expected, rtol=1e-3)
