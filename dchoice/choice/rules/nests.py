"""Nests within nests, and crossed nests: generalised extreme values (McFadden 1978).

A nest's scale multiplies the utilities of what it holds, whatever nest it is itself in.
"""

import dataclasses
import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dchoice.choice.part import Description, Theta
from dchoice.choice.rules.extreme_value import FEATURES, ExtremeValue
from dchoice.data.coding.design import Coding
from dchoice.errors import DchoiceError, listing, unknown
from dchoice.estimation.parameters import Block, Each, Shares
from dchoice.io.spelling import find
from dchoice.io.values import as_label
from dchoice.kernels.linalg import looked_up, reduced
from dchoice.kernels.logit import ABSENT
from dchoice.spec import Spec
from dchoice.tables import Note

Values = Float[Array, "*shape"]
_LISTS = list | tuple | set
_NOTE = Note("{} is one over the log-sum coefficient; 1 is the plain logit.", "nest_scale", null=1)


def checked_tree(value: Any) -> dict[str, Any]:
    """A plain copy of nests by name. Each is a list, which may hold mappings too, or a mapping."""

    def copied(nest: Any) -> Any:
        if isinstance(nest, Mapping) and nest:
            return {str(name): copied(inner) for name, inner in nest.items()}
        if not isinstance(nest, _LISTS) or any(isinstance(child, _LISTS) for child in nest):
            raise DchoiceError(
                "`nests` must map names to lists of alternatives, as in {'bus': ['red', 'blue']}, "
                "or to other such mappings."
            )
        return [copied(child) if isinstance(child, Mapping) else as_label(child) for child in nest]

    tree = copied(value if isinstance(value, Mapping) else None)
    names, members = [name for name, _ in _nests_in(tree)], list(map(str, _members(tree)))
    if twice := {k for listed in (names, members) for k in listed if listed.count(k) > 1}:
        raise DchoiceError(
            f"{listing(sorted(twice))} is listed twice in `nests`. Keep one, or for an alternative "
            "in several nests, use dc.CrossNests."
        )
    return tree


def _children(nest: Any) -> list[Any]:
    """What a nest holds: labels, and for each nest a pair of its name and its content."""
    entries = [nest] if isinstance(nest, dict) else nest
    return [child for k in entries for child in (k.items() if isinstance(k, dict) else [k])]


def _nests_in(nest: Any) -> Iterator[tuple[str, Any]]:
    """Each nest, before those that it holds."""
    for child in (entry for entry in _children(nest) if isinstance(entry, tuple)):
        yield child
        yield from _nests_in(child[1])


def _members(nest: Any) -> list[Any]:
    return [k for c in _children(nest) for k in (_members(c[1]) if isinstance(c, tuple) else [c])]


def _places(coding: Coding, labels: Sequence[Any]) -> tuple[int, ...]:
    known = [str(label) for label in coding.alternatives]
    for label in (label for label in labels if find(label, known) is None):
        raise unknown("alternative in `nests`:", label, known)
    return tuple(known.index(find(label, known)) for label in labels)


def _feature(coding: Coding, places: Sequence[int]) -> str:
    members = sorted(str(coding.alternatives[k]) for k in places)
    return f"a nest of {listing(members, len(members))}"


def _description(
    scales: list[str],
    log_scale: float,
    features: Mapping[str, Sequence[str]],
    allocations: Sequence[str] = (),
    blocks: Sequence[Block] = (),
) -> Description:
    """That of some nests' scales, which start at `log_scale`, and then of any allocations."""
    labels, blocks = [*scales, *allocations], (Each("positive", len(scales)), *blocks)
    start, notes = [log_scale] * len(scales) + [0.0] * len(allocations), [_NOTE] * bool(scales)
    return Description(labels, blocks, start, notes=notes, features=features, lacks="nest")


def _has_no_scale(name: str) -> DchoiceError:
    return DchoiceError(f"The nest {name!r} holds every alternative, so it has no scale.")


def _within(
    scale: Array, values: Values, logs: Any, inside: Bool[Array, "*#shape"], axis: int
) -> tuple[Values, Values]:
    """A nest's inclusive value, and its members' log probabilities in it.

    Each member has the value of the nest's child that holds it, and `logs` within that child.
    Values are measured from the highest before they are scaled, so no scale is too large.
    """
    masked = jax.lax.stop_gradient(jnp.where(inside, values, ABSENT))
    peak = jnp.expand_dims(reduced(jnp.maximum, jnp.max, masked, axis), axis)
    logs = logs + scale * jnp.where(inside, values - peak, 0)
    odds = reduced(jnp.add, jnp.sum, jnp.where(inside, jnp.exp(logs), 0), axis)
    # An empty nest's total is never used, but its derivative must stay finite.
    total = jnp.log(jnp.expand_dims(odds, axis) + ~inside.any(axis, keepdims=True))
    return peak + total / scale, logs - total


