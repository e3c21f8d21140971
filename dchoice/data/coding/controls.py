"""The control for an endogenous term: what its first stage leaves, on each offer.

The first stage is least squares on the instruments and on utility's exogenous columns (Petrin and
Train 2010). A copula has no instruments, and explains the term's normal scores (Park and Gupta
2012).

A control stands for the demand shock, which a scenario does not move. So a fit keeps the controls
of its own occasions, and computes them only for occasions that it has never seen.

A price that a log filled from another week does not follow this week's instruments. That flattens
the first stage, and so inflates the price coefficient. A further control, the instruments' effect
times the filled share of the price, leaves it to the prices that were seen.
"""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int, UInt16

from dchoice.data.choices.grid import Grid
from dchoice.data.coding.design import Design, places_among, spread
from dchoice.data.coding.formulas import LEAVES, Formulas
from dchoice.data.coding.indexed import Indexed
from dchoice.data.copula import check_shapes, normal_scores
from dchoice.data.endogeneity import FILLED, ControlFunction, Copula, Endogenous
from dchoice.data.formula.histories import Histories
from dchoice.data.formula.terms import FormulaState, Terms
from dchoice.data.purchases.shelf_prices import STALE
from dchoice.errors import DchoiceError, listing, warn
from dchoice.io import values
from dchoice.io.spelling import find

Cells = Float[np.ndarray, "occasions alternatives terms"]
# The key of `Coding.learned` for the first stage.
KEY = "first stage"
# With fewer values of the instruments, they do not tell markets apart.
FEW_MARKETS = 30
# The share of filled prices from which they get a control.
_FEW_FILLED = 0.01


