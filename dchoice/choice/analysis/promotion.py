"""Promotion experiments on common random numbers (Keane 1997, Table 9; Keane 2013, section 5)."""

import contextlib
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, final

import numpy as np
import pandas as pd
from jaxtyping import Float, Shaped

from dchoice import limits
from dchoice.choice.coded import CodedModel
from dchoice.choice.simulation import Simulator, simulate_over
from dchoice.data.choices.grid import Grid
from dchoice.data.coding.design import Design
from dchoice.errors import (
    DchoiceError,
    check_count,
    check_level,
    kept_warnings,
    warn,
    warn_of_ignored,
)
from dchoice.estimation.inference.intervals import with_level
from dchoice.io.spelling import find
from dchoice.io.values import Label, place_of
from dchoice.results.quantity import Thetas
from dchoice.runtime.progress import waiting
from dchoice.tables import Report, Summary, summary_of

_SEQUENCES = 100_000
_SPLIT, _LARGER = ["switching", "category_expansion", "cannibalisation"], "larger_purchases"
# The paths are dealt into so many, whose spread gives the simulation error.
_BLOCKS = 16
# The share of the gain that the last occasion may still move, and of people who may leave before
# it, without a note that the split is cut short.
_UNFINISHED, _LEAVERS = 0.02, 0.1
_CUT_SHORT = "so the split is cut short"

# Without and with the promotion: choices or units; the occasions with a purchase; and what the
# change in price brings in.
Tallies = Float[np.ndarray, "draws 2 turns alternatives+2"]


