"""`Sweep`: the replications of a Monte Carlo study, and their summary (Morris et al. 2019)."""

from typing import Any, final

import numpy as np
import pandas as pd

from dchoice.errors import DchoiceError, check_level
from dchoice.estimation.inference.intervals import as_numbers, wald_ends
from dchoice.results.exhibit import Cell, Exhibit, Number
from dchoice.tables import Report, Summary, number, summary_of

# One estimator's outcome on one replication; see `studies.study.record`.
Record = dict[str, Any]
VALUES = ["estimate", "std_error", "lower", "upper", "truth"]
COLUMNS = ["estimator", "replication", "parameter", *VALUES, "failure"]
_MEASURES = ("mean", "bias", "sd", "rmse", "coverage", "failures")


def as_table(result: Any, level: float) -> pd.DataFrame:
    """A fit, a table with an `estimate` column, or numbers by label, in the columns `VALUES`."""
    if hasattr(result, "tidy"):
        result = result.tidy(level)
    if not isinstance(result, pd.DataFrame):
        result = as_numbers(result).to_frame("estimate")
    if "estimate" not in result:
        raise DchoiceError("A table of results needs an `estimate` column, and a row a label.")
    table = result.reindex(columns=VALUES).astype(float)
    lower, upper = wald_ends(table["estimate"], table["std_error"], level, (-np.inf, np.inf))
    return table.fillna({"lower": lower, "upper": upper})


@final
class Sweep(Report):
    """The result of `sweep`, `bootstrap` or `cross_validate`.

    Attributes:
        replications: A row for each design, estimator, replication and parameter, with `estimate`,
            `std_error`, `lower`, `upper`, `truth` and `failure`. A fit that raised an error has
            one row, without a parameter.
        failures: A row for each fit that raised an error or did not converge, with the reason.
        warnings: A row for each warning of any fit or its simulation.
        level: The coverage of the intervals.
    """

    def __init__(
        self,
        records: list[Record],
        designs: list[dict[str, Any]],
        estimators: list[str],
        level: float,
    ) -> None:
        self._keys, self.level = [*designs[0], "estimator"], level
        fits, rows, noted = [], [], []
        for record in sorted(
            records, key=lambda r: (r["design"], estimators.index(r["estimator"]), r["replication"])
        ):
            design, failure = designs[record["design"]], record["failure"]
            head = [*map(design.get, designs[0]), record["estimator"], record["replication"]]
            labels, values = record["parameters"], record["values"]
            pairs = list(zip(labels, values, strict=True)) or [(None, [None] * len(VALUES))]
            rows += [[*head, label, *numbers, failure] for label, numbers in pairs]
            fits.append([*head, failure])
            noted += [[*head, text] for text in record["warnings"]]
        table = pd.DataFrame(rows, columns=[*designs[0], *COLUMNS])
        self.replications = table.astype(dict.fromkeys(VALUES, float))
        self._fits = pd.DataFrame(fits, columns=[*self._keys, "replication", "failure"])
        self.failures = self._fits.dropna(subset="failure").reset_index(drop=True)
        self.warnings = pd.DataFrame(noted, columns=[*self._keys, "replication", "warning"])

    def table(self, unconverged: bool = False) -> pd.DataFrame:
        """By design, estimator and parameter: each measure, and its Monte Carlo error as `_error`.

        The measures are `mean`, `bias`, `sd`, `rmse`, `coverage` and the share of `failures`. A fit
        without an interval counts as a miss. Beside them are the `truth`, the number of
        `replications`, and the `mean_std_error`.

        Args:
            unconverged: Whether fits that did not converge count too.
        """
        rows = self.replications.dropna(subset="parameter")
        if rows.empty:
            raise DchoiceError("Every fit raised an error, so there is no table. See `failures`.")
        rows = rows.assign(counts=rows["estimate"].notna() & (rows["failure"].isna() | unconverged))
        failures = _grouped(self._fits, self._keys)["failure"]
        failed, sizes = failures.count(), failures.size()
        names, keys, measures = [*self._keys, "parameter"], [], []
        for key, group in _grouped(rows, names):
            fits = key[:-1] if len(key) > 2 else key[0]
            keys.append(key)
            shares = _share("failures", failed[fits] / sizes[fits], sizes[fits])
            measures.append(_measures(group[group["counts"]]) | shares)
        return pd.DataFrame(measures, pd.MultiIndex.from_tuples(keys, names=names))

    @property
    def std_errors(self) -> pd.Series:
        """The estimates' standard deviations: for a bootstrap, the standard errors."""
        return _plain_index(self.table()["sd"].rename("std_error"))

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """The estimates' quantiles: for a bootstrap, the percentile intervals."""
        check_level(level)
        rows = self.replications[self.replications["failure"].isna()]
        estimates = _grouped(rows, [*self._keys, "parameter"])["estimate"]
        ends = {"lower": (1 - level) / 2, "upper": (1 + level) / 2}
        return _plain_index(pd.DataFrame({name: estimates.quantile(q) for name, q in ends.items()}))

    def summary(self, unconverged: bool = False) -> Summary:
        """`table` as a report, with Monte Carlo errors in brackets."""
        facts = {"Fits": f"{len(self._fits):,}, of which {len(self.failures):,} failed"}
        if self.replications["parameter"].isna().all():
            reasons = pd.DataFrame({"reason": self.failures["failure"][:5]})
            return summary_of("Sweep", facts, reasons, self._notes()[1:])
        cells = self._cells(unconverged, 3).map(
            lambda cell: cell if isinstance(cell, str) else " ".join(map(str, cell))
        )
        return summary_of("Sweep", facts, cells, self._notes())

    def to_latex(self, digits: int = 3, unconverged: bool = False) -> str:
        """`summary`'s table in booktabs."""
        cells = self._cells(unconverged, digits)
        rows = list(cells.itertuples(name=None))
        return Exhibit("Sweep", ["", *cells.columns], [rows], self._notes()).latex()

    def _notes(self) -> list[str]:
        notes = ["Monte Carlo errors are in brackets."]
        for key, reasons in _grouped(self.failures, self._keys)["failure"]:
            name = ", ".join(map(str, key))
            notes.append(f"{name}: {len(reasons)} failed, the first with {reasons.iloc[0]}")
        return notes

    def _cells(self, unconverged: bool, digits: int) -> pd.DataFrame:
        def cell(value: float, error: float) -> Cell:
            bracketed = Number(error, number(error, digits), "({})")
            return "-" if np.isnan(value) else [Number(value, number(value, digits)), bracketed]

        table = self.table(unconverged)
        cells = {"truth": table["truth"].map(lambda value: number(value, digits))}
        cells |= {name: list(map(cell, table[name], table[f"{name}_error"])) for name in _MEASURES}
        several, labels = self._fits["estimator"].nunique() > 1, []
        for *design, estimator, parameter in table.index:
            entries = map("{}={}".format, self._keys, design)
            labels.append(", ".join([*entries, *[estimator] * several, parameter]))
        frame = pd.DataFrame(cells).set_axis(labels)
        return frame.loc[:, (frame != "-").any()]


