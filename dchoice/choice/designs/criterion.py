"""What the search for a design minimises: a logit's D-error, or nearly a mixed logit's."""

from typing import Any, Self, final

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int
from scipy import special

from dchoice import runtime
from dchoice.choice.composition import Composition
from dchoice.choice.designs.information import Information, given_tastes, over_draws, single_tasks
from dchoice.choice.designs.setting import Setting
from dchoice.choice.part import ChoiceSets
from dchoice.data.choices.layouts import positions
from dchoice.decisions.design_search import Criterion, Matrices
from dchoice.decisions.design_space import Space
from dchoice.kernels.draws import uniforms
from dchoice.kernels.linalg import cholesky_and_inverse

# The tastes that a task is averaged over: for all draws together, and for each at least.
_POINTS, _FEWEST = 64, 8
POOLED = 2048


@final
class ChoiceCriterion(Criterion):
    """With random tastes, a respondent's answers count as a normal measurement of their indexes.

    Its precision A is the tasks' information, averaged over tastes. Over people it then has the
    precision Q = (A^-1 + Sigma)^-1, which is the information on the means. That on the parameters
    k and l of Sigma is tr(Q Sigma_k Q Sigma_l) / 2, where Sigma_k is a derivative.

    Attributes:
        x: The columns of the allowed cards, each of which has its row in `rows`.
        order: For each of the model's alternatives, its place among the space's.
        factors, slopes: The factor of Sigma, and Sigma's derivatives.
        floor: A trace of information, by which designs that are singular can be compared.
    """

    model: Composition
    thetas: Float[Any, "draws size"]
    x: Float[Any, "rows alternatives+outside columns"]
    rows: Int[Any, "alternatives profiles"]
    order: Int[Any, " alternatives"]
    z: Float[Any, "draws points latent"]
    factors: Float[Any, "draws random latent"]
    slopes: Float[Any, "draws size random random"]
    floor: Float[Any, "draws located located"] | float = 0.0

    @classmethod
    def of(cls, setting: Setting, space: Space, seed: int) -> Self:
        """From a design whose task n has each alternative's n-th allowed profile."""
        model, thetas = setting.coded.composition, setting.thetas
        (draws, size), latent = thetas.shape, model.tastes.normal.latent
        spreads = np.zeros((draws, 0, 0)), np.zeros((draws, size, 0, 0))
        if latent:
            spreads = jax.device_get(runtime.compiled(_spreads, True)(model, thetas))
        z = _normals(seed, draws, max(_FEWEST, _POINTS // draws) if latent else 1, latent)
        log_units = 2 * np.linalg.slogdet(setting.jacobians)[1] / size
        order = positions(pd.Series(space.alternatives), setting.design.alternatives).argsort()
        rows = space.allowed.cumsum(axis=1)[order] - 1
        return cls(log_units, model, thetas, setting.design.x, rows, order, z, *spreads)

    def pooled(self, tasks: Int[np.ndarray, "tasks alternatives"]) -> Information:
        """About the mean of `of_task`. Any number of tasks up to `POOLED` takes one program."""
        sets = self._sets(np.resize(tasks, (POOLED, tasks.shape[1])))
        z = np.random.default_rng(0).normal(size=(POOLED, self.z.shape[2]))
        return over_draws(self.model, self.thetas, sets, z, np.full(POOLED, 1 / POOLED))

    def of_task(self, profiles: Int[Array, " alternatives"]) -> Matrices:
        points = self.z.shape[1]
        sets = self._sets(jnp.broadcast_to(profiles, (points, len(profiles))))
        at_draws = jax.vmap(given_tastes, (None, 0, None, 0, None))
        return at_draws(self.model, self.thetas, sets, self.z, np.full(points, 1 / points))

    def of_block(self, total: Matrices) -> Float[Array, "draws size size"]:
        if not self.model.tastes.random:
            return total + self.floor
        return jax.vmap(self._mixed)(total + self.floor, self.factors, self.slopes)

    @property
    def work(self) -> float:
        (draws, size), random = self.thetas.shape, self.factors.shape[1]
        cells = self.z.shape[1] * self.x.shape[1] * (1 + self.model.work)
        of_task = cells * (size - self.model.tastes.size + 8) ** 2
        return draws * (of_task + size**3 + (size * random) ** 2)

    def _sets(self, tasks: Int[Any, "cases alternatives"]) -> ChoiceSets:
        """Those that show these profiles, and any outside option."""
        places, every = np.arange(tasks.shape[1]), self.x.shape[1]
        x = self.x[self.rows[places, tasks[:, self.order]], places]
        x = x.__array_namespace__().pad(x, ((0, 0), (0, every - len(places)), (0, 0)))
        offered, traits = np.ones((len(x), every), bool), np.zeros((len(x), 0))
        return single_tasks(x, offered, traits, len(self.model.terms))

    def _mixed(self, precision: Array, factor: Array, slopes: Array) -> Array:
        tastes, random = self.model.tastes, np.array(self.model.tastes.random)
        loaded = factor.T @ precision[random]
        inner = np.eye(factor.shape[1]) + loaded[:, random] @ factor
        half = cholesky_and_inverse(inner)[1] @ loaded
        means = precision - half.T @ half
        products = means[random][:, random] @ slopes
        places: Any = np.delete(np.eye(len(slopes)), tastes.first + np.arange(tastes.size), axis=0)
        return places.T @ means @ places + jnp.einsum("kab,lba->kl", products, products) / 2


def _spreads(model: Composition, thetas: Float[Array, "draws size"]) -> tuple[Array, Array]:
    def covariance(theta: Array) -> Array:
        return (factor := model.tastes.factor(theta)) @ factor.T

    slopes = jax.vmap(jax.jacfwd(covariance))(thetas)
    return jax.vmap(model.tastes.factor)(thetas), jnp.moveaxis(slopes, -1, 1)


def _normals(seed: int, draws: int, points: int, latent: int) -> Float[np.ndarray, "_ _ latent"]:
    """Other Sobol points for each draw."""
    uniform = uniforms("sobol", seed, np.arange(draws), max(latent, 1), points)[:, :latent]
    return special.ndtri(uniform).swapaxes(1, 2)
