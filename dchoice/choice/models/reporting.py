"""From an estimate of a choice model to its fit: the sample's facts, the advice and the doubts."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Int

from dchoice import runtime
from dchoice.choice.analysis.prediction import random_labels
from dchoice.choice.coded import CodedModel
from dchoice.choice.likelihood.person import ChoiceKernel
from dchoice.choice.likelihood.screening import caveats_of_order
from dchoice.choice.models.filled_prices import doubts_of_filling, filled_prices, in_words
from dchoice.choice.models.first_stage import TwoStep, widened
from dchoice.choice.results.fit import ChoiceFit
from dchoice.data.choices.grid import Grid
from dchoice.data.choices.panel import ChoicePanel, grid_of
from dchoice.data.choices.splits import SHARES, doubts_of_counts, worth_of
from dchoice.data.coding.design import Design
from dchoice.data.weights import are_counts, cluster_codes, head_counts
from dchoice.errors import check_seed, warn
from dchoice.estimation.inference.outcome import Estimate
from dchoice.estimation.inference.verdict import Advice

_TWO_STEPS = "Errors include the first stage, and the shocks that people share in {:,} markets."


class Checks(NamedTuple):
    """What a sample shows before any estimate: its warnings, and what a result keeps of them."""

    doubts: list[str]
    facts: dict[str, Any]
    diagnostics: dict[str, Any]
    stage: TwoStep | None

    @classmethod
    def of(cls, coded: CodedModel, design: Design, grid: Grid) -> Self:
        """Those of the order of choices, filled prices, split totals, and any first stage."""
        filled = filled_prices(coded, design, grid)
        doubts = caveats_of_order(coded, design) + doubts_of_filling(filled)
        facts: dict[str, Any] = {"notes": [in_words(filled)]} if filled else {}
        doubts += doubts_of_counts(grid)
        if grid.response == SHARES:
            facts["quasi"], doubts = True, doubts + _doubts_of_shares(coded, design)
        stage = TwoStep(coded, design, grid) if coded.formulas.endogenous else None
        if stage is not None:
            facts["first_stage"] = report = stage.report()
            doubts += stage.doubts(report)
            facts["notes"] = [*facts.get("notes", []), _TWO_STEPS.format(report["markets"])]
        return cls(doubts, facts, {"filled_prices": filled} if filled else {}, stage)


class FitBuilder:
    """All that a fit takes from the data, which can then be let go.

    `signs` maps the label of each taste whose distribution has the wrong sign to its warning.
    """

    def __init__(
        self,
        coded: CodedModel,
        design: Design,
        panel: ChoicePanel,
        kernel: ChoiceKernel,
        seed: int,
        cluster: str | None,
        signs: Mapping[str, str],
    ) -> None:
        self._coded, self._panel, self._signs = coded, panel, signs
        self.clusters = None if cluster is None else _clusters(grid_of(panel), cluster)
        self.advice = _advice(coded, kernel, signs)
        self._sample = sample_facts(coded, design) | {"seed": check_seed(seed), "cluster": cluster}
        self._checks = Checks.of(coded, design, grid_of(panel))
        self._sample |= self._checks.facts
        self.is_quasi = "quasi" in self._sample

    def fit(self, estimate: Estimate, issued: list[str], form: str, devices: int = 1) -> ChoiceFit:
        """The fit, after warning of whatever is doubtful and not `issued`."""
        estimate.diagnostics.update(devices=devices, form=form, **self._checks.diagnostics)
        if self._checks.stage is not None:
            estimate = widened(estimate, self._coded.composition, self._checks.stage, self.clusters)
        if (model := self._coded.composition).has_penalty:
            with runtime.precision():
                penalty = estimate.diagnostics["penalty"] = float(model.penalty(estimate.theta))
            estimate = dataclasses.replace(estimate, loglik=estimate.loglik + penalty)
        estimate.diagnostics["warnings"] += issued
        said = " ".join(estimate.diagnostics["warnings"])
        doubts = self._checks.doubts + [
            doubt for doubt in self._signs.values() if doubt not in said
        ]
        kinds = ("separation", "flat", "not_maximum") * (not estimate.converged)
        doubts += self._coded.remedies([k for kind in kinds for k in estimate.diagnostics[kind]])
        for message in doubts + self._coded.caveats(estimate.values):
            estimate.diagnostics["warnings"].append(message)
            warn(message)
        return ChoiceFit(self._coded, estimate, self._sample, self._panel)


def usual_starts(coded: CodedModel, kernel: ChoiceKernel) -> int:
    """A mixture has several maxima; simulated kernels make each start dearer."""
    return 1 if len(coded.class_names) < 2 else 3 if kernel.is_adaptive else 8


def sample_facts(coded: CodedModel, design: Design) -> dict[str, Any]:
    """The size of the sample that enters the likelihood, and a tally that tells it from others.

    Weights that are not all whole count no people, so they have a `weight_unit`: their mean.
    """
    weights = design.weights[design.person] * coded.composition.counted(design)
    counts_people = are_counts(design.weights)
    occasions, heads = int(np.count_nonzero(weights)), head_counts(design.weights)
    unit = 1.0 if counts_people else float(weights.sum() / occasions)
    repeats = design.repeats * (weights > 0)
    chosen = np.bincount(design.chosen, weights, len(design.alternatives))
    counts = np.column_stack([chosen, weights @ design.available])
    if (answers := design.answers) is not None:
        counts = np.vstack([counts, [weights @ (answers**k).sum(axis=1) for k in (1.0, 2.0)]])
    if (indicators := design.indicators) is not None:
        sums = [design.weights @ k for k in (~np.isnan(indicators), np.nan_to_num(indicators) ** 2)]
        counts = np.vstack([counts, np.column_stack(sums)])
    return {
        "people": int(heads @ (np.bincount(design.person, weights, len(heads)) > 0)),
        "occasions": occasions,
        "counted_occasions": int(heads[design.person[weights > 0]].sum()),
        "observations": float(weights @ repeats if counts_people else repeats.sum()),
        "weighted": bool((design.weights != 1).any()),
        "weight_unit": unit,
        "tally": sorted((counts / unit).tolist()),
    }


def _doubts_of_shares(coded: CodedModel, design: Design) -> list[str]:
    """Where anything is integrated out, it matters how much one answer is taken to say."""
    if coded.integration is None and not coded.class_names:
        return []
    assert design.answers is not None
    worth = worth_of(design.answers)
    return [
        f"Each set of shares counts as {worth} choice{'s' * (worth > 1)}. The data do not settle "
        "that number, and spreads, classes, each person's tastes and a posterior's intervals all "
        "depend on it: too small a number hides how people differ. To try another, scale the "
        "shares to that total and pass response='counts'. A plain logit does not depend on it."
    ]


def _advice(coded: CodedModel, kernel: ChoiceKernel, signs: Mapping[str, str]) -> Advice:
    """The remedies that this model does not have already."""
    lasting = coded.class_names or random_labels(coded)
    draws = "" if kernel.is_adaptive else "The default `integration` needs fewer."
    if kernel.has_inner_grid:
        draws = f"{draws * bool(kernel.method)} For each occasion's integral, raise `within_draws`."
    return Advice(
        separation=" ".join(signs.values()),
        decay="" if lasting else "It often means that lasting tastes are missing, so add them.",
        simulation=draws.strip(),
    )


def _clusters(grid: Grid, column: str) -> Int[np.ndarray, " people"]:
    return cluster_codes(grid.by_person(column, "a cluster"), grid.weights, column)
