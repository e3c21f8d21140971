"""`design`: the tasks of a choice experiment that tell most about a model's parameters."""

import dataclasses
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from dchoice import limits, runtime
from dchoice.choice.designs.criterion import POOLED, ChoiceCriterion
from dchoice.choice.designs.information import Information, inverted
from dchoice.choice.designs.setting import PriorGiven, Setting, check_model, setting_of
from dchoice.choice.models.base import ChoiceModel, encode
from dchoice.data.choices.grid import CONSTANT, Grid
from dchoice.data.choices.panel import ChoicePanel, grid_of
from dchoice.data.coding.formulas import SCALE
from dchoice.decisions.design_blocks import balanced
from dchoice.decisions.design_search import anneal
from dchoice.decisions.design_space import ALTERNATIVE, BLOCK, PERSON, TASK, Rule, Space
from dchoice.errors import (
    DchoiceError,
    check_count,
    check_seed,
    collected_warnings,
    listing,
    unknown,
    warn,
)
from dchoice.io.spelling import find

# The prior's draws that a search takes, without and with random tastes.
_DRAWS, _MIXED_DRAWS = 128, 32
# By how much the second-best chain may miss the best one's D-error.
_SETTLED = 0.03
_OTHER_TERMS = (
    "Each cancels out of every task, is a combination of the others, or has a prior that leaves "
    "no choice in doubt. Change the formula, the levels, `forbidden` or `prior`."
)
_MORE_TASKS = "Ask for more `tasks`, unless `prior` is so wide that it leaves no choice in doubt."


