"""Choice probabilities, and what a person's choices tell of their tastes."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import special

from dchoice.choice.analysis.people import People
from dchoice.choice.analysis.sample import Aggregator, Measure, Members, Sample, Unit
from dchoice.choice.coded import CodedModel
from dchoice.choice.demand import ChoiceDemand
from dchoice.choice.part import ChoiceSets
from dchoice.choice.rules.probit import NormalErrors
from dchoice.data.choices.grid import Grid
from dchoice.data.coding.design import Design, aligned
from dchoice.errors import DchoiceError, warn
from dchoice.results.quantity import Thetas


def probabilities(
    sample: Sample, thetas: Thetas, scenario: Callable[[Members], ChoiceSets] | None = None
) -> Float[np.ndarray, "occasions alternatives"]:
    """Those of a scenario's choice sets, or else of the sample's, averaged over the thetas."""

    def inputs(members: Members, _: np.ndarray) -> tuple:
        return (scenario and scenario(members),)

    measure = Measure(_probabilities)
    return Aggregator(sample, "Predicting", measure, inputs, fresh_draws=True).by_occasion(thetas)


def _probabilities(unit: Unit, scenario: ChoiceSets | None) -> Array:
    return unit.after(unit.sets)(scenario or unit.sets).probabilities


def logliks(people: People, thetas: Thetas, firsts: np.ndarray) -> Float[np.ndarray, " people"]:
    """The log of each person's mean probability of their answers from their `firsts` on."""
    measure, firsts = Measure(_loglik), firsts.astype(np.int32)
    logs = Aggregator(people, "Likelihood", measure, lambda who, _: (firsts[who],), 2, True)
    return special.logsumexp(logs.by_unit(thetas), axis=0) - np.log(len(thetas))


def _loglik(unit: Unit[ChoiceDemand], first: Array) -> Array:
    return unit.function.loglik(unit.theta, unit.sets, unit.draws, first)


def posteriors(people: People, thetas: Thetas) -> list[Float[np.ndarray, "people columns"]]:
    """Each person's chance of each class, and the mean and the sd of their `random_labels`."""
    table = Aggregator(people, "Tastes", Measure(_posterior), times=2, fresh_draws=True)
    shares, moments = np.split(table.by_unit(thetas), [max(1, len(people.class_names))], axis=-1)
    means, variances = np.split(moments, 2, axis=-1)
    sds = np.sqrt(variances.mean(axis=0) + means.var(axis=0))
    return [shares.mean(axis=0), means.mean(axis=0), sds]


def _posterior(unit: Unit[ChoiceDemand]) -> Array:
    return unit.function.posterior(unit.theta, unit.sets, unit.draws)


def random_labels(coded: CodedModel) -> list[str]:
    """The labels of what differs between people unseen: any lasting errors, then the tastes."""
    rule, rivals = coded.composition.rule, coded.coding.rivals
    has_effects = isinstance(rule, NormalErrors) and rule.effects is not None
    effects = [f"effect[{label}]" for label in rivals] * has_effects
    return effects + [coded.columns.labels[k] for k in coded.composition.tastes.random]


def continued(
    coded: CodedModel, history: Grid, grid: Grid, designs: list[Design]
) -> tuple[list[Design], Bool[np.ndarray, " occasions"]]:
    """A panel's designs with the history before them, and which occasions are the panel's."""
    earlier = coded.design(history)
    owners = grid.occasions.people.get_indexer(history.occasions.people)
    history.choices(possible=False)
    if (owners < 0).all():
        raise DchoiceError("`history` must hold some of the same people as the panel.")
    if _overlap(history, grid, owners):
        warn(
            "`history` has occasions that are not before the panel's, so predictions may draw on "
            "the choices that they predict. Give it earlier occasions only, and number both alike."
        )
    if coded.formulas.has_history:
        warn(
            "Terms such as lag() start afresh in the panel and do not see `history`. "
            "Predict all the occasions in one panel, with conditional=True."
        )
    joined = [later.after(past, owners) for past, later in (aligned(earlier, k) for k in designs)]
    return [design for design, _ in joined], joined[0][1]


def _overlap(history: Grid, grid: Grid, owners: np.ndarray) -> bool:
    past, later = history.occasions, grid.occasions
    if past.counted or later.counted or past.labels.dtype != later.labels.dtype:
        return past.index.equals(later.index) and bool(np.all(history.chosen == grid.chosen))
    lasts = past.labels[(past.firsts + past.lengths - 1)[owners >= 0]]
    firsts = later.labels[later.firsts[owners[owners >= 0]]]
    is_text = past.labels.inferred_type in ("string", "categorical")
    return bool(past.index.isin(later.index).any() if is_text else (lasts >= firsts).any())
