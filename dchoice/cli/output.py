"""What a command prints and writes."""

import argparse
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

import dchoice as dc
from dchoice.choice.terms.loyalty.specs import Habit
from dchoice.cli.models import given
from dchoice.errors import require
from dchoice.io.files import as_path
from dchoice.io.writing import replacing
from dchoice.results.comparison import Comparison
from dchoice.results.layout import Arranger

_NOT_CONVERGED = 3
_FORMATS = (".csv", ".json", ".tex", ".html", ".docx", ".xlsx")


def several(metavar: str) -> dict[str, Any]:
    """The options of a flag that takes a list."""
    return {"action": "extend", "nargs": "+", "metavar": metavar}


def add_table_arguments(group: Any) -> None:
    """The flags of a table for a paper."""
    add = group.add_argument
    add("--table", type=as_path, metavar="PATH", help=f"write a table: {', '.join(_FORMATS)}")
    add("--rename", **several("LABEL=NAME"), help="what the table calls some labels")
    add("--order", **several("LABEL"), help="the labels or families that come first")
    add("--drop", **several("LABEL"), help="the labels or families that are left out")
    add("--stars", action="store_true", default=None, help="mark p below 0.1, 0.05 and 0.01")
    add("--digits", type=int, help="decimals in the table (default: 3)")


def layout_of(arguments: argparse.Namespace, labels: Iterable[str]) -> Any:
    """The layout that those flags ask for, checked against the labels."""
    layout: Any = given(arguments, "rename", "order", "drop", "stars")
    labels = list(labels)
    if "rename" in layout:
        layout["rename"] = dict(_renaming(text, labels) for text in layout["rename"])
    Arranger(labels, layout)
    return layout


def _renaming(text: str, labels: list[str]) -> tuple[str, str]:
    """Either side may hold equals signs, so the label is the longest that there is."""
    pairs = [(text[:k], text[k + 1 :]) for k, character in enumerate(text) if character == "="]
    if not pairs:
        raise dc.DchoiceError(f"--rename takes LABEL=NAME, as in feat=Featured, not {text!r}.")
    return next((pair for pair in reversed(pairs) if pair[0] in labels), pairs[0])


def check_outputs(table: Path | None, save: Path | None, inputs: Iterable[str | None]) -> None:
    """Refuse before a long fit what would fail after it, or would destroy the data."""
    if table and (suffix := table.suffix.lower()) not in _FORMATS:
        raise dc.DchoiceError(f"--table must end in {', '.join(_FORMATS)}, not {table.name!r}.")
    if table and suffix in (".docx", ".xlsx"):
        require("docx" if suffix == ".docx" else "openpyxl", "io")
    taken = {as_path(path).resolve() for path in inputs if path}
    for path in filter(None, (save, table)):
        if path.resolve() in taken:
            raise dc.DchoiceError(
                f"{str(path)!r} is the data file or another output. Name another."
            )
        if path.is_dir() or not path.resolve().parent.is_dir():
            raise dc.DchoiceError(f"Cannot write {str(path)!r}: name a file in an existing folder.")
        taken.add(path.resolve())


def write_table(result: Any, path: Path, digits: int | None, **layout: Any) -> None:
    """Write a fit or a comparison in the format that the path ends in."""
    suffix, options = path.suffix.lower(), layout | ({} if digits is None else {"digits": digits})
    if suffix in (".docx", ".xlsx"):
        (result.to_word if suffix == ".docx" else result.to_excel)(path, **options)
        return
    if suffix == ".tex":
        text = result.to_latex(**options)
    elif suffix == ".html":
        text = result.to_html(**options) if options else result.summary()._repr_html_()
        text = '<meta charset="utf-8">\n' + text
    else:
        text = _as_data(result, suffix, layout)
    with replacing(path) as file:
        file.write(text.encode())


def _as_data(result: Any, suffix: str, layout: Any) -> str:
    """A row for each estimate, with all its digits."""
    if isinstance(result, Comparison):
        both = {"estimate": result.estimates, "std_error": result.std_errors}
        table = pd.DataFrame({name: by_fit.unstack() for name, by_fit in both.items()})
        table = table.dropna(subset="estimate").rename_axis(["fit", "parameter"]).reset_index()
    else:
        table = result.tidy()
        table = table.loc[Arranger(table.index, layout).labels].reset_index()
    table["parameter"] = table["parameter"].map(Arranger(table["parameter"], layout).name)
    if suffix == ".json":
        records = table.astype(object).where(table.notna(), None).to_dict("records")
        return json.dumps(records, indent=1)
    for name in table.columns.intersection(["fit", "parameter"]):
        # A spreadsheet would run a label that starts like a formula.
        table[name] = table[name].str.replace(r"^(?=\s*[-=+@])", "'", regex=True)
    return table.to_csv(index=False)


def report(fit: Any, price: str | None) -> int:
    """Print a fit, and return the exit status."""
    print(fit.summary())
    for habit in Habit.each(getattr(fit.model, "loyalty", None) if price is not None else None):
        worth, by = fit.loyalty_value(price, by=habit.loyalty.by), habit.loyalty.by or "brand"
        print(
            f"The last purchase of a {by} is worth a price cut of {worth['estimate']:.3g} "
            f"(95% interval {worth['lower']:.3g} to {worth['upper']:.3g}), in units of {price}."
        )
    return 0 if fit.converged else _NOT_CONVERGED
