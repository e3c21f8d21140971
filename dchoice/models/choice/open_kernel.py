"""One compiled form for any small mixed logit whose tastes are normal or lognormal.

Which tastes are random, their distributions, the covariance's pattern and the shifts are all
arrays here, and the columns and theta are padded to fixed sizes. So editing a model compiles
nothing. The padding is zeros, and the numbers are those of `GapKernel`.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dchoice.data.design import Design
from dchoice.estimation.likelihood import Likelihood
from dchoice.estimation.panel import PanelLikelihood, Person
from dchoice.estimation.parameters import Parameters
from dchoice.kernels import importance
from dchoice.kernels.logit import ABSENT, gauss_newton, log_sum, sequence_log_prob
from dchoice.kernels.mixing import BLOCK, Shapes, expanded, gaps_of
from dchoice.models.choice.gap_kernel import GapKernel
from dchoice.models.choice.gaps import Gaps
from dchoice.models.choice.kernels import ChoiceKernel, Cost, Members
from dchoice.parts.part import Theta
from dchoice.parts.tastes.continuous import sign_of
from dchoice.parts.tastes.integration import Points
from dchoice.runtime.grouping import rounded_up

# For so many columns, the length of theta. Its last entry is always zero.
_SIZES = {8: 56, 12: 104}
# The elements of an evaluation above which a program of the model's own repays its compilation.
_MOST_WORK = 2e7
# The Hessian's rows that are taken at once.
_ROWS = 4
# The closed-form Hessian holds every pair of rivals, up to so many.
_MOST_PAIRED = 8


@dataclasses.dataclass(frozen=True)
class _Unseen:
    """What only the host uses, and so forces no compilation."""

    kernel: GapKernel = dataclasses.field(compare=False)
    # Where each of its columns stands among the padded ones.
    places: Int[np.ndarray, " columns"] = dataclasses.field(compare=False)


@final
class OpenKernel(ChoiceKernel):
    """A person's `traits` have an entry for each of theta: 1 for a mean, and its trait for a shift.

    Attributes:
        owners: 1 where an entry of theta is a column's mean or shift.
        cells: The entry of theta that each cell of the factor is.
        decay: The entry of theta that is loyalty's decay, if any is. Loyalty is then last.
        size: How many entries of theta are in use.
    """

    owners: Float[Any, "columns theta"]
    cells: Int[Any, "columns columns"]
    shapes: Shapes
    decay: Int[Any, ""] | None
    size: Int[Any, ""]
    adapts: bool = eqx.field(static=True)
    own: _Unseen = eqx.field(static=True)

    @classmethod
    def of(cls, kernel: GapKernel, design: Design) -> Self | None:
        """The open form of a logit's kernel with a known first state, if the model is small."""
        model, tastes, method = kernel.model, kernel.model.tastes, kernel.method
        if method is None or kernel.integration != "simulation":
            return None
        columns, size = tastes.means.columns, sum(part.size for part in model.parts)
        size += tastes.means.size
        width = min((k for k in _SIZES if k >= max(columns, tastes.normal.latent)), default=0)
        cells = len(design.chosen) * (len(design.alternatives) - 1)
        if (
            not size < _SIZES.get(width, 0)
            or not set(tastes.distributions) <= {"", "normal", "lognormal", "-lognormal"}
            or (cells + 4 * width * len(design.lengths)) * method.count > _MOST_WORK
        ):
            return None
        decay = next((np.int32(each.first) for each in model.memory if each.size), None)
        places = np.append(np.arange(columns - 1), columns - 1 if decay is None else width - 1)
        owners = np.zeros((width, _SIZES[width]))
        owners[places[tastes.means.owners], np.arange(tastes.means.size)] = 1
        # The factor is linear in theta, with each cell an entry or zero.
        numbered = np.asarray(tastes.factor(np.arange(size) + 1.0), np.int32)
        factor = np.zeros((width, width), np.int32)
        factor[places[tastes.random], : numbered.shape[1]] = numbered
        signs, money = np.zeros((2, width))
        signs[places] = list(map(sign_of, tastes.distributions))
        money[places] = np.arange(columns) == model.utility.money
        shapes: Any = signs, money if money.any() else None
        structure = owners, (factor - 1) % _SIZES[width], Shapes(*shapes), decay, np.int32(size)
        return cls(*structure, kernel.is_adaptive, _Unseen(kernel, places))

    def term(self, theta: Theta, person: Person) -> Float[Array, ""]:
        """Only its first derivative is right."""
        return self._nearby(theta, person, second=False)

    def curvature(self, theta: Theta, person: Person) -> Float[Array, "size size"]:
        row = jax.linearize(lambda at: jax.grad(self._nearby)(at, person, True), theta)[1]

        def fill(block: Array, rows: Array) -> Array:
            units = np.arange(len(theta)) == block * _ROWS + np.arange(_ROWS)[:, None]
            found = jax.vmap(row)(units.astype(theta.dtype))
            return jax.lax.dynamic_update_slice_in_dim(rows, found, block * _ROWS, 0)

        blank = jnp.zeros((len(theta),) * 2, theta.dtype)
        return jax.lax.fori_loop(0, -(-self.size // _ROWS), fill, blank)

    @property
    def integration(self) -> str:
        return "simulation"

    @property
    def is_adaptive(self) -> bool:
        return self.adapts

    def site(self, theta: Theta, person: Person) -> importance.Site:
        data, width = person.data, len(self.cells)

        def gaps_at(index: Array) -> Array:
            return self._gaps(data, index, index[:width, None])

        return importance.site_at_mode(
            lambda index: gauss_newton(gaps_at, index, width),
            self._index(theta, data),
            theta[self.cells],
        )[0]

    def blank_site(self, data: Gaps) -> importance.Site | None:
        shape = len(data.x), len(self.cells)
        shapes = shape, (*shape, shape[1] + (self.decay is not None))
        site: Any = (np.zeros(each, data.x.dtype) for each in shapes)
        return importance.Site(*site) if self.adapts else None

    def draw(self, data: Gaps, members: Members, seed: int) -> Points:
        z, log_weights = self.own.kernel.draw(data, members, seed)  # type: ignore[misc]
        return Points(np.pad(z, ((0, 0), (0, len(self.cells) - z.shape[1]), (0, 0))), log_weights)

    def lengths(self, design: Design) -> Int[np.ndarray, " people"]:
        lengths = rounded_up(design.lengths)
        return np.where(lengths > 2 * BLOCK, lengths + -lengths % BLOCK, lengths)

    def layout(self, design: Design) -> Callable[[Members], Gaps]:
        means, lengths = self.own.kernel.model.tastes.means, self.lengths(design)
        unpadded = self.own.kernel.layout(design)

        def padded(members: Members) -> Gaps:
            own, length = unpadded(members), lengths[members].max()
            x = np.zeros((*own.x.shape[:-1], len(self.cells)), own.x.dtype)
            x[..., self.own.places] = own.x
            traits = np.ones((len(x), self.owners.shape[1]), x.dtype)
            traits[:, means.columns : means.size] = own.traits[:, [k for _, k in means.shifts]]
            by_axis = (x, 2), (own.present, 2), (own.counted, 1), (own.order, 2), (own.bought, 1)
            longer: Any = (_lengthened(array, axis, length) for array, axis in by_axis)
            return Gaps(*longer, traits)  # type: ignore[call-arg, arg-type]

        return padded

    def cost(self, alternatives: int) -> Cost:
        draws, width = self.own.kernel.method.count, len(self.cells)  # type: ignore[union-attr]
        work = (alternatives - 1) * draws
        if self.decay is None and alternatives - 1 <= _MOST_PAIRED:
            # Only the search for the mode goes through the padding.
            return Cost(4 * width * alternatives, alternatives, lambda _: 2**12)
        return Cost(work, alternatives, lambda n: work * n + width * draws, 0, 5)

    def _index(self, theta: Theta, data: Gaps) -> Float[Array, " index"]:
        location = self.owners @ (theta * data.traits)
        if self.decay is None:
            return location
        return jnp.append(location, (1 + jnp.tanh(theta[self.decay] / 2)) / 2)

    def _nearby(self, theta: Theta, person: Person, second: bool) -> Float[Array, ""]:
        """The term, with its first derivative right, and if asked its `second`."""
        data, (z, log_weights) = person.data, person.draws
        if log_weights is None:
            log_weights = jnp.full(1, -math.log(z.shape[1]), theta.dtype)
        if self.decay is not None or (second and len(data.x) > _MOST_PAIRED):
            return self._plain(theta, person, log_weights)
        moves, log_size = self._moves(theta, person)
        centre = jax.lax.stop_gradient(moves)
        # A batch takes the small matrices together, and its people's draws in turn.
        expand = jax.custom_batching.sequential_vmap(functools.partial(expanded, second=second))
        value, slopes, bends = expand(centre, self.shapes, data.x, _offsets(data), z, log_weights)
        change = moves - centre
        slopes = slopes + jnp.tensordot(bends, change) / 2 if second else slopes
        return value + log_size + (slopes * change).sum()

    def _moves(self, theta: Theta, person: Person) -> tuple[Array, Array]:
        """See `kernels.mixing`; and the log determinant of the sampler's move."""
        index, factor = self._index(theta, person.data), theta[self.cells]
        location = index[: len(factor), None]
        if person.site is None:
            return jnp.hstack([factor, location]), jnp.zeros((), theta.dtype)
        mean, root = importance.gaussian_posterior(person.site, index, factor)
        sampler = jnp.hstack([root, mean[:, None]])
        indexes = factor @ sampler + jnp.pad(location, ((0, 0), (len(root), 0)))
        return jnp.vstack([indexes, sampler]), jnp.log(jnp.diagonal(root)).sum()

    def _plain(self, theta: Theta, person: Person, log_weights: Array) -> Float[Array, ""]:
        z, index = person.draws.z.astype(theta.dtype), self._index(theta, person.data)
        factor = theta[self.cells]
        if person.site is not None:
            z, log_weights = importance.recentre(person.site, index, factor, z, log_weights)
        gaps = self._gaps(person.data, index, index[: len(factor), None] + factor @ z)
        return log_sum(sequence_log_prob(gaps) + log_weights)

    def _gaps(
        self, data: Gaps, index: Array, indexes: Array
    ) -> Float[Array, "rivals occasions draws"]:
        x = data.at_decay(None if self.decay is None else index[-1])
        return gaps_of(x, _offsets(data), self.shapes.weights(self.shapes.tastes(indexes)))


def _offsets(data: Gaps) -> Float[Array, "rivals occasions"]:
    return jnp.where(data.present & data.counted, 0, ABSENT).astype(data.x.dtype)


def _lengthened(array: Any, axis: int, length: int) -> np.ndarray:
    return np.pad(array, [(0, (length - n) * (k == axis)) for k, n in enumerate(array.shape)])


@final
class Unpadded(Likelihood):
    """The likelihood of an `OpenKernel`, as a function of the model's own theta."""

    padded: PanelLikelihood
    start: Theta
    scale: Theta
    weights: Float[Any, " terms"]
    parameters: Parameters = eqx.field(static=True)

    @classmethod
    def of(cls, own: PanelLikelihood) -> Self:
        """From one whose start has the model's length."""
        assert isinstance(own.kernel, OpenKernel)
        start = _lengthened(np.asarray(own.start), 0, own.kernel.owners.shape[1])
        padded = dataclasses.replace(own, start=start)
        return cls(padded, own.start, own.scale, own.weights, own.parameters)  # type: ignore[arg-type]

    def __call__(self, theta: Theta) -> Float[Any, " terms"]:
        return self.terms_and_scores(theta)[0]

    def terms_and_scores(self, theta: Theta) -> tuple[Any, Any]:
        terms, scores = self.padded.terms_and_scores(self._padded(theta))
        return terms, np.asarray(scores)[:, : len(theta)]

    def hessian(self, theta: Theta) -> Float[Any, "size size"]:
        return np.asarray(self.padded.hessian(self._padded(theta)))[: len(theta), : len(theta)]

    @property
    def integration(self) -> str:
        return self.padded.integration

    @property
    def _is_adaptive(self) -> bool:
        return self.padded._is_adaptive

    def adapt(self, theta: Theta) -> Self:
        return dataclasses.replace(self, padded=self.padded.adapt(self._padded(theta)))

    def _replicas(self) -> Iterator[Self]:
        return (dataclasses.replace(self, padded=each) for each in self.padded._replicas())

    def _precompile(self, hessian: bool) -> None:
        self.padded._precompile(hessian)

    def _padded(self, theta: Theta) -> Theta:
        return _lengthened(np.asarray(theta), 0, len(self.padded.start))
