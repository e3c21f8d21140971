import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from scipy import stats

import dchoice as dc
from tests.support import compilations, fit, long_table, small_panel

MODEL, TRUTH = dc.Logit("0 + price + feat"), {"price": -1.2, "feat": 0.7}
QUIET = {"progress": False}


def shelves(people):
    return small_panel(people=people, occasions=3, ragged=False)


def normals(seed, size=20):
    return np.random.default_rng(seed).normal(1, 2, size)


def mean_of(data):
    return pd.DataFrame({"estimate": data.mean(), "std_error": 2 / len(data) ** 0.5}, ["mean"])


def toy(**options):
    return dc.sweep(normals, {"mean": 1}, estimators=mean_of, **QUIET | options)


def test_the_summary_has_the_known_sampling_law():
    result = toy(designs={"size": [4, 100]}, replications=400)
    for size, row in result.table().droplevel(["estimator", "parameter"]).iterrows():
        sd = 2 / size**0.5
        for name, value in {"bias": 0, "sd": sd, "rmse": sd, "coverage": 0.95}.items():
            assert abs(row[name] - value) < 4 * row[f"{name}_error"]
        errors = row[["bias_error", "sd_error", "rmse_error", "coverage_error"]].astype(float)
        np.testing.assert_allclose(
            errors, np.array([sd, sd / 2**0.5, sd / 2**0.5, 0.22]) / 20, rtol=0.3
        )
    assert "size=100, mean" in result.summary() and r"size=4, mean & 1.000 & $" in result.to_latex()
    assert len(dc.plots.sweep(result).axes) == 1


def test_results_do_not_depend_on_chunks_batching_or_the_other_designs():
    def run(**options):
        options = {"designs": {"people": [60], "price": [-1, -2]}, "replications": 5} | options
        return dc.sweep(MODEL, TRUTH, shelves, **QUIET | options).replications

    expected = run()
    assert expected.truth[expected.parameter == "price"].tolist() == [-1] * 5 + [-2] * 5
    assert expected.estimate.is_unique
    with compilations() as names:
        pd.testing.assert_frame_equal(run(chunk_size=3), expected)
    assert not names
    with compilations() as names:
        pd.testing.assert_frame_equal(run(batched=True, chunk_size=3), expected, atol=1e-5)
    assert sum("_maximize_all" in name for name in names) == 1
    alone = run(designs=[{"price": -2, "people": 60}], replications=2)
    np.testing.assert_allclose(
        alone.estimate, expected.query("price == -2 and replication < 2").estimate
    )


def test_a_failure_is_recorded_and_taints_nothing():
    def fragile(data):
        return mean_of(data) if data[0] > 0 else 1 / 0

    with pytest.warns(dc.DchoiceWarning, match="of 40 fits failed.*ZeroDivisionError"):
        result = dc.sweep(
            normals,
            {"mean": 1},
            estimators={"fit": mean_of, "b": fragile},
            replications=20,
            **QUIET,
        )
    rows = result.replications.set_index(["estimator", "replication"]).estimate
    np.testing.assert_allclose(rows["fit"], toy(replications=20).replications.estimate)
    assert rows["b"].dropna().equals(rows["fit"].drop(result.failures.replication))
    assert result.table()["failures"].tolist() == [0, len(result.failures) / 20]
    with pytest.warns(dc.DchoiceWarning, match="Not converged.*max_iterations"):
        short = dc.sweep(
            MODEL,
            TRUTH,
            shelves(60),
            estimators=(MODEL, {"max_iterations": 1}),
            replications=2,
            **QUIET,
        )
    assert (
        short.table()["mean"].isna().all() and short.table(unconverged=True)["mean"].notna().all()
    )


SCRIPT = """
import sys, time, numpy as np, dchoice as dc
def draw(seed, replication):
    print(replication, file=sys.stderr)
    time.sleep(60 * (replication >= 6 and len(sys.argv) > 2))
    return np.random.default_rng(seed).normal(size=3)
dc.sweep(draw, estimators=lambda x: x.mean(), replications=10, store=sys.argv[1], progress=False)
"""


def test_a_killed_sweep_resumes_and_loses_nothing(tmp_path):
    command = [sys.executable, "-c", SCRIPT, str(tmp_path)]
    with subprocess.Popen([*command, "hang"], stderr=subprocess.DEVNULL) as child:
        while len(list(tmp_path.glob("chunk-*"))) < 6 and child.poll() is None:
            time.sleep(0.05)
        child.kill()
    assert dc.load(tmp_path).replications.replication.tolist() == list(range(6))
    redone = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert sorted(filter(str.isdigit, redone)) == list("6789")
    whole = dc.sweep(
        lambda seed: np.random.default_rng(seed).normal(size=3),
        estimators=np.mean,
        replications=10,
        **QUIET,
    )
    pd.testing.assert_frame_equal(dc.load(tmp_path).replications, whole.replications)