@final
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Promotion(Report):
    """What a promotion does. From `lift` on, tables have columns `estimate`, `lower` and `upper`.

    If the model's answers are quantities, sales are units. The `effects`, `sources` and `split`
    then also have `larger_purchases`: the category's gain from buying more at once. What is left
    to `category_expansion` is the further purchases, at their usual size.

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


@dataclasses.dataclass
class Deal:
    """What is promoted on a panel, how and when; see `ChoiceFit.promotion`."""

    coded: CodedModel
    grid: Grid
    alternative: Any
    change: Mapping[str, Any]
    occasion: int
    horizon: int
    duration: int | None
    margins: float | Mapping[Any, float] | None
    price: str

    def __post_init__(self) -> None:
        check_count("occasion", self.occasion)
        check_count("horizon", self.horizon, least=0)
        check_count("duration", 1 if self.duration is None else self.duration)
        is_mapping = isinstance(self.change, Mapping) and self.change
        if not is_mapping or not all(isinstance(name, str) for name in self.change):
            raise DchoiceError("`change` must map columns to changes, as in {'price': -0.5}.")
        warn_of_ignored(
            "there are no `margins`", price=self.margins is None and self.price != "price"
        )
        design = self.coded.design(self.grid)
        self.grid.require_time_order()
        self._brand = place_of("alternative", self.alternative, design.alternatives)
        if self.occasion > design.lengths.max():
            raise DchoiceError(
                f"Nobody has an occasion {self.occasion}: the most is {design.lengths.max()}. "
                "Lower `occasion`."
            )
        # The promotion's first turn, from 0; how many it lasts; and how many are simulated.
        self._first, self._length = self.occasion - 1, self.duration or 1 + self.horizon
        self._last = self._first + (self.duration or 1) + self.horizon
        changed, repriced = self._applied(design)
        self._designs = design.first(self._last), changed.first(self._last)
        self._design, self._repriced = self._designs[0], repriced[design.turn < self._last]

    def run(
        self, estimate: Thetas, drawn: Thetas, paths: int | None, level: float, seed: int
    ) -> Promotion:
        """Simulate over the rows of `estimate`, and for the intervals at each of the `drawn`."""
        check_level(level)
        design, model, margins = self._design, self.coded.composition, self._margins()
        paths = -(-_SEQUENCES // len(design.lengths)) if paths is None else paths
        check_count("paths", paths, most=limits.DRAWS)
        designs, models, weights = self._designs, [model], self.coded.demand_weights(design)
        if self.duration is None and model.foresees_prices:
            models.append(model.with_terms(lambda k: k._foreseeing(*designs, self._first)))

        def tally(choices: list[np.ndarray]) -> np.ndarray:
            tables = [_tally(design, weights, k) for k in (choices[0][0], choices[-1][1])]
            cost = _tally(design, weights * self._repriced, choices[-1][1])[:, [self._brand]]
            return np.stack([np.hstack([table, k * cost]) for k, table in enumerate(tables)])

        with waiting("Promotion", 1 + len(drawn)) as advance:
            choices = [simulate_over(k, designs, estimate, paths, seed) for k in models]
            tallies, count = [tally(choices)], min(_BLOCKS, paths)
            blocks = [tally([table[..., k::count] for table in choices]) for k in range(count)]
            # Every draw of the parameters meets the same shocks, so intervals are of them alone.
            simulators = [Simulator(k, designs, paths) for k in models]
            for theta in drawn:
                advance(1)
                tallies.append(tally([simulate(theta, seed) for simulate in simulators]))
        result = self._reported(np.array(tallies), np.array(blocks), margins, level)
        # A stock pays the gain back slowly, so that a short horizon would hide much of the loss.
        if any(part.calendar and part.follows_choices for part in model.terms):
            for note in (note for note in result.notes if _CUT_SHORT in note):
                warn(note)
        return result

    def _applied(self, design: Design) -> tuple[Design, Float[np.ndarray, " occasions"]]:
        """The design with the promotion, and the brand's change in price."""
        variables, label = self.coded.variables(self.grid, design), design.alternatives[self._brand]
        occasions, alternatives = variables.cells
        since = design.turn[occasions] - self._first
        promoted = (since >= 0) & (since < self._length) & (alternatives == self._brand)
        columns, repriced = {}, np.zeros(len(design.chosen))
        for name, change in self.change.items():
            column = variables.read(name, variables.is_worded(name))[0]
            numbers = pd.to_numeric(column, errors="coerce").to_numpy(float, True, np.nan)
            is_text = np.isnan(numbers).all()
            columns[name] = values = column.to_numpy(object, copy=True) if is_text else numbers
            if is_text and not callable(change):
                raise DchoiceError(
                    f"Column {name!r} holds text. Give a level, as in lambda _: 'large'."
                )
            before = values[promoted]
            if callable(change):
                values[promoted] = _returned(change(before), before, name, is_text)
            elif not _is_amount(change):
                raise DchoiceError(
                    f"The change in {name!r} must be a number to add, a list of those with one for "
                    f"each occasion of the `duration`, or a function, not {change!r}."
                )
            elif isinstance(change, pd.Series):
                owners = design.person[occasions[promoted]]
                values[promoted] += self._by_person(change, name)[owners]
            else:
                values[promoted] += self._amounts(change, name, since[promoted])
            if find(self.price, [name]) is not None and not is_text:
                repriced[occasions[promoted]] = values[promoted] - column.to_numpy()[promoted]
            if np.array_equal(design.x, variables.coded({name: values}).x):
                raise DchoiceError(
                    f"Changing {name!r} for {label!r} changes nothing in the model. Name a column "
                    "of the formula, and a brand that is on offer on that occasion."
                )
        with kept_warnings() as self._doubts:
            variables.links.warn_of_moving(self.change)
            variables.links.warn_of_choices()
        return self.coded.design(self.grid.changed(columns)), repriced

    def _amounts(self, change: Any, name: str, turns: np.ndarray) -> Float[np.ndarray, " #rows"]:
        """Those of the promoted rows, from one for all, for each of the turns, or for each row."""
        path = np.atleast_1d(np.asarray(change, float))
        if path.shape == (self._length,):
            return path[turns]
        if path.shape not in ((1,), turns.shape):
            remedy = f", or pass duration={len(path)}" * (path.ndim == 1 and len(path) > 0)
            raise DchoiceError(
                f"The change in {name!r} has {' by '.join(map(str, path.shape))} amounts, and the "
                f"promotion covers {self._length:,} occasion(s). Give one for each{remedy}."
            )
        return path

    def _by_person(self, change: pd.Series, name: str) -> Float[np.ndarray, " people"]:
        people = self.grid.occasions.people
        is_by_id = change.index.is_unique and change.index.name in (None, people.name)
        if not (is_by_id and people.isin(change.index).all()):
            raise DchoiceError(f"A series of changes in {name!r} must have each person's, by id.")
        return change.reindex(people).to_numpy(float)

    def _margins(self) -> Float[np.ndarray, " alternatives"] | None:
        if (given := self.margins) is None:
            return None
        labels, inside = self._design.alternatives, np.flatnonzero(self._design.inside)
        brands, label = [labels[k] for k in inside], labels[self._brand]
        margins = np.full(len(labels), np.nan)
        for name, margin in given.items() if hasattr(given, "items") else [(label, given)]:
            place = inside[place_of("alternative in `margins`:", name, brands)]
            if np.ndim(margin) or not _is_amount(margin):
                raise DchoiceError(f"A margin must be a number, in units of price, not {margin!r}.")
            margins[place] = margin
        if np.isnan(margins[self._brand]):
            raise DchoiceError(
                f"`margins` lacks the promoted {label!r}, which bears the cut. Add it."
            )
        return np.nan_to_num(margins)

    def _split(self, tallies: Tallies) -> tuple[Float[np.ndarray, "draws parts"], np.ndarray]:
        """The parts of the split, and the gain during the promotion that they sum to."""
        gain = (tallies[:, 1] - tallies[:, 0])[:, self._first :, :-2]
        inside, is_brand = self._design.inside, np.arange(gain.shape[-1]) == self._brand
        during, after = np.split(gain[..., is_brand], [self._length], axis=1)
        switching, later = (-k.sum(axis=(1, 2)) for k in (gain[..., inside & ~is_brand], after))
        expansion, *larger = self._growth(tallies[:, :, self._first :].sum(axis=2))
        return np.stack([switching, expansion, later, *larger], axis=1), during.sum(axis=1)

    def _growth(self, totals: Float[np.ndarray, "draws 2 alternatives+2"]) -> list[np.ndarray]:
        """The category's gain from more purchases, and for quantities, from larger ones."""
        if not self.coded.composition.counts_units:
            return [-np.diff(totals[..., :-2] @ ~self._design.inside)[:, 0]]
        units, purchases = totals[..., :-2] @ self._design.inside, totals[..., -2]
        expansion = np.diff(purchases)[:, 0] * units[:, 0] / np.maximum(purchases[:, 0], 1e-300)
        return [expansion, np.diff(units)[:, 0] - expansion]

    def _reported(
        self, tallies: Tallies, blocks: Tallies, margins: np.ndarray | None, level: float
    ) -> Promotion:
        design, brand, now, length = self._design, self._brand, self._first, self._length
        counts, moves = tallies[..., :-2], (tallies[:, 1] - tallies[:, 0])[:, now:]
        before, gain = counts[:, 0, now:], moves[..., :-2]
        if not gain[0].any():
            raise DchoiceError(
                "The promotion moved no simulated choice. Make it larger, or choose an occasion "
                "that the model does not condition on."
            )

        def table(values: Float[np.ndarray, "draws rows"], index: Sequence) -> pd.DataFrame:
            ends = pd.DataFrame(values[1:]).quantile([(1 - level) / 2, (1 + level) / 2]).to_numpy()
            columns = {"estimate": values[0], "lower": ends[0], "upper": ends[1]}
            return with_level(pd.DataFrame(columns, index) + 0.0, level)

        def named(**rows: np.ndarray) -> pd.DataFrame:
            return table(np.stack(list(rows.values()), axis=1), list(rows))

        (lost, during), (block_lost, block_during) = self._split(tallies), self._split(blocks)
        with np.errstate(divide="ignore", invalid="ignore"):
            lift = (gain / before)[..., brand]
            sources = -gain[:, 0] / gain[:, 0, [brand]]
            expansion, *larger = (k / gain[:, 0, brand] for k in self._growth(tallies[:, :, now]))
            later = gain[:, length:, brand].sum(axis=1) / before[:, length:, brand].sum(axis=1)
            split = lost / during
            misses = (block_lost - split[0] * block_during) / during[0]
            noise = np.sqrt((misses**2).mean(axis=0).max() / np.float64(len(blocks) - 1))
        following = lift[:, length] if length < lift.shape[1] else np.nan * lift[:, 0]
        effects = {"immediate_lift": lift[:, 0], "carry_over": later}
        origins = pd.Index(design.alternatives)
        if larger or not design.inside.all():
            effects |= {"switching": 1 - expansion - sum(larger), "category_expansion": expansion}
        if larger:
            effects[_LARGER], sources[:, ~design.inside] = larger[0], expansion[:, None]
            added = {"category_expansion": expansion} if design.inside.all() else {}
            added[_LARGER] = larger[0]
            sources = np.column_stack([sources, *added.values()])
            origins = pd.Index([*origins, *added])
        profit = None
        if margins is not None:
            first, rest = (k.sum(axis=1) for k in np.split(moves @ [*margins, 0, 1], [length], 1))
            profit = named(during=first, after=rest, total=first + rest)
        turns = pd.RangeIndex(1, counts.shape[2] + 1, name="occasion")
        labels = pd.Index(design.alternatives)
        weights = self.coded.demand_weights(design)
        notes = self._notes(np.bincount(design.turn, weights)[now:], gain[0, :, brand], noise)
        return Promotion(
            alternative=design.alternatives[brand],
            baseline=pd.DataFrame(counts[0, 0], turns, labels),
            promoted=pd.DataFrame(counts[0, 1], turns, labels),
            lift=table(lift, turns[now:]),
            sources=table(np.delete(sources, brand, axis=1), origins.delete(brand)),
            effects=named(**effects),
            split=table(split, _SPLIT + [_LARGER] * len(larger)),
            dip=named(next=-following, purchases=lost[:, 2]),
            profit=profit,
            simulation_error=float(noise),
            notes=[f"Intervals cover {100 * level:g}%.", *notes, *self._doubts],
        )

    def _notes(self, people: np.ndarray, gains: np.ndarray, noise: float) -> list[str]:
        """`people` and the brand's `gains` are by occasion, from the first promoted one."""
        is_moved, during = bool(gains[self._length :].any()), gains[: self._length].sum()
        left = 1 - people[-1] / people[0] if len(people) == self._last - self._first else 1.0
        notes = {
            "Sales are in units.": self.coded.composition.counts_units,
            "The split follows every occasion, and the `gain from` rows only the first.": is_moved,
            f"The effect has not ended by the last occasion, {_CUT_SHORT}. Raise `horizon`.": (
                is_moved and abs(gains[-1] / during) > np.fmax(_UNFINISHED, noise)
            ),
            f"{left:.0%} of the people have no occasion {self._last}, {_CUT_SHORT}. Pass a panel "
            "of those who do.": is_moved and left > _LEAVERS,
            f"{self.price!r} does not change, so the promotion costs nothing in `profit`.": (
                self.margins is not None and find(self.price, self.change) is None
            ),
        }
        return [note for note, applies in notes.items() if applies]


