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
        found: list[Stems] = []
        for options in (whole, plain):
            exact, loose = (self._regex("|".join(options), flags) for flags in (0, re.IGNORECASE))
            stems: Stems = {}
            found.append(stems)
            for header in headers:
                match = exact.fullmatch(_composed(header)) or loose.fullmatch(_composed(header))
                if (
                    match
                    and (key := match["key"] if match["key"] in known else _key(match["key"]))
                    in known
                ):
                    stem, label = match["stem"].strip(), known[key]
                    # `Price` joins `price`, unless that has this alternative already.
                    twin = find(stem, stems)
                    stem = twin if twin is not None and label not in stems[twin] else stem
                    stems.setdefault(stem, {}).setdefault(label, header)
        if not size(found[0]):
            return found[bool(size(found[1]))]
        # As in `x11` and `x12` beside `price1` and `price2`; but `price11` is still a price.
        widest = max(map(len, found[0].values()))
        return found[0] | {
            stem: own
            for stem, own in found[1].items()
            if len(own) == widest and not any(map(stem.startswith, found[0]))
        }

    def others(self, headers: Iterable[str], stem: str) -> dict[str, str]:
        """By header, what stands in the alternative's place beside this attribute."""
        regex = self._regex(".+", re.IGNORECASE, re.escape(stem))
        return {
            each: found["key"] for each in headers if (found := regex.fullmatch(_composed(each)))
        }

    def families(self, headers: Iterable[str]) -> Stems:
        """The attributes that stand beside two or more keys, when no key is known."""
        key = rf"(?:(?!{re.escape(self.between)}).)+" if self.between else r"(?<!\d)\d+(?!\d)"
        regex = self._regex(key, 0)
        stems: Stems = {}
        for header in headers:
            if match := regex.fullmatch(header):
                stems.setdefault(match["stem"], {})[as_key(match["key"])] = header
        return {stem: own for stem, own in stems.items() if len(own) > 1}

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
    return [Pattern(each, first) for each in seps for first in (True, False)]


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
    best = max(layouts[: len(spellings)], key=lambda each: size(each.stems))
    if size(best.stems):
        return best
    best = max(layouts, key=lambda each: size(each.stems))
    for rival in layouts if size(best.stems) else ():
        is_same = _headers(rival.stems) == _headers(best.stems)
        is_same &= rival.pattern.attribute_first == best.pattern.attribute_first
        if size(rival.stems) == size(best.stems) and not is_same:
            raise _either(best.pattern, rival.pattern)
    return best


def unnamed(headers: Sequence[str], patterns: Sequence[Pattern]) -> tuple[Pattern, list[Label]]:
    """The pattern and the alternatives of a table that has no choices to name them."""
    first = patterns[0]
    spaced = (each for each in headers if first.between and first.between in each[1:])
    endings: list[Label] = [*{each.rpartition(first.between)[2] for each in spaced} - {""}]
    if first == DOTTED and len(endings) > 1:
        return first, endings
    found = {pattern: common_keys(pattern.families(headers)) for pattern in patterns}
    found = {pattern: keys for pattern, keys in found.items() if keys}
    if len(patterns) <= 2 and first in found:
        return first, [
            next((k for k in endings if as_key(str(k)) == key), key) for key in found[first]
        ]
    numbered = [each for each, keys in found.items() if all(isinstance(k, int) for k in keys)]
    if len(found) > 1 and not numbered:
        raise _either(*list(found)[:2])
    best = next(iter(numbered or found), first)
    return best, found.get(best) or endings


def common_keys(families: Stems) -> list[Label]:
    """The keys of the attributes whose set of keys explains most headers."""
    counts = Counter(tuple(sorted(own, key=str)) for own in families.values())
    return list(max(counts, key=lambda keys: len(keys) * counts[keys], default=()))


def size(stems: Stems) -> int:
    """How many headers belong to attributes that two or more alternatives have."""
    return len(_headers(stems))


def as_key(text: str) -> Label:
    """The label that a header's text stands for: 01 is 1."""
    return int(text) if text.isdecimal() else text


def _headers(stems: Stems) -> set[str]:
    return {header for own in stems.values() if len(own) > 1 for header in own.values()}


def _key(text: str) -> str:
    return fold(as_key(text))


def _composed(text: str) -> str:
    return unicodedata.normalize("NFC", text)


def _either(*patterns: Pattern) -> DchoiceError:
    return DchoiceError(
        f"The headers fit more than one layout: {listing(each.header() for each in patterns)}. "
        "Say which with `columns=` (on the command line, --columns)."
    )
