"""What is done to the whole of utility: a scale by occasion, and then an offset."""

from typing import Self, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from dchoice.choice.part import Description, Part, Theta, Utilities
from dchoice.data.coding.design import Coding
from dchoice.data.coding.formulas import OFFSET, SCALE, Formulas
from dchoice.errors import DchoiceError
from dchoice.estimation.parameters import Each


@final
class Scaling(Part):
    """utility * exp(x[scales] @ its parameters) + x[offsets]."""

    scales: range = eqx.field(static=True)
    offsets: range = eqx.field(static=True)

    @classmethod
    def of(cls, formulas: Formulas, coding: Coding) -> Self:
        """The scale and the offset of a model that has either."""
        memory, offsets = (formulas.memory(coding, role) for role in (SCALE, OFFSET))
        labels = [f"scale[{name}]" for name in memory["names"]]
        if SCALE in formulas.roles and not (labels and all(memory["sizes"])):
            raise DchoiceError(
                f"`scale` is {formulas.others[SCALE]!r}, which has a term that does not vary on "
                "this panel, or none. It needs groups or a trait, as in 'C(survey)'."
            )
        about = Description(
            labels,
            (Each("real", len(labels)),),
            [0.0] * len(labels),
            facts={"Offset": offsets["names"][0][2:-1]} if offsets["names"] else {},
            notes=["Utility is multiplied by the exponential of the scale terms."] * bool(labels),
            features={"a scale": labels} if labels else {},
            scale=[1 / size for size in memory.get("sizes", [])],
        )
        return cls(formulas.span(coding, SCALE), formulas.span(coding, OFFSET), about=about)

    def __call__(
        self, theta: Theta, x: Float[Array, "occasions alternatives columns"], utility: Utilities
    ) -> Utilities:
        """The outside option's columns are zero, and so is its utility."""
        if self.scales:
            logs = x[..., self.scales.start : self.scales.stop] @ self.own(theta)
            utility = utility * jnp.exp(logs)[..., None]
        return utility + x[..., self.offsets.start, None] if self.offsets else utility
