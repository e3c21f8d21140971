"""The probit's error structure (Keane 1997, eqs. 2 to 4), relative to the base alternative.

    error[j, t] = effect[j] + shock[j, t]
    effect ~ N(0, kappa (I + 11') + L L')
    shock[t] = rho * shock[t - 1] + innovation,    innovation ~ N(0, I + 11' + P P'), stationary

The 11' is the base's own unique part. Effects and shocks are then divided by the standard
deviation of their sum for the first alternative that is not the base (section 2.1).
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from dchoice.choice.part import Available, ChoiceSets, Description, Theta, Utilities
from dchoice.choice.rules import ghk
from dchoice.choice.rules.base import (
    ByPoint,
    Conditioned,
    Points,
    RulePart,
    Uniforms,
    running_totals,
)
from dchoice.choice.tastes.covariances import Covariance, Entries, Factors, Full
from dchoice.choice.terms.shocks import Pace, left_after
from dchoice.data.choices.grid import Grid
from dchoice.data.coding.design import Coding, Design
from dchoice.errors import DchoiceError
from dchoice.estimation.parameters import Cholesky, Each, Loadings
from dchoice.kernels import panel_ghk
from dchoice.kernels.linalg import cholesky_and_inverse


class Roots(NamedTuple):
    """Normalised factors F of covariances F F', a row for each alternative but the base."""

    unique_effect: Float[Array, "rivals _"]
    common_effect: Float[Array, "rivals _"]
    unique_shock: Float[Array, "rivals _"]
    common_shock: Float[Array, "rivals _"]
    rho: Float[Array, " rivals"]

    @property
    def effect(self) -> Float[Array, "rivals _"]:
        """The factor of the effects."""
        return jnp.hstack(self[:2])

    @property
    def shock(self) -> Float[Array, "rivals _"]:
        """The factor of the shocks' innovations."""
        return jnp.hstack(self[2:4])

    def stationary(self, root: Float[Array, "rivals _"]) -> Float[Array, "rivals rivals"]:
        """The long-run covariance of shocks whose innovations have this factor."""
        return root @ root.T / (1 - self.rho[:, None] * self.rho)


class Errors(NamedTuple):
    """The errors' law on each occasion, and the draws that their integral is simulated with.

    After a past, `parts` is the mean and the covariance of their effects and their shocks apart.
    """

    mean: Float[Array, "#occasions rivals #points"]
    covariance: Float[Array, "#occasions rivals rivals"]
    uniforms: Uniforms
    parts: tuple[Array, Array] | None = None


