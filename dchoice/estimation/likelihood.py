"""What every estimator needs from a model."""

import abc
from collections.abc import Iterator
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from dchoice import runtime
from dchoice.errors import DchoiceError
from dchoice.estimation.parameters import Parameters

Theta = Float[Any, " size"]  # A JAX or NumPy vector.


class Likelihood(eqx.Module):
    """A pure function from an unconstrained vector to log-likelihood terms, as a pytree.

    Attributes:
        parameters: It has the `labels`, `natural(theta)` for their values, and
            `unconstrained(params)` for the theta of values given by label.
        start: A good first theta.
        scale: For each entry of theta, a change that moves utility by about one. It carries the
            data's units, which is what frees the optimiser and the diagnostics of them.
        weights: One for each term. The terms are already multiplied by them.
    """

    parameters: eqx.AbstractVar[Parameters]
    start: eqx.AbstractVar[Theta]
    scale: eqx.AbstractVar[Theta]
    weights: eqx.AbstractVar[Float[Array, " terms"]]

    @abc.abstractmethod
    def __call__(self, theta: Theta) -> Float[Array, " terms"]:
        """The terms, which sum to the log-likelihood."""

    def terms_and_scores(
        self, theta: Theta
    ) -> tuple[Float[Array, " terms"], Float[Array, "terms size"]]:
        """The terms and the gradient of each."""
        return _terms_and_scores(self, theta)

    def hessian(self, theta: Theta) -> Float[Array, "size size"]:
        """The exact second derivative of the log-likelihood."""
        return _hessian(self, theta)

    @property
    def integration(self) -> str:
        """How integrals are taken: "exact", "quadrature" or "simulation"."""
        return "exact"

    @property
    def _is_adaptive(self) -> bool:
        """Whether `adapt` changes anything."""
        return False

    def adapt(self, theta: Theta) -> Self:
        """The same likelihood, with its integration points re-centred to suit `theta`."""
        return self

    def _terms_alone(self, theta: Theta) -> Float[Array, " terms"]:
        """The terms, by whichever way compiles least when no scores will be needed."""
        return self.terms_and_scores(theta)[0]

    def _thinned(self) -> Self:
        """A copy on the first few of its draws, on which a search may begin."""
        return self

    def _replicas(self) -> Iterator[Self]:
        """Copies with other draws, or with a finer grid, to measure the integration error."""
        return iter(())

    @property
    def _shares_draws(self) -> bool:
        """Whether all the terms use the same draws, so that their errors do not average out."""
        return False

    def _fault(self, theta: Theta) -> str:
        """A clause that says why the likelihood is not finite at `theta`, if that is known."""
        return ""

    def _shuffled(self, key: PRNGKeyArray, steps: int) -> PyTree:
        """The terms dealt at random into minibatches, along a leading axis of `steps`."""
        return None

    def _sample(self, theta: Theta, picks: PyTree) -> Float[Array, ""]:
        """An unbiased estimate of the log-likelihood from one minibatch of `_shuffled`."""
        return self(theta).sum()

    def _precompile(self, hessian: bool) -> None:
        """Start compiling in the background what a fit will need."""

    def _checked(self, theta: Theta) -> Theta:
        xp: Any = jnp if runtime.is_traced(theta) else np
        theta = xp.asarray(theta, dtype=self.start.dtype)
        if theta.shape != self.start.shape:
            raise DchoiceError(
                f"theta has shape {theta.shape}, but this likelihood takes a vector of "
                f"{len(self.start)}. Use jax.vmap for several at once."
            )
        return theta

    # `jax.jit(likelihood)` hashes its argument, and arrays have no hash.
    def __hash__(self) -> int:
        return id(self)

    def __eq__(self, other: object) -> bool:
        return self is other


class HostLikelihood(Likelihood):
    """A form for the host's maximiser, which JAX cannot transform."""

    def __call__(self, theta: Theta) -> Float[Any, " terms"]:
        return self.terms_and_scores(theta)[0]


def thinned(draws: PyTree) -> PyTree:
    """The first quarter or less of each array's last axis: a power of two, as suits Sobol's."""
    return jax.tree.map(
        lambda each: np.asarray(each)[..., : 1 << (each.shape[-1].bit_length() - 3)], draws
    )


@eqx.filter_jit
def _terms_and_scores(likelihood: Likelihood, theta: Theta) -> tuple[Array, Array]:
    scores, terms = jax.jacfwd(lambda at: (likelihood(at),) * 2, has_aux=True)(theta)
    return terms, scores


@eqx.filter_jit
def _hessian(likelihood: Likelihood, theta: Theta) -> Array:
    return jax.hessian(lambda at: likelihood(at).sum())(theta)
