"""The arrays that every choice model starts from, and the record of how they were coded."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from dchoice.data.calendar import waits_of
from dchoice.data.choices.quantities import QUANTITIES
from dchoice.data.choices.ranks import tied_sizes
from dchoice.data.coding.indexed import Indexed
from dchoice.data.formula.terms import FormulaState
from dchoice.errors import DchoiceError
from dchoice.io.values import Label

# Keys of `shifts` for traits that move every coefficient, and for those that move class membership.
EVERY, MEMBERSHIP = "*", "@membership"


@dataclasses.dataclass(frozen=True)
class Coding:
    """How the estimation sample was coded, as plain data, so that new data is coded alike."""

    alternatives: list[Label]
    outside: Label | None
    base: Label | None
    # Each column's label, and the name that it shares with its kin: "asc[heinz]" has "asc".
    labels: list[str]
    families: list[str]
    parts: list[FormulaState]
    shifts: dict[str, FormulaState]
    trait_means: list[float] = dataclasses.field(default_factory=list)
    trait_sds: list[float] = dataclasses.field(default_factory=list)
    # What a model estimates from the sample before it is fitted, such as the process of prices.
    learned: dict[str, Any] = dataclasses.field(default_factory=dict)
    response: str = "choice"
    # The column that said what was on offer.
    available: str | None = None

    @property
    def has_constants(self) -> bool:
        """Whether its first columns are the alternatives' constants."""
        return self.families[:1] == ["asc"] and self.labels[0] != "asc"

    @property
    def brands(self) -> list[Label]:
        """The alternatives that are purchases."""
        return [label for label in self.alternatives if label != self.outside]

    @property
    def rivals(self) -> list[Label]:
        """The alternatives other than the base."""
        return [label for label in self.alternatives if label != self.base]

    def remember(self, key: str, name: str, numbers: list[float]) -> None:
        """Record what a user's function gives on some inputs, or hold it to a saved record."""
        known = self.learned.setdefault("own", {}).setdefault(key, numbers)
        if len(known) != len(numbers) or not np.allclose(known, numbers, 1e-5, 1e-8):
            raise DchoiceError(
                f"In `like`, {name} computes something other than it did when the fit was saved. "
                "Pass the model that was fitted."
            )


