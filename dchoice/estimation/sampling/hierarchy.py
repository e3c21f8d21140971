"""Households' coefficients as a mixture of normals: the prior, the NumPyro model, the Gibbs draws.

    tastes[h] = means[k] + shifts' traits[h] + factors[k] @ normal,    k ~ shares

The prior is conjugate (Rossi, Allenby and McCulloch 2005): Dirichlet shares, normal shifts, and for
each component an inverse-Wishart covariance with a normal mean. Households lie on the last axis.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from dchoice.estimation.sampling.floors import Floors
from dchoice.kernels.draws import gammas_from
from dchoice.kernels.linalg import cholesky_and_inverse, diagonals

HouseholdTastes = Float[Array, "columns people"]
Matrices = Float[Array, "components columns columns"]
_TRIES = 12
# A relaxed draw's correlation with the last one, and the least shape of a gamma that is relaxed.
_RELAXATION, _NEARLY_NORMAL = -0.7, 3


class Households(eqx.Module):
    """Each household's log-likelihood as a function of its own coefficients."""

    floors: Floors = eqx.field(default=Floors(), kw_only=True)

    @abc.abstractmethod
    def __call__(
        self, tastes: HouseholdTastes
    ) -> tuple[Float[Array, " people"], Float[Array, "states people"]]:
        """The log-likelihood, and the posterior of any hidden state."""

    @abc.abstractmethod
    def given(self, common: Float[Array, " common"]) -> Self:
        """The same, at other values of the parameters that all households have in common."""

    @abc.abstractmethod
    def penalty(self) -> Float[Array, ""]:
        """What the model itself takes from the log prior of the common parameters."""

    @abc.abstractmethod
    def rough(self) -> Self:
        """A cheap approximation in float32, which guides proposals and so need not be exact."""

    @abc.abstractmethod
    def information(self, tastes: HouseholdTastes) -> Float[Array, "columns columns people"]:
        """About minus the Hessian; positive semi-definite."""

    @abc.abstractmethod
    def coefficients(self, tastes: HouseholdTastes) -> HouseholdTastes:
        """The coefficients that the sampler's normal `tastes` stand for."""

    @property
    def latent(self) -> Float[Any, "latent people"] | None:
        """The start of any variables of theirs that are no tastes, and that `swept` draws."""
        return None

    @property
    def leaps(self) -> int:
        """The leapfrog steps of a household's move. More pay where `rough` is far the cheaper."""
        return 2

    def swept(self, step: Callable, state: Any, hierarchy: "Hierarchy") -> Any:
        """A Gibbs iteration: the `step` of tastes and parameters, and then any of their own."""
        return step(state, self, hierarchy)


class Hierarchy(NamedTuple):
    """The prior's settings, the centred traits, and the shifts that the model has."""

    mean: Float[Any, " columns"]
    mean_precision: Float[Any, ""]
    df: Float[Any, ""]
    # The diagonal of the inverse-Wishart's scale matrix.
    scale: Float[Any, " columns"]
    concentration: Float[Any, " components"]
    shift_precision: Float[Any, " shifts"]
    # For each shift, the column that it moves (one-hot), and each household's value of its trait.
    targets: Float[Any, "columns shifts"]
    traits: Float[Any, "shifts people"]
    # The common parameters are independent normals. A Gibbs chain begins at their start.
    common_sd: Float[Any, " common"]
    common_mean: Float[Any, " #common"] = None
    common_start: Float[Any, " #common"] = None
    # How much each household counts toward the population and the common parameters.
    weights: Float[Any, " people"] | None = None
    # Unless it is None, covariances are diagonal, with the inverse-Wishart's law of each variance.
    independent: Any = None
    # In a sparse mixture, the values that the concentration can take, and their log prior.
    sparse: Float[Any, "2 values"] | None = None
    # If the last taste is reported about its mean at traits of zero: what each shift adds to that.
    centring: Float[Any, " shifts"] | None = None

    def freedom(self) -> Float[Array, " columns"]:
        """The prior's degrees of freedom, for each square of Bartlett's decomposition."""
        size = len(self.mean)
        lost = np.arange(size) if self.independent is None else np.full(size, size - 1)
        return self.df - lost.astype(self.mean.dtype)

    def kept(self, matrices: Matrices) -> Matrices:
        """The entries that a covariance has."""
        diagonal = np.eye(len(self.mean), dtype=bool)
        return matrices if self.independent is None else matrices * diagonal

    def weighed(self, values: Float[Array, "*rows people"]) -> Float[Array, "*rows people"]:
        """Each household's values times any weight."""
        return values if self.weights is None else values * self.weights

    def centred(self, common: Float[Array, " common"]) -> Float[Array, " common"]:
        """The common parameters less their prior mean."""
        return common if self.common_mean is None else common - self.common_mean

    def level(self, population: "PopulationDraw") -> Float[Array, "*draws"]:
        """What is taken off each household's last taste before it is reported."""
        mean = population.means[..., 0, -1]
        return 0 * mean if self.centring is None else mean - population.shifts @ self.centring

    def moved(self, shifts: Float[Array, " shifts"]) -> HouseholdTastes:
        """What traits add to each household's coefficients."""
        return (self.targets * shifts) @ self.traits