def test_a_store_grows_and_refuses_another_sweep(tmp_path):
    def run(model=MODEL, params=TRUTH, panel=None, **options):
        options = {"replications": 2, "store": tmp_path / "store"} | QUIET | options
        return dc.sweep(model, params, panel or shelves(60), **options)

    assert len(run().replications) == 4
    pd.testing.assert_frame_equal(
        run(replications=3).replications, run(replications=3, store=None).replications
    )
    changes = {
        "seed": 1,
        "params": TRUTH | {"feat": 0.8},
        "panel": shelves(61),
        "model": dc.Logit("0 + feat + price"),
    }
    for name, value in (changes | {"statistic": lambda fit: fit.loglik}).items():
        with pytest.raises(dc.DchoiceError, match=f"different sweep: its '{name}'"):
            run(**{name: value})
    with pytest.raises(dc.DchoiceError, match="holds other files"):
        run(store=tmp_path)
    next((tmp_path / "store").glob("chunk-0-1-*")).write_text('[{"design"')
    with pytest.warns(dc.DchoiceWarning, match="damaged"):
        assert len(run().replications) == 4
    manifest = tmp_path / "store" / "sweep.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"version": 99}))
    with pytest.raises(dc.DchoiceError, match="version 99"):
        dc.load(manifest.parent)


def test_a_cluster_survives_the_death_of_a_worker(tmp_path):
    marker, panel = str(tmp_path / "killed"), shelves(60)

    def source(replication):
        if replication == 3 and not Path(marker).exists():
            Path(marker).touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return panel

    options = {"replications": 8, **QUIET}
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client:
        remote = dc.sweep(MODEL, TRUTH, source, client=client, **options)
    assert Path(marker).exists() and remote.failures.empty
    pd.testing.assert_frame_equal(
        remote.replications, dc.sweep(MODEL, TRUTH, panel, **options).replications
    )


def test_bootstraps_agree_with_the_formulas():
    result = fit(MODEL, small_panel(people=150))
    for kind, errors in (("household", "sandwich"), ("parametric", "hessian")):
        drawn = dc.bootstrap(
            result, 100, kind, statistic=lambda own: {"twice": 2 * own.params["feat"]}, **QUIET
        )
        np.testing.assert_allclose(
            drawn.std_errors[:2], result.tidy(kind=errors).std_error, rtol=0.25
        )
        pd.testing.assert_series_equal(
            drawn.conf_int().loc["twice"], 2 * drawn.conf_int().loc["feat"], check_names=False
        )


def test_cross_validation_scores_each_fold_from_the_others():
    panel = small_panel(people=60)
    result = dc.cross_validate({"both": MODEL, "feat": dc.Logit("0 + feat")}, panel, 3, **QUIET)
    scores = result.replications.set_index(["estimator", "parameter", "replication"]).estimate
    inside = np.random.default_rng(0).permutation(60) % 3 == 1
    rest, held = (panel.select(panel.people[mask]) for mask in (~inside, inside))
    expected = fit(MODEL, held, fixed=fit(MODEL, rest).params).loglik / held.n_occasions
    assert scores["both", "log_score", 1] == pytest.approx(expected)
    means = result.table()["mean"]
    assert means["both", "log_score"] > means["feat", "log_score"]


def test_a_likelihood_of_ones_own_gets_errors_sweeps_and_files(tmp_path):
    import jax.scipy.stats as jstats

    model = dc.Custom(
        lambda p, data: jstats.norm.logpdf(data, p["mean"], p["sd"]),
        {"mean": 0, "sd": 1},
        {"sd": "positive"},
        lambda p, data, rng: rng.normal(p["mean"], p["sd"], len(data)),
    )
    data = 1000 * normals(0, 200)
    result = fit(model, data)
    np.testing.assert_allclose(result.params, stats.norm.fit(data), rtol=1e-6)
    np.testing.assert_allclose(result.std_errors, data.std() / np.sqrt([200, 400]), rtol=1e-5)
    result.save(tmp_path / "fit")
    assert dc.load(tmp_path / "fit").summary() == result.summary()
    table = dc.sweep(model, {"mean": 1, "sd": 2}, data, replications=30, **QUIET).table()
    assert (table["bias"].abs() < 4 * table["bias_error"]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"designs": {"sise": [1]}}, "Nothing uses"),
        ({"designs": {"seed": [1]}}, "cannot be called"),
        ({"designs": {"size": [[1]]}}, "must hold numbers"),
    ],
)
def test_a_bad_sweep_is_explained(options, message):
    with pytest.raises(dc.DchoiceError, match=message):
        toy(**options)


def test_the_warnings_of_a_simulation_are_kept():
    rows = long_table(brands=["a", "b"]).replace({"brand": {"b": "a."}})
    result = dc.sweep(MODEL, TRUTH, lambda: dc.ChoicePanel.from_long(rows), replications=2, **QUIET)
    assert result.warnings["warning"].str.startswith("Simulation: Column 'brand'").sum() == 2
