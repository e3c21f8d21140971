"""AR(1) shocks to the taste for each brand (Keane 2013, eqs. 20 and 21).

shock[t] = rho * shock[t - 1] + sqrt(1 - rho^2) * shock_sd * normal,    from its stationary law
"""

from typing import Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from dchoice.data.design import Coding
from dchoice.estimation.parameters import Each
from dchoice.parts.memory.base import Memory, Normals
from dchoice.parts.part import About, ChoiceSets, Coefficients, Theta, Utilities


@final
class TasteShocks(Memory):
    """They last from one occasion to the next, whatever is chosen. Only brands have them."""

    brands: int = eqx.field(static=True)

    @classmethod
    def of(cls, coding: Coding) -> Self:
        """The shocks of a sample's brands."""
        about = About(
            ["shock_sd", "rho"],
            (Each("scale"), Each("correlation")),
            [0.7, 0.7],
            features={"AR(1) shocks": ["shock_sd"]},
            lacks="shocks",
        )
        return cls(len(coding.brands), about=about)

    @property
    def normals(self) -> int:
        return self.brands

    @property
    def follows_choices(self) -> bool:
        return False

    def news(self, theta: Theta, sets: ChoiceSets, normals: Normals) -> Utilities:
        sd, persistence = self.own(theta)
        rho, fresh = jnp.tanh(persistence), 1 / jnp.cosh(persistence)

        def step(last: Array, normal: Array) -> tuple[Array, Array]:
            shock = rho * last + fresh * normal
            return shock, shock

        later = jax.lax.scan(step, normals[0], normals[1:])[1]
        shocks = sd * jnp.concatenate([normals[:1], later])
        return jnp.pad(shocks, ((0, 0), (0, sets.available.shape[1] - self.brands), (0, 0)))

    def utility(
        self,
        theta: Theta,
        utility: Utilities,
        weights: Coefficients,
        states: None,
        news: Utilities,
        sets: ChoiceSets,
        inputs: None,
    ) -> Utilities:
        return utility + news
