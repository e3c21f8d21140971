"""A choice model's demand on a panel of people."""

import copy
import dataclasses
import functools
from typing import Self, final

import numpy as np
import pandas as pd
from jaxtyping import Bool, PyTree

from dchoice import limits, runtime
from dchoice.choice.analysis.sample import Members, Rows, Sample
from dchoice.choice.coded import CodedModel
from dchoice.choice.demand import BLOCKS, ChoiceDemand, Draws
from dchoice.choice.part import ChoiceSets
from dchoice.data.choices.grid import Grid
from dchoice.data.coding.design import Design, aligned
from dchoice.data.formula.variables import Variables
from dchoice.errors import DchoiceError, warn
from dchoice.kernels.draws import lattice

# The points of one occasion's prediction: over tastes, and where each occasion has variables too.
_POINTS, _POINTS_BY_OCCASION = 4096, 1024
# The most sequences that are simulated for a person.
_PATHS = 2**14
# A sum over people needs fewer, since their errors are independent: about so many in all, and at
# least so many a person. Weights that follow a past leave only some of them.
_ALL_POINTS = {"population": 2**21, "person": 2**21, "paths": 2**22}
_FEWEST = {"population": 32, "person": 256, "paths": 64}


@final
class People(Sample):
    """The people of a design, with the points that their demand is integrated over.

    Args:
        coded, grid, design: The model, the panel, and its occasions as the model codes them.
            Only `variables` need the panel.
        whose: See `ChoiceDemand`. None is for the observed states, and with memory the tastes
            that go with them.
        seed: Fixes the points.
        summed: Whether only sums over people are wanted. They come with simulation errors.
        passes: Over how many thetas the results will be averaged.
        points: About how many a person has, if not as many as those call for.
    """

    def __init__(
        self,
        coded: CodedModel,
        grid: Grid | None,
        design: Design,
        whose: str | None,
        seed: int,
        summed: bool = True,
        passes: float = 1,
        points: int | None = None,
    ) -> None:
        self.design, model = design, coded.composition
        if whose is None:
            warn_of_unknown_past(coded, design)
            whose = "person" if model.has_memory else "population"
        self._coded, self._grid, self._whose, self.seed = coded, grid, whose, seed
        with runtime.precision():
            self.model = model.for_any_path(design) if whose == "paths" else model
        self.lengths, self.weights = design.lengths, coded.demand_weights(design)
        self.width, self.outcomes = design.width, pd.Index(design.alternatives)
        self.brands = self.outcomes[design.inside]
        self.class_names = list(coded.class_names)
        self.is_conditioned = whose == "person"
        self.follows_past = whose == "person" and bool(model.latent or model.classes)
        by_occasion = model.normals + model.uniforms(len(self.outcomes))
        # Without a past to follow, all occasions share the variables that leave nothing behind.
        is_shared = whose == "population" and not model.lasting_normals
        self._by_turn = by_occasion * (not is_shared)
        self._once = model.latent + by_occasion * is_shared
        self._is_shifted = summed or bool(points) or (whose != "population" and by_occasion > 0)
        # Quantities have long tails, so that shared points would leave the same error for everyone.
        self._is_shifted |= model.counts_units and by_occasion > 0
        most = _PATHS if whose == "paths" else _POINTS_BY_OCCASION if by_occasion else _POINTS
        wanted = _ALL_POINTS[whose] / len(design.chosen) if summed else most
        self.points = 2 ** int(np.log2(points or np.clip(wanted / passes, _FEWEST[whose], most)))
        self.is_exact = not (model.latent or by_occasion) and whose != "paths"
        if whose == "person":
            self.points = max(self.points, BLOCKS)
        if self.is_exact:
            self.points = 1
        longest = int(self.lengths.max()) * len(self.outcomes)
        limits.check_memory("One person's draws", "Lower `draws`.", self.points, longest)
        self.is_checked = summed and not self.is_exact
        self.fewest = self.points if points else _FEWEST[whose]
        cells = len(self.outcomes) * (1 + model.work) * max(1, 3 * model.rule.uniforms)
        if law := sum(part.term._first_work for part in model.terms):
            cells = (cells + int(law / self.lengths.mean())) * len(self.brands)
        self.work = cells * self.points * max(1, len(self.class_names))
        self.outcome = "units" if model.counts_units else "probability"
        self.work *= min(model.repeats, 8) if whose == "person" else 1
        if model.answer is not None and whose == "person":
            self.work *= model.answer.work(len(self.outcomes))

    @functools.cached_property
    def variables(self) -> Variables:
        assert self._grid is not None
        return self._coded.variables(self._grid, self.design)

    def at_points(self, points: int) -> Self:
        other = copy.copy(self)
        other.points, other.work = points, self.work * points // self.points
        return other

    def demand(self, turn: int) -> ChoiceDemand:
        seed, dimensions = self.seed + turn, self._once + self._by_turn * int(self.lengths.max())
        points = lattice("sobol", seed, np.zeros(1, int), dimensions, self.points)[0]
        inside = self.design.inside
        return ChoiceDemand(self.model, points, inside, np.uint32(seed % 2**32), self._whose)

    def unit(self, members: Members) -> tuple[ChoiceSets, PyTree]:
        sets = self.model.choice_sets(self.design, members)
        dimensions = self._once + self._by_turn * sets.available.shape[1]
        shifts = lattice("random", self.seed, members, dimensions, 1)[..., 0]
        return sets, Draws(members, shifts * self._is_shifted)

    def rows_of(self, members: Members) -> tuple[Rows, Bool[np.ndarray, "members occasions"]]:
        return self.design.rows_of(members)

    def movers(self, as_trait: bool) -> Bool[np.ndarray, "movers alternatives"]:
        inside = self.design.inside
        return inside[None] if as_trait else np.eye(len(inside), dtype=bool)[inside]