def _is_amount(value: Any) -> bool:
    """Whether it is one finite number, or an array of them."""
    try:
        return np.asarray(value).dtype.kind in "biuf" and bool(np.isfinite(value).all())
    except ValueError:  # Lists of unequal lengths.
        return False


def _returned(new: Any, before: np.ndarray, name: str, is_text: bool) -> Any:
    """What a function made of a column's promoted values."""
    with contextlib.suppress(TypeError, ValueError):
        values = np.broadcast_to(np.asarray(new, before.dtype), before.shape)
        if is_text or np.isfinite(values)[np.isfinite(before)].all():
            return values
    raise DchoiceError(
        f"The function that changes {name!r} must return one finite value, or one for each of the "
        f"{len(before):,} that it is given. For a path over the occasions, pass a list instead."
    )


def _tally(
    design: Design,
    weights: Float[np.ndarray, " occasions"],
    choices: Shaped[np.ndarray, "occasions *alternatives paths"],
) -> Float[np.ndarray, "turns alternatives+1"]:
    """On people's nth occasions: each alternative's expected, weighted sales, and the purchases."""
    rows = np.flatnonzero(weights)
    weights, turn, choices = weights[rows] / choices.shape[-1], design.turn[rows], choices[rows]
    if choices.ndim == 2:
        sales = np.stack([np.count_nonzero(choices == j, 1) for j in range(len(design.inside))])
        purchases = design.inside @ sales
    else:
        sales, purchases = choices.sum(axis=-1, dtype=float).T, choices.any(axis=1).sum(axis=-1)
        sales[~design.inside] = choices.shape[-1] - purchases
    sums = [np.bincount(turn, weights * k, design.lengths.max()) for k in (*sales, purchases)]
    return np.stack(sums, axis=1)
