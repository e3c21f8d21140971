"""Who sells which products, at what cost and within what bounds."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from dchoice.decisions.buyers import Demand
from dchoice.errors import DchoiceError, listing, warn
from dchoice.io import values
from dchoice.io.spelling import find, one_spelling
from dchoice.io.tables import column

Prices = Float[Any, "*cases products"]


class Sellers(NamedTuple):
    """A product that no firm sets has its present price for both bounds, and no cost."""

    owners: Float[Any, "firms products"]
    costs: Prices
    low: Prices
    high: Prices

    @classmethod
    def of(
        cls,
        demand: Demand,
        firms: Any,
        costs: Any,
        bounds: Any,
        earlier: tuple[Self, pd.Index] | None = None,
    ) -> tuple[Self, pd.Index]:
        """Those that a user's arguments describe, and the firms' labels.

        A product that `firms` leaves out stays with any `earlier` one.
        """
        owners, labels = _owners(demand, firms, earlier)
        is_set, present = owners.any(axis=0), demand.shelf[0]
        demand.require_prices(demand.offered & ~is_set)
        pair = (None, None) if bounds is None else bounds
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise DchoiceError(
                "`bounds` is a pair of the lowest and highest prices, like (0, 2.5)."
            )
        low, high = (
            np.where(is_set, np.nan_to_num(amounts(demand, end, "bounds"), nan=none), present)
            for end, none in zip(pair, (-np.inf, np.inf), strict=True)
        )
        costs = np.where(is_set, amounts(demand, costs, "costs"), 0)
        faults = {
            "There is no cost for {}. Give it in `costs`.": ~np.isfinite(costs),
            "`bounds` leave no price for {}. Give the lower end first.": low > high,
            "With a log or a root of price, {} has no best price at a cost of zero or less. Give "
            "it a positive cost or lower bound.": (
                is_set & demand.stays_positive & (np.maximum(costs, low) <= 0)
            ),
        }
        for message, is_faulty in faults.items():
            if is_faulty.any():
                raise DchoiceError(message.format(listing(demand.products[is_faulty])))
        return cls(owners, costs, low, high), labels

    @property
    def is_set(self) -> Bool[Any, " products"]:
        """Whether a firm sets each product's price."""
        return self.owners.any(axis=0)

    @property
    def same(self) -> Bool[Any, "products products"]:
        """Which products have one seller."""
        return self.owners.T @ self.owners > 0


def judge_costs(costs: Prices, prices: Prices, where: Callable[[int], str]) -> None:
    """Warn of implied costs that cannot be right; `where` names a row."""
    faults = {
        "cannot be computed": (
            ~np.isfinite(costs),
            "demand does not respond to that price. Check the price effect",
        ),
        "are negative": (
            costs < 0,
            "demand is too inelastic there for firms to have chosen these prices. Check the price "
            "effect, its instruments, and the ownership",
        ),
        "exceed the price": (
            costs > prices,
            "demand there rises with price. Check the sign of the price effect, or give it a "
            "'-lognormal' taste",
        ),
    }
    for fault, (rows, why) in faults.items():
        if rows.any():
            first = where(int(rows.argmax()))
            warn(f"{rows.sum()} of {len(rows):,} implied costs {fault}, first for {first}: {why}.")


def amounts(demand: Demand, given: Any, name: str) -> Prices:
    """An argument's number for each product, or NaN where it gives none."""
    if isinstance(given, pd.DataFrame) and "estimate" in given:
        given = given["estimate"]
    entries, result = _by_product(demand, given, name, False), np.full(len(demand.products), np.nan)
    if entries.map(lambda k: isinstance(k, bool | np.bool_)).any():
        raise DchoiceError(f"`{name}` must be numbers, not True or False.")
    is_infinite = entries.isin([-np.inf, np.inf]).to_numpy()
    result[is_infinite] = entries[is_infinite]
    is_given = entries.notna().to_numpy() & ~is_infinite
    labels = demand.products[is_given]
    result[is_given] = values.numbers(entries[is_given], name, lambda k: f"product {labels[k]}")
    return result


def _by_product(demand: Demand, given: Any, name: str, as_labels: bool) -> pd.Series:
    """A column of the frame, a mapping by label, a list in order, or one value for all."""
    labels = demand.labels[: len(demand.products)]
    if isinstance(given, str):
        return column(demand.frame, given, name, as_labels=as_labels).reset_index(drop=True)
    if isinstance(given, Mapping | pd.Series):
        places = [values.place_of(f"product in `{name}`:", k, labels) for k, _ in given.items()]
        if len(set(places)) < len(places):
            raise DchoiceError(f"`{name}` names a product twice. Give each one entry.")
        entries = pd.Series([entry for _, entry in given.items()], places, object)
        return entries.reindex(range(len(labels)))
    if np.shape(given) not in ((), (len(labels),)):
        raise DchoiceError(
            f"`{name}` must name a column, map products to values, or have one for each of "
            f"{listing(labels)}."
        )
    return pd.Series(np.broadcast_to(np.array(given, object), len(labels)))


def _owners(
    demand: Demand, firms: Any, earlier: tuple[Sellers, pd.Index] | None
) -> tuple[Float[np.ndarray, "firms products"], pd.Index]:
    is_index = isinstance(firms, str) and find(firms, demand.frame.columns) is None
    if firms is None or (is_index and find(firms, ["product", demand.frame.index.name or ""])):
        firms = list(demand.products)
    names = _by_product(demand, firms, "firms", True)
    if any(np.ndim(name) for name in names):
        raise DchoiceError("`firms` maps each product to its firm, as in {'large': 'Heinz'}.")
    if isinstance(firms, str) and (names.isna() & demand.offered).any():
        raise DchoiceError(
            f"Column {firms!r} is blank for {listing(demand.products[names.isna()])}. For products "
            "that keep their prices, give `firms` as a mapping that leaves them out."
        )
    if earlier is not None:
        before = earlier[1].to_numpy(object)[earlier[0].owners.argmax(axis=0)]
        names = names.astype(object).mask(names.isna() & earlier[0].is_set, before)
    written = pd.Series([None if pd.isna(k) else values.as_label(k) for k in names], dtype=object)
    names = one_spelling(written := written.where(demand.offered))
    if names.nunique() < written.nunique():
        warn(
            f"Among {listing(written.dropna().unique())}, firms that differ only in letter case or "
            "spaces are taken for one. If they are rivals, rename one."
        )
    codes, labels = pd.factorize(names)
    if not len(labels):
        raise DchoiceError("`firms` gives no product on offer a firm.")
    return np.equal.outer(range(len(labels)), codes) * 1.0, pd.Index(list(labels), name="firm")
