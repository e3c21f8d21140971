"""Where a fit starts, and the scale of each of its parameters."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from dchoice.choice.coded import CodedModel
from dchoice.choice.composition import Composition
from dchoice.choice.likelihood.linear_logit import LinearLogit, linear_columns, stand_in
from dchoice.choice.part import Theta
from dchoice.choice.rules.extreme_value import Gumbel
from dchoice.choice.tastes.classes import Classes
from dchoice.choice.tastes.distributions import Transform, range_of, sign_of
from dchoice.choice.utility.linear import Linear
from dchoice.choice.utility.nonlinear import Nonlinear
from dchoice.data.coding.design import Coding, Design
from dchoice.data.coding.indexed import Indexed

Vector = Float[np.ndarray, " coefficients"]
_OCCASIONS, _TRIALS = 4000, 16


class Screen(NamedTuple):
    """For the columns and then the shifts: rough logit coefficients, their z values and scales."""

    rough: Vector
    z: Vector
    scale: Vector
    # On the occasions that count.
    logit: LinearLogit
    # By position, the scales of any parameters of users' terms.
    units: Mapping[int, float] = {}


def class_start(coded: CodedModel, screened: Screen) -> tuple[Theta, Theta]:
    """The start and the scale of one class's theta."""
    model, size = coded.composition, len(coded.own.labels)
    means, kept = model.tastes.means.size, model.tastes.means.kept
    start, scale, (first, units) = np.zeros(size), np.ones(size), means_from(model, screened)
    start[:means], scale[:means] = first[kept], units[kept]
    is_guessed = any(part.about.guesses for part in model.terms)
    is_linear = type(model.utility) is Linear and model.utility.money is None
    is_logit = isinstance(model.rule, Gumbel) and not (model.answer or model.tastes.random)
    if size == means and is_linear and is_logit and not is_guessed:
        start[:] = 0  # A plain logit is concave and needs no help.
    model.tastes.own(scale)[:] = units[list(model.tastes.rows)]
    for part in model.parts:
        if part.about.rows:
            part.own(scale)[:] = scale[list(part.about.rows)]
        part.own(scale)[:] *= part.about.scale or 1
        part.own(start)[:] = part.own(scale) * part.about.start
    scale[list(screened.units)] = list(screened.units.values())
    return start, scale


def starting_point(coded: CodedModel, screened: Screen) -> tuple[Theta, Theta]:
    """The start and the scale of theta."""
    model, (start, scale) = coded.composition, class_start(coded, screened)
    size, means = len(start), model.tastes.means.size
    if model.classes is None:
        return start, scale
    return _by_class(model.classes, coded.coding, start, scale, np.arange(size) < means)[:2]


def means_from(model: Composition, screened: Screen) -> tuple[Theta, Theta]:
    """From a rough logit's coefficients to this model's."""
    tastes, money = model.tastes, model.utility.money
    units = np.prod([part.about.units for part in model.parts])
    start = screened.rough * units * np.prod([part.about.damping for part in model.parts])
    scale, owner = screened.scale * units, np.array(tastes.means.owners, int)
    guesses = {k: guess for part in model.terms for k, guess in part.about.guesses.items()}
    sizes = {k: size for part in model.terms for k, size in part.about.sizes.items()}
    rates = [column for part in model.terms for column in part.about.rates]

    def restart(column: int, value: float, unit: float) -> None:
        """Give a coefficient another start and unit. Its shifts start at zero."""
        start[owner == column] = 0
        start[column] = value
        scale[owner == column] *= unit / scale[column]

    for column, guess in guesses.items():
        restart(column, guess, sizes.get(column, 1.0 if column in rates else scale[column]))
    if money is not None:
        size = max(abs(start[money]), 0.1 * scale[money])
        sign = sign_of(tastes.shapes[money]) or np.sign(start[money]) or -1
        start[money], in_money = sign * size, ~np.isin(owner, [money, *rates])
        start[in_money] /= -sign * size
        scale[in_money] /= size
    for column, name in enumerate(tastes.shapes):
        if isinstance(name, Transform):
            index, slope = name.nearest(start[column], scale[column])
            restart(column, index, min(scale[column] / slope, 1 + abs(index)))
        if ends := range_of(name):
            share = np.clip((start[column] - ends[0]) / (ends[1] - ends[0]), 0.1, 0.9)
            restart(column, special.logit(share), 1.0)
        if not (sign := sign_of(name)):
            continue
        size = max(sign * start[column], 0.2 * scale[column])
        start[column] = sign * size
        if name.endswith("lognormal"):
            restart(column, np.log(size), 1.0)
    return start, scale


