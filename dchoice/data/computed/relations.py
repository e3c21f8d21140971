"""Find whether one column is an exact function of another.

Only an identity counts, up to a file's rounding, so columns that merely correlate have none. It
must also hold at more distinct points than chance or a design's few levels could account for.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from dchoice.data.computed.rows import Column, Rows

Reader = Callable[[Rows], Column]
Basis = Callable[[Any, Any], list[Any]]
# Forms are first screened on twice so many rows.
_FEW = 24
_MOST_PARTNERS = 60
# The distinct values at which a column that only rises and falls with another is its function.
_DENSE = 30

_OF_ONE: dict[str, Callable] = {
    "{p}": lambda p: p,
    "I({p} ** 2)": np.square,
    "log({p})": np.log,
    "I(1 / {p})": np.reciprocal,
    "sqrt({p})": np.sqrt,
    "log1p({p})": np.log1p,
    "I({p} ** 3)": lambda p: p**3,
    "I(log({p}) ** 2)": lambda p: np.log(p) ** 2,
    "exp({p})": np.exp,
}
_BENDS: dict[str, Basis] = {
    "maximum({p} - {z}, 0)": lambda p, z: [np.maximum(p - z, 0)],
    "maximum({z} - {p}, 0)": lambda p, z: [np.maximum(z - p, 0)],
    "abs({p} - {z})": lambda p, z: [np.abs(p - z)],
    "I(({p} - {z}) ** 2)": lambda p, z: [(p - z) ** 2],
}
_SUMS: dict[str, Basis] = {
    "I({p} - {z})": lambda p, z: [p, z],
    "log({p} / {z})": lambda p, z: [np.log(p), np.log(z)],
    "log({z} - {p})": lambda p, z: [np.log(z - p), np.log(z)],
}


def _times(first: Callable, second: Callable) -> Basis:
    return lambda p, z: [first(p) * second(z), first(p), second(z)]


_PRODUCTS: dict[str, Basis] = {
    f"{first}:{second.format(p='{z}')}": _times(_OF_ONE[first], _OF_ONE[second])
    for first in list(_OF_ONE)[:4]
    for second in ("{p}", "I(1 / {p})", "log({p})")
}


class Relation(NamedTuple):
    """How a column follows from its source.

    Attributes:
        term: A formula's term for it, if there is one.
        holds: Whether other rows obey it too; None if only its own rows can tell.
        is_lagged: Whether it runs through earlier occasions.
    """

    term: str | None
    holds: Callable[[Rows], bool] | None
    is_lagged: bool = False


class _Partner(NamedTuple):
    """The z of some forms: a "knot", a "column", a "mask", or what the source gives.

    That is its "rivals", a "lag" of it, or a "stock" of it.
    """

    kind: str
    name: str | None
    read: Reader


class Pair:
    """A column, and the source that it might have been computed from."""

    def __init__(self, rows: Rows, column: str, source: str) -> None:
        self._rows, self._column, self._source = rows, column, source
        kept = np.flatnonzero(np.isfinite(rows[column] + rows[source]))
        self._kept, self._c, self._p = kept, rows[column][kept], rows[source][kept]
        self._values, firsts, self._counts = np.unique(self._c, True, return_counts=True)
        self._levels = np.unique(self._p)
        self._few = np.concatenate([_spread(firsts), _spread(np.arange(len(kept)))])

    def relation(self) -> Relation | None:
        """The simplest that holds, if any does."""
        if (fewest := min(len(self._values), len(self._levels))) < 2:
            return None
        if fewest > 2 and not (self._c * self._p).any():
            return None  # Each is an attribute of other alternatives.
        with np.errstate(all="ignore"):
            for forms, partners in self._families():
                if partners and (relation := self._fitted(forms, partners)):
                    return relation
            return self._monotone() or self._by_group()

    @functools.cached_property
    def _slack(self) -> float:
        """What rounding may leave, unless that is coarse beside the column's spread."""
        values, sd = self._values, float(self._c.std())
        units = (10.0**-k for k in range(7))
        unit = next((k for k in units if np.abs((values / k + 0.5) % 1 - 0.5).max() < 1e-3), 0)
        is_fine = unit <= sd * (0.05 if len(values) >= _DENSE else 0.002)
        return max(1e-5 * sd, unit * is_fine)

    @functools.cached_property
    def _is_catalogue(self) -> bool:
        """Whether each product has one value of the source, and there are few of those."""
        rows = self._rows
        return len(self._levels) < 10 and rows.is_fixed_within(rows.product, rows[self._source])

    def _curves(self) -> Iterator[tuple[dict[str, Basis], list[_Partner]]]:
        def knot(value: float) -> _Partner:
            return _Partner("knot", f"{value:.6g}", lambda rows: np.full(len(rows.product), value))

        p, c, top, bottom = self._p, self._c, self._c.argmax(), self._c.argmin()
        curves: dict[str, Basis] = {k: lambda p, _, f=f: [f(p)] for k, f in _OF_ONE.items()}  # type: ignore[misc]
        if len(self._values) > 2:
            yield curves | {"poly({p}, 2)": lambda p, _: [p**2, p]}, [knot(0)]
        flat = p[c == self._values[self._counts.argmax()]]
        knots = flat.min(), flat.max(), p[top] - c[top], p[top] + c[top], c[top], c[bottom]
        inner = (k for k in np.unique([*knots, p.mean()]) if p.min() < k < p.max())
        yield _BENDS, list(map(knot, inner))

    def _families(self) -> Iterator[tuple[dict[str, Basis], list[_Partner]]]:
        """Forms, each with the partners to try it on, from the simplest on."""
        if len(self._levels) > 2:
            yield from self._curves()
        rows, column, source = self._rows, self._column, self._source

        def named(name: str) -> _Partner:
            return _Partner("column", _quoted(name), lambda rows: rows[name])

        has_spares = len(self._values) > 2 and source in rows.used
        others = dict.fromkeys(rows.used + rows.headers * has_spares)
        columns = [named(k) for k in others if k not in (column, source)][:_MOST_PARTNERS]
        if len(self._values) < 3:
            yield {"{p}:{z}": _PRODUCTS["{p}:{z}"]}, columns * (len(self._levels) == 2)
            return

        def lag(k: int) -> _Partner:
            name = f"lag({_quoted(source)}{f', {k}' * (k > 1)})"
            return _Partner("lag", name, lambda rows: rows.lag(rows[source], k))

        def rivals(statistic: str) -> _Partner:
            return _Partner("rivals", None, lambda rows: rows.among_rivals(source, statistic))

        given = [lag(1), lag(2), *map(rivals, ("mean", "min", "max", "median", "sum"))]
        yield {"{z}": lambda _, z: [z], "log({z})": lambda _, z: [np.log(z)]}, given
        yield _SUMS | _BENDS | _PRODUCTS, columns + given
        usual = self._values[self._counts.argmax()]
        mask = _Partner("mask", "dummy", lambda rows: 1.0 * (rows[column] != usual))
        yield _PRODUCTS, [mask] * bool(self._counts.max() > 2)
        yield (
            {"{z}": lambda _, z: [z]},
            [*self._averages("reference", 1), *self._averages("stock", 0)],
        )

    def _averages(self, term: str, delay: int) -> Iterator[_Partner]:
        """The running average of the source that best continues the column, if there is one."""
        column, source = self._column, self._source

        def past(rows: Rows) -> Float[np.ndarray, "rows 2"]:
            # A first value is often a mere filler.
            earlier = rows.lag(rows[column]) + 0 * rows.lag(rows[column], 2)
            return np.column_stack([earlier, rows.lag(rows[source], delay)])

        weights = _solved(past(self._rows)[self._kept], self._c)[0]
        if 0.01 < weights[0] < 0.995 and abs(weights[1]) > 1e-3:
            name = f"{term}({_quoted(source)}, {weights[0]:.3g})"
            yield _Partner("stock", name, lambda rows: past(rows) @ weights)

    def _fitted(self, forms: dict[str, Basis], partners: list[_Partner]) -> Relation | None:
        few, zs = self._few, np.array([k.read(self._rows)[self._kept] for k in partners])
        p, c, fits = self._p[few], self._c[few], []
        enough = np.maximum(np.isfinite(some := zs[:, few]).sum(axis=1) / 2, 1)
        slack = 2 * self._slack + 1e-3 * c.std()
        for term, basis in forms.items():
            misses, counts = _misses(_matrix(basis, p, some), c)
            for k in np.flatnonzero((misses <= slack) & (counts >= enough)):
                if (fit := self._confirmed(term, basis, partners[k], zs[k])) is not None:
                    fits.append(fit)
        return min(fits, key=lambda fit: fit[0])[1] if fits else None

    def _confirmed(
        self, term: str, basis: Basis, partner: _Partner, z: Column
    ) -> tuple[tuple[int, float], Relation] | None:
        """The relation, after its number of coefficients and its worst miss."""
        p, c, slack, kind = self._p, self._c, self._slack, partner.kind
        x = _matrix(basis, p, z)
        weights, miss = _solved(x, c)
        is_known = np.isfinite(x).all(axis=1)
        if not miss <= slack or is_known.sum() < 0.6 * np.isfinite(z).sum():
            return None
        if (
            kind in ("column", "mask")
            and _solved(_matrix(basis, 0 * p + p.mean(), z), c)[1] <= 5 * slack
        ):
            return None  # The partner alone accounts for it.
        sizes = np.abs(weights) * np.append(x[is_known, :-1].std(axis=0), 1)
        free = weights[sizes > 2 * slack]
        is_plain = len(free) == 1 and abs(abs(free[0]) - 1) < 1e-3
        counted = is_known & ((z != 0) | (kind != "mask"))
        points = len(np.unique(p[counted] + 1j * z[counted]))
        values = len(np.unique(c[is_known]))
        if kind in ("knot", "mask"):
            needed = 3 if is_plain else len(free) + 2 + 5 * self._is_catalogue
            needed += partner.name != "0" and z[0] not in self._levels and kind == "knot"
        else:
            needed = (4 if is_plain else 4 * len(free) + 2) + 4 * (kind != "column")
        # Two values are a design's own, but for a product of dummies and a bend at the last level.
        is_hinge = term.startswith("maximum") and len(self._levels) > 3
        is_dummy = is_plain and 0 in self._values and (is_hinge or term == "{p}:{z}")
        if points < needed or not (values > max(len(free), 2) or is_dummy):
            return None
        if kind == "column" and not self._is_result(partner):
            return None
        column, source = self._column, self._source

        def holds(rows: Rows) -> bool:
            with np.errstate(all="ignore"):
                expected = _matrix(basis, rows[source], partner.read(rows)) @ weights
                return not (np.abs(expected - rows[column]) > 5 * slack + 1e-3 * c.std()).any()

        is_lagged = kind in ("lag", "stock")
        has_term = partner.name is not None and not (is_lagged and self._rows.is_markets)
        text = term.format(p=_quoted(source), z=partner.name) if has_term else None
        return (len(free), max(miss, 1e-7 * c.std())), Relation(text, holds, is_lagged)

    def _is_result(self, partner: _Partner) -> bool:
        """Whether, of three columns that an identity ties, this is the one that was computed.

        A table's spare `price / size` ties size to price too, and says nothing against a model.
        """
        rows, z, c = self._rows, partner.read(self._rows), self._rows[self._column]
        if partner.name in [*map(_quoted, rows.used)]:
            return True
        for groups in (rows.person, rows.product, rows.occasion):
            is_fixed = [rows.is_fixed_within(groups, k) for k in (z, c)]
            if is_fixed[0] != is_fixed[1]:
                return is_fixed[0]
        # A computed column tends to come after its inputs, and to have more distinct values.
        headers = [*map(_quoted, rows.headers)]
        is_later = headers.index(str(partner.name)) > headers.index(_quoted(self._column))
        if is_later and len(np.unique(z[self._kept])) > len(self._values):
            return False
        three = pd.DataFrame({"p": self._p, "z": z[self._kept], "c": self._c})
        ties = np.fmax(three.corr("spearman").abs(), three.abs().corr("spearman").abs())
        return bool(ties.p.z + 0.1 < min(ties.c.p, ties.c.z))

    def _monotone(self) -> Relation | None:
        """Any function that turns at most once, such as a power, a spline's piece or a step."""
        order = np.lexsort([self._c, self._p])
        p, c, rows, column, source = (
            self._p[order],
            self._c[order],
            self._rows,
            self._column,
            self._source,
        )
        if len(self._levels) < _DENSE:
            return None
        moves, gaps = np.diff(c), np.diff(p)
        is_move = np.abs(moves) > 1e-5 * c.std()
        if np.count_nonzero(np.diff(np.sign(moves[is_move]))) > 1 or not gaps[is_move].all():
            return None
        # Brands whose ranges of prices do not meet have dummies that look like steps.
        is_tier = gaps[is_move].max() > 0.02 * np.ptp(p) and len(self._values) < _DENSE / 3
        if is_tier or rows.is_fixed_within(rows.product, rows[column]):
            return None

        def holds(rows: Rows) -> bool:
            inside = (rows[source] > p[0]) & (rows[source] < p[-1])
            above = np.searchsorted(p, rows[source][inside])
            low, high = np.sort([c[above - 1], c[above]], axis=0)
            slack = np.abs(moves).max() * (len(self._values) >= _DENSE) + self._slack
            return not (np.abs(rows[column][inside] - (low + high) / 2) > high - low + slack).any()

        return Relation(None, holds)

    def _by_group(self) -> Relation | None:
        """A multiple or a shift of the source that differs by person, product or occasion."""
        rows, c = self._rows, self._rows[self._column]
        if len(self._values) < 3 or self._source not in rows.used:
            return None
        keys = rows.person, rows.product, rows.occasion, rows.series
        for key, shape in itertools.product(keys, (np.positive, np.log)):
            p = shape(rows[self._source])
            if (is_known := np.isfinite(p + c)).sum() < 0.6 * len(self._kept):
                continue
            group, x, y = key[is_known], p[is_known], c[is_known]

            def mean(values: Column, group: np.ndarray = group) -> Column:
                return (np.bincount(group, values) / np.bincount(group))[group]

            if np.abs(y - mean(y)).max(initial=0) <= 10 * self._slack:
                continue
            multiple = np.nan_to_num(mean(x * y) / mean(x * x)) * x
            for fitted in (multiple, x + mean(y - x), mean(y + x) - x):
                if np.abs(y - fitted).max(initial=0) <= self._slack:
                    points = np.unique(group[y != 0] + 1j * x[y != 0])
                    if len(points) - len(np.unique(points.real)) >= 6:
                        return Relation(None, None)
        return None


