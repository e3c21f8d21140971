"""A first look at the data: are the columns identified, what are their units, where to start."""

from collections.abc import Collection

import numpy as np
from jaxtyping import Float

from dchoice.choice.coded import CodedModel
from dchoice.choice.likelihood.linear_logit import LinearLogit, linear_columns, stand_in
from dchoice.choice.likelihood.starts import Screen, Vector, class_start, curved_start
from dchoice.choice.likelihood.trials import check_linear_in_tastes, measured_units
from dchoice.choice.tastes.distributions import sign_of
from dchoice.choice.terms.loyalty.first_choice import FADING, FAMILY
from dchoice.choice.terms.loyalty.state import LOYALTY
from dchoice.choice.utility.linear import Linear
from dchoice.choice.utility.nonlinear import Nonlinear
from dchoice.data.choices.grid import CONSTANT, Grid
from dchoice.data.coding.design import Design
from dchoice.data.coding.indexed import Indexed
from dchoice.data.weights import head_counts
from dchoice.errors import DchoiceError, listing

_START_OCCASIONS = 20_000
_MANY_SWITCHES = 30
_CLEAR_Z = 3


def screen(coded: CodedModel, design: Design, grid: Grid, fixed: Collection[str]) -> Screen:
    """Refuse what cannot be estimated on a sample, and size up the rest."""
    model, means = coded.composition, coded.columns.means
    tried = [part for part in model.terms if part.pin or part.is_rule or part.about.sizes]
    of_terms = [k for part in tried for k in part.about.guesses]
    labels = coded.columns.labels + coded.columns.shift_labels
    unknown = [labels[k] for k, owner in enumerate(means.owners) if owner in of_terms]
    screened = _of_columns(coded, design, [*fixed, *unknown])
    if tried:
        units = measured_units(coded, design, grid, class_start(coded, screened)[0])
        units |= {k: size for part in tried for k, size in part.about.sizes.items()}
        for target, effect, latent in model.utility.interactions:
            units[effect] = units.get(target, screened.scale[target]) / units[latent]
        sizes = np.sqrt((design.traits**2).mean(axis=0))
        traits = [1.0] * means.columns + [sizes[trait] or 1.0 for _, trait in means.shifts]
        for k, column in enumerate(means.owners):
            if column in of_terms:
                screened.scale[k] = units.get(column, 1.0) / traits[k]
        screened = screened._replace(units={k: v for k, v in units.items() if k >= means.size})
    is_linear = type(model.utility) is Linear and model.utility.money is None
    may_bend = not is_linear or any(k.pin or k.about.rates for k in model.terms)
    if model.rule.filters_tastes and model.tastes.random and may_bend:
        check_linear_in_tastes(coded, design, *class_start(coded, screened))
    return screened


