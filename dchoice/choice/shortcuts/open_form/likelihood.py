"""The likelihood of a small mixed logit whose tastes are normal or lognormal.

The device sees only each person's padded occasions, draws and `moves` (see `kernels.mixing`). All
that depends on the specification stays in NumPy, so editing a model compiles nothing. The numbers
are those of `GapKernel`.

An estimated decay d enters by its Taylor series: loyalty's first two derivatives in d are further
columns, whose weights are loyalty's times the change in d, and times half its square.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple, Self, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from dchoice import runtime
from dchoice.choice.coded import CodedModel
from dchoice.choice.likelihood.starts import Screen, starting_point
from dchoice.choice.shortcuts.gap_kernel import GapKernel
from dchoice.choice.shortcuts.gaps import gaps_of, source_of
from dchoice.choice.shortcuts.open_form.modes import RivalGaps, proposals_at_modes
from dchoice.choice.shortcuts.open_form.placement import Placement, paired
from dchoice.choice.tastes.distributions import sign_of
from dchoice.choice.tastes.integration import Nodes
from dchoice.data.coding.design import Design
from dchoice.estimation.likelihood import HostLikelihood, Theta, with_fewer_draws
from dchoice.estimation.panel import replica_seeds
from dchoice.estimation.parameters import Parameters
from dchoice.kernels.importance import Proposal
from dchoice.kernels.linalg import pair_places
from dchoice.kernels.logit import ABSENT
from dchoice.kernels.mixing import BLOCK, Shapes, expanded
from dchoice.runtime.batches import PersonFunction, map_on_host
from dchoice.runtime.grouping import group_by_length, rounded_up

# The numbers of columns that programs are compiled for.
_WIDTHS = 8, 12
# The elements of an evaluation above which a program of the model's own repays its compilation.
_MOST_WORK = 2e7

Members = Int[np.ndarray, " members"]
Moves = Float[np.ndarray, "people rows latent+1"]


class _Unit(NamedTuple):
    """What the device has of a person."""

    x: Float[Any, "rivals occasions width"]
    offsets: Float[Any, "rivals occasions"]
    points: Nodes
    moves: Float[Any, "rows width+1"]


def width_for(kernel: GapKernel, design: Design) -> int:
    """The columns to pad a logit's kernel to, or 0 if it is not for this form."""
    tastes, decays = kernel.model.tastes, kernel.estimates_decay
    names = tastes.distributions
    if not kernel.method or kernel.integration != "simulation" or (decays and sign_of(names[-1])):
        return 0
    needed = max(len(names) + 2 * decays, tastes.normal.latent)
    width = min((k for k in _WIDTHS if k >= needed), default=0)
    cells = len(design.chosen) * (len(design.alternatives) - 1) + 4 * width * len(design.lengths)
    is_smooth = set(names) <= {"", "normal", "lognormal", "-lognormal"}
    return width * (is_smooth and cells * kernel.method.count <= _MOST_WORK)


