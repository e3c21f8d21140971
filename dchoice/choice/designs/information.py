"""The expected information in one respondent's answers, at each draw from a prior."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy import special

from dchoice.choice.composition import Composition
from dchoice.choice.designs.setting import Setting
from dchoice.choice.likelihood.tastes import TasteKernel
from dchoice.choice.part import ChoiceSets, Theta
from dchoice.choice.rules.base import Offer
from dchoice.choice.tastes.integration import Integration
from dchoice.data.coding.design import Design
from dchoice.estimation.panel import Person
from dchoice.kernels.draws import uniforms
from dchoice.kernels.logit import fisher
from dchoice.runtime.passes import Pass
from dchoice.runtime.progress import waiting

Information = Float[np.ndarray, "draws size size"]
# The respondents that are simulated over all draws, and at each draw for each parameter at least.
_RESPONDENTS, _EACH = 2**13, 20
# The points of their likelihoods. All share them, so that equal answers have equal scores.
_POINTS = 256
# In a matrix of correlations, an eigenvalue that is zero but for rounding.
_FLAT = 1e-10


def given_tastes(
    model: Composition,
    theta: Theta,
    tasks: ChoiceSets,
    z: Float[Array, "cases latent"],
    shares: Float[Any, " cases"],
) -> Float[Array, "located located"]:
    """The information of single `tasks` at known tastes, summed with these weights.

    It is on all of theta but the tastes' covariance.
    """
    first, size = model.tastes.first, model.tastes.size

    def stages(index: Array) -> tuple[Array, Array]:
        at = jnp.concatenate([index[:first], model.tastes.own(theta), index[first:]])

        def of_case(sets: ChoiceSets, z: Array) -> tuple[Array, Array]:
            utility, rule = model.observed(at, sets, model.weights(at, sets, z[:, None]))
            # Against one alternative, a slope that is the same for all is exactly zero.
            reference = (sets.chosen[..., None] * utility).sum(axis=1, keepdims=True)
            return model.stages(at, Offer(utility - reference, rule), sets)

        taken, logs = jax.vmap(of_case)(tasks, z)
        return taken * shares[:, None, None, None], logs

    index = jnp.concatenate([theta[:first], theta[first + size :]])
    return fisher(stages, index, len(index))[2]


def single_tasks(
    x: Float[Any, "cases alternatives columns"],
    available: Bool[np.ndarray, "cases alternatives"],
    traits: Float[np.ndarray, "cases traits"],
    terms: int,
) -> ChoiceSets:
    """Each task as a person's only one. Which answer it has makes no difference."""
    answered = np.eye(available.shape[1], dtype=bool)[available.argmax(axis=1), None]
    return ChoiceSets(x[:, None], available[:, None], traits, (None,) * terms, answered, answered)


def information_of(setting: Setting, seed: int) -> Information:
    """That of the mean person of a panel, on theta: exact, or with random tastes by simulation."""
    model, design, thetas = setting.coded.composition, setting.design, setting.thetas
    arrays = design.x, design.available, design.traits[design.person]
    rows = np.hstack([array.reshape(len(array), -1) for array in arrays])
    _, firsts, kind = np.unique(rows, return_index=True, return_inverse=True, axis=0)
    shares = np.bincount(kind.ravel(), design.weights[design.person]) / design.weights.sum()
    x, available, traits = (array[firsts] for array in arrays)
    tasks = single_tasks(x, available, traits, len(model.terms))
    z = np.random.default_rng(seed).normal(size=(len(shares), model.tastes.normal.latent))
    known = over_draws(model, thetas, tasks, z, shares)
    if not model.tastes.random:
        return known
    # The score of a parameter that cancels out is only rounding.
    counts = np.insert(np.diag(known.sum(axis=0)) > 0, model.tastes.first, [1] * model.tastes.size)
    return _simulated(model, design, thetas, seed) * np.outer(counts, counts)


