"""AR(1) shocks to the taste for each brand (Keane 2013, eqs. 20 and 21).

shock[t] = rho * shock[t - 1] + sqrt(1 - rho^2) * shock_sd * normal,    from its stationary law

In calendar time, rho is raised to the number of steps between the occasions.
"""

from typing import Any, NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dchoice.choice.part import ChoiceSets, Coefficients, Description, Theta, Utilities
from dchoice.choice.terms.base import Memory, Normals
from dchoice.data.coding.design import Coding
from dchoice.estimation.parameters import Each


class Pace(NamedTuple):
    """How an AR(1) meets time: the length of its `step`, if it has a calendar, and its words."""

    step: Float[Any, ""] | None
    feature: str
    notes: list[str]
    # The steps between the usual two occasions.
    usual: float

    @classmethod
    def of(cls, coding: Coding, clock: str | None) -> "Pace":
        """That of a model whose `clock` this is."""
        if clock != "calendar":
            return cls(None, "AR(1) shocks", [], 1.0)
        own = coding.learned["clock"]
        span = f"{own['step']:g} {'days' if own['kind'] == 'days' else 'in the occasions'}"
        notes = [f"rho is the shocks' correlation across a gap of {span}."]
        usual = own["wait"] / own["step"]
        return cls(np.asarray(own["step"]), "AR(1) shocks in calendar time", notes, usual)

    def start(self, raw: float) -> float:
        """The unconstrained rho that leaves as much after the usual gap as `raw` does in a step."""
        return raw if self.usual == 1 else float(np.arctanh(np.tanh(raw) ** (1 / self.usual)))


def left_after(rho: Array, steps: Array) -> Array:
    """rho ** steps, or for a negative rho its real part."""
    size = jnp.exp(steps * jnp.log(jnp.where(rho == 0, 1, jnp.abs(rho))))
    return size * jnp.where(rho < 0, jnp.cos(np.pi * steps), rho > 0)


@final
class TasteShocks(Memory):
    """They last from one occasion to the next, whatever is chosen. Only brands have them."""

    brands: int = eqx.field(static=True)
    step: Float[Any, ""] | None

    @classmethod
    def of(cls, coding: Coding, clock: str | None) -> Self:
        """The shocks of a sample's brands."""
        pace = Pace.of(coding, clock)
        about = Description(
            ["shock_sd", "rho"],
            (Each("scale"), Each("correlation")),
            [0.7, pace.start(0.7)],
            notes=pace.notes,
            features={pace.feature: ["shock_sd"]},
            lacks="shocks",
        )
        return cls(len(coding.brands), pace.step, about=about)

    @property
    def normals(self) -> int:
        return self.brands

    @property
    def follows_choices(self) -> bool:
        return False

    def news(self, theta: Theta, sets: ChoiceSets, normals: Normals) -> Utilities:
        sd, persistence = self.own(theta)
        rho, fresh = jnp.tanh(persistence), 1 / jnp.cosh(persistence)
        if self.step is not None:
            rho = left_after(rho, sets.waits[:-1] / self.step)
            fresh = jnp.sqrt(jnp.maximum(1 - rho**2, 1e-12))

        def step(last: Array, own: tuple) -> tuple[Array, Array]:
            shock = own[0] * last + own[1] * own[2]
            return shock, shock

        weights = (jnp.broadcast_to(each, len(normals) - 1) for each in (rho, fresh))
        later = jax.lax.scan(step, normals[0], (*weights, normals[1:]))[1]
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
