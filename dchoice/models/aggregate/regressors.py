"""What a specification's names stand for on a panel, and the checks that they can be estimated."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import Float

from dchoice.data.calendar import Calendar
from dchoice.data.formula import Terms, matching
from dchoice.data.market_design import Columns, MarketDesign
from dchoice.data.reading.tables import column
from dchoice.errors import DchoiceError, listing, unknown
from dchoice.models.aggregate.endogeneity import Endogenous, FittedPrices, Instruments
from dchoice.parts.tastes.covariances import Covariance
from dchoice.parts.tastes.means import columns_named
from dchoice.spec import Spec

Matrix = Float[np.ndarray, "rows columns"]
_MOST_SWEEPS = 10_000


class Specification(Spec):
    """The arguments of `AggregateLogit`."""

    formula: eqx.AbstractVar[str]
    random: eqx.AbstractVar[tuple[str, ...]]
    varying: eqx.AbstractVar[tuple[str, ...]]
    shock_variance: eqx.AbstractVar[str | None]
    endogenous: eqx.AbstractVar[Endogenous | None]
    draws: eqx.AbstractVar[int | None]
    covariance: eqx.AbstractVar[Covariance]
    pooled: eqx.AbstractVar[bool]
    shifts: eqx.AbstractVar[Mapping[str, str] | None]
    absorb: eqx.AbstractVar[tuple[str, ...]]
    nodes: eqx.AbstractVar[tuple[str, ...]]
    integration: eqx.AbstractVar[str]
    sequence: eqx.AbstractVar[str]


class Regressors:
    """The blocks of columns that a model reads from one panel.

    `fitted`, if given, stands in utility for the left side of the price equation.
    """

    def __init__(
        self, model: Specification, design: MarketDesign, fitted: np.ndarray | None = None
    ) -> None:
        self.model = model
        self.design = design
        self._fitted = fitted

    def as_estimated(self, names: "Names") -> "Regressors":
        """The columns that the likelihood sees: under `FittedPrices`, not the true ones."""
        if names.price_fit is None:
            return self
        return Regressors(
            self.model, self.design, self.instruments(names.exogenous).matrix @ names.price_fit
        )

    @property
    def means(self) -> Columns:
        """The columns of mean utility."""
        constants = Terms(self.model.formula).has_constant and not self.model.absorb
        own = self.design.columns(self.model.formula, constants)
        if self._fitted is None:
            return own
        is_price = np.isin(range(len(own.labels)), matching(self.price.labels[0], *own[1:]))
        return own._replace(matrix=np.where(is_price, self._fitted[:, None], own.matrix))

    @property
    def tastes(self) -> Columns:
        """The columns whose coefficients differ between consumers; the random ones come first."""
        return self.design.named([*self.model.random, *(self.model.shifts or {})], self.means)

    @property
    def columns(self) -> Columns:
        """All of utility's columns, beginning with `tastes`."""
        return self.tastes.beside(self.means)

    @property
    def shifters(self) -> Columns:
        """The columns that move the shocks' log variance."""
        return self.design.columns(self.model.shock_variance or "")

    @property
    def price(self) -> Columns:
        """The left side of the price equation."""
        endogenous = self.model.endogenous
        return self.design.columns("" if endogenous is None else endogenous._sides[0])

    def instruments(self, exogenous: list[int]) -> Columns:
        """Demand's exogenous columns, and then the others."""
        endogenous, means = self.model.endogenous, self.means
        if endogenous is None:
            return means.take([])
        own, text = means.take(exogenous), endogenous._sides[1]
        has_level = isinstance(endogenous, Instruments) or {"asc", "constant"} & set(own.families)
        if Terms(text).has_constant and not has_level:
            own = own.beside(self.design.columns("constant"))
        return own.beside(self.design.columns(text))

    def absorbed(self, matrix: Matrix) -> tuple[Matrix, list[Matrix]]:
        """Sweep out the absorbed effects by alternating projections; also return the effects."""
        groups = [self.design.groups(name, "absorb")[0] for name in self.model.absorb]
        effects = [np.zeros((codes.max() + 1, matrix.shape[1])) for codes in groups]
        tolerance = 1e-14 * np.abs(matrix).max(axis=0, initial=0)
        for _ in range(_MOST_SWEEPS):
            settled = True
            for codes, effect in zip(groups, effects, strict=True):
                means = np.zeros_like(effect)
                np.add.at(means, codes, matrix)
                means /= np.bincount(codes)[:, None]
                matrix = matrix - means[codes]
                effect[...] = effect + means
                settled &= not (np.abs(means) > tolerance).any()
            if settled or len(groups) == 1:
                return matrix, effects
        raise DchoiceError(
            f"The effects of {listing(self.model.absorb)} could not be told apart. Absorb one of "
            "them, and put the others in the formula with C(...)."
        )


