"""Which alternatives a wide table has, and which of its columns are whose."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from dchoice.data.choices import patterns
from dchoice.data.choices.patterns import DOTTED, Keys, Pattern, Stems
from dchoice.errors import DchoiceError, listing, warn
from dchoice.io import values
from dchoice.io.spelling import find
from dchoice.io.values import Label, as_label

Alternatives = Sequence[Any] | Mapping[Any, Any] | None


def match_alternatives(
    headers: list[str],
    open_patterns: list[Pattern],
    chosen: list[Label] | None,
    codes: Mapping[Any, Any],
    listed: Alternatives,
    outside: Label | None,
) -> tuple[list[Label], Pattern, Stems, dict[str, str]]:
    """The alternatives, the headers' pattern, the columns, and why any attribute matched none.

    `chosen` are the labels in the column of choices, and `codes` its value labels.
    """
    if isinstance(listed, str):
        raise DchoiceError(f"`alternatives` must be a list or a mapping, not {listed!r}.")
    if isinstance(listed, Mapping):
        codes, listed = listed, list(listed.values())
    if listed is None and chosen is None:
        pattern, endings = patterns.unnamed(headers, open_patterns)
        chosen, open_patterns = _sorted(endings), [pattern]
    labels = list(chosen or () if listed is None else map(as_label, listed))
    names = {str(as_label(code)): as_label(name) for code, name in codes.items()}
    # Choices such as "choice1" stand beside columns such as `price1`.
    numbered = [re.fullmatch(r"(\D+)(\d+)", str(label)) for label in labels if label != outside]
    prefixes = {match[1] if match else "" for match in numbered}
    prefix = prefixes.pop() if len(prefixes) == 1 else ""
    spellings: list[Keys] = [
        {str(label): label for label in [*labels, outside] if label is not None},
        {code: name for code, name in names.items() if name in labels},
        {str(int(match[2])): match[0] for match in numbered if match and prefix},
    ]
    pattern, spelling, stems = patterns.recognise(headers, open_patterns, spellings)
    inside = [label for label in labels if label != outside]
    if not patterns.size(stems):
        # If only one alternative that has columns was chosen, the rest must show the layout.
        for rival in open_patterns[: None if len(inside) == 1 else 1] if listed is None else ():
            if new := _unknown_keys(headers, rival, rival.stems(headers, spellings[0]), 1).certain:
                labels = _sorted([*labels, *new])
                keys = {**spellings[0], **{str(label): label for label in labels}}
                return labels, rival, rival.stems(headers, keys), {}
        return labels, pattern, stems, _hints(headers, open_patterns, labels)
    extra = _unknown_keys(headers, pattern, stems, 2)
    have = [label for label in inside if any(label in headed for headed in stems.values())]
    if extra.likely and (bare := [label for label in inside if label not in have]):
        raise DchoiceError(_unmatched(bare, extra.likely, inside, [*have, *extra.likely]))
    if listed is None and extra.likely:
        spelled: list[Keys] = [{}, names, {str(k): f"{prefix}{k}" for k in extra.likely}]
        added = {str(key): spelled[spelling].get(str(key), key) for key in extra.likely}
        stems = pattern.stems(headers, {**spellings[spelling], **added})
        every = [*labels, *added.values()]
        labels = [k for k in dict.fromkeys(names.values()) if k in every]
        labels = labels if len(labels) == len(every) else _sorted(every)
        if extra.is_doubtful:
            warn(
                f"Nobody chose {listing(added.values())}, but its columns make it an alternative. "
                "If it is none, list the alternatives with `alternatives=`."
            )
    strays = {
        header: stem
        for header, stem in extra.headers.items()
        if header not in stems.get(stem, {}).values()
        and (listed is None or len(set(stems[stem]) - {outside}) < len(set(inside)))
    }
    if strays:
        warn(
            f"{listing(strays)} looks like a column of {listing(dict.fromkeys(strays.values()))}, "
            f"but names none of the alternatives ({listing(labels)}). Correct its name, or list "
            "them all with `alternatives=`."
        )
    return labels, pattern, stems, {}


class _Unknown(NamedTuple):
    """Keys that are `likely` or `certain` alternatives, and each unmatched header's attribute."""

    likely: list[Label]
    certain: set[Label]
    is_doubtful: bool
    headers: dict[str, str]


def _unknown_keys(headers: list[str], pattern: Pattern, stems: Stems, least: int) -> _Unknown:
    """What else stands beside the attributes that at `least` so many known alternatives have."""
    stems = {stem: headed for stem, headed in stems.items() if len(headed) >= least}
    used = {header for headed in stems.values() for header in headed.values()}
    spare = [header for header in headers if header not in used]
    known = {str(label) for headed in stems.values() for label in headed}
    is_numbered = any(label[-1:].isdecimal() for label in known)
    # Beside `price1`, `priced` is no price.
    key_form = r"\d+" if is_numbered and not pattern.between else ".+"
    others = {stem: pattern.others(spare, stem, key_form) for stem in stems}
    # Beside the label "01", a key keeps its zero too.
    as_key = str if any(re.fullmatch(r"0\d+", label) for label in known) else patterns.as_key
    counts = Counter(as_key(key) for keys in others.values() for key in set(keys.values()))
    widest = max(map(len, stems.values()), default=0)
    full = [set(map(as_key, others[stem].values())) for stem in stems if len(stems[stem]) == widest]
    certain = set.intersection(*full) if full else set()
    if not pattern.between and not is_numbered and len(stems) < 2:
        counts, certain = Counter(), set()
    # A battery of numbered questions, `q.1` to `q.5`, may run on past the alternatives.
    runs_on = is_numbered and pattern == DOTTED
    likely = [k for k in counts if k in certain or (2 * counts[k] > len(stems) and not runs_on)]
    is_doubtful = bool(set(likely) - certain) or (
        len(stems) == 1 and pattern != DOTTED and not all(isinstance(k, int) for k in likely)
    )
    return _Unknown(likely, certain, is_doubtful, {h: k for k in others for h in others[k]})


def _hints(headers: list[str], open_patterns: list[Pattern], labels: list[Label]) -> dict[str, str]:
    """By attribute, what to say of columns that name other alternatives than the choices do."""
    layouts = [pattern.families(headers) for pattern in open_patterns]
    # Read the other way round, attributes look like alternatives, but seldom as many.
    for families in sorted(layouts, key=lambda k: abs(len(patterns.common_keys(k)) - len(labels))):
        keys = patterns.common_keys(families)
        extra = [key for key in keys if find(key, labels) is None]
        if extra and len(keys) >= max(2, len(labels) - 1):
            bare = [label for label in labels if find(label, keys) is None]
            message = _unmatched(bare or labels, extra, labels, keys)
            return {stem: message for stem, headed in families.items() if set(headed) <= set(keys)}
    return {}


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
