"""The map between the optimiser's unconstrained vector and labelled, natural-scale parameters.

Blocks are written against the array API, so they run on NumPy arrays without compiling anything
and on JAX arrays inside a likelihood. They also accept complex input, which gives their
Jacobians to machine precision by the complex step.
"""

import dataclasses
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar, NamedTuple, Protocol, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from dchoice.errors import DchoiceError, listing, unknown

Vector = Any  # A NumPy or JAX vector.


class Block:
    """Consecutive parameters that share one transform, which by default is the identity."""

    size: int

    def natural(self, theta: Vector) -> Vector:
        """The reported values."""
        return theta

    def unconstrained(self, values: Vector) -> Vector:
        """The inverse of `natural`; not a number outside the block's domain."""
        return values

    def canonical(self, theta: Vector) -> Vector:
        """The representative of `theta` among the vectors that give the same model."""
        return theta

    def mirrored(self, theta: Vector) -> list[Vector]:
        """The vectors, each one change of sign away, that give the same model by other values."""
        return []

    @property
    def domain(self) -> str:
        """What a natural value must be, in words."""
        return "a finite number"


def _sign(theta: Vector) -> Vector:
    return 1 - 2 * (theta.real < 0).astype(theta.real.dtype)


def _logit(xp: Any, value: Vector) -> Vector:
    # The ends of the interval are legitimate values to fix; 36 reaches them in float64.
    return xp.clip(xp.log(value) - xp.log1p(-value), -36, 36)


_KINDS: dict[str, tuple[Callable, Callable, str]] = {
    "real": (lambda xp, t: t, lambda xp, v: v, "a finite number"),
    # A scale keeps its sign while optimising, so that zero is an ordinary interior point.
    "scale": (
        lambda xp, t: t * _sign(t),
        lambda xp, v: xp.where(v.real < 0, xp.nan, v),
        "zero or more",
    ),
    "variance": (lambda xp, t: t * t, lambda xp, v: xp.sqrt(v), "zero or more"),
    "positive": (lambda xp, t: xp.exp(t), lambda xp, v: xp.log(v), "positive"),
    "unit": (lambda xp, t: (1 + xp.tanh(t / 2)) / 2, _logit, "between 0 and 1"),
    "correlation": (lambda xp, t: xp.tanh(t), lambda xp, v: xp.arctanh(v), "between -1 and 1"),
}
# Any other kind is zero or more. A "pair" is reported as a correlation, and lies in a `Cholesky`.
_LIMITS = {"real": (-np.inf, np.inf), "unit": (0, 1), "correlation": (-1, 1), "pair": (-1, 1)}


@final
@dataclasses.dataclass(frozen=True)
class Each(Block):
    """One transform, applied to each entry."""

    kind: str
    size: int = 1

    def natural(self, theta: Vector) -> Vector:
        return _KINDS[self.kind][0](theta.__array_namespace__(), theta)

    def unconstrained(self, values: Vector) -> Vector:
        return _KINDS[self.kind][1](values.__array_namespace__(), values)

    def canonical(self, theta: Vector) -> Vector:
        return abs(theta) if self.kind in ("scale", "variance") else theta

    @property
    def domain(self) -> str:
        return _KINDS[self.kind][2]


@final
@dataclasses.dataclass(frozen=True)
class Shares(Block):
    """All but the last of some shares of a `total`, searched as log odds against that last."""

    size: int
    total: float = 1.0
    kind: ClassVar[str] = "unit"

    def natural(self, theta: Vector) -> Vector:
        xp = theta.__array_namespace__()
        peak = xp.maximum(theta.real.max(), 0)
        odds = xp.exp(theta - peak)
        return self.total * odds / (odds.sum() + xp.exp(-peak))

    def unconstrained(self, values: Vector) -> Vector:
        xp = values.__array_namespace__()
        logs = xp.log(xp.append(values, self.total + 1e-15 - values.sum()))
        return xp.maximum(logs[:-1], -36) - logs[-1]

    @property
    def domain(self) -> str:
        return f"zero or more, and sum to at most {self.total:g}"


