"""The probit's error structure (Keane 1997, eqs. 2 to 4), relative to the base alternative.

    error[j, t] = effect[j] + x[j, t] @ slope + shock[j, t]
    effect ~ N(0, kappa (I + 11') + L L')
    shock[t] = rho * shock[t - 1] + innovation,    innovation ~ N(0, I + 11' + P P'), stationary

The 11' is the base's own unique part. Effects and shocks are then divided by the standard
deviation of their sum for the first alternative that is not the base (section 2.1).
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, PRNGKeyArray

from dchoice.errors import DchoiceError
from dchoice.estimation.parameters import Cholesky, Each, Loadings
from dchoice.kernels.linalg import cholesky_and_inverse
from dchoice.kernels.panel_ghk import Dynamics
from dchoice.models.coefficients import Means
from dchoice.models.covariances import Covariance, Factors, Full, Layout

Theta = Float[Any, " size"]


class Roots(NamedTuple):
    """Normalised factors F of covariances F F', a row for each alternative but the base."""

    unique_effect: Float[Array, "rivals _"]
    common_effect: Float[Array, "rivals _"]
    unique_shock: Float[Array, "rivals _"]
    common_shock: Float[Array, "rivals _"]
    rho: Float[Array, " rivals"]
    slope_sds: Float[Array, " random"]

    def stationary(self, root: Float[Array, "rivals _"]) -> Float[Array, "rivals rivals"]:
        """The long-run covariance of shocks whose innovations have this factor."""
        return root @ root.T / (1 - self.rho[:, None] * self.rho)


