"""Loyalty to an attribute, against columns built in a loop and against its brute-force law."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import special

import dchoice as dc
from dchoice.errors import collected_warnings
from tests.support import fit

BRAND = {"a16": "a", "a32": "a", "b16": "b", "b32": "b", "c24": "c"}
SIZE = {name: int(name[1:]) for name in BRAND}
BOTH = [dc.Smoothed(by="brand"), dc.Smoothed(by="size")]
TRUTH = {f"asc[{name}]": 0.1 * k for k, name in enumerate(BRAND)} | {"price": -1.0}
TRUTH |= {"loyalty[brand]": 2.0, "loyalty[size]": 1.2}
TRUTH |= {"loyalty_decay[brand]": 0.7, "loyalty_decay[size]": 0.4}


def shelves(people, trips=10, prices=None):
    rng = np.random.default_rng(0)
    rows = pd.MultiIndex.from_product([range(people), range(trips), BRAND]).to_frame(index=False)
    rows = rows.set_axis(["id", "trip", "pack"], axis=1)
    price = rng.uniform(0, 2, len(rows))
    if prices is not None:
        price = prices[rng.integers(len(prices), size=people * trips)].ravel()
    rows = rows.assign(brand=rows.pack.map(BRAND), size=rows.pack.map(SIZE), price=price)
    return dc.ChoicePanel.from_long(rows.assign(own=rows.pack), None, "pack", outside="none")


@functools.cache
def purchases(people=150):
    return dc.Logit("price", loyalty=BOTH).simulate(TRUTH, shelves(people))


def state(panel, levels, decay):
    """Guadagni and Little's variable, for each row of `to_long`."""
    column = []
    for _, choices in panel.choices.groupby("id"):
        loyal = dict.fromkeys(levels.values(), 0.0)
        for choice in choices:
            column += [*(loyal[levels[name]] for name in BRAND), 0]
            if choice != "none":
                loyal = {
                    k: decay * v + (1 - decay) * (k == levels[choice]) for k, v in loyal.items()
                }
    return pd.Series(column)


def by_columns(panel, first, second):
    rows = panel.to_long().assign(b=state(panel, BRAND, first), s=state(panel, SIZE, second))
    return dc.ChoicePanel.from_long(rows, "chosen", "pack", outside="none")


def test_brand_and_size_each_have_their_decay_and_give_back_the_truth():
    panel = purchases(600)
    result = fit(dc.Logit("price", loyalty=BOTH), panel)
    assert ((result.params - pd.Series(TRUTH)) / result.std_errors).abs().max() < 3.5
    decays = result.params.filter(like="decay")
    columns = fit(dc.Logit("price + b + s"), by_columns(panel, *decays))
    assert result.loglik == pytest.approx(columns.loglik, abs=1e-6)
    worth = result.loyalty_path(purchases=2, by="size").estimate
    expected = -result.params["loyalty[size]"] / result.params["price"] * (1 - decays.iloc[1])
    np.testing.assert_allclose(worth, expected * decays.iloc[1] ** np.arange(2))
    with pytest.raises(dc.DchoiceError, match="loyalty by 'brand', 'size'. Say which"):
        result.loyalty_value()


FORMS = {
    "logit": dc.Logit,
    "mixed": functools.partial(dc.MixedLogit, random={"price": "normal"}, draws=32),
    "probit": pytest.param(functools.partial(dc.Probit, draws=16), marks=pytest.mark.slow),
}


@pytest.mark.parametrize("kind", FORMS.values(), ids=FORMS)
def test_a_shortcut_fits_what_columns_built_by_hand_do(kind):
    panel = purchases().select(range(60))
    loyalty = [dc.LastChoice(by="brand"), dc.Smoothed(by="size")]
    with collected_warnings():
        result = fit(kind("price", loyalty=loyalty), panel)
        columns = by_columns(panel, 0, result.params["loyalty_decay[size]"])
        other = fit(kind("price + b + s"), columns)
    assert result.diagnostics["form"] != "general"
    assert result.loglik == pytest.approx(other.loglik, abs=0.02)
    np.testing.assert_allclose(result.params[:8], other.params[:8], atol=0.02)