class Regression(NamedTuple):
    """A first stage's columns. The first so many regressors are `included` in utility.

    `explained` are the `terms` themselves, or under a copula their normal scores.
    """

    terms: Cells
    explained: Cells
    regressors: Indexed
    names: list[str]
    included: int
    weights: Float[np.ndarray, "occasions alternatives"]

    def by_alternative(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Each one's place, and its regressors and weights on all the occasions."""
        for place in np.flatnonzero(self.weights.any(axis=0)).tolist():
            yield place, self.regressors.of_alternative(place), self.weights[:, place]

    def triangle(self) -> Float[np.ndarray, "size size"]:
        """The R of the weighted regressors and explained terms, which has all their products."""
        size = len(self.names) + self.terms.shape[-1]
        triangle = np.zeros((size, size))
        for place, z, weights in self.by_alternative():
            rows = np.hstack([z, self.explained[:, place]]) * np.sqrt(weights)[:, None]
            triangle = np.asarray(np.linalg.qr(np.vstack([triangle, rows]), "r"))
        return triangle


def inverse_of(triangle: Float[np.ndarray, "rows columns"]) -> Float[np.ndarray, "columns rows"]:
    """The pseudo-inverse, whatever the columns' units. A redundant regressor does no harm."""
    norms = np.linalg.norm(triangle, axis=0) + ~triangle.any(axis=0)
    return np.linalg.pinv(triangle / norms, rtol=1e-9) / norms[:, None]


def rank_of(triangle: Float[np.ndarray, "rows columns"]) -> int:
    """How many of the columns `inverse_of` uses."""
    return round(float(np.trace(inverse_of(triangle) @ triangle)))


def labels_for(grid: Grid, spec: Endogenous | None) -> list[str]:
    """The controls that a sample needs."""
    if spec is None:
        return []
    has_filled = isinstance(spec, ControlFunction) and "price" in spec._terms[0].columns
    return spec._labels + [FILLED] * bool(has_filled and _stale(grid).mean() > _FEW_FILLED)


def regression(design: Design, grid: Grid, formulas: Formulas) -> Regression:
    """That of a panel. On the estimation sample, it learns the formulas and any distributions."""
    spec, coding = formulas.endogenous, design.coding
    assert spec is not None
    stage = coding.learned.setdefault(KEY, {})
    left, right = (_evaluated(design, grid, k, stage, side) for side, k in enumerate(spec._terms))
    if left.shape[-1] != len(spec._labels):
        raise DchoiceError(f"An endogenous term is one number, and {spec._sides[0]!r} is not.")
    is_offer = design.available & design.inside
    weights = is_offer * design.weights[design.person, None]
    explained = _scores(left, weights, is_offer, stage) if isinstance(spec, Copula) else left
    places, names = _exogenous(design, formulas, spec)
    ones = Indexed.of(1.0 * is_offer[..., None])
    regressors = ones.beside(design.columns.only(places)).beside(Indexed.of(right))
    names = ["constant", *names, *stage["formulas"][1]["names"]]
    found = Regression(left, explained, regressors, names, 1 + len(places), weights)
    if coding.labels[-1] != FILLED:
        return found
    if "effects" not in stage:
        triangle, terms = found.triangle(), spec._terms[0].terms
        price = triangle[:, len(names) + ["price" in k.variables for k in terms].index(True)]
        stage["effects"] = inverse_of(triangle[:, : len(names)]) @ price
        stage["effects"][: found.included] -= inverse_of(triangle[:, : found.included]) @ price
    effects = [regressors.of_alternative(k) @ stage["effects"] for k in range(is_offer.shape[1])]
    filled = np.transpose(effects) * _by_cell(_stale(grid), grid, design)
    order = np.insert(np.arange(len(names)), found.included, len(names))
    return found._replace(
        regressors=regressors.beside(Indexed.of(filled[..., None])).only(order),
        names=[[*names, FILLED][k] for k in order],
        included=found.included + 1,
    )


def estimated(design: Design, grid: Grid, formulas: Formulas) -> Cells:
    """The controls of the estimation sample, whose coding learns its first stage."""
    spec = formulas.endogenous
    assert spec is not None
    for name in (k for k in spec._terms[0].columns if find(k, formulas.variables) is None):
        raise DchoiceError(f"`endogenous` names {name!r}, which utility does not use. Correct it.")
    found, stage = regression(design, grid, formulas), design.coding.learned[KEY]
    regressors, explained = np.hsplit(found.triangle(), [len(found.names)])
    stage["slopes"] = inverse_of(regressors) @ explained
    excluded = rank_of(regressors) - rank_of(regressors[:, : found.included])
    if isinstance(spec, Copula):
        _check_shapes(found, markets_of(grid, spec), spec)
    elif excluded < len(spec._labels):
        raise DchoiceError(
            f"{spec.formula!r} has {excluded} instrument(s) that utility does not have already, "
            f"for {len(spec._labels)} endogenous term(s). Add one that moves price and not demand, "
            "such as a cost; dc.Copula needs none."
        )
    left_over = np.linalg.norm(explained - regressors @ stage["slopes"], axis=0)
    if (left_over <= 1e-7 * np.linalg.norm(explained, axis=0)).any():
        raise DchoiceError(
            f"The first stage explains {spec._sides[0]!r} exactly, which leaves no control. Drop "
            "the instrument that was computed from it."
        )
    controls, order = _residuals(found, design, stage), np.argsort(keys := grid.occasions.keys)
    stage["keys"], stage["chosen"] = keys[order], design.chosen[order].astype(np.int16)
    stage["marks"], stage["controls"] = _marks(grid, design, spec)[order], controls[order]
    return controls


def recalled(
    design: Design, grid: Grid, formulas: Formulas, code: Callable[[Grid], Design]
) -> Cells:
    """The controls of any other panel. A frame of products meets the mean shock, which is zero."""
    spec, stage = formulas.endogenous, design.coding.learned[KEY]
    assert spec is not None
    span, count = formulas.controls(design.coding), len(design.alternatives)

    def of(other: Grid) -> Cells:
        return code(other).among(design.alternatives).columns.only(span).dense

    if grid.is_of_products:
        return np.zeros((*design.available.shape, len(span)))
    if grid.origin is not None:
        return of(grid.origin)
    rows = np.searchsorted(stage["keys"], grid.occasions.keys).clip(max=len(stage["keys"]) - 1)
    is_known = stage["keys"][rows] == grid.occasions.keys
    # Another study may number its people and occasions in the same way.
    before = grid.before or grid
    marks = _marks(before, design, spec)[is_known, : stage["marks"].shape[1]]
    theirs, choices = stage["marks"][rows[is_known]], stage["chosen"][rows[is_known]]
    is_known &= not ((marks != theirs) & (marks > 0) & (theirs > 0)).any()
    if before.chosen is not None and is_known.any():
        chosen = places_among(grid.alternatives, design.alternatives)[before.chosen[is_known]]
        is_known &= (chosen == choices).all()
    kept = spread(stage["controls"][rows], np.arange(stage["controls"].shape[1]), count)
    if is_known.all():
        return kept
    cells = np.flatnonzero(grid.inside)
    names = [name for name in spec._terms[0].columns if before.has(name)]
    if moved := [k for k in names if not grid.at(k, cells).equals(before.at(k, cells))]:
        warn(
            f"`assign` changed {listing(moved)} on occasions that the fit never saw. That is taken "
            "for a scenario, whose demand shocks are those of the earlier values. If the new ones "
            "were observed, build the panel with them; if not, pass the panel as `baseline`."
        )
        return np.where(is_known[:, None, None], kept, of(before))
    if grid.chosen is None:
        warn(
            "The fit never saw these occasions, so a price that their instruments do not explain "
            "is taken for a sign of demand, which offsets much of its effect. If you set these "
            "prices, `assign` them on the fit's own panel, or give a frame of products."
        )
    fresh = _residuals(regression(design, grid, formulas), design, stage)
    return np.where(is_known[:, None, None], kept, fresh)


def markets_of(grid: Grid, spec: Endogenous) -> Int[np.ndarray, " occasions"]:
    """Which occasions share their prices and demand shocks, and so are one draw of the first stage.

    Unless the user says, they are those with the same instruments, if these have many values. Next
    come a log's weeks, and last the same instruments and prices. People's traits have no part.
    """
    cells, person = np.flatnonzero(grid.inside), grid.occasions.person
    occasion = cells // len(grid.alternatives)

    def alike(names: Iterable[str]) -> Int[np.ndarray, " occasions"]:
        table = np.zeros(grid.available.size, np.uint64)
        for name in names:
            table[cells] = 31 * table[cells] + pd.util.hash_array(codes(name))
        frame = pd.DataFrame(table.reshape(grid.available.shape))
        return pd.factorize(pd.util.hash_pandas_object(frame, index=False))[0]

    def of_occasions(names: Iterable[str]) -> Int[np.ndarray, " occasions"]:
        firsts = np.arange(len(person)) * len(grid.alternatives) + grid.inside.argmax(axis=1)
        frame = pd.DataFrame({name: values.ranks(grid.at(name, firsts), name)[0] for name in names})
        return frame.groupby(list(frame), sort=False).ngroup().to_numpy()

    @functools.cache
    def codes(name: str) -> Int[np.ndarray, " cells"]:
        return pd.factorize(grid.at(name, cells))[0]

    def varying(names: Iterable[str], groups: Int[np.ndarray, " cells"]) -> list[str]:
        return [k for k in names if np.diff(codes(k))[np.diff(groups) == 0].any()]

    if names := getattr(spec, "market", ()):
        return of_occasions(names)
    prices, instruments = (list(side.columns) for side in spec._terms)
    instruments = [k for k in instruments if k not in prices]
    for groups in (occasion, person[occasion]):
        if (some := varying(instruments, groups)) and (markets := alike(some)).max() >= FEW_MARKETS:
            return markets
    week, store = grid.roles.get("week"), grid.roles.get("store")
    if not week:
        return alike(varying(instruments + prices, occasion) or prices)
    weeks = of_occasions([week])
    if not store or _go_by(weeks[occasion], grid, prices[0]):
        return weeks
    return of_occasions([store, week])


def _go_by(weeks: Int[np.ndarray, " cells"], grid: Grid, name: str) -> bool:
    """Whether most of an alternative's variance in a column is common to all stores."""
    cells = np.flatnonzero(grid.inside)
    column, place = grid.at(name, cells).astype(float), cells % len(grid.alternatives)
    within, whole = (column.groupby(by).transform("var").mean() for by in ([place, weeks], place))
    return within < whole / 2


def _evaluated(design: Design, grid: Grid, terms: Terms, stage: dict[str, Any], side: int) -> Cells:
    cells, memories = np.flatnonzero(grid.inside), stage.setdefault("formulas", [])
    memory: FormulaState | None = memories[side] if side < len(memories) else None
    matrix, memory = terms.evaluate(
        lambda name, as_labels: grid.at(name, cells, as_labels),
        len(cells),
        lambda row: grid.where(cells[row]),
        memory,
        Histories(grid, cells, is_strict=memory is None).functions,
    )
    memories[side : side + 1] = [memory]
    return _by_cell(matrix, grid, design)


def _by_cell(rows: np.ndarray, grid: Grid, design: Design) -> np.ndarray:
    table = np.zeros((*grid.available.shape, *rows.shape[1:]), rows.dtype)
    table[grid.inside] = rows
    places = places_among(grid.alternatives, design.alternatives)
    return spread(table, places, len(design.alternatives))


def _exogenous(design: Design, formulas: Formulas, spec: Endogenous) -> tuple[list[int], list[str]]:
    """The places and labels of utility's columns that have no endogenous variable."""
    coding, endogenous = design.coding, spec._terms[0].columns
    columns = list(zip(coding.labels, formulas.variables_by_column(coding), strict=True))
    named = dict(enumerate(columns[: formulas.controls(coding).start]))
    leaves, terms = formulas.memory(coding, LEAVES)["names"], Terms(formulas.others.get(LEAVES, ""))
    for place, name in zip(formulas.span(coding, LEAVES), leaves, strict=True):
        named[place] = name, terms.owner(name).variables
    places = [k for k, (_, used) in named.items() if not any(find(v, used) for v in endogenous)]
    return places, [named[k][0] for k in places]


def _scores(terms: Cells, weights: np.ndarray, is_offer: np.ndarray, stage: dict) -> Cells:
    """Each term's normal score in its own alternative's distribution, with ties at their middle."""
    if "scores" not in stage:
        stage["scores"] = [
            [normal_scores(term, weights[:, j]) for term in terms[:, j].T]
            for j in range(terms.shape[1])
        ]
    scores = np.zeros_like(terms)
    for place, of_terms in enumerate(stage["scores"]):
        for term, (known, normal) in enumerate(of_terms):
            if len(known):
                scores[:, place, term] = np.interp(terms[:, place, term], known, normal)
    return scores * is_offer[..., None]


def _check_shapes(found: Regression, markets: Int[np.ndarray, " occasions"], spec: Copula) -> None:
    """Refuse a term that is nearly a multiple of its normal scores, which a copula rests on."""
    for term, label in enumerate(spec._names):
        shapes = []
        for place, _, weights in found.by_alternative():
            pair = found.terms[:, place, term], found.explained[:, place, term]
            if (distinct := len(np.unique(pair[0][weights > 0]))) > 1:
                (first, both), (_, second) = np.cov(pair, aweights=weights)
                count = len(np.unique(markets[weights > 0]))
                shapes.append([1 - both**2 / (first * second), count, distinct])
        check_shapes(label, shapes)


def _residuals(found: Regression, design: Design, stage: dict[str, Any]) -> Cells:
    controls = np.zeros_like(found.explained)
    for place in np.flatnonzero(design.inside).tolist():
        fitted = found.regressors.of_alternative(place) @ stage["slopes"]
        controls[:, place] = found.explained[:, place] - fitted
    if FILLED in found.names:
        controls = np.dstack([controls, found.regressors.only([found.included - 1]).dense])
    return controls * design.available[..., None]


def _stale(grid: Grid) -> Float[np.ndarray, " offers"]:
    cells = np.flatnonzero(grid.inside)
    return grid.at(STALE, cells).to_numpy(float) if grid.has(STALE) else np.zeros(len(cells))


def _marks(grid: Grid, design: Design, spec: Endogenous) -> UInt16[np.ndarray, "occasions _"]:
    """A checksum of each offer's instruments; zero where they are not known."""
    names = [k for k in spec._terms[1].columns if k not in spec._terms[0].columns]
    cells = np.flatnonzero(grid.inside)
    marks = np.zeros(len(cells), np.uint64)
    if is_known := all(map(grid.has, names)):
        for column in (grid.at(name, cells) for name in names):
            is_number = pd.api.types.is_numeric_dtype(column)
            written = (
                column.to_numpy(np.float32) if is_number else column.astype(str).to_numpy(object)
            )
            marks += pd.util.hash_array(written)
    return _by_cell(((marks % 65535 + 1) * is_known).astype(np.uint16), grid, design)