@dataclasses.dataclass(frozen=True)
class Errors:
    """Theta is `means`, then the effects' parameters, the shocks', rho, and the slopes' sds."""

    means: Means
    alternatives: int
    base: int
    effects: Covariance | None
    shocks: Covariance
    autocorrelations: int
    random: tuple[int, ...]

    @property
    def rivals(self) -> int:
        """The number of alternatives besides the base."""
        return self.alternatives - 1

    @property
    def static(self) -> int:
        """How many entries of the state never change: the effects, then the slopes."""
        return self.rivals * (self.effects is not None) + len(self.random)

    def layouts(self, names: Sequence[str], slopes: Sequence[str]) -> list[Layout]:
        """The parameters after `means`: kappa, effects, shocks, rho and the slopes' sds."""
        kappa = self.effects is not None and not isinstance(self.effects, Full)
        kappa = kappa and getattr(self.effects, "unique", True)
        if isinstance(self.shocks, Factors) and not self.shocks.unique:
            raise DchoiceError(
                "The unique part of `shocks` sets the scale of utility. Drop unique=False."
            )
        count = self.autocorrelations
        rho = ["rho"] * count if count < 2 else [f"rho[{name}]" for name in names]
        return [
            Layout(["kappa"] * kappa, [Each("variance", int(kappa))], [], [0.7] * kappa),
            _common(self.effects, names, "effect_", kappa, anchored=False),
            _common(self.shocks, names, "shock_", True, anchored=True),
            Layout(rho, [Each("correlation", count)], [], [0.1] * count),
            Layout([f"sd[{name}]" for name in slopes], [Each("scale", len(slopes))], [], []),
        ]

    def raw_parts(self, theta: Theta) -> list[Any]:
        """Kappa's root, the effects' factor, the shocks', rho and the slopes' sds, unnormalised."""
        first, parts = self.means.size, []
        for layout in self.layouts([""] * self.rivals, [""] * len(self.random)):
            own = theta[first : first + len(layout.labels)]
            first = first + len(layout.labels)
            if not layout.blocks:
                parts.append(np.zeros((self.rivals, 0), theta.dtype))
            elif isinstance(block := layout.blocks[0], Cholesky):
                # A unit sd is that of the difference of two unique shocks.
                parts.append(2**0.5 * block.matrix(own))
            else:
                parts.append(block.matrix(own) if isinstance(block, Loadings) else own)
        return parts

    def roots(self, theta: Theta) -> Roots:
        """The normalised structure. NumPy arrays work too."""
        xp = theta.__array_namespace__()
        kappa, effect, shock, rho, sds = self.raw_parts(theta)
        unique = np.linalg.cholesky(np.eye(self.rivals) + 1).astype(theta.dtype)
        factors = [
            kappa * unique if len(kappa) else unique[:, :0],
            effect,
            unique[:, :0] if isinstance(self.shocks, Full) else unique,
            shock,
        ]
        zeros = np.zeros(self.rivals, theta.dtype)
        rho = xp.tanh(rho) + zeros if len(rho) else zeros
        first = [each[0] @ each[0] for each in factors]
        sd = xp.sqrt(first[0] + first[1] + (first[2] + first[3]) / (1 - rho[0] ** 2))
        return Roots(*(each / sd for each in factors), rho=rho, slope_sds=sds)  # type: ignore[misc, arg-type]

    def dynamics(self, theta: Theta) -> Dynamics:
        """The law of the state: effects (if any), slopes, and shocks."""
        roots = self.roots(theta)
        effect = jnp.hstack(roots[:2])
        shock = jnp.hstack(roots[2:4])
        fixed = [effect @ effect.T] * (self.effects is not None) + [jnp.diag(roots.slope_sds**2)]
        return Dynamics(
            block_diag(*fixed, roots.stationary(shock)),
            jnp.concatenate([np.ones(self.static, theta.dtype), roots.rho]),
            jnp.pad(shock @ shock.T, (self.static, 0)),
        )

    def loadings(
        self, contrasts: Float[Array, "*cells rivals"], x: Float[Array, "*cells columns"]
    ) -> Float[Array, "*cells state"]:
        """How a utility gap depends on the state, given the gaps in `basis` rows and in x."""
        effects = [contrasts] * (self.effects is not None)
        return jnp.concatenate([*effects, x[..., np.array(self.random, int)], contrasts], axis=-1)

    def basis(self, dtype: Any) -> Float[np.ndarray, "alternatives rivals"]:
        """Which error each alternative has; the base has none."""
        return np.delete(np.eye(self.alternatives, dtype=dtype), self.base, axis=1)

    def draw_utilities(
        self,
        theta: Theta,
        x: Float[Array, "occasions alternatives columns"],
        traits: Float[Array, " traits"],
        key: PRNGKeyArray,
        paths: int,
    ) -> tuple[Float[Array, "occasions alternatives paths"], Float[Array, " paths"]]:
        """See `simulation.Utilities`."""
        roots = self.roots(theta)
        keys = jax.random.split(key, 3)
        effect = jnp.hstack(roots[:2])
        shock = jnp.hstack(roots[2:4])

        def normal(key: PRNGKeyArray, *shape: int) -> Array:
            # Single precision is ample for a shock, and halves the cost of drawing it.
            return jax.random.normal(key, (*shape, paths), jnp.float32).astype(theta.dtype)

        noise = normal(keys[0], len(x), self.rivals)
        first, later = (
            cholesky_and_inverse(c)[0] for c in (roots.stationary(shock), shock @ shock.T)
        )
        innovations = (later @ noise).at[0].set(first @ noise[0])
        shocks = jax.lax.scan(
            lambda last, new: (roots.rho[:, None] * last + new,) * 2, 0 * noise[0], innovations
        )[1]
        errors = self.basis(theta.dtype) @ (shocks + effect @ normal(keys[1], effect.shape[1]))
        spread = (
            np.eye(self.means.columns, dtype=theta.dtype)[:, list(self.random)] * roots.slope_sds
        )
        weights = self.means.location(theta, traits)[:, None] + spread @ normal(
            keys[2], len(self.random)
        )
        return x @ weights[: x.shape[-1]] + errors, weights[-1] * self.means.has_loyalty


def _common(
    covariance: Covariance | None, names: Sequence[str], prefix: str, unique: bool, anchored: bool
) -> Layout:
    if isinstance(covariance, Factors):
        return covariance._loadings(names, f"{prefix}loading", unique_parameters=unique)
    if not isinstance(covariance, Full):
        return Layout([], [], [], [])
    layout = covariance._cholesky(names, prefix, anchored)
    # Start from independent errors, whose differences from the base correlate by one half.
    lower = np.linalg.cholesky((np.eye(len(names)) + 1) / 2) * (1 if anchored else 0.7)
    return layout._replace(start=[lower[cell] for cell in Cholesky(len(names), anchored).cells])
