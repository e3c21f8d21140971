"""Utility's columns, with constants and other terms of one alternative kept as indexes."""

import dataclasses
import functools
from typing import Any, Self

import numpy as np
from jaxtyping import Float, Int

from dchoice import limits

EVERY_ALTERNATIVE = -1
# From so many columns of single alternatives on, a likelihood does not write them out.
FEWEST_INDEXED = 24


@dataclasses.dataclass(frozen=True, eq=False)
class Indexed:
    """Column k is `values[..., sources[k]]`, and zero but for `owners[k]` if it has an owner.

    A source serves either one column of every alternative, or any number that have an owner.
    """

    values: Float[np.ndarray, "occasions alternatives sources"]
    sources: Int[np.ndarray, " columns"]
    owners: Int[np.ndarray, " columns"]

    @classmethod
    def of(cls, x: Float[np.ndarray, "occasions alternatives columns"]) -> Self:
        """Columns that are written out."""
        return cls(x, np.arange(x.shape[-1]), np.full(x.shape[-1], EVERY_ALTERNATIVE))

    @functools.cached_property
    def dense(self) -> Float[np.ndarray, "occasions alternatives columns"]:
        """Every column written out."""
        return self.at(slice(None))

    def at(self, rows: Any) -> Float[np.ndarray, "*rows alternatives columns"]:
        """The same on some occasions only."""
        values, owned = self.values[rows], self.owners != EVERY_ALTERNATIVE
        if not owned.any() and np.array_equal(self.sources, np.arange(values.shape[-1])):
            return values
        what, fewer = f"{len(self.sources):,} coded columns", "Use fewer alternatives or terms."
        limits.check_memory(what, fewer, *values.shape[:-1], len(self.sources))
        x = values.take(self.sources, axis=-1)
        np.copyto(x, 0, where=owned & (self.owners != np.arange(x.shape[-2])[:, None]))
        return x

    def of_alternative(self, place: int) -> Float[np.ndarray, "occasions columns"]:
        """The same for one alternative only."""
        return self.values[:, place, self.sources] * np.isin(
            self.owners, (place, EVERY_ALTERNATIVE)
        )

    def only(self, columns: Any) -> Self:
        """Some of the columns."""
        return type(self)(self.values, self.sources[columns], self.owners[columns])

    def beside(self, other: "Indexed") -> Self:
        """These columns, and then the others."""
        return type(self)(
            np.concatenate([self.values, other.values], axis=-1),
            np.concatenate([self.sources, other.sources + self.values.shape[-1]]),
            np.concatenate([self.owners, other.owners]),
        )

    def times(
        self, pairs: Int[np.ndarray, "products 2"], factors: Float[np.ndarray, "occasions factors"]
    ) -> Self:
        """For each pair, its column times its factor."""
        keys = np.column_stack([self.sources[pairs[:, 0]], pairs[:, 1]])
        distinct, sources = np.unique(keys, axis=0, return_inverse=True)
        values = self.values[..., distinct[:, 0]] * factors[:, None, distinct[:, 1]]
        return type(self)(values, sources.ravel(), self.owners[pairs[:, 0]])
