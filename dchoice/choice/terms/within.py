"""Tastes that vary between one person's occasions.

    index[t] = the person's index + within_sd * normal[t],    new on each occasion

Nothing of a normal lasts, so the likelihood integrates each occasion's answer over it apart, inside
any integral over the person's tastes. Predictions and simulations draw it like any other normal.
"""

import dataclasses
import functools
import itertools
from collections.abc import Mapping
from typing import Any, ClassVar, Self, final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import special

from dchoice import limits
from dchoice.choice.part import Description
from dchoice.choice.tastes.integration import Nodes
from dchoice.choice.tastes.means import CoefficientNames
from dchoice.choice.terms import base
from dchoice.choice.terms.base import Beta, Occasion, Term, Values, declared
from dchoice.choice.terms.bound import Bound, Mechanism, Setting
from dchoice.data.coding.design import Design
from dchoice.errors import DchoiceError, check_count, check_option
from dchoice.kernels.draws import uniforms
from dchoice.kernels.mixing import lognormal

DISTRIBUTIONS = "normal", "lognormal", "-lognormal"
# Up to so many dimensions the points are a grid.
_MOST_GRIDDED = 2


@dataclasses.dataclass(frozen=True)
class Within(Mechanism):
    """A model's `within` and `within_draws`."""

    named: Mapping[str, str]
    draws: int | None

    def __post_init__(self) -> None:
        for name in self.named.values():
            check_option("distribution in `within`:", name, DISTRIBUTIONS)
        check_count("within_draws", 4 if self.draws is None else self.draws, 4, limits.WITHIN_DRAWS)

    @property
    def _kinds(self) -> dict[str, str]:
        return {"within": "`within`"}

    def distributions(self, names: CoefficientNames, random: Mapping[str, str]) -> list[str]:
        """Each coefficient's, or "". One that is `random` too has one index, and so one law."""
        within = names.assign(self.named, "within")
        for label, ours, theirs in zip(
            names.labels, within, names.assign(random, "random"), strict=True
        ):
            if ours and theirs and ours != theirs:
                raise DchoiceError(
                    f"{label!r} is {ours!r} within a person, but has another distribution between "
                    "people. Both move one normal index, so give it the same in `random`."
                )
        return within

    def _bind(self, setting: Setting) -> list[Bound]:
        named = setting.names.assign(self.named, "within")
        columns = tuple(k for k, name in enumerate(named) if name)
        labels = [f"within_sd[{setting.names.labels[k]}]" for k in columns]
        count = int(self.draws or (32 if len(columns) == 1 else 256))
        if len(columns) > _MOST_GRIDDED and count < 4 * len(columns):
            raise DchoiceError(
                f"With {len(columns)} tastes, `within_draws` must be {4 * len(columns)} or more."
            )
        about = Description(
            labels,
            notes=["within_sd is the spread of a person's taste, or its index, between occasions."],
            features={"tastes that vary within people": labels},
            remedy=(
                ("within_sd",),
                "Variation between occasions is told from the logit's own shocks only by how the "
                "variable's differences vary, which takes much data. Name fewer in `within`.",
            ),
            rows=columns,
            prior=(0.0, 2.5),
        )
        is_logged = tuple(named[k] != "normal" for k in columns)
        also_between = bool(set(columns) & set(setting.random))
        term = Fluctuation(np.full(len(columns), 0.5), columns, is_logged, count, also_between)
        return [setting.bind(term, about, has_state=False, follows_choices=False, work=1)]


@final
class Fluctuation(Term):
    """It moves the tastes in `columns`, by a factor if they are logged. It has `count` nodes."""

    sds: Float[Any, " normals"] = declared("scale")
    columns: tuple[int, ...] = declared("static")
    is_logged: tuple[bool, ...] = declared("static")
    count: int = declared("static")
    also_between: bool = declared("static")
    _broadcasts: ClassVar[bool] = True
    _stage: ClassVar[int] = base.WITHIN
    _stream: ClassVar[int] = 1000

    @property
    def normals(self) -> int:  # type: ignore[override]
        return len(self.columns)

    @property
    def nodes(self) -> Nodes:
        """Those of one occasion's integral."""
        return _nodes(self.normals, self.count)

    def __call__(self, utility: Values, beta: Beta, state: None, x: Occasion) -> Values:
        return utility

    def moved(
        self,
        tastes: Float[Array, "columns #points"],
        normals: Float[Array, "*occasions normals #points"],
    ) -> Float[Array, "*occasions columns points"]:
        """A person's usual tastes, moved by these normals."""
        steps = jnp.abs(self.sds)[:, None] * normals
        places, is_logged = (
            np.eye(len(tastes), dtype=bool)[:, self.columns],
            np.array(self.is_logged),
        )
        if is_logged.any():
            tastes = tastes * (1 + (places & is_logged) @ (lognormal(steps) - 1))
        return tastes if is_logged.all() else tastes + (places & ~is_logged) @ steps

    def _refined(self) -> Self:
        return dataclasses.replace(self, count=2 * self.count)

    def _check_identified(self, design: Design) -> None:
        if self.also_between and design.lengths.max() < 2:
            raise DchoiceError(
                "To tell `within` from `random` takes people with two occasions or more. Check "
                "`person=`, or keep one of the two, which are then the same."
            )


@functools.cache
def _nodes(dimensions: int, count: int) -> Nodes:
    """About so many symmetric points, with the normal's variance.

    A logit is steep in a taste wherever the alternatives are far apart. An even grid follows that
    with half the points that Gauss-Hermite would need. Beyond two dimensions they are Sobol's.
    """
    if dimensions > _MOST_GRIDDED:
        half = special.ndtri(uniforms("sobol", 0, np.zeros(1, int), dimensions, count // 2)[0])
        z = np.hstack([half, -half])
        weights = np.full(z.shape[1], 1 / z.shape[1])
    else:
        side = count if dimensions == 1 else round((count * 4 / np.pi) ** 0.5)
        reach = 1.45 * np.log(side)
        axis = reach * (2 * np.arange(side) + 1 - side) / side
        z = np.array([*itertools.product(axis, repeat=dimensions)]).T
        z = z[:, (z**2).sum(axis=0) <= reach**2]
        weights = special.softmax(-(z**2).sum(axis=0) / 2)
    return Nodes(np.linalg.solve(np.linalg.cholesky((z * weights) @ z.T), z), np.log(weights))
