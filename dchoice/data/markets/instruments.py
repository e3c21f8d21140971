"""Instruments made of the attributes of a market's other products."""

import itertools
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
from jaxtyping import Float

from dchoice.data.markets.design import MarketDesign
from dchoice.data.markets.table import MarketTable
from dchoice.data.matching import numbered
from dchoice.errors import DchoiceError, check_option

Pairs = Float[np.ndarray, "products others"]


def built_instruments(
    markets: MarketTable,
    formula: str,
    firms: str | None,
    kind: str,
    interact: bool,
    within: str | None,
) -> pd.DataFrame:
    """See `MarketPanel.instruments`."""
    check_option("`kind` of instrument", kind, ("sums", "local", "quadratic"))
    design = MarketDesign(markets)
    x, labels, _ = design.columns(formula)
    if not labels or (interact and kind == "sums"):
        raise DchoiceError(
            "`interact` is for the kinds 'local' and 'quadratic'."
            if labels
            else "The formula has no terms. To count products, write 'constant'."
        )
    names = [re.sub(r"\W+", "_", label).strip("_") for label in labels]
    names = [name + f"_{k}" * (names.count(name) > 1) for k, name in enumerate(names)]
    firm = np.arange(len(x)) if firms is None else design.groups(firms, "firms")[0]
    nest = 0 * firm if within is None else design.groups(within, "within")[0]
    periods = np.split(np.arange(len(x)), np.flatnonzero(np.diff(design.period)) + 1)
    squares = sum(2 * len(rows) ** 2 * x[rows].var(axis=0) for rows in periods)
    pairs = sum(len(rows) * (len(rows) - 1) for rows in periods)
    sds = np.sqrt(np.asarray(squares) / max(1, pairs))
    blocks = []
    for rows in periods:
        others = (nest[rows, None] == nest[rows]) & (rows[:, None] != rows)
        is_own = firm[rows, None] == firm[rows]
        terms = dict(_terms(x[rows], names, sds, kind, interact))
        sides = others & is_own, others & ~is_own
        blocks.append(
            np.column_stack([(k * side).sum(axis=1) for side in sides for k in terms.values()])
        )
    suffix = "" if within is None else "_in_" + re.sub(r"\W+", "_", within)
    headers = [f"{side}_{name}{suffix}" for side in ("own", "rival") for name in terms]
    table = pd.DataFrame(np.vstack(blocks), columns=headers, dtype=float)
    return numbered(table.iloc[:, len(terms) * (firms is None) :])


def _terms(
    x: Float[np.ndarray, "products columns"],
    names: list[str],
    sds: Float[np.ndarray, " columns"],
    kind: str,
    interact: bool,
) -> Iterator[tuple[str, Pairs]]:
    """What each other product adds to each instrument."""
    if kind == "sums":
        yield from zip(names, x.T[:, None], strict=True)
        return
    gaps = x.T[:, :, None] - x.T[:, None]
    for one, other in itertools.product(range(len(names)), repeat=2):
        first, second = names[one], names[other]
        if kind == "quadratic" and one == other:
            yield f"squared_{first}", gaps[one] ** 2
        elif kind == "quadratic" and interact and one < other:
            yield f"{first}_by_{second}", gaps[one] * gaps[other]
        elif kind == "local" and interact:
            yield f"near_{first}_by_{second}", (np.abs(gaps[one]) < sds[one]) * gaps[other]
        elif kind == "local" and one == other:
            yield f"near_{first}", np.abs(gaps[one]) < sds[one]
