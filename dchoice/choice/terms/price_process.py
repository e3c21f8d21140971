"""The process of prices, as a panel shows it (Simonov et al. 2019, sections 2.2.3 and 2.2.4)."""

import re
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from dchoice.data.coding.design import Design
from dchoice.data.weights import unit_weight
from dchoice.errors import DchoiceError, unknown, warn
from dchoice.kernels.markov import ROUND

Square = Float[np.ndarray, "states states"]
_CLUSTERED_OCCASIONS = 10_000
# The first-state law takes steps until what is left of prices' memory is below the first bound, if
# they are cheap; below the second, once steps times states reach a third of the budget; or until
# the budget is spent. Its error is typically a hundredth of that memory.
_MEMORIES = (1e-10, 1e-2)
_BUDGET = 2400
_LARGE_MEMORY = 0.2


def estimate_process(
    design: Design, markov: bool, price: str | None, states: int, steps: int | None
) -> dict[str, Any]:
    """The price states, their attributes and their frequencies or transitions, as plain data.

    A column that never changes within a household is left to each household's own value. Any
    other is taken at its mean in the state. Saved fits hold those means under "shelves".
    """
    columns = _price_columns(design, price)
    features = _features(design, columns, None)
    spacing = 10 * float(np.ptp(features)) or 1.0
    centres = _centres(_features(design, columns, spacing), states)
    process: dict[str, Any] = {"columns": columns, "spacing": spacing, "centres": centres}
    state = price_states_of(design, process)
    process["centres"] = centres[np.unique(state)]
    state = np.unique(state, return_inverse=True)[1]
    count = len(process["centres"])

    weights = _weights(design)
    seen = weights[:, None] * design.available
    moving = split_columns(design)[1]
    moving[columns] = True
    offered = np.zeros((count, seen.shape[1]))
    totals = np.zeros((count, *design.x.shape[1:]))
    np.add.at(offered, state, seen)
    np.add.at(totals, state, design.x * seen[..., None])
    visits = np.bincount(state, weights)
    process |= {
        "moving": np.flatnonzero(moving).tolist(),
        "shelves": totals[..., moving] / np.maximum(offered, 1e-300)[..., None],
        "log_available": np.log(np.maximum(offered / visits[:, None], 1e-30)),
        "pooled": totals.sum(axis=0) / np.maximum(offered.sum(axis=0), 1e-300)[:, None],
        "frequencies": visits[None] / visits.sum(),
        "backward": None,
        "rounds": 0,
    }
    if markov and count > 1:
        process |= _settling(_backward(forward_of(design, process)), visits, steps)
    return process


def forward_of(design: Design, process: dict[str, Any]) -> Square:
    """P(the next occasion's price state | this one's)."""
    from scipy.sparse import csgraph

    later, state = np.flatnonzero(design.turn > 0), price_states_of(design, process)
    if not len(later):
        raise DchoiceError("Markov prices need people with two occasions or more. Check `person=`.")
    counts = np.zeros((len(process["centres"]),) * 2)
    np.add.at(counts, (state[later - 1], state[later]), _weights(design)[later])
    if csgraph.connected_components(counts > 0, connection="strong")[0] > 1:
        # One more transition from each state, spread as prices are, makes the chain ergodic.
        counts = counts + process["frequencies"][0]
    return counts / counts.sum(axis=1, keepdims=True)


def _weights(design: Design) -> Float[np.ndarray, " occasions"]:
    return np.maximum(design.weights[design.person] / unit_weight(design.weights), 1e-9)


def price_states_of(design: Design, process: dict[str, Any]) -> Int[np.ndarray, " occasions"]:
    """The price state nearest to each occasion."""
    from scipy.cluster import vq

    return vq.vq(_features(design, process["columns"], process["spacing"]), process["centres"])[0]


