"""Data as a `Custom` model's function gets them, with their clusters and their counts."""

from collections.abc import Mapping
from typing import Any, final

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int, PyTree, Real

from dchoice.data.choices.grid import Grid
from dchoice.data.choices.panel import ChoicePanel, grid_of
from dchoice.data.choices.ranks import firsts_of
from dchoice.data.weights import Weights, are_counts, cluster_codes, head_counts
from dchoice.errors import DchoiceError, check_option, unknown
from dchoice.io.values import numbers


@final
class PanelArrays(eqx.Module):
    """A panel as `loglik` gets it. `data["price"]` is a column, in the shape of `available`.

    A column is zero for the outside option, and wherever nothing is on offer. An occasion that
    only pads offers the first alternative alone, which is chosen, so its probability is one.

    Attributes:
        traits: The columns that have one value a person.
        mask: Which occasions are real.
        answers: Any ranks, counts, shares, or 1 for the best and 2 for the worst; zero is no
            answer. All that tie for the first rank are `chosen`.
    """

    columns: dict[str, Float[Array, "people occasions alternatives"]]
    traits: dict[str, Float[Array, " people"]]
    available: Bool[Array, "people occasions alternatives"]
    chosen: Bool[Array, "people occasions alternatives"]
    mask: Bool[Any, "people occasions"]
    answers: Real[Array, "people occasions alternatives"] | None
    # The columns that are not all numbers, each with what is wrong.
    faults: tuple[tuple[str, str], ...] = eqx.field(static=True)

    def __getitem__(self, name: str) -> Float[Array, "people occasions alternatives"]:
        if fault := dict(self.faults).get(name):
            raise DchoiceError(fault)
        if name not in self.columns:
            raise unknown("column", name, self.columns)
        return self.columns[name]


def _padded(grid: Grid) -> PanelArrays:
    lengths, places = grid.occasions.lengths, np.arange(len(grid.alternatives))
    mask, cells = np.arange(lengths.max()) < lengths[:, None], np.flatnonzero(grid.inside)
    owners = grid.occasions.person[cells // len(places)]

    def padded(rows: np.ndarray, padding: Any = 0) -> Any:
        array = np.full((*mask.shape, len(places)), padding, rows.dtype)
        array[mask] = rows
        return array

    columns, traits, faults = {}, {}, {}
    for name in grid.columns:
        column, rows = grid.at(name, cells), np.zeros(grid.available.shape)
        if column.dtype.kind in "mM":
            faults[name] = f"Column {name!r} holds times. Turn them into numbers, such as days."
            continue
        try:
            values = numbers(column, name, lambda row: grid.where(cells[row]))
        except DchoiceError as error:
            faults[name] = str(error)
            continue
        by_person: Any = np.full(len(lengths), np.nan)
        rows.flat[cells], by_person[owners] = values, values
        columns[name] = padded(rows)
        if (by_person[owners] == values).all() and not np.isnan(by_person).any():
            traits[name] = by_person
    grid.choices()
    return PanelArrays(
        columns,
        traits,
        padded(grid.available, places == 0),
        padded(firsts_of(grid), places == 0),
        mask,
        None if grid.answers is None else padded(grid.answers),
        tuple(faults.items()),
    )


def as_arrays(data: Any) -> PyTree:
    """The data as `loglik` gets them."""
    if isinstance(data, ChoicePanel):
        data = _padded(grid_of(data))
    elif isinstance(data, pd.DataFrame):
        data = {str(k): v.to_numpy() for k, v in data.select_dtypes(["number", "bool"]).items()}
    try:
        return jax.device_put(data)
    except TypeError as error:
        raise DchoiceError(
            "The data must be a ChoicePanel, a frame, or NumPy arrays of numbers in a dictionary "
            f"or another pytree. {str(error)[:300]}"
        ) from None


def without_labels(data: Any, cluster: str | None) -> Any:
    """A dictionary without its clusters, if they are text or dates, which JAX cannot hold."""
    if isinstance(data, dict) and isinstance(cluster, str):
        is_numeric = np.asarray(data.get(cluster, 0)).dtype.kind in "biuf"
        return data if is_numeric else {k: v for k, v in data.items() if k != cluster}
    return data


def clusters_of(data: Any, name: str, weights: Weights) -> Int[np.ndarray, " terms"]:
    """The number of each term's cluster, from the column `name`."""
    if not isinstance(name, str) or not isinstance(data, ChoicePanel | pd.DataFrame | Mapping):
        raise DchoiceError("`cluster` must name a column of a panel, a frame or a dictionary.")
    if isinstance(data, ChoicePanel):
        labels = np.asarray(grid_of(data).by_person(name, "a cluster"))
    else:
        check_option("column", name, data)
        labels = np.asarray(data[name])
    if labels.shape != weights.shape:
        raise DchoiceError(
            f"Column {name!r} has shape {labels.shape}, and clustering needs one value for each "
            f"of the {len(weights)} terms of `loglik`."
        )
    return cluster_codes(labels, weights, name)


def sample_facts(grid: Grid) -> dict[str, Any]:
    """As for a choice model, weights that are not all whole count no people."""
    weights, counts_people = grid.weights[grid.occasions.person], are_counts(grid.weights)
    counts = grid.answers if grid.response == "counts" else None
    repeats = (weights > 0) * (1 if counts is None else counts.sum(axis=1))
    return {
        "people": int(head_counts(grid.weights).sum()),
        "observations": float(weights @ repeats if counts_people else repeats.sum()),
        "weight_unit": 1.0 if counts_people else float(weights[weights > 0].mean()),
    }
