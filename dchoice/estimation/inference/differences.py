"""The derivatives of a user's function, which may be plain Python and so cannot be traced."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

Vector = Float[np.ndarray, " size"]
Slopes = Float[np.ndarray, "rows size"]


def slopes_and_error(
    function: Callable[[Vector], Float[np.ndarray, " rows"]], at: Vector, steps: Vector
) -> tuple[Slopes, Slopes]:
    """Central differences with Richardson's correction, and how far they are from smooth.

    An entry whose step is zero is left alone.
    """
    middle = function(at)
    slopes, doubt = np.zeros((2, len(middle), len(at)))
    for place in np.flatnonzero(steps):
        move = steps * (np.arange(len(at)) == place)
        far_down, down, up, far_up = (function(at + k * move) - middle for k in (-2, -1, 1, 2))
        near, far = (up - down) / 2, (far_up - far_down) / 4
        slopes[:, place] = (4 * near - far) / 3 / steps[place]
        # The third and fourth differences, which a jump or a kink makes large.
        bends = far_up + far_down - 4 * (up + down)
        doubt[:, place] = (np.abs(near - far) + np.abs(bends)) / steps[place]
    return slopes, doubt
