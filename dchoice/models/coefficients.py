"""The coefficients of the utility index: their labels, and their means for a given person."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import Array, Float

from dchoice.data.design import EVERY, MEMBERSHIP, Coding
from dchoice.data.formula import matching
from dchoice.errors import DchoiceError, unknown
from dchoice.estimation.parameters import Block, Each, Ridge
from dchoice.models.loyalty import Loyalty


@dataclasses.dataclass(frozen=True)
class Means:
    """The leading part of every choice model's theta: means, their shifts, and loyalty's decay.

    Loyalty, if there is any, is the last column.
    """

    columns: int
    # For each shift, the column whose mean it moves and the person trait that moves it.
    shifts: tuple[tuple[int, int], ...]
    has_loyalty: bool
    known_decay: float | None

    @property
    def estimates_decay(self) -> bool:
        """Whether theta holds the decay."""
        return self.known_decay is None

    @property
    def size(self) -> int:
        """The number of parameters."""
        return self.columns + len(self.shifts) + self.estimates_decay

    @property
    def blocks(self) -> list[Block]:
        """The parameters' transforms."""
        return [
            Each("real", self.columns + len(self.shifts)),
            Each("unit", int(self.estimates_decay)),
        ]

    def ridge(self, spreads: Sequence[int] = (), lognormal: bool = False) -> Ridge | None:
        """The parameters that trade off with the decay; `spreads` are loyalty's own in theta."""
        if not self.estimates_decay:
            return None
        loyalty = self.columns - 1
        if lognormal:
            return Ridge(self.size - 1, (), (loyalty,))
        shifts = [
            self.columns + k for k, (target, _) in enumerate(self.shifts) if target == loyalty
        ]
        return Ridge(self.size - 1, (loyalty, *shifts, *spreads))

    def location(self, theta: Any, traits: Float[Any, " traits"]) -> Float[Array, " columns"]:
        """One person's mean coefficients. NumPy arrays work too."""
        if not self.shifts:
            return theta[: self.columns]
        targets, sources = np.array(self.shifts).T
        moves = theta[self.columns : self.columns + len(targets)] * traits[sources]
        return theta[: self.columns] + moves @ np.eye(self.columns, dtype=theta.dtype)[targets]

    def decay(self, theta: Any) -> Any:
        """The decay of the loyalty state. NumPy arrays work too."""
        if self.known_decay is not None:
            return theta.__array_namespace__().asarray(self.known_decay, dtype=theta.dtype)
        return Each("unit").natural(theta[self.size - 1])


@dataclasses.dataclass(frozen=True)
class Columns:
    """The names of the coefficients, kept apart from `Means` so that they force no compilation."""

    labels: list[str]
    families: list[str]
    shift_labels: list[str]
    means: Means

    @classmethod
    def of(cls, coding: Coding, loyalty: Loyalty | None) -> Self:
        """The coefficients of a coded formula, with loyalty after them."""
        extra = [] if loyalty is None else ["loyalty"]
        labels = coding.labels + extra
        families = coding.families + extra
        if not labels:
            raise DchoiceError("The formula has no terms and no constants, so nothing to estimate.")
        shifts, shift_labels, first = [], [], 0
        for target, memory in coding.shifts.items():
            special = {EVERY: range(len(labels)), MEMBERSHIP: range(0)}
            named = (
                special[target]
                if target in special
                else columns_named(target, labels, families, "shifts")
            )
            for column in named:
                shifts += [(column, first + k) for k in range(len(memory["names"]))]
                shift_labels += [f"{labels[column]}:{name}" for name in memory["names"]]
            first += len(memory["names"])
        decay = 0.0 if loyalty is None else loyalty._known_decay
        means = Means(len(labels), tuple(shifts), loyalty is not None, decay)
        return cls(labels, families, shift_labels, means)

    @property
    def parameter_labels(self) -> list[str]:
        """The labels of the parameters in `means`."""
        return self.labels + self.shift_labels + ["loyalty_decay"] * self.means.estimates_decay

    def matching(self, name: str, argument: str) -> list[int]:
        """The columns that a name stands for: one label, or a family such as "asc"."""
        return columns_named(name, self.labels, self.families, argument)

    def assign(self, wanted: Mapping[str, str], argument: str) -> list[str]:
        """Each column's entry of `wanted`, or ""; a single label overrides its family."""
        result = [""] * len(self.labels)
        for name in sorted(wanted, key=lambda name: -len(self.matching(name, argument))):
            for column in self.matching(name, argument):
                result[column] = wanted[name]
        return result


def columns_named(name: str, labels: list[str], families: list[str], argument: str) -> list[int]:
    """The columns that a name in `argument` stands for; there must be some."""
    found = matching(name, labels, families)
    if not found:
        raise unknown(f"coefficient in `{argument}`:", name, dict.fromkeys(families + labels))
    return found
