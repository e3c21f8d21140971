"""An attribute that loyalty attaches to, such as the brand of several packs."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from dchoice.data.choices.grid import Grid
from dchoice.data.coding.design import Coding
from dchoice.errors import DchoiceError, listing, unknown
from dchoice.io import values
from dchoice.io.spelling import find, one_spelling


@dataclasses.dataclass(frozen=True)
class Attribute:
    """A column's levels, and each alternative's place among them; -1 for an outside option."""

    name: str
    levels: tuple[str, ...]
    codes: tuple[int, ...]
    alternatives: tuple[str, ...]

    @classmethod
    def of(cls, coding: Coding, name: str | None) -> Self | None:
        """That of a sample which has `learned` it, if loyalty is to an attribute at all."""
        if name is None:
            return None
        each = coding.learned[f"levels of {name}"]
        levels = tuple(values.ranks(pd.Series(each).dropna(), name)[1])
        codes = tuple(-1 if level is None else levels.index(level) for level in each)
        return cls(name, levels, codes, tuple(map(str, coding.alternatives)))

    @property
    def members(self) -> Float[np.ndarray, "alternatives levels"]:
        """One where an alternative has a level."""
        return np.equal.outer(self.codes, range(len(self.levels))).astype(np.float32)

    def check(self, grid: Grid) -> None:
        """Refuse a panel whose alternatives are new, or have other levels."""
        if grid.is_of_products:
            return
        if new := [k for k in map(str, grid.alternatives) if k not in self.alternatives]:
            raise DchoiceError(
                f"Loyalty is by {self.name!r}, which the fit does not know for {listing(new)}. "
                "Give `fit.shares` a frame of products with that column."
            )
        for label, level in _seen(grid, self.name).items() if grid.has(self.name) else ():
            self._check_level(self.alternatives.index(str(label)), level)

    def described(self, count: int, given: Mapping[int, Any]) -> Self:
        """Itself among so many alternatives, of which a scenario has `given` some their level."""
        levels, codes = list(self.levels), list(self.codes)
        for place in range(count):
            level = None if pd.isna(given.get(place)) else str(values.as_label(given[place]))
            if place < len(self.codes):
                self._check_level(place, level)
                continue
            if level is None:
                raise DchoiceError(
                    f"Loyalty is by {self.name!r}, so a new product needs its value. Give the "
                    f"scenario a column {self.name!r}."
                )
            levels += [level] * (find(level, levels) is None)
            codes.append(levels.index(find(level, levels)))
        return dataclasses.replace(self, levels=tuple(levels), codes=tuple(codes))

    def _check_level(self, place: int, level: str | None) -> None:
        if level is not None and find(level, self.levels) != self.levels[self.codes[place]]:
            raise DchoiceError(
                f"{self.alternatives[place]!r} has the {self.name} {level!r} here and had "
                f"{self.levels[self.codes[place]]!r} in the fit, and loyalty follows that. For a "
                "changed product, give it a new name in a frame of products."
            )


def marked(
    attribute: Attribute | None, bought: Bool[Any, "*shape"], axis: int = -1
) -> Bool[Any, "*shape"]:
    """What was bought, and along this axis every alternative of its level. NumPy works too."""
    if attribute is None:
        return bought
    members = attribute.members
    return (bought.swapaxes(axis, -1) @ members @ members.T > 0).swapaxes(axis, -1)


def learned(grid: Grid, name: str) -> dict[str, list[str | None]]:
    """Each alternative's level, for `Coding.learned`. One that is never offered has its own."""
    if not grid.has(name):
        raise unknown("column in loyalty's `by`:", name, grid.columns)
    grid.require_labels("Loyalty")
    seen = _seen(grid, name)
    each = [None if k == grid.outside else seen.get(k, str(k)) for k in grid.alternatives]
    if len(set(seen.values())) < 2:
        raise DchoiceError(
            f"All alternatives have the same {name!r}, so nobody can be loyal by it. Name another "
            "column as `by`."
        )
    return {f"levels of {name}": each}


def _seen(grid: Grid, name: str) -> dict[Any, str]:
    """By alternative, the one level that it has wherever it is on offer."""
    cells = np.flatnonzero(grid.inside)
    codes, distinct = pd.factorize(grid.at(name, cells, as_labels=True))
    words = one_spelling(pd.Series([str(values.as_label(k)) for k in distinct], dtype=object))
    same, words = pd.factorize(words)
    seen, is_known = {}, codes >= 0
    for place in np.flatnonzero(grid.inside.any(axis=0)):
        label, is_own = grid.alternatives[place], cells % len(grid.alternatives) == place
        found = words[pd.unique(same[codes[is_own & is_known]])]
        if len(found) != 1:
            fault = f"both {listing(found[:2])}" if len(found) else "no value"
            raise DchoiceError(
                f"Loyalty by {name!r} needs one value for each alternative, and {label!r} has "
                f"{fault}. Correct the column. For one that changes over time, write a dc.Term."
            )
        seen[label] = found[0]
    return seen
