"""Directions in which the likelihood is exactly flat, and only integration error curves it.

Along a flat ridge nobody's term changes. So each person's score along it is integration error
alone, which other draws do not reproduce. A spread at zero has no scores either, but there the
scores' own slopes are real, whereas on a ridge those are combinations of the other scores.
"""

import numpy as np
from jaxtyping import Float

from dchoice.estimation.inference.covariance import Replica
from dchoice.estimation.inference.curvature import Curvature
from dchoice.estimation.search.objective import Objective, Point

Directions = Float[np.ndarray, "size directions"]
Table = Float[np.ndarray, "rows columns"]
# Between two sets of draws, the squared difference over the sum of squares is near 1 for noise and
# near 0 for what is real. It has this value where they are as large as each other.
_NOISE = 0.5
# A real score is about one. Noise above this could hide it, and the fit warns of the noise instead.
_SWAMPED = 0.25
# A spread below this, in units of its scale, is at zero and not where noise has left it.
_AT_ZERO = 1e-4


def unreproduced(
    objective: Objective, point: Point, other: Point, curvature: Curvature
) -> tuple[Directions, Directions]:
    """The directions whose scores differ between draws by as much as their size, and the rest.

    A spread at zero has no scores by symmetry, and is in neither.
    """
    free = curvature.scale[:, None] * curvature.directions
    scores = point.each[1] @ free, other.each[1] @ free
    # Among a few people, some direction would seem so by chance.
    if np.count_nonzero(scores[0].any(axis=1)) <= 3 * free.shape[1]:
        return free[:, :0], free
    noisy, real = (free @ mixes for mixes in _split(*scores))
    is_zero = np.abs(point.searched) < _AT_ZERO * curvature.scale
    is_edge = objective.restriction.parameters.spreads() & is_zero
    return noisy[:, _untilted(_in_units(noisy, curvature), curvature)[~is_edge].any(axis=0)], real


def flat_but_for_noise(
    objective: Objective, point: Point, replica: Replica | None, curvature: Curvature
) -> Directions:
    """The directions that the Hessian curves, but that are flat as far as the draws can tell."""
    if replica is None:
        return np.zeros((len(point.searched), 0))
    suspects, others = unreproduced(objective, point, replica.point, curvature)
    if not suspects.size:
        return suspects
    suspects, others = _in_units(suspects, curvature), _in_units(others, curvature)
    step, free = np.finfo(objective.dtype).eps ** 0.4, np.hstack([suspects, others])

    def bends(objective: Objective, point: Point) -> Table:
        """For each suspect, the slopes of everyone's scores, less what the real scores explain."""
        scores, span = point.each[1], np.linalg.qr(point.each[1] @ others)[0]
        moved = (objective.at(point.searched + step * move).each[1] for move in suspects.T)
        changes = ((after - scores) @ free for after in moved)
        return np.column_stack([(k - span @ (span.T @ k)).ravel() for k in changes])

    mixes = _split(bends(objective, point), bends(*replica))[0]
    flat = _in_units(suspects @ mixes, curvature)
    noise = np.linalg.norm(point.each[1] @ flat, axis=0) / np.linalg.norm(objective.weights)
    bend = curvature.eigenvalues @ (curvature.directions.T @ (flat / curvature.scale[:, None])) ** 2
    return _untilted(flat, curvature)[:, (noise < _SWAMPED) & (np.abs(bend) > curvature.floor)]


def _in_units(directions: Directions, curvature: Curvature) -> Directions:
    """Each one so long that it moves utility by about one."""
    return directions / np.linalg.norm(directions / curvature.scale[:, None], axis=0)


def _untilted(directions: Directions, curvature: Curvature) -> Directions:
    """Unit directions without the little that noise tilts them toward other parameters."""
    return np.where(np.abs(directions) > 0.01 * curvature.scale[:, None], directions, 0)


def _split(first: Table, second: Table) -> tuple[Table, Table]:
    """The combinations of columns that are mostly noise or nil, and those that are mostly real."""
    squares, axes = np.linalg.eigh(np.nan_to_num(first.T @ first + second.T @ second))
    is_seen = squares > 1e-13 * squares.max(initial=0)
    whitened = axes[:, is_seen] / np.sqrt(squares[is_seen])
    gaps = np.nan_to_num(first - second) @ whitened
    shares, mixes = np.linalg.eigh(gaps.T @ gaps)
    noisy = np.hstack([whitened @ mixes[:, shares > _NOISE], axes[:, ~is_seen]])
    return noisy, whitened @ mixes[:, shares <= _NOISE]