@final
@dataclasses.dataclass(frozen=True)
class Increasing(Block):
    """Values in order, searched as the first and the logs of the gaps; or of those `from_zero`."""

    size: int
    from_zero: bool = False

    def natural(self, theta: Vector) -> Vector:
        xp, first = theta.__array_namespace__(), int(not self.from_zero)
        steps = xp.concat([theta[:first], xp.exp(theta[first:])])
        return np.tri(self.size, dtype=theta.dtype) @ steps

    def unconstrained(self, values: Vector) -> Vector:
        xp, first = values.__array_namespace__(), int(not self.from_zero)
        steps = xp.concat([values[:1], values[1:] - values[:-1]])
        return xp.concat([steps[:first], xp.log(steps[first:])])

    @property
    def domain(self) -> str:
        order = "above the threshold before"
        return f"positive, and {order}" if self.from_zero else order

    def followed(self, theta: Vector, values: Vector, is_given: Vector) -> Vector:
        """The values; if they are out of order, those that are not given move with the others."""
        zero = [0.0] * self.from_zero
        if (np.diff(np.r_[zero, values]) > 0).all():
            return values
        old = self.natural(theta)
        moves = np.r_[zero, (values - old)[is_given]]
        return old + np.interp(old, np.r_[zero, old[is_given]], moves)


def block_of(domain: str, size: int) -> Block:
    """The transform of an array whose entries lie in a domain of `Each`, or are "increasing"."""
    is_ordered = domain.startswith("increasing")
    return Increasing(size, domain == "increasing from zero") if is_ordered else Each(domain, size)


def _fill(theta: Vector, shape: tuple[int, int], cells: list[tuple[int, int]]) -> Vector:
    source = np.zeros(shape, int)
    present = np.zeros(shape, bool)
    for position, cell in enumerate(cells):
        source[cell], present[cell] = position, True
    return theta[source] * present


@final
@dataclasses.dataclass(frozen=True)
class Loadings(Block):
    """A matrix with zeros above its diagonal, which fixes a factor model's rotation."""

    rows: int
    columns: int

    @property
    def cells(self) -> list[tuple[int, int]]:
        """The row and column of each parameter."""
        return [(row, k) for k in range(self.columns) for row in range(k, self.rows)]

    @property
    def size(self) -> int:  # type: ignore[override]
        return len(self.cells)

    def matrix(self, theta: Vector) -> Vector:
        """The loadings, a column a factor."""
        return _fill(theta, (self.rows, self.columns), self.cells)

    def canonical(self, theta: Vector) -> Vector:
        """Make each factor's largest loading positive; its first may be too near zero to tell."""
        matrix = self.matrix(theta)
        signs = _sign(matrix[abs(matrix).argmax(axis=0), np.arange(self.columns)])
        return theta * signs[np.array([column for _, column in self.cells], int)]

    def mirrored(self, theta: Vector) -> list[Vector]:
        columns = np.array([column for _, column in self.cells], int)
        return [np.where(columns == k, -theta, theta) for k in range(self.columns)]