@pytest.mark.parametrize("initial", ["observed", "conditioned", "stationary", "markov"])
def test_an_attribute_that_only_names_the_alternatives_changes_nothing(initial, x64):
    panel, values = purchases().select(range(12)), []
    options = {"states": 4} if initial in ("stationary", "markov") else {}
    models = [
        dc.Logit("price", loyalty=dc.LastChoice(initial, by=k, **options)) for k in (None, "own")
    ]
    for model in models:
        likelihood = model.likelihood(purchases())
        values.append(likelihood(np.linspace(-0.5, 1, len(likelihood.start))))
    assert models[0].labels(panel) == models[1].labels(panel)
    np.testing.assert_allclose(*values, rtol=1e-10)


@pytest.mark.parametrize("shortcuts", [True, False])
@pytest.mark.parametrize("nests", [None, {"small": ["a16", "b16"]}])
def test_the_first_brand_is_summed_over_its_stationary_law(shortcuts, nests, x64):
    prices = np.random.default_rng(1).uniform(0, 2, (3, 5))
    panel = dc.Logit("price", loyalty=BOTH).simulate(TRUTH, shelves(20, 4, prices))
    model = dc.Logit("price", loyalty=dc.LastChoice("stationary", by="brand"), nests=nests)
    constants, same = np.linspace(-1, 0, 5), np.equal.outer([*"abc"], [*BRAND.values()])

    def chances(price, brand):
        return special.softmax([*(constants - price + 1.5 * same[brand]), 0])

    faced = panel.to_long().price.to_numpy().reshape(20, 4, 6)[..., :5]
    moves = np.mean([[chances(k, b) for b in range(3)] for k in faced.reshape(-1, 5)], axis=0)
    law = np.linalg.matrix_power(moves[:, :5] @ same.T + np.diag(moves[:, 5]), 500)[0]
    picks = pd.Index(panel.alternatives).get_indexer(panel.choices).reshape(20, 4)

    def likelihood_from(brand, person):
        total = 1.0
        for price, pick in zip(faced[person], picks[person], strict=True):
            total *= chances(price, brand)[pick]
            brand = brand if pick == 5 else same[:, pick].argmax()
        return total

    expected = [np.log(law @ [likelihood_from(b, k) for b in range(3)]) for k in range(20)]
    likelihood = model.likelihood(panel, shortcuts=shortcuts)
    params = dict(zip(model.labels(panel), [*constants, -1, 1.5, 1], strict=False))
    theta = likelihood.parameters.unconstrained(params)
    np.testing.assert_allclose(likelihood(theta), expected, rtol=1e-8)


def test_conditioning_on_the_first_brand_and_size_is_their_dummies():
    panel = purchases()
    loyalty = [dc.LastChoice("conditioned", by=name) for name in ("brand", "size")]
    model = dc.Logit("price", loyalty=loyalty)
    # Brand c is the only one of 24 ounces.
    result = fit(model, panel, fixed={"first_choice[size][24]": 0})
    rows = by_columns(panel, 0, 0).to_long()
    bought = rows[(rows.chosen == 1) & (rows.pack != "none")].groupby("id").first()
    for name, levels in (("brand", "abc"), ("size", (16, 24, 32))):
        for level in levels:
            is_both = (rows[name] == level) & (rows.id.map(bought[name]) == level)
            rows[f"first_{level}"] = 1 * is_both
    later = dc.ChoicePanel.from_long(
        rows[rows.trip > rows.id.map(bought.trip)], "chosen", "pack", outside="none"
    )
    other = fit(
        dc.Logit("price + first_a + first_b + first_c + b + first_16 + first_32 + s"), later
    )
    np.testing.assert_allclose(
        result.params.drop("first_choice[size][24]"), other.params, atol=1e-6
    )
    assert fit(model, panel, fixed=result.params, shortcuts=False).loglik == pytest.approx(
        other.loglik
    )


