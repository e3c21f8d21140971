import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from dchoice.kernels.linalg import cholesky_and_inverse
from dchoice.kernels.logit import ABSENT, log_prob_and_rivals


def sequence_log_prob(gaps):
    return log_prob_and_rivals(gaps)[0]


pytestmark = pytest.mark.usefixtures("x64")


def plain(gaps):
    return jax.nn.log_softmax(jnp.concatenate([jnp.zeros_like(gaps[:1]), gaps]), axis=0)[0].sum(0)


@pytest.mark.parametrize(("rivals", "spread"), [(3, 1.0), (14, 1.0), (2, 900.0)])
def test_custom_derivatives_equal_autodiff_of_the_plain_form(rivals, spread):
    gaps = np.random.default_rng(0).normal(0, spread, (rivals, 3, 2))
    gaps[0, 1] = ABSENT

    def both(form):
        def total(at):
            return jax.nn.logsumexp(form(at))

        return jax.jit(lambda at: (form(at), jax.grad(total)(at), jax.hessian(total)(at)))(gaps)

    for ours, theirs in zip(both(sequence_log_prob), both(plain), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-11, atol=1e-13)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-13), ("float32", 1e-5)])
def test_thousands_of_occasions_neither_overflow_nor_change_precision(dtype, tolerance):
    gaps = np.random.default_rng(1).normal(0, 0.1, (4, 3001, 2))
    result = jax.jit(sequence_log_prob)(gaps.astype(dtype))
    assert result.dtype == dtype
    np.testing.assert_allclose(result, jax.jit(plain)(gaps), rtol=tolerance)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_gaps_of_any_size_keep_full_precision(dtype):
    sizes = np.concatenate([np.arange(-50, 50.0), 3.0 ** np.arange(4, 60)])
    gaps = np.tile(np.stack([sizes, sizes - 1])[:, None], (1, 40, 1)).astype(dtype)
    value, rivals = jax.jit(log_prob_and_rivals)(gaps)
    exact = np.concatenate([gaps, np.zeros_like(gaps[:1])], dtype=float)
    error = 100 * np.finfo(dtype).eps
    expected = special.log_softmax(exact, axis=0)[-1].sum(axis=0)
    np.testing.assert_allclose(value, expected, rtol=error, atol=error)
    np.testing.assert_allclose(rivals, special.softmax(exact, axis=0)[:-1], rtol=error)
    assert np.isnan(sequence_log_prob(np.array([[[np.nan]], [[1.0]]], dtype)))


def test_small_cholesky_matches_lapack_to_second_order():
    base = np.random.default_rng(2).normal(size=(4, 6))

    def lapack(matrix):
        lower = jnp.linalg.cholesky(matrix)
        return lower, jnp.linalg.inv(lower)

    def derivatives(factorise):
        def mix(root):
            lower, inverse = factorise(root @ root.T)
            return jnp.sin(lower + 2 * inverse).sum()

        return jax.jit(lambda at: (mix(at), jax.grad(mix)(at), jax.hessian(mix)(at)))(base)

    for ours, theirs in zip(derivatives(cholesky_and_inverse), derivatives(lapack), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-10)
    assert np.isnan(cholesky_and_inverse(-jnp.eye(2))[0]).any()
