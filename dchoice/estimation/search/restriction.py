"""The coordinates of a search: some parameters fixed or tied, and a curved ridge made straight."""

import dataclasses
import math
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from dchoice.errors import DchoiceError, listing
from dchoice.estimation.parameters import (
    Cholesky,
    Each,
    Increasing,
    Parameters,
    Ridge,
    Shares,
    Vector,
    complex_step,
)

Theta = Float[np.ndarray, " size"]
Tied = Collection[Collection[str]] | None


@dataclasses.dataclass(frozen=True, eq=False)
class Restriction:
    """The map from the searched vector to the likelihood's theta.

    Both have the same length, so that fixing a parameter compiles nothing new; the map ignores
    the entries that are `held`. Along a `Ridge` the search moves the products, which stay put as
    the decay changes; in theta itself it would creep along a hyperbola.

    Under ties, each entry of theta copies that of its leader, and any other than a leader is held.
    """

    parameters: Parameters
    held: Bool[np.ndarray, " size"]
    values: Theta
    template: Theta
    leaders: Int[np.ndarray, " size"] | None = None
    # Any bounds on the natural values. They only decide among labellings; a `Box` enforces them.
    bounds: tuple[Theta, Theta] | None = None

    @classmethod
    def of(
        cls, parameters: Parameters, fixed: Mapping[str, float], start: Theta, tied: Tied = None
    ) -> Self:
        """The restriction that `fixed` and `tied` ask for. Fixing a parameter fixes its ties."""
        values, leaders = parameters.read(fixed, "fixed"), leaders_of(parameters, tied)
        for group in (leaders == k for k in np.unique(leaders[~np.isnan(values)])):
            if len(given := np.unique(values[group & ~np.isnan(values)])) > 1:
                names = listing(parameters.named(group))
                raise DchoiceError(f"{names} are tied, but `fixed` gives them different values.")
            values[group] = given[0]
        held, places = ~np.isnan(values), np.arange(len(values))
        fixed = dict(zip(parameters.named(held), values[held], strict=True))
        for block, span in parameters.spans():
            if isinstance(block, Shares) and held[span].any() and not held[span].all():
                raise DchoiceError(
                    f"{listing(parameters.labels[span])} share one total, so `fixed` or a bound "
                    "cannot hold only some. Give those in dc.CrossNests, as {alternative: share}."
                )
        template = parameters.unconstrained(fixed, start, "fixed")
        for block, span in parameters.spans():
            if isinstance(block, Cholesky) and not held[span].all():
                # These entries only anchor the free ones, and must not limit their range.
                template[span] = start[span] * parameters.spreads()[span]
        follows = (leaders != places) & ~held
        copied = np.where(follows, leaders, places) if follows.any() else None
        return cls(parameters, held | follows, np.nan_to_num(values), template, copied)

    @property
    def fixed(self) -> Bool[np.ndarray, " size"]:
        """The entries that have a given value."""
        if self.leaders is None:
            return self.held
        return self.held & (self.leaders == np.arange(len(self.held)))

    @property
    def ties(self) -> list[list[str]]:
        """The groups of labels that are estimated as one."""
        if self.leaders is None:
            return []
        leaders = np.unique(self.leaders[self.held & ~self.fixed])
        return [self.parameters.named(self.leaders == k) for k in leaders]

    @property
    def is_linear(self) -> bool:
        """Whether `expand` only leaves each entry where it is, or holds it."""
        return self._is_straight and self.leaders is None

    @property
    def _is_straight(self) -> bool:
        tangled = any(self._tangled(block, span) for block, span in self.parameters.spans())
        return not tangled and not self.on_ridge.any()

    @property
    def on_ridge(self) -> Bool[np.ndarray, " size"]:
        """The free entries that are searched as products."""
        return self.along(self.parameters.ridges)

    def along(self, ridges: Iterable[Ridge]) -> Bool[np.ndarray, " size"]:
        """The free entries of those ridges whose decays are free too."""
        places = [k for r in ridges if not self.held[r.decay] for k in r.scaled + r.logged]
        return np.isin(np.arange(len(self.held)), places) & ~self.held

    def searched(self, theta: Theta) -> Theta:
        """The searched vector for a theta."""
        return self._stretch(theta, -1)

    def expand(self, searched: Vector) -> Vector:
        """The likelihood's theta."""
        xp = searched.__array_namespace__()
        template = self.template.astype(searched.dtype)
        theta = xp.where(self.held, template, self._stretch(searched, 1))
        theta, pieces = theta if self.leaders is None else theta[self.leaders], []
        for block, span in self.parameters.spans():
            piece = theta[span]
            if self._tangled(block, span):
                values = self.values[span].astype(theta.dtype)
                piece = block.unconstrained(xp.where(self.held[span], values, block.natural(piece)))
            pieces.append(piece)
        return xp.concat(pieces)

    def natural(self, searched: Vector) -> Vector:
        """The reported values, with the fixed ones exactly as given."""
        return np.where(self.fixed, self.values, self.parameters.natural(self.expand(searched)))

    def jacobian(self, searched: Theta) -> Float[np.ndarray, "size size"]:
        """The derivative of `expand`."""
        return np.diag(1.0 * ~self.held) if self.is_linear else complex_step(self.expand, searched)

    def pull_back(self, searched: Vector) -> Callable[[Vector], Vector]:
        """What takes derivatives in theta, along a last axis, to those in the searched vector."""
        xp = searched.__array_namespace__()
        if self.is_linear:
            return lambda slopes: xp.where(self.held, 0, slopes)
        jacobian = self.jacobian(searched) if xp is np else jax.jacfwd(self.expand)(searched)
        return lambda slopes: slopes @ jacobian

    def bend(
        self, searched: Theta, gradient: Theta, scale: Theta
    ) -> Float[np.ndarray, "size size"]:
        """What the curvature of `expand` adds to the Hessian, given the gradient in theta."""
        if self._is_straight:
            return np.zeros((len(searched),) * 2)
        # At a maximum the gradient is zero but for the pull of fixed entries, and the map is tame.
        steps = 1e-5 * np.diag(scale)
        changes = (self.jacobian(searched + h) - self.jacobian(searched - h) for h in steps)
        bend = np.array([gradient @ change for change in changes]) / (2 * np.diag(steps)[:, None])
        return (bend + bend.T) / 2

    def canonical(self, searched: Vector) -> Vector:
        """Put signs and classes in their standard form, where that keeps what is fixed or tied.

        If another labelling is further within the bounds, that one is standard.
        """
        xp = searched.__array_namespace__()
        given, pieces = self._filled(searched), []
        for block, span in self.parameters.spans():
            standard = block.canonical(given[span])
            moves_fixed = ((standard != given[span]) & self.fixed[span]).any()
            pieces.append(xp.where(moves_fixed, given[span], standard))
        result = xp.concat(pieces)
        if (symmetry := self.parameters.symmetry) is not None:
            ordered = symmetry(result, self.fixed)
            result = ordered if self.leaders is None or self._keeps(ordered) else result
        while self.bounds is not None:
            others = filter(self._keeps, self.parameters.relabellings(result))
            if (nearest := min([result, *others], key=self._excess)) is result:
                break
            result = nearest
        return xp.where(self.held, self.template, result)

    def rivals(self, searched: Theta) -> list[Theta]:
        """Relabellings that what is fixed or tied tells apart: each may lead to a higher top."""
        others = [] if self.held.all() else self.parameters.relabellings(self._filled(searched))
        return [other for other in others if not self._keeps(other)]

    def _filled(self, searched: Vector) -> Vector:
        """The searched vector with the values that its held entries stand for."""
        filled = searched.__array_namespace__().where(self.fixed, self.template, searched)
        return filled if self.leaders is None else filled[self.leaders]

    def _keeps(self, filled: Theta) -> bool:
        return np.array_equal(self._filled(filled), filled)

    def _excess(self, filled: Theta) -> tuple[int, float]:
        """How many values are out of bounds, and by how much in all."""
        assert self.bounds is not None
        values = self.natural(np.asarray(filled, float))
        excess = np.fmax(np.fmax(self.bounds[0] - values, values - self.bounds[1]), 0)
        return int(np.count_nonzero(excess)), math.fsum(excess)

    def _stretch(self, vector: Vector, power: int) -> Vector:
        xp, decay = vector.__array_namespace__(), Each("unit").natural
        for ridge in (k for k in self.parameters.ridges if self.along([k]).any()):
            # 1 / (1 - decay), relative to its value at the default start. It must round as the
            # likelihood's own 1 - decay does, or their product turns noisy as the decay nears 1.
            at_start = (1 - decay(self.template[ridge.decay])).astype(vector.real.dtype)
            stretch = (at_start / (1 - decay(vector[ridge.decay]))) ** power
            logged = np.isin(np.arange(len(vector)), ridge.logged)
            stretched = xp.where(logged, vector + xp.log(stretch), vector * stretch)
            vector = xp.where(self.along([ridge]), stretched, vector)
        return vector

    def _tangled(self, block: object, span: slice) -> bool:
        held = self.held[span]
        return isinstance(block, Cholesky | Increasing) and bool(held.any()) and not held.all()


