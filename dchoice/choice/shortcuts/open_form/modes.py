"""Everyone's proposal in NumPy, by the steps of `kernels.importance.proposal_at_mode`."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from dchoice.choice.shortcuts.open_form.placement import Placement
from dchoice.kernels.importance import MODE_STEPS, MODE_TOLERANCE, RETREAT, Proposal
from dchoice.kernels.mixing import Shapes

Index = Float[np.ndarray, "people index"]


class RivalGaps(NamedTuple):
    """Everyone's occasions in turn, with each rival measured from the chosen alternative.

    If loyalty's decay is estimated, the last two columns are the state's derivatives in it.
    """

    x: Float[np.ndarray, "columns rivals occasions"]
    offsets: Float[np.ndarray, "rivals occasions"]
    lengths: Int[np.ndarray, " people"]

    def of(self, people: Bool[np.ndarray, " people"]) -> "RivalGaps":
        """Those of some people."""
        if people.all():
            return self
        rows = np.flatnonzero(people.repeat(self.lengths))
        return RivalGaps(self.x.take(rows, -1), self.offsets.take(rows, -1), self.lengths[people])


def proposals_at_modes(
    occasions: RivalGaps, shapes: Shapes, index: Index, factor: Float[np.ndarray, "index latent"]
) -> Proposal:
    """An index has an entry for each of `shapes`, and then any estimated decay."""
    proposal = Proposal(np.zeros(index.shape), np.zeros((*index.shape, index.shape[1])))  # type: ignore[arg-type]
    best, trial = np.zeros((2, len(index), factor.shape[1]))
    best_value, who = np.full(len(index), -np.inf), np.arange(len(index))
    for _ in range(MODE_STEPS):
        z = trial[who]
        at = index[who] + z @ factor.T
        value, gradient, curvature = _expand(occasions, shapes, at)
        value -= (z * z).sum(axis=1) / 2
        fresh = Proposal(gradient + (curvature @ at[..., None])[..., 0], curvature)  # type: ignore[arg-type]
        newton = Placement(fresh, index[who], factor).sampler[..., -1]
        better = (value >= best_value[who]) & np.isfinite(newton.sum(axis=1))
        trial[who] = np.where(better[:, None], newton, best[who] + RETREAT * (z - best[who]))
        pairs: Any = zip((best, best_value, *proposal), (z, value, *fresh), strict=True)
        for kept, new in pairs:
            kept[who[better]] = new[better]
        unsettled = np.abs(trial[who] - best[who]).max(axis=1) > MODE_TOLERANCE
        if not unsettled.any():
            break
        who, occasions = who[unsettled], occasions.of(unsettled)
    return proposal


def _expand(
    occasions: RivalGaps, shapes: Shapes, index: Any
) -> tuple[Float[np.ndarray, " people"], Index, Float[np.ndarray, "people index index"]]:
    """See `kernels.logit.gauss_newton`."""
    (x, offsets, lengths), columns = occasions, len(shapes.signs)
    tastes = shapes.tastes(index.T[:columns])
    weights, x = shapes.weights(tastes), x[: index.shape[1]]
    gaps = np.einsum("cjn,cn->jn", x[:columns], weights.repeat(lengths, axis=1)) + offsets
    peak = np.maximum(gaps.max(axis=0), 0)
    odds = np.exp(gaps - peak)
    total = np.exp(-peak) + odds.sum(axis=0)
    weighted = x * (odds / total)
    mean = weighted.sum(axis=1)
    squares = np.einsum("cjn,kjn->ckn", weighted, x) - mean[:, None] * mean
    value, mean, squares = (
        np.add.reduceat(array, np.cumsum(lengths) - lengths, axis=-1).T
        for array in (-peak - np.log(total), mean, squares)
    )
    # The weights' derivatives in the index. A decay moves the weight of loyalty's own derivative.
    slopes = np.zeros(squares.shape)
    slopes[:, -1, -1] = weights[-1]
    units: Any = np.eye(columns)[..., None]
    for k, unit in enumerate(units):
        slopes[:, k, :columns] = shapes.pulled_back(tastes, unit, None)[0].T
    return value, -(mean[:, None] @ slopes)[:, 0], slopes.mT @ squares @ slopes
