import numpy as np
import pandas as pd
import pytest

import dchoice as dc
from dchoice.studies.variants import without
from tests.support import design_of, fit, small_panel

ROWS = pd.DataFrame(
    {
        "id": [1, 1, 1, 1, 2, 2],
        "trip": [1, 2, 3, 4, 1, 2],
        "price.a": [2.0, 4.0, 9.0, 6.0, 1.0, 3.0],
        "av.a": [1, 1, 0, 1, 1, 1],
        "price.b": 1.0,
        "choice": "b",
    }
)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("lag(price)", [2, 2, 0, 4, 1, 1]),
        ("lag(2 * price, 2, fill=-1)", [-1, -1, 0, 8, -1, -1]),
        ("stock(price, 0.5)", [1, 2.5, 0, 3.625, 0.5, 1.75]),
        ("reference(price, 0.5)", [2, 2, 0, 3, 1, 1]),
        ("maximum(price - reference(price), 0)", [0, 2, 0, 2, 0, 2]),
        ("mundlak(price)", [4, 4, 0, 4, 2, 2]),
        ("chamberlain(price)", [[2, 4, 4, 6]] * 2 + [[0] * 4, [2, 4, 4, 6]] + [[1, 3, 2, 2]] * 2),
    ],
)
def test_terms_follow_each_person_and_pass_over_what_is_not_on_offer(term, expected):
    panel = dc.ChoicePanel.from_wide(ROWS[::-1], occasion="trip", available="av")
    np.testing.assert_allclose(design_of(panel, f"0 + {term}").x[:, 0].squeeze(), expected)


def test_an_experiment_leaves_the_correlated_effects_where_they_were():
    panel = small_panel(people=200)
    result = fit(dc.Logit("price + mundlak(price)"), panel)
    means = panel.assign(mean=lambda rows: rows.groupby(["id", "brand"]).price.transform("mean"))
    expected = fit(dc.Logit("price + mean"), means).elasticities()
    pd.testing.assert_frame_equal(result.elasticities(), expected, rtol=1e-5)


@pytest.mark.slow
def test_both_tests_tell_state_dependence_from_lasting_tastes():
    model = dc.MixedLogit("price", random={"asc": "normal"}, integration="quadrature", draws=16)
    loyal = dc.MixedLogit("price", random={"asc": "normal"}, loyalty=dc.LastChoice())
    truth, shelves = (
        {"asc[b]": 0, "price": -2, "sd[asc[b]]": 1.2},
        small_panel(people=800, occasions=12, brands=["a", "b"]),
    )
    tests = [
        dc.state_dependence_tests(
            model, loyal.simulate(truth | {"loyalty": size}, shelves), progress=False
        )
        for size in (0, 1)
    ]
    assert (tests[0].p_value > 1e-3).all() and (tests[1].p_value < 1e-3).all()
    assert tests[1].estimate["lagged covariate"] < 0 < tests[1].estimate["lagged choice"]


def test_misuse_is_explained():
    with pytest.raises(dc.DchoiceError, match="at least 0 and below 1"):
        dc.Logit("stock(price, 1.5)").labels(small_panel())
    with pytest.raises(dc.DchoiceError, match="own formula only"):
        dc.Logit("price", shifts={"price": "lag(income)"}).labels(small_panel())


@pytest.mark.filterwarnings("ignore:A plain logit")
def test_a_zero_that_holds_the_first_place_keeps_the_constants_in_the_tests():
    zero, one = (
        dc.state_dependence_tests(dc.Logit(f"{first} | 1 | price"), small_panel(), progress=False)
        for first in "01"
    )
    pd.testing.assert_frame_equal(zero, one)


@pytest.mark.slow
def test_the_tests_report_the_mean_over_classes_and_take_a_random_loyalty():
    model = dc.LatentClass(dc.Logit("0 + price", loyalty=dc.LastChoice()), 2)
    labels = model.labels(offers := small_panel(people=400, occasions=10, ragged=False))
    truth = dict(zip(labels, [0.0] * len(labels), strict=True))
    truth |= {
        "price[class1]": -4,
        "loyalty[class1]": 1,
        "price[class2]": -0.5,
        "loyalty[class2]": 1,
    }
    panel = model.simulate(truth, offers)
    found = dc.state_dependence_tests(model, panel, progress=False, starts=1)
    assert found.estimate["lagged choice"] == pytest.approx(1, abs=0.2)
    varied = dc.MixedLogit("0 + price", random={"loyalty": "normal"}, loyalty=dc.LastChoice())
    assert repr(without(varied, "loyalty")) == repr(dc.Logit("0 + price"))
    with pytest.warns(dc.DchoiceWarning, match="takes lasting tastes"):
        nested = dc.NestedLogit("price", nests={"ab": ["a", "b"]})
        dc.state_dependence_tests(nested, panel, progress=False, fixed={"nest_scale[ab]": 1})
