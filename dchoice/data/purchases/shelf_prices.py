"""The prices that a household faced, from what the other households in a log paid.

A household's own purchases are left out of its prices, unless nobody else paid for the product.
Otherwise the chosen product would have its paid price, coupons and all, while a rival had an
average, and that gap would predict the choice.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from dchoice.errors import DchoiceError
from dchoice.io.values import Label

# Where a price is looked for, in turn, and the keys of each place.
_PLACES = {
    "same store and week": ["store", "week"],
    "same week": ["week"],
    "same store": ["store"],
    "anywhere": [],
}
RULES = (*_PLACES, "own purchases")


def shelf_prices(
    sales: pd.DataFrame, occasions: pd.DataFrame, labels: Sequence[Label]
) -> tuple[Float[np.ndarray, "occasions products"], Int[np.ndarray, "occasions products"]]:
    """Spending over units, and which of the `RULES` gave it.

    Both tables have codes for `person`, `store` and `week`; sales also have a `product`, its
    `spend`, and the `priced` units that this paid for.
    """
    paid = sales[(sales.priced > 0) & (sales.spend > 0)].assign(lines=1.0)
    count = len(labels)
    wanted = occasions[["person", "store", "week"]].iloc[np.arange(len(occasions)).repeat(count)]
    wanted = wanted.assign(product=np.tile(np.arange(count), len(occasions)))
    prices, sources = np.full(len(wanted), np.nan), np.zeros(len(wanted), int)
    for rule, keys in enumerate([*_PLACES.values(), []]):
        open_ = np.flatnonzero(np.isnan(prices))
        cells = wanted.iloc[open_]
        totals = _totals(paid, cells, [*keys, "product"])
        if rule < len(_PLACES):
            totals = totals - _totals(paid, cells, [*keys, "product", "person"])
        known = totals[:, 2] > 0
        prices[open_[known]], sources[open_[known]] = totals[known, 0] / totals[known, 1], rule
    if np.isnan(prices).any():
        label = labels[int(np.isnan(prices).argmax()) % count]
        raise DchoiceError(
            f"Nobody ever paid for {label!r}, so it has no price. Leave it out of `products`."
        )
    # The subtraction's rounding would otherwise tell a household that bought from one that did not.
    digits = 10.0 ** (11 - np.floor(np.log10(prices)))
    return ((prices * digits).round() / digits).reshape(-1, count), sources.reshape(-1, count)


def _totals(
    paid: pd.DataFrame, cells: pd.DataFrame, keys: list[str]
) -> Float[np.ndarray, "cells 3"]:
    sums = paid.groupby(keys, as_index=False)[["spend", "priced", "lines"]].sum()
    return cells[keys].merge(sums, how="left", on=keys).drop(columns=keys).fillna(0).to_numpy()
