"""The proposal for learning, with any other terms and random tastes.

A long history pins down a person's tastes and their first signals of each brand, and only in
combination: a good first experience looks like a taste for the brand. Those leading variables are
drawn from the normal that fits their posterior, which follows theta by one scoring step from the
mode. The rest are only shifted to it.
"""

from typing import final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dchoice.choice.likelihood.person import Placed, PlainKernel
from dchoice.choice.part import ChoiceSets, Theta
from dchoice.choice.tastes.integration import widen_tails
from dchoice.estimation.panel import Person
from dchoice.kernels import importance

_LEADING_SIGNALS = 16
# Slopes are differences over this step, which compile far faster than a derivative within the
# Hessian would. Their error only moves the draws, whose weights allow for it.
_STEP = 0.01

Draws = Float[Array, "latent draws"]


@final
class SignalKernel(PlainKernel):
    """Signals from use are drawn by rank: each brand's first, then each one's second, and so on."""

    def placed(self, theta: Theta, person: Person) -> Placed:
        sets, mode, z = person.data, person.proposal, person.draws.astype(theta.dtype)
        places, once = self._leading(len(sets.x)), self.model.tastes.normal.latent
        shift, points = jnp.asarray(mode).at[places].set(0), z[places]
        log_weights = -shift @ z - shift @ shift / 2 - float(np.log(z.shape[1]))
        if once:
            wide, shares = widen_tails(points[None, :once])
            points = points.at[:once].set(wide[0])
            log_weights += shares[0] + float(np.log(z.shape[1]))
        origin, identity = 0 * mode[places], jnp.eye(len(places), dtype=theta.dtype)
        proposal = self._scored(theta, sets, mode)
        lead, log_weights = importance.recentre(proposal, origin, identity, points, log_weights)
        placed = self._with_lead(theta, sets, lead, z + shift[:, None])
        return placed._replace(log_weights=log_weights)

    def _at(self, theta: Theta, sets: ChoiceSets, z: Draws) -> Placed:
        return self._with_lead(theta, sets, z[self._leading(len(sets.x))], z)

    def _scored(self, theta: Theta, sets: ChoiceSets, mode: Array) -> importance.Proposal:
        """The log-likelihood's gradient and information in the leading variables, at the mode."""
        centre = mode[self._leading(len(sets.x))]
        around = centre[:, None] + _STEP * np.eye(len(centre), len(centre) + 1, 1, theta.dtype)
        near = self._with_lead(theta, sets, around, mode[:, None])
        offer = self.model.observed(theta, sets, near.weights, near.normals)
        taken, logs = self.model.stages(theta, offer, sets)
        expected = (taken.sum(axis=-1, keepdims=True) * jnp.exp(logs[..., 0])).reshape(-1, 1)
        slopes = (logs[..., 1:] - logs[..., :1]).reshape(-1, len(centre)) / _STEP
        information = (expected * slopes).T @ slopes
        return importance.Proposal(taken.ravel() @ slopes + information @ centre, information)

    @property
    def _slot(self) -> int:
        """Which of an occasion's normals is the signal from use."""
        place = [part.term._has_signals for part in self.model.terms].index(True)
        return sum(part.normals for part in self.model.terms[:place])

    def _leading(self, occasions: int) -> np.ndarray:
        once, ranks = self.model.tastes.normal.latent, np.arange(min(occasions, _LEADING_SIGNALS))
        return np.append(np.arange(once), once + self._slot + ranks * self.model.normals)

    def _with_lead(self, theta: Theta, sets: ChoiceSets, lead: Draws, z: Draws) -> Placed:
        """At the leading variables `lead`, and the others of `z`, which theta leaves alone."""
        model, once, count = self.model, self.model.tastes.normal.latent, len(sets.x)
        bought = sets.bought.astype(np.int32)
        repeats = (bought.cumsum(axis=0) * bought).sum(axis=1)
        rank = jnp.argsort(jnp.argsort(jnp.where(repeats > 0, repeats, count + 1), stable=True))
        normals = z[once:].reshape(count, model.normals, -1)
        leading = jax.nn.one_hot(rank, len(lead) - once, dtype=theta.dtype)
        is_later = (rank >= len(lead) - once)[:, None]
        used = leading @ lead[once:] + is_later * normals[rank, self._slot]
        is_use = np.arange(model.normals)[:, None] == self._slot
        weights = model.weights(theta, sets, lead[:once], rounded=True)
        return Placed(weights, 0.0, jnp.where(is_use, used[:, None], normals))
