import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from scipy import special

import dchoice as dc
from tests.support import dense_logit, fit, long_table

from_long = dc.ChoicePanel.from_long
ROWS = long_table(people=120, occasions=8)
PANEL = from_long(ROWS)


def mixed(**options):
    return dc.MixedLogit(
        "price + feat", random={"price": "normal"}, loyalty=dc.Smoothed(0.5), **options
    )


@pytest.fixture(scope="module")
def result():
    return fit(mixed(), PANEL)


def log_score(predictions, panel):
    picks = predictions.columns.get_indexer(panel.choices)
    return np.log(predictions.to_numpy()[np.arange(len(picks)), picks]).sum()


def test_predictions_integrate_over_the_population(result):
    predicted, p = result.predict(PANEL), result.params
    np.testing.assert_allclose(predicted.sum(axis=1), 1)
    offered = ROWS.pivot(index=["id", "trip"], columns="brand", values="price").notna()
    assert predicted.index.equals(offered.index) and ((predicted > 0) == offered).all().all()
    first = ROWS.query("id == 0 and trip == 0")
    price = p["price"] + p["sd[price]"] * special.ndtri((np.arange(5000) + 0.5) / 5000)
    rest = [p.get(f"asc[{row.brand}]", 0) + p["feat"] * row.feat for row in first.itertuples()]
    expected = special.softmax(np.outer(price, first.price) + rest, axis=1).mean(axis=0)
    np.testing.assert_allclose(predicted.iloc[0][first.brand], expected, atol=5e-4)


@pytest.mark.slow
def test_conditional_predictions_multiply_to_the_likelihood(result):
    assert log_score(result.predict(conditional=True), PANEL) == pytest.approx(
        result.loglik, abs=0.05
    )
    exact = fit(dc.Logit("price", loyalty=dc.LastChoice()), PANEL)
    assert log_score(exact.predict(conditional=True), PANEL) == pytest.approx(
        exact.loglik, abs=1e-8
    )


def test_a_holdout_continues_its_history(result):
    early, late = from_long(ROWS[ROWS.trip < 4]), from_long(ROWS[ROWS.trip >= 4])
    continued = result.predict(late, history=early)
    np.testing.assert_allclose(
        continued, result.predict(conditional=True).loc[continued.index], atol=1e-6
    )


def test_posterior_tastes_follow_bayes_rule(result):
    p, rows = result.params, ROWS[ROWS.id < 5]
    price = p["price"] + p["sd[price]"] * special.ndtri((np.arange(5000) + 0.5) / 5000)

    def utility(row, state):
        return (
            p.get(f"asc[{row.brand}]", 0)
            + p["feat"] * row.feat
            + p["loyalty"] * state
            + price * row.price
        )

    mass, first, second = (
        np.exp(dense_logit(rows, utility, k * np.log(price + 20), 0.5)) for k in range(3)
    )
    np.testing.assert_allclose(result.tastes()["price"][:5], first / mass - 20, atol=5e-3)
    expected = np.sqrt(second / mass - (first / mass) ** 2)
    np.testing.assert_allclose(result.tastes(statistic="sd")["price"][:5], expected, atol=5e-3)


def test_new_data_may_lack_an_alternative_or_the_choices(result):
    shelf = ROWS.query("trip == 0 and brand != 'b'").drop(columns="chosen")
    predicted = result.predict(from_long(shelf, choice=None))
    assert (predicted["b"] == 0).all() and np.allclose(predicted.sum(axis=1), 1)
    with pytest.warns(dc.DchoiceWarning, match="loyalty stays"):
        result.predict(from_long(ROWS, choice=None))
    with pytest.raises(dc.DchoiceError, match="no coefficients for the alternative 'new'"):
        result.predict(from_long(ROWS.replace({"brand": {"b": "new"}})))


def test_simulated_shares_match_the_predictions(result):
    params = result.params.to_dict() | {"loyalty": 0}
    expected = fit(mixed(), PANEL, fixed=params).predict().mean()
    shares = pd.DataFrame(
        [
            mixed().simulate(params, PANEL, seed).choices.value_counts(normalize=True)
            for seed in range(30)
        ]
    )
    shares = shares[expected.index]
    assert ((shares.mean() - expected).abs() < 4 * shares.sem()).all()
    with pytest.raises(dc.DchoiceError, match="lacks 'asc.b.'"):
        mixed().simulate({"price": 1}, PANEL)


def test_labels_stay_text_in_every_table():
    labelled = fit(dc.Logit("price"), from_long(ROWS.replace({"brand": {"c": "m&m_<b>"}})))
    assert "asc[m&m_<b>]" in str(labelled.summary())
    assert "m&amp;m_&lt;b&gt;" in labelled._repr_html_()
    assert r"m\&m\_\textless{}b\textgreater{}" in labelled.to_latex()
    assert list(labelled.tidy()) == ["estimate", "std_error", "z", "p_value", "lower", "upper"]


def test_a_saved_fit_opens_whole(result, tmp_path):
    result.save(tmp_path / "fit")
    loaded = dc.load(tmp_path / "fit")
    assert loaded.summary() == result.summary() and loaded.diagnostics == result.diagnostics
    assert repr(loaded.model) == repr(result.model)
    pd.testing.assert_frame_equal(loaded.vcov("opg"), result.vcov("opg"))
    pd.testing.assert_frame_equal(loaded.predict(PANEL), result.predict())
    with pytest.raises(dc.DchoiceError, match="Pass the panel"):
        loaded.predict()


def test_a_failed_save_leaves_the_old_file(result, tmp_path, monkeypatch):
    (tmp_path / "fit").write_text("old")

    def full(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array", full)
    with pytest.raises(dc.DchoiceError, match="No space left"):
        result.save(tmp_path / "fit")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda document: document.update(version=99), "later dchoice"),
        (lambda document: document["body"].pop("estimate"), "damaged"),
        (lambda document: document["body"]["model"].update(formula="exit(1)"), "formula function"),
    ],
)
def test_foreign_files_are_refused(result, tmp_path, edit, message):
    result.save(tmp_path / "fit")
    with zipfile.ZipFile(tmp_path / "fit") as old, zipfile.ZipFile(tmp_path / "new", "w") as new:
        document = json.loads(old.read("contents.json"))
        edit(document)
        for name in old.namelist():
            new.writestr(name, json.dumps(document) if name == "contents.json" else old.read(name))
    with pytest.raises(dc.DchoiceError, match=message):
        dc.load(tmp_path / "new")


def test_a_truncated_file_is_refused(result, tmp_path):
    result.save(tmp_path / "fit")
    (tmp_path / "fit").write_bytes((tmp_path / "fit").read_bytes()[:-200])
    with pytest.raises(dc.DchoiceError, match="truncated"):
        dc.load(tmp_path / "fit")
