"""What the sample settles of a specification, and the checks that it can be estimated."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from dchoice.choice.tastes.means import columns_named
from dchoice.data.calendar import Calendar
from dchoice.data.formula.terms import Terms, matching
from dchoice.data.markets.design import Columns, MarketDesign
from dchoice.errors import DchoiceError, listing, unknown
from dchoice.io.spelling import find
from dchoice.io.tables import column
from dchoice.markets.endogeneity import FittedPrices
from dchoice.markets.regressors import Matrix, Regressors, Specification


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
    # Among the formula's columns.
    exogenous: list[int]
    instruments: list[str]
    # For fitted prices, the least-squares coefficients of the instruments.
    price_fit: list[float] | None
    calendar: dict[str, Any] | None
    # Those of the random tastes; all are normal if there are none.
    distributions: list[str] = dataclasses.field(default_factory=list)
    # The tastes whose columns are endogenous, and the nests if each has its own rho.
    priced: list[int] = dataclasses.field(default_factory=list)
    nests: list[str] = dataclasses.field(default_factory=list)
    costs: list[str] = dataclasses.field(default_factory=list)

    @classmethod
    def of(cls, model: Specification, design: MarketDesign) -> Self:
        """Resolve a specification on its estimation sample."""
        own = Regressors(model, design)
        means = own.means
        tastes = own.tastes
        exogenous, priced = _exogenous(own)
        distributions = own.distributions
        if not means.labels and not tastes.labels:
            raise DchoiceError("The formula has no terms and no constants, so nothing to estimate.")
        shifts, first = [], 0
        traits = design.agents(model.shifts.values()).labels if model.shifts else []
        for target, names in zip(model.shifts or {}, traits, strict=True):
            for label in design.named([target], own.formula).labels:
                taste = tastes.labels.index(label)
                shifts += [(f"{label}:{name}", taste, first + k) for k, name in enumerate(names)]
            first += len(names)
        varying = set(range(len(means.labels))) if model.varying == ("all",) else set()
        shaped = [label for label, name in distributions.items() if name != "normal"]
        for name in model.varying:
            if (
                found := shaped
                if name == "all"
                else [shaped[k] for k in matching(name, shaped, shaped)]
            ):
                raise DchoiceError(
                    f"{listing(found)} cannot both follow a random walk and be other than normal, "
                    "since the Kalman filter needs utility to be linear in what varies. List the "
                    "other coefficients in `varying`, or make it normal."
                )
        for name in () if model.varying == ("all",) else model.varying:
            varying |= set(columns_named(name, means.labels, means.families, "varying"))
        return cls(
            means=means.labels,
            families=means.families,
            tastes=tastes.labels,
            random=len(distributions),
            shifts=shifts,
            varying=sorted(varying),
            shifters=own.shifters.labels,
            exogenous=exogenous,
            instruments=own.instruments(exogenous).labels,
            price_fit=_price_fit(own, exogenous),
            calendar=dataclasses.asdict(Calendar.of(design.markets.periods)) if varying else None,
            distributions=list(distributions.values()),
            priced=priced,
            nests=own.nest_codes[1] if model.rho_by_nest else [],
            costs=own.costs.labels,
        )


def check_identified(
    own: Regressors, names: Names, leaders: Mapping[str, str], spreads: int
) -> None:
    """Refuse collinear columns, and too few instruments.

    `leaders` maps each label that is not fixed to the first of its ties, or to itself. `spreads`
    counts the free parameters of heterogeneity.
    """
    model, means, costs = own.model, own.means, own.costs
    instruments = own.instruments(names.exogenous)
    free = _estimated(means, means.labels, leaders)
    _check_rank(own, free, "the formula")
    if model.endogenous is None:
        return
    is_gmm, others = model._is_gmm, sum(len(each.values) for each in model.micro)
    if model.supply is not None:
        costs = _estimated(costs, [f"cost[{name}]" for name in costs.labels], leaders)
        _check_rank(own, costs, "the cost formula", 1)
        if (spare := _rank(own, own.cost_instruments(instruments), 1) - len(costs.labels)) < 0:
            raise DchoiceError(
                "A cost that depends on sales needs an instrument for each such term, and "
                f"dc.Bertrand's `instruments` are {-spare} short. Add variables that move demand."
            )
        others += spare
    ranks = [_rank(own, each) for each in (instruments, own.formula.take(names.exogenous))]
    needed = len(free.labels) + spreads - ranks[1] if is_gmm else 1
    if ranks[0] - ranks[1] + others < needed:
        why = ", one for each endogenous term and each parameter of heterogeneity or nests"
        more = f", costs and micro moments give {others} more" * bool(model.supply or model.micro)
        raise DchoiceError(
            f"There are too few instruments: {model.endogenous.formula!r} gives "
            f"{ranks[0] - ranks[1]} beyond the terms of the demand formula{more}, and it takes "
            f"{needed}{why * is_gmm}. Add variables, such as costs, that move prices and do not "
            f"enter demand{', or those of `markets.instruments`' * is_gmm}."
        )
    if not is_gmm:
        _check_rank(own, instruments, "the price equation")


def _estimated(columns: Columns, labels: list[str], leaders: Mapping[str, str]) -> Columns:
    """A column for each free coefficient among `labels`; for tied ones, the sum of theirs."""
    free = [k for k, label in enumerate(labels) if leaders.get(label) == label]
    ties = np.array([[leaders.get(label) == labels[k] for k in free] for label in labels])
    return columns.take(free)._replace(matrix=columns.matrix @ ties.reshape(len(labels), len(free)))


def _exogenous(own: Regressors) -> tuple[list[int], list[int]]:
    """The formula's exogenous columns, and the tastes' endogenous ones."""
    model, design = own.model, own.design
    if (endogenous := model.endogenous) is None:
        return list(range(len(own.formula.labels))), []
    read = list(Terms(endogenous._sides[0]).columns)
    read += [model._price] if model.supply and not find(model._price, read) else []
    if not model._is_gmm and len(own.price.labels) != 1:
        raise DchoiceError(
            f"The left side of {endogenous.formula!r} must be one term, such as log(price)."
        )
    moving = np.zeros(len(own.formula.labels) + len(own.tastes.labels), bool)
    for name in read:
        values = column(design.markets.rows, name, "formula")
        low, high = (
            Regressors(model, MarketDesign(design.markets.assign(**{name: end}), design.coding))
            for end in (values.min(), values.max())
        )
        ends = (np.hstack([each.formula.matrix, each.tastes.matrix]) for each in (low, high))
        if not (moves := np.not_equal(*ends).any(axis=0)).any():
            raise unknown(
                "endogenous variable", name, Terms(model.formula).columns, "It must enter demand."
            )
        moving |= moves
    for text in (endogenous._sides[1], model.supply and model.supply.instruments):
        if twice := [name for name in read if find(name, Terms(text or "").columns)]:  # type: ignore[arg-type]
            raise DchoiceError(
                f"{listing(twice)} is endogenous, so it cannot also be an instrument. Take it off "
                f"the right side of {endogenous.formula!r}, and any instruments of cost."
            )
    if model.supply and find(model._price, Terms(model.supply.costs).columns):
        raise DchoiceError(f"Cost cannot depend on {model._price!r}. Take it out of `costs`.")
    of_formula, of_tastes = np.split(moving, [len(own.formula.labels)])
    return np.flatnonzero(~of_formula).tolist(), np.flatnonzero(of_tastes).tolist()


def _price_fit(own: Regressors, exogenous: list[int]) -> list[float] | None:
    if not isinstance(own.model.endogenous, FittedPrices):
        return None
    means, (label,) = own.formula, own.price.labels
    found = matching(label, means.labels, means.families)
    if len(found) != 1 or len(exogenous) != len(means.labels) - 1:
        raise DchoiceError(
            f"Fitted prices replace the term {label!r}, so price must enter demand as that term "
            "alone. dc.ControlFunction has no such limit."
        )
    return np.linalg.lstsq(own.instruments(exogenous).matrix, own.price.matrix[:, 0])[0].tolist()


def _standardised(own: Regressors, columns: Columns, side: int) -> Matrix:
    norms = np.linalg.norm(columns.matrix, axis=0)
    return own.absorbed(columns.matrix, side)[0] / np.where(norms > 0, norms, 1)


def _rank(own: Regressors, columns: Columns, side: int = 0) -> int:
    return int((np.linalg.svd(_standardised(own, columns, side), compute_uv=False) > 1e-8).sum())


def _check_rank(own: Regressors, columns: Columns, place: str, side: int = 0) -> None:
    matrix = _standardised(own, columns, side)
    if len(matrix) <= len(columns.labels):
        raise DchoiceError(
            f"{len(matrix)} rows are too few for {len(columns.labels)} coefficients."
        )
    _, sizes, directions = np.linalg.svd(matrix, full_matrices=False)
    involved = np.abs(directions[sizes <= 1e-8]).max(axis=0, initial=0) > 1e-4
    if involved.any():
        absorbs = own.model.supply.absorb if side and own.model.supply else own.model.absorb
        effects = " with the absorbed effects" if absorbs else ""
        has_constants = "asc" in np.array(columns.families)[involved]
        still = "; an attribute that never changes can still be listed in `random`" * (1 - side)
        instead = ", or can replace the products' constants, as in '0 + constant + sugar'"
        raise DchoiceError(
            f"In {place}, {listing(np.array(columns.labels)[involved])} are collinear{effects}. "
            f"Drop one{still}{instead * has_constants}."
        )
