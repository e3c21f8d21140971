"""Write a design's cards for a survey tool. Users' text stays text."""

import pandas as pd

from dchoice.errors import DchoiceError, listing, require, warn
from dchoice.io.files import as_path
from dchoice.io.writing import replacing
from dchoice.results.storage import PathLike


def write_cards(cards: pd.DataFrame, path: PathLike) -> None:
    """One table with a header, as a .csv or an .xlsx file."""
    if (suffix := as_path(path).suffix.lower()) not in (".csv", ".xlsx"):
        raise DchoiceError(f"A design is written as .csv or .xlsx, not {str(path)!r}.")
    if suffix == ".xlsx":
        return _write_workbook(cards, path)
    formulas = [k for k in {*cards.columns, *cards.to_numpy(object).flat} if _is_formula(k)]
    marked = {text: f"'{text}" for text in formulas}
    table = cards.astype(object).map(lambda k: marked.get(k, k)).rename(columns=marked)
    with replacing(path) as file:
        table.to_csv(file, index=False)
    if formulas:
        warn(
            f"A spreadsheet would run {listing(sorted(formulas))} as a formula, so the file has an "
            "apostrophe in front. An .xlsx file keeps such text as it is."
        )


def _is_formula(value: object) -> bool:
    return isinstance(value, str) and value.lstrip().startswith(tuple("=+-@"))


def _write_workbook(cards: pd.DataFrame, path: PathLike) -> None:
    illegal = require("openpyxl", "io").utils.exceptions.IllegalCharacterError
    with replacing(path) as file, pd.ExcelWriter(file, "openpyxl") as book:
        try:
            cards.to_excel(book, sheet_name="Design", index=False)
        except illegal:
            raise DchoiceError("A workbook cannot hold control characters. Write a .csv.") from None
        for row in book.sheets["Design"]:
            for cell in (cell for cell in row if isinstance(cell.value, str)):
                cell.data_type, cell.quotePrefix = "s", True