class _Arrays:
    """The sample and the specification as arrays. An index is the columns', and then any decay."""

    def __init__(self, kernel: GapKernel, design: Design, size: int) -> None:
        model, tastes, means = kernel.model, kernel.model.tastes, kernel.model.tastes.means
        recipe = kernel.recipe(1)
        assert recipe is not None
        self.recipe, self.adapts, self._design = recipe, kernel.is_adaptive, design
        self.width, self.columns = width_for(kernel, design), means.columns
        self.loyalty = model.terms[-1] if kernel.estimates_decay else None
        self.owners = np.zeros((size, means.columns + kernel.estimates_decay))
        self.owners[np.arange(means.size), means.owners] = 1
        self.traits = np.ones((len(design.lengths), size))
        self.traits[:, means.columns : means.size] = design.traits[:, [k for _, k in means.shifts]]
        if self.loyalty is not None:
            self.owners[self.loyalty.first, -1] = 1
        # The factor is linear in theta.
        self.factors = np.zeros((*self.owners.shape, tastes.normal.latent))
        self.factors[:, tastes.random] = list(map(tastes.factor, np.eye(size)))
        signs = np.array(list(map(sign_of, tastes.distributions)), float)
        money = model.utility.money
        self.shapes = Shapes(signs, None if money is None else np.eye(len(signs))[money])  # type: ignore[arg-type]

        every = np.arange(len(design.chosen))[None]
        given = source_of(model, design)
        gaps: Any = gaps_of(*given, every, every >= 0, every[:, 0])
        offsets = np.where(gaps.present[0] & gaps.counted[0], 0, ABSENT)
        x = np.moveaxis(gaps.x[0], -1, 0).astype(float, order="C")
        self._occasions, self._order = RivalGaps(x, offsets, design.lengths), gaps.order[0]
        lengths = rounded_up(design.lengths)
        self._lengths = np.where(lengths > 2 * BLOCK, lengths + -lengths % BLOCK, lengths)
        # The device skips the padding, which so costs only its memory.
        self.members = group_by_length(self._lengths, 4 * self.width * len(design.alternatives))

    def index(self, theta: Theta) -> Float[np.ndarray, "people index"]:
        """At z = 0."""
        index = (self.traits * theta) @ self.owners
        if self.loyalty is not None:
            index[:, -1] = self.loyalty.at(theta).decay
        return index

    def occasions(self, theta: Theta) -> RivalGaps:
        """The data, which depend on theta only through a decay."""
        if self.loyalty is None:
            return self._occasions
        states = self.loyalty.term.observed(self._design, self.loyalty.at(theta).decay, orders=3)
        states = states[:, np.arange(states.shape[1]), self._order]
        gaps = (states[:, :-1] - states[:, -1:]) * (self._occasions.offsets == 0)
        return self._occasions._replace(x=np.concatenate([self._occasions.x[:-1], gaps]))

    def grouped(self, theta: Theta) -> list[tuple[Array, Array]]:
        """Each group's padded `x` and `offsets`."""
        (x, offsets, _), groups = self.occasions(theta), []
        for who in self.members:
            turns = np.arange(self._lengths[who].max())
            real = turns < self._design.lengths[who, None]
            rows = (self._design.firsts[who, None] + turns) * real
            padded = np.zeros((len(who), len(offsets), len(turns), self.width))
            padded[..., : len(x)] = x.T[rows].swapaxes(1, 2)
            groups.append((padded, np.where(real, offsets[:, rows], ABSENT).swapaxes(0, 1)))
        return jax.device_put(runtime.in_precision(groups))

    def draw(self, seed: int) -> list[Nodes]:
        """Each group's padded points."""
        groups = (self.recipe.on_host(who, seed) for who in self.members)
        return jax.device_put([k._replace(z=_padded(k.z, 1, self.width)) for k in groups])

    @functools.cached_property
    def places(self) -> tuple[Int[np.ndarray, "rows 1"], Int[np.ndarray, " latent+1"]]:
        """Where the rows and columns of `Moves` stand among the device's."""
        latent = np.arange(self.factors.shape[-1])
        columns = np.arange(self.columns + 2 * (self.loyalty is not None))
        rows = np.append(columns, self.width + latent) if self.adapts else columns
        return rows[:, None], np.append(latent, self.width)

    def moves(self, indexes: np.ndarray, sampler: np.ndarray) -> Moves:
        """A placement's, or its changes'; the rows of loyalty's derivatives are left at zero."""
        rows = indexes[..., : self.columns, :]
        rows = _padded(rows, -2, self.columns + 2 * (self.loyalty is not None))
        return np.concatenate([rows, sampler], axis=-2) if self.adapts else rows


