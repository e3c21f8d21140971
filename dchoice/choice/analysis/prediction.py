"""Choice probabilities, and what a person's choices tell of their tastes."""

import functools
from collections.abc import Callable
from typing import NamedTuple, final

import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float
from scipy import special

from dchoice import runtime
from dchoice.choice.analysis.people import People, scenario_of, warn_of_unknown_past
from dchoice.choice.analysis.sample import Aggregator, Measure, Sample, Unit
from dchoice.choice.coded import CodedModel
from dchoice.choice.demand import ChoiceDemand, DemandAt
from dchoice.choice.part import ChoiceSets
from dchoice.choice.rules.probit import NormalErrors
from dchoice.data.choices.grid import Grid
from dchoice.data.coding.design import Design, aligned
from dchoice.errors import DchoiceError, warn
from dchoice.results.quantity import Thetas
from dchoice.runtime.passes import Pass
from dchoice.runtime.progress import waiting

Table = Float[np.ndarray, "occasions alternatives"]


@final
class _Probabilities(Measure):
    """On the choice sets that are its input, or else on the unit's own."""

    def __call__(self, given: Callable[[ChoiceSets], DemandAt], unit: Unit) -> Array:
        return given(unit.sets)(unit.sets if unit.inputs is None else unit.inputs).probabilities


def probabilities(sample: Sample, thetas: Thetas, scenario: Callable | None = None) -> Table:
    """Each occasion's probabilities, averaged over the thetas."""
    aggregator = Aggregator(
        sample, _Probabilities(), lambda who, _: scenario and scenario(who), "Predicting"
    )
    table = None
    for _, members, found in aggregator.each(thetas, False, fresh_draws=True):
        rows, real = sample.rows_of(members)
        table = np.zeros((len(sample.weights), found.shape[2])) if table is None else table
        table[rows[real]] += found[:, : rows.shape[1], :, 0][real] / len(thetas)
    assert table is not None
    return table


def predict(
    coded: CodedModel,
    thetas: Thetas,
    grid: Grid,
    seed: int,
    conditional: bool = False,
    history: Grid | None = None,
    baseline: Grid | None = None,
) -> pd.DataFrame:
    """See `ChoiceFit.predict`."""
    designs = [coded.design(grid)] if baseline is None else [*scenario_of(coded, baseline, grid)]
    warn_of_unknown_past(coded, designs[0])
    ours = np.ones(len(grid.occasions), bool)
    if history is not None:
        earlier, owners = _earlier(coded, grid, history)
        joined = [own.after(past, owners) for past, own in (aligned(earlier, d) for d in designs)]
        designs, ours = [design for design, _ in joined], joined[0][1]
    whose = "person" if conditional or history or baseline else "population"
    people = People(coded, grid, designs[0], whose, seed, summed=False, passes=passes_over(thetas))
    scenario = None if baseline is None else functools.partial(people.sets, designs[1])
    table = probabilities(people, thetas, scenario)[ours]
    return pd.DataFrame(table, grid.occasions.index, people.outcomes)


def score(
    coded: CodedModel,
    thetas: Thetas,
    grid: Grid,
    seed: int,
    history: Grid | None = None,
    among: Bool[np.ndarray, " occasions"] | bool = True,
) -> pd.Series:
    """See `ChoiceFit.score`. Only the occasions `among` these count."""
    grid.choices()
    design = coded.design(grid)
    predicted = predict(coded, thetas, grid, seed, True, history)
    table = predicted[design.alternatives].to_numpy()
    taken = design.chosen[:, None] == np.arange(table.shape[1])
    if design.answers is not None and coded.coding.response == "counts":
        taken = design.answers
    given = coded.composition.given(design)
    if history is not None:
        owners = grid.occasions.people.get_indexer(history.occasions.people)
        earlier, later = aligned(coded.design(history), design)
        joined, ours = later.after(earlier, owners)
        given = coded.composition.given(joined)[ours]
    weights = design.weights[design.person] * among * ~given
    rows, chosen = np.nonzero(taken * weights[:, None])
    each = {
        "log_score": np.log(table[rows, chosen]),
        "hit_rate": table.argmax(axis=1)[rows] == chosen,
    }
    weights = weights[rows] * taken[rows, chosen]
    return pd.Series({name: np.average(own, weights=weights) for name, own in each.items()})