def follows_choices(rows: Rows, column: str) -> bool:
    """Whether a column copies the choices, or rises with each purchase and at no other time.

    So does a last choice, and any count, share or smoothed sum of earlier ones. The time since a
    purchase does the opposite.
    """
    if rows.bought is None or np.isnan(values := rows[column]).all():
        return False
    if min(rows.bought.sum(), (~rows.bought).sum()) >= _FEW and ((values > 0) == rows.bought).all():
        return True
    moves, own = np.sign(values - rows.lag(values)), 1.0 * rows.bought
    for bought, k in itertools.product(
        (own, np.bincount(rows.occasion, own)[rows.occasion]), range(3)
    ):
        signs = 2 * rows.lag(bought, k) - 1
        agreements = (moves * signs)[np.abs(moves * signs) == 1]
        is_varied = min(np.sum(signs[np.isfinite(moves)] == sign) for sign in (-1, 1)) >= _FEW
        if is_varied and len(agreements) >= _FEW and np.ptp(agreements) == 0:
            return True
    return False


def _quoted(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def _spread(places: np.ndarray) -> np.ndarray:
    """A few of them, from the first to the last."""
    return places[np.linspace(0, len(places) - 1, min(len(places), _FEW)).astype(int)]


def _matrix(basis: Basis, p: Column, z: Any) -> Float[np.ndarray, "*partners rows terms"]:
    """A form's columns, and then a constant."""
    return np.stack([k + 0 * z for k in (*basis(p, z), 1)], axis=-1)


def _misses(
    x: Float[np.ndarray, "partners rows terms"], c: Column
) -> tuple[np.ndarray, np.ndarray]:
    """Each regression's root mean squared residual, and how many of its rows have numbers."""
    is_known = (np.abs(x) < 1e100).all(axis=-1, keepdims=True)
    q = np.linalg.qr(np.where(is_known, x, 0))[0]
    y = c[:, None] * is_known
    misses = np.sqrt(((y - q @ (q.swapaxes(1, 2) @ y)) ** 2).mean(axis=(1, 2)))
    return misses, is_known.sum(axis=(1, 2))


def _solved(x: Float[np.ndarray, "rows terms"], c: Column) -> tuple[np.ndarray, float]:
    """A regression's coefficients and its largest residual, over the rows that have numbers."""
    if not (is_known := (np.abs(x) < 1e100).all(axis=1)).any():
        return np.zeros(x.shape[1]), np.inf
    x, c = x[is_known], c[is_known]
    units = np.abs(x).max(axis=0).clip(1e-100)
    weights = np.linalg.lstsq(x / units, c, rcond=1e-10)[0] / units
    return weights, float(np.abs(x @ weights - c).max())
