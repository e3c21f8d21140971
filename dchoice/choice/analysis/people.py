"""A choice model's demand on a panel of people."""

import dataclasses
import functools
from typing import final

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, PyTree

from dchoice import runtime
from dchoice.choice.analysis.sample import Members, Rows, Sample
from dchoice.choice.coded import CodedModel
from dchoice.choice.demand import ChoiceDemand, Draws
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
    """See `ChoiceDemand` for `whose`.

    Args:
        coded, grid, design: The model, the panel, and its occasions as the model codes them.
            Only `variables` need the panel.
        seed: Fixes the points.
        summed: Whether only sums over people are wanted.
        passes: Over how many thetas the results will be averaged.
        points: About how many a person has, if not as many as those call for.
    """

    outcome = "probability"

    def __init__(
        self,
        coded: CodedModel,
        grid: Grid | None,
        design: Design,
        whose: str,
        seed: int,
        summed: bool = True,
        passes: float = 1,
        points: int | None = None,
    ) -> None:
        self._coded, self._grid, self._whose, self._seed = coded, grid, whose, seed
        self.design, model, integration = design, coded.composition, coded.integration
        with runtime.precision():
            self._model = model.for_any_path(design) if whose == "paths" else model
        self.lengths, self.weights = design.lengths, coded.demand_weights(design)
        self.width = design.width
        self.outcomes = pd.Index(design.alternatives)
        self.brands = self.outcomes[design.inside]
        self.class_names, self.tastes = list(coded.class_names), model.tastes
        self.follows_past = whose == "person" and bool(model.tastes.random or model.classes)
        each = model.normals + model.rule.uniforms
        self._dimensions = model.tastes.normal.latent + int(design.lengths.max()) * each
        self._is_shifted = summed or bool(points) or (whose != "population" and each > 0)
        # With the fit's own plain draws, conditional predictions multiply to its likelihood.
        is_plain = integration is not None and integration.method == "frequency"
        self._own = integration if is_plain and whose == "person" and not summed else None
        most = _PATHS if whose == "paths" else _POINTS_BY_OCCASION if each else _POINTS
        wanted = _ALL_POINTS[whose] / len(design.chosen) if summed else most
        self._points = 2 ** int(np.log2(np.clip(wanted / passes, _FEWEST[whose], most)))
        if points is not None:
            self._points, self._own = 2 ** int(np.log2(points)), None
        if self._own is not None:
            self._points = self._own.size
        elif not self._dimensions and whose != "paths":
            self._points = 1
        self.work = len(design.alternatives) * self._points * max(1, len(self.class_names))
        self.work *= (
            1
            if model.answer is None or whose != "person"
            else model.answer.work(len(self.outcomes))
        )
        self.work *= (1 + model.work) * max(1, 3 * model.rule.uniforms)

    @classmethod
    def observed(
        cls, coded: CodedModel, grid: Grid, seed: int, design: Design | None = None, passes: int = 1
    ) -> "People":
        """Everyone in their observed states, with tastes that go with those if there are any."""
        design = coded.design(grid) if design is None else design
        warn_of_unknown_past(coded, design)
        whose = "person" if coded.composition.has_memory else "population"
        return cls(coded, grid, design, whose, seed, passes=passes)

    @functools.cached_property
    def variables(self) -> Variables:
        assert self._grid is not None
        return self._coded.variables(self._grid, self.design)

    def demand(self, turn: int) -> ChoiceDemand:
        dimensions = self._dimensions * (self._own is None)
        seed = self._seed + turn
        points = lattice("sobol", seed, np.zeros(1, int), dimensions, self._points)[0]
        return ChoiceDemand(
            self._model, points, self.design.inside, np.uint32(seed % 2**32), self._whose
        )

    def unit(self, members: Members) -> tuple[ChoiceSets, PyTree]:
        sets, model = self.sets(self.design, members), self._model
        if self._own is not None:
            count = model.tastes.normal.latent + sets.x.shape[1] * model.normals
            return sets, Draws(
                members,
                np.zeros((len(members), 0), np.uint32),
                self._own.normals(members, self._seed, count),
            )
        shifts = lattice("random", self._seed, members, self._dimensions, 1)[..., 0]
        return sets, Draws(members, shifts * self._is_shifted)

    def sets(self, design: Design, members: Members) -> ChoiceSets:
        """These people's choice sets in any design of their occasions."""
        return self._model.choice_sets(design, members)

    def rows_of(self, members: Members) -> tuple[Rows, Bool[np.ndarray, "members occasions"]]:
        return self.design.rows_of(members)

    def involved(self, columns: Bool[np.ndarray, " columns"]) -> list[int]:
        return self._model.involved(columns)

    def is_crossed(self, columns: Bool[np.ndarray, " columns"]) -> bool:
        terms = self._model.terms
        return bool(self._model.readers(columns)) or not all(k.about.is_additive for k in terms)

    def movers(self, as_trait: bool) -> Bool[np.ndarray, "movers alternatives"]:
        inside = self.design.inside
        return inside[None] if as_trait else np.eye(len(inside), dtype=bool)[inside]

    def add_up(
        self, members: Members, tables: Float[np.ndarray, "members movers alternatives terms"]
    ) -> Float[np.ndarray, "brands outcomes terms"]:
        return tables.sum(axis=0)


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
    before, after = aligned(coded.design(baseline), coded.design(changed))
    kept = dataclasses.replace(after, chosen=before.chosen, answers=before.answers)
    if (
        coded.composition.has_memory
        and (after.chosen != before.chosen)[kept.possible & after.possible].any()
    ):
        raise DchoiceError(
            "The scenario has other choices than its panel, but the past is the panel's own in "
            "both. Keep the choices, or build the scenario with choice=None."
        )
    return before, kept


def warn_of_unknown_past(coded: CodedModel, design: Design) -> None:
    """Warn that memory cannot follow choices that the panel lacks, or has withdrawn."""
    if coded.composition.foresees_prices and ((design.chosen >= 0) & ~design.possible).any():
        warn(
            "The stock is inferred from earlier choices, some of which this scenario withdraws. "
            "Pass the panel that they were made in, as in predict(scenario, baseline=panel)."
        )
    if (design.chosen < 0).any() and coded.composition.has_memory and design.lengths.max() > 1:
        warn(
            "This panel has no choices, so loyalty stays at its last known state on every "
            "occasion, and any stock only drains. To let them evolve, draw choices with "
            "`model.simulate` first."
        )
