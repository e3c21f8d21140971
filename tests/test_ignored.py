"""An argument or a flag that has no effect says so."""

import numpy as np
import pandas as pd
import pytest

import dchoice as dc
from dchoice.cli import main
from dchoice.errors import collected_warnings
from dchoice.spec import warn_of_idle
from dchoice.studies.variants import without
from tests.support import long_table

ROWS = long_table()
PANEL = dc.ChoicePanel.from_long(ROWS)
SALES = pd.DataFrame({"week": np.arange(12) // 2, "brand": ["a", "b"] * 6})
SALES = SALES.assign(price=1 + np.sin(np.arange(12)) / 5).assign(
    share=lambda k: np.exp(-2 * k.price)
)
NORMAL = {"price": "normal"}


def markets(**options):
    return dc.MarketPanel.from_long(SALES, share="share", **options)


def ignored(call):
    with collected_warnings() as said:
        call()
    return {text.split()[0].strip("`") for text in said if "did nothing" in text}


@pytest.mark.parametrize(
    ("model", "names"),
    [
        (dc.Logit("price", draws=9, covariance=dc.Full()), {"draws", "covariance"}),
        (dc.Logit("price", loyalty=dc.LastChoice(states=3, price="price")), {"states", "price"}),
        (dc.Logit("price", loyalty=dc.LastChoice("stationary", states=3, steps=2)), {"steps"}),
        (dc.Logit("price", loyalty=dc.LastChoice("markov", states=3, steps=2)), set()),
        (dc.LatentClass(dc.Logit("price", sequence="halton")), {"sequence"}),
        (
            dc.MixedLogit("price", random=NORMAL, integration="quadrature", sequence="halton"),
            {"sequence"},
        ),
        (dc.Probit("price", draws=9, integration="ghk"), set()),
        (dc.ForwardLookingLogit("price", bandwidth=2, draws=9), {"bandwidth", "draws"}),
        (dc.ForwardLookingLogit("price", bandwidth=2, draws=9, estimator="simulation"), set()),
        (dc.AggregateLogit("price", draws=9), {"draws"}),
        (dc.AggregateLogit("price", "price", draws=9, nodes="z"), {"draws"}),
        (without(dc.Logit("price", learning=dc.Learning(), draws=9), "learning"), set()),
    ],
)
def test_a_models_idle_arguments_are_named(model, names):
    assert ignored(lambda: warn_of_idle(model)) == names


def test_a_fit_warns_of_them_and_keeps_the_warning():
    with pytest.warns(dc.DchoiceWarning, match="`steps` did nothing"):
        fit = dc.Logit("price", loyalty=dc.LastChoice(steps=3)).fit(PANEL, progress=False)
    assert "`steps` did nothing" in fit.diagnostics["warnings"][0]
    model = dc.AggregateLogit("0 + price", draws=9)
    assert ignored(lambda: model.fit(markets(), 0, False, method="gmm", epochs=2)) == {
        "draws",
        "epochs",
    }


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("minibatch", lambda: dc.Logit("price").fit(PANEL, progress=False, minibatch=8)),
        ("sheet", lambda: dc.ChoicePanel.from_long(ROWS, sheet="data")),
        ("encoding", lambda: markets(encoding="cp1251")),
        ("quantity", lambda: markets(quantity="price")),
        ("agent_weight", lambda: markets(agent_weight="w")),
        ("rescale_weights", lambda: markets(agents=SALES[["price"]], rescale_weights=False)),
        ("panel", lambda: dc.sweep(lambda: 1.0, None, PANEL, estimators=np.mean, replications=1)),
    ],
)
def test_other_idle_arguments_are_named(name, call):
    assert ignored(call) == {name}


def test_an_encoding_may_be_for_a_second_table(tmp_path):
    (tmp_path / "agents.csv").write_text("доход\n1\n2\n", "cp1251")
    assert not ignored(lambda: markets(agents=tmp_path / "agents.csv", encoding="cp1251"))


@pytest.mark.parametrize(
    ("flags", "names"),
    [
        ("--describe --sheet data --sep . --save fit", {"sheet", "--sep", "--save"}),
        ("--formula price --table t.csv --stars --price feat", {"--stars", "--price"}),
        ("--formula price --loyalty last --loyalty-steps 3 --draws 9", {"steps", "draws"}),
    ],
)
def test_idle_flags_are_named(flags, names, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ROWS.to_csv("rows.csv", index=False)
    command = ["fit", "rows.csv", "--alternative", "brand", "--quiet", *flags.split()]
    assert ignored(lambda: main(command)) == names
