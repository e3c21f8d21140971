"""How a wide header joins an attribute and an alternative, as in `price_car` or `CAR_TT`."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, Self

from dchoice.errors import DchoiceError, listing
from dchoice.io.spelling import find, fold
from dchoice.io.values import Label

# For each attribute, the header that holds it for each alternative.
Stems = dict[str, dict[Label, str]]
# By the text that stands for it in a header, each alternative.
Keys = Mapping[str, Label]
_FIELDS = "{attribute}", "{alternative}"


class Pattern(NamedTuple):
    """A header with its two fields left open."""

    between: str
    attribute_first: bool = True
    before: str = ""
    after: str = ""

    @classmethod
    def of(cls, text: str) -> Self:
        """From the argument `columns`."""
        if not isinstance(text, str) or any(text.count(field) != 1 for field in _FIELDS):
            raise DchoiceError(
                "`columns` must hold {attribute} and {alternative} once each, as in "
                f"'{{alternative}}_{{attribute}}'; got {text!r}."
            )
        before, first, between, _, after = re.split(f"({'|'.join(map(re.escape, _FIELDS))})", text)
        return cls(between, first == _FIELDS[0], before, after)

    def header(self, attribute: str = _FIELDS[0], alternative: Label = _FIELDS[1]) -> str:
        """The header of these two; by default, the pattern as `columns` spells it."""
        first, second = (attribute, alternative)[:: 1 if self.attribute_first else -1]
        return f"{self.before}{first}{self.between}{second}{self.after}"

    def stems(self, headers: Iterable[str], keys: Keys) -> Stems:
        """The headers that name these alternatives. 1 matches 01, and as a last resort 11."""
        known = {spell(key): label for spell in (_key, str) for key, label in keys.items()}
        plain = [re.escape(_composed(key)) for key in sorted(keys, key=len, reverse=True)]
        whole = [rf"(?<!\d)0*{key}(?!\d)" if key.isdecimal() else key for key in plain]
        strict, loose = (self._stems(headers, "|".join(k), known) for k in (whole, plain))
        if not size(strict):
            return loose if size(loose) else strict
        # As in `x11` and `x12` beside `price1` and `price2`; but `price11` is still a price.
        widest = max(map(len, strict.values()))
        more = (stem for stem in loose if not stem.startswith(tuple(strict)))
        return strict | {stem: loose[stem] for stem in more if len(loose[stem]) == widest}

    def _stems(self, headers: Iterable[str], keys: str, known: Keys) -> Stems:
        exact, caseless = self._regex(keys, 0), self._regex(keys, re.IGNORECASE)
        stems: Stems = {}
        for header in headers:
            match = exact.fullmatch(_composed(header)) or caseless.fullmatch(_composed(header))
            label = match and known.get(match["key"], known.get(_key(match["key"])))
            if match and label is not None:
                # `Price` joins `price`, unless that has this alternative already.
                twin = find(stem := match["stem"].strip(), stems)
                stem = twin if twin is not None and label not in stems[twin] else stem
                stems.setdefault(stem, {}).setdefault(label, header)
        return stems

    def others(self, headers: Iterable[str], stem: str, key: str) -> dict[str, str]:
        """By header, what fits the regex `key` in the alternative's place beside this attribute."""
        regex = self._regex(key, re.IGNORECASE, re.escape(stem))
        return {k: match["key"] for k in headers if (match := regex.fullmatch(_composed(k)))}

    def families(self, headers: Iterable[str]) -> Stems:
        """The attributes that stand beside two or more keys, when no key is known."""
        key = rf"(?:(?!{re.escape(self.between)}).)+" if self.between else r"(?<!\d)\d+(?!\d)"
        regex = self._regex(key, 0)
        stems: Stems = {}
        for header in headers:
            if match := regex.fullmatch(header):
                stems.setdefault(match["stem"], {})[as_key(match["key"])] = header
        return {stem: headed for stem, headed in stems.items() if len(headed) > 1}

    def _regex(self, key: str, flags: int, stem: str = ".+?") -> re.Pattern[str]:
        literal = Pattern(re.escape(self.between) + r"\s*", self[1], *map(re.escape, self[2:]))
        return re.compile(literal.header(f"(?P<stem>{stem})", f"(?P<key>{key})"), flags)