def leaders_of(parameters: Parameters, tied: Tied) -> Int[np.ndarray, " size"]:
    """For each parameter, the first of those that it is tied to. Groups may overlap."""
    leaders = np.arange(len(parameters.labels))
    groups = [] if tied is None else list(tied) if isinstance(tied, Collection) else [tied]
    kinds = [
        block.kind if isinstance(block, Each) else None
        for block in parameters.blocks
        for _ in range(block.size)
    ]
    for group in groups:
        labels = [] if isinstance(group, str) or not isinstance(group, Collection) else list(group)
        if not all(isinstance(label, str) for label in labels) or len(set(labels)) < 2:
            raise DchoiceError(
                "`tied` must be a list of groups, each of two labels or more, as in [['a', 'b']]."
            )
        places = np.flatnonzero(~np.isnan(parameters.read(dict.fromkeys(labels, 0), "tied")))
        if len({kinds[k] for k in places}) > 1 or kinds[places[0]] is None:
            raise DchoiceError(
                f"{listing(labels)} cannot be tied: they must have the same range, and be no "
                "thresholds, or entries of a full covariance, of loadings or of an allocation "
                "among three nests."
            )
        leaders[np.isin(leaders, leaders[places])] = leaders[places].min()
    return leaders


def followers(parameters: Parameters, tied: Tied) -> list[str]:
    """The labels that take their value from another."""
    leaders = leaders_of(parameters, tied)
    return parameters.named(leaders != np.arange(len(leaders)))


class Space(NamedTuple):
    """What judging an estimate takes besides its criterion; see `Likelihood` for the units."""

    restriction: Restriction
    scale: Theta
    mean_weight: float
    dtype: np.dtype

    def holding(self, pinned: Bool[np.ndarray, " size"]) -> "Space":
        """The space without these directions."""
        held = self.restriction.held | pinned
        return self._replace(restriction=dataclasses.replace(self.restriction, held=held))
