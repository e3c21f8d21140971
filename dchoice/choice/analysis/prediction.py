"""Choice probabilities, and what a person's choices tell of their tastes."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import special

from dchoice.choice.analysis.holdout import RUNS, Holdout
from dchoice.choice.analysis.people import People
from dchoice.choice.analysis.runs import Pooled, Run, Table, pooled
from dchoice.choice.analysis.sample import Measure, Members, Sample, Unit
from dchoice.choice.analysis.sums import Aggregator
from dchoice.choice.coded import CodedModel
from dchoice.choice.demand import ChoiceDemand, DemandFunction, Means
from dchoice.choice.part import ChoiceSets
from dchoice.choice.rules.probit import NormalErrors
from dchoice.data.choices.grid import Grid
from dchoice.data.coding.design import Design, aligned
from dchoice.errors import DchoiceError, warn
from dchoice.results.quantity import Thetas

# Each run's people, with points of their own, and its thetas.
Runs = Callable[[int], tuple[People, Thetas]]
Scenario = Callable[[Members], ChoiceSets] | None
# The simulation errors that are aimed at: of a probability, of a person's log-likelihood, and of
# their tastes in the sds that their past leaves.
_PROBABILITY, _LOGLIK, _TASTE = 0.02, 0.1, 0.1


def probabilities(sample: Sample, thetas: Thetas) -> Float[np.ndarray, "occasions alternatives"]:
    """Those of a sample's choice sets, averaged over the thetas."""
    return _predicting(sample, None).by_occasion(thetas)[:, 1:]


def population_probabilities(people: People, thetas: Thetas) -> Pooled:
    """`probabilities`, with their simulation error."""
    table = probabilities(people, thetas)
    error = 0.0 if people.is_exact else _predicting(people, None).error_by_occasion(thetas, 1)
    return Pooled(table, table[None][:0], error)


def _predicting(sample: Sample, scenario: Scenario) -> Aggregator:
    """Its first column has the log probability of the answers before each occasion."""

    def inputs(members: Members, _: np.ndarray) -> tuple:
        return (scenario and scenario(members),)

    return Aggregator(sample, "Predicting", Measure(_probabilities), inputs, fresh_draws=True)


def _probabilities(unit: Unit, scenario: ChoiceSets | None) -> Array:
    def run(function: DemandFunction) -> Means:
        demand = function(unit.theta, unit.sets, unit.draws)(scenario or unit.sets)
        return demand.with_evidence(demand.probabilities)

    return jnp.column_stack(unit.function.in_pieces(run, unit.sets))


def considered(people: People, thetas: Thetas) -> Float[np.ndarray, "occasions alternatives"]:
    """The probabilities of being considered, averaged over the thetas."""
    sums = Aggregator(people, "Consideration", Measure(_considered), fresh_draws=True)
    return sums.by_occasion(thetas)


def _considered(unit: Unit[ChoiceDemand]) -> Array:
    function = dataclasses.replace(unit.function, of_considering=True)
    return function(unit.theta, unit.sets, unit.draws)(unit.sets).probabilities


def conditional_probabilities(runs: Runs, scenario: Scenario, rows: np.ndarray) -> Pooled:
    """`probabilities` on some occasions, given each person's earlier answers."""

    def run(number: int) -> Run:
        people, thetas = runs(number)
        table = _predicting(people, scenario).by_occasion(thetas)[rows]
        return table[:, 0], table[:, 1:]

    return pooled(run, np.asarray, _of_demand, runs(0)[0].is_exact)


def _of_demand(table: Table) -> Table:
    """The error that is aimed at: for more than one unit, in proportion to them."""
    return _PROBABILITY * np.maximum(table, 1)


def held_out_demand(holdout: Holdout) -> Pooled:
    """`conditional_probabilities`, from a sampler's draws."""
    runs = list(zip(holdout.before, holdout.demand, strict=True))
    return pooled(runs.__getitem__, np.asarray, _of_demand, False, (RUNS,))


def held_out_logliks(holdout: Holdout) -> Pooled:
    """`logliks`, from a sampler's draws."""
    origin = holdout.whole.max(axis=0)[:, None]
    runs = [(0 * logs, np.exp(logs[:, None] - origin)) for logs in holdout.whole]
    return pooled(runs.__getitem__, lambda p: np.log(p) + origin, lambda _: _LOGLIK, False, (RUNS,))


def logliks(runs: Runs, firsts: np.ndarray) -> Pooled:
    """The log of each person's mean probability of their answers from their `firsts` on."""
    measure, firsts, origin = Measure(_loglik), firsts.astype(np.int32), []

    def run(number: int) -> Run:
        people, thetas = runs(number)
        logs = Aggregator(people, "Likelihood", measure, lambda who, _: (firsts[who],), 2, True)
        before, after = np.moveaxis(logs.by_unit(thetas), -1, 0)
        after = special.logsumexp(after, axis=0)[:, None] - np.log(len(thetas))
        # Probabilities are in units of the first run's, since their own could underflow.
        origin.append(np.nan_to_num(after, neginf=0))
        return before.mean(axis=0), np.exp(after - origin[0])

    return pooled(
        run, lambda mean: np.log(mean) + origin[0], lambda _: _LOGLIK, runs(0)[0].is_exact
    )


