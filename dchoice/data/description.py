"""What was understood of a table, for printing a panel."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from pandas.api import types

from dchoice.data.choices.grid import Grid
from dchoice.data.choices.ranks import firsts_of
from dchoice.data.choices.splits import SPLITS
from dchoice.data.markets.table import MarketTable
from dchoice.errors import listing
from dchoice.io.columns import visible
from dchoice.io.numerals import look_like_numbers
from dchoice.io.spelling import find
from dchoice.io.values import read_flags

_MOST_ROWS = 40


def describe_choices(grid: Grid) -> str:
    """The people, the occasions, each alternative's counts, and each column's role and type."""
    people, count = len(grid.occasions.people), len(grid.alternatives)
    picks = ["-"] * count if grid.chosen is None else _counts(firsts_of(grid).sum(axis=0))
    if grid.response in SPLITS and grid.answers is not None:
        picks = _counts(grid.answers.sum(axis=0).round().astype(int))
    if grid.response == "quantities" and grid.answers is not None:
        picks = _counts(
            np.where(
                grid.inside.any(axis=0),
                (grid.answers > 0).sum(axis=0),
                np.bincount(grid.choices(False), None, count),
            )
        )
    names = [f"{k} (outside)" if k == grid.outside else str(k) for k in grid.alternatives]
    offers = [*zip(names, _counts(grid.available.sum(axis=0)), picks, strict=True)]
    named = {find(name, grid.columns) or name: role for role, name in grid.roles.items() if name}
    rows = [(name, role, "", "") for name, role in named.items() if name not in grid.columns]
    cells = np.flatnonzero(grid.inside)
    for name in grid.columns:
        column = grid.at(name, cells)
        role = "alternative" if name == "alternative" else _role(grid, column, cells)
        rows.append((name, named.get(name, role), _kind(column), grid.notes.get(name, "")))
    remarks = [grid.notes.get("", "").strip(), *dict.fromkeys(grid.hints.values())]
    if grid.response != "choice":
        first = f"total {grid.response[:-1]}" if grid.response in SPLITS else "first answer"
        first = "number of purchases" if grid.response == "quantities" else first
        remarks.append(f"The response is {grid.response}; `chosen` is each one's {first}.")
    if grid.unlabelled:
        remarks.append("Alternatives are places in each occasion, with no constants unless asked.")
    return _joined(
        f"ChoicePanel: {people:,} people, {len(grid.occasions):,} occasions, "
        f"{count:,} alternatives",
        _table(["alternative", "offered", "chosen"], offers),
        _table(["column", "role", "type", "read as"], rows),
        *remarks,
    )


def describe_markets(markets: MarketTable, notes: Mapping[str, str]) -> str:
    """The same for markets."""
    named = {name: role for role, name in vars(markets.roles).items() if isinstance(name, str)}
    counts = _counts(np.bincount(markets.product))
    rows = [
        (name, named.get(name, "variable"), _kind(markets.rows[name]), notes.get(name, ""))
        for name in visible(markets.rows)
    ]
    return _joined(
        f"MarketPanel: {len(markets.periods):,} periods, {len(markets.products):,} products, "
        f"{len(markets.rows):,} rows",
        _table(["product", "periods"], [*zip(map(str, markets.products), counts, strict=True)]),
        _table(["column", "role", "type", "read as"], rows),
        notes.get("", ""),
    )


def _role(grid: Grid, column: pd.Series, cells: np.ndarray) -> str:
    occasion = cells // len(grid.alternatives)
    try:
        codes = pd.factorize(column)[0]
    except TypeError:
        return "unusable"
    differs = np.diff(codes) != 0
    if (differs & (np.diff(occasion) == 0)).any():
        return "attribute"
    within = differs & (np.diff(grid.occasions.person[occasion]) == 0)
    return "trait of the occasion" if within.any() else "trait of the person"


def _kind(column: pd.Series) -> str:
    known = column.dropna()
    gaps = f", {len(column) - len(known):,} missing" * (len(known) < len(column))
    if types.is_datetime64_any_dtype(column):
        return f"date{gaps}"
    if types.is_numeric_dtype(column):
        return f"{'0/1' if len(known) and known.isin((0, 1)).all() else 'number'}{gaps}"
    levels = pd.Series(known.astype(str).unique())
    spells_numbers = len(levels) and pd.to_numeric(levels, errors="coerce").notna().all()
    if spells_numbers and column.dtype != "category":
        return f"text that spells numbers{gaps}"
    if len(levels) and not np.isnan(read_flags(levels)).any():
        return f"yes/no{gaps}"
    numeric = ", which look like numbers" * look_like_numbers(list(levels[:_MOST_ROWS]))
    return f"category of {len(levels):,} ({listing(levels, 3)}{numeric}){gaps}"


def _counts(counts: np.ndarray) -> list[str]:
    return [f"{count:,}" for count in counts]


def _table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    shown = [header, *rows[: len(rows) if header[0] == "column" else _MOST_ROWS]]
    widths = [max(map(len, cells)) for cells in zip(*shown, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in shown]
    more = len(rows) + 1 - len(shown)
    return "\n".join(lines + [f"and {more:,} more"] * bool(more))


def _joined(*parts: str) -> str:
    return "\n\n".join(filter(None, parts))
