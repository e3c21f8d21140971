"""A table for a paper, in text, HTML, LaTeX, Word and Excel. Users' labels stay text in each."""

import dataclasses
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, final

import pandas as pd

from dchoice.errors import require
from dchoice.io.writing import replacing
from dchoice.results.storage import PathLike
from dchoice.tables import Summary, summary_of

DAGGER, DOUBLE_DAGGER = "\N{DAGGER}", "\N{DOUBLE DAGGER}"
# pdfLaTeX stops at these. Its capital Greek letters are those that look like no Latin one.
_MATHEMATICS = {"≥": r"\geq", "≤": r"\leq", "≠": r"\neq", "≈": r"\approx", "∞": r"\infty"}
_MATHEMATICS |= {"√": r"\surd", "∈": r"\in", "\N{MINUS SIGN}": "-"}
_MATHEMATICS |= {
    letter: "\\" + (name.title() if letter.isupper() else name)
    for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"
    for name in [unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")]
}
# Word's page has this many points between its margins, upright and on its side.
_UPRIGHT, _SIDEWAYS = 432, 612
_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r'\texttt{"}',
    "`": r"\textasciigrave{}",
    DAGGER: r"\dag{}",
    DOUBLE_DAGGER: r"\ddag{}",
    **{character: f"${command}$" for character, command in _MATHEMATICS.items()},
}


class Number(NamedTuple):
    """A number with its digits as `text`, any brackets `around` it, and the `marks` after it."""

    value: float
    text: str
    around: str = "{}"
    marks: str = ""

    def __str__(self) -> str:
        return self.around.format(self.text) + self.marks


# A list of figures is for LaTeX only.
Cell = Number | str | list[Number]
Row = Sequence[Cell]


