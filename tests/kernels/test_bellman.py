import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from dchoice.kernels import solve_bellman
from dchoice.kernels.bellman import long_run_law
from tests.support import differences


def problem(states=7, actions=3, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(states, actions)), rng.dirichlet(np.ones(states) / 3, (actions, states))


def iterated(payoffs, transitions, discount):
    values = payoffs
    for _ in range(1000):
        values = payoffs + discount * (transitions @ special.logsumexp(values, axis=1)).T
    return values


def test_it_is_the_limit_of_value_iteration_with_barred_and_final_actions(x64):
    payoffs, transitions = problem(40)
    payoffs[::3, 1], transitions[2] = -np.inf, 0.4 * transitions[2]
    for discount in (0.0, 0.95):
        values, info = solve_bellman(payoffs, transitions, discount)
        assert info.converged and info.iterations < 10
        np.testing.assert_allclose(values, iterated(payoffs, transitions, discount), rtol=1e-11)


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-9), (np.float32, 0.01)])
def test_it_converges_near_a_discount_of_one(x64, dtype, error):
    payoffs, transitions = problem()
    values, info = solve_bellman(payoffs.astype(dtype), transitions.astype(dtype), 0.9999)
    assert info.converged and values.dtype == dtype
    values = np.asarray(values, float)
    again = payoffs + 0.9999 * (transitions @ special.logsumexp(values, axis=1)).T
    np.testing.assert_allclose(values, again, atol=error, rtol=0)


def test_two_derivatives_are_exact_in_every_argument(x64):
    payoffs, transitions = problem()
    other, moves = problem(seed=1)

    @jax.jit
    def number(at):
        mixed = transitions * (1 - at[1]) + at[1] * moves * at[3]
        values = solve_bellman(payoffs + at[0] * other, mixed, at[2])[0]
        return jax.nn.log_softmax(values)[:, 0].sum() + 1e-2 * values.mean()

    at, gradient = np.array([0.3, 0.4, 0.97, 0.99]), jax.jit(jax.grad(number))
    np.testing.assert_allclose(gradient(at), differences(number, at, 1e-6), rtol=1e-6)
    hessian = jax.jit(jax.hessian(number))(at)
    np.testing.assert_allclose(hessian, differences(gradient, at, 1e-6), rtol=1e-6, atol=1e-6)


def test_failure_is_data_for_each_member_of_a_batch(x64):
    payoffs, transitions = problem()
    batch = jax.vmap(lambda level, discount: solve_bellman(payoffs + level, transitions, discount))
    info = batch(jnp.array([0, 0, 0, np.nan]), jnp.array([0.9, 1.0, -0.1, 0.9]))[1]
    assert info.converged.tolist() == [True, False, False, False]
    assert not solve_bellman(payoffs, transitions.swapaxes(1, 2), 0.9)[1].converged
    with pytest.raises(ValueError, match=r"must be \(states, actions\)"):
        solve_bellman(payoffs.T.tolist(), transitions, 0.9)
    cut = solve_bellman(payoffs, transitions, 0.99, max_iterations=1)[1]
    assert not cut.converged and cut.residual > 1e-6 and cut.iterations == 1


def test_the_long_run_law_is_the_limit_of_the_chain(x64):
    moves = problem()[1][0]
    np.testing.assert_allclose(long_run_law(moves), np.linalg.matrix_power(moves, 500)[0])
