import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special

import dchoice as dc
from tests.support import assert_recovers, check_derivatives, check_predictions, fit, loglik_at

SHELVES = np.array([[1.0, 1.4], [1.5, 0.9], [1.3, 1.3]])
PARAMS = {"asc[a]": 1.5, "asc[b]": 1.0, "price": -1.5, "loyalty": 1.2}
PARAMS |= {"income[a]": 0.4, "income[b]": -0.3}


def table(people=12, trips=4, seed=0):
    """Sticky prices on three shelves, and choices at random, half of them of nothing."""
    rng, shelf, parts = np.random.default_rng(seed), np.arange(people) % 3, []
    income = rng.normal(size=people)
    for trip in range(trips):
        shelf = np.where(rng.random(people) < 0.5, shelf, rng.integers(3, size=people))
        part = pd.DataFrame(SHELVES[shelf], columns=["price.a", "price.b"])
        choice = rng.choice(["a", "b", "none", "none"], people)
        parts.append(
            part.assign(id=range(people), trip=trip, shelf=shelf, choice=choice, income=income)
        )
    return pd.concat(parts).sort_values(["id", "trip"], ignore_index=True)


def panel_of(rows):
    return dc.ChoicePanel.from_wide(rows, occasion="trip", outside="none")


def enumerated(rows, markov, slope):
    """Eq. 4 for each household, from the joint chain of shelves and states raised to a power."""
    pairs = pd.crosstab(rows.groupby("id").shelf.shift(), rows.shelf, normalize="index")
    forward = pairs.to_numpy() if markov else np.tile(np.bincount(rows.shelf) / len(rows), (3, 1))
    result = []
    for _, own in rows.groupby("id"):
        level = [PARAMS[f"asc[{b}]"] + PARAMS[f"income[{b}]"] * own.income.iloc[0] for b in "ab"]

        def shares(shelf, state, level=level):
            utility = level + slope * SHELVES[shelf] + PARAMS["loyalty"] * np.eye(2)[state]
            return special.softmax(np.append(utility, 0))

        joint = np.zeros((3, 2, 3, 2))
        for shelf, state in np.ndindex(3, 2):
            moves = shares(shelf, state)[:2] + shares(shelf, state)[2] * np.eye(2)[state]
            joint[shelf, state] = np.outer(forward[shelf], moves)
        law = np.linalg.matrix_power(joint.reshape(6, 6), 4096)[0].reshape(3, 2)[own.shelf.iloc[0]]
        total = 0
        for state, chance in enumerate(law / law.sum()):
            for shelf, choice in zip(
                own.shelf, own.choice.map(["a", "b", "none"].index), strict=True
            ):
                chance, state = (
                    chance * shares(shelf, state)[choice],
                    choice if choice < 2 else state,
                )
            total += chance
        result.append(total)
    return np.array(result)


@pytest.mark.parametrize("initial", ["stationary", "markov"])
def test_the_corrected_likelihood_equals_enumeration(initial):
    rows, loyalty = table(), dc.LastChoice(initial)
    plain = loglik_at(dc.Logit("price | income", loyalty=loyalty), panel_of(rows), PARAMS)
    np.testing.assert_allclose(
        plain, np.log(enumerated(rows, initial == "markov", -1.5)), atol=1e-9
    )
    model = dc.MixedLogit(
        "price | income", random={"price": "normal"}, loyalty=loyalty, integration="quadrature"
    )
    nodes, weights = special.roots_hermitenorm(16)
    each = [enumerated(rows, initial == "markov", -1.5 + 0.4 * node) for node in nodes]
    mixed = loglik_at(model, panel_of(rows), PARAMS | {"sd[price]": 0.4})
    np.testing.assert_allclose(mixed, np.log(weights @ each / weights.sum()), atol=1e-7)


@pytest.mark.recovery
def test_markov_prices_recover_predict_and_survive_saving(x64, tmp_path):
    model = dc.Logit("price | income", loyalty=dc.LastChoice("markov"))
    panel = model.simulate(PARAMS, panel_of(table(3000)))
    result = fit(model, panel)
    assert_recovers(result, PARAMS)
    check_derivatives(model.likelihood(panel))
    check_predictions(result, panel, tmp_path)


@pytest.mark.recovery
def test_the_correction_removes_the_bias_that_the_bounds_show():
    truth = {"asc[a]": 0.5, "asc[b]": 0.5, "price": -1.5, "loyalty": 1.5}
    truth |= {"sd[asc[a]]": 1.5, "sd[asc[b]]": 1.5}
    model = dc.MixedLogit(
        "price", random={"asc": "normal"}, loyalty=dc.LastChoice("stationary"), draws=32
    )
    shelves = panel_of(table(3000, trips=5))
    panel = model.simulate(truth, shelves)
    assert_recovers(fit(model, panel), truth)
    bounds = dc.loyalty_bounds(model, panel, progress=False)
    assert bounds.table.loc["lower", "upper"] < 1.5 < bounds.table.loc["upper", "lower"]
    assert bounds.correction_needed and "is needed" in bounds.verdict
    assert "variety seeking" in bounds.summary()
    longer = model.simulate(truth | {"loyalty": 0}, panel_of(table(300, trips=40)))
    none = dc.loyalty_bounds(model, longer, 0.999, progress=False)
    assert not none.correction_needed and (none.table["lower"] * none.table["upper"] < 0).all()


@pytest.mark.parametrize("kind", ["one price", "two stores", "a cycle", "one way", "many"])
def test_awkward_price_processes_still_give_probabilities(kind):
    """Over all sequences of choices on one household's shelves, the probabilities sum to one."""
    sequences = list(itertools.product(["a", "b", "none"], repeat=3))
    rows = table(2 * len(sequences), trips=3).assign(choice=np.ravel(2 * sequences))
    store = rows.id // len(sequences)
    rows["price.b"] = 1.2
    rows["price.a"] = {
        "one price": 1.0,
        "two stores": 1.0 + store,
        "a cycle": 1.0 + (rows.trip + store) % 2,
        "one way": 1.0 + rows.trip + store,
        "many": 1.0 + rows.trip + store * np.sin(rows.index),
    }[kind]
    model = dc.Logit("0 + price", loyalty=dc.LastChoice("markov", states=12, steps=400))
    with (
        pytest.warns(dc.DchoiceWarning, match="long memory") if kind == "a cycle" else np.errstate()
    ):
        terms = loglik_at(model, panel_of(rows), {"price": -0.5, "loyalty": 2.0})
    assert np.exp(terms[: len(sequences)]).sum() == pytest.approx(1, abs=1e-10)


def test_what_cannot_be_corrected_is_refused():
    with pytest.raises(dc.DchoiceError, match="no closed-form law"):
        dc.Probit("price", loyalty=dc.LastChoice("stationary"))
    with pytest.raises(dc.DchoiceError, match="Unknown `price` term 'cost'"):
        dc.Logit("price", loyalty=dc.LastChoice("markov", price="cost")).labels(panel_of(table()))
