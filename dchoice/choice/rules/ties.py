"""Tied ranks, whose probability is the sum over the orders that they allow."""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int

from dchoice import limits
from dchoice.choice.part import Theta, Utilities
from dchoice.choice.rules.base import ByPoint
from dchoice.choice.rules.extreme_value import ExtremeValue, Gumbel
from dchoice.data.choices.grid import Grid
from dchoice.data.choices.ranks import tied_sizes
from dchoice.data.coding.design import Design
from dchoice.errors import DchoiceError
from dchoice.kernels.ties import nodes, over_subsets, over_time

# The largest tie whose subsets cost less than an integral, and the largest that is summed at all.
_CHEAP = 4


class Ties(NamedTuple):
    """Each tie's members, one-hot and before any padding, and the rest that it comes before."""

    members: Bool[Any, "occasions ties size alternatives"]
    rest: Bool[Any, "occasions ties alternatives"]

    @classmethod
    def of(
        cls,
        shape: tuple[int, int],
        ranks: Int[np.ndarray, "*rows alternatives"],
        is_tied: Bool[np.ndarray, "*rows alternatives"],
        available: Bool[np.ndarray, "*rows alternatives"],
    ) -> Self:
        """Those of some rankings, padded to the shape of `Design.ties`."""
        count, size = shape
        tied, rank = [], 0 * ranks[..., :1]
        for _ in range(count):
            rank = ranks.min(-1, where=is_tied & (ranks > rank), initial=2**30, keepdims=True)
            tied.append((ranks == rank, available & ((ranks > rank) | (ranks == 0))))
        within, rest = (np.stack(tables, axis=-2) for tables in zip(*tied, strict=True))
        turns = within.cumsum(axis=-1) * within
        return cls(turns[..., None, :] == np.arange(1, size + 1)[:, None], rest)

    def log_probability(self, theta: Theta, rule: ExtremeValue, utility: Utilities) -> ByPoint:
        """That each of an occasion's ties comes before its rest."""
        members, rest = self
        rest = rest | ~rest.any(axis=-1, keepdims=True)  # Padding needs something to choose from.
        if type(rule) is Gumbel and members.shape[2] > _CHEAP:
            return jax.vmap(over_time)(utility, members, rest).sum(axis=1)
        by_tie = jnp.repeat(utility, rest.shape[1], axis=0)
        of_sets = jax.vmap(functools.partial(rule.log_probabilities, theta, by_tie))
        logs = over_subsets(of_sets, *(jnp.reshape(k, (-1, *k.shape[2:])) for k in (members, rest)))
        return logs.reshape(*rest.shape[:2], -1).sum(axis=1)


def work_of(count: int, size: int) -> int:
    """About how many choices' work so many ties of this size are."""
    return count * (
        2**size if size <= _CHEAP else max(2 ** min(size, limits.TIED), len(nodes(size)[0]))
    )


def check_ties(rule: object, design: Design, grid: Grid) -> None:
    """Refuse a tie that has too many subsets, unless the plain logit's integral serves."""
    if design.ties[1] > limits.TIED and type(rule) is not Gumbel:
        assert design.answers is not None
        first = int(tied_sizes(design.answers, design.available).max(axis=1).argmax())
        raise DchoiceError(
            f"{design.ties[1]} alternatives are tied for {grid.occasions.where(first)}, and with "
            f"nests the limit is {limits.TIED}. Blank the ranks from that tie on, or drop the "
            "nests."
        )
