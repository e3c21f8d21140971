import jax
import numpy as np
import pytest
from scipy import stats
from scipy.stats import qmc

from dchoice.kernels import draws
from dchoice.kernels.draws import gammas_from


@pytest.mark.parametrize("sequence", draws.SEQUENCES)
def test_draws_are_uniform_open_and_depend_on_the_person_alone(sequence):
    u = draws.uniforms(sequence, 3, np.arange(50), 4, 200)
    assert u.min() > 0 and u.max() < 1
    assert abs(u.mean() - 0.5) < 4 / np.sqrt(12 * u.size)
    assert abs(np.corrcoef(u[:, 0].ravel(), u[:, 1].ravel())[0, 1]) < 0.04
    np.testing.assert_array_equal(draws.uniforms(sequence, 3, np.array([7]), 4, 200)[0], u[7])
    assert not np.allclose(draws.uniforms(sequence, 4, np.array([7]), 4, 200)[0], u[7])


def test_scrambled_sobol_points_stay_a_net():
    for person in draws.uniforms("sobol", 1, np.arange(3), 5, 256):
        assert (np.sort((person * 256).astype(int), axis=1) == np.arange(256)).all()
        assert len({tuple(cell) for cell in (person[:2].T * 16).astype(int)}) == 256


def test_direction_numbers_are_scipys_with_or_without_its_table(monkeypatch):
    points = qmc.Sobol(300, scramble=False).random_base2(11)
    expected = (points[2 ** np.arange(1, 12) - 1].T * 2**30).astype(int)
    np.testing.assert_array_equal(draws.sobol_directions(300, 11), expected)
    monkeypatch.setattr(draws, "_direction_table", lambda: None)
    np.testing.assert_array_equal(draws.sobol_directions(300, 11), expected)


def test_gauss_hermite_integrates_normal_moments():
    (x, y), log_weights = draws.gauss_hermite(2, 300)
    assert len(x) < 300**2 / 5
    moments = np.exp(log_weights) @ np.stack([x**0, x * y, x**4 * y**2, np.exp(x)], axis=1)
    np.testing.assert_allclose(moments, [1, 0, 3, np.exp(0.5)], atol=1e-12)


@pytest.mark.parametrize("shape", [0.3, 1.0, 150.0])
def test_gammas_from_fixed_tries_have_their_law(shape, x64):
    rng = np.random.default_rng(0)
    tries = rng.normal(size=(12, 20_000)), rng.random((13, 20_000))
    found = jax.jit(gammas_from)(np.full(20_000, shape), *tries)
    assert stats.kstest(found, stats.gamma(shape).cdf).pvalue > 1e-3