@dataclasses.dataclass(frozen=True, eq=False)
class Design:
    """A coded panel. Occasions are sorted by person; `chosen` is -1 where it is not known."""

    coding: Coding
    alternatives: list[Label]
    columns: Indexed
    available: Bool[np.ndarray, "occasions alternatives"]
    chosen: Int[np.ndarray, " occasions"]
    lengths: Int[np.ndarray, " people"]
    traits: Float[np.ndarray, "people traits"]
    weights: Float[np.ndarray, " people"]
    # As `Grid.answers`, unless the coding's response is a single choice; zero where not known.
    answers: Int[np.ndarray, "occasions alternatives"] | None = None
    # When each occasion was, if that is known.
    times: Float[np.ndarray, " occasions"] | None = None

    @property
    def x(self) -> Float[np.ndarray, "occasions alternatives columns"]:
        """The columns written out, which with many constants takes much memory."""
        return self.columns.dense

    @property
    def width(self) -> int:
        """The elements of `x` on one occasion."""
        return len(self.alternatives) * len(self.columns.sources)

    @property
    def person(self) -> Int[np.ndarray, " occasions"]:
        """Whose each occasion is."""
        return np.repeat(np.arange(len(self.lengths)), self.lengths)

    @functools.cached_property
    def firsts(self) -> Int[np.ndarray, " people"]:
        """The position of each person's first occasion."""
        return np.cumsum(self.lengths) - self.lengths

    @property
    def turn(self) -> Int[np.ndarray, " occasions"]:
        """Each occasion's place in its person's sequence, from 0."""
        return np.arange(len(self.chosen)) - self.firsts[self.person]

    @property
    def waits(self) -> Float[np.ndarray, " occasions"] | None:
        """For a model with a calendar: the time until the next occasion, or else the usual time.

        Occasions without a time are the cases of a scenario, and none passes between them.
        """
        if (clock := self.coding.learned.get("clock")) is None:
            return None
        waits = np.nan_to_num(waits_of(self._times, self.person), nan=clock["wait"])
        return waits * ~np.isnan(self._times)

    @property
    def _times(self) -> Float[np.ndarray, " occasions"]:
        return np.full(len(self.chosen), np.nan) if self.times is None else self.times

    @property
    def inside(self) -> Bool[np.ndarray, " alternatives"]:
        """Which alternatives are purchases."""
        return np.array([label != self.coding.outside for label in self.alternatives])

    @property
    def purchases(self) -> Bool[np.ndarray, "occasions alternatives"]:
        """What was bought: nothing, where the choice is the outside option or is unknown."""
        if self.answers is not None and self.coding.response == QUANTITIES:
            return self.answers > 0
        return (self.chosen[:, None] == np.arange(len(self.alternatives))) & self.inside

    @property
    def bought(self) -> Float[np.ndarray, "occasions alternatives"]:
        """How many units of each were bought; a choice is one."""
        is_given = self.answers is not None and self.coding.response == QUANTITIES
        return np.asarray(self.answers if is_given else self.purchases, float)

    @functools.cached_property
    def possible(self) -> Bool[np.ndarray, " occasions"]:
        """The occasions whose choice is known, and is on offer."""
        possible = (self.chosen >= 0) & self.available[np.arange(len(self.chosen)), self.chosen]
        if self.coding.response == QUANTITIES:
            possible &= ~(self.purchases & ~self.available).any(axis=1)
        return possible

    @property
    def repeats(self) -> Float[np.ndarray, " occasions"]:
        """How many choices each occasion stands for: one, or its known total of counts."""
        if self.answers is None or self.coding.response != "counts":
            return np.ones(len(self.chosen))
        return np.where(self.chosen < 0, 1.0, self.answers.sum(axis=1))

    @functools.cached_property
    def ties(self) -> tuple[int, int]:
        """The most ties of ranks that one occasion has, and the size of the largest."""
        if self.answers is None or self.coding.response != "ranks":
            return 0, 0
        sizes = tied_sizes(self.answers, self.available)
        count = round(((sizes > 1) / np.maximum(sizes, 1)).sum(axis=1).max())
        return count, int(sizes.max()) * (count > 0)

    def rows_of(
        self, members: Int[np.ndarray, " people"]
    ) -> tuple[Int[np.ndarray, "people occasions"], Bool[np.ndarray, "people occasions"]]:
        """Each member's rows, padded by repeating the last, and which of them are real."""
        lengths = self.lengths[members, None]
        turns = np.arange(lengths.max())
        return self.firsts[members, None] + np.minimum(turns, lengths - 1), turns < lengths

    def among(self, alternatives: list[Label]) -> "Design":
        """The same occasions among more alternatives, of which the others are not on offer."""
        if alternatives == self.alternatives:
            return self
        places, count = places_among(self.alternatives, alternatives), len(alternatives)
        return dataclasses.replace(
            self,
            alternatives=alternatives,
            columns=Indexed.of(spread(self.x, places, count)),
            available=spread(self.available, places, count),
            chosen=np.where(self.chosen < 0, -1, places[self.chosen]),
            answers=None if self.answers is None else spread(self.answers, places, count),
        )

    def first(self, turns: int) -> "Design":
        """Each person's first so many occasions."""
        return self._with_rows(self.turn < turns, np.minimum(self.lengths, turns))

    def of_people(self, members: Int[np.ndarray, " members"]) -> "Design":
        """These people, any of whom may come more than once."""
        rows, real = self.rows_of(members)
        some = self._with_rows(rows[real], self.lengths[members])
        return dataclasses.replace(some, traits=self.traits[members], weights=self.weights[members])

    def unanswered(self) -> "Design":
        """The same occasions, with no choice known."""
        answers = None if self.answers is None else 0 * self.answers
        return dataclasses.replace(self, chosen=np.full(len(self.chosen), -1), answers=answers)

    def after(
        self, earlier: "Design", owners: Int[np.ndarray, " earlier_people"]
    ) -> tuple["Design", Bool[np.ndarray, " occasions"]]:
        """Put each person's `earlier` occasions first; also return which occasions are ours.

        `owners` gives the position here of each earlier person, or -1 for one who is not here.
        """
        owner = np.concatenate([owners[earlier.person], self.person])
        order = np.argsort(owner, kind="stable")[(owner < 0).sum() :]
        design = self._with_rows(order, np.bincount(owner[order]), earlier)
        return design, order >= len(earlier.chosen)

    def _with_rows(self, rows: np.ndarray, lengths: np.ndarray, *earlier: "Design") -> "Design":
        """Some of its occasions, which are numbered after any `earlier` ones."""

        def taken(name: str) -> np.ndarray:
            tables = [getattr(design, name) for design in (*earlier, self)]
            return (np.concatenate(tables) if earlier else tables[0])[rows]

        return dataclasses.replace(
            self,
            columns=Indexed.of(taken("x")),
            available=taken("available"),
            chosen=taken("chosen"),
            lengths=lengths,
            answers=None if self.answers is None else taken("answers"),
            times=taken("_times"),
        )


def aligned(first: Design, second: Design) -> tuple[Design, Design]:
    """Two designs, each among the alternatives of both."""
    every = joined(first.alternatives, second.alternatives)
    return first.among(every), second.among(every)


def joined(first: Sequence[Label], second: Sequence[Label]) -> list[Label]:
    """The first alternatives, and then those of the second that are new."""
    known = set(map(str, first))
    return [*first, *(label for label in second if str(label) not in known)]


def places_among(labels: Sequence[Label], every: Sequence[Label]) -> Int[np.ndarray, " labels"]:
    """Where some alternatives stand among more."""
    known = list(map(str, every))
    return np.array([known.index(str(label)) for label in labels])


def spread(table: np.ndarray, places: np.ndarray | list[int], count: int) -> np.ndarray:
    """An array by occasion and alternative, among `count` alternatives with zero for the others."""
    wider = np.zeros((len(table), count, *table.shape[2:]), table.dtype)
    wider[:, places] = table
    return wider