def scenario_of(coded: CodedModel, baseline: Grid, changed: Grid) -> tuple[Design, Design]:
    """The designs of a panel and of a scenario on its occasions, both with the panel's past."""
    ours, theirs = baseline.occasions.index, changed.occasions.index
    if not ours.equals(theirs):
        odd = ours.symmetric_difference(theirs, sort=False)
        example = f"; only one of them has {odd.tolist()[0]}" if len(odd) else ""
        raise DchoiceError(
            f"A scenario must have the same people and occasions as its panel{example}. Make it "
            "with `panel.assign` or `panel.without`, or select the same people in both."
        )
    if changed.roles.get("weight") and not np.allclose(changed.weights, baseline.weights):
        raise DchoiceError(
            "The scenario has other weights than its panel, and a change is averaged over one "
            "population. Give both the same weights."
        )
    # The scenario's own past would give its controls, where the baseline's are meant.
    changed = dataclasses.replace(changed, before=None)
    before, after = aligned(coded.design(baseline), coded.design(changed))
    if span := coded.formulas.controls(coded.coding):
        held = before.columns.only(span).dense * after.available[..., None]
        after.columns.values[..., after.columns.sources[span]] = held
        after = dataclasses.replace(after, columns=dataclasses.replace(after.columns))
    kept = dataclasses.replace(after, chosen=before.chosen, answers=before.answers)
    differs = (after.chosen != before.chosen) & kept.possible & after.possible
    if coded.composition.has_memory and differs.any():
        raise DchoiceError(
            "The scenario has other choices than its panel, but the past is the panel's own in "
            "both. Keep the choices, or build the scenario with choice=None."
        )
    return before, kept


def warn_of_unknown_past(coded: CodedModel, design: Design) -> None:
    """Warn that memory cannot follow choices that the panel lacks, or has withdrawn."""
    reads = any(k.pin and k.follows_columns and k.follows_choices for k in coded.composition.terms)
    is_withdrawn = (design.chosen >= 0) & ~design.possible
    if (reads or coded.composition.foresees_prices) and is_withdrawn.any():
        warn(
            f"{'A term takes its state' if reads else 'The stock is inferred'} from earlier "
            "choices, some of which this scenario withdraws. Pass the panel that they were made "
            "in, as in predict(scenario, baseline=panel)."
        )
    if (design.chosen < 0).any() and coded.composition.has_memory and design.lengths.max() > 1:
        warn(
            "This panel has no choices, so loyalty stays at its last known state on every "
            "occasion, and any stock only drains. To let them evolve, draw choices with "
            "`model.simulate` first."
        )
