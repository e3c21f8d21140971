"""A simulation that is ready to run, whether by itself or inside the program that fits it."""

import dataclasses

import numpy as np
from jaxtyping import Int

from dchoice import runtime
from dchoice.choice.coded import CodedModel
from dchoice.choice.part import Theta
from dchoice.choice.simulation import Simulator
from dchoice.data.choices.answers import answered
from dchoice.data.choices.grid import Grid
from dchoice.data.choices.panel import ChoicePanel
from dchoice.data.coding.design import Design


@dataclasses.dataclass(eq=False)
class PendingChoices:
    """The choices of a model at theta on a grid; `drawn` is their panel, once it is known."""

    coded: CodedModel
    design: Design
    grid: Grid
    theta: Theta
    seed: int
    dtype: str
    drawn: ChoicePanel | None = None

    def panel(self) -> ChoicePanel:
        """The simulated panel."""
        if self.drawn is not None:
            return self.drawn
        # An alternative's shock takes about as long as ten elements do in a whole fit.
        work = 10 * self.design.available.size
        with runtime.placed(None, work), runtime.precision(self.dtype):
            simulator = Simulator(self.coded.composition, [self.design], paths=1, answers=True)
            drawn = simulator(self.theta, self.seed)[..., 0]
        if self.coded.composition.answer is None:
            return self.settle(drawn[0])
        self.drawn = ChoicePanel(answered(self.grid, drawn.T.astype(int)))
        return self.drawn

    def settle(self, choices: Int[np.ndarray, " occasions"]) -> ChoicePanel:
        """Take the choices, wherever they were drawn."""
        self.drawn = ChoicePanel(dataclasses.replace(self.grid, chosen=choices))
        return self.drawn