def design(
    model: ChoiceModel,
    prior: PriorGiven,
    levels: Mapping[str, Sequence[Any]],
    tasks: int = 16,
    alternatives: int | Sequence[Any] = 2,
    *,
    outside: Any = None,
    blocks: int = 1,
    forbidden: Rule | Sequence[Rule] | None = None,
    respondents: int | None = None,
    effort: float = 1.0,
    seed: int = 0,
) -> ChoicePanel:
    """A panel without choices whose tasks have a low D-error, on average over a prior.

    Its columns are `id`, `block`, `task`, `alternative` and the attributes.

    Args:
        model: A logit or a mixed logit, with any nests and any terms that have no state.
        prior: Every parameter's value by label, a frame of draws with a column for each label, a
            fit or a posterior.
        levels: Each attribute's levels.
        tasks: How many there are in all the blocks together.
        alternatives: How many a task has besides `outside`, or their labels.
        outside: The label of an opt-out, which every task then has.
        blocks: The versions of the questionnaire. A respondent answers one.
        forbidden: A combination that no card may have, such as {"brand": "Acme", "price": [1, 2]};
            a function from a frame of cards to the rows that are forbidden; or a list of either.
            Both may name the `alternative`.
        respondents: How many people the panel has, who take the blocks in turn. By default it has
            one for each block.
        effort: What the length of the search is multiplied by.
        seed: That of the search, and of the draws from a fit or a posterior.

    Examples:
        >>> model, levels = dc.Logit("0 + price"), {"price": [1, 2, 3, 4, 5]}
        >>> sorted(dc.design(model, {"price": -0.5}, levels, tasks=1).to_long().price)
        [1, 5]
    """
    check_model(model)
    seed, people = check_seed(seed), blocks if respondents is None else respondents
    _check_sizes(tasks, blocks, people, effort)
    space = Space.of(levels, alternatives, forbidden)
    _check_attributes(model, space)
    if (rows := people * tasks // blocks * len(space.alternatives)) > limits.DESIGN_ROWS:
        raise DchoiceError(
            f"So many `respondents` need {rows:,} rows; the limit is {limits.DESIGN_ROWS:,}."
        )
    sample = space.random_tasks(POOLED, seed)
    setting = _setting(model, prior, space, outside, sample, tasks, seed)
    _check_enough(setting, tasks, blocks)
    # A search takes its steps in turn, so only large ones repay an accelerator.
    work = 100 * len(setting.thetas) * setting.thetas.shape[1] ** 3
    with runtime.placed(None, work), runtime.precision("float64"):
        criterion = ChoiceCriterion.of(setting, space, seed)
        pooled = criterion.pooled(sample)
        _check_identified(setting, pooled, "any tasks with these levels", _OTHER_TERMS)
        criterion = dataclasses.replace(criterion, floor=1e-9 * pooled * np.eye(pooled.shape[1]))
        profiles, gap = anneal(criterion, space, blocks, tasks // blocks, effort, seed)
        found = criterion.pooled(profiles.reshape(tasks, -1))
        _check_identified(setting, found, f"the best {tasks} tasks", _MORE_TASKS)
    if not gap <= _SETTLED:
        warn(
            f"The search did not settle: its two best chains ended over {_SETTLED:.0%} apart in "
            "D-error, so a better design may exist. Raise `effort`."
        )
    cards = profiles if space.is_labelled else np.sort(profiles)
    has_twins = not space.is_labelled and not np.diff(cards).all()
    if has_twins or any(len(np.unique(block, axis=0)) < len(block) for block in cards):
        warn(
            "A block repeats a task, or a task repeats a card, because the search found too few "
            "that differ. A repeat tells less than it is counted for. Use fewer `tasks` or more "
            "levels."
        )
    if blocks > 1 and not setting.coded.composition.tastes.random:
        profiles = balanced(profiles, space)
    return _questionnaires(space, profiles, people, outside)


def _check_sizes(tasks: int, blocks: int, people: int, effort: float) -> None:
    check_count("tasks", tasks, most=limits.TASKS)
    check_count("blocks", blocks)
    if tasks % blocks:
        raise DchoiceError(
            f"{tasks} tasks do not divide into {blocks} equal blocks. `tasks` counts those of all "
            f"the blocks together; try {tasks + -tasks % blocks}."
        )
    check_count("respondents", people, least=blocks)
    if not isinstance(effort, numbers.Real) or not 0 < effort <= 1000:
        raise DchoiceError(f"`effort` must lie above 0 and at most at 1,000, not {effort!r}.")


def _check_attributes(model: ChoiceModel, space: Space) -> None:
    formulas = model._formulas
    traits = [k for k in formulas.every_variable if k not in formulas.variables]
    if traits := [*traits, *formulas.parts[1].columns, *formulas.columns(SCALE)]:
        raise DchoiceError(
            f"The model reads {listing(traits)} of a person or a task, and a design sets only the "
            "attributes of cards. Design without it; dc.score_design takes a panel that has it."
        )
    for name in formulas.variables:
        if not find(name, [*space.levels, ALTERNATIVE, CONSTANT]):
            raise unknown("attribute", name, space.levels, "Give it `levels`.")
    if idle := [name for name in space.levels if not find(name, formulas.variables)]:
        warn(f"The model does not read {listing(idle)}, so the design shows its levels at random.")


def _setting(
    model: ChoiceModel,
    prior: PriorGiven,
    space: Space,
    outside: Any,
    sample: Int[np.ndarray, "some alternatives"],
    tasks: int,
    seed: int,
) -> Setting:
    """The model on a panel whose task n has each alternative's n-th allowed profile."""
    with collected_warnings():  # The whole panel gives them again.
        coded, some = encode(model, _questionnaires(space, sample[None], 1, outside))
    if (cells := int(space.allowed.sum(axis=1).max()) * some.width) > limits.CARD_NUMBERS:
        raise DchoiceError(
            f"Coding every allowed card takes {cells:,} numbers, above the limit of "
            f"{limits.CARD_NUMBERS:,}. Use fewer levels or terms."
        )
    places, profiles = np.nonzero(space.allowed)
    keys = {PERSON: 1, TASK: space.allowed.cumsum(axis=1)[places, profiles]}
    grid = _grid(space, space.cards(places, profiles).assign(**keys), outside)
    # Each chain holds every task's information at every draw.
    room = max(1, limits.CARD_NUMBERS // (tasks * len(coded.parameters.labels) ** 2))
    return setting_of(model, prior, grid, (min(room, _DRAWS), min(room, _MIXED_DRAWS)), seed)


def _questionnaires(
    space: Space, profiles: Int[np.ndarray, "blocks tasks alternatives"], people: int, outside: Any
) -> ChoicePanel:
    """The panel of so many people, who take the blocks in turn."""
    person, task, place = np.indices((people, *profiles.shape[1:])).reshape(3, -1)
    block = person % len(profiles)
    cards = space.cards(place, profiles[block, task, place])
    grid = _grid(space, cards.assign(**{PERSON: person + 1, TASK: task + 1}), outside)
    # With one value a task, it stands on the opt-out's rows too.
    blocks = pd.Series(block[place == 0] + 1)
    return ChoicePanel(dataclasses.replace(grid, columns={BLOCK: blocks} | grid.columns))


def _grid(space: Space, cards: pd.DataFrame, outside: Any) -> Grid:
    if isinstance(outside, bool):
        raise DchoiceError(
            "`outside` is the opt-out's label, such as 'none'; or None for no opt-out."
        )
    if outside is not None and find(outside, space.alternatives) is not None:
        raise DchoiceError(f"`outside` is {outside!r}, which is one of the `alternatives` too.")
    labels = ALTERNATIVE if space.is_labelled else None
    rows = cards if space.is_labelled else cards.drop(columns=ALTERNATIVE)
    return grid_of(ChoicePanel.from_long(rows, None, labels, TASK, PERSON, outside=outside))


def _check_enough(setting: Setting, tasks: int, blocks: int) -> None:
    """Refuse tasks whose answers have fewer degrees of freedom than the model has parameters."""
    size, count = setting.thetas.shape[1], len(setting.design.alternatives)
    located = size - setting.coded.composition.tastes.size
    if located > tasks * (count - 1) or size > blocks * (count ** (tasks // blocks) - 1):
        raise DchoiceError(
            f"{tasks} tasks of {count} alternatives are too few to identify {size} parameters. Ask "
            f"for at least {max(tasks + 1, -(-located // (count - 1)))} `tasks`."
        )


def _check_identified(setting: Setting, information: Information, what: str, remedy: str) -> None:
    tastes = setting.coded.composition.tastes
    if not np.isfinite(information).all():
        raise DchoiceError("At `prior`, utility is not a finite number for some of the cards.")
    if (is_lost := inverted(information)[2].any(axis=0)).any():
        labels = np.delete(setting.coded.parameters.labels, tastes.first + np.arange(tastes.size))
        raise DchoiceError(f"{listing(labels[is_lost])} cannot be identified by {what}. {remedy}")
