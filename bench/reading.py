"""How long a large file takes to become a panel, and how much memory a large logit takes."""

import tempfile
import time
from typing import Any

import numpy as np
import pandas as pd

from bench.harness import best_time, dispatch, fresh

BRANDS = ["acme", "bolt", "crest", "dune", "elm"]


def purchases(count: int) -> pd.DataFrame:
    """So many long rows of logit choices, at 20 occasions a person."""
    rng, trip = np.random.default_rng(0), np.arange(count) // len(BRANDS)
    price, feat = rng.uniform(1, 4, count).round(2), rng.binomial(1, 0.2, count)
    utility = (feat - price + rng.gumbel(size=count)).reshape(-1, len(BRANDS))
    return pd.DataFrame(
        {
            "id": trip // 20,
            "trip": trip % 20,
            "brand": np.tile(BRANDS, len(utility)),
            "price": price,
            "feat": feat,
            "size": rng.choice([8, 12, 16], count),
            "store": rng.choice(["north", "south", "east"], len(utility))[trip],
            "chosen": (utility == utility.max(axis=1, keepdims=True)).ravel().astype(int),
        }
    )


def csv() -> None:
    import dchoice as dc

    with tempfile.TemporaryDirectory() as folder:
        purchases(10**6).to_csv(path := f"{folder}/rows.csv", index=False)
        ways = (lambda: path, lambda: pd.read_csv(path))
        # They take turns, since a machine's speed drifts.
        turns = [
            [best_time(lambda way=way: dc.ChoicePanel.from_long(way()), 1) for way in ways]
            for _ in range(9)
        ]
    ours, plain = np.median(turns, axis=0)
    print(f"  a million rows: {ours:.2f} s; by pandas.read_csv {plain:.2f} s ({ours / plain:.2f})")


def write(path: str) -> dict[str, Any]:
    purchases(10**7).to_parquet(path)
    return {}


def logit(path: str) -> dict[str, Any]:
    import dchoice as dc

    began = time.perf_counter()
    panel = dc.ChoicePanel.from_long(path)
    reading = time.perf_counter() - began
    fit = dc.Logit("price + feat + size").fit(panel, progress=False)
    return {"reading": reading, "price": fit.params["price"]}


def parquet() -> None:
    with tempfile.TemporaryDirectory() as folder:
        fresh("bench.reading", "write", path := f"{folder}/rows.parquet")
        run = fresh("bench.reading", "logit", path)
    print(
        f"  ten million rows: read in {run['reading']:.1f} s, fitted after {run['wall']:.0f} s, "
        f"{run['mb']:.0f} MB, price {run['price']:.3f}"
    )


if __name__ == "__main__":
    dispatch(globals(), {"csv": csv, "parquet": parquet})
