"""From a panel and an mlogit-style formula to the arrays that every choice model starts from."""

import dataclasses
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from operator import attrgetter
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from dchoice.data.formula import MOST_LEVELS, Memory, Terms, split_parts
from dchoice.data.grid import Grid
from dchoice.data.histories import Histories
from dchoice.data.indexed import EVERY_ALTERNATIVE, Indexed
from dchoice.data.reading.spelling import find
from dchoice.data.reading.values import Label, as_label
from dchoice.errors import DchoiceError, listing, unknown, warn

# Keys of `shifts` for traits that move every coefficient, and for those that move class membership.
EVERY, MEMBERSHIP = "*", "@membership"


class ChoiceFormula:
    """A formula of up to three parts: "generic | person-specific | alternative-specific"."""

    def __init__(self, formula: str) -> None:
        parts = split_parts(formula)
        if len(parts) > 3:
            raise DchoiceError(
                f"The formula {formula!r} has {len(parts)} parts. It may have three: "
                "'generic | person-specific | alternative-specific'."
            )
        self.parts = [Terms(part) for part in [*parts, "", ""][:3]]
        generic, personal, _ = self.parts
        # As in mlogit, a lone 0 before the first bar only holds the place: "0 | income".
        holds_place = generic.is_empty and len(parts) > 1
        self.has_constants = personal.has_constant and (generic.has_constant or holds_place)
        self.asks_constants = any(re.search(r"(^|\+)\s*1\s*($|\+)", part) for part in parts[:2])


@dataclasses.dataclass(frozen=True)
class Coding:
    """How the estimation sample was coded, as plain data, so that new data is coded alike."""

    alternatives: list[Label]
    outside: Label | None
    base: Label
    # Each column's label, and the name that it shares with its kin: "asc[heinz]" has "asc".
    labels: list[str]
    families: list[str]
    parts: list[Memory]
    shifts: dict[str, Memory]
    trait_means: list[float] = dataclasses.field(default_factory=list)
    trait_sds: list[float] = dataclasses.field(default_factory=list)
    # What a model estimates from the sample before it is fitted, such as the process of prices.
    learned: dict[str, Any] = dataclasses.field(default_factory=dict)

    @property
    def has_constants(self) -> bool:
        """Whether its first columns are the alternatives' constants."""
        return self.families[:1] == ["asc"] and self.labels[0] != "asc"

    @property
    def brands(self) -> list[Label]:
        """The alternatives that are purchases."""
        return [label for label in self.alternatives if label != self.outside]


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

    @property
    def firsts(self) -> Int[np.ndarray, " people"]:
        """The position of each person's first occasion."""
        return np.cumsum(self.lengths) - self.lengths

    @property
    def turn(self) -> Int[np.ndarray, " occasions"]:
        """Each occasion's place in its person's sequence, from 0."""
        return np.arange(len(self.chosen)) - self.firsts[self.person]

    @property
    def inside(self) -> Bool[np.ndarray, " alternatives"]:
        """Which alternatives are purchases."""
        return np.array([label != self.coding.outside for label in self.alternatives])

    @property
    def purchases(self) -> Bool[np.ndarray, "occasions alternatives"]:
        """What was bought: nothing, where the choice is the outside option or is unknown."""
        return (self.chosen[:, None] == np.arange(len(self.alternatives))) & self.inside

    @property
    def possible(self) -> Bool[np.ndarray, " occasions"]:
        """The occasions whose choice is known, and is on offer."""
        return (self.chosen >= 0) & self.available[np.arange(len(self.chosen)), self.chosen]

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
        known = [str(label) for label in alternatives]
        place = np.array([known.index(str(label)) for label in self.alternatives])
        x = np.zeros((len(self.x), len(known), self.x.shape[-1]))
        available = np.zeros(x.shape[:2], bool)
        x[:, place], available[:, place] = self.x, self.available
        chosen = np.where(self.chosen < 0, -1, place[self.chosen])
        return dataclasses.replace(
            self,
            alternatives=alternatives,
            columns=Indexed.of(x),
            available=available,
            chosen=chosen,
        )

    def first(self, turns: int) -> "Design":
        """Each person's first so many occasions."""
        return self._with_rows(
            lambda read: read(self)[self.turn < turns], np.minimum(self.lengths, turns)
        )

    def after(
        self, earlier: "Design", owners: Int[np.ndarray, " earlier_people"]
    ) -> tuple["Design", Bool[np.ndarray, " occasions"]]:
        """Put each person's `earlier` occasions first; also return which occasions are ours.

        `owners` gives the position here of each earlier person, or -1 for one who is not here.
        """
        owner = np.concatenate([owners[earlier.person], self.person])
        order = np.argsort(owner, kind="stable")[(owner < 0).sum() :]
        design = self._with_rows(
            lambda read: np.concatenate([read(earlier), read(self)])[order],
            np.bincount(owner[order]),
        )
        return design, order >= len(earlier.chosen)

    def _with_rows(self, rows: Callable[[Callable], np.ndarray], lengths: np.ndarray) -> "Design":
        """`rows(read)` gives the new rows of whatever `read` takes from a design."""
        x, available, chosen = (rows(attrgetter(name)) for name in ("x", "available", "chosen"))
        return dataclasses.replace(
            self, columns=Indexed.of(x), available=available, chosen=chosen, lengths=lengths
        )


