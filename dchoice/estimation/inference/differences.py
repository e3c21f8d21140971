"""The derivatives of a user's function, which may be plain Python and so cannot be traced."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from jaxtyping import Float

from dchoice.errors import listing, warn

Vector = Float[np.ndarray, " size"]


def slopes_of(
    function: Callable[[Vector], pd.Series], at: Vector, sizes: Vector, room: Vector
) -> Float[np.ndarray, "rows size"]:
    """Central differences with Richardson's correction, with a warning if they are not smooth.

    An entry's steps are small beside its size, and beside its `room` to the edge of its range. One
    whose size is zero is left alone.
    """
    middle, steps = function(at), np.clip(room / 100, 1e-9 * sizes, 2e-3 * sizes)
    slopes, doubt = np.zeros((2, len(middle), len(at)))
    for place in np.flatnonzero(steps):
        move = steps * (np.arange(len(at)) == place)
        ends = np.array([function(at + k * move) for k in (-2, -1, 1, 2)])
        far_down, down, up, far_up = ends - middle.to_numpy()
        near, far = (up - down) / 2, (far_up - far_down) / 4
        slopes[:, place] = (4 * near - far) / 3 / steps[place]
        # The third and fourth differences, which a jump or a kink makes large.
        bends = far_up + far_down - 4 * (up + down)
        doubt[:, place] = (np.abs(near - far) + np.abs(bends)) / steps[place]
    if (rough := doubt @ sizes > 0.05 * np.abs(slopes) @ sizes + 1e-9 * middle.abs()).any():
        warn(
            f"{listing(middle.index[rough])} is not smooth near the estimate, or has no slope "
            "there, so the delta method does not apply. Use method='simulation'."
        )
    return slopes