@final
class OpenLikelihood(HostLikelihood):
    """See the module's description."""

    layout: _Arrays = eqx.field(static=True)
    data: list[tuple[Array, Array]]
    points: list[Nodes]
    proposal: Proposal
    seed: int
    start: Theta
    scale: Theta
    weights: Float[Any, " terms"]
    parameters: Parameters = eqx.field(static=True)

    @classmethod
    def of(
        cls, coded: CodedModel, kernel: GapKernel, design: Design, screened: Screen, seed: int
    ) -> Self:
        """The likelihood before any centring of its draws."""
        start, scale = starting_point(coded, screened)
        layout = _Arrays(kernel, design, len(start))
        shape = layout.index(start).shape
        proposal = Proposal(np.zeros(shape), np.zeros((*shape, shape[1])))  # type: ignore[arg-type]
        arrays = runtime.in_precision((start, scale, design.weights))
        fields: Any = layout, layout.grouped(start), layout.draw(seed), proposal, seed, *arrays
        return cls(*fields, parameters=coded.parameters)  # type: ignore[misc]

    @np.errstate(all="ignore")
    def terms_and_scores(self, theta: Theta) -> tuple[Any, Any]:
        theta, layout = np.asarray(theta, float), self.layout
        placement = self._placement(theta, slice(None))
        terms = placement.log_size.copy()
        slopes = np.zeros((len(terms), *np.broadcast(*layout.places).shape))
        for who, (value, gradient, _) in self._run(_first, theta, placement):
            terms[who] += value
            slopes[who] = gradient[:, *layout.places]
        of_index, of_factor = placement.gradient(self._adjoints(placement, slopes))
        scores = of_index @ layout.owners.T * layout.traits
        scores += np.einsum("nil,pil->np", of_factor, layout.factors)
        return terms * self.weights, scores * self._rates(theta)[0] * self.weights[:, None]

    @np.errstate(all="ignore")
    def hessian(self, theta: Theta) -> Float[Any, "size size"]:
        theta, layout = np.asarray(theta, float), self.layout
        rows, columns = (axis.ravel() for axis in np.broadcast_arrays(*layout.places))
        by_row = pair_places(layout.width * (1 + layout.adapts))[rows[:, None], rows]
        by_column = pair_places(layout.width + 1)[columns[:, None], columns]
        (rates, bends), total = self._rates(theta), np.zeros((len(theta),) * 2)
        everyone = self._placement(theta, slice(None))
        for who, (_, gradient, squares) in self._run(_second, theta, everyone):
            placement, slopes = self._placement(theta, who), gradient[:, *layout.places]
            adjoints = self._adjoints(placement, slopes)
            changes = placement.changes(layout.traits[who, :, None] * layout.owners, layout.factors)
            hessians, moves = placement.bend(adjoints, changes), layout.moves(*changes[1:])
            if layout.loyalty is not None:
                entry, row = layout.loyalty.first, layout.columns
                loyalty = placement.indexes[:, row - 1]
                moves[:, entry, row] = loyalty
                across = np.einsum("npk,nk->np", changes.indexes[:, :, row - 1], slopes[:, row])
                hessians[:, entry] += across
                hessians[:, :, entry] += across
                hessians[:, entry, entry] += (slopes[:, row + 1] * loyalty).sum(axis=1)
                hessians[:, entry, entry] += placement.gradient(adjoints)[0][:, -1] * bends[entry]
            moves, scores = moves.reshape(*moves.shape[:2], -1), paired(moves, slopes[:, None])
            squares = squares.reshape(len(who), -1).take(by_row * squares.shape[2] + by_column, 1)
            hessians += moves @ squares @ moves.mT - scores * scores.mT
            total += np.einsum("n,npq->pq", self.weights[who], hessians)
        return total * rates * rates[:, None]

    @property
    def integration(self) -> str:
        return "simulation"

    @property
    def _is_adaptive(self) -> bool:
        return self.layout.adapts

    @np.errstate(all="ignore")
    def adapt(self, theta: Theta) -> Self:
        if not self._is_adaptive:
            return self
        theta, layout = np.asarray(theta, float), self.layout
        tastes = layout.shapes, layout.index(theta), np.tensordot(theta, layout.factors, 1)
        proposal = proposals_at_modes(layout.occasions(theta), *tastes)
        return dataclasses.replace(self, proposal=proposal)

    def _with_fewer_draws(self) -> Self:
        return dataclasses.replace(self, points=jax.device_put(with_fewer_draws(self.points)))

    def _replicas(self) -> Iterator[Self]:
        seeds = replica_seeds(self.seed)
        return (dataclasses.replace(self, points=self.layout.draw(seed)) for seed in seeds)

    def _precompile(self, hessian: bool) -> None:
        theta = np.asarray(self.start, float)
        placement = self._placement(theta, slice(None))
        for function in (_first, _second)[: 1 + hessian]:
            runtime.in_background(list, self._run(function, theta, placement, compile_only=True))

    def _placement(self, theta: Theta, who: Members | slice) -> Placement:
        proposal, layout = Proposal(*(leaf[who] for leaf in self.proposal)), self.layout
        return Placement(proposal, layout.index(theta)[who], np.tensordot(theta, layout.factors, 1))

    def _adjoints(self, placement: Placement, slopes: Moves) -> Any:
        columns, latent = self.layout.columns, placement.sampler.shape[1]
        of_indexes = _padded(slopes[:, :columns], 1, placement.indexes.shape[1])
        if self.layout.loyalty is not None:
            loyalty = placement.indexes[:, columns - 1]
            of_indexes[:, -1, -1] = (slopes[:, columns] * loyalty).sum(axis=1)
        of_sampler = slopes[:, -latent:] if self._is_adaptive else 0 * placement.sampler
        return placement.adjoints(of_indexes, of_sampler)

    def _rates(self, theta: Theta) -> tuple[Theta, Theta]:
        """The derivative of each parameter in its theta, and its second over that squared."""
        rates, bends, loyalty = np.ones(len(theta)), np.zeros(len(theta)), self.layout.loyalty
        if loyalty is not None:
            decay, place = loyalty.at(theta).decay, loyalty.first
            rates[place] = max(decay * (1 - decay), 1e-100)
            bends[place] = (1 - 2 * decay) / rates[place]
        return rates, bends

    def _run(
        self, function: PersonFunction, theta: Theta, at: Placement, compile_only: bool = False
    ) -> Iterator[tuple[Members, Any]]:
        layout, width, dtype = self.layout, self.layout.width, self.start.dtype
        moves = np.zeros((len(self.weights), width * (1 + layout.adapts), width + 1), dtype)
        moves[:, *layout.places] = layout.moves(at.indexes, at.sampler)
        data = self.data if layout.loyalty is None else layout.grouped(theta)
        triples = zip(data, self.points, layout.members, strict=True)
        groups = [_Unit(*arrays, points, moves[who]) for arrays, points, who in triples]
        shapes = jax.tree.map(lambda leaf: _padded(leaf.astype(dtype), 0, width), layout.shapes)
        task = function, shapes, groups, [1] * len(groups)
        for which, rows, result in map_on_host(*task, compile_only=compile_only):
            yield layout.members[which][rows], result


def _first(shapes: Shapes, unit: _Unit) -> tuple:
    return expanded(unit.moves, shapes, unit.x, unit.offsets, *unit.points, second=False)


def _second(shapes: Shapes, unit: _Unit) -> tuple:
    return expanded(unit.moves, shapes, unit.x, unit.offsets, *unit.points, second=True)


def _padded(array: np.ndarray, axis: int, length: int) -> np.ndarray:
    shape = list(array.shape)
    shape[axis] = length - shape[axis]
    return np.concatenate([array, np.zeros(shape, array.dtype)], axis=axis)