@final
class NormalErrors(RulePart):
    """Its parameters are kappa, the effects', the shocks' and rho."""

    alternatives: int = eqx.field(static=True)
    base: int = eqx.field(static=True)
    effects: Covariance | None = eqx.field(static=True)
    passing: Covariance = eqx.field(static=True)
    autocorrelations: int = eqx.field(static=True)
    # In calendar time: the length of rho's step, and once it is `timed`, a person's waits.
    step: Float[Any, ""] | None = None
    waits: Float[Any, " *occasions"] | None = None
    filters_tastes: ClassVar[bool] = True
    taste_stream: ClassVar[int] = 2

    @classmethod
    def of(
        cls,
        coding: Coding,
        effects: Covariance | None,
        shocks: Covariance,
        ar1: bool | str,
        clock: str | None,
    ) -> Self:
        """The errors of a sample's alternatives; see `Probit` for the arguments."""
        names = list(map(str, coding.rivals))
        count = len(names) if ar1 == "by_alternative" else int(bool(ar1))
        layouts = kappa, lasting, passing, rho = _layouts(effects, shocks, count, names)
        pace = Pace.of(coding, clock)
        named = {
            "person effects": kappa.labels + lasting.labels,
            "correlated shocks": passing.labels,
            pace.feature: rho.labels,
        }
        unit = f"Coefficients are in sds of the error of {names[0]} less {coding.base}."
        about = Description(
            [label for layout in layouts for label in layout.labels],
            tuple(block for layout in layouts for block in layout.blocks),
            [*kappa.start, *lasting.start, *passing.start, *map(pace.start, rho.start)],
            notes=[unit, *pace.notes],
            features={"normal errors": []} | {k: labels for k, labels in named.items() if labels},
            lacks="errors",
            # A logit's utility differences have standard deviation pi / sqrt(3), and these have 1.
            units=3**0.5 / np.pi,
        )
        base = [label == coding.base for label in coding.alternatives].index(True)
        return cls(len(names) + 1, base, effects, shocks, count, pace.step, about=about)

    @property
    def rivals(self) -> int:
        """The number of alternatives besides the base."""
        return self.alternatives - 1

    @property
    def uniforms(self) -> int:
        return self.rivals

    def basis(self, dtype: Any) -> Float[np.ndarray, "alternatives rivals"]:
        """Which error each alternative has; the base has none."""
        return np.delete(np.eye(self.alternatives, dtype=dtype), self.base, axis=1)

    def raw_parts(self, theta: Theta) -> list[Any]:
        """Kappa's root, the effects' factor, the shocks' and rho, unnormalised."""
        first, parts, names = self.first, [], [""] * self.rivals
        for layout in _layouts(self.effects, self.passing, self.autocorrelations, names):
            raw = theta[first : (first := first + len(layout.labels))]
            if not layout.blocks:
                parts.append(np.zeros((self.rivals, 0), theta.dtype))
            elif isinstance(block := layout.blocks[0], Cholesky):
                # A unit sd is that of the difference of two unique shocks.
                parts.append(2**0.5 * block.matrix(raw))
            else:
                parts.append(block.matrix(raw) if isinstance(block, Loadings) else raw)
        return parts

    def roots(self, theta: Theta) -> Roots:
        """The normalised structure. NumPy arrays work too."""
        xp = theta.__array_namespace__()
        kappa, effect, shock, rho = self.raw_parts(theta)
        unique = np.linalg.cholesky(np.eye(self.rivals) + 1).astype(theta.dtype)
        factors = [
            kappa * unique if len(kappa) else unique[:, :0],
            effect,
            unique[:, :0] if isinstance(self.passing, Full) else unique,
            shock,
        ]
        zeros = np.zeros(self.rivals, theta.dtype)
        rho = xp.tanh(rho) + zeros if len(rho) else zeros
        first = [root[0] @ root[0] for root in factors]
        sd = xp.sqrt(first[0] + first[1] + (first[2] + first[3]) / (1 - rho[0] ** 2))
        return Roots(*(root / sd for root in factors), rho=rho)  # type: ignore[misc, arg-type]

    def dynamics(self, theta: Theta, slope_sds: Float[Any, " slopes"]) -> panel_ghk.Dynamics:
        """The law of a state of effects (if any), independent normal slopes, and shocks."""
        roots = self.roots(theta)
        effect, shock = roots.effect, roots.shock
        fixed = [effect @ effect.T] * (self.effects is not None) + [jnp.diag(slope_sds**2)]
        static = sum(map(len, fixed))
        rho, innovation = self._moves(roots)
        before = [(0, 0)] * (rho.ndim - 1)
        return panel_ghk.Dynamics(
            block_diag(*fixed, roots.stationary(shock)),
            jnp.pad(rho, [*before, (static, 0)], constant_values=1),
            jnp.pad(innovation, [*before, (static, 0), (static, 0)]),
        )

    def timed(self, waits: Float[Array, " *occasions"] | None) -> Self:
        return dataclasses.replace(self, waits=waits)

    def loadings(
        self, contrasts: Float[Any, "*cells rivals"], x: Float[Any, "*cells slopes"]
    ) -> Float[Array, "*cells state"]:
        """How a utility depends on that state, given its `basis` row and the slopes' columns."""
        return jnp.concatenate([*[contrasts] * (self.effects is not None), x, contrasts], axis=-1)

    def probabilities(
        self, theta: Theta, utility: Utilities, available: Available, errors: Errors
    ) -> Utilities:
        basis = self.basis(theta.dtype)
        law = basis @ errors.covariance @ basis.T, errors.uniforms
        covariance, uniforms = (jnp.broadcast_to(a, (len(utility), *a.shape[1:])) for a in law)
        size = self.alternatives, uniforms.shape[-1]
        # Alternatives go in turn well before memory binds, since one then stays in the cache.
        on_one = functools.partial(panel_ghk.choice_probabilities, mapped=ghk.mapping(8, *size))
        simulate = ghk.mapping(len(utility), *size)(on_one)
        return simulate(utility + basis @ errors.mean, covariance, available, uniforms)

    def log_prob(
        self, theta: Theta, utility: Utilities, sets: ChoiceSets, simulator: ghk.Simulator
    ) -> Float[Array, " 1"]:
        """Utility is linear in the tastes' normals, and is given at their `basis_points`."""
        chain, no_ends = self.chain(theta, utility, sets), jnp.zeros(len(utility), bool)
        steps = ghk.steps_of(chain, simulator.approximations)
        return ghk.running_log_probs(steps, chain.present, no_ends, simulator.uniforms)[-1:]

    def chain(self, theta: Theta, levels: Utilities, sets: ChoiceSets) -> panel_ghk.Chain:
        """The filter of each rival's lead over the chosen alternative; see `log_prob`."""
        contrasts, present = ghk.contrasts(sets, theta.dtype)
        gaps = contrasts @ levels
        dynamics = self.timed(sets.waits).dynamics(theta, np.ones(gaps.shape[-1] - 1, theta.dtype))
        loadings = self.loadings(contrasts @ self.basis(theta.dtype), gaps[..., 1:] - gaps[..., :1])
        return ghk.recursions(self.rivals).filter_chain(dynamics, loadings, gaps[..., 0], present)

    def transitions(
        self,
        theta: Theta,
        levels: Utilities,
        sets: ChoiceSets,
        uniforms: Uniforms,
        ancestry: panel_ghk.Ancestry | None = None,
    ) -> panel_ghk.Transitions:
        """Each alternative's probability on each occasion, given the earlier choices."""
        slopes, dtype = levels[..., 1:] - levels[..., :1], theta.dtype
        contrasts = jnp.broadcast_to(self.basis(dtype), (*levels.shape[:2], self.rivals))
        return panel_ghk.transition_probabilities(
            self.timed(sets.waits).dynamics(theta, np.ones(slopes.shape[-1], dtype)),
            self.loadings(contrasts, slopes),
            *(levels[..., 0], sets.available, sets.chosen, uniforms, ancestry),
            ghk.mapping(len(levels), self.alternatives, uniforms.shape[-1]),
        )

    def expected_best(
        self, theta: Theta, utility: Utilities, available: Available, errors: Errors
    ) -> ByPoint:
        basis = self.basis(theta.dtype)
        lower = jax.vmap(cholesky_and_inverse)(errors.covariance)[0]
        shocks = basis @ lower @ jax.scipy.special.ndtri(errors.uniforms)
        level = jnp.where(available[..., None], utility + basis @ errors.mean, -jnp.inf)
        return ((level + shocks).max(axis=1) + (level - shocks).max(axis=1)) / 2

    def errors(self, theta: Theta, uniforms: Uniforms) -> Errors:
        roots = self.roots(theta)
        covariance = roots.effect @ roots.effect.T + roots.stationary(roots.shock)
        return Errors(jnp.zeros((1, self.rivals, 1), theta.dtype), covariance[None], uniforms)

    def condition(
        self, theta: Theta, utility: Utilities, z: Points, sets: ChoiceSets, uniforms: Uniforms
    ) -> Conditioned:
        """Utility is linear in z, so a particle filter carries z in its normal state."""
        latent, dtype = len(z), theta.dtype
        filtered = self.transitions(theta, utility, sets, uniforms)
        effects = self.rivals * (self.effects is not None)
        means, covariances = filtered.means, filtered.covariances
        if latent:
            # Each particle draws its z, and the rest of the state is conditioned on that.
            slopes = slice(effects, effects + latent)
            inverse = jax.vmap(cholesky_and_inverse)(covariances[:, slopes, slopes])[1]
            gains = covariances[..., slopes] @ inverse.mT
            means, covariances = means + gains @ z, covariances - gains @ gains.mT
            z = means[:, slopes]
        identity = np.eye(self.rivals, dtype=dtype)
        summed = self.loadings(identity, np.zeros((self.rivals, latent), dtype))
        is_shock = np.arange(summed.shape[1]) >= effects
        apart = jnp.vstack([summed * ~is_shock, summed * is_shock])
        law, parts = ((k @ means[:-1], k @ covariances[:-1] @ k.T) for k in (summed, apart))
        errors = Errors(*law, uniforms, parts)
        lasting = means[-1, :effects], jnp.diagonal(covariances[-1])[:effects]
        # The filter's weights sum to one, and classes need each choice's probability too.
        evidence = jnp.log(jnp.where(sets.chosen, filtered.probabilities, 1)).sum(axis=1)[:, None]
        return Conditioned(z, filtered.log_weights + running_totals(evidence), errors, lasting)

    def carried(
        self, theta: Theta, errors: Errors, turn: Array, points: int, key: PRNGKeyArray | None
    ) -> tuple[Array, Array, Array]:
        """A point has an effect, and what is left of the last shock; they share the rest's law."""
        errors = jax.tree.map(lambda leaf: leaf[jnp.minimum(turn, len(leaf) - 1)], errors)
        if key is None:
            return jnp.vstack([errors.mean, 0 * errors.mean]), errors.covariance, errors.uniforms
        roots = self.roots(theta)
        innovation = self._moves(roots)[1].reshape(self.rivals, -1)
        whole = block_diag(roots.effect @ roots.effect.T, roots.stationary(roots.shock))
        mean, covariance = errors.parts or (0, whole)
        covariance -= block_diag(0 * innovation, innovation)
        lower = cholesky_and_inverse(covariance + 1e-10 * np.eye(len(covariance)))[0]
        return (
            mean + lower @ self.normals(theta, key, (len(lower), points)),
            innovation,
            errors.uniforms,
        )

    def outcomes(
        self,
        theta: Theta,
        utility: Utilities,
        available: Available,
        carried: Array,
        common: Array,
        uniforms: Uniforms,
    ) -> tuple[Array, ByPoint, Array]:
        basis, (effect, left) = self.basis(theta.dtype), jnp.split(carried, 2)
        errors = Errors((effect + left)[None], common[None], uniforms)
        law = utility[0] + basis @ errors.mean[0], basis @ common @ basis.T
        whiten, variables, logs = panel_ghk.if_chosen(*law, available[0], uniforms[0])
        shocks = left + (whiten @ basis @ common).mT @ variables
        left = self._moves(self.roots(theta))[0].reshape(-1, 1) * shocks
        after = jnp.concatenate([jnp.broadcast_to(effect, left.shape), left], axis=1)
        best = self.expected_best(theta, utility, available, errors)
        return jnp.exp(logs) * available[0, :, None], best, after

    def shocks(
        self, theta: Theta, key: PRNGKeyArray, shape: tuple[int, int, int]
    ) -> tuple[Utilities, tuple[Array, Array]]:
        roots, (occasions, _, paths) = self.roots(theta), shape
        noise = self.normals(theta, jax.random.fold_in(key, 0), (occasions, self.rivals, paths))
        rho, covariances, which = self._arrivals(roots, occasions)
        innovations = jax.vmap(cholesky_and_inverse)(covariances)[0][which] @ noise
        passing = jax.lax.scan(
            lambda last, now: (now[0] * last + now[1],) * 2, 0 * noise[0], (rho, innovations)
        )[1]
        lasting = self.normals(theta, jax.random.fold_in(key, 1), (roots.effect.shape[1], paths))
        total = passing + roots.effect @ lasting
        return self.basis(theta.dtype) @ total, (total, lasting)

    def normals(self, theta: Theta, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        # Single precision is ample for a shock, and halves the cost of drawing it.
        return jax.random.normal(key, shape, jnp.float32).astype(theta.dtype)

    def retrace(
        self,
        theta: Theta,
        utility: Utilities,
        available: Available,
        chosen: Bool[Array, "occasions alternatives points"],
        sources: tuple[Array, Array],
        uniforms: Any,
    ) -> tuple[ByPoint, Errors]:
        """The outcomes are the differences in utility, errors included."""
        roots, (total, lasting) = self.roots(theta), sources
        gaps = self.basis(theta.dtype).T @ (utility - utility[:, [self.base]])
        effect = roots.effect @ lasting
        passing = total - (gaps - jax.lax.stop_gradient(gaps)) - effect
        rho, both, which = self._arrivals(roots, len(utility))
        carried = rho * jnp.pad(passing[:-1], ((1, 0), (0, 0), (0, 0)))
        inverse = jax.vmap(cholesky_and_inverse)(both)[1][which]
        log_size = jnp.log(jnp.diagonal(inverse, axis1=1, axis2=2)).sum(axis=1, keepdims=True)
        log_density = log_size - 0.5 * ((inverse @ (passing - carried)) ** 2).sum(axis=1)
        return log_density, Errors(effect + carried, both[which], uniforms)

    def check(self, grid: Grid) -> None:
        if self.autocorrelations:
            grid.require_time_order()

    def check_identified(self, design: Design, counted: Bool[np.ndarray, " occasions"]) -> None:
        steps = 1 if self.step is None else design.waits / self.step
        if self.autocorrelations > 1 and not np.allclose(steps, np.round(steps)):
            raise DchoiceError(
                "A rho for each alternative has no law across a fraction of a step. Number the "
                "occasions in whole days or weeks, or use ar1=True."
            )
        longest = np.bincount(design.person, counted).max()
        parts = {"`person_effects`": self.effects is not None, "`ar1`": self.autocorrelations}
        lasting = [name for name, present in parts.items() if present]
        if lasting and longest <= len(lasting):
            raise DchoiceError(
                f"With at most {longest:.0f} occasion(s) a person, {' with '.join(lasting)} is "
                f"not identified: it takes {len(lasting) + 1} to tell lasting errors from passing "
                "ones. Check `person=`, or drop it; `shocks=` correlates one occasion's errors."
            )

    def _moves(self, roots: Roots) -> tuple[Array, Array]:
        """What is left of the shocks at the next occasion, and the covariance of what is new."""
        if self.step is None or self.waits is None:
            return roots.rho, roots.shock @ roots.shock.T
        rho = left_after(roots.rho, self.waits[..., None] / self.step)
        return rho, roots.stationary(roots.shock) * (1 - rho[..., None] * rho[..., None, :])

    def _arrivals(self, roots: Roots, occasions: int) -> tuple[Array, Array, np.ndarray]:
        """The same on arriving at each occasion: rho, and which of some covariances it has."""
        rho, later = self._moves(roots)
        every = jnp.concatenate([roots.stationary(roots.shock)[None], jnp.array(later, ndmin=3)])
        rho = jnp.roll(jnp.broadcast_to(rho, (occasions, self.rivals)), 1, axis=0)
        return rho[..., None], every, np.minimum(np.arange(occasions), len(every) - 1)


def _layouts(
    effects: Covariance | None, shocks: Covariance, autocorrelations: int, names: Sequence[str]
) -> list[Entries]:
    kappa = effects is not None and not isinstance(effects, Full)
    kappa = kappa and getattr(effects, "unique", True)
    if isinstance(shocks, Factors) and not shocks.unique:
        raise DchoiceError(
            "The unique part of `shocks` sets the scale of utility. Drop unique=False."
        )
    count = autocorrelations
    rho = ["rho"] * count if count < 2 else [f"rho[{name}]" for name in names]
    return [
        Entries(["kappa"] * kappa, [Each("variance", int(kappa))], [], [0.7] * kappa),
        _common(effects, names, "effect_", kappa, anchored=False),
        _common(shocks, names, "shock_", True, anchored=True),
        Entries(rho, [Each("correlation", count)], [], [0.1] * count),
    ]


def _common(
    covariance: Covariance | None, names: Sequence[str], prefix: str, unique: bool, anchored: bool
) -> Entries:
    if isinstance(covariance, Factors):
        return covariance._loadings(names, f"{prefix}loading", unique_parameters=unique)
    if not isinstance(covariance, Full):
        return Entries([], [], [], [])
    layout = covariance._cholesky(names, prefix, anchored)
    # Start from independent errors, whose differences from the base correlate by one half.
    lower = np.linalg.cholesky((np.eye(len(names)) + 1) / 2) * (1 if anchored else 0.7)
    return layout._replace(start=[lower[cell] for cell in Cholesky(len(names), anchored).cells])