def _grouped(rows: pd.DataFrame, keys: list[str]) -> Any:
    return rows.groupby(keys, sort=False, dropna=False)


def _measures(rows: pd.DataFrame) -> dict[str, float]:
    count, estimates = len(rows) or np.nan, rows["estimate"]
    errors, root = estimates - rows["truth"], np.sqrt(count)
    sd, rmse = estimates.std(), np.sqrt((errors**2).mean())
    has_intervals = rows["lower"].notna().any() and rows["truth"].notna().any()
    covered = (
        rows["truth"].between(rows["lower"], rows["upper"]).mean() if has_intervals else np.nan
    )
    return {
        "replications": len(rows),
        "truth": rows["truth"].mean(),
        "mean": estimates.mean(),
        "mean_error": sd / root,
        "bias": errors.mean(),
        "bias_error": errors.std() / root,
        "sd": sd,
        "sd_error": ((estimates - estimates.mean()) ** 2).std() / (2 * (sd or 1) * root),
        "rmse": rmse,
        "rmse_error": (errors**2).std() / (2 * (rmse or 1) * root),
        "mean_std_error": rows["std_error"].mean(),
    } | _share("coverage", covered, count)


def _share(name: str, value: float, count: float) -> dict[str, float]:
    return {name: value, f"{name}_error": np.sqrt(value * (1 - value) / count)}


def _plain_index(table: Any) -> Any:
    """The table without the levels of its index that have one value."""
    same = [name for name in table.index.names[:-1] if len(table.index.unique(name)) == 1]
    return table.droplevel(same) if same else table
