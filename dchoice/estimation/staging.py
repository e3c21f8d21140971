"""How a model's fits are handed to one compiled program, as sweeps do."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

from dchoice.estimation.attempts import OPTIONS, Attempt

# From some data and a seed to the attempt at their fit, if it can be made.
Stage = Callable[[Any, int], Attempt | None]


@functools.singledispatch
def stage(model: object, options: Mapping[str, Any], pilot: Any, wanted: bool) -> Stage | None:
    """What prepares the model's fits to data like `pilot`. Each family of models registers how.

    Unless it is `wanted`, there is one only where that is faster on a CPU.
    """
    return None


def can_stage(model: object, options: Mapping[str, Any]) -> bool:
    """Whether `stage` may give anything, whatever the data."""
    is_known = stage.dispatch(type(model)) is not stage.dispatch(object)
    return is_known and set(options) <= OPTIONS
