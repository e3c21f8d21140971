"""What is done to the whole of utility: a scale by occasion, and then an offset."""

import dataclasses
from typing import Any, ClassVar, final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from dchoice.choice.part import Description
from dchoice.choice.terms import base
from dchoice.choice.terms.base import Beta, Occasion, Term, Values, declared
from dchoice.choice.terms.bound import Bound, Mechanism, Setting
from dchoice.data.coding.design import Coding
from dchoice.data.coding.formulas import OFFSET, SCALE, Formulas
from dchoice.errors import DchoiceError


@dataclasses.dataclass(frozen=True)
class Scale(Mechanism):
    """A model's `scale` and `offset`, of which it has one or both."""

    scale: str | None
    offset: str | None

    @property
    def _kinds(self) -> dict[str, str]:
        return {"scaling": "`scale`" if self.scale else "`offset`"}

    @property
    def _roles(self) -> dict[str, list[str]]:
        # An offset is an expression: a formula would take its minus for dropping a term.
        given = {SCALE: self.scale, OFFSET: self.offset and f"I({self.offset})"}
        return {role: [text] for role, text in given.items() if text}

    def _bind(self, setting: Setting) -> list[Bound]:
        formulas, coding = setting[:2]
        labels, units = scale_terms(formulas, coding) if self.scale else ([], [])
        offsets = formulas.memory(coding, OFFSET)
        about = Description(
            labels,
            facts={"Offset": offsets["names"][0][2:-1]} if offsets["names"] else {},
            notes=["Utility is multiplied by the exponential of the scale terms."] * bool(labels),
            features={"a scale": labels} if labels else {},
            scale=units,
        )
        scales, offset = (formulas.span(coding, role) for role in (SCALE, OFFSET))
        columns: dict[str, int | range] = {SCALE: scales} if labels else {}
        columns |= {OFFSET: offset.start} if offset else {}
        scaling = Scaling(np.zeros(len(labels)))
        return [setting.bind(scaling, about, (), columns, has_state=False, follows_choices=False)]


def scale_terms(formulas: Formulas, coding: Coding) -> tuple[list[str], list[float]]:
    """The label and the unit of each coefficient of a model's `scale`."""
    memory = formulas.memory(coding, SCALE)
    labels = [f"scale[{name}]" for name in memory["names"]]
    if SCALE in formulas.roles and not (labels and all(memory["sizes"])):
        raise DchoiceError(
            f"`scale` is {formulas.others[SCALE]!r}, which has a term that does not vary on "
            "this panel, or none. It needs groups or a trait, as in 'C(survey)'."
        )
    return labels, [1 / size for size in memory.get("sizes", [])]


@final
class Scaling(Term):
    """utility * exp(the scale's columns @ slopes) + the offset.

    The outside option's columns are zero, and so is its utility.
    """

    slopes: Float[Any, " columns"] = declared("real")
    _broadcasts: ClassVar[bool] = True
    _stage: ClassVar[int] = base.SCALE

    def __call__(self, utility: Values, beta: Beta, state: None, x: Occasion) -> Values:
        if SCALE in x:
            utility *= jnp.exp(jnp.tensordot(x[SCALE], self.slopes, (1, 0)))
        return utility + x[OFFSET] if OFFSET in x else utility