def _of_columns(coded: CodedModel, design: Design, fixed: Collection[str]) -> Screen:
    model, columns = coded.composition, coded.columns
    counted = model.counted(design) & (design.weights[design.person] > 0)
    for part in model.parts:
        part.check_identified(design, counted)
    rows = np.flatnonzero(counted)
    if not len(rows):
        raise DchoiceError(
            "No occasion is left to fit: this `initial` state conditions on each person's first "
            "purchase, and nobody has a later occasion."
        )
    labels = columns.labels + columns.shift_labels
    free = np.array([label not in fixed for label in labels])
    if isinstance(model.utility, Nonlinear):
        # Which parameters its slopes tell apart depends on the point, so the fit judges that.
        rough, scale, logit = curved_start(coded, model.utility, design, free)
        return Screen(rough, 0 * rough, scale, logit)
    design, linear, levels = stand_in(coded, design, linear_columns(coded, design))
    logit = LinearLogit(linear, design, rows)
    if not labels:
        return Screen(np.zeros(0), np.zeros(0), np.zeros(0), logit)
    gram = logit.information(np.zeros(len(labels))) / len(rows)
    spread = np.sqrt(np.maximum(np.diag(gram), 0))
    constant = spread <= 1e-13 * logit.largest
    is_zero = not logit.largest[constant & free].any()
    if coded.formulas.is_ordered and (constant & free).any():
        raise DchoiceError(
            f"{listing(np.array(labels)[constant & free])} is the same on every occasion, and the "
            "thresholds are the constants. Drop it; `random` may name 'constant' all the same."
        )
    _check_variation(np.array(labels)[constant & free].tolist(), design, is_zero)
    scale = 1 / np.where(constant, 1, spread)
    _check_rank((gram * np.outer(scale, scale))[free][:, free], np.array(labels)[free])
    some = rows[:: -(-len(rows) // _START_OCCASIONS)]
    rough, z = _rough_logit(
        logit if len(some) == len(rows) else LinearLogit(linear, design, some), scale
    )
    if levels is not None:
        both = LinearLogit(linear.beside(Indexed.of(levels[..., None])), design, some)
        squares = both.information(np.zeros(len(labels) + 1))[:-1] * scale[:, None]
        rough += scale * np.linalg.lstsq(squares[:, :-1] * scale, squares[:, -1], 1e-10)[0]
    return Screen(rough, z, scale, logit)


def _check_variation(constant: list[str], design: Design, is_zero: bool) -> None:
    outside = design.coding.outside
    is_loyalty = {label.partition("[")[0] for label in constant} == {LOYALTY}
    if constant and all(label.startswith((FAMILY, FADING)) for label in constant):
        raise DchoiceError(
            f"{listing(constant)} cannot be estimated, because nobody began with that brand and "
            f"shopped again. Hold it with fixed={ {constant[0]: 0} }."
        )
    if constant and is_zero and outside is not None and not is_loyalty:
        raise DchoiceError(
            f"{listing(constant)} is zero on every row but those of the outside option "
            f"{outside!r}, whose values are ignored. If it marks that option, write `constant` in "
            "its place, as in '0 + constant + price': that is the worth of choosing anything else. "
            "Without it the other coefficients would be biased."
        )
    if constant == [CONSTANT] and outside is None:
        raise DchoiceError(
            "`constant` is the worth of the alternatives against an outside option, and this panel "
            "has none. Name the opt-out with `outside=`, or drop the term."
        )
    if is_loyalty:
        raise DchoiceError(
            "'loyalty' never differs across alternatives, because nobody has an occasion after "
            "a purchase. Loyalty needs a panel: check `person=`."
        )
    if constant:
        raise DchoiceError(
            f"{listing(constant)} never differs across the alternatives of an occasion, so its "
            "effect cancels out. If it describes the person or the occasion, put it in the "
            "formula's second part, as in 'price | income', or interact it with an attribute; "
            "otherwise drop it."
        )


def _check_rank(correlations: Float[np.ndarray, "free free"], labels: np.ndarray) -> None:
    eigenvalues, vectors = np.linalg.eigh(correlations)
    null = np.abs(vectors[:, eigenvalues < 1e-12])
    if null.size:
        raise DchoiceError(
            f"The columns {listing(labels[null.max(axis=1) > 1e-4])} are collinear: within each "
            "occasion one is a combination of the others. Drop one, hold it with `fixed=`, or drop "
            "the constants with '0 + ...' if it is an attribute that never changes."
        )


def _rough_logit(logit: LinearLogit, scale: Vector) -> tuple[Vector, Vector]:
    """Three damped Newton steps of a lightly penalised logit: near enough, and always finite."""
    scaled = np.zeros(len(scale))
    for _ in range(3):
        scores = sum(chunk.sum(axis=1) for _, _, chunk in logit.terms_and_scores(scaled * scale))
        information = logit.information(scaled * scale) * np.outer(scale, scale)
        information += np.eye(len(scale))
        step = np.linalg.solve(information, scores * scale - scaled)
        scaled += step / max(1.0, logit.mean_square(step * scale) ** 0.5 / 3)
    return scaled * scale, scaled / np.sqrt(np.diag(np.linalg.inv(information)))


def doubts_of_sign(coded: CodedModel, screened: Screen, fixed: Collection[str]) -> dict[str, str]:
    """By label, a warning for each taste that can only have the sign that the data reject."""
    model, doubts = coded.composition, {}
    money, z = model.utility.money, screened.z
    for column, name in enumerate(model.tastes.shapes):
        # In money, a taste is its coefficient over minus that of price.
        turn = 1 if money in (None, column) else -np.sign(z[money])
        label, shifted = coded.columns.labels[column], model.tastes.means.owners.count(column) > 1
        if sign_of(name) * turn * z[column] < -_CLEAR_Z and not shifted and label not in fixed:
            sides = ["negative", "positive"][:: sign_of(name)]
            doubts[label] = (
                f"A {name!r} taste cannot be {sides[0]}, but in a plain logit that for {label!r} "
                f"clearly is. Use {('-' + name).removeprefix('--')!r}, unless it is {sides[1]} "
                "once tastes vary."
            )
    return doubts


def caveats_of_order(coded: CodedModel, design: Design) -> list[str]:
    """A warning if every switch runs the same way through the brands, as when rows are sorted."""
    if not coded.composition.has_memory and "AR(1)" not in "".join(coded.features()):
        return []
    count = len(design.alternatives)
    later = np.flatnonzero(design.turn > 0)
    switches = np.zeros((count, count))
    heads = head_counts(design.weights)[design.person[later]]
    np.add.at(switches, (design.chosen[later - 1], design.chosen[later]), heads)
    np.fill_diagonal(switches, 0)
    reach = switches > 0
    for _ in range(count.bit_length()):
        reach = reach | (1.0 * reach @ reach > 0)
    if switches.sum() < _MANY_SWITCHES or reach.trace():
        return []
    return [
        "Nobody ever switches back: every change of brand runs the same way through the brands. "
        "Each person's rows seem to be sorted by the choice and not by time, which makes any "
        "estimate of dynamics meaningless. Restore the order in time."
    ]
