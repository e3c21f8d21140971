"""The draws of the panel GHK, with as little as possible done in turn.

The loop over occasions yields only each draw's path: its innovations, and its mean of the state.
The weights, and all of the derivative but one linear recursion, are then formed for every occasion
at once. That repeats some arithmetic, and so suits an accelerator and not a CPU.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dchoice.kernels import ghk
from dchoice.kernels.normal import draw_and_slopes
from dchoice.kernels.panel_ghk import Paths, Perturbations, Steps

Means = Float[Array, "occasions state draws"]
Variables = Float[Array, "occasions rivals draws"]
Values = Float[Array, "occasions rivals forms draws"]
# What is added to each occasion's values, and to the mean that it leaves.
Nudges = tuple[Values, Means] | None
# Up to so many rivals, a linear substitution is spelled out.
_MOST_UNROLLED = 12


def draw_paths(
    steps: Steps,
    present: Bool[Array, "occasions rivals"],
    ends: Bool[Array, " occasions"],
    uniforms: Variables,
    perturbations: Perturbations | None,
) -> Paths:
    """See `panel_ghk.draw_paths`."""
    rivals = present.shape[1]
    steps = steps._replace(effects=steps.effects * np.tri(rivals, k=-1, dtype=bool)[:, None])
    nudges = perturbations and perturbations[:2]
    means, variables = _path(steps, uniforms, nudges)
    bounds = _values(steps, means, variables, nudges)[:, :, 0]
    log_weights, standard, _, _ = draw_and_slopes(bounds, uniforms)
    if steps.spreads is not None:
        log_weights += 0.5 * (standard - variables) * (standard + variables)
    terms = (log_weights * present[..., None]).sum(axis=1) + steps.log_spread[:, None]
    terms = terms if perturbations is None else terms + perturbations.log_weights
    return Paths(means, variables, running_sums(terms, ends))


def running_sums(
    terms: Float[Array, "occasions columns"], ends: Bool[Array, " occasions"]
) -> Float[Array, "occasions columns"]:
    """Their sums up to each occasion, counted afresh after each of the `ends`."""
    person = jnp.cumsum(ends) - ends
    so_far = (person[:, None] == person) & np.tri(len(person), dtype=bool)
    return so_far.astype(terms.dtype) @ terms


def substitute(step: Callable, forms: Array, effects: Array, *inputs: Any) -> tuple[Array, Any]:
    """`ghk.substitute`, spelled out for a `step` that is quick to compile."""
    if len(forms) > _MOST_UNROLLED:
        return ghk.substitute(step, forms, effects, *inputs)
    variables: list[Array] = []
    extras = []
    for k, form in enumerate(forms):
        for earlier, variable in enumerate(variables):
            form += effects[k, :, earlier].reshape(-1, *[1] * variable.ndim) * variable
        variable, extra = step(form, *jax.tree.map(lambda array, k=k: array[k], inputs))
        variables.append(variable)
        extras.append(extra)
    return jnp.stack(variables), jax.tree.map(lambda *each: jnp.stack(each), *extras)


def _values(steps: Steps, means: Means, variables: Variables, nudges: Nudges) -> Values:
    maps = jnp.concatenate([steps.forms, steps.effects], axis=-1)
    values = jnp.einsum("tkfs,tsd->tkfd", maps, jnp.concatenate([means, variables], axis=1))
    return values if nudges is None else values + nudges[0]


@jax.custom_jvp
def _path(steps: Steps, uniforms: Variables, nudges: Nudges) -> tuple[Means, Variables]:
    """Each draw's mean on entering each occasion, and its innovations there."""
    rivals = uniforms.shape[1]

    def occasion(mean: Array, inputs: tuple) -> tuple[Array, tuple[Array, Array]]:
        step, uniforms, nudge = inputs
        values = step.forms @ mean if nudge is None else step.forms @ mean + nudge[0]

        def draw(k: Array, variables: Array) -> Array:
            own = values[k] + (step.effects[k][..., None] * variables).sum(axis=1)
            standard = draw_and_slopes(own[0], uniforms[k])[1]
            variable = standard if step.spreads is None else own[1] + step.spreads[k] * standard
            return jnp.where(np.arange(rivals)[:, None] == k, variable, variables)

        variables = jax.lax.fori_loop(0, rivals, draw, jnp.zeros_like(uniforms))
        after = step.persistence[:, None] * (mean + step.gains.T @ variables)
        return after if nudge is None else after + nudge[1], (mean, variables)

    first = jnp.zeros((steps.persistence.shape[1], uniforms.shape[-1]), uniforms.dtype)
    return jax.lax.scan(occasion, first.at[-1].set(1), (steps, uniforms, nudges))[1]


@_path.defjvp
def _path_jvp(primals: tuple, tangents: tuple) -> tuple:
    (steps, uniforms, nudges), (change, _, d_nudges) = primals, tangents
    means, variables = _path(*primals)
    _, standard, _, slope = draw_and_slopes(
        _values(steps, means, variables, nudges)[:, :, 0], uniforms
    )
    # How each innovation moves with its bound; and what would move if the path stood still.
    rates = slope if steps.spreads is None else steps.spreads[..., None] * slope
    d_values = _values(change, means, variables, d_nudges)
    pushes = rates * d_values[:, :, 0]
    if steps.spreads is not None:
        pushes += d_values[:, :, 1] + change.spreads[..., None] * standard
    shifts = change.persistence[..., None] * (means + steps.gains.mT @ variables)
    shifts += (steps.persistence[:, None] * change.gains).mT @ variables
    shifts = shifts if d_nudges is None else shifts + d_nudges[1]

    def follow(values: Array, rate: Array, push: Array) -> tuple[Array, None]:
        return sum(values[1:], start=rate * values[0] + push), None

    # A gradient would otherwise first run a loop that only copies out the slices that this takes.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def occasion(d_mean: Array, inputs: tuple) -> tuple[Array, tuple[Array, Array]]:
        step, rates, pushes, shift = inputs
        d_variables, _ = substitute(follow, step.forms @ d_mean, step.effects, rates, pushes)
        after = step.persistence[:, None] * (d_mean + step.gains.T @ d_variables) + shift
        return after, (d_mean, d_variables)

    moved = jax.lax.scan(occasion, jnp.zeros_like(means[0]), (steps, rates, pushes, shifts))[1]
    return (means, variables), moved
