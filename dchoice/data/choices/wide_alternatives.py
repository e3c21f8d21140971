"""Which alternatives a wide table has, and which of its columns are whose."""

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from dchoice.data.choices import patterns
from dchoice.data.choices.patterns import DOTTED, HeaderLayout, Keys, Pattern, Stems
from dchoice.errors import DchoiceError, listing, warn
from dchoice.io import values
from dchoice.io.spelling import find
from dchoice.io.values import Label, as_label

Alternatives = Sequence[Any] | Mapping[Any, Any] | None


class Matched(NamedTuple):
    """The alternatives and their columns. `hints` say, by attribute, why others matched none."""

    labels: list[Label]
    pattern: Pattern
    stems: Stems
    hints: dict[str, str]


def match_alternatives(
    headers: list[str],
    open_patterns: list[Pattern],
    chosen: list[Label] | None,
    codes: Mapping[Any, Any],
    listed: Alternatives,
    outside: Label | None,
) -> Matched:
    """`chosen` are the labels in the column of choices, and `codes` its value labels."""
    if isinstance(listed, str):
        raise DchoiceError(f"`alternatives` must be a list or a mapping, not {listed!r}.")
    if isinstance(listed, Mapping):
        codes, listed = listed, list(listed.values())
    if listed is not None:
        labels = [as_label(each) for each in listed]
    elif chosen is not None:
        labels = chosen
    else:
        pattern, found = patterns.unnamed(headers, open_patterns)
        labels, open_patterns = _sorted(found), [pattern]
    names = {str(as_label(code)): as_label(name) for code, name in codes.items()}
    # Choices such as "choice1" stand beside columns such as `price1`.
    numbered = [re.fullmatch(r"(\D+)(\d+)", str(label)) for label in labels if label != outside]
    prefixes = {each[1] if each else "" for each in numbered}
    prefix = prefixes.pop() if len(prefixes) == 1 else ""
    spellings: list[Keys] = [
        {str(label): label for label in [*labels, outside] if label is not None},
        {code: name for code, name in names.items() if name in labels},
        {str(int(each[2])): each[0] for each in numbered if each and prefix},
    ]
    layout = patterns.recognise(headers, open_patterns, spellings)
    if listed is None and not patterns.size(layout.stems):
        # Only one alternative that has columns was chosen, so the rest must show the layout.
        is_alone = len(set(labels) - {outside}) == 1
        for pattern in open_patterns[: None if is_alone else 1]:
            lone = HeaderLayout(pattern, 0, pattern.stems(headers, spellings[0]))
            if new := _unknown_keys(headers, lone, least=1).certain:
                labels = _sorted([*labels, *new])
                stems = pattern.stems(headers, {**spellings[0], **{str(k): k for k in labels}})
                return Matched(labels, pattern, stems, {})
    extra = _unknown_keys(headers, layout)
    bare = [
        k for k in labels if k != outside and not any(k in own for own in layout.stems.values())
    ]
    if not patterns.size(layout.stems):
        return Matched(labels, layout.pattern, layout.stems, _hints(headers, open_patterns, labels))
    if bare and extra.likely:
        have = [k for k in labels if k not in bare and k != outside]
        raise DchoiceError(_unmatched(bare, extra.likely, [*have, *bare], [*have, *extra.likely]))
    if listed is None and extra.likely:
        spelled: list[Keys] = [{}, names, {str(k): f"{prefix}{k}" for k in extra.likely}]
        added = {str(key): spelled[layout.spelling].get(str(key), key) for key in extra.likely}
        stems = layout.pattern.stems(headers, {**spellings[layout.spelling], **added})
        every = [*labels, *added.values()]
        labels = [k for k in dict.fromkeys(names.values()) if k in every]
        labels = labels if len(labels) == len(every) else _sorted(every)
        layout = layout._replace(stems=stems)
        if extra.is_doubtful:
            warn(
                f"Nobody chose {listing(added.values())}, but its columns make it an alternative. "
                "If it is none, list the alternatives with `alternatives=`."
            )
    strays = {
        header: stem
        for header, stem in extra.headers.items()
        if header not in layout.stems.get(stem, {}).values()
        and (
            listed is None
            or len(set(layout.stems[stem]) - {outside}) < len(set(labels) - {outside})
        )
    }
    if strays:
        warn(
            f"{listing(strays)} looks like a column of {listing(dict.fromkeys(strays.values()))}, "
            f"but names none of the alternatives ({listing(labels)}). Correct its name, or list "
            "them all with `alternatives=`."
        )
    return Matched(labels, layout.pattern, layout.stems, {})