def _loglik(unit: Unit[ChoiceDemand], first: Array) -> Array:
    """The log probability of the answers before the `first` occasion, and of the rest."""

    def run(function: ChoiceDemand) -> Means:
        totals = function.log_evidence(unit.theta, unit.sets, unit.draws)
        return totals[jnp.array([first, -1])], jnp.zeros((2, 0), totals.dtype)

    before, whole = unit.function.in_pieces(run, unit.sets)[0]
    before = jnp.where(first > 0, before, 0)
    return jnp.stack([before, whole - before])


def posteriors(runs: Runs) -> list[Pooled]:
    """Each person's chance of each class, and the mean and the sd of their `random_labels`."""
    classes = max(1, len(runs(0)[0].class_names))

    def parts(table: np.ndarray) -> list[np.ndarray]:
        return [table[..., :classes], *np.split(table[..., classes:], 2, axis=-1)]

    def run(number: int) -> Run:
        people, thetas = runs(number)
        sums = Aggregator(people, "Tastes", Measure(_posterior), times=2, fresh_draws=True)
        table = sums.by_unit(thetas)
        shares, means, variances = parts(table[..., 1:])
        moments = np.concatenate([shares, means, variances + means**2], axis=-1)
        return table[..., 0].mean(axis=0), moments.mean(axis=0)

    def finish(moments: np.ndarray) -> np.ndarray:
        shares, means, squares = parts(moments)
        return np.concatenate([shares, means, np.maximum(squares - means**2, 0) ** 0.5], axis=-1)

    def tolerance(table: Table) -> Table:
        shares, means, sds = parts(table)
        slack = _TASTE * sds + 1e-3 * abs(means) + 1e-12
        return np.hstack([_PROBABILITY + 0 * shares, slack, slack])

    values, jackknife, _ = pooled(run, finish, tolerance, runs(0)[0].is_exact)
    return list(map(Pooled, parts(values), parts(jackknife)))


def _posterior(unit: Unit[ChoiceDemand]) -> Array:
    classes = len(unit.function.model.log_shares(unit.theta, unit.sets.traits))

    def run(function: ChoiceDemand) -> Means:
        evidence, shares, means, variances = function.posterior(unit.theta, unit.sets, unit.draws)
        return evidence, jnp.hstack([shares, means, variances, means**2])[None]

    evidence, (row,) = unit.function.in_pieces(run, unit.sets)
    means, variances, squares = jnp.split(row[classes:], 3)
    return jnp.hstack([evidence, row[:classes], means, variances + (squares - means**2)])


def random_labels(coded: CodedModel) -> list[str]:
    """The labels of what differs between people unseen: any lasting errors, tastes and screens."""
    rule, rivals = coded.composition.rule, coded.coding.rivals
    has_effects = isinstance(rule, NormalErrors) and rule.effects is not None
    effects = [f"effect[{label}]" for label in rivals] * has_effects
    tastes = [coded.columns.labels[k] for k in coded.composition.tastes.random]
    return effects + tastes + personal_labels(coded)


def personal_labels(coded: CodedModel) -> list[str]:
    """Those of the terms' lasting variables, which are named like their first parameters."""
    return [label for k in coded.composition.terms for label in k.about.labels[: k.term._personal]]


def continued(
    coded: CodedModel, history: Grid, grid: Grid, designs: list[Design]
) -> tuple[list[Design], Bool[np.ndarray, " occasions"]]:
    """A panel's designs with the history before them, and which occasions are the panel's."""
    earlier = coded.design(history)
    owners = grid.occasions.people.get_indexer(history.occasions.people)
    history.choices(possible=False)
    if (owners < 0).all():
        raise DchoiceError("`history` must hold some of the same people as the panel.")
    model = coded.composition
    is_ordered = model.has_memory or model.has_own_state or model.normals or model.rule.uniforms
    if _overlap(history, grid, owners, bool(is_ordered)):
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


def _overlap(history: Grid, grid: Grid, owners: np.ndarray, is_ordered: bool) -> bool:
    """Unless the model `is_ordered` in time, any other occasions of a person may be the past."""
    past, later = history.occasions, grid.occasions
    if past.counted or later.counted or past.labels.dtype != later.labels.dtype:
        return past.index.equals(later.index) and bool(np.all(history.chosen == grid.chosen))
    lasts = past.labels[(past.firsts + past.lengths - 1)[owners >= 0]]
    firsts = later.labels[later.firsts[owners[owners >= 0]]]
    is_text = past.labels.inferred_type in ("string", "categorical")
    return bool(
        past.index.isin(later.index).any() if is_text or not is_ordered else (lasts >= firsts).any()
    )
