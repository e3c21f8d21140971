"""The mixed logit with AR(1) shocks to the taste for each brand (Keane 2013, eqs. 20 and 21).

shock[t] = rho * shock[t - 1] + sqrt(1 - rho^2) * shock_sd * normal,    from its stationary law
"""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from dchoice.data.choice_panel import ChoicePanel
from dchoice.estimation.likelihood import Theta
from dchoice.estimation.parameters import Each, Parameters
from dchoice.models.coefficients import Means
from dchoice.models.logit_bound import BoundLogit, TasteValues
from dchoice.models.screening import Screen
from dchoice.models.sequences import BoundSequences, Normals, SequenceKernel, Trips, Values


@final
class _ShockKernel(TasteValues):
    """Theta is that of `tastes`, then `shock_sd` and `rho`. Only brands have such shocks."""

    brands: int = eqx.field(static=True)

    @property
    def means(self) -> Means:
        return self.tastes.means

    def values(self, theta: Theta, trips: Trips, once: Array, each: Array) -> tuple[Values, Array]:
        utility, drawn = super().values(theta[:-2], trips, once, each)
        return utility + self._shocks(theta, each, utility.shape[1]), drawn

    def draw_utilities(
        self, theta: Theta, x: Array, traits: Array, key: PRNGKeyArray, paths: int
    ) -> tuple[Values, Float[Array, " paths"]]:
        """See `simulation.Utilities`."""
        utility, loyalty = self.tastes.draw_utilities(theta[:-2], x, traits, key, paths)
        each = jax.random.normal(
            jax.random.fold_in(key, 2), (len(x), self.brands, paths), theta.dtype
        )
        return utility + self._shocks(theta, each, x.shape[1]), loyalty

    def _shocks(self, theta: Theta, normals: Values, alternatives: int) -> Values:
        rho = jnp.tanh(theta[-1])
        fresh = 1 / jnp.cosh(theta[-1])

        def step(last: Array, normal: Array) -> tuple[Array, Array]:
            shock = rho * last + fresh * normal
            return shock, shock

        later = jax.lax.scan(step, normals[0], normals[1:])[1]
        shocks = theta[-2] * jnp.concatenate([normals[:1], later])
        return jnp.pad(shocks, ((0, 0), (0, alternatives - self.brands), (0, 0)))


@final
class BoundShocks(BoundSequences):
    """A bound mixed logit with the shocks added."""

    title = "Mixed logit with AR(1) shocks"

    def __init__(self, inner: BoundLogit) -> None:
        super().__init__(inner.model, inner.coding)
        model = inner.model
        own = inner.parameters
        self._inner = inner
        blocks = (*own.blocks, Each("scale"), Each("correlation"))
        self.parameters = Parameters((*own.labels, "shock_sd", "rho"), blocks, own.ridge)
        self.random_labels = inner.random_labels
        brands = len(self.brands)
        normals = Normals(
            inner.utilities.latent,
            brands,
            model.draws or 256,
            model.sequence,
            model.integration == "adaptive",
        )
        self.utilities = _ShockKernel(normals, inner.utilities, brands)

    def check(self, panel: ChoicePanel) -> None:
        panel._require_time_order()
        self._refuse_new_alternatives(panel, "shocks")

    def sequence_kernel(self) -> SequenceKernel:
        return self.utilities  # type: ignore[return-value]

    def starting_point(self, screened: Screen) -> tuple[np.ndarray, np.ndarray]:
        start, scale = self._inner.starting_point(screened)
        return np.append(start, [0.7, 0.7]), np.append(scale, [1, 1])

    def typical_weights(self, theta: np.ndarray, traits: np.ndarray) -> np.ndarray:
        return self._inner.typical_weights(theta[:-2], traits)

    def describe(self) -> tuple[str, dict[str, str], list[str]]:
        return *super().describe()[:2], self._inner.describe()[2]
