"""Promotion experiments on common random numbers (Keane 1997, Table 9)."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple, final

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from dchoice.analysis.quantity import Thetas
from dchoice.data.design import Design
from dchoice.data.grid import Grid
from dchoice.data.reading.spelling import find
from dchoice.data.reading.values import Label, as_label
from dchoice.errors import DchoiceError, check_count, check_level, unknown
from dchoice.parts.coded import CodedModel
from dchoice.parts.simulation import Simulator, simulate_over
from dchoice.runtime.progress import waiting
from dchoice.tables import Report, Summary

_SEQUENCES = 100_000


class Plan(NamedTuple):
    """What is promoted, how and when; see `ChoiceFit.promotion`."""

    alternative: Any
    change: Mapping[str, Any]
    occasion: int
    horizon: int


@final
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Promotion(Report):
    """What a promotion does. The last three tables have columns `estimate`, `lower` and `upper`.

    Attributes:
        alternative: The promoted brand.
        baseline: Expected choices without the promotion, a row an occasion.
        promoted: The same with it.
        lift: The brand's proportional gain on the promoted occasion and on each later one.
        sources: The share of the immediate gain that comes from each other alternative.
        effects: `immediate_lift`; `carry_over`, the proportional gain over all the later
            occasions; and with an outside option the immediate gain's split into `switching` and
            `category_expansion`.
    """

    alternative: Label
    baseline: pd.DataFrame
    promoted: pd.DataFrame
    lift: pd.DataFrame
    sources: pd.DataFrame
    effects: pd.DataFrame

    def summary(self) -> Summary:
        """The effects, the lift by occasion and the sources, in percent."""
        rows = [
            self.effects,
            self.lift.rename("lift on occasion {}".format),
            self.sources.rename("gain from {}".format),
        ]
        cells = pd.concat(rows).map("{:.1%}".format).replace("nan%", "-")
        return Summary.of(f"Promotion of {self.alternative}", {}, cells, [])


def run_promotion(
    coded: CodedModel,
    estimate: Thetas,
    drawn: Thetas,
    grid: Grid,
    plan: Plan,
    paths: int | None,
    level: float,
    seed: int,
) -> Promotion:
    """Simulate over the rows of `estimate`, and for the intervals at each of the `drawn`."""
    check_level(level)
    design, changed, brand = _scenarios(coded, grid, plan)
    paths = -(-_SEQUENCES // len(design.lengths)) if paths is None else paths
    check_count("paths", paths)
    model, weights = coded.composition, coded.demand_weights(design)

    def tally(choices: np.ndarray) -> list[np.ndarray]:
        return [_tally(design, weights, each) for each in choices]

    with waiting("Promotion", 1 + len(drawn)) as advance:
        tallies = [tally(simulate_over(model, [design, changed], estimate, paths, seed))]
        # Every draw of the parameters meets the same shocks, so the intervals are of them alone.
        simulator = Simulator(model, [design, changed], paths)
        for theta in drawn:
            advance(1)
            tallies.append(tally(simulator(theta, seed)))
    counts = np.array(tallies)
    now = plan.occasion - 1
    before = counts[:, 0, now:]
    gain = (counts[:, 1] - counts[:, 0])[:, now:]
    if not gain[0].any():
        raise DchoiceError(
            "The promotion moved no simulated choice. Make it larger, or choose an occasion that "
            "the model does not condition on."
        )

    def table(values: Float[np.ndarray, "draws rows"], index: Any) -> pd.DataFrame:
        lower, upper = (
            pd.DataFrame(values[1:]).quantile([(1 - level) / 2, (1 + level) / 2]).to_numpy()
        )
        return pd.DataFrame({"estimate": values[0], "lower": lower, "upper": upper}, index)

    with np.errstate(divide="ignore", invalid="ignore"):
        lift = (gain / before)[..., brand]
        sources = -gain[:, 0] / gain[:, 0, [brand]]
        later = gain[:, 1:, brand].sum(axis=1) / before[:, 1:, brand].sum(axis=1)
    effects = {"immediate_lift": lift[:, 0], "carry_over": later}
    if not design.inside.all():
        expansion = sources[:, ~design.inside][:, 0]
        effects |= {"switching": 1 - expansion, "category_expansion": expansion}
    turns = pd.RangeIndex(1, counts.shape[2] + 1, name="occasion")
    labels = pd.Index(design.alternatives)
    return Promotion(
        alternative=design.alternatives[brand],
        baseline=pd.DataFrame(counts[0, 0], turns, labels),
        promoted=pd.DataFrame(counts[0, 1], turns, labels),
        lift=table(lift, turns[now:]),
        sources=table(np.delete(sources, brand, axis=1), labels.delete(brand)),
        effects=table(np.stack(list(effects.values()), axis=1), list(effects)),
    )


def _tally(
    design: Design,
    weights: Float[np.ndarray, " occasions"],
    choices: Int[np.ndarray, "occasions paths"],
) -> Float[np.ndarray, "turns alternatives"]:
    """The expected, weighted number of choices of each alternative on people's nth occasions."""
    weights = weights / choices.shape[1]
    turn = design.turn
    counts = (np.count_nonzero(choices == j, axis=1) for j in range(len(design.alternatives)))
    return np.stack([np.bincount(turn, weights * each) for each in counts], axis=1)


def _scenarios(coded: CodedModel, grid: Grid, plan: Plan) -> tuple[Design, Design, int]:
    """The occasions up to the horizon without and with the promotion, and the brand's position."""
    check_count("occasion", plan.occasion)
    check_count("horizon", plan.horizon, least=0)
    if not isinstance(plan.change, Mapping) or not plan.change:
        raise DchoiceError("`change` must map columns to changes, as in {'price': -0.5}.")
    design = coded.design(grid)
    grid.require_time_order()
    if (label := find(as_label(plan.alternative), design.alternatives)) is None:
        raise unknown("alternative", plan.alternative, design.alternatives)
    if plan.occasion > design.lengths.max():
        raise DchoiceError(
            f"Nobody has an occasion {plan.occasion}: the most is {design.lengths.max()}. "
            "Lower `occasion`."
        )
    brand = design.alternatives.index(label)
    variables = coded.variables(grid, design)
    occasions, alternatives = variables.cells
    promoted = (design.turn[occasions] == plan.occasion - 1) & (alternatives == brand)
    columns = {}
    for name, change in plan.change.items():
        column = variables.read(name, variables.is_worded(name))[0]
        numbers = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan, copy=True)
        is_text = np.isnan(numbers).all()
        values = column.to_numpy(object, copy=True) if is_text else numbers
        if is_text and not callable(change):
            raise DchoiceError(
                f"Column {name!r} holds text. Give a level, as in lambda _: 'large'."
            )
        values[promoted] = (
            change(values[promoted]) if callable(change) else values[promoted] + change
        )
        columns[name] = values
        if np.array_equal(design.x, variables.coded({name: values}).x):
            raise DchoiceError(
                f"Changing {name!r} for {label!r} changes nothing in the model. Name a column of "
                "the formula, and a brand that is on offer on that occasion."
            )
    changed = coded.design(grid.changed(columns))
    last = plan.occasion + plan.horizon
    return design.first(last), changed.first(last), brand
