"""Promotion experiments on common random numbers (Keane 1997, Table 9; Keane 2013, section 5)."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple, final

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from dchoice.choice.coded import CodedModel
from dchoice.choice.simulation import Simulator, simulate_over
from dchoice.data.choices.grid import Grid
from dchoice.data.coding.design import Design
from dchoice.errors import DchoiceError, check_count, check_level, unknown, warn
from dchoice.estimation.inference.intervals import with_level
from dchoice.io.spelling import find
from dchoice.io.values import Label, as_label
from dchoice.results.quantity import Thetas
from dchoice.runtime.progress import waiting
from dchoice.tables import Report, Summary, summary_of

_SEQUENCES = 100_000
_SPLIT = ["switching", "category_expansion", "cannibalisation"]
# The paths are dealt into so many, whose spread gives the simulation error.
_BLOCKS = 16
# The share of the gain that the last occasion may still move, and of people who may leave before
# it, without a note that the split is cut short.
_UNFINISHED, _LEAVERS = 0.02, 0.1
_CUT_SHORT = "so the split is cut short"


class Deal(NamedTuple):
    """What is promoted, how and when; see `ChoiceFit.promotion`."""

    alternative: Any
    change: Mapping[str, Any]
    occasion: int
    horizon: int
    duration: int | None
    margins: float | Mapping[Any, float] | None
    price: str

    @property
    def turns(self) -> slice:
        """Those of the promotion, from 0."""
        return slice(self.occasion - 1, self.occasion - 1 + (self.duration or 1 + self.horizon))

    @property
    def last(self) -> int:
        """How many occasions are simulated."""
        return self.turns.stop + (0 if self.duration is None else self.horizon)


@final
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Promotion(Report):
    """What a promotion does. From `lift` on, tables have columns `estimate`, `lower` and `upper`.

    Attributes:
        alternative: The promoted brand.
        baseline: Expected choices without the promotion, a row an occasion.
        promoted: The same with it.
        lift: The brand's proportional gain on the first promoted occasion and on each later one.
        sources: The share of that first occasion's gain that comes from each other alternative.
        effects: `immediate_lift`; `carry_over`, the proportional gain over the occasions after
            the promotion; and with an outside option, `switching` and `category_expansion` on the
            first occasion alone.
        split: Where the gain during the promotion comes from, over all the occasions: rivals'
            sales (`switching`), the outside option (`category_expansion`), and the brand's own
            later sales (`cannibalisation`). They sum to one.
        dip: The brand's proportional loss on the `next` occasion after the promotion, and the
            `purchases` that it loses on all of those. Both are negative if it gains.
        profit: With `margins`, the change in profit `during` the promotion, `after` it, and in
            `total`, over all the people.
        simulation_error: The largest standard error that the `paths` leave in a share of `split`.
        notes: What the summary says below the table.
    """

    alternative: Label
    baseline: pd.DataFrame
    promoted: pd.DataFrame
    lift: pd.DataFrame
    sources: pd.DataFrame
    effects: pd.DataFrame
    split: pd.DataFrame
    dip: pd.DataFrame
    profit: pd.DataFrame | None
    simulation_error: float
    notes: list[str]

    def tidy(self) -> pd.DataFrame:
        """All the tables in one, as `dc.compare` sets promotions side by side."""
        return pd.concat([self._shares(), self._amounts()])

    def summary(self) -> Summary:
        """The effects, the lift by occasion, the sources and the split, and any profit."""
        shown = [self._shares().map("{:.1%}".format), self._amounts().map("{:,.2f}".format)]
        cells = pd.concat(shown).replace(["nan%", "nan"], "-")
        facts = {"Simulation": f"error of {self.simulation_error:.1%} in the split"}
        return summary_of(f"Promotion of {self.alternative}", facts, cells, self.notes)

    def _shares(self) -> pd.DataFrame:
        rows = [
            self.effects,
            self.lift.rename("lift on occasion {}".format),
            self.sources.rename("gain from {}".format),
            self.split.rename("split: {}".format),
            self.dip.iloc[:1].rename("dip: {} occasion".format),
        ]
        return pd.concat(rows)

    def _amounts(self) -> pd.DataFrame:
        profit = [] if self.profit is None else [self.profit.rename("profit: {}".format)]
        return pd.concat([self.dip.iloc[1:].rename("dip: {}".format), *profit])


def run_promotion(
    coded: CodedModel,
    estimate: Thetas,
    drawn: Thetas,
    grid: Grid,
    plan: Deal,
    paths: int | None,
    level: float,
    seed: int,
) -> Promotion:
    """Simulate over the rows of `estimate`, and for the intervals at each of the `drawn`."""
    check_level(level)
    design, changed, brand, repriced = _scenarios(coded, grid, plan)
    margins = _margins(plan, design, brand)
    paths = -(-_SEQUENCES // len(design.lengths)) if paths is None else paths
    check_count("paths", paths)
    models, weights = [coded.composition], coded.demand_weights(design)
    if plan.duration is None and coded.composition.foresees_prices:
        models.append(
            models[0].with_terms(lambda k: k._foreseeing(design, changed, plan.turns.start))
        )

    def tally(choices: list[np.ndarray]) -> np.ndarray:
        """A last column holds what the change in price brings in."""
        tables = [_tally(design, weights, each) for each in (choices[0][0], choices[-1][1])]
        cost = _tally(design, weights * repriced, choices[-1][1])[:, [brand]]
        return np.stack([np.hstack([table, k * cost]) for k, table in enumerate(tables)])

    with waiting("Promotion", 1 + len(drawn)) as advance:
        designs = [design, changed]
        choices = [simulate_over(each, designs, estimate, paths, seed) for each in models]
        tallies, blocks = [tally(choices)], min(_BLOCKS, paths)
        parts = np.array([tally([own[..., k::blocks] for own in choices]) for k in range(blocks)])
        # Every draw of the parameters meets the same shocks, so the intervals are of them alone.
        simulators = [Simulator(each, designs, paths) for each in models]
        for theta in drawn:
            advance(1)
            tallies.append(tally([each(theta, seed) for each in simulators]))
    result = _reported(np.array(tallies), parts, design, plan, brand, margins, level)
    # A stock pays the gain back slowly, so that a short horizon would hide much of the loss.
    if any(part.calendar and part.follows_choices for part in coded.composition.terms):
        for note in (each for each in result.notes if _CUT_SHORT in each):
            warn(note)
    return result


def _sources_of(
    gain: Float[np.ndarray, "draws turns alternatives"], length: int, brand: int, inside: np.ndarray
) -> tuple[Float[np.ndarray, "draws 3"], Float[np.ndarray, "draws 1"]]:
    """The losses of the `_SPLIT`, and the gain during the first `length` turns that they sum to."""
    is_rival = inside & (np.arange(len(inside)) != brand)
    losses = gain[..., is_rival], gain[..., ~inside], gain[:, length:, [brand]]
    lost = -np.stack([each.sum(axis=(1, 2)) for each in losses], axis=1)
    return lost, gain[:, :length, [brand]].sum(axis=1)


def _reported(
    tallies: Float[np.ndarray, "draws 2 turns alternatives+1"],
    blocks: Float[np.ndarray, "blocks 2 turns alternatives+1"],
    design: Design,
    plan: Deal,
    brand: int,
    margins: Float[np.ndarray, " alternatives"] | None,
    level: float,
) -> Promotion:
    counts, now, length = tallies[..., :-1], plan.turns.start, plan.turns.stop - plan.turns.start
    before, moves = counts[:, 0, now:], (tallies[:, 1] - tallies[:, 0])[:, now:]
    gain = moves[..., :-1]
    if not gain[0].any():
        raise DchoiceError(
            "The promotion moved no simulated choice. Make it larger, or choose an occasion that "
            "the model does not condition on."
        )

    def table(values: Float[np.ndarray, "draws rows"], index: Any) -> pd.DataFrame:
        lower, upper = (
            pd.DataFrame(values[1:]).quantile([(1 - level) / 2, (1 + level) / 2]).to_numpy()
        )
        columns = {"estimate": values[0], "lower": lower, "upper": upper}
        return with_level(pd.DataFrame(columns, index) + 0.0, level)

    def named(**rows: np.ndarray) -> pd.DataFrame:
        return table(np.stack(list(rows.values()), axis=1), list(rows))

    lost, during = _sources_of(gain, length, brand, design.inside)
    parts = _sources_of((blocks[:, 1] - blocks[:, 0])[:, now:, :-1], length, brand, design.inside)
    with np.errstate(divide="ignore", invalid="ignore"):
        lift = (gain / before)[..., brand]
        sources = -gain[:, 0] / gain[:, 0, [brand]]
        later = gain[:, length:, brand].sum(axis=1) / before[:, length:, brand].sum(axis=1)
        split = lost / during
        misses = (parts[0] - split[0] * parts[1]) / during[0]
        noise = np.sqrt((misses**2).mean(axis=0).max() / np.float64(len(blocks) - 1))
    following = lift[:, length] if length < lift.shape[1] else np.nan * lift[:, 0]
    effects = {"immediate_lift": lift[:, 0], "carry_over": later}
    if not design.inside.all():
        expansion = sources[:, ~design.inside][:, 0]
        effects |= {"switching": 1 - expansion, "category_expansion": expansion}
    profit = None
    if margins is not None:
        first, rest = (each.sum(axis=1) for each in np.split(moves @ [*margins, 1], [length], 1))
        profit = named(during=first, after=rest, total=first + rest)
    turns = pd.RangeIndex(1, counts.shape[2] + 1, name="occasion")
    labels = pd.Index(design.alternatives)
    return Promotion(
        alternative=design.alternatives[brand],
        baseline=pd.DataFrame(counts[0, 0], turns, labels),
        promoted=pd.DataFrame(counts[0, 1], turns, labels),
        lift=table(lift, turns[now:]),
        sources=table(np.delete(sources, brand, axis=1), labels.delete(brand)),
        effects=named(**effects),
        split=table(split, _SPLIT),
        dip=named(next=-following, purchases=lost[:, 2]),
        profit=profit,
        simulation_error=float(noise),
        notes=[
            f"Intervals cover {100 * level:g}%.",
            *_notes(plan, counts[0, 0, now:].sum(axis=1), gain[0, :, brand], noise),
        ],
    )


def _notes(plan: Deal, people: np.ndarray, gains: np.ndarray, noise: float) -> list[str]:
    """`people` and the brand's `gains` are by occasion, from the first promoted one."""
    length = plan.turns.stop - plan.turns.start
    is_moved = bool(gains[length:].any())
    left = 1 - people[-1] / people[0] if len(people) == plan.last - plan.turns.start else 1.0
    notes = {
        "The split follows every occasion, and the `gain from` rows only the first.": is_moved,
        f"The effect has not ended by the last occasion, {_CUT_SHORT}. Raise `horizon`.": (
            is_moved and abs(gains[-1] / gains[:length].sum()) > np.fmax(_UNFINISHED, noise)
        ),
        f"{left:.0%} of the people have no occasion {plan.last}, {_CUT_SHORT}. Pass a panel of "
        "those who do.": is_moved and left > _LEAVERS,
        f"{plan.price!r} does not change, so the promotion costs nothing in `profit`.": (
            plan.margins is not None and find(plan.price, plan.change) is None
        ),
    }
    return [note for note, applies in notes.items() if applies]


