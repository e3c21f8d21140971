"""The benchmark of calibration keeps its replications, and counts them rightly."""

import math

import pytest

from bench.calibration import tables, trials
from bench.calibration.store import Study


def test_a_study_resumes_extends_and_counts_what_is_covered(tmp_path):
    asked = []

    def trial(design, replication):
        asked.append(replication)
        ends = [-1, 1] if replication else [math.nan] * 2
        rows = dict.fromkeys(trials.QUANTITIES, (0, 0, 1, *ends)) | {"b": (2, 0, 1, -1, 1)}
        return {"converged": replication != 4, "rows": rows}

    study = Study(tmp_path / "study", trial, "design")
    study.extend(2, math.inf)
    study.file.write_text(study.file.read_text()[:-5])  # As if it had been interrupted.
    study.extend(5, math.inf)
    study.extend(9, -math.inf)
    assert asked == [0, 1, 1, 2, 3, 4]
    row = tables.coverage({"family": study.records()}).splitlines()[-1]
    assert row.startswith(
        "| family | 5 | 1 | 0 | 0.000 (0.000) | `b` 0.000 (0.000) | 0.750 (0.217)"
    )
    with pytest.raises(SystemExit, match="another design"):
        Study(study.file, trial, "other").records()