def aligned(first: Design, second: Design) -> tuple[Design, Design]:
    """Two designs, each among the alternatives of both."""
    known = {str(label) for label in first.alternatives}
    every = first.alternatives + [each for each in second.alternatives if str(each) not in known]
    return first.among(every), second.among(every)


def build_design(
    grid: Grid,
    formula: str,
    base: Any = None,
    shifts: Mapping[str, str] | None = None,
    coding: Coding | None = None,
    unlabelled: str = "",
) -> Design:
    """Code a panel, afresh or as `coding` says.

    `shifts` holds formulas of person traits. The columns of `unlabelled` come last in `x`, and have
    no coefficients.
    """
    parsed = ChoiceFormula(formula)
    cells = np.flatnonzero(grid.inside)
    parts = [*parsed.parts, Terms(unlabelled)] if unlabelled else parsed.parts

    def evaluate(source: Grid, histories: Histories) -> list[tuple[np.ndarray, Memory]]:
        return [
            terms.evaluate(
                lambda name, as_labels: source.at(name, cells, as_labels),
                len(cells),
                lambda row: grid.where(cells[row]),
                coding.parts[place] if coding else None,
                histories.functions(),
            )
            for place, terms in enumerate(parts)
        ]

    if coding is None:
        _warn_of_lacking(grid, dict.fromkeys(name for terms in parts for name in terms.columns))
    if any(term.has_history for terms in parts for term in terms.terms):
        grid.require_labels("A term such as lag()")
    has_constants = parsed.has_constants and (parsed.asks_constants or not grid.unlabelled)
    has_constants = has_constants if coding is None else coding.has_constants
    before = Histories(grid.origin or grid, cells, [])
    if grid.origin is not None and re.search("mundlak|chamberlain", formula):
        evaluate(grid.origin, before)
    evaluated = evaluate(grid, Histories(grid, cells, before.traits))
    traits = {
        target: Terms(text).evaluate(
            lambda name, as_labels: grid.by_person(name, "a shift in tastes", as_labels),
            len(grid.weights),
            grid.who,
            coding.shifts[target] if coding else None,
        )
        for target, text in (shifts or {}).items()
    }
    for part, (_, memory) in zip(parts, evaluated, strict=True) if coding is None else ():
        memory["attributes"] = [name for name in part.columns if _differs(grid, name, cells)]
    fitted = list(coding.alternatives if coding else grid.alternatives)
    base = coding.base if coding else _base(grid, base)
    inside = [a for a in fitted if a != (coding.outside if coding else grid.outside)]
    rivals = [label for label in inside if label != base]

    (generic, _), (personal, _), (specific, _), *others = evaluated
    names = [memory["names"] for _, memory in evaluated]
    _check_person_specific(grid, cells, personal, names[1])
    # Each term's values, and the alternatives that have a coefficient of their own for it.
    terms: list[tuple[str, Any, list[Any]]] = [
        *[("asc", 1.0, rivals)] * has_constants,
        *((name, generic[:, k], [None]) for k, name in enumerate(names[0])),
        *((name, personal[:, k], rivals) for k, name in enumerate(names[1])),
        *((name, specific[:, k], inside) for k, name in enumerate(names[2])),
    ]
    columns = [(name, label) for name, _, labels in terms for label in labels]
    _check_width([name for name, _ in columns])
    own_traits = np.hstack([np.zeros((len(grid.weights), 0)), *(m for m, _ in traits.values())])
    coding = coding or Coding(
        alternatives=fitted,
        outside=grid.outside,
        base=base,
        labels=[name if label is None else f"{name}[{label}]" for name, label in columns],
        families=[name for name, _ in columns],
        parts=[memory for _, memory in evaluated],
        shifts={target: memory for target, (_, memory) in traits.items()},
        trait_means=own_traits.mean(axis=0).tolist(),
        trait_sds=own_traits.std(axis=0).tolist(),
    )
    terms += [("", column, [None]) for matrix, _ in others for column in matrix.T]
    alternatives, place = _align(grid, coding)
    occasion, own = np.divmod(cells, len(grid.alternatives))
    x = np.zeros((len(grid.occasions), len(alternatives), len(terms)))
    rows = occasion * len(alternatives) + place[own]
    for k, (_, column, _) in enumerate(terms):
        x.reshape(len(x) * len(alternatives), -1)[rows, k] = column
    owner = {None: EVERY_ALTERNATIVE} | {label: k for k, label in enumerate(fitted)}
    pairs = [(k, owner[label]) for k, (_, _, labels) in enumerate(terms) for label in labels]
    available = np.zeros(x.shape[:2], bool)
    available[:, place] = grid.available
    return Design(
        coding=coding,
        alternatives=alternatives,
        columns=Indexed(x, *np.array(pairs, int).reshape(-1, 2).T),
        available=available,
        chosen=np.full(len(x), -1) if grid.chosen is None else place[grid.chosen],
        lengths=grid.occasions.lengths,
        traits=own_traits,
        weights=grid.weights,
    )


