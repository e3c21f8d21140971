"""Answers that say more than one choice: ranks, the best and the worst, counts and shares."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int, Real

from dchoice.data.choices.grid import Grid
from dchoice.data.choices.layouts import named_alternatives, positions
from dchoice.data.choices.quantities import QUANTITIES, checked_units, with_units
from dchoice.data.choices.ranks import read_ranks, require_firsts
from dchoice.data.choices.splits import SHARES, SPLITS, as_shares
from dchoice.errors import DchoiceError, check_option, listing
from dchoice.io import values
from dchoice.io.columns import codes_of
from dchoice.io.spelling import find

PAIRS = ("best-worst", "maxdiff")
RESPONSES = ("choice", "ranks", *PAIRS, *SPLITS, QUANTITIES)
Answers = Real[np.ndarray, "occasions alternatives"]
Cells = Bool[np.ndarray, "occasions alternatives"]


class Asked(NamedTuple):
    """A response, the column of a single or first choice, and the columns of any other answers."""

    response: str
    first: str | None
    rest: list[str]

    @classmethod
    def of(cls, choice: str | Sequence[str] | None, response: str, worst: str | None) -> "Asked":
        """What a constructor's arguments ask for."""
        check_option("`response`", response, RESPONSES)
        if worst is not None and response not in ("choice", *PAIRS):
            raise DchoiceError(f"`worst` does not go with response={response!r}. Leave it out.")
        if isinstance(choice, list | tuple):
            if response not in ("choice", "ranks") or worst is not None or not choice:
                raise DchoiceError("A list of columns names the first, second, ... ranked labels.")
            return cls("ranks", choice[0], list(choice[1:]))
        name: Any = choice
        if worst is None and response not in PAIRS:
            is_table = response != "choice" and choice is not None
            return cls(response, None, [name]) if is_table else cls(response, name, [])
        pair = "best-worst" if response == "choice" else response
        if choice is not None and worst in (None, choice):
            return cls(pair, None, [name])  # One column holds 1, -1 and 0.
        if (choice is None) != (worst is None):
            raise DchoiceError("Name the column of the best as `choice`, and the other as `worst`.")
        return cls(pair, name, [worst] if worst else [])

    @property
    def labelled(self) -> list[str]:
        """The columns that hold labels or flags."""
        return [] if self.first is None else [self.first, *self.rest]


def with_answers(grid: Grid, asked: Asked, codes: Any = None, blanks: Any = None) -> Grid:
    """Move the answers out of a grid's columns. `codes` maps to labels; `blanks` are no answer."""
    response, first, rest = asked
    grid = dataclasses.replace(grid, response=response)
    if response == "choice" or (first is None and not rest):
        return grid
    blanks = values.as_labels(blanks)
    if first is None:
        answers = _table(grid, rest[0], response, blanks)
    else:
        answers = 1 * _one_hot(grid, grid.choices())
        for stage, name in enumerate(rest, start=2):
            marked = _marked(grid, name, codes, blanks)
            _refuse(grid, marked & (answers > 0), name, "repeats an earlier answer", "Blank it")
            answers = answers + stage * marked
    name = rest[-1] if rest else str(first)
    remedy = "It is not on offer there: blank it, or correct its availability"
    _refuse(grid, (answers > 0) & ~grid.available, name, "answers", remedy)
    if response in PAIRS:
        _check_worst(grid, answers == 2, name)
    elif response == "ranks":
        answers = read_ranks(grid, answers, name)
    elif response == SHARES or (response == "counts" and answers.dtype.kind == "f"):
        grid, answers = as_shares(grid, answers, name)
    headers = [header for header, (stem, _) in grid.sources.items() if find(stem, rest)]
    return answered(grid.without_columns([*rest, *headers]), answers)


def answered(grid: Grid, answers: Answers) -> Grid:
    """The grid with these answers, and with the choice that they put first."""
    if grid.response == QUANTITIES:
        return with_units(grid, answers)
    firsts = answers + grid.available if grid.response in SPLITS else answers == 1
    return dataclasses.replace(grid, answers=answers, chosen=firsts.argmax(axis=1))


def as_response(grid: Grid, response: str) -> Answers | None:
    """A panel's answers for a fit of this response. Of another kind it takes the first choice."""
    if grid.chosen is None:
        return None if response == "choice" else np.zeros(grid.available.shape, int)
    if grid.response == response:
        return grid.answers
    if grid.response in (*SPLITS, "maxdiff") or QUANTITIES in (grid.response, response):
        raise DchoiceError(
            f"This panel holds {grid.response!r} answers, and the fit is of {response!r}. Build it "
            "with the fit's `response`, or with choice=None."
        )
    require_firsts(grid, f"a fit of {response!r} answers", "Build the panel with choice=None")
    return None if response == "choice" else 1 * _one_hot(grid, grid.chosen)


def as_columns(grid: Grid) -> dict[str, np.ndarray]:
    """The answers beyond `chosen` as a table would hold them, by occasion and alternative."""
    if (answers := grid.answers) is None:
        return {}
    if grid.response in PAIRS:
        return {"worst": 1 * (answers == 2)}
    if grid.response == QUANTITIES:
        return {"quantity": answers}
    if grid.response in SPLITS:
        return {grid.response.removesuffix("s"): answers}
    return {"rank": np.where(answers > 0, answers, np.nan)}


