"""Where an aggregate logit's search starts: near least squares on the plain logit's utilities."""

import numpy as np
from jaxtyping import Float

from dchoice.choice.tastes.distributions import range_of, sign_of
from dchoice.data.formula.terms import plain
from dchoice.estimation.search.restriction import Theta
from dchoice.io.spelling import fold
from dchoice.markets.consumers import Agents, MatchTerm, Spreads
from dchoice.markets.names import Names
from dchoice.markets.regressors import Regressors
from dchoice.markets.state_space import Pieces, StateSpace

Vector = Float[np.ndarray, " columns"]
# About how many steps a move of a reverting coefficient lasts, at the start.
_REVERTING_SPAN = 8


def starting_point(
    regressors: Regressors, names: Names, space: StateSpace, agents: Agents, span: float
) -> tuple[Theta, Theta]:
    """The start and the scale of theta; the sample covers a `span` of the walk's steps."""
    model, design, sizes = regressors.model, regressors.design, space.sizes
    delta, within = regressors.logit_utilities, regressors.within_nests.matrix
    rhos = np.full(within.shape[1], 0.3)
    # A taste that has no mean in the formula starts from what its coefficient would be.
    means, tastes = regressors.means, regressors.tastes
    columns = means.beside(tastes.take(sorted({*names.priced, *agents.heterogeneity.shaped})))
    beta, noise, _ = _least_squares(columns.matrix, delta - within @ rhos)
    if model._is_gmm:
        x, z = np.hstack([columns.matrix, within]), regressors.instruments.matrix
        x, z = (regressors.absorbed(each)[0] for each in (x, z))
        fitted = z / _size(z) @ np.linalg.lstsq(z / _size(z), x)[0]
        if np.linalg.matrix_rank(fitted / _size(x), 1e-6) == x.shape[1]:
            rhos = np.clip(_least_squares(fitted, delta)[0][len(beta) :], 0.05, 0.9)
            beta = _least_squares(fitted[:, : len(beta)], delta - within @ rhos)[0]
    if model.supply is not None:
        # Markups have a pole where the price effect is zero, which no search could cross.
        name, labels = fold(plain(model._price)), [fold(plain(k)) for k in columns.labels]
        is_price = np.isin(labels, [name, f"log({name})", f"np.log({name})"])
        beta = np.where(is_price, -np.abs(beta), beta)
    slopes = np.append(beta, 0)[columns.places(tastes)]
    spread, spread_scale = _tastes(regressors, names, agents, slopes)
    # A step is of a size that adds up to the noise, over the time that it lasts.
    spans = np.where(np.array(space.walk.reverts) < 0, span, _REVERTING_SPAN)
    units = np.zeros(space.walk.steps.rows)
    units[list(space.walk.rows)] = 1 / _size(means.matrix)[names.varying] / spans**0.5
    steps = space.walk.steps.layout([""] * len(units))
    walk_scale = units[steps.rows]
    gamma, price_noise, gamma_scale = np.zeros(0), 1.0, np.zeros(0)
    if sizes.gamma:
        z, price = regressors.instruments.matrix, regressors.explained.matrix[:, 0]
        gamma, price_noise, gamma_scale = _least_squares(z, price)
    cost_unit = 1.0
    if model.supply is not None and not model.supply.log:
        cost_unit = np.abs(design.markets.numbers(model._price, "price")).mean()
    start = Pieces(*map(np.zeros, sizes))._replace(
        means=beta[: sizes.means],
        spread=np.concatenate(spread._replace(rhos=rhos)),
        walk=noise * walk_scale * steps.start,
        shock=np.full(sizes.shock, np.log(noise)),
        gamma=gamma,
        price_sd=np.full(sizes.price_sd, np.log(price_noise)),
        ar1=np.full(sizes.ar1, 0.5),
        persistence=np.full(sizes.persistence, np.log(_REVERTING_SPAN)),
    )
    scale = Pieces(*map(np.ones, sizes))._replace(
        means=1 / _size(means.matrix),
        spread=np.concatenate(spread_scale._replace(rhos=0.3 + 0 * rhos)),
        walk=walk_scale,
        tau=1 / _size(regressors.shifters.matrix),
        gamma=price_noise * gamma_scale,
        cost=cost_unit / _size(regressors.costs.matrix),
    )
    return np.concatenate(start), np.concatenate(scale)


