"""What the sample settles of a specification, and the checks that it can be estimated."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from dchoice.choice.tastes.means import columns_named
from dchoice.data.calendar import Calendar
from dchoice.data.endogeneity import FittedPrices, sides_of
from dchoice.data.formula.terms import Terms, matching
from dchoice.data.markets.design import Columns, MarketDesign
from dchoice.data.markets.lags import calendar_of
from dchoice.errors import DchoiceError, listing, unknown
from dchoice.io.spelling import find
from dchoice.io.tables import column
from dchoice.markets.regressors import Matrix, Regressors
from dchoice.markets.specification import Specification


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
    # For each coefficient of a term of consumer and product: its label, the term's place among
    # `Shifts.matches`, and among the tastes the column that it multiplies and those that it reads.
    matches: list[tuple[str, int, list[int]]] = dataclasses.field(default_factory=list)
    # Those of the `varying` coefficients that revert to a mean.
    reverting: list[int] = dataclasses.field(default_factory=list)
    # The calendar of AR(1) shocks.
    clock: dict[str, Any] | None = None

    @classmethod
    def of(cls, model: Specification, design: MarketDesign) -> Self:
        """Resolve a specification on its estimation sample."""
        (plain := Regressors(model, design)).check_matches()
        traits = design.agents(plain.shifts.traits.values()).labels if model.shifts else []
        exogenous, priced = _exogenous(plain)
        regressors = Regressors(model, design, exogenous)
        means, tastes, distributions = regressors.means, regressors.tastes, regressors.distributions
        if not means.labels and not tastes.labels:
            raise DchoiceError("The formula has no terms and no constants, so nothing to estimate.")
        shifts, first = [], 0
        for target, names in zip(model.shifts or {}, traits, strict=True):
            for label in design.named([target], regressors.formula).labels:
                taste = tastes.labels.index(label)
                shifts += [(f"{label}:{name}", taste, first + k) for k, name in enumerate(names)]
            first += len(names)
        reverting = _varying(regressors, "reverting")
        varying = sorted({*_varying(regressors, "varying"), *reverting})
        return cls(
            means=means.labels,
            families=means.families,
            tastes=tastes.labels,
            random=len(distributions),
            shifts=shifts,
            varying=varying,
            shifters=regressors.shifters.labels,
            exogenous=exogenous,
            instruments=regressors.instruments.labels,
            price_fit=_price_fit(regressors),
            calendar=dataclasses.asdict(Calendar.of(design.markets.periods)) if varying else None,
            distributions=list(distributions.values()),
            priced=priced,
            nests=regressors.nest_codes[1] if model.rho_by_nest else [],
            costs=regressors.costs.labels,
            matches=_matches(regressors),
            reverting=reverting,
            clock=dataclasses.asdict(calendar_of(design.markets, model.clock))
            if model.ar1
            else None,
        )


def check_identified(regressors: Regressors, leaders: Mapping[str, str], spreads: int) -> None:
    """Refuse collinear columns, and too few instruments.

    `leaders` maps each label that is not fixed to the first of its ties, or to itself. `spreads`
    counts the free parameters of heterogeneity.
    """
    model, means, costs = regressors.model, regressors.means, regressors.costs
    free = _estimated(means, means.labels, leaders)
    _check_rank(regressors, free, "the formula")
    if model.endogenous is None:
        return
    is_gmm, others = model._is_gmm, sum(len(survey.values) for survey in model.micro)
    if model.supply is not None:
        costs = _estimated(costs, [f"cost[{name}]" for name in costs.labels], leaders)
        _check_rank(regressors, costs, "the cost formula", 1)
        if (spare := _rank(regressors, regressors.cost_instruments, 1) - len(costs.labels)) < 0:
            raise DchoiceError(
                "A cost that depends on sales needs an instrument for each such term, and "
                f"dc.Bertrand's `instruments` are {-spare} short. Add variables that move demand."
            )
        others += spare + (model.supply.shock_covariance is not None)
    included = _rank(regressors, regressors.formula.take(regressors.exogenous))
    needed = len(free.labels) + spreads - included
    needed = needed if is_gmm else int(not model._is_copula)
    if (excluded := _rank(regressors, regressors.instruments) - included) + others < needed:
        why = ", one for each endogenous term and each parameter of heterogeneity or nests"
        more = f", costs and micro moments give {others} more" * bool(model.supply or model.micro)
        raise DchoiceError(
            f"There are too few instruments: {model.endogenous.formula!r} gives "
            f"{excluded} beyond the terms of the demand formula{more}, and it takes "
            f"{needed}{why * is_gmm}. Add variables, such as costs, that move prices and do not "
            f"enter demand{', or those of `markets.instruments`' * is_gmm}."
        )
    if not is_gmm:
        _check_rank(regressors, regressors.instruments, "the price equation")


def _estimated(columns: Columns, labels: list[str], leaders: Mapping[str, str]) -> Columns:
    """A column for each free coefficient among `labels`; for tied ones, the sum of theirs."""
    free = [k for k, label in enumerate(labels) if leaders.get(label) == label]
    ties = np.array([[leaders.get(label) == labels[k] for k in free] for label in labels])
    return columns.take(free)._replace(matrix=columns.matrix @ ties.reshape(len(labels), len(free)))


def _matches(regressors: Regressors) -> list[tuple[str, int, list[int]]]:
    design, tastes, result = regressors.design, regressors.tastes, []
    for place, (target, match) in enumerate(regressors.shifts.matches):
        read = [int(tastes.places(piece)[0]) for piece in design.pieces(match)[0]]
        for label in design.named([target], regressors.formula).labels:
            if regressors.distributions.get(label, "normal") != "normal":
                raise DchoiceError(
                    f"A shift of {label!r} moves the index of its distribution, which is one for "
                    f"all products, and {match.label!r} differs between them. Shift 'constant' by "
                    "the product of the two, which adds it to utility."
                )
            result.append((f"{label}:{match.label}", place, [tastes.labels.index(label), *read]))
    return result


def _varying(regressors: Regressors, argument: str) -> list[int]:
    """The places of the mean coefficients that `varying` or `reverting` names."""
    names, means = getattr(regressors.model, argument), regressors.means
    shaped = [label for label, name in regressors.distributions.items() if name != "normal"]
    named = [shaped[k] for name in names for k in matching(name, shaped, shaped)]
    if both := shaped if "all" in names else named:
        raise DchoiceError(
            f"{listing(both)} cannot both follow a random walk and be other than normal, since the "
            "Kalman filter needs utility to be linear in what varies. List the other coefficients "
            f"in `{argument}`, or make it normal."
        )
    if names == ("all",):
        return list(range(len(means.labels)))
    return sorted({k for name in names for k in columns_named(name, *means[1:], argument)})


def _exogenous(regressors: Regressors) -> tuple[list[int], list[int]]:
    """The formula's exogenous columns, and the tastes' endogenous ones."""
    model, design = regressors.model, regressors.design
    if (endogenous := model.endogenous) is None:
        return list(range(len(regressors.formula.labels))), []
    read = list(Terms(sides_of(endogenous)[0]).columns)
    read += [model._price] if model.supply and not find(model._price, read) else []
    if not model._is_gmm and len(regressors.price.labels) != 1:
        raise DchoiceError(
            f"The left side of {endogenous.formula!r} must be one term, such as log(price)."
        )

    def columns_at(name: str, value: Any) -> Matrix:
        moved = Regressors(model, design.assign(**{name: value}))
        return np.hstack([moved.formula.matrix, moved.tastes.matrix])

    moving = np.zeros(len(regressors.formula.labels) + len(regressors.tastes.labels), bool)
    for name in read:
        values = column(design.markets.rows, name, "formula")
        moves = (columns_at(name, values.min()) != columns_at(name, values.max())).any(axis=0)
        if not moves.any():
            known = Terms(model.formula).columns
            raise unknown("endogenous variable", name, known, "It must enter demand.")
        moving |= moves
    for text in (sides_of(endogenous)[1], model.supply.instruments if model.supply else None):
        if twice := [name for name in read if find(name, Terms(text or "").columns)]:
            raise DchoiceError(
                f"{listing(twice)} is endogenous, so it cannot also be an instrument. Take it off "
                f"the right side of {endogenous.formula!r}, and any instruments of cost."
            )
    if model.supply and find(model._price, Terms(model.supply.costs).columns):
        raise DchoiceError(f"Cost cannot depend on {model._price!r}. Take it out of `costs`.")
    of_formula, of_tastes = np.split(moving, [len(regressors.formula.labels)])
    return np.flatnonzero(~of_formula).tolist(), np.flatnonzero(of_tastes).tolist()


def _price_fit(regressors: Regressors) -> list[float] | None:
    if not isinstance(regressors.model.endogenous, FittedPrices):
        return None
    means, (label,) = regressors.formula, regressors.price.labels
    places = matching(label, means.labels, means.families)
    if len(places) != 1 or len(regressors.exogenous) != len(means.labels) - 1:
        raise DchoiceError(
            f"Fitted prices replace the term {label!r}, so price must enter demand as that term "
            "alone. dc.ControlFunction has no such limit."
        )
    return np.linalg.lstsq(regressors.instruments.matrix, regressors.price.matrix[:, 0])[0].tolist()


def _null_space(regressors: Regressors, columns: Columns, side: int) -> Matrix:
    """The combinations of some columns, in units of their norms, that absorbing leaves at zero."""
    norms = np.linalg.norm(columns.matrix, axis=0) + ~columns.matrix.any(axis=0)
    swept = regressors.absorbed(columns.matrix, side)[0] / norms
    _, sizes, directions = np.linalg.svd(np.linalg.qr(swept, mode="r"))
    return directions[np.sum(sizes > 1e-8) :]


def _rank(regressors: Regressors, columns: Columns, side: int = 0) -> int:
    return len(columns.labels) - len(_null_space(regressors, columns, side))


def _check_rank(regressors: Regressors, columns: Columns, place: str, side: int = 0) -> None:
    (rows, count), model = columns.matrix.shape, regressors.model
    if rows <= count:
        raise DchoiceError(f"{rows} rows are too few for {count} coefficients.")
    involved = np.abs(_null_space(regressors, columns, side)).max(axis=0, initial=0) > 1e-4
    if involved.any():
        absorbs = model.supply.absorb if side and model.supply else model.absorb
        effects = " with the absorbed effects" if absorbs else ""
        has_constants = "asc" in np.array(columns.families)[involved]
        still = "; an attribute that never changes can still be listed in `random`" * (1 - side)
        instead = ", or can replace the products' constants, as in '0 + constant + sugar'"
        raise DchoiceError(
            f"In {place}, {listing(np.array(columns.labels)[involved])} are collinear{effects}. "
            f"Drop one{still}{instead * has_constants}."
        )