class _Unknown(NamedTuple):
    """Keys that are `likely` or `certain` alternatives, and each unmatched header's attribute."""

    likely: list[Label]
    certain: set[Label]
    is_doubtful: bool
    headers: dict[str, str]


def _unknown_keys(headers: list[str], layout: HeaderLayout, least: int = 2) -> _Unknown:
    """What else stands beside the attributes that at `least` so many known alternatives have."""
    pattern, stems = (
        layout.pattern,
        {k: own for k, own in layout.stems.items() if len(own) >= least},
    )
    used = {header for own in stems.values() for header in own.values()}
    spare = [each for each in headers if each not in used]
    others = {stem: pattern.others(spare, stem) for stem in stems}
    is_numbered = any(str(k)[-1:].isdecimal() for own in stems.values() for k in own)
    if not pattern.between and is_numbered:
        # Beside `price1`, `priced` is no price.
        others = {
            k: {h: key for h, key in own.items() if key.isdecimal()} for k, own in others.items()
        }
    # Beside the label "01", a key keeps its zero too.
    is_padded = any(re.fullmatch(r"0\d+", str(k)) for own in stems.values() for k in own)
    as_key: Callable[[str], Label] = str if is_padded else patterns.as_key
    counts = Counter(as_key(key) for own in others.values() for key in set(own.values()))
    widest = max(map(len, stems.values()), default=0)
    full = [set(map(as_key, others[k].values())) for k, own in stems.items() if len(own) == widest]
    certain = set.intersection(*full) if full else set()
    if not pattern.between and not is_numbered and len(stems) < 2:
        counts, certain = Counter(), set()
    # A battery of numbered questions, `q.1` to `q.5`, may run on past the alternatives.
    likely = [
        key
        for key, count in counts.items()
        if key in certain or (2 * count > len(stems) and not (is_numbered and pattern == DOTTED))
    ]
    is_doubtful = bool(set(likely) - certain) or (
        len(stems) == 1 and pattern != DOTTED and not all(isinstance(k, int) for k in likely)
    )
    return _Unknown(
        likely, certain, is_doubtful, {h: stem for stem, own in others.items() for h in own}
    )


def _hints(headers: list[str], open_patterns: list[Pattern], labels: list[Label]) -> dict[str, str]:
    """By attribute, what to say of columns that name other alternatives than the choices do."""
    hints: dict[str, str] = {}
    found = [
        (own, patterns.common_keys(own)) for own in (k.families(headers) for k in open_patterns)
    ]
    # Read the other way round, attributes look like alternatives, but seldom as many.
    for families, keys in sorted(found, key=lambda each: abs(len(each[1]) - len(labels))):
        if len(keys) >= max(2, len(labels) - 1) and any(find(k, labels) is None for k in keys):
            bare, extra = (
                [k for k in a if find(k, b) is None] for a, b in ((labels, keys), (keys, labels))
            )
            message = _unmatched(bare or labels, extra, labels, keys)
            hints |= {k: message for k, own in families.items() if set(own) <= set(keys)}
            break
    return hints


def _unmatched(
    bare: list[Label], unknown: list[Label], codes: list[Label], keys: list[Label]
) -> str:
    """Only numbers have an order to pair them by. The order of columns need not be the codes'."""
    codes, keys = _sorted(codes), _sorted(keys)
    is_shift = len(codes) == len(keys) and all(isinstance(k, int) for k in [*codes, *keys])
    pairs = zip(codes, map(repr, keys) if is_shift else ["..."] * len(codes), strict=True)
    return (
        f"No column is for the choice {listing(bare)}, and no choice is {listing(unknown)}, which "
        "the headers name. If a choice means no answer, name it as `missing`; if buying nothing, "
        "as `outside`. Otherwise say which alternative each stands for, as in "
        f"alternatives={{{', '.join(f'{code!r}: {key}' for code, key in pairs)}}} (on the command "
        "line, --alternatives CHOICE=NAME ...)."
    )


def _sorted(labels: list[Label]) -> list[Label]:
    if all(str(label).isdecimal() and str(int(label)) == str(label) for label in labels):
        labels = [int(label) for label in labels]
    return list(map(as_label, values.ranks(pd.Series(labels), "alternatives")[1]))