def over_draws(
    model: Composition,
    thetas: Float[np.ndarray, "draws size"],
    tasks: ChoiceSets,
    z: Float[np.ndarray, "cases latent"],
    shares: Float[np.ndarray, " cases"],
) -> Float[np.ndarray, "draws located located"]:
    """`given_tastes` at each theta."""
    draws = Pass(np.ones(len(thetas), int), tasks.x.size * thetas.shape[1], thetas.__getitem__)
    return np.concatenate([k for _, k in draws(_at_draw, (model, tasks, z, shares))])


def _at_draw(shared: tuple, theta: Theta) -> Array:
    return given_tastes(shared[0], theta, *shared[1:])


def _simulated(
    model: Composition, design: Design, thetas: Float[np.ndarray, "draws size"], seed: int
) -> Information:
    """The covariance of the likelihood's scores over simulated respondents."""
    (draws, size), latent = thetas.shape, model.tastes.normal.latent
    count = max(_RESPONDENTS // draws, _EACH * size)
    ends = np.cumsum(design.weights) / design.weights.sum()
    # Draw d simulates the people at even steps of weight, from an offset of its own.
    places = (np.arange(count) + (np.arange(draws)[:, None] + 0.5) / draws) / count
    people, longest = np.searchsorted(ends, places.ravel()), int(design.lengths.max())
    uniform = uniforms("sobol", seed, np.arange(draws), latent + longest, count)
    uniform = uniform.swapaxes(1, 2).reshape(len(people), -1)
    method = Integration.of("adaptive", _POINTS, "sobol", latent)

    def respondents(who: Int[np.ndarray, " respondents"]) -> tuple:
        real = design.rows_of(people[who])[1]
        shocks = np.where(real, uniform[who, latent : latent + real.shape[1]], np.nan)
        sets, z = model.choice_sets(design, people[who]), special.ndtri(uniform[who, :latent])
        return thetas[who // count], sets, z, shocks

    nodes = jax.tree.map(lambda leaf: leaf[0], method.draw(np.arange(1), seed))
    shared = TasteKernel(model, method, nodes), design.inside
    work, scores = 2 * _POINTS * len(design.inside), np.empty((len(people), size))
    with waiting("Simulating respondents", len(people)) as advance:
        each = Pass(design.lengths[people], work, respondents, width=design.width)
        for who, found in each(_score, shared):
            scores[who] = found
            advance(len(who))
    by_draw = scores.reshape(draws, count, size)
    centred = by_draw - by_draw.mean(axis=1, keepdims=True)
    # The inverse of a sample's covariance is then about unbiased.
    return centred.swapaxes(1, 2) @ centred / (count - size - 2)


def _score(shared: tuple, respondent: tuple) -> Float[Array, " size"]:
    """Draw one respondent's answers, and give the gradient of their log-likelihood."""
    (kernel, inside), (theta, sets, z, shocks) = shared, respondent
    model = kernel.model
    utility, rule = model.observed(theta, sets, model.weights(theta, sets, z[:, None]))
    chances = rule.probabilities(theta, utility, sets.available, None)[..., 0]
    choices = (chances @ np.tri(len(inside)).T < shocks[:, None]).sum(axis=1)
    person = Person(model.with_choices(sets, jnp.where(jnp.isnan(shocks), -1, choices), inside))
    return jax.grad(kernel.term)(theta, person._replace(proposal=kernel.proposal(theta, person)))


def inverted(
    information: Information,
) -> tuple[Information, Float[np.ndarray, " draws"], Bool[np.ndarray, "draws size"]]:
    """Its inverse and log determinant, and the parameters that it does not identify."""
    spreads = np.sqrt(np.einsum("dkk->dk", information))
    spreads = np.where(spreads > 0, spreads, np.inf)
    units = spreads[:, None] * spreads[..., None]
    values, vectors = np.linalg.eigh(information / units)
    is_flat = values < _FLAT
    values = np.where(is_flat, np.inf, values)
    logs = np.where(is_flat.any(axis=1), -np.inf, np.log(values * spreads**2).sum(axis=1))
    inverse = vectors / values[:, None] @ vectors.swapaxes(1, 2) / units
    return inverse, logs, (np.abs(vectors) * is_flat[:, None]).max(axis=2) > 1e-4