def _by_class(classes: Classes, coding: Coding, *one: Theta) -> tuple[Theta, Theta, Theta]:
    """From one class's start, scale and which of its entries are means, to the mixture's."""
    if classes.within is not None:
        one = _by_class(classes.within, coding, *one)
    rows = np.array(classes.rows)
    sds = coding.trait_sds[len(coding.trait_sds) - classes.traits :]
    membership = np.tile([1, *(1 / (sd or 1) for sd in sds)], len(rows) - 1)
    start, scale, is_mean = np.zeros((3, rows.max() + 1 + len(membership)))
    # Equal classes are a saddle, so each starts with weaker or stronger tastes than the last.
    lean = np.where(np.arange(rows.shape[1]) % 2, 1, -1) * 0.3 * one[1] + 0.4 * one[0]
    lean *= one[2] * (rows[0] != rows[-1])
    start[rows] = one[0] + np.outer(np.linspace(-1, 1, len(rows)), lean)
    scale[rows], is_mean[rows], scale[rows.max() + 1 :] = *one[1:], membership
    return start, scale, is_mean


def curved_start(
    coded: CodedModel, utility: Nonlinear, design: Design, free: Bool[np.ndarray, " means"]
) -> tuple[Theta, Theta, LinearLogit]:
    """A nonlinear utility's means and shifts, their scales, and the logit in its slopes there.

    They come from damped Gauss-Newton steps of its plain logit.
    """
    people = np.flatnonzero(design.weights > 0)
    design = design.of_people(people[:: -(-len(design.chosen) // _OCCASIONS)])
    rows = np.flatnonzero(coded.composition.counted(design))
    moving = free & (np.arange(len(free)) < coded.columns.means.columns)

    def expanded(beta: Theta) -> tuple[float, Theta, LinearLogit]:
        """The last column is what the slopes leave of utility, and its coefficient is one."""
        values, slopes = beta[utility.span], utility.slopes(design.x, beta)
        with np.errstate(all="ignore"):
            rest = Indexed.of(utility.curved(design.x, values) - slopes @ values[:, None])
            plain = stand_in(coded, design, linear_columns(coded, design, slopes).beside(rest))
            logit = LinearLogit(plain.columns, plain.design, rows)
        sums = [(k[1].sum(), k[2].sum(axis=1)) for k in logit.terms_and_scores(np.append(beta, 1))]
        return sum(k[0] for k in sums), sum((k[1] for k in sums), np.zeros(len(beta) + 1)), logit

    def scale_of(logit: LinearLogit) -> Theta:
        squares = np.diag(logit.information(np.zeros(len(free) + 1)))[:-1] / max(len(rows), 1)
        spread = np.sqrt(np.maximum(squares, 0))
        return 1 / np.where(spread > 1e-7 * logit.largest[:-1], spread, 1)

    beta, length = np.zeros(len(free)), 1.0
    beta[utility.span] = [value for _, value in utility.guesses]
    loglik, gradient, logit = expanded(beta)
    for _ in range(_TRIALS):
        scale = scale_of(logit) * moving
        information = logit.information(np.append(beta, 1))[:-1, :-1] * np.outer(scale, scale)
        step = scale * np.linalg.solve(information + np.eye(len(scale)), gradient[:-1] * scale)
        if not step @ gradient[:-1] > 0.5:
            break
        step *= length / max(1.0, logit.mean_square(np.append(step, 0)) ** 0.5 / 3)
        if (trial := expanded(beta + step))[0] > loglik:
            beta, (loglik, gradient, logit), length = beta + step, trial, min(1.0, 2 * length)
        else:
            length /= 4
    return beta, scale_of(logit), logit