def _margins(plan: Deal, design: Design, brand: int) -> Float[np.ndarray, " alternatives"] | None:
    if plan.margins is None:
        return None
    own = design.alternatives[brand]
    given = plan.margins if isinstance(plan.margins, Mapping | pd.Series) else {own: plan.margins}
    margins = np.zeros(len(design.alternatives))
    brands = [
        k for k, is_inside in zip(design.alternatives, design.inside, strict=True) if is_inside
    ]
    for name, margin in given.items():
        if (label := find(as_label(name), brands)) is None:
            raise unknown("alternative in `margins`:", name, brands)
        if np.ndim(margin) or not _is_amount(margin):
            raise DchoiceError(f"A margin must be a number, in units of price, not {margin!r}.")
        margins[design.alternatives.index(label)] = margin
    if not any(find(as_label(name), brands) == own for name in given.keys()):  # noqa: SIM118
        raise DchoiceError(f"`margins` lacks the promoted {own!r}, which bears the cut. Add it.")
    return margins


def _is_amount(value: Any) -> bool:
    """Whether it is one finite number, or an array of them."""
    own = np.asarray(value)
    return own.dtype.kind in "biuf" and bool(np.isfinite(own).all())


def _tally(
    design: Design,
    weights: Float[np.ndarray, " occasions"],
    choices: Int[np.ndarray, "occasions paths"],
) -> Float[np.ndarray, "turns alternatives"]:
    """The expected, weighted number of choices of each alternative on people's nth occasions."""
    rows = np.flatnonzero(weights)
    weights, turn, choices = weights[rows] / choices.shape[1], design.turn[rows], choices[rows]
    counts = (np.count_nonzero(choices == j, axis=1) for j in range(len(design.alternatives)))
    return np.stack([np.bincount(turn, weights * k, design.lengths.max()) for k in counts], axis=1)


