"""The coefficients of utility: their labels, and their means for a person with given traits."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import Array, Float

from dchoice.data.coding.design import EVERY, MEMBERSHIP, Coding
from dchoice.data.formula.terms import matching
from dchoice.errors import unknown


@dataclasses.dataclass(frozen=True)
class Means:
    """The leading part of every choice model's theta: a mean for each column, then the shifts.

    The last `centred` columns have a mean of zero, which is no parameter.
    """

    columns: int
    # For each shift, the column whose mean it moves and the person trait that moves it.
    shifts: tuple[tuple[int, int], ...]
    centred: int = 0

    @property
    def free(self) -> int:
        """The number of means that are parameters."""
        return self.columns - self.centred

    @property
    def kept(self) -> list[int]:
        """Where the parameters stand among all the means and the shifts."""
        return [*range(self.free), *range(self.columns, self.columns + len(self.shifts))]

    @property
    def size(self) -> int:
        """The number of parameters."""
        return self.free + len(self.shifts)

    @property
    def owners(self) -> list[int]:
        """The column that each mean and each shift belongs to."""
        return [*range(self.columns), *(column for column, _ in self.shifts)]

    def location(self, theta: Any, traits: Float[Any, " traits"]) -> Float[Array, " columns"]:
        """One person's mean coefficients. NumPy arrays work too."""
        means = theta[: self.free]
        if self.centred:
            means = theta.__array_namespace__().concat([means, np.zeros(self.centred, theta.dtype)])
        if not self.shifts:
            return means
        targets, sources = np.array(self.shifts).T
        moves = theta[self.free : self.size] * traits[sources]
        return means + moves @ np.eye(self.columns, dtype=theta.dtype)[targets]


@dataclasses.dataclass(frozen=True)
class CoefficientNames:
    """The names of the coefficients, kept apart from `Means` so that they force no compilation."""

    labels: list[str]
    families: list[str]
    shift_labels: list[str]
    means: Means
    # How many of them the formula has; memory's follow.
    in_formula: int

    @property
    def of_theta(self) -> list[str]:
        """The labels of the means and the shifts that are parameters."""
        return self.labels[: self.means.free] + self.shift_labels

    @classmethod
    def of(cls, coding: Coding, extra: Sequence[str] = (), centred: int = 0) -> Self:
        """The coefficients of a coded formula, and then the `extra` ones."""
        labels = [*coding.labels, *extra]
        # An interaction, such as "asc[car]:green", is of no family but its own.
        kin = (label if "]:" in label else label.partition("[")[0] for label in extra)
        families = [*coding.families, *kin]
        shifts, shift_labels, first = [], [], 0
        for target, memory in coding.shifts.items():
            named: Sequence[int] = range(len(labels) * (target == EVERY))
            if target not in (EVERY, MEMBERSHIP):
                named = columns_named(target, labels, families, "shifts")
            for column in named:
                shifts += [(column, first + k) for k in range(len(memory["names"]))]
                shift_labels += [f"{labels[column]}:{name}" for name in memory["names"]]
            first += len(memory["names"])
        means = Means(len(labels), tuple(shifts), centred)
        return cls(labels, families, shift_labels, means, len(coding.labels))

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
    columns = matching(name, labels, families)
    if not columns:
        raise unknown(f"coefficient in `{argument}`:", name, dict.fromkeys(families + labels))
    return columns
