"""Where two spellings of one study disagree."""

import collections
import re

import numpy as np

from bench.spellings.answers import Key, answers
from bench.spellings.studies import MIXED, UNIT, Study

_OF_COEFFICIENTS = "params|std_errors|tidy|conf_int|vcov|summary|willingness_to_pay"
_LEVELS = "expected_best|^(equilibrium|price_path).* surplus|^merger.* buyers (before|after)"
_OF_TASTES = r"^taste\w*"
# By way, what it changes by definition, as a pattern for "call labels".
DIFFERENT = {
    # These describe coefficients, which `shifts` makes differ between people. It has no term
    # for a product with a trait.
    "shifts": rf"{_OF_TASTES}|^willingness_to_pay (urban_feat|rich_b)",
    # Its price has another parameter, and its money values are those of variables.
    "nonlinear": rf"^({_OF_COEFFICIENTS}) (.* )?price\b|^willingness_to_pay (urban|rich|bend)",
    "term": r"^willingness_to_pay urban_feat",
    # A constant is a lead at attributes of zero, and a category's row is one at their means.
    "brand column": rf"^({_OF_COEFFICIENTS}) .*asc\[|{_LEVELS}",
    "base": rf"^({_OF_COEFFICIENTS}) .*asc\[|{_LEVELS}",
    # A logarithm's unit goes into the constants.
    "units": rf"^({_OF_COEFFICIENTS}) .*(asc\[|threshold\[|rich_b)|{_LEVELS}",
    # These tell one of a set's choices from another.
    "written out": r"^(promotion|transitions|score|predict\(conditional)",
}
# These magnify a small difference, or are one.
_NOISY = "z", "p_value", "simulation_error"
# Each fit stops within a thousandth of a standard error, and each person has their own points.
_SLACK = dict.fromkeys(MIXED, 0.1) | {"mixed": 0.05}


def compare(study: Study, ways: frozenset[str]) -> tuple[collections.Counter, list[str]]:
    """How many numbers were compared in each call, and each call's worst fault."""
    usual, other = answers(study, frozenset()), answers(study, ways)
    different = re.compile("|".join([*(DIFFERENT[k] for k in ways if k in DIFFERENT), "^$"]))
    compared, faults = collections.Counter(), []
    powers = UNIT ** np.arange(-4.0, 5) if "units" in ways else np.ones(1)
    for call, theirs in other.items():
        ours = usual[call]
        if isinstance(ours, str) or isinstance(theirs, str):
            if type(ours) is not type(theirs) and not different.search(call):
                faults.append(f"{call}: one refuses: {ours if isinstance(ours, str) else theirs}")
            continue
        keys = [k for k in ours if not different.search(" ".join([call, *k]))]
        # Someone of weight zero has no copy, and a bare array may have another length.
        keys = [k for k in keys if k in theirs or not re.search(r"\b(p\d\d|of \d)", " ".join(k))]
        if lacking := [k for k in keys if k not in theirs]:
            faults.append(f"{call}: no {lacking[0]} among {len(theirs)} numbers")
        keys = [k for k in keys if k in theirs and not (k and k[-1] in _NOISY)]
        if not keys:
            continue
        slack = _slack(ours, usual.get(f"{call} again", ours), keys, _SLACK.get(study.family, 0.01))
        expected, got = (np.array([table[k] for k in keys]) for table in (ours, theirs))
        with np.errstate(invalid="ignore"):
            gaps = np.abs(got[:, None] * powers - expected[:, None]).min(axis=1) / slack
        is_same = (got == expected) | (np.isnan(got) & np.isnan(expected))
        gaps = np.where(is_same, 0, np.nan_to_num(gaps, nan=np.inf))
        compared[call] = len(keys)
        if gaps[worst := gaps.argmax()] > 1:
            faults.append(
                f"{call}: {got[worst]:.6g} for {expected[worst]:.6g} at {keys[worst]}, "
                f"{gaps[worst]:.3g} times the slack; {(gaps > 1).sum()} of {len(keys)} differ"
            )
    return compared, faults


def _slack(
    table: dict[Key, float], again: dict[Key, float], keys: list[Key], share: float
) -> np.ndarray:
    """A `share` of each number's standard error, or else a tenth of it of the number's size.

    To that comes the noise of a simulation, which shows in a call `again` with another seed.
    """

    def group(key: Key) -> Key:
        return key[:1] if len(key) > 2 else ()

    noise, sizes = collections.defaultdict(float), collections.defaultdict(list)
    for key in keys:
        noise[group(key)] = np.fmax(noise[group(key)], abs(table[key] - again.get(key, np.nan)))
        sizes[group(key)].append(abs(table[key]))
    usual = {k: np.median(np.nan_to_num(values)) for k, values in sizes.items()}
    errors = [table.get((*k[:-1], "std_error")) for k in keys]
    scales = [
        e if e and np.isfinite(e) else max(abs(table[k]), usual[group(k)]) / 10
        for e, k in zip(errors, keys, strict=True)
    ]
    return share * np.array(scales) + [6 * noise[group(k)] + 1e-9 for k in keys]
