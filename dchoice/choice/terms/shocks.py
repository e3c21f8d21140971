"""AR(1) shocks to the taste for each brand (Keane 2013, eqs. 20 and 21).

shock[t] = rho * shock[t - 1] + sqrt(1 - rho^2) * shock_sd * normal,    from its stationary law

In calendar time, rho is raised to the number of steps between the occasions.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple, final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dchoice.choice.part import Description
from dchoice.choice.terms.base import Beta, Bought, Occasion, Term, Values, declared
from dchoice.choice.terms.bound import Bound, Mechanism, Setting
from dchoice.data.coding.design import Coding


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
        time = coding.learned["clock"]
        span = f"{time['step']:g} {'days' if time['kind'] == 'days' else 'in the occasions'}"
        notes = [f"rho is the shocks' correlation across a gap of {span}."]
        usual = time["wait"] / time["step"]
        return cls(np.asarray(time["step"]), "AR(1) shocks in calendar time", notes, usual)

    def start(self, raw: float) -> float:
        """The unconstrained rho that leaves as much after the usual gap as `raw` does in a step."""
        return raw if self.usual == 1 else float(np.arctanh(np.tanh(raw) ** (1 / self.usual)))


def left_after(rho: Array, steps: Array) -> Array:
    """rho ** steps, or for a negative rho its real part."""
    size = jnp.exp(steps * jnp.log(jnp.where(rho == 0, 1, jnp.abs(rho))))
    return size * jnp.where(rho < 0, jnp.cos(np.pi * steps), rho > 0)


@dataclasses.dataclass(frozen=True)
class Autocorrelation(Mechanism):
    """A logit's `ar1=True`, on its `clock`."""

    clock: str | None

    @property
    def _kinds(self) -> dict[str, str]:
        return {"normals": "`ar1`"}

    def _bind(self, setting: Setting) -> list[Bound]:
        pace = Pace.of(setting.coding, self.clock)
        about = Description(notes=pace.notes, features={pace.feature: ["shock_sd"]}, lacks="shocks")
        brands, is_timed = len(setting.coding.brands), pace.step is not None
        shocks = TasteShocks(0.7, np.tanh(pace.start(0.7)), pace.step, brands, is_timed)
        return [setting.bind(shocks, about, follows_choices=False)]


@final
class TasteShocks(Term):
    """Each brand has a normal. The state is what is left of its shock, and the news' sd."""

    shock_sd: Float[Any, ""] = declared("scale")
    rho: Float[Any, ""] = declared("correlation")
    step: Float[Any, ""] | None = declared("fixed")
    normals: int = declared("static")
    calendar: bool = declared("static")
    _broadcasts: ClassVar[bool] = True
    _stream: ClassVar[int] = 2

    def init(self, beta: Beta, x: Occasion) -> tuple[Array, Array]:
        blank = jnp.zeros(x.available[: self.normals].shape)
        return blank, 1 + blank[0]

    def __call__(self, utility: Values, beta: Beta, state: tuple, x: Occasion) -> Values:
        padding = [(0, len(utility) - self.normals)] + [(0, 0)] * (utility.ndim - 1)
        return utility + jnp.pad(self.shock_sd * (state[0] + state[1] * x.normals), padding)

    def update(self, beta: Beta, state: tuple, x: Occasion, bought: Bought) -> tuple:
        rho = self.rho if x.wait is None else left_after(self.rho, x.wait / self.step)
        return rho * (state[0] + state[1] * x.normals), jnp.sqrt(jnp.maximum(1 - rho**2, 1e-12))
