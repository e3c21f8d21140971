"""From records to Markdown. Brackets hold Monte Carlo errors."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import stats

from bench.calibration.sampler import KEPT
from bench.calibration.trials import QUANTITIES, Record

Studies = Mapping[str, list[Record]]
_BINS = 10


def coverage(studies: Studies) -> str:
    """A row a family, over the fits that converged. A missing interval counts as a miss."""
    head = ["family", "samples", "failed", "warned", "all parameters", "the worst", *QUANTITIES]
    rows = []
    for title, records in studies.items():
        fitted = [record for record in records if record["converged"]]
        warned = sum(bool(record["warnings"]) for record in fitted)
        rows.append([title, len(records), len(records) - len(fitted), warned])
        if not fitted:
            rows[-1] += ["-"] * (2 + len(QUANTITIES))
            continue
        hits = _estimates(fitted)["is_covered"].unstack()
        parameters = hits.drop(columns=list(QUANTITIES))
        # A sample's intervals miss together, so the error is that of a mean over samples.
        pooled, worst = parameters.mean(axis=1), parameters.mean().idxmin()
        rows[-1] += [f"{pooled.mean():.3f} ({pooled.sem():.3f})"]
        rows[-1] += [f"`{worst}` {_share(hits[worst])}", *(_share(hits[k]) for k in QUANTITIES)]
    return _markdown(head, rows)


def details(studies: Studies) -> str:
    """A row for each parameter and quantity, which tells a bias from a wrong standard error."""
    head = ["family", "row", "truth", "bias / sd", "sd / standard error", "coverage"]
    rows = []
    for title, records in studies.items():
        fitted = [record for record in records if record["converged"]]
        for label, table in _estimates(fitted).groupby(level=1, sort=False) if fitted else ():
            misses = table["estimate"] - table["truth"]
            ratios = misses.mean() / misses.std(), misses.std() / _root_mean_square(table.std_error)
            numbers = (f"{value:.2f}" for value in (table["truth"].mean(), *ratios))
            rows.append([title, f"`{label}`", *numbers, _share(table["is_covered"])])
    return _markdown(head, rows)


def simulation_errors(studies: Studies) -> str:
    """The spread between seeds beside what fits report; for estimates, the largest, in errors."""
    head = ["family", "seeds", "estimates: reported", "real", "criterion: reported", "real"]
    rows = []
    for title, records in studies.items():
        fits = pd.DataFrame([record for record in records if record["converged"]])
        if len(fits) < 2:
            continue
        estimates, errors = (pd.DataFrame(list(fits[k])) for k in ("estimates", "std_errors"))
        reals = (estimates.std() / errors.mean()).max(), fits["criterion"].astype(float).std()
        rows.append([title, len(fits)])
        for real, name in zip(reals, ("ratio", "criterion_error"), strict=True):
            error = real / np.sqrt(2 * (len(fits) - 1))
            cells = f"{_root_mean_square(fits[name]):.2g}", f"{real:.2g} ({error:.1g})"
            rows[-1] += ["-", "-"] if np.isnan(real) else cells
    return _markdown(head, rows)


def ranks(studies: Studies) -> str:
    """The truth's ranks by tenths, and Pearson's test that they are uniform."""
    head = ["sampler", "parameter", "samples", "ranks by tenths", "p", "median effective draws"]
    rows = []
    for title, records in studies.items():
        records = [record for record in records if "ranks" in record]
        effective = pd.DataFrame([record["effective_draws"] for record in records]).median()
        for label, column in pd.DataFrame([record["ranks"] for record in records]).items():
            counts = np.bincount(column * _BINS // (KEPT + 1), minlength=_BINS)
            cells = " ".join(map(str, counts)), f"{stats.chisquare(counts).pvalue:.2f}"
            rows.append([title, f"`{label}`", len(column), *cells, f"{effective[label]:.0f}"])
    return _markdown(head, rows)


def _estimates(records: list[Record]) -> pd.DataFrame:
    columns = ["truth", "estimate", "std_error", "lower", "upper"]
    frames = (pd.DataFrame(record["rows"], columns).T for record in records)
    table = pd.concat(frames, keys=range(len(records)))
    return table.assign(is_covered=1.0 * table["truth"].between(table["lower"], table["upper"]))


def _share(hits: pd.Series) -> str:
    share = hits.mean()
    return f"{share:.3f} ({np.sqrt(share * (1 - share) / len(hits)):.3f})"


def _root_mean_square(values: pd.Series) -> float:
    return float(np.sqrt((values.astype(float) ** 2).mean()))


def _markdown(head: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = head, ["---"] * len(head), *rows
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