def test_a_new_pack_has_its_brands_loyal_buyers_also_after_saving(tmp_path):
    panel = purchases()
    fit(dc.Logit("price", loyalty=dc.LastChoice(by="brand")), panel).save(tmp_path / "fit")
    result = dc.load(tmp_path / "fit")
    last = panel.choices[panel.choices != "none"].groupby("id").last().map(BRAND)
    last, params = last.reindex(panel.people), result.params
    for brand in ("a", "z"):
        products = pd.DataFrame({"price": 1.0, "brand": ["b", brand]}, ["b16", "new"])
        loyal = np.column_stack([last == "b", last == brand])
        utility = params["asc[b16]"] + params["price"] + params["loyalty"] * loyal
        expected = special.softmax(np.pad(utility, ((0, 0), (0, 1))), axis=1).mean(axis=0)
        shares = result.shares(products, panel, constants={"new": "b16"}).estimate
        np.testing.assert_allclose(shares, expected)
    with pytest.raises(dc.DchoiceError, match="Give the scenario a column 'brand'"):
        result.shares(products[["price"]], panel, constants={"new": "b16"})
    with pytest.raises(dc.DchoiceError, match="'a16' has the brand 'b' here and had 'a'"):
        result.predict(panel.assign(brand="b"))


@pytest.mark.slow
def test_a_posterior_has_a_first_state_for_each_brand():
    model = dc.HierarchicalLogit("price", loyalty=dc.LastChoice("stationary", states=3, by="brand"))
    with collected_warnings():
        firsts = fit(model, purchases(), chains=2, warmup=100, draws=50).first_states()
    bought = purchases().choices.groupby("id").first().map(BRAND).dropna()
    assert list(firsts) == [*"abc"] and np.allclose(firsts.sum(axis=1), 1, atol=1e-3)
    assert (firsts.idxmax(axis=1)[bought.index] == bought).mean() > 0.7


def test_the_tests_of_loyalty_keep_its_attribute():
    panel, model = purchases(), dc.Logit("price", loyalty=dc.LastChoice(by="size"))
    expected = fit(model, panel).params["loyalty"]
    with collected_warnings():
        assert dc.state_dependence_tests(model, panel, progress=False).estimate.iloc[0] == expected
    assert dc.loyalty_bounds(model, panel, progress=False).table.estimate["lower"] == expected
    both = dc.Logit("price", loyalty=[dc.LastChoice(by="brand"), dc.LastChoice(by="size")])
    assert dc.mechanism_tests(both, panel, progress=False).df.item() == 2
    assert dc.likelihood_ratio_test(fit(model, panel), fit(both, panel))["df"] == 1


@pytest.mark.parametrize(
    ("loyalty", "message"),
    [
        (lambda: dc.Smoothed(by="maker"), "Unknown column in loyalty's `by`: 'maker'"),
        (lambda: dc.Smoothed(by="price"), "one value for each alternative, and 'a16' has both"),
        (lambda: dc.Smoothed(by="constant"), "All alternatives have the same"),
        (lambda: dc.Smoothed(by=["brand", "size"]), "list one loyalty each"),
        (lambda: [dc.Smoothed(), dc.LastChoice()], "each need another `by`"),
        (lambda: [dc.Smoothed(), dc.LastChoice("markov", by="size")], "sums out one first state"),
        (lambda: ["brand"], "`loyalty` must be something like"),
    ],
)
def test_a_faulty_loyalty_is_refused_with_its_cause(loyalty, message):
    with pytest.raises(dc.DchoiceError, match=message):
        dc.Logit("price", loyalty=loyalty()).labels(purchases())
