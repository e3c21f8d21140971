"""What every estimator needs from a model."""

import abc
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from dchoice import runtime
from dchoice.errors import DchoiceError
from dchoice.estimation.parameters import Parameters

Theta = Float[Any, " size"]  # A JAX or NumPy vector.


# With more parameters than this, the scores' outer product is worth a call to BLAS.
_MANY = 50
# Up to so many stored draws, an accelerator goes through them all in next to no time.
_FEW_DRAWS = 2**23


class Evaluation(NamedTuple):
    """The sums that a search needs, in float64. `each()` fetches the terms and the scores."""

    loglik: float
    gradient: Float[np.ndarray, " size"]
    # The outer product of the scores, with each weight counted as that many people.
    information: Float[np.ndarray, "size size"]
    each: Callable[[], tuple[Any, Any]]
    # Whether `information` is minus the Hessian instead.
    is_exact: bool = False


def sums(terms: Any, scores: Any, weights: Any) -> tuple[Any, Theta, Float[Any, "size size"]]:
    """The first three fields of an `Evaluation`, in NumPy or in JAX."""
    xp = scores.__array_namespace__()
    unweighted = scores / xp.where(weights > 0, weights, 1)[:, None]
    if xp is not np:
        information = jnp.matmul(unweighted.T, scores, precision="highest")
    elif unweighted.shape[1] > _MANY:
        information = unweighted.T @ scores
    else:
        # Not BLAS, whose threads would go on spinning on the cores that XLA needs next.
        information = np.einsum("ni,nj->ij", unweighted, scores)
    return terms.sum(), scores.sum(axis=0), information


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

    def weighted(self, weights: Float[ArrayLike, " terms"]) -> Self:
        """The likelihood with each term's weight multiplied by one of these. JAX can trace it.

        The draws stay as they are, and so does whatever was estimated beforehand in a first stage.
        """
        xp: Any = jnp if runtime.is_traced((self, weights)) else np
        try:
            factors = xp.asarray(weights, dtype=self.start.dtype)
        except (TypeError, ValueError) as error:
            raise DchoiceError(f"`weights` must be numbers: {error}") from None
        if factors.shape != self.weights.shape:
            raise DchoiceError(
                f"`weights` has shape {factors.shape}, but this likelihood has "
                f"{len(self.weights)} terms. Use jax.vmap for several sets at once."
            )
        products = xp.asarray(self.weights) * factors
        if xp is np and not (np.isfinite(factors).all() and factors.min() >= 0 and products.any()):
            raise DchoiceError("`weights` must be finite and not negative, and some positive.")
        return self._with_weights(products)

    def _with_weights(self, weights: Float[Any, " terms"]) -> Self:
        """The likelihood with these in place of its `weights`."""
        raise DchoiceError(
            "This likelihood's terms are not independent people, so they take no weights. For a "
            "bootstrap, use dc.bootstrap(fit, kind='parametric')."
        )

    def _expanded(self, theta: Theta) -> tuple[tuple[Array, Array], Array]:
        """`terms_and_scores` and `hessian`, in one pass where that is possible."""
        return self.terms_and_scores(theta), self.hessian(theta)

    def _centres(self) -> PyTree:
        """A pytree with all that `adapt` changes. A compiled search carries it between rounds."""
        return self if self._is_adaptive else None

    def _centred(self, centres: PyTree) -> Self:
        """The likelihood with other `_centres`."""
        return self if centres is None else centres

    @np.errstate(all="ignore")
    def _evaluated(self, theta: Theta) -> Evaluation:
        """`terms_and_scores` for the host's maximiser."""
        arrays = *jax.device_get(self.terms_and_scores(theta)), self.weights
        terms, scores, weights = (np.asarray(array, float) for array in arrays)
        return Evaluation(*sums(terms, scores, weights), lambda: (terms, scores))

    def _terms_alone(self, theta: Theta) -> Float[Array, " terms"]:
        """The terms, by whichever way compiles least when no scores will be needed."""
        return self.terms_and_scores(theta)[0]

    def _with_fewer_draws(self) -> Self:
        """A copy on the first few of its draws, on which a search may begin."""
        return self

    def _replicas(self) -> Iterator[Self]:
        """Copies with other draws, or with a finer grid, to measure the integration error."""
        return iter(())

    def _finer(self) -> Self | None:
        """If its draws have a quadrature within, a copy with the same draws and a finer grid."""
        return None

    @property
    def _shares_draws(self) -> bool:
        """Whether all the terms use the same draws, so that their errors do not average out."""
        return False

    def _fault(self, theta: Theta) -> str:
        """A clause that says why the likelihood is not finite at `theta`, if that is known."""
        return ""

    @property
    def _prefers_differences(self) -> bool:
        """Whether two gradients for each parameter cost less than the Hessian's own program."""
        return False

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


def with_fewer_draws(draws: PyTree) -> PyTree:
    """The first quarter or less of each array's last axis: a power of two, as suits Sobol's.

    Where an accelerator would take longer to compile for fewer than to go through them all, those
    few are repeated to fill the axis. That gives the same gradient from the same program.
    """
    if runtime.is_traced(draws):
        return _first_draws(draws, False)
    if not runtime.plan().is_accelerator:
        return _first_draws(jax.tree.map(np.asarray, draws), False)
    is_small = sum(leaf.size for leaf in jax.tree.leaves(draws)) <= _FEW_DRAWS
    return runtime.compiled(_first_draws, False, "repeated")(draws, is_small)


def _first_draws(draws: PyTree, repeated: bool) -> PyTree:
    def first(leaf: Any) -> Any:
        count = leaf.shape[-1]
        few = 1 << (count.bit_length() - 3)
        is_filled = repeated and count % few == 0
        return jnp.tile(leaf[..., :few], count // few) if is_filled else leaf[..., :few]

    return jax.tree.map(first, draws)


@eqx.filter_jit
def _terms_and_scores(likelihood: Likelihood, theta: Theta) -> tuple[Array, Array]:
    scores, terms = jax.jacfwd(lambda at: (likelihood(at),) * 2, has_aux=True)(theta)
    return terms, scores


@eqx.filter_jit
def _hessian(likelihood: Likelihood, theta: Theta) -> Array:
    return jax.hessian(lambda at: likelihood(at).sum())(theta)