def _below_one(labels: Sequence[str], estimates: Mapping[str, float]) -> list[str]:
    below = [k for k in labels if k.startswith("nest_scale") and estimates[k] < 1]
    if not below:
        return []
    return [
        f"{listing(below)} is below 1, where no random utility gives these probabilities. If "
        "it is clearly so, the nest's members are not close substitutes: try other nests."
    ]


@final
class Nests(ExtremeValue):
    """Alternatives in a nest share part of their shock. Its parameters are the nests' scales.

    Attributes:
        holds: For each nest with two children or more, whether each alternative is in it. A nest
            comes before those that it holds.
    """

    holds: tuple[tuple[bool, ...], ...] = eqx.field(static=True)

    @classmethod
    def of(cls, coding: Coding, nests: Mapping[str, Any]) -> Self:
        """Those of a `checked_tree`."""
        labels, holds, features, count = [], [], dict(FEATURES), len(coding.alternatives)
        for name, nest in _nests_in(nests):
            places = _places(coding, _members(nest))
            if len(places) == count:
                raise _has_no_scale(name)
            if sum(not isinstance(c, tuple) or bool(_members(c[1])) for c in _children(nest)) > 1:
                labels.append(f"nest_scale[{name}]")
                holds.append(tuple(k in places for k in range(count)))
                features[_feature(coding, places)] = labels[-1:]
        about = _description(labels, 0.0, features)
        return cls(tuple(holds), about=about, stream=None)

    def link(
        self, theta: Theta, utility: Values, available: Array, alternatives: Any, axis: int
    ) -> Values:
        values, logs = utility, jnp.zeros_like(utility)
        for holds, log_scale in list(zip(self.holds, self.own(theta), strict=True))[::-1]:
            inside = jnp.asarray(holds)[alternatives] & available
            value, within = _within(jnp.exp(log_scale), values, logs, inside, axis)
            values, logs = jnp.where(inside, value, values), jnp.where(inside, within, logs)
        return values + logs

    def extended(self, kin: Sequence[int | None]) -> Self:
        holds = [(*row, *(k is not None and row[k] for k in kin)) for row in self.holds]
        return dataclasses.replace(self, holds=tuple(holds))

    def caveats(self, estimates: Mapping[str, float]) -> list[str]:
        labels, holds = self.about.labels, np.array(self.holds)
        return _below_one(labels, estimates) + [
            f"{inner!r} is below {outer!r}, whose nest holds it, so no random utility gives these "
            "probabilities. If it is clearly so, try the nests the other way round."
            for k, outer in enumerate(labels)
            for inner, members in zip(labels[k + 1 :], holds[k + 1 :], strict=True)
            if (members & holds[k]).any() and 1 <= estimates[inner] < estimates[outer]
        ]


def _crossed(value: Any) -> dict[str, dict[str, float | None]]:
    contents = list(value.values()) if isinstance(value, Mapping) else []
    if not contents or not all(isinstance(nest, _LISTS | Mapping) for nest in contents):
        raise DchoiceError("dc.CrossNests maps each nest's name to its alternatives.")
    nests = {}
    for name, members in value.items():
        pairs = (members if isinstance(members, Mapping) else dict.fromkeys(members)).items()
        for label, share in pairs:
            is_share = isinstance(share, numbers.Real) and 0 <= float(share) <= 1
            if share is not None and not is_share:
                raise DchoiceError(
                    f"The allocation of {label!r} must be from 0 to 1, not {share!r}."
                )
        nests[str(name)] = {str(as_label(k)): v and float(v) for k, v in pairs}
    return nests


@final
class CrossNests(Spec):
    """Nests that may share alternatives, for `nests=`.

    An alternative's allocations sum to one. Those that are not given are estimated, as
    `allocation[alternative,nest]` for all but the last of its nests.

    Args:
        nests: Each nest's alternatives: a list, or a mapping to their allocations, with None for
            one that is estimated.
    """

    nests: Mapping[str, Mapping[str, float | None]] = eqx.field(converter=_crossed)


