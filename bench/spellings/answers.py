"""Every number that a result's public members give. A new member is found by itself."""

import functools
import inspect
import numbers
import re
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import dchoice as dc
from bench.spellings.studies import MIXED, POSTERIORS, Spelling, Study

Key = tuple[str, ...]
# How it was fitted, which is no answer.
_SKIPPED = "model", "diagnostics"


def arguments(spelling: Spelling, result: Any, folder: Path) -> dict[str, list[Any]]:
    """By name, the values to try. A method takes all the first, and then each other in turn."""
    panel, label = spelling.panel, "feat"
    label = next(k for k in result.params.index if spelling.names.get(k, k) == label)
    dearer = panel.assign(price=lambda rows: rows.price * np.where(rows.make == "b", 1.2, 1))
    return {
        "panel": [panel],
        "changed": [dearer, panel.without("b") if "b" in panel.alternatives else panel],
        "scenario": [spelling.products],
        "products": [spelling.products],
        "firms": [list("PPQ")],
        "new_firms": [list("PQR")],
        "costs": [0.5 * spelling.unit],
        "bounds": [(None, 6 * spelling.unit)],
        "offers": [{"cut": {"price": lambda price: 0.7 * price}}],
        "variable": ["price", "feat", "income"],
        "level": [0.9],
        "alternative": ["b"],
        "product": ["b"],
        "change": [{"price": lambda price: 0.7 * price}],
        "prices": [np.linspace(1, 4, 4) * spelling.unit],
        "cost": [0.5 * spelling.unit],
        "horizon": [2],
        # People have their own points, which another order hands to others.
        "draws": [512 if spelling.study.family in MIXED else 8],
        "paths": [128],
        "conditional": [False, True],
        "tastes": ["population", "individual"],
        "run": ["short", "long"],
        "function": [lambda params: params[label] ** 2],
        "hypothesis": [f"{label} = 0"],
        "path": [folder / "file"],
    }


def calls(method: Any, values: Mapping[str, list[Any]]) -> Iterator[tuple[str, dict[str, Any]]]:
    """A suffix for its name and the keywords, for each call of a method."""
    parameters = inspect.signature(method).parameters
    for name, parameter in parameters.items():
        is_needed = parameter.default is parameter.empty and parameter.kind != parameter.VAR_KEYWORD
        assert name in values or not is_needed, f"Give `arguments` a value for {name!r}."
    usual = {name: values[name][0] for name in parameters if name in values}
    yield "", usual
    for name in usual:
        for place, value in enumerate(values[name][1:], 1):
            yield f"({name} {place})", usual | {name: value}


def flattened(value: Any, key: Key = (), depth: int = 0) -> Iterator[tuple[Key, Any]]:
    """The numbers in anything, each under its labels."""
    if isinstance(value, pd.DataFrame):
        for row, cells in zip(value.index, value.to_numpy(object), strict=True):
            yield from flattened(dict(zip(value.columns, cells, strict=True)), (*key, *_words(row)))
    elif isinstance(value, pd.Series | Mapping):
        for label, item in value.items():
            yield from flattened(item, (*key, *_words(label)))
    elif isinstance(value, numbers.Real | np.bool_):
        yield key, float(value)
    elif hasattr(value, "__array__"):
        if np.asarray(value).ndim == 1:  # Its rows have no labels.
            yield from flattened(dict(enumerate(np.sort(value))), (*key, f"of {len(value)}"))
    elif callable(value) and depth < 2:
        yield from flattened(value(), key, depth + 1)
    elif type(value).__module__.startswith("dchoice") and depth < 2:
        for name in (name for name in dir(value) if not name.startswith("_")):
            if not callable(item := getattr(value, name)):
                yield from flattened(item, (*key, name), depth + 1)


def _words(label: Any) -> Key:
    parts = label if isinstance(label, tuple) else (label,)
    return tuple(f"{k:.15g}" if isinstance(k, float) else str(k) for k in parts)


@functools.lru_cache(maxsize=2)
def answers(study: Study, ways: frozenset[str]) -> dict[str, dict[Key, float] | str]:
    """By call, its numbers under the usual spelling's labels, or the words of its refusal."""
    with warnings.catch_warnings(), tempfile.TemporaryDirectory() as folder:
        warnings.simplefilter("ignore", dc.DchoiceWarning)
        spelling = Spelling(study, ways)
        short = {"chains": 2, "warmup": 50, "draws": 20} if study.family in POSTERIORS else {}
        result = spelling.model.fit(spelling.panel, progress=False, **short)
        if "saved" in ways:
            result.save(path := Path(folder, "saved"))
            result = dc.load(path, like=spelling.model if "term" in ways else None)
        values, found = arguments(spelling, result, Path(folder)), {}
        for name in dir(result):
            if name.startswith("_") or name in _SKIPPED:
                continue
            if not inspect.ismethod(member := getattr(result, name)):
                found[name] = _renamed(member, spelling)
                continue
            for suffix, keywords in calls(member, values):
                try:
                    found[name + suffix] = _renamed(member(**keywords), spelling)
                    if "seed" in inspect.signature(member).parameters and not ways:
                        again = member(**keywords, seed=1)
                        found[f"{name}{suffix} again"] = _renamed(again, spelling)
                except dc.DchoiceError as error:
                    found[name + suffix] = str(error)
        return found


def _renamed(value: Any, spelling: Spelling) -> dict[Key, float]:
    # A path's numbers are those of its periods.
    names, is_priced = spelling.names, not hasattr(value, "myopic")

    def usual(before: str, word: str) -> str:
        if word in names:
            return names[word]
        if re.fullmatch(r"[\d.]+", word) and before in _IN_UNITS and is_priced:
            return f"{float(word) / spelling.unit:.6g}"
        return re.sub(r"(?<=\[)\w+(?=\])", lambda label: names.get(label[0], label[0]), word)

    pairs = flattened(value)
    return {tuple(map(usual, ("", *key), key)): number for key, number in pairs}


# The labels after which a number is a price or a size.
_IN_UNITS = "price", "size", "shares", "profit"
