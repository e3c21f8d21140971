"""`Latent`: a hybrid choice model's latent variable, as the user describes it."""

import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any, final

import equinox as eqx
import numpy as np

from dchoice.data.formula.terms import Terms
from dchoice.errors import DchoiceError, check_option, check_part, listing
from dchoice.io.values import Label, as_labels
from dchoice.kernels.ordered import LINKS
from dchoice.spec import Spec, as_names

NORMAL = "normal"


def _as_indicators(value: Any) -> tuple[tuple[str, str], ...]:
    """Each column with its kind. Their order matters, which a comparison of mappings overlooks."""
    is_paired = isinstance(value, list | tuple) and all(np.shape(k) == (2,) for k in value)
    kinds = dict(value) if is_paired or isinstance(value, Mapping) else None
    return tuple(
        (name, (kinds or {}).get(name, NORMAL)) for name in dict.fromkeys(as_names(kinds or value))
    )


def _as_labels(value: Any) -> tuple[Label, ...]:
    return tuple(as_labels(value))


@final
class Latent(Spec):
    """An attitude that moves a person's choices, and that their answers to questions measure.

    It is a normal random coefficient, with a mean labelled by its `name`, shifts such as
    `green:age`, and `sd[green]`. The first indicator gives it its origin and its unit.

    Args:
        name: Its label. In a `dc.Utility` it may be one of the parameters.
        indicators: By column, how that measures it: "normal", or as an ordered "logit" or
            "probit". A list is of normal ones. A person has one answer to each, or none.
        causes: A formula of the person traits that move its mean.
        interacts: The coefficients that it moves, by label or family, such as "asc[car]" or
            "time". Each gains a parameter such as `time:green`, times the latent variable.
        missing: A value of an indicator that means no answer, or a list of them. So does a blank.
        levels: Those of its ordered indicators, from the lowest. By default each has its own.
        thresholds: "own" for each ordered indicator; or "symmetric" about zero and shared, in
            which case each has an intercept and a spread.
        anchor: The loading of the first indicator, such as -1 if it runs the other way.

    Examples:
        >>> thrift = dc.Latent("thrift", ["saves", "compares"], interacts="price")
        >>> dc.Logit("0 + price", latent=thrift).labels(dc.datasets.catsup())[:5]
        ['price', 'thrift', 'price:thrift', 'sd[thrift]', 'loading[compares,thrift]']
    """

    name: str
    indicators: tuple[tuple[str, str], ...] = eqx.field(converter=_as_indicators)
    causes: str | None = None
    interacts: tuple[str, ...] = eqx.field(default=(), converter=as_names)
    missing: tuple[Label, ...] = eqx.field(default=(), converter=_as_labels, kw_only=True)
    levels: tuple[Label, ...] = eqx.field(default=(), converter=_as_labels, kw_only=True)
    thresholds: str = eqx.field(default="own", kw_only=True)
    anchor: float = eqx.field(default=1.0, kw_only=True)

    def __check_init__(self) -> None:
        check_part("name", self.name or 0, str, "'green'")
        check_part("causes", self.causes, str, "'age + income'")
        if both := [k for k in Terms(self.causes or "").columns if k in self._by_column]:
            raise DchoiceError(
                f"{listing(both)} cannot both cause {self.name!r} and measure it. Keep one role."
            )
        if not self.indicators:
            raise DchoiceError(f"{self.name!r} needs `indicators`. Without any, use `random`.")
        for name, kind in self._by_column.items():
            check_option(f"kind of the indicator {name!r}:", kind, (NORMAL, *LINKS))
        check_option("`thresholds`", self.thresholds, ("own", "symmetric"))
        anchor = self.anchor
        if not (isinstance(anchor, numbers.Real) and math.isfinite(anchor) and anchor):
            raise DchoiceError(f"`anchor` must be a number other than zero, not {anchor!r}.")
        if len(set(map(str, self.levels))) < len(self.levels):
            raise DchoiceError(f"`levels` lists one twice: {listing(self.levels)}.")

    @property
    def _by_column(self) -> dict[str, str]:
        """Each indicator's kind."""
        return dict(self.indicators)

    @property
    def _idle(self) -> dict[str, str]:
        is_ordered = set(self._by_column.values()) != {NORMAL}
        return (
            {} if is_ordered else dict.fromkeys(("levels", "thresholds"), "no indicator is ordered")
        )


def as_latents(value: Any) -> tuple[Latent, ...]:
    """A model's `latent`, checked."""
    is_several = isinstance(value, Iterable) and not isinstance(value, str | Mapping)
    latents = tuple(value) if is_several else () if value is None else (value,)
    for latent in latents:
        check_part("latent", latent or "None", Latent, "dc.Latent('green', ['q1', 'q2', 'q3'])")
    for place, latent in enumerate(latents):
        for other in latents[:place]:
            _check_pair(other, latent)
    return latents


def _check_pair(one: Latent, other: Latent) -> None:
    if one.name == other.name:
        raise DchoiceError(f"Two latent variables are called {one.name!r}. Rename one.")
    for name in (name for name in one._by_column if name in other._by_column):
        if name in (next(iter(one._by_column)), next(iter(other._by_column))):
            raise DchoiceError(
                f"{name!r} measures both {one.name!r} and {other.name!r}, so it cannot give either "
                "its unit. Put first an indicator that measures only the one."
            )
        if one._by_column[name] != other._by_column[name]:
            raise DchoiceError(
                f"The indicator {name!r} is {one._by_column[name]!r} for {one.name!r}, and "
                f"{other._by_column[name]!r} for {other.name!r}. Give it one kind."
            )
