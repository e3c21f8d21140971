"""What a command prints and writes."""

import argparse
import json
from pathlib import Path
from typing import Any

import dchoice as dc
from dchoice.data.reading.files import as_path
from dchoice.results.storage import replacing

_NOT_CONVERGED = 3


def check_outputs(arguments: argparse.Namespace) -> None:
    """Refuse before a long fit what would fail after it, or would destroy the data."""
    if arguments.table and arguments.table.suffix.lower() not in (".csv", ".json", ".tex", ".html"):
        raise dc.DchoiceError(
            f"--table must end in .csv, .json, .tex or .html, not {arguments.table.name!r}."
        )
    taken = {as_path(each).resolve() for each in (arguments.file, arguments.agents) if each}
    for path in filter(None, (arguments.save, arguments.table)):
        if path.resolve() in taken:
            raise dc.DchoiceError(
                f"{str(path)!r} is the data file or another output. Name another."
            )
        if path.is_dir() or not path.resolve().parent.is_dir():
            raise dc.DchoiceError(f"Cannot write {str(path)!r}: name a file in an existing folder.")
        taken.add(path.resolve())


def write_table(fit: dc.Fit, path: Path) -> None:
    """Write the estimates in the format that the path ends in."""
    table = fit.tidy().reset_index()
    if path.suffix.lower() == ".json":
        rows = table.astype(object).where(table.notna(), None).to_dict("records")
        text = json.dumps(rows, indent=1)
    elif path.suffix.lower() != ".csv":
        text = fit.to_latex() if path.suffix.lower() == ".tex" else fit.summary()._repr_html_()
    else:
        # A spreadsheet would run a label that starts like a formula.
        table["parameter"] = table["parameter"].str.replace(r"^(?=\s*[-=+@])", "'", regex=True)
        text = table.to_csv(index=False)
    with replacing(path) as file:
        file.write(text.encode())


def report(fit: Any, price: str | None) -> int:
    """Print a fit, and return the exit status."""
    print(fit.summary())
    if getattr(fit.model, "loyalty", None) is not None and price is not None:
        worth = fit.loyalty_value(price)
        print(
            f"The last purchase of a brand is worth a price cut of {worth['estimate']:.3g} "
            f"(95% interval {worth['lower']:.3g} to {worth['upper']:.3g}), in units of {price}."
        )
    return 0 if fit.converged else _NOT_CONVERGED