@final
@dataclasses.dataclass(frozen=True)
class Cholesky(Block):
    """A covariance, searched as its Cholesky factor and reported as sds and then correlations.

    If `anchored`, the first sd is 1 and is no parameter.
    """

    rows: int
    anchored: bool = False

    @property
    def cells(self) -> list[tuple[int, int]]:
        """The row and column of each parameter: the diagonal, then the pairs."""
        pairs = [(row, k) for k in range(self.rows) for row in range(k + 1, self.rows)]
        return [(row, row) for row in range(self.anchored, self.rows)] + pairs

    @property
    def size(self) -> int:  # type: ignore[override]
        return len(self.cells)

    @property
    def domain(self) -> str:
        return "part of a valid covariance, with sds of zero or more and compatible correlations"

    def matrix(self, theta: Vector) -> Vector:
        """The lower-triangular factor."""
        return _fill(self._whole(theta), (self.rows, self.rows), Cholesky(self.rows).cells)

    def natural(self, theta: Vector) -> Vector:
        xp = theta.__array_namespace__()
        lower = self.matrix(theta)
        covariance = (lower[:, None] * lower).sum(axis=-1)
        sd = xp.sqrt(xp.diagonal(covariance))
        rows, columns = np.array(self.cells, int).reshape(-1, 2).T
        spread = sd[rows] * sd[columns]
        correlation = covariance[rows, columns] / xp.where(spread == 0, 1, spread)
        return xp.where(rows == columns, sd[rows], correlation)

    def unconstrained(self, values: Vector) -> Vector:
        xp = values.__array_namespace__()
        given = dict(zip(self.cells, values, strict=True))
        unit: dict[tuple[int, int], Any] = {}
        for row in range(self.rows):
            for column in range(row + 1):
                shared = sum(unit[row, k] * unit[column, k] for k in range(column))
                if column < row:
                    unit[row, column] = (given[row, column] - shared) / unit[column, column]
                else:
                    # The slack admits a singular matrix whose rounding made it barely invalid.
                    rest = xp.asarray(1 - shared, dtype=values.dtype)
                    unit[row, row] = xp.sqrt(xp.where(abs(rest) < 1e-14, 1e-14, rest))
        sd = self._whole(xp.where(values.real < 0, xp.nan, values))
        return xp.stack([sd[row] * unit[row, column] for row, column in self.cells])

    def canonical(self, theta: Vector) -> Vector:
        signs = _sign(self._whole(theta))
        return theta * signs[np.array([column for _, column in self.cells], int)]

    def _whole(self, theta: Vector) -> Vector:
        return theta.__array_namespace__().concat([np.ones(int(self.anchored), theta.dtype), theta])


class Ridge(NamedTuple):
    """Entries of theta that the data determine mainly through their product with 1 - decay.

    `decay` is the position of a "unit" parameter. The entries in `logged` are logarithms.
    """

    decay: int
    scaled: tuple[int, ...]
    logged: tuple[int, ...] = ()


class Symmetry(Protocol):
    """Vectors that differ across blocks but give the same model, as orders of classes do."""

    def __call__(self, theta: Vector, held: Bool[np.ndarray, " size"]) -> Vector:
        """The standard one, unless that would move an entry that is `held`."""

    def swapped(self, theta: Vector) -> list[Vector]:
        """Those that are one exchange away."""