def held_out(
    coded: CodedModel, thetas: Thetas, grid: Grid, seed: int, history: Grid | None
) -> pd.Series:
    """See `ChoiceFit.held_out_loglik`."""
    if grid.response not in ("choice", coded.coding.response):
        raise DchoiceError(
            f"This panel holds {grid.response!r} answers, and the fit is of "
            f"{coded.coding.response!r}. To compare fits of different answers, give them a panel "
            "of first choices."
        )
    grid.choices()
    design, own = coded.design(grid), grid.occasions.lengths
    if history is not None:
        earlier, owners = _earlier(coded, grid, history)
        earlier, design = aligned(earlier, design)
        design = design.after(earlier, owners)[0]
    people = People(coded, grid, design, "person", seed, False, passes_over(thetas) / 2)
    firsts, logs = (design.lengths - own).astype(np.int32), np.zeros((len(thetas), len(own)))

    def unit(members: np.ndarray) -> tuple:
        return *people.unit(members), firsts[members]

    with runtime.precision(), waiting("Likelihood", logs.size) as advance:
        units = Pass(people.lengths, people.work, unit, 2 * len(thetas), people.width)
        for turn, theta in enumerate(thetas):
            for who, found in units(_loglik, (people.demand(turn), theta)):
                logs[turn, who] = found
                advance(len(who))
    mean = special.logsumexp(logs, axis=0) - np.log(len(thetas))
    return pd.Series(mean, grid.occasions.people, name="loglik")


def _loglik(shared: tuple[ChoiceDemand, Array], person: tuple) -> Array:
    return shared[0].loglik(shared[1], *person)


class Individuals(NamedTuple):
    """Given their choices: each person's classes, and the mean and sd of their random tastes."""

    memberships: pd.DataFrame
    mean: pd.DataFrame
    sd: pd.DataFrame


def random_labels(coded: CodedModel) -> list[str]:
    """The labels of what differs between people unseen: any lasting errors, then the tastes."""
    rule, rivals = coded.composition.rule, coded.coding.rivals
    has_effects = isinstance(rule, NormalErrors) and rule.effects is not None
    effects = [f"effect[{label}]" for label in rivals] * has_effects
    return effects + [coded.columns.labels[k] for k in coded.composition.tastes.random]


def individuals(coded: CodedModel, thetas: Thetas, grid: Grid, seed: int) -> Individuals:
    """The posterior of each person, mixed over the thetas."""
    grid.choices()
    people = People(coded, grid, coded.design(grid), "person", seed, False, passes_over(thetas))
    labels, index = random_labels(coded), grid.occasions.people
    shares = np.zeros((len(index), max(1, len(coded.class_names))))
    moments = np.zeros((len(thetas), len(index), 2, len(labels)))
    with runtime.precision(), waiting("Tastes", len(thetas) * len(index)) as advance:
        units = Pass(people.lengths, people.work, people.unit, 2 * len(thetas), people.width)
        for turn, theta in enumerate(thetas):
            for who, found in units(_posterior, (people.demand(turn), theta)):
                shares[who] += found[0] / len(thetas)
                moments[turn, who] = found[1]
                advance(len(who))
    means, names = moments[:, :, 0], coded.memberships or ["all"]
    sds = np.sqrt(moments[:, :, 1].mean(axis=0) + means.var(axis=0))
    return Individuals(
        pd.DataFrame(shares.reshape(len(index), len(names), -1).sum(axis=-1), index, names),
        *(pd.DataFrame(each, index, labels) for each in (means.mean(axis=0), sds)),
    )


def _posterior(shared: tuple[ChoiceDemand, Array], person: tuple) -> tuple[Array, Array]:
    return shared[0].posterior(shared[1], *person)


def passes_over(thetas: Thetas) -> int:
    """One occasion's errors average out over the thetas, though more slowly than over points."""
    return max(1, len(thetas) // 4)


def _earlier(coded: CodedModel, grid: Grid, history: Grid) -> tuple[Design, np.ndarray]:
    """The history's design, and where each of its people stands in the panel."""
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
    return earlier, owners


def _overlap(history: Grid, grid: Grid, owners: np.ndarray) -> bool:
    past, own = history.occasions, grid.occasions
    if past.counted or own.counted or past.labels.dtype != own.labels.dtype:
        return past.index.equals(own.index) and bool(np.all(history.chosen == grid.chosen))
    lasts = past.labels[(past.firsts + past.lengths - 1)[owners >= 0]]
    firsts = own.labels[own.firsts[owners[owners >= 0]]]
    is_text = past.labels.inferred_type in ("string", "categorical")
    return bool(past.index.isin(own.index).any() if is_text else (lasts >= firsts).any())
