"""Rankings with ties. Tied alternatives all have the best rank among them, as in 1, 1, 3."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from dchoice.data.choices.grid import Grid
from dchoice.errors import DchoiceError

Ranks = Int[np.ndarray, "occasions alternatives"]
Written = Float[np.ndarray, "occasions alternatives"]
# How a table may write its ties, in pandas' words. Respondents mix the first two.
_WAYS = ("min", "dense"), ("average",), ("max",)


def rewritten(ranks: Ranks | Written, method: str) -> Written:
    """The same order, with ties written in one of pandas' ways. Zero is unranked."""
    table = pd.DataFrame(np.where(ranks > 0, ranks, np.nan))
    return np.nan_to_num(table.rank(axis=1, method=method).to_numpy())  # type: ignore[arg-type]


def read_ranks(grid: Grid, written: Ranks | Written, name: str) -> Ranks:
    """A column's ranks, which may have ties and no gaps."""
    faults = (
        ~np.any([(rewritten(written, method) == written).all(axis=1) for method in way], axis=0)
        for way in _WAYS
    )
    if (faulty := min(faults, key=np.sum) | ~written.any(axis=1)).any():
        row = written[first := int(faulty.argmax())]
        raise DchoiceError(
            f"Column {name!r} has the ranks [{', '.join(f'{k:g}' for k in np.sort(row[row > 0]))}] "
            f"for {grid.occasions.where(first)}. They must run 1, 2, ... with no gap, and ties "
            "must be written in one way: 1, 1, 3 or 1, 1, 2; 1.5, 1.5, 3; or 2, 2, 3. Blank those "
            "from the first gap on, and drop an occasion that has no first. For scores, take "
            "pandas' `rank(ascending=False)` within each occasion."
        )
    ranks = rewritten(written, "min").astype(int)
    if (ranks == grid.available).all() and ranks.sum(axis=1).max() > 1:
        raise DchoiceError(f"Column {name!r} ties all the alternatives on every occasion.")
    return ranks


def tied_sizes(ranks: Ranks, available: Bool[np.ndarray, "occasions alternatives"]) -> Ranks:
    """How many on offer share each rank. A tie for last says nothing, and has zero."""
    cells = ranks + (ranks.shape[1] + 1) * np.arange(len(ranks))[:, None]
    sizes = np.bincount(cells.ravel(), available.ravel())[cells].astype(int)
    is_last = ranks == ranks.max(axis=1, where=available, initial=0, keepdims=True)
    is_last &= (ranks > 0).all(axis=1, where=available, keepdims=True)
    return sizes * ((ranks > 0) & available & ~(is_last & (sizes > 1)))


def shared_firsts(grid: Grid) -> Bool[np.ndarray, " occasions"]:
    """The occasions whose first rank is tied, and which so have no first choice."""
    if grid.response != "ranks" or grid.answers is None:
        return np.zeros(len(grid.occasions), bool)
    return (grid.answers == 1).sum(axis=1) > 1


def firsts_of(grid: Grid) -> Bool[np.ndarray, "occasions alternatives"]:
    """The choice of each occasion, or all that share its first rank."""
    if grid.answers is not None and grid.response == "ranks":
        return grid.answers == 1
    return grid.choices(possible=False)[:, None] == np.arange(len(grid.alternatives))


def require_firsts(grid: Grid, needed_by: str, remedy: str) -> None:
    """Refuse a tie for the first rank."""
    if (is_shared := shared_firsts(grid)).any():
        raise DchoiceError(
            f"The first rank is tied for {grid.occasions.where(int(is_shared.argmax()))}, which "
            f"leaves no first choice for {needed_by}. {remedy}."
        )