class PopulationDraw(NamedTuple):
    """One draw of the population's parameters. A covariance is factors @ factors.T."""

    shares: Float[Any, " components"]
    means: Float[Any, "components columns"]
    factors: Matrices
    shifts: Float[Any, " shifts"]


@jax.default_matmul_precision("highest")
def hierarchical_model(households: Households, hierarchy: Hierarchy) -> None:
    """The NumPyro model. It records a `PopulationDraw`, `common`, `tastes`, `loglik` and `hidden`.

    Covariances come from Bartlett's decomposition. One normal is non-centred; a mixture is
    centred, with its components summed out. `tastes` has a column a household.
    """
    count, size = len(hierarchy.concentration), len(hierarchy.mean)
    people = hierarchy.traits.shape[1]

    def normal(name: str, *shape: int) -> Any:
        if 0 in shape:
            return jnp.zeros(shape)
        return numpyro.sample(name, dist.Normal().expand(shape).to_event())

    freedom = jnp.broadcast_to(hierarchy.freedom(), (count, size))
    squares = numpyro.sample("bartlett_squares", dist.Chi2(freedom).to_event())
    below = jnp.zeros((count, size, size)).at[:, *np.tril_indices(size, -1)]
    lower = below.set(normal("bartlett_normals", count, size * (size - 1) // 2))
    bartlett = hierarchy.kept(lower) + jnp.sqrt(squares)[..., None] * np.eye(size)
    roots = bartlett / jnp.sqrt(hierarchy.scale)[:, None]
    factors = _factors(roots)
    spread = (factors @ normal("means_normals", count, size)[..., None])[..., 0]
    means = hierarchy.mean + spread / jnp.sqrt(hierarchy.mean_precision)
    shifts = normal("shifts_normals", len(hierarchy.traits)) / jnp.sqrt(hierarchy.shift_precision)
    if count == 1:
        shares = numpyro.deterministic("shares", jnp.ones(1))
        unshifted = means[0, :, None] + factors[0] @ normal("tastes_normals", size, people)
    else:
        shares = numpyro.sample("shares", dist.Dirichlet(hierarchy.concentration))
        flat = dist.ImproperUniform(dist.constraints.real, (), (size, people))
        unshifted = numpyro.sample("tastes_less_shifts", flat)
        densities = jax.nn.logsumexp(log_odds(shares, means, roots, unshifted), axis=0)
        numpyro.factor("mixture", densities.sum())
    tastes = unshifted + hierarchy.moved(shifts)
    common = normal("common_normals", len(hierarchy.common_sd)) * hierarchy.common_sd
    common += 0 if hierarchy.common_mean is None else hierarchy.common_mean
    loglik, hidden = households.given(common)(tastes)
    numpyro.factor("choices", loglik.sum() - households.given(common).penalty())
    recorded = {"means": means, "factors": factors, "shifts": shifts, "tastes": tastes}
    for name, value in (recorded | {"common": common, "loglik": loglik, "hidden": hidden}).items():
        numpyro.deterministic(name, value)


def log_odds(
    shares: Float[Array, " components"], means: Array, roots: Matrices, unshifted: HouseholdTastes
) -> Float[Array, "components people"]:
    """log share + log density by component, less a constant. A precision is roots @ roots.T."""
    whitened = roots.mT @ (unshifted - means[..., None])
    sizes = jnp.log(shares) + jnp.log(jnp.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
    return sizes[:, None] - 0.5 * (whitened**2).sum(axis=1)


def sizes_of(
    hierarchy: Hierarchy, population: PopulationDraw, tastes: HouseholdTastes
) -> Float[Array, " components"]:
    """How many households each component is expected to have, given their tastes."""
    if len(population.shares) == 1:
        return hierarchy.weighed(jnp.ones_like(tastes[:1])).sum(axis=1)
    roots, unshifted = _factors(population.factors), tastes - hierarchy.moved(population.shifts)
    members = jax.nn.softmax(log_odds(*population[:2], roots, unshifted), axis=0)
    return hierarchy.weighed(members).sum(axis=1)


def updated(
    hierarchy: Hierarchy,
    unshifted: HouseholdTastes,
    counts: Float[Array, "components people"],
) -> tuple[Float[Array, " components"], Float[Array, "components columns"], Matrices]:
    """Each component's size, and its posterior centre and scale, given how its households count."""
    sizes, weight = counts.sum(axis=1), hierarchy.mean_precision
    centres = (counts @ unshifted.T + weight * hierarchy.mean) / (sizes + weight)[:, None]
    gaps, pull = unshifted - centres[..., None], centres - hierarchy.mean
    squares = (gaps * counts[:, None]) @ gaps.mT
    scales = jnp.diag(hierarchy.scale) + squares + weight * pull[..., None] * pull[:, None]
    return sizes, centres, hierarchy.kept(scales)


def draw_population(
    key: PRNGKeyArray,
    hierarchy: Hierarchy,
    tastes: HouseholdTastes,
    members: Float[Array, "components people"],
    last: PopulationDraw,
    is_relaxed: Bool[Any, ""],
) -> tuple[PopulationDraw, Matrices, Float[Array, "components people"]]:
    """One Gibbs pass given the tastes; also the precisions' roots, and new one-hot `members`.

    If `is_relaxed`, means, covariances and shifts land on the far side of their conditional law
    from the `last` draw (Adler 1981), so that a chain goes on in the way that it was drifting.
    """
    count, size, dtype, shifts = len(members), len(tastes), tastes.dtype, last.shifts
    identity = np.eye(size, dtype=dtype)
    key, for_members = jax.random.split(key)
    # Every call for random numbers is a loop of its own, so one call gives them all.
    rows, cells = size + 2 * _TRIES + 2, count * (size + 1)
    flat = jax.random.uniform(key, (rows * cells + len(shifts),), dtype, jnp.finfo(dtype).eps)
    both = jnp.stack([flat, 2**0.5 * jax.lax.erf_inv(2 * flat - 1)])
    uniforms, normals = both[:, : rows * cells].reshape(2, rows, count, size + 1)
    table, for_shifts = jnp.moveaxis(normals[:size], 0, -1), both[1, rows * cells :]
    unshifted, weight = tastes - hierarchy.moved(shifts), hierarchy.mean_precision
    sizes, centres, scales = updated(hierarchy, unshifted, hierarchy.weighed(members))
    freedom = hierarchy.freedom() + sizes[:, None]
    shapes = jnp.column_stack([hierarchy.concentration + sizes, freedom / 2])
    gammas = gammas_from(
        shapes.astype(dtype), normals[size:][:_TRIES], uniforms[size + _TRIES : -1]
    )

    def relaxed(old: Array, fresh: Array) -> Array:
        return jnp.where(is_relaxed, _across(old, fresh), fresh)

    # The independent normals and gammas that would give the last draw now.
    unit, firmness = _inverse_roots(scales), jnp.sqrt(sizes + weight)[:, None]
    whitened = unit.mT @ last.factors
    bartlett = _inverse_roots(whitened @ whitened.mT)
    gaps = ((last.means - centres)[:, None] @ unit @ bartlett)[:, 0] * firmness
    halves = diagonals(bartlett) ** 2 / 2
    halves = _gammas_across(halves, shapes[:, 1:], diagonals(table[:, 1:]), uniforms[-1, :, 1:])
    halves = jnp.where(is_relaxed & (shapes[:, 1:] >= _NEARLY_NORMAL), halves, gammas[:, 1:])

    below = hierarchy.kept(jnp.tril(relaxed(bartlett, table[:, 1:]), -1))
    roots = unit @ (below + jnp.sqrt(2 * halves[..., None]) * identity)
    factors = _factors(roots)
    means = centres + (factors @ relaxed(gaps, table[:, 0])[..., None])[..., 0] / firmness
    shares = gammas[:, 0] / gammas[:, 0].sum()
    if count > 1:
        drawn = jax.random.categorical(
            for_members, log_odds(shares, means, roots, unshifted), axis=0
        )
        members = jax.nn.one_hot(drawn, count, dtype=dtype, axis=0)
    if len(shifts):
        loads = roots.mT @ hierarchy.targets
        traits = hierarchy.traits * members[:, None]
        precision = ((loads.mT @ loads) * (hierarchy.weighed(traits) @ traits.mT)).sum(axis=0)
        traits = hierarchy.weighed(traits)
        pull = ((loads.mT @ roots.mT @ (tastes - means[..., None])) * traits).sum(axis=(0, 2))
        lower, inverse = cholesky_and_inverse(precision + jnp.diag(hierarchy.shift_precision))
        shifts = (inverse @ pull + relaxed(shifts @ lower - inverse @ pull, for_shifts)) @ inverse
    return PopulationDraw(shares, means, factors, shifts), roots, members


def _across(normals: Array, fresh: Array) -> Array:
    return _RELAXATION * normals + (1 - _RELAXATION**2) ** 0.5 * fresh


def _gammas_across(gammas: Array, shapes: Array, fresh: Array, uniforms: Array) -> Array:
    """A Metropolis step by `_across` in the cube roots, which are all but normal."""
    centres = shapes - 1 / 3
    roots, scale = (gammas / centres) ** (1 / 3), 3 * jnp.sqrt(centres)
    both = jnp.stack([roots, 1 + _across(scale * (roots - 1), fresh) / scale])
    old, new = (scale * (both - 1)) ** 2 / 2 + centres * (1 - both**3 + 3 * jnp.log(both))
    return jnp.where(jnp.log(uniforms) < new - old, centres * both[1] ** 3, gammas)


def _inverse_roots(matrices: Matrices) -> Matrices:
    """The Cholesky factors of their inverses, for which rows and columns are reversed."""
    return jax.vmap(cholesky_and_inverse)(matrices[:, ::-1, ::-1])[1].mT[:, ::-1, ::-1]


def _factors(roots: Matrices) -> Matrices:
    return jax.vmap(cholesky_and_inverse)(roots @ roots.mT)[1].mT