def _check_width(families: list[str]) -> None:
    sizes = Counter(name.partition("[")[0] for name in families if name != "asc")
    for term, size in sizes.most_common(1):
        if size > MOST_LEVELS:
            raise DchoiceError(
                f"The term {term!r} would have {size:,} coefficients, above the limit of "
                f"{MOST_LEVELS}. If it is an identifier, take it out of the formula."
            )


def _warn_of_lacking(grid: Grid, names: Iterable[str]) -> None:
    for stem in filter(None, (find(name, grid.lacking) for name in names)):
        own = grid.lacking[stem]
        if absent := [k for k in own if grid.inside[:, grid.alternatives.index(k)].any()]:
            warn(
                f"The table has no column {listing(own[k] for k in absent)}, so {stem!r} is zero "
                f"for {listing(absent)} (if a category, at its first level). If that is not meant, "
                "check the headers."
            )


def _differs(grid: Grid, name: str, cells: Int[np.ndarray, " cells"]) -> bool:
    """Whether a variable differs between the alternatives of any occasion."""
    own = grid.at(name, cells).to_numpy()
    return bool(((own[1:] != own[:-1]) & (np.diff(cells // len(grid.alternatives)) == 0)).any())


def _base(grid: Grid, base: Any) -> Label:
    if base is None:
        return grid.alternatives[0] if grid.outside is None else grid.outside
    if (found := find(as_label(base), grid.alternatives)) is None:
        raise unknown("`base` alternative", base, grid.alternatives)
    if grid.outside is not None and found != grid.outside:
        raise DchoiceError(
            f"The outside option {grid.outside!r} has utility zero, so it is the base and "
            f"{base!r} cannot be. Leave `base` out."
        )
    return found


def _align(grid: Grid, coding: Coding) -> tuple[list[Label], Int[np.ndarray, " own"]]:
    """The fitted alternatives and any new ones, and where the panel's own stand among them."""
    if grid.outside is not None and str(grid.outside) != str(coding.outside):
        raise DchoiceError(f"The fit has no outside option {grid.outside!r}. Leave `outside` out.")
    if coding.outside is not None and grid.outside is None:
        raise DchoiceError(
            f"The fit has an outside option. Build this panel with outside={coding.outside!r} too."
        )
    known = [str(label) for label in coding.alternatives]
    new = [label for label in grid.alternatives if str(label) not in known]
    if new and coding.labels != coding.families:
        raise DchoiceError(
            f"The fit has no coefficients for the alternative {listing(new)}; it knows "
            f"{listing(known)}. Only a model without constants or other alternative-specific "
            "coefficients can predict a new alternative."
        )
    known += [str(label) for label in new]
    place = np.array([known.index(str(label)) for label in grid.alternatives])
    return [*coding.alternatives, *new], place


def _check_person_specific(
    grid: Grid,
    cells: Int[np.ndarray, " cells"],
    matrix: Float[np.ndarray, "cells columns"],
    names: list[str],
) -> None:
    same_occasion = np.diff(cells // len(grid.alternatives)) == 0
    differs = ~np.isclose(matrix[1:], matrix[:-1], rtol=1e-9, atol=0) & same_occasion[:, None]
    if differs.any():
        row, term = np.argwhere(differs)[0]
        raise DchoiceError(
            f"{names[term]!r} stands in the formula's second part, which is for traits of the "
            f"person or occasion, but it differs across alternatives for "
            f"{grid.where(cells[row + 1])}. Move it to the first or third part."
        )
