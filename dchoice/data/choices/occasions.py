"""Who chose when: the ordered index of choice occasions that both table layouts share."""

import dataclasses
import functools

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int, UInt64

from dchoice.io import values
from dchoice.io.tables import column


@dataclasses.dataclass(frozen=True, eq=False)
class Occasions:
    """Occasions sorted by person, and in time within a person."""

    people: pd.Index
    person: Int[np.ndarray, " occasions"]
    labels: pd.Index
    cross_section: bool
    in_time_order: bool
    # Whether the labels only count each person's rows, for want of a column.
    counted: bool = False

    def __len__(self) -> int:
        return len(self.person)

    @property
    def lengths(self) -> Int[np.ndarray, " people"]:
        """How many occasions each person has."""
        return np.bincount(self.person, minlength=len(self.people))

    @property
    def firsts(self) -> Int[np.ndarray, " people"]:
        """The position of each person's first occasion."""
        return np.cumsum(self.lengths) - self.lengths

    @property
    def index(self) -> pd.Index:
        """The index of a frame with a row an occasion."""
        if self.cross_section:
            return self.labels
        return pd.MultiIndex.from_arrays([self.people[self.person], self.labels])

    @functools.cached_property
    def keys(self) -> UInt64[np.ndarray, " occasions"]:
        """A digest of each one's person and label, which saved fits hold."""

        def digests(labels: pd.Index) -> np.ndarray:
            codes, distinct = pd.factorize(labels)
            words = np.array(list(map(values.period_text, distinct)), object)
            return pd.util.hash_array(words)[codes]

        return digests(self.people)[self.person] * np.uint64(2**31 - 1) + digests(self.labels)

    def only(self, rows: Bool[np.ndarray, " occasions"]) -> "Occasions":
        """Some of the occasions, and the people who have them."""
        kept, person = np.unique(self.person[rows], return_inverse=True)
        return dataclasses.replace(
            self, people=self.people[kept], person=person, labels=self.labels[rows]
        )

    def where(self, position: int | np.integer) -> str:
        """An occasion in words, for messages."""
        occasion = f"occasion {self.labels[position]}"
        if self.cross_section:
            return occasion
        return f"person {self.people[self.person[position]]}, {occasion}"


def index_occasions(
    frame: pd.DataFrame, person: str | None, occasion: str | None, dayfirst: bool | None
) -> tuple[Occasions, Int[np.ndarray, " rows"]]:
    """The table's occasions, and the one that each row belongs to.

    Without an `occasion` column each row is an occasion, and a person's rows are in time order.
    """
    if person is None:
        who, people = np.zeros(len(frame), int), pd.Index([0])
    else:
        ids = column(frame, person, "person", "Pass person=None for a cross-section.")
        who, people = values.ranks(ids.str.strip() if ids.dtype == "string" else ids, person)
        values.warn_of_lookalikes(people if people.inferred_type == "string" else (), person)
    if occasion is None:
        when = pd.Series(who).groupby(who).cumcount().to_numpy()
        times, in_time_order = pd.Index(np.arange(1, when.max() + 2)), True
    else:
        stamps = column(frame, occasion, "occasion")
        when, times, in_time_order = values.time_ranks(stamps, occasion, dayfirst)
    keys, position = np.unique(who.astype(np.int64) * len(times) + when, return_inverse=True)
    labels = times[keys % len(times)].rename(occasion or "occasion")
    if person is None:
        return Occasions(labels, np.arange(len(keys)), labels, True, True), position
    people, owner = people.rename(person), keys // len(times)
    return Occasions(people, owner, labels, False, in_time_order, not occasion), position
