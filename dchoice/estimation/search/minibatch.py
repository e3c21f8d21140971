"""Approach the maximum with any optax optimiser on random minibatches of people."""

import dataclasses
import math
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from dchoice import limits
from dchoice.errors import DchoiceError, check_count, warn
from dchoice.estimation.panel import PanelLikelihood
from dchoice.estimation.search.objective import Objective
from dchoice.estimation.search.restriction import Theta

if TYPE_CHECKING:
    import optax


@dataclasses.dataclass(frozen=True)
class Minibatches:
    """The optimiser, the people in a minibatch, and the passes over the data."""

    optimizer: "optax.GradientTransformation"
    size: int
    epochs: int

    def __post_init__(self) -> None:
        check_count("minibatch", self.size)
        check_count("epochs", self.epochs, most=limits.EPOCHS)
        import optax

        if not isinstance(self.optimizer, optax.GradientTransformation):
            raise DchoiceError("`optimizer` must be an optax optimiser, such as optax.adam(0.05).")

    def descend(self, objective: Objective, start: Theta, seed: int) -> Theta:
        """The average iterate of the last epoch.

        The optimiser sees the mean loss a person as a function of theta / scale, so one learning
        rate suits every parameter, data set and choice of units.
        """
        import optax

        optimizer = optax.with_extra_args_support(self.optimizer)
        steps = math.ceil(len(objective.weights) / self.size)

        @jax.jit
        def epoch(likelihood: PanelLikelihood, state: tuple, key: PRNGKeyArray) -> tuple:
            def step(state: tuple, picks: PyTree) -> tuple[tuple, Array]:
                def loss(scaled: Array) -> Array:
                    theta = objective.restriction.expand(scaled * likelihood.scale)
                    return -likelihood._sample(theta, picks) / likelihood.weights.sum()

                scaled, memory = state
                value, gradient = jax.value_and_grad(loss)(scaled)
                update, memory = optimizer.update(
                    gradient, memory, scaled, value=value, grad=gradient, value_fn=loss
                )
                scaled = optax.apply_updates(scaled, update)
                return (scaled, memory), scaled

            state, path = jax.lax.scan(step, state, likelihood._shuffled(key, steps), steps)
            return state, path.mean(axis=0) * likelihood.scale

        scaled = jnp.asarray(start / objective.scale, objective.dtype)
        state = (scaled, optimizer.init(scaled))
        searched = start
        for key in jax.random.split(jax.random.key(seed), self.epochs):
            state, average = epoch(objective.adapt(searched).likelihood, state, key)
            if not np.isfinite(average).all():
                warn("The minibatch optimiser diverged and was stopped. Lower its learning rate.")
                return start
            searched = np.asarray(average, float)
        return searched