def own_attributes(
    design: Design, pooled: Float[np.ndarray, "alternatives columns"]
) -> Float[np.ndarray, "people alternatives columns"]:
    """Each household's mean of each column; `pooled` for an alternative that it never saw."""
    seen = np.add.reduceat(1.0 * design.available, design.firsts)[..., None]
    totals = np.add.reduceat(design.x * design.available[..., None], design.firsts)
    return np.where(seen > 0, totals / np.maximum(seen, 1), pooled)


def split_columns(
    design: Design,
) -> tuple[Float[np.ndarray, "people alternatives columns"], Bool[np.ndarray, " columns"]]:
    """Each household's mean of each column, and which columns change within some household."""
    means = own_attributes(design, np.zeros(design.x.shape[1:]))
    gaps = np.abs(design.x - means[design.person]) * design.available[..., None]
    return means, (gaps > 1e-13 * np.abs(design.x)).any(axis=(0, 1))


def _price_columns(design: Design, price: str | None) -> list[int]:
    """The columns of the term that stands for price."""
    families = design.coding.families
    terms = [name for name in dict.fromkeys(families) if name != "asc"]
    pattern = rf"(?<![\w.]){re.escape(price or 'price')}(?![\w.])"
    named = sorted((name for name in terms if re.search(pattern, name)), key=lambda n: ":" in n)
    if price is not None and not named:
        raise unknown("`price` term", price, terms)
    return [k for k, name in enumerate(families) if [name] == (named or terms)[:1]]


def _features(
    design: Design, columns: list[int], spacing: float | None
) -> Float[np.ndarray, "occasions features"]:
    """Prices, and far apart from them, what is on offer."""
    prices = design.x[..., columns].sum(axis=-1) * design.available
    return prices if spacing is None else np.hstack([prices, spacing * ~design.available])


def _centres(
    features: Float[np.ndarray, "occasions features"], states: int
) -> Float[np.ndarray, "states features"]:
    from scipy.cluster import vq

    distinct = np.unique(features, axis=0)
    if len(distinct) <= states:
        return distinct
    sample = features[:: -(-len(features) // _CLUSTERED_OCCASIONS)]
    sample = sample if len(np.unique(sample, axis=0)) > states else distinct
    centres = vq.kmeans2(sample, states, iter=1, minit="++", seed=0)[0]
    # The later rounds are spelled out, since `kmeans2` warns of a cluster that empties.
    for _ in range(24):
        nearest = vq.vq(sample, centres)[0]
        means = pd.DataFrame(sample).groupby(nearest).mean()
        centres[means.index] = means
    return centres


def _backward(forward: Square) -> Square:
    """P(the state before | this state) in equilibrium."""
    equations = np.vstack([forward.T - np.eye(len(forward)), np.ones(len(forward))])
    stationary = np.linalg.lstsq(equations, np.eye(len(equations))[-1])[0]
    flows = np.maximum(stationary, 1e-300) * forward.T
    return flows / flows.sum(axis=1, keepdims=True)


def _settling(
    backward: Square, visits: Float[np.ndarray, " states"], steps: int | None
) -> dict[str, Any]:
    """How many rounds the first-state law takes, and where prices stood that long ago."""
    one_round = np.linalg.matrix_power(backward, ROUND)
    most = -(-(steps or max(_BUDGET // len(backward), 6 * ROUND)) // ROUND)
    ago, rounds, memory = one_round, 0, 1.0
    for rounds in range(1, most + 1):
        ago = ago @ one_round if rounds > 1 else ago
        memory = float(np.abs(ago - ago @ ago @ backward).sum(axis=1) @ visits / visits.sum() / 2)
        if steps is None and memory < _MEMORIES[3 * ROUND * rounds * len(ago) >= _BUDGET]:
            break
    if memory > _LARGE_MEMORY:
        warn(
            f"Prices have a long memory: {memory:.0%} of it is left after {ROUND * rounds} "
            "occasions, so the first state's law is approximate. Raise `steps` in dc.LastChoice, "
            "or lower `states`."
        )
    past = sum(ago @ np.linalg.matrix_power(backward, k) for k in range(12)) / 12
    return {"backward": backward, "frequencies": past, "rounds": rounds, "memory": memory}