@final
@dataclasses.dataclass(frozen=True)
class Exhibit:
    """Sections of rows under one header, with a rule between them, and then the notes."""

    title: str
    header: Sequence[str]
    sections: Sequence[Sequence[Row]]
    notes: Sequence[str]

    def summary(self) -> Summary:
        """As text, and in HTML."""
        rows = [list(map(str, row)) for section in self.sections for row in section]
        cells = pd.DataFrame([row[1:] for row in rows], [row[0] for row in rows], self.header[1:])
        return summary_of(self.title, {}, cells, self.notes)

    def latex(self) -> str:
        """A booktabs tabular, whose last rows are the notes."""
        count = len(self.header)
        lines = [rf"\begin{{tabular}}{{l{'r' * (count - 1)}}}"]
        for place, rows in enumerate([[self.header], *self.sections]):
            lines.append(r"\midrule" if place else r"\toprule")
            lines += [" & ".join(map(_in_latex, row)) + r" \\" for row in rows]
        # A note wraps at about the width of the columns, so that it does not stretch the last.
        labels = max(len(str(row[0])) for rows in self.sections for row in rows)
        width = max(16, 0.5 * labels + sum(1 + max(4, 0.5 * len(k)) for k in self.header[1:]))
        foot = [
            rf"\multicolumn{{{count}}}{{p{{{width:.0f}em}}}}{{\footnotesize {_in_latex(note)}}} \\"
            for note in self.notes
        ]
        return "\n".join([*lines, r"\bottomrule", *foot, r"\end{tabular}"])

    def write_word(self, path: PathLike) -> None:
        """A document with the table, ruled as in a journal, and its notes."""
        docx = require("docx", "io")
        document = docx.Document()
        document.add_paragraph().add_run(_printable(self.title)).bold = True
        table = document.add_table(0, len(self.header))
        size, widths = self._fitted(document.sections[0], docx)
        table.autofit = False
        for column, width in zip(table.columns, widths, strict=True):
            column.width = docx.shared.Pt(width)
        rows = list(self._ruled())
        for line, (row, rules) in enumerate(rows):
            added = table.add_row()
            for option in ("cantSplit", "tblHeader")[: 2 if line == 0 else 1]:
                added._tr.get_or_add_trPr().append(docx.oxml.OxmlElement(f"w:{option}"))
            edges = "".join(f'<w:{k} w:val="single" w:sz="6" w:color="000000"/>' for k in rules)
            # A row without a label holds the errors of the one above it.
            has_errors_below = line + 1 < len(rows) and not rows[line + 1][0][0]
            for place, (cell, entry) in enumerate(zip(added.cells, row, strict=True)):
                if rules:
                    xml = f"<w:tcBorders {docx.oxml.ns.nsdecls('w')}>{edges}</w:tcBorders>"
                    cell._tc.get_or_add_tcPr().append(docx.oxml.parse_xml(xml))
                paragraph = cell.paragraphs[0]
                paragraph.add_run(_printable(str(entry))).font.size = docx.shared.Pt(size)
                paragraph.paragraph_format.keep_with_next = has_errors_below
                paragraph.paragraph_format.space_after = 0
                paragraph.alignment = docx.enum.text.WD_ALIGN_PARAGRAPH(2 if place else 0)
        for note in self.notes:
            paragraph = document.add_paragraph()
            paragraph.add_run(_printable(note)).font.size = docx.shared.Pt(9)
            paragraph.paragraph_format.space_after = 0
        with replacing(path) as file:
            document.save(file)

    def write_excel(self, path: PathLike) -> None:
        """A sheet whose numbers keep all their digits, and show as they do in the other formats."""
        openpyxl = require("openpyxl", "io")
        book, styles = openpyxl.Workbook(), openpyxl.styles
        sheet = book.active
        sheet.title = "Estimates"
        # It prints one page wide.
        sheet.sheet_properties.pageSetUpPr.fitToPage, sheet.page_setup.fitToHeight = True, 0
        rows = [*self._ruled(), ([""], ()), *(([note], ()) for note in self.notes)]
        for line, (row, rules) in enumerate(rows, start=1):
            for place, entry in enumerate(row, start=1):
                cell = sheet.cell(line, place)
                if isinstance(entry, Number) and math.isfinite(entry.value):
                    cell.value, cell.number_format = float(entry.value), _number_format(entry)
                elif str(entry):
                    # Otherwise a label that starts with "=" would be run as a formula.
                    cell.value, cell.data_type, cell.quotePrefix = _printable(str(entry)), "s", True
                cell.alignment = styles.Alignment(horizontal="right" if place > 1 else "left")
                cell.border = styles.Border(**dict.fromkeys(rules, styles.Side("thin")))
        for place, length in enumerate(self._lengths(), 1):
            sheet.column_dimensions[openpyxl.utils.get_column_letter(place)].width = 3 + length
        with replacing(path) as file:
            book.save(file)

    def _lengths(self) -> list[int]:
        """The most characters in each column."""
        columns = zip(*(row for row, _ in self._ruled()), strict=True)
        return [max(len(str(cell)) for cell in column) for column in columns]

    def _fitted(self, page: Any, docx: Any) -> tuple[float, list[float]]:
        """A size of type and widths at which no cell wraps; a wide table turns the page."""
        labels, *others = self._lengths()
        # A long heading may wrap, but no number.
        ems, padding = [0.6 * k for k in (labels, *(min(k, 18) for k in others))], 12
        for room in (_UPRIGHT, _SIDEWAYS):
            if (size := min(10, (room - padding * len(ems)) / sum(ems))) >= 8:
                break
        if room == _SIDEWAYS:
            page.orientation = docx.enum.section.WD_ORIENT.LANDSCAPE
            page.page_width, page.page_height = page.page_height, page.page_width
        widths = [padding + max(size, 6) * em for em in ems]
        shrunk = min(1, room / sum(widths))
        return max(6, math.floor(2 * size) / 2), [shrunk * width for width in widths]

    def _ruled(self) -> Iterator[tuple[Row, tuple[str, ...]]]:
        """Each row, with its sides that have a rule."""
        yield self.header, ("top", "bottom")
        for rows in self.sections:
            yield from ((row, ("bottom",) * (k == len(rows))) for k, row in enumerate(rows, 1))


def _printable(text: str) -> str:
    """Office's formats cannot hold control characters."""
    return re.sub("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]", "\N{REPLACEMENT CHARACTER}", text)


def _number_format(figure: Number) -> str:
    digits, _, exponent = figure.text.partition("e")
    decimals = len(digits.partition(".")[2])
    code = ("#,##0" if "," in digits else "0") + "." * bool(decimals) + "0" * decimals
    before, after = (figure.around + figure.marks).split("{}")
    sides = [f'"{side}"' * bool(side) for side in (before, after)]
    return ";".join(f"{sign}{code}{'E+00' * bool(exponent)}".join(sides) for sign in ("", "-"))


def _in_latex(cell: Cell) -> str:
    """Text prints as it stands, even at the start of a row."""
    if isinstance(cell, str):
        escaped = "".join(_LATEX.get(character, character) for character in " ".join(cell.split()))
        escaped = re.sub(r"([-'])(?=\1)", r"\1{}", escaped)  # Pairs of them are ligatures.
        return "{}" + escaped if escaped.startswith(("[", "*")) else escaped
    if isinstance(cell, list):
        return " ".join(map(_in_latex, cell))
    text = re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", cell.text).replace(",", "{,}")
    marks = f"^{{{cell.marks}}}".replace(DAGGER, r"\dagger").replace(DOUBLE_DAGGER, r"\ddagger")
    marks *= bool(cell.marks)
    return cell.around.format(f"${text}{marks}$")
