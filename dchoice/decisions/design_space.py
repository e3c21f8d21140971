"""What a design may show: attributes, their levels, and the profiles that are not forbidden."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from dchoice import limits
from dchoice.errors import DchoiceError, check_count, listing, unknown
from dchoice.io.spelling import find
from dchoice.io.values import as_label, place_of

# The columns that a design has besides its attributes.
PERSON, BLOCK, TASK, ALTERNATIVE = KEYS = "id", "block", "task", "alternative"

Rule = Mapping[str, Any] | Callable[[pd.DataFrame], Any]


@dataclasses.dataclass(frozen=True, eq=False)
class Space:
    """A profile has one level of each attribute, and is known by its place in the full factorial.

    A card is a profile that is shown as one of the `alternatives`.
    """

    levels: dict[str, pd.Series]
    alternatives: pd.Index
    is_labelled: bool
    allowed: Bool[np.ndarray, "alternatives profiles"]

    @classmethod
    def of(
        cls,
        levels: Mapping[str, Sequence[Any]],
        alternatives: int | Sequence[Any],
        forbidden: Rule | Sequence[Rule] | None,
    ) -> Self:
        """That of the arguments of `dc.design`, which it checks."""
        if not isinstance(levels, Mapping) or not levels:
            raise DchoiceError("`levels` must give each attribute's, as in {'price': [1, 2, 3]}.")
        if taken := [name for name in levels if find(name, [*KEYS, "chosen"])]:
            raise DchoiceError(f"A design has its own column {listing(taken)}. Rename yours.")
        is_labelled = pd.api.types.is_list_like(alternatives)
        if not is_labelled:
            check_count("alternatives", alternatives)
        count = alternatives if isinstance(alternatives, int | np.integer) else len(alternatives)
        if count > limits.TASK_ALTERNATIVES:
            raise DchoiceError(
                f"A task may have {limits.TASK_ALTERNATIVES} alternatives, not {count:,}."
            )
        profiles = math.prod(len(k) if hasattr(k, "__len__") else 1 for k in levels.values())
        if profiles * max(count, 1) > limits.CARDS:
            raise DchoiceError(
                f"`levels` gives {profiles:,} profiles for each of {count} alternatives, above the "
                f"limit of {limits.CARDS:,} in all. Use fewer levels; a linear term needs only two."
            )
        labels = _distinct("`alternatives`", alternatives if is_labelled else range(1, count + 1))
        checked = {name: _distinct(f"`levels` of {name!r}", k) for name, k in levels.items()}
        space = cls(checked, pd.Index(labels), is_labelled, np.ones((count, profiles), bool))
        if forbidden is not None:
            cards = space.cards(*np.nonzero(space.allowed))
            for rule in forbidden if isinstance(forbidden, list | tuple) else [forbidden]:
                space.allowed.flat[_matches(rule, cards)] = False
        space._check_what_is_left()
        return space

    @property
    def sizes(self) -> tuple[int, ...]:
        """How many levels each attribute has."""
        return tuple(map(len, self.levels.values()))

    def cards(
        self, places: Int[np.ndarray, " cards"], profiles: Int[np.ndarray, " cards"]
    ) -> pd.DataFrame:
        """A row for each profile, as the alternative at that place."""
        codes = zip(self.levels.items(), np.unravel_index(profiles, self.sizes), strict=True)
        columns = {name: values.array.take(code) for (name, values), code in codes}
        return pd.DataFrame({ALTERNATIVE: self.alternatives[places]} | columns)

    def random_tasks(self, count: int, seed: int) -> Int[np.ndarray, "count alternatives"]:
        """Allowed profiles, among which no level is rare."""
        rng, columns = np.random.default_rng(seed), []
        for profiles in map(np.flatnonzero, self.allowed):
            codes = np.unravel_index(profiles, self.sizes)
            weights = np.sum([1 / np.bincount(code)[code] for code in codes], axis=0)
            columns.append(rng.choice(profiles, count, p=weights / weights.sum()))
        return np.column_stack(columns)

    def _check_what_is_left(self) -> None:
        if (empty := ~self.allowed.any(axis=1)).any():
            where = "" if empty.all() else f" for {listing(self.alternatives[empty])}"
            raise DchoiceError(f"`forbidden` leaves no profile{where}. Forbid less.")
        profiles = np.flatnonzero(self.allowed.any(axis=0))
        codes = np.unravel_index(profiles, self.sizes)
        for (name, values), code in zip(self.levels.items(), codes, strict=True):
            if len(lost := values.drop(np.unique(code))):
                raise DchoiceError(
                    f"`forbidden` rules out every profile in which {name!r} is {listing(lost)}, so "
                    "that can never appear. Take it out of `levels`, or forbid less."
                )
        if not self.is_labelled and len(profiles) < len(self.alternatives):
            raise DchoiceError(
                f"A task needs {len(self.alternatives)} different profiles, and only "
                f"{len(profiles)} can be shown. Use fewer `alternatives`, or more levels."
            )


def _distinct(what: str, given: Any) -> pd.Series:
    if not isinstance(given, Sequence | np.ndarray | pd.Index | pd.Series | pd.Categorical):
        given = []
    if isinstance(given, str) or not len(given) or not all(map(np.isscalar, given)):
        raise DchoiceError(f"{what} must be a list of numbers or of labels, and not empty.")
    values = pd.Series(given).reset_index(drop=True)
    if values.isna().any() or values.duplicated().any():
        raise DchoiceError(f"{what} has a blank or a repeat: {listing(values)}.")
    return values


def _matches(rule: Any, cards: pd.DataFrame) -> Bool[np.ndarray, " cards"]:
    """The cards that a rule forbids."""
    if callable(rule):
        flags = np.asarray(rule(cards.copy()))
        if flags.dtype != bool or flags.shape != (len(cards),):
            raise DchoiceError("A function in `forbidden` must give True or False for each row.")
        return flags
    if not isinstance(rule, Mapping) or not rule:
        raise DchoiceError(
            "`forbidden` takes combinations such as {'brand': 'Acme', 'price': [1, 2]} and "
            f"functions of a frame of cards, not {rule!r}."
        )
    flags = np.ones(len(cards), bool)
    for name, given in rule.items():
        if name not in cards:
            raise unknown("attribute in `forbidden`:", name, cards)
        values = list(given) if pd.api.types.is_list_like(given) else [given]
        known = list(cards[name].unique())
        kind, labels = f"level of {name!r} in `forbidden`:", list(map(as_label, known))
        values = [k if k in known else known[place_of(kind, k, labels)] for k in values]
        flags &= cards[name].isin(values).to_numpy()
    return flags
