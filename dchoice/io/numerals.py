"""Text that spells numbers: its decimal mark, and any currency, sign or unit that it shares."""

import re
from typing import Any, NamedTuple

import pandas as pd

from dchoice.io.spelling import fold

# These mean "missing" only in a column of numbers: a brand may well be called "NA" or "None".
MISSING = ("NA", "N/A", "#N/A", "n/a", "NaN", "nan", "NULL", "null", "None", ".")
EITHER_MARK = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"
_NUMBER = r"[-+]?(?:(?:\d+|[1-9]\d{0,2}(?:G\d{3})+)(?:D\d*)?|D\d+)(?:[eE][-+]?\d+)?"
# A number with a point, or with a comma, for its decimals.
WITH = {
    mark: _NUMBER.replace("D", f"[{mark}]").replace("G", f"[{group} ']")
    for mark, group in (".,", ",.")
}
# "007" and "7" may be two people, and so may ids with more digits than a float holds.
CODE = r"0\d+|\d{16,}"
_SYMBOL = "[$\xa2-\xa5\u0e3f\u20a0-\u20c0\uffe0\uffe1\uffe5\u5143\u5186]"
_NAMES = (
    "usd|eur|gbp|jpy|chf|cny|rmb|cad|aud|nzd|sek|nok|dkk|isk|pln|czk|huf|ron|rub|uah|try|inr|brl|"
    "mxn|ars|clp|cop|zar|ngn|kes|krw|sgd|hkd|twd|thb|idr|myr|php|vnd|ils|aed|sar|egp|"
    "kr|z\u0142|k\u010d|s?fr|rs|rp|euros?|dollars?|cents?|yen|yuan"
)
_CURRENCY = rf"(?:[a-z]{{0,3}}{_SYMBOL}|(?:{_NAMES})\.?)"
_SHARED = rf"(?:{_CURRENCY}(?: {_CURRENCY})?|%|\u2030|percent)(?:(?: ?/ ?| per )[^\W\d]+\.?)?"
_PARTS = re.compile(
    r"([-+]?)\s*(\D*?)\s*([-+]?)"
    r"((?<![^\W\d])[.,]\d+|\d(?:[\d.,' ]*\d)?(?:[eE][-+]?\d+)?\.?)\s*(\D*)"
)
_PLAIN = str.maketrans({"\u2212": "-", "\xa0": " ", "\u202f": " ", "\u2019": " "})


class Unclear(str):
    """A number such as 1.234, in a file that does not show which mark its decimals have."""


class Numerals(NamedTuple):
    """Text as `digits` that fit each of the decimal `marks`, and what stood beside them."""

    digits: pd.Series
    marks: str
    unit: str = ""

    @property
    def is_unclear(self) -> bool:
        """Whether the two marks would give different numbers."""
        return len(self.marks) > 1 and bool(self.digits.str.fullmatch(EITHER_MARK).any())

    @property
    def may_be_lists(self) -> bool:
        """Whether its commas may only part rising whole numbers, as in "1,2"."""
        pairs = [each.split(",") for each in self.digits if "," in each]
        return all(
            all(re.fullmatch(r"[1-9]\d*", each) for each in pair) and int(pair[0]) < int(pair[1])
            for pair in pairs
        ) and not (self.unit or len(pairs) > 20)

    @property
    def seems_grouped(self) -> bool:
        """Whether its marks probably part thousands, as in 950 beside 1.200."""
        return self.is_unclear and bool(self.digits.str.fullmatch(r"[-+]?[1-9]\d\d").any())

    def numbers(self, mark: str) -> pd.Series:
        """Its values under a decimal mark."""
        plain = self.digits.str.replace(f"[{'.,'.replace(mark, '')} ']", "", regex=True)
        return pd.to_numeric(plain.str.replace(",", ".").astype(object))


def numerals(text: pd.Series, marks: str = ".,", any_unit: bool = False) -> Numerals | None:
    """How distinct texts spell numbers, if they all do. A unit must be money or a share."""
    if text.empty or not all(_PARTS.fullmatch(_signed(each)) for each in text.iloc[:20]):
        return None
    unit = ""
    if not (fitting := _fitting(text, marks)):
        found = [_PARTS.fullmatch(_signed(each)) for each in text]
        parts = [each.groups() for each in found if each]
        units = [" ".join(f"{each[1]} {each[4]}".split()).replace(" /", "/") for each in parts]
        shared = {fold(each): each for each in units if each}
        if len(parts) < len(text) or len(shared) > 1:
            return None
        unit = next(iter(shared.values()), "")
        is_bracketed = text.str.contains("(", regex=False)
        # "(1)", "(2)" and "(3)" are labels.
        is_known = (
            re.fullmatch(_SHARED, fold(unit)) if unit else not text.str.fullmatch(r"\(\d+\)").all()
        )
        digits = pd.Series([each[0] + each[2] + each[3] for each in parts], text.index)
        # Beside percentages a bare 0.2 might be a fifth.
        bare = digits[[not each for each in units]].str.contains("[1-9]").any()
        if not (is_known or any_unit) or (bare and not goes_without_saying(unit)):
            return None
        text, fitting = digits, _fitting(digits, marks)
        unit += " with negatives in parentheses" * bool(is_bracketed.any())
    return Numerals(text, fitting, unit.strip()) if fitting else None


def goes_without_saying(unit: str) -> bool:
    """Whether a bare number beside some with this unit can be taken to have it, as with money."""
    return not unit or bool(re.search(_CURRENCY, fold(unit)))


def look_like_numbers(levels: list[Any]) -> bool:
    """Whether most of some labels spell a number, with any unit after it or currency before it."""
    found = (_PARTS.fullmatch(_signed(each)) for each in levels if isinstance(each, str))
    count = sum(bool(each and re.fullmatch(f"{_CURRENCY}?", fold(each[2]))) for each in found)
    return count > max(1, len(levels) / 2)


def unclear_mark(value: Any) -> str:
    """What to say of a number that could have either decimal mark."""
    return (
        f"{str(value)!r} could have a decimal mark or a mark between thousands. Say which "
        "the file's decimals have, with decimal=',' or decimal='.' (on the command line, "
        "--decimal)."
    )


def _fitting(digits: pd.Series, marks: str) -> str:
    return "".join(mark for mark in marks if digits.str.fullmatch(WITH[mark]).all())


def _signed(text: str) -> str:
    """With plain signs and spaces, and a minus for an accountant's parentheses."""
    return re.sub(r"^(\D*?)\(([^()]*\d[^()]*)\)(\D*)$", r"-\1\2\3", text.translate(_PLAIN).strip())