def _scenarios(
    coded: CodedModel, grid: Grid, plan: Deal
) -> tuple[Design, Design, int, Float[np.ndarray, " occasions"]]:
    """The occasions without and with the promotion, the brand's place, and its change in price."""
    check_count("occasion", plan.occasion)
    check_count("horizon", plan.horizon, least=0)
    check_count("duration", 1 if plan.duration is None else plan.duration)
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
    turns = design.turn[occasions]
    promoted = (turns >= plan.turns.start) & (turns < plan.turns.stop) & (alternatives == brand)
    columns, repriced = {}, np.zeros(len(design.chosen))
    for name, change in plan.change.items():
        column = variables.read(name, variables.is_worded(name))[0]
        numbers = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan, copy=True)
        is_text = np.isnan(numbers).all()
        values = column.to_numpy(object, copy=True) if is_text else numbers
        if is_text and not callable(change):
            raise DchoiceError(
                f"Column {name!r} holds text. Give a level, as in lambda _: 'large'."
            )
        if not callable(change) and not _is_amount(change):
            raise DchoiceError(
                f"The change in {name!r} must be a number to add, or a function, not {change!r}."
            )
        values[promoted] = (
            change(values[promoted]) if callable(change) else values[promoted] + change
        )
        columns[name] = values
        if find(plan.price, [name]) is not None and not is_text:
            repriced[occasions[promoted]] = values[promoted] - column.to_numpy()[promoted]
        if np.array_equal(design.x, variables.coded({name: values}).x):
            raise DchoiceError(
                f"Changing {name!r} for {label!r} changes nothing in the model. Name a column of "
                "the formula, and a brand that is on offer on that occasion."
            )
    changed = coded.design(grid.changed(columns))
    return (
        design.first(plan.last),
        changed.first(plan.last),
        brand,
        repriced[design.turn < plan.last],
    )
