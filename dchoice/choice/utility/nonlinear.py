"""Utility that is a nonlinear expression of its coefficients, beside any constants."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Self, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from dchoice.choice.part import Coefficients, Description, Utilities
from dchoice.choice.utility.linear import Linear
from dchoice.choice.utility.text import Utility, reading
from dchoice.data.choices.grid import Grid
from dchoice.data.coding.design import Coding, Design
from dchoice.data.formula.trees import Tree, evaluate, places
from dchoice.errors import DchoiceError
from dchoice.io.spelling import find


@final
class Nonlinear(Linear):
    """After the constants' `columns` come the text's parameters, and in x its leaves.

    Attributes:
        trees: One for all the alternatives, or one for each.
        is_random: For each parameter. Any other is taken at one point, and so is all that follows
            from it alone.
        guesses: The parameters' names and first values.
    """

    trees: tuple[Tree, ...] = eqx.field(static=True)
    is_random: tuple[bool, ...] = eqx.field(static=True)
    guesses: tuple[tuple[str, float], ...] = eqx.field(static=True)

    @classmethod
    def of_text(cls, utility: Utility, coding: Coding, random: Sequence[int]) -> Self:
        """That of a text, among whose model's coefficients these are `random`."""
        by_owner, count = reading(utility).trees, len(coding.labels)
        trees = [*by_owner.values()]
        if None not in by_owner:
            by_label = {find(label, coding.alternatives): tree for label, tree in by_owner.items()}
            trees = [by_label.get(label, ("number", 0.0)) for label in coding.alternatives]
        is_random = tuple(count + k in random for k in range(len(utility.start)))
        about = Description(lacks="" if None in by_owner else "utility")
        return cls(count, tuple(trees), is_random, tuple(utility.start.items()), about=about)

    @property
    def span(self) -> slice:
        """Where its parameters stand among the coefficients."""
        return slice(self.columns, self.columns + len(self.guesses))

    @property
    def has_constants(self) -> bool:
        """Whether its alternatives differ in what they add without any variable."""
        return len({frozenset(_constants(tree)) for tree in self.trees}) > 1

    def __call__(
        self, x: Float[Array, "occasions alternatives columns"], weights: Coefficients
    ) -> Utilities:
        pairs = zip(weights[self.span], self.is_random, strict=True)
        curved = self.curved(x, [row if is_random else row[:1] for row, is_random in pairs])
        return curved + super().__call__(x, weights)

    def curved(self, x: Float[Any, "occasions alternatives columns"], parameters: Any) -> Utilities:
        """The text's value. NumPy arrays work too."""
        xp, leaves, values = x.__array_namespace__(), x[..., self.columns :], []
        hold = None if xp is np else jax.lax.stop_gradient
        for place, tree in enumerate(self.trees):
            inputs = leaves if len(self.trees) == 1 else leaves[:, place : place + 1]
            active = inputs[..., :1] != 0
            with np.errstate(all="ignore"):
                value = evaluate(("free", tree), parameters, inputs, active, hold)
            values.append(xp.where(active, value, 0).astype(x.dtype))
        return xp.concat(xp.broadcast_arrays(*values), axis=1)

    def slopes(
        self, x: Float[np.ndarray, "occasions alternatives columns"], weights: np.ndarray
    ) -> Float[np.ndarray, "occasions alternatives parameters"]:
        """The text's slopes in its parameters, by forward differences; zero where it has none."""
        values = weights[self.span]
        steps = 1e-6 * (np.abs(values) + 1e-3)
        with np.errstate(all="ignore"):
            moved = np.dstack([self.curved(x, values + step) for step in np.diag(steps)])
            return np.nan_to_num((moved - self.curved(x, values)) / steps, posinf=0, neginf=0)

    def blending(self, columns: Collection[int]) -> Self:
        """The same for a mean person, in whom these conditions of `where` hold in part."""

        def blended(tree: Tree) -> Tree:
            if tree[0] in ("number", "parameter", "column"):
                return tree
            name, first, *rest = tree[0], *map(blended, tree[1:])
            if name == "where" and first[0] == "column" and self.columns + first[1] in columns:
                return "Add", rest[1], ("Mult", first, ("Sub", *rest))
            return name, first, *rest

        return dataclasses.replace(self, trees=tuple(map(blended, self.trees)))

    def involved(self, columns: Bool[np.ndarray, " columns"]) -> list[int]:
        moved = set((np.flatnonzero(columns) - self.columns).tolist())
        return sorted({self.columns + k for tree in self.trees for k in _near(tree, moved)})

    def extended(self, kin: Sequence[int | None]) -> Self:
        if len(self.trees) == 1:
            return self
        if None in kin:
            return super().extended(kin)
        more = (self.trees[k] for k in kin if k is not None)
        return dataclasses.replace(self, trees=(*self.trees, *more))

    def check_values(self, design: Design, grid: Grid, given: Mapping[str, float]) -> None:
        pairs = zip(self.guesses, self.is_random, strict=True)
        first = {k: v if is_random else float(given.get(k, v)) for (k, v), is_random in pairs}
        # Any constants' columns are passed over, and need not be written out.
        x = design.columns.only(slice(self.columns, None)).dense
        alone = dataclasses.replace(self, columns=0)
        values = np.asarray(alone.curved(x, np.array([*first.values()])))
        if not np.isfinite(values).all():
            occasion, place, _ = np.argwhere(~np.isfinite(values))[0]
            raise DchoiceError(
                f"The utility is not a finite number for {grid.occasions.where(occasion)}, "
                f"alternative {design.alternatives[place]!r}, at the values "
                f"{first}. Check for a division by zero, the log of a value that is "
                "not positive, or a power of a negative one. boxcox(x, k) has its limit at k = 0."
            )


def _constants(tree: Tree) -> set[Tree]:
    """The terms of a sum that have parameters and no columns."""
    if tree[0] in ("Add", "Sub"):
        return _constants(tree[1]) | _constants(tree[2])
    return {tree} if places(tree, "parameter") and not places(tree, "column") else set()


def _near(tree: Tree, columns: set[int]) -> set[int]:
    """The parameters of each term of a sum that has any of these columns."""
    if tree[0] in ("Add", "Sub"):
        return _near(tree[1], columns) | _near(tree[2], columns)
    return places(tree, "parameter") if places(tree, "column") & columns else set()