@final
class Crossed(ExtremeValue):
    """G(y) = sum over nests of (sum of (allocation * y) ** scale) ** (1 / scale).

    Its parameters are the scales of the nests of two or more, and then the free allocations.

    Attributes:
        entries: By nest and alternative, where its allocation stands among the `given` ones and
            then the estimated; -1 for one that is no member.
        scaled: Whether each nest has a scale.
        totals: For each alternative with free allocations, what they sum to.
    """

    entries: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    scaled: tuple[bool, ...] = eqx.field(static=True)
    given: tuple[float, ...] = eqx.field(static=True)
    totals: tuple[float, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, coding: Coding, crossed: CrossNests) -> Self:
        """Those among a sample's alternatives."""
        names = list(crossed.nests)
        table = np.zeros((len(names), len(coding.alternatives)))
        for row, shares in zip(table, crossed.nests.values(), strict=True):
            row[list(_places(coding, list(shares)))] = np.array(list(shares.values()), float)
        labels, blocks, totals = _allocations(coding, names, table)
        entries, is_given = np.full(table.shape, -1), table > 0
        entries[is_given] = np.arange(is_given.sum())
        entries.T[np.isnan(table.T)] = is_given.sum() + np.arange(np.isnan(table).sum())
        features, scales = {**FEATURES, "crossed nests": []}, []
        for name, row in zip(names, entries >= 0, strict=True):
            if row.all() and len(names) == 1:
                raise _has_no_scale(name)
            if row.sum() > 1:
                scales.append(f"nest_scale[{name}]")
                features[_feature(coding, np.flatnonzero(row).tolist())] = scales[-1:]
        # At scales of one, allocations would have no effect.
        about = _description(scales, 0.4, features, labels, blocks)
        scaled = tuple(((entries >= 0).sum(axis=1) > 1).tolist())
        rows, given = tuple(map(tuple, entries.tolist())), tuple(table[is_given].tolist())
        return cls(rows, scaled, given, totals, about=about, stream=None)

    def link(
        self, theta: Theta, utility: Values, available: Array, alternatives: Any, axis: int
    ) -> Values:
        ends = np.cumsum([block.size for block in self.about.blocks])[:-1]
        log_scales, *odds = jnp.split(self.own(theta), ends)
        shares: list[Any] = [np.log(self.given).astype(theta.dtype)]
        for total, free in zip(self.totals, odds, strict=True):
            shares.append(math.log(total) + jax.nn.log_softmax(jnp.append(free, 0)))
        logs, scales = jnp.concatenate(shares), iter(jnp.exp(log_scales))
        is_alone = jnp.asarray(np.max(self.entries, axis=0) < 0)[alternatives] | ~available
        result = jnp.where(is_alone, utility, ABSENT)
        for row, has_scale in zip(self.entries, self.scaled, strict=True):
            entry = jnp.asarray(row)[alternatives]
            inside, values = (entry >= 0) & available, utility + looked_up(logs, entry)
            if has_scale:
                values = jnp.add(*_within(next(scales), values, 0, inside, axis))
            result = jnp.where(inside, jnp.logaddexp(result, jnp.where(inside, values, 0)), result)
        return result

    def extended(self, kin: Sequence[int | None]) -> Self:
        entries = [(*row, *(-1 if k is None else row[k] for k in kin)) for row in self.entries]
        return dataclasses.replace(self, entries=tuple(entries))

    def caveats(self, estimates: Mapping[str, float]) -> list[str]:
        return _below_one(self.about.labels, estimates)


def _allocations(
    coding: Coding, names: list[str], table: Float[np.ndarray, "nests alternatives"]
) -> tuple[list[str], list[Block], tuple[float, ...]]:
    """The parameters for a table's NaNs. One that the others leave no choice of is filled in."""
    labels: list[str] = []
    blocks: list[Block] = []
    totals = []
    for label, column in zip(coding.alternatives, table.T, strict=True):
        free: Int[np.ndarray, " free"] = np.flatnonzero(np.isnan(column))
        rest = float(1 - np.nansum(column))
        if rest < 1e-6 if len(free) else column.any() and abs(rest) > 1e-6:
            raise DchoiceError(
                f"The allocations of {label!r} must sum to 1, and those given sum to {1 - rest:g}."
            )
        if len(free) < 2:
            column[free] = rest
            continue
        labels += [f"allocation[{label},{names[k]}]" for k in free[:-1]]
        blocks.append(Each("unit") if (len(free), rest) == (2, 1) else Shares(len(free) - 1, rest))
        totals.append(rest)
    return labels, blocks, tuple(totals)
