"""Tables built from the user's own copy of the R package bayesm, which dchoice does not ship."""

import os
import shutil
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dchoice.errors import DchoiceError, listing
from dchoice.io.files import as_path, read_r
from dchoice.io.tables import as_frame

# Each brand's number in bayesm, and the ounces in its can.
_TUNAS = {
    "BumbleBee": (4, 6.12),
    "ChickenOfTheSea": (2, 6.0),
    "HeritageHouse": (7, 6.5),
    "StarKist": (1, 6.0),
}
_EASTER_WEEKS = np.array([31, 81, 136, 187, 238, 292, 343, 394])


def table(item: str, path: str | os.PathLike[str] | None) -> pd.DataFrame:
    """One of bayesm's data sets, in dchoice's layout."""
    file = _find(item, path)
    try:
        raw = read_r(file)[item] if file.suffix.lower() in (".rda", ".rdata") else as_frame(file)
        return _tuna(raw) if item == "tuna" else _margarine(raw)
    except KeyError as error:
        raise DchoiceError(
            f"{str(file)!r} is not bayesm's `{item}` data: it lacks {listing(error.args)}."
        ) from None


def _tuna(raw: pd.DataFrame) -> pd.DataFrame:
    """Guhl's (2019) sample, per 6 ounces. Week 76 is dropped for a cost near zero."""
    raw, parts = raw[raw["WEEK"] != 76], []
    ahead = _EASTER_WEEKS - raw["WEEK"].to_numpy()[:, None]
    for brand, (number, ounces) in _TUNAS.items():
        columns = {
            "week": raw["WEEK"].astype(int),
            "brand": brand,
            "units": raw[f"MOVE{number}"].astype(float) * ounces / 6,
            "customers": raw["FULLCUST"],
            "price": np.exp(raw[f"LPRICE{number}"]) * 6 / ounces,
            "cost": np.exp(raw[f"LWHPRIC{number}"]) * 6 / ounces,
            "promo": raw[f"NSALE{number}"],
            "lent": ((ahead >= 2) & (ahead <= 7)).any(axis=1).astype(int),
        }
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts).sort_values(["week", "brand"], ignore_index=True)


def _margarine(raw: Any) -> pd.DataFrame:
    """Purchases as a wide table, with the household's demographics where the source has them."""
    purchases = raw["choicePrice"] if isinstance(raw, dict) else raw
    products = [str(name)[1:] for name in purchases.columns if str(name).startswith("P")]
    names = {f"P{name}": f"price.{name}" for name in products} | {"hhid": "id"}
    frame = purchases.assign(choice=np.array(products)[purchases["choice"].to_numpy(int) - 1])
    if isinstance(raw, dict):
        frame = frame.merge(raw["demos"].astype({"hhid": int}), "left", "hhid")
    return frame.rename(columns=str).rename(columns=names).reset_index(drop=True)


def _find(item: str, path: str | os.PathLike[str] | None) -> Path:
    if path is not None and as_path(path).is_file():
        return as_path(path)
    for folder in _libraries() if path is None else [as_path(path)]:
        for place in (folder / "bayesm" / "data", folder / "data", folder):
            if (place / f"{item}.rda").is_file():
                return place / f"{item}.rda"
    where = "in R's libraries" if path is None else f"at {str(path)!r}"
    raise DchoiceError(
        f"bayesm's `{item}` data was not found {where}, and dchoice does not ship it. Install the "
        "package, with install.packages('bayesm') in R or `apt install r-cran-bayesm`; or unpack "
        f"its source from CRAN and pass the path of data/{item}.rda."
    )


def _libraries() -> Iterator[Path]:
    for variable in ("R_LIBS", "R_LIBS_USER", "R_LIBS_SITE"):
        yield from map(Path, filter(None, os.environ.get(variable, "").split(os.pathsep)))
    if rscript := shutil.which("Rscript"):
        command = [rscript, "-e", "writeLines(.libPaths())"]
        answer = subprocess.run(command, capture_output=True, text=True, check=False)
        yield from map(Path, answer.stdout.splitlines())
