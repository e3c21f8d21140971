"""Till rolls: whether intervals cover the truth, and how long three million lines take."""

import tempfile
import time
from typing import Any

import numpy as np
import pandas as pd

from bench.harness import dispatch, fresh

SAMPLES = 200
# By name: the arguments of the till roll, those of its panel, and whether price is corrected.
DESIGNS: dict[str, tuple[dict[str, Any], dict[str, Any], bool]] = {
    "unit values, uncorrected": ({}, {"item": None, "shelves": "by brand"}, False),
    "an index, uncorrected": ({}, {}, False),
    "an index and a control function": ({}, {}, True),
    "the same with a copula": ({"skewed": True}, {}, True),
    "prices by store, from the shelves": ({"by_store": True}, {"has_prices": True}, True),
    "prices by store, from the log": ({"by_store": True}, {}, True),
}


def estimates(name: str, samples: int) -> pd.DataFrame:
    """By sample and label: the estimate, its error, and whether the fit warned."""
    import dchoice as dc
    from bench.scanner_design import BRAND, MODEL, TRUTH, till_roll

    shape, reading, is_corrected = DESIGNS[name]
    control = dc.ControlFunction("price ~ cost")
    control = dc.Copula("price", market="spell") if shape.get("skewed") else control
    model, rows = dc.MixedLogit(**MODEL, endogenous=control if is_corrected else None), []
    for seed in range(samples):
        roll, options = till_roll(seed, **shape), dict(reading)
        if "shelves" in options:
            by_brand = roll.shelves.assign(brand=BRAND[roll.shelves.pack])
            options["shelves"] = by_brand.drop(columns=["pack", "price"])
        with dc.errors.collected_warnings() as warnings:
            fit = model.fit(roll.panel(**options), progress=False)
        table = fit.tidy().loc[list(TRUTH)].assign(warned=bool(warnings))
        rows.append(
            table.assign(covers=(table.lower < pd.Series(TRUTH)) & (pd.Series(TRUTH) < table.upper))
        )
    return pd.concat(rows)


def coverage() -> None:
    for name in DESIGNS:
        table = estimates(name, SAMPLES).groupby(level=0, sort=False)
        summary = table[["estimate", "std_error", "covers", "warned"]].mean()
        print(f"  {name}\n{summary.assign(sd=table.estimate.std()).round(3)}", flush=True)


def write(path: str) -> dict[str, Any]:
    """30,000 households in 300 stores for a year, and 2,000 packs of 40 brands."""
    rng, count = np.random.default_rng(0), 3_000_000
    popularity = 1 / np.arange(1, 2001)
    pack = rng.choice(2000, count, p=popularity / popularity.sum())
    who, day = rng.integers(30_000, size=count), rng.integers(364, size=count)
    price = 2 + pack % 7 / 4 - 0.5 * ((day // 7 + pack) % 4 == 0)
    log = {"id": who, "date": pd.Timestamp("2024-01-01") + pd.to_timedelta(day, "D")}
    log |= {"store": who % 300, "brand": pack % 40, "pack": pack, "quantity": 1, "spend": price}
    pd.DataFrame(log).to_csv(path, index=False)
    return {}


def read(path: str) -> dict[str, Any]:
    import dchoice as dc

    began = time.perf_counter()
    panel = dc.ChoicePanel.from_purchases(path, store="store", item="pack", other="other")
    return {"reading": time.perf_counter() - began, "occasions": panel.n_occasions}


def receipts() -> None:
    with tempfile.TemporaryDirectory() as folder:
        fresh("bench.scanner", "write", path := f"{folder}/log.csv")
        run = fresh("bench.scanner", "read", path)
    print(
        f"  three million lines of CSV to {run['occasions']:,} occasions: {run['reading']:.1f} s, "
        f"{run['wall']:.1f} s from launch, {run['mb']:.0f} MB"
    )


if __name__ == "__main__":
    dispatch({"write": write, "read": read}, {"receipts": receipts, "coverage": coverage})
