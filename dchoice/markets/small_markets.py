"""The inversion of a few small markets in NumPy, which takes less time than compiling it would."""

import numpy as np
from jaxtyping import Bool, Float

Table = Float[np.ndarray, "periods slots"]
_MOST_STEPS = 40
_ROUNDING = 8 * np.finfo(float).eps


@np.errstate(all="ignore")
def inverted(
    shares: Table,
    present: Bool[np.ndarray, "periods slots"],
    tastes: Float[np.ndarray, "periods slots tastes"],
    weights: Float[np.ndarray, "#periods draws"],
    moves: Float[np.ndarray, "#periods spread tastes draws"],
    spread: Float[np.ndarray, " spread"],
) -> tuple[Table, Float[np.ndarray, "periods slots spread"]] | None:
    """Mean utilities and their derivatives, for consumers whose tastes are spread @ moves.

    These are Newton's steps, with the contraction after any that fails. If they do not settle the
    result is None, and `kernels.invert_shares` has to decide.
    """
    odds = np.exp(tastes @ np.einsum("p,tpkr->tkr", spread, moves)) * present[..., None]
    weights, wanted = weights[:, None], np.where(present, shares, 1)
    outside = weights.sum(axis=2) - (shares * present).sum(axis=1, keepdims=True)
    delta = np.where(present, np.log(wanted / outside / (odds * weights).sum(axis=2)), 0)
    best, retreat = np.full((len(delta), 1), np.inf), delta
    for _ in range(_MOST_STEPS):
        chances = odds * np.exp(delta)[..., None]
        chances /= 1 + chances.sum(axis=1, keepdims=True)
        weighted = chances * weights
        fitted = weighted.sum(axis=2) + ~present
        gaps = np.log(wanted / fitted)
        size = np.abs(gaps).max(axis=1, keepdims=True)
        # The derivatives of the log shares.
        jacobian = np.eye(delta.shape[1]) - weighted @ chances.mT / fitted[..., None]
        settled = size <= _ROUNDING * (2 + np.abs(delta).max(axis=1, keepdims=True))
        try:
            if settled.all():
                direct = tastes[:, None] @ moves
                direct -= (chances[:, None] * direct).sum(axis=2, keepdims=True)
                drift = np.einsum("tjr,tpjr->tjp", weighted, direct) / fitted[..., None]
                return delta, -np.linalg.solve(jacobian, drift)
            newton = delta + np.linalg.solve(jacobian, gaps[..., None])[..., 0] * ~settled
        except np.linalg.LinAlgError:
            break
        better = settled | (size < best)
        delta, retreat = np.where(better, newton, retreat), np.where(better, delta + gaps, retreat)
        best = np.where(better, size, np.inf)
    return None