@final
@dataclasses.dataclass(frozen=True)
class Parameters:
    """A model's parameters: a label for each, and the blocks that transform them, in order."""

    labels: tuple[str, ...]
    blocks: tuple[Block, ...]
    ridges: tuple[Ridge, ...] = ()
    symmetry: Symmetry | None = None

    def __post_init__(self) -> None:
        twice = sorted(label for label, uses in Counter(self.labels).items() if uses > 1)
        if twice:
            raise DchoiceError(
                f"Two parameters would both be called {listing(twice)}. Rename the column, or "
                "use it in one part of the formula only."
            )

    def spans(self) -> Iterator[tuple[Block, slice]]:
        """Each block and its place in theta."""
        first = 0
        for block in self.blocks:
            yield block, slice(first, first + block.size)
            first += block.size

    def natural(self, theta: Vector) -> Vector:
        """The reported values, in the order of `labels`."""
        xp = theta.__array_namespace__()
        return xp.concat([block.natural(theta[span]) for block, span in self.spans()])

    def relabellings(self, theta: Vector) -> Iterator[Vector]:
        """The same model, with one factor's sign changed or two classes exchanged."""
        for block, span in self.spans():
            for piece in block.mirrored(theta[span]):
                yield np.concatenate([theta[: span.start], piece, theta[span.stop :]])
        if self.symmetry is not None:
            yield from self.symmetry.swapped(theta)

    def read(self, given: Mapping[str, float], argument: str) -> Float[np.ndarray, " size"]:
        """Labelled values as a vector, with NaN where none is given."""
        if not hasattr(given, "items"):
            raise DchoiceError(f"`{argument}` must map labels to values, as in {{'price': -1.0}}.")
        values = np.full(len(self.labels), np.nan)
        places = {label: place for place, label in enumerate(self.labels)}
        for label, value in given.items():
            if label not in places:
                raise unknown(f"parameter in `{argument}`:", label, self.labels)
            try:
                number = float(value)
            except (TypeError, ValueError):
                number = np.nan
            if not np.isfinite(number):
                raise DchoiceError(
                    f"`{argument}` gives {label!r} the value {value!r}, not a number."
                )
            values[places[label]] = number
        return values

    def unconstrained(
        self,
        given: Mapping[str, float],
        default: Float[np.ndarray, " size"] | None = None,
        argument: str = "params",
    ) -> Vector:
        """Theta for labelled natural values; those not given come from the theta `default`.

        JAX can trace it in the values. Those are then not checked, and one out of range gives NaN.
        """
        pairs = dict(given.items()) if hasattr(given, "items") else {}
        traced = {k: v for k, v in pairs.items() if isinstance(v, jax.core.Tracer)}
        values = self.read(pairs | dict.fromkeys(traced, 0.5) if traced else given, argument)
        absent = np.isnan(values)
        if default is None and absent.any():
            raise DchoiceError(f"`{argument}` lacks {listing(self.named(absent), 40)}.")
        theta = np.zeros(len(values)) if default is None else np.array(default, dtype=float)
        values = np.where(absent, self.natural(theta), values)
        if traced:
            places = np.array([self.labels.index(label) for label in traced])
            mixed = jnp.asarray(values).at[places].set(jnp.hstack(list(traced.values())))
            pieces = (
                theta[k] if absent[k].all() else block.unconstrained(mixed[k])
                for block, k in self.spans()
            )
            return jnp.concatenate(list(pieces)).astype(mixed.dtype)
        for block, span in self.spans():
            if absent[span].all():
                continue
            if isinstance(block, Increasing) and absent[span].any():
                values[span] = block.followed(theta[span], values[span], ~absent[span])
            with np.errstate(all="ignore"):
                theta[span] = block.unconstrained(values[span])
            invalid = np.zeros(len(values), bool)
            invalid[span] = ~np.isfinite(theta[span])
            if invalid.any():
                raise DchoiceError(
                    f"In `{argument}`, {listing(self.named(invalid))} must be {block.domain}."
                )
        return theta

    def among(self, given: Mapping[str, float] | None, argument: str) -> list[str]:
        """The labels that are given a value."""
        return [] if given is None else self.named(~np.isnan(self.read(given, argument)))

    def named(self, mask: Bool[np.ndarray, " size"]) -> list[str]:
        """The labels where `mask` is set."""
        return [label for label, wanted in zip(self.labels, mask, strict=True) if wanted]

    def bounded(self) -> Bool[np.ndarray, " size"]:
        """Which parameters reach the edge of their range as theta grows without limit."""
        return np.isin(self.kinds(), ["unit", "correlation", "positive"])

    def spreads(self) -> Bool[np.ndarray, " size"]:
        """Which entries of theta are spreads, whose sign means nothing and whose edge is zero."""
        return np.isin(self.kinds(), ["scale", "variance"])

    def limits(self) -> tuple[Float[np.ndarray, " size"], Float[np.ndarray, " size"]]:
        """The lowest and the highest natural value of each parameter."""
        low, high = np.reshape([_LIMITS.get(kind, (0, np.inf)) for kind in self.kinds()], (-1, 2)).T
        return low, high

    def variances(self) -> Bool[np.ndarray, " size"]:
        """Which parameters are the square of their theta, and so have no slope at zero."""
        return np.isin(self.kinds(), ["variance"])

    def kinds(self) -> list[str]:
        """The kind of transform that each parameter has."""
        kinds = []
        for block in self.blocks:
            if isinstance(block, Cholesky):
                kinds += ["scale" if row == column else "pair" for row, column in block.cells]
            else:
                kinds += [getattr(block, "kind", "real")] * block.size
        return kinds


def complex_step(
    function: Callable[[Vector], Vector], theta: Float[np.ndarray, " size"]
) -> Float[np.ndarray, "outputs size"]:
    """The Jacobian of an analytic NumPy function, free of cancellation error."""
    nudged = theta + 1e-100j * np.eye(len(theta))
    with np.errstate(all="ignore"):
        return np.stack([function(row).imag for row in nudged], axis=1) * 1e100
