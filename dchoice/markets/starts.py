"""Where an aggregate logit's search starts: near least squares on the plain logit's utilities."""

import numpy as np
from jaxtyping import Float

from dchoice.choice.tastes.distributions import range_of, sign_of
from dchoice.data.formula.terms import plain
from dchoice.estimation.search.restriction import Theta
from dchoice.io.spelling import fold
from dchoice.markets.consumers import ConsumerDraws, Heterogeneity, Spreads
from dchoice.markets.names import Names
from dchoice.markets.regressors import Regressors
from dchoice.markets.state_space import Pieces, StateSpace

Vector = Float[np.ndarray, " columns"]


def starting_point(
    own: Regressors,
    names: Names,
    space: StateSpace,
    heterogeneity: Heterogeneity,
    agents: ConsumerDraws,
    span: float,
) -> tuple[Theta, Theta]:
    """The start and the scale of theta; the sample covers a `span` of the walk's steps."""
    design, sizes = own.design, space.sizes
    shares = design.markets.observed()
    delta = np.log(shares) - np.log1p(-np.bincount(design.period, shares))[design.period]
    within = own.within_nests.matrix
    rhos = np.full(within.shape[1], 0.3)
    # A taste that has no mean in the formula starts from what its coefficient would be.
    columns = own.means.beside(own.tastes.take(sorted({*names.priced, *heterogeneity.shaped})))
    found, noise, _ = _least_squares(columns.matrix, delta - within @ rhos)
    if own.model._is_gmm:
        x, z = np.hstack([columns.matrix, within]), own.instruments(names.exogenous).matrix
        x, z = (own.absorbed(each)[0] for each in (x, z))
        fitted = z / _size(z) @ np.linalg.lstsq(z / _size(z), x)[0]
        if np.linalg.matrix_rank(fitted / _size(x), 1e-6) == x.shape[1]:
            rhos = np.clip(_least_squares(fitted, delta)[0][len(found) :], 0.05, 0.9)
            found = _least_squares(fitted[:, : len(found)], delta - within @ rhos)[0]
    if own.model.supply is not None:
        # Markups have a pole where the price effect is zero, which no search could cross.
        name, labels = fold(plain(own.model._price)), [fold(plain(k)) for k in columns.labels]
        is_price = np.isin(labels, [name, f"log({name})", f"np.log({name})"])
        found = np.where(is_price, -np.abs(found), found)
    slopes = np.append(found, 0)[columns.places(own.tastes)]
    spread, spread_scale = _tastes(own, names, heterogeneity, agents, slopes)
    walk_scale = np.zeros(sizes.walk)
    walk_scale[list(space.walks)] = 1 / _size(own.means.matrix)[names.varying] / span**0.5
    gamma, price_noise, gamma_scale = np.zeros(0), 1.0, np.zeros(0)
    if sizes.gamma:
        instruments = own.instruments(names.exogenous).matrix
        gamma, price_noise, gamma_scale = _least_squares(instruments, own.price.matrix[:, 0])
    cost_unit, supply = 1.0, own.model.supply
    if supply is not None and not supply.log:
        cost_unit = np.abs(design.markets.numbers(own.model._price, "price")).mean()
    start = Pieces(*map(np.zeros, sizes))._replace(
        means=found[: sizes.means],
        spread=np.concatenate(spread._replace(rhos=rhos)),
        walk=noise * walk_scale,
        shock=np.full(sizes.shock, np.log(noise)),
        gamma=gamma,
        price_sd=np.full(sizes.price_sd, np.log(price_noise)),
    )
    scale = Pieces(*map(np.ones, sizes))._replace(
        means=1 / _size(own.means.matrix),
        spread=np.concatenate(spread_scale._replace(rhos=0.3 + 0 * rhos)),
        walk=walk_scale,
        tau=1 / _size(own.shifters.matrix),
        gamma=price_noise * gamma_scale,
        cost=cost_unit / _size(own.costs.matrix),
    )
    return np.concatenate(start), np.concatenate(scale)


def _tastes(
    own: Regressors,
    names: Names,
    heterogeneity: Heterogeneity,
    agents: ConsumerDraws,
    slopes: Vector,
) -> tuple[Spreads, Spreads]:
    """The start and the scale of the tastes' parameters, given the plain logit's coefficients."""
    part, units = heterogeneity.part, 1 / _size(own.tastes.matrix)
    for k in heterogeneity.shaped:
        name = part.distributions[k]
        if sign := sign_of(name):
            slopes[k] = sign * max(sign * slopes[k], 0.3 * units[k])
        if name.endswith("lognormal") or range_of(name):
            slopes[k], units[k] = np.log(abs(slopes[k])) if sign else 0, 1
    weights = agents.weights[:, None] / agents.weights.sum(axis=1).mean()
    means, squares = ((agents.traits**k * weights).sum(axis=2).mean(axis=0) for k in (1, 2))
    taste, trait = np.array(part.means.shifts, int).reshape(-1, 2).T
    shift_scale = units[taste] / np.where(squares > 0, np.sqrt(squares), 1)[trait]
    shifts = 0.05 * shift_scale
    # Where price enters through traits alone, they have to supply its whole effect.
    for k in set(names.priced) - set(heterogeneity.shaped):
        is_level = (taste == k) & (means**2 > 0.01 * squares)[trait]
        if own.means.places(own.tastes)[k] < 0 and is_level.any():
            shifts[is_level] = slopes[k] / means[trait[is_level]] / is_level.sum()
    shaped, rows = heterogeneity.shaped, list(part.rows)
    start = Spreads(slopes[shaped], units[rows] * part.about.start, shifts, None)
    return start, Spreads(units[shaped], units[rows], shift_scale, None)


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
