import functools
import hashlib
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import dask
import jax
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from scipy import stats

import dchoice as dc
from dchoice.studies import runners
from dchoice.studies.fingerprint import digest, is_digest
from dchoice.studies.study import Study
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
    assert sum("_solve" in name for name in names) == 1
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


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_cluster_blames_only_the_replication_that_kills_its_worker(tmp_path, monkeypatch):
    marker, panel = tmp_path / "fragile", shelves(60)
    marker.touch()

    def source(replication, marker=str(marker)):
        if replication == 3 and Path(marker).exists():
            os.kill(os.getpid(), signal.SIGKILL)
        return panel

    options = {"replications": 8, "store": tmp_path / "store", **QUIET}
    local = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
        monkeypatch.context() as patch,
        pytest.warns(dc.DchoiceWarning, match="1 of 8 fits failed.*worker died"),
    ):
        patch.setattr(jax, "local_devices", None)  # The driver must not touch a device.
        remote = dc.sweep(MODEL, TRUTH, source, client=client, **options)
    assert remote.failures.replication.tolist() == [3]
    marker.unlink()
    resumed = dc.sweep(MODEL, TRUTH, source, **options).replications
    pd.testing.assert_frame_equal(resumed, dc.load(tmp_path / "store").replications)
    pd.testing.assert_frame_equal(
        resumed, dc.sweep(MODEL, TRUTH, panel, replications=8, **QUIET).replications
    )


def test_a_cluster_without_workers_says_so_and_its_workers_choose_the_plan(monkeypatch):
    monkeypatch.setattr(runners, "_PATIENCE", 0.1)
    monkeypatch.setattr(runners, "_is_wide", lambda: True)
    local = {"dashboard_address": None, "processes": False}
    said, chunks, run = [], [], Study.run
    monkeypatch.setattr(Study, "run", lambda own, k: chunks.append(k) or run(own, k))
    with (
        LocalCluster(n_workers=0, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        monkeypatch.setattr(runners, "warn", lambda text: said.append(text) or cluster.scale(1))
        remote = dc.sweep(MODEL, TRUTH, shelves(60), replications=6, client=client, **QUIET)
    assert len(said) == 1 and "no worker" in said[0] and remote.failures.empty
    assert [len(chunk.replications) for chunk in chunks] == [6]


def test_a_fingerprint_sees_inside_jitted_functions_sets_and_times():
    pairs = [
        (jax.jit(lambda x: x), jax.jit(lambda x: -x)),
        ({1}, {2}),
        (pd.Timestamp("2020-01-01"), pd.Timestamp("2021-01-01")),
    ]
    for one, other in pairs:
        assert is_digest(digest(one), one) and not is_digest(digest(one), other)
        # A released store knew them by their type alone.
        released = hashlib.sha256(type(one).__qualname__.encode() + b"\0").hexdigest()[:32]
        assert is_digest(released, one)


def test_a_fingerprint_ignores_how_pandas_holds_the_values():
    times = pd.Series(pd.to_datetime(["2020-01-01", "2020-01-08", None]))
    frame = pd.DataFrame({"t": times.dt.as_unit("ns"), "k": ["a", None, "b"], "x": [1, 2, 3]})
    other = frame.astype({"t": "datetime64[us]", "k": "category", "x": float})
    assert digest(frame) == digest(other) != digest(frame.assign(x=[1, 2, 4]))
    hashes = pd.util.hash_pandas_object(frame, index=False).to_numpy().tobytes()
    released = hashlib.sha256(b"['t', 'k', 'x']\0" + hashes + b"\0").hexdigest()[:32]
    assert is_digest(released, frame.astype({"t": "datetime64[us]"}))
    assert not is_digest(released, frame.assign(x=0))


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


def test_a_store_that_records_no_precision_is_in_float64(tmp_path):
    model, truth = dc.Logit("0 + price"), {"price": -1.0}
    run = functools.partial(dc.sweep, model, truth, small_panel(), store=tmp_path, progress=False)
    run(replications=1)
    manifest = json.loads((tmp_path / "sweep.json").read_text())
    del manifest["fingerprint"]["dtype"]
    (tmp_path / "sweep.json").write_text(json.dumps(manifest))
    with pytest.raises(dc.DchoiceError, match="'dtype' differed"):
        run(replications=2, dtype="float32")
    assert len(run(replications=2).replications) == 2


@pytest.mark.parametrize("kind", ["household", "parametric"])
def test_a_bootstrap_resumes_from_a_refit_that_differs_in_its_last_digits(kind, tmp_path):
    model, panel = dc.Logit("price + feat"), small_panel()
    first, again = (model.fit(panel, 0, False, start=at) for at in (None, {"price": -2}))
    assert not first.params.equals(again.params)
    dc.bootstrap(first, 2, kind, store=tmp_path, progress=False)
    resumed = dc.bootstrap(again, 3, kind, store=tmp_path, progress=False)
    assert resumed.std_errors.equals(dc.bootstrap(first, 3, kind, progress=False).std_errors)
    with pytest.raises(dc.DchoiceError, match="different sweep"):
        dc.bootstrap(model.fit(panel, 0, False, fixed={"feat": 0}), 3, kind, store=tmp_path)