DOTTED = Pattern(".")


def candidates(sep: str | None, columns: str | None) -> list[Pattern]:
    """The patterns that the user's arguments leave open. An earlier one wins a tie in headers."""
    if columns is not None:
        if sep is not None:
            raise DchoiceError("`columns` and `sep` say the same thing. Give one of them.")
        return [Pattern.of(columns)]
    seps = (".", "__", "_", " - ", "-", " ", ":", "") if sep is None else (sep,)
    return [Pattern(between, first) for between in seps for first in (True, False)]


class HeaderLayout(NamedTuple):
    """A pattern, which of the ways to spell the alternatives it has, and what it finds."""

    pattern: Pattern
    spelling: int
    stems: Stems


def recognise(
    headers: Sequence[str], patterns: Sequence[Pattern], spellings: Sequence[Keys]
) -> HeaderLayout:
    """The layout that explains most headers. The first pattern needs only to explain some."""
    layouts = [
        HeaderLayout(pattern, place, pattern.stems(headers, keys))
        for pattern in patterns
        for place, keys in enumerate(spellings)
    ]
    best = max(layouts[: len(spellings)], key=lambda layout: size(layout.stems))
    if size(best.stems):
        return best
    best = max(layouts, key=lambda layout: size(layout.stems))
    for rival in layouts if size(best.stems) else ():
        is_same = _headers(rival.stems) == _headers(best.stems)
        is_same &= rival.pattern.attribute_first == best.pattern.attribute_first
        if size(rival.stems) == size(best.stems) and not is_same:
            raise _either(best.pattern, rival.pattern)
    return best


def unnamed(headers: Sequence[str], patterns: Sequence[Pattern]) -> tuple[Pattern, list[Label]]:
    """The pattern and the alternatives of a table that has no choices to name them."""
    first = patterns[0]
    spaced = (header for header in headers if first.between and first.between in header[1:])
    endings: list[Label] = [*{header.rpartition(first.between)[2] for header in spaced} - {""}]
    if first == DOTTED and len(endings) > 1:
        return first, endings
    fitting = {k: keys for k in patterns if (keys := common_keys(k.families(headers)))}
    if len(patterns) <= 2 and first in fitting:
        spelled = {as_key(str(ending)): ending for ending in endings}
        return first, [spelled.get(key, key) for key in fitting[first]]
    numbered = [k for k, keys in fitting.items() if all(isinstance(key, int) for key in keys)]
    if len(fitting) > 1 and not numbered:
        raise _either(*list(fitting)[:2])
    best = next(iter(numbered or fitting), first)
    return best, fitting.get(best) or endings


def common_keys(families: Stems) -> list[Label]:
    """The keys of the attributes whose set of keys explains most headers."""
    counts = Counter(tuple(sorted(keys, key=str)) for keys in families.values())
    return list(max(counts, key=lambda keys: len(keys) * counts[keys], default=()))


def size(stems: Stems) -> int:
    """How many headers belong to attributes that two or more alternatives have."""
    return len(_headers(stems))


def as_key(text: str) -> Label:
    """The label that a header's text stands for: 01 is 1."""
    return int(text) if text.isdecimal() else text


def _headers(stems: Stems) -> set[str]:
    return {header for headed in stems.values() if len(headed) > 1 for header in headed.values()}


def _key(text: str) -> str:
    return fold(as_key(text))


def _composed(text: str) -> str:
    return unicodedata.normalize("NFC", text)


def _either(*patterns: Pattern) -> DchoiceError:
    return DchoiceError(
        f"The headers fit more than one layout: {listing(k.header() for k in patterns)}. "
        "Say which with `columns=` (on the command line, --columns)."
    )