def _tastes(
    regressors: Regressors, names: Names, agents: Agents, slopes: Vector
) -> tuple[Spreads, Spreads]:
    """The start and the scale of the tastes' parameters, given the plain logit's coefficients."""
    part, shaped = agents.heterogeneity.part, agents.heterogeneity.shaped
    units, (_, traits, weights) = 1 / _size(regressors.tastes.matrix), agents.consumers
    for k in shaped:
        name = part.distributions[k]
        if sign := sign_of(name):
            slopes[k] = sign * max(sign * slopes[k], 0.3 * units[k])
        if name.endswith("lognormal") or range_of(name):
            slopes[k], units[k] = np.log(abs(slopes[k])) if sign else 0, 1
    weights = weights[:, None] / weights.sum(axis=1).mean()
    means, squares = ((traits**k * weights).sum(axis=2).mean(axis=0) for k in (1, 2))
    taste, trait = np.array(part.means.shifts, int).reshape(-1, 2).T
    shift_scale = units[taste] / np.where(squares > 0, np.sqrt(squares), 1)[trait]
    shifts = 0.05 * shift_scale
    # Where price enters through traits alone, they have to supply its whole effect.
    for k in set(names.priced) - set(shaped):
        is_level = (taste == k) & (means**2 > 0.01 * squares)[trait]
        if regressors.means.places(regressors.tastes)[k] < 0 and is_level.any():
            shifts[is_level] = slopes[k] / means[trait[is_level]] / is_level.sum()
    rows, (matches, match_scale) = list(part.rows), _matches(regressors, names, agents, slopes)
    start = Spreads(slopes[shaped], units[rows] * part.about.start, shifts, matches, None)
    return start, Spreads(units[shaped], units[rows], shift_scale, match_scale, None)


def _matches(
    regressors: Regressors, names: Names, agents: Agents, slopes: Vector
) -> tuple[Vector, Vector]:
    """The same for the terms of consumer and product."""
    tastes, period, (_, traits, weights) = (
        regressors.tastes,
        regressors.design.period,
        agents.consumers,
    )

    def values(term: MatchTerm, x: np.ndarray) -> np.ndarray:
        """Those of the consumers of some markets, which are spread over the sample."""
        some = ((x[period == k], k % len(weights)) for k in np.unique(period[:: 1 + len(x) // 20]))
        tables = (term(rows, traits[k][:, weights[k] != 0], np.True_) for rows, k in some)
        return np.concatenate([table.ravel() for table in tables])

    lacks_mean = regressors.means.places(tastes) < 0
    alone = [k for k in names.priced if lacks_mean[k] and k not in agents.heterogeneity.shaped]
    start, scale = np.zeros((2, len(names.matches)))
    for place, term in enumerate(agents.heterogeneity.matches):
        scale[place] = 1 / _size(values(term, tastes.matrix)[:, None])[0]
        start[place] = 0.05 * scale[place]
        # As with traits, a term through which alone price enters has to supply its whole effect.
        for k in set(alone) & {term.target, *term.columns}:
            nudged = tastes.matrix + 1e-100j * (np.arange(len(lacks_mean)) == k)
            rates = values(term, nudged).imag * 1e100
            if rates.mean() ** 2 > 0.01 * (rates**2).mean():
                start[place] = slopes[k] / rates.mean()
    return start, scale


def _size(matrix: Float[np.ndarray, "rows columns"]) -> Float[np.ndarray, " columns"]:
    """Each column's root mean square where it is not zero."""
    counts = np.maximum(np.count_nonzero(matrix, axis=0), 1)
    return np.sqrt((matrix**2).sum(axis=0) / counts) + ~matrix.any(axis=0)


def _least_squares(
    x: Float[np.ndarray, "rows columns"], y: Float[np.ndarray, " rows"]
) -> tuple[Float[np.ndarray, " columns"], float, Float[np.ndarray, " columns"]]:
    """The coefficients, the residuals' sd, and the coefficients' scales."""
    scale = 1 / _size(x)
    coefficients = np.linalg.lstsq(x * scale, y)[0] * scale
    return coefficients, max(float(np.std(y - x @ coefficients)), 1e-8 * float(np.std(y))), scale