def _one_hot(grid: Grid, places: Int[np.ndarray, " occasions"]) -> Cells:
    return places[:, None] == np.arange(len(grid.alternatives))


def _refuse(grid: Grid, faulty: Cells, name: str, fault: str, remedy: str) -> None:
    if faulty.any():
        where = grid.where(int(faulty.argmax()))
        raise DchoiceError(f"Column {name!r} {fault} for {where}. {remedy}.")


def _column(grid: Grid, name: str, blanks: list[Any]) -> pd.Series:
    column = grid.at(name, np.arange(grid.available.size))
    return column.mask(is_blank) if (is_blank := positions(column, blanks) >= 0).any() else column


def _table(grid: Grid, name: str, response: str, blanks: list[Any]) -> Answers:
    """Ranks, signs, counts or shares, from a column with a value for each cell."""
    if lacking := grid.lacking.get(find(name, grid.lacking)):
        raise DchoiceError(f"The table has no column {listing(lacking.values())} of {response}.")
    column = _column(grid, name, blanks)
    known = np.flatnonzero(column.notna())
    table = np.full(grid.available.shape, np.nan)
    table.flat[known] = values.numbers(column[known], name, lambda row: grid.where(known[row]))
    if response in PAIRS:
        return _signs(grid, table, name)
    if response == QUANTITIES:
        return checked_units(grid, table, name)
    if response == "ranks":
        _check_zeros(grid, table, name)
    table[(table == 0) & (~grid.available | (response == "ranks"))] = np.nan
    if response in SPLITS:
        is_odd, kind = (table < 0) | (table >= 2**24) & (response != SHARES), response[:-1]
        remedy = (
            "Shares cannot be negative" if response == SHARES else "Counts run from 0 to 16 million"
        )
        _refuse(grid, is_odd, name, f"is no {kind}", remedy)
        remedy = f"Give every alternative on offer a {kind}, an outside option too"
        _refuse(grid, np.isnan(table) & grid.available, name, "is missing", remedy)
        if not (table := np.nan_to_num(table)).any():
            raise DchoiceError(f"Every {kind} in column {name!r} is zero.")
        return table if response == SHARES or (table % 1).any() else table.astype(int)
    _refuse(grid, table < 1, name, "is no rank", "Ranks run 1, 2, ...; leave the unranked blank")
    ranks = np.nan_to_num(table)
    if grid.outside is not None:
        ranks[:, -1] += ~ranks.any(axis=1)
    return ranks


def _signs(grid: Grid, table: np.ndarray, name: str) -> Answers:
    """The best and the worst, from a column with 1 and -1 for them."""
    remedy = (
        "Write 1 for the best, -1 for the worst and 0 for the rest, or name a column as `worst`"
    )
    _refuse(
        grid, ~np.isin(np.nan_to_num(table), (-1, 0, 1)), name, "is none of 1, -1 and 0", remedy
    )
    best = table == 1
    if grid.outside is not None:
        best[:, -1] |= ~best.any(axis=1)
    _refuse(grid, best & (best.cumsum(axis=1) > 1), name, "marks a second best", "Keep one")
    _refuse(grid, ~best.any(axis=1, keepdims=True) & grid.available, name, "marks no best", remedy)
    return best + 2 * (table == -1)


def _check_zeros(grid: Grid, table: np.ndarray, name: str) -> None:
    """A zero is no rank, unless the ranks may count from it."""
    if (((table == 0) & grid.available).sum(axis=1) == 1).all():
        raise DchoiceError(
            f"Column {name!r} has one 0 on every occasion, which could be the best or the one that "
            "is not ranked. Add 1 to ranks that count from 0, or blank the unranked."
        )


def _marked(grid: Grid, name: str, codes: Any, blanks: list[Any]) -> Cells:
    """The cells that a column flags, or whose label it holds."""
    column, labels = _column(grid, name, blanks), list(grid.alternatives)
    header = find(name, grid.columns)
    twin = [_column(grid, codes_of(header), blanks)] if codes_of(header) in grid.hidden else []
    by_occasion = header in grid.columns and len(grid.columns[header]) == len(grid.occasions)
    is_known, shape = column.notna().to_numpy(), grid.available.shape
    for view in [] if by_occasion else [column, *twin]:
        if not np.isnan(flags := values.read_flags(view))[is_known].any():
            return (flags == 1).reshape(shape)
    named = named_alternatives(grid, [column, *twin], codes).reshape(shape)
    if (odd := is_known & (named.ravel() < 0)).any():
        raise DchoiceError(
            f"Column {name!r} holds {str(column[odd.argmax()])!r} for "
            f"{grid.occasions.where(int(odd.argmax()) // len(labels))}, which is no flag and none "
            f"of the alternatives ({listing(labels)}). Correct it, or leave it blank."
        )
    marked = np.zeros(shape, bool)
    marked[np.nonzero(named >= 0)[0], named[named >= 0]] = True
    return marked


def _check_worst(grid: Grid, worst: Cells, name: str) -> None:
    _refuse(grid, worst & (worst.cumsum(axis=1) > 1), name, "marks a second worst", "Keep one")
    remedy = "An outside option cannot be the worst; leave `outside` out to make it like any other"
    _refuse(grid, worst & ~grid.inside, name, "marks the worst", remedy)
    if not worst.any():
        raise DchoiceError(f"Column {name!r} marks no worst alternative on any occasion.")