@dataclasses.dataclass(frozen=True)
class Names:
    """The labels and positions that the estimation sample settled, as plain data."""

    means: list[str]
    families: list[str]
    tastes: list[str]
    random: int
    # For each shift: its label, the taste that it moves and the trait that moves it.
    shifts: list[tuple[str, int, int]]
    varying: list[int]
    shifters: list[str]
    exogenous: list[int]
    instruments: list[str]
    # For fitted prices, the least-squares coefficients of the instruments.
    price_fit: list[float] | None
    calendar: dict[str, Any] | None

    @classmethod
    def of(cls, model: Specification, design: MarketDesign) -> Self:
        """Resolve a specification on its estimation sample."""
        own = Regressors(model, design)
        means = own.means
        tastes = own.tastes
        exogenous = _exogenous(own)
        if not means.labels and not tastes.labels:
            raise DchoiceError("The formula has no terms and no constants, so nothing to estimate.")
        shifts, first = [], 0
        traits = design.agents(model.shifts.values()).labels if model.shifts else []
        for target, names in zip(model.shifts or {}, traits, strict=True):
            for label in design.named([target], means).labels:
                taste = tastes.labels.index(label)
                shifts += [(f"{label}:{name}", taste, first + k) for k, name in enumerate(names)]
            first += len(names)
        varying = set(range(len(means.labels))) if model.varying == ("all",) else set()
        for name in () if model.varying == ("all",) else model.varying:
            varying |= set(columns_named(name, means.labels, means.families, "varying"))
        return cls(
            means=means.labels,
            families=means.families,
            tastes=tastes.labels,
            random=len(design.named(model.random, means).labels),
            shifts=shifts,
            varying=sorted(varying),
            shifters=own.shifters.labels,
            exogenous=exogenous,
            instruments=own.instruments(exogenous).labels,
            price_fit=_price_fit(own, exogenous),
            calendar=dataclasses.asdict(Calendar.of(design.markets.periods)) if varying else None,
        )


def check_identified(own: Regressors, names: Names, fixed: Collection[str], spreads: int) -> None:
    """Refuse collinear columns, and too few instruments. `spreads` counts free heterogeneity."""
    means = own.means
    instruments = own.instruments(names.exogenous)
    free = means.take(k for k, label in enumerate(means.labels) if label not in fixed)
    _check_rank(own, free, "the formula")
    if own.model.endogenous is None:
        return
    is_gmm = isinstance(own.model.endogenous, Instruments)
    ranks = [_rank(own, each) for each in (instruments, means.take(names.exogenous))]
    needed = len(free.labels) + spreads - ranks[1] if is_gmm else 1
    if ranks[0] - ranks[1] < needed:
        why = "one for each endogenous term and each parameter of heterogeneity"
        raise DchoiceError(
            f"There are too few instruments: {own.model.endogenous.formula!r} gives "
            f"{ranks[0] - ranks[1]} beyond the terms of the demand formula, and it takes {needed}"
            f"{', ' + why if is_gmm else ''}. Add variables, such as costs, that move prices and "
            "do not enter demand."
        )
    if not is_gmm:
        _check_rank(own, instruments, "the price equation")


def _exogenous(own: Regressors) -> list[int]:
    """The columns of mean utility that do not change with the endogenous variables."""
    model, design, means = own.model, own.design, own.means
    if (endogenous := model.endogenous) is None:
        return list(range(len(means.labels)))
    read = list(Terms(endogenous._sides[0]).columns)
    if not isinstance(endogenous, Instruments) and len(own.price.labels) != 1:
        raise DchoiceError(
            f"The left side of {endogenous.formula!r} must be one term, such as log(price)."
        )
    moving = np.zeros(len(means.labels), bool)
    for name in read:
        values = column(design.markets.rows, name, "formula")
        low, high = (
            Regressors(model, MarketDesign(design.markets.assign(**{name: end}), design.coding))
            for end in (values.min(), values.max())
        )
        moves = (low.means.matrix != high.means.matrix).any(axis=0)
        if not moves.any():
            raise unknown(
                "endogenous variable", name, Terms(model.formula).columns, "It must enter demand."
            )
        moving |= moves
    if set(read) & set(Terms(endogenous._sides[1]).columns):
        raise DchoiceError(
            f"{listing(read)} is endogenous, so it cannot also be an instrument. Take it off the "
            f"right side of {endogenous.formula!r}."
        )
    return np.flatnonzero(~moving).tolist()


def _price_fit(own: Regressors, exogenous: list[int]) -> list[float] | None:
    if not isinstance(own.model.endogenous, FittedPrices):
        return None
    means, (label,) = own.means, own.price.labels
    found = matching(label, means.labels, means.families)
    if len(found) != 1 or len(exogenous) != len(means.labels) - 1:
        raise DchoiceError(
            f"Fitted prices replace the term {label!r}, so price must enter demand as that term "
            "alone. dc.ControlFunction has no such limit."
        )
    return np.linalg.lstsq(own.instruments(exogenous).matrix, own.price.matrix[:, 0])[0].tolist()


def _standardised(own: Regressors, columns: Columns) -> Matrix:
    norms = np.linalg.norm(columns.matrix, axis=0)
    return own.absorbed(columns.matrix)[0] / np.where(norms > 0, norms, 1)


def _rank(own: Regressors, columns: Columns) -> int:
    return int((np.linalg.svd(_standardised(own, columns), compute_uv=False) > 1e-8).sum())


def _check_rank(own: Regressors, columns: Columns, place: str) -> None:
    matrix = _standardised(own, columns)
    if len(matrix) <= len(columns.labels):
        raise DchoiceError(
            f"{len(matrix)} rows are too few for {len(columns.labels)} coefficients."
        )
    _, sizes, directions = np.linalg.svd(matrix, full_matrices=False)
    involved = np.abs(directions[sizes <= 1e-8]).max(axis=0, initial=0) > 1e-4
    if involved.any():
        effects = " with the absorbed effects" if own.model.absorb else ""
        has_constants = "asc" in np.array(columns.families)[involved]
        instead = ", or can replace the products' constants, as in '0 + constant + sugar'"
        raise DchoiceError(
            f"In {place}, {listing(np.array(columns.labels)[involved])} are collinear{effects}. "
            "Drop one; an attribute that never changes can still be listed in `random`"
            f"{instead * has_constants}."
        )
