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
_WITH = {k: _NUMBER.replace("D", f"[{k}]").replace("G", f"[{g} ']") for k, g in (".,", ",.")}
NUMBER = "|".join(_WITH.values())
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
    r"(?P<sign>[-+]?)\s*(?P<before>\D*?)\s*(?P<inner_sign>[-+]?)"
    r"(?P<digits>(?<![^\W\d])[.,]\d+|\d(?:[\d.,' ]*\d)?(?:[eE][-+]?\d+)?\.?)\s*(?P<after>\D*)"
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
        pairs = [re.fullmatch(r"([1-9]\d*),([1-9]\d*)", k) for k in self.digits if "," in k]
        is_rising = all(pair and int(pair[1]) < int(pair[2]) for pair in pairs)
        return is_rising and not self.unit and len(pairs) <= 20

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
    if text.empty or not all(map(_parts, text.iloc[:20])):
        return None
    if fitting := _fitting(text, marks):
        return Numerals(text, fitting)
    if len(parts := list(filter(None, map(_parts, text)))) < len(text):
        return None
    units = [" ".join(f"{k['before']} {k['after']}".split()).replace(" /", "/") for k in parts]
    unit, *others = {fold(unit): unit for unit in units if unit}.values() or [""]
    # "(1)", "(2)" and "(3)" are labels.
    is_known = (
        re.fullmatch(_SHARED, fold(unit)) if unit else not text.str.fullmatch(r"\(\d+\)").all()
    )
    digits = pd.Series(
        ["".join(k.group("sign", "inner_sign", "digits")) for k in parts], text.index
    )
    # Beside percentages a bare 0.2 might be a fifth.
    has_bare = digits[[not unit for unit in units]].str.contains("[1-9]").any()
    if others or not (is_known or any_unit) or (has_bare and not goes_without_saying(unit)):
        return None
    unit += " with negatives in parentheses" * bool(text.str.contains("(", regex=False).any())
    return Numerals(digits, fitting, unit.strip()) if (fitting := _fitting(digits, marks)) else None


def goes_without_saying(unit: str) -> bool:
    """Whether a bare number beside some with this unit can be taken to have it, as with money."""
    return not unit or bool(re.search(_CURRENCY, fold(unit)))


def look_like_numbers(levels: list[Any]) -> bool:
    """Whether most of some labels spell a number, with any unit after it or currency before it."""
    parts = (_parts(level) for level in levels if isinstance(level, str))
    count = sum(bool(k and re.fullmatch(f"{_CURRENCY}?", fold(k["before"]))) for k in parts)
    return count > max(1, len(levels) / 2)


def _fitting(digits: pd.Series, marks: str) -> str:
    return "".join(mark for mark in marks if digits.str.fullmatch(_WITH[mark]).all())


def _parts(text: str) -> re.Match[str] | None:
    """The signs, digits and units of a number. An accountant's parentheses are a minus."""
    plain = text.translate(_PLAIN).strip()
    return _PARTS.fullmatch(re.sub(r"^(\D*?)\(([^()]*\d[^()]*)\)(\D*)$", r"-\1\2\3", plain))
