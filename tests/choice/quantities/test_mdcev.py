import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special

import dchoice as dc
from dchoice.kernels.budget import Goods
from tests.choice.quantities.oracle import (
    GOODS,
    Consumer,
    baskets,
    drawn,
    gumbels,
    pinjari_bhat,
    shelves,
)
from tests.choice.test_references import assert_published
from tests.support import (
    assert_recovers,
    cases,
    check_derivatives,
    differences,
    fit,
    held_at,
    loglik_at,
    shared,
)

pytestmark = pytest.mark.usefixtures("unoptimised")
MDCEV = dc.rules.MDCEV
GAMMAS = {"gamma[a]": 1.0, "gamma[b]": 2.0, "gamma[c]": 3.0}
ALPHAS = {"alpha[a]": 0.2, "alpha[b]": 0.4, "alpha[c]": 0.6}
OF_BUDGET = {"asc[a]": -2.5, "asc[b]": -2.3, "asc[c]": -2.7, "feat": 0.5, "sigma": 0.5}
RELATIVE = {"asc[b]": 0.2, "asc[c]": -0.3, "feat": 0.5, "sigma": 0.5}
MODELS = {
    "gamma": (
        MDCEV("price", "income", satiation="age", numeraire="power"),
        OF_BUDGET | GAMMAS | {"alpha[numeraire]": 0.1, "satiation[age]": 0.3},
    ),
    "alpha": (
        MDCEV("price", "income", profile="alpha", satiation="age"),
        OF_BUDGET | ALPHAS | {"satiation[age]": 0.3},
    ),
    "hybrid": (MDCEV("price", "income", profile="hybrid"), OF_BUDGET | GAMMAS | {"alpha": 0.2}),
    "all spent": (MDCEV("price", "income", numeraire="none"), RELATIVE | GAMMAS),
    "no prices": (MDCEV(budget="income", numeraire="none"), RELATIVE | GAMMAS),
}
SLOW = "alpha", "hybrid", "no prices"


def consumer(name, trip, shocks):
    """One occasion's, at standard shocks for its goods and then for the numeraire."""
    rule, b = MODELS[name]
    moves = b.get("satiation[age]", 0) * trip.age.to_numpy()
    by_good = [[b.get(f"{k}[{good}]", 0) for good in trip.brand] for k in ("asc", "gamma", "alpha")]
    constants, gamma, alpha = np.array(by_good)
    if name == "alpha":
        gamma, alpha = 1 + gamma, special.expit(special.logit(alpha) + moves)
    else:
        gamma, alpha = gamma * np.exp(moves), alpha + b.get("alpha", 0)
    psi = np.exp(
        constants + b["feat"] * trip.feat.to_numpy() + b["sigma"] * shocks[..., : len(trip)]
    )
    psi_0 = np.exp(b["sigma"] * shocks[..., -1:]) * (rule.numeraire != "none")
    prices = trip.price.to_numpy() if rule.price else np.ones(len(trip))
    return Consumer(psi, gamma, alpha, prices, psi_0, b.get("alpha[numeraire]", b.get("alpha", 0)))


def density(name, trip):
    """Of the Kuhn-Tucker conditions, by quadrature over one shock and a numeric Jacobian."""
    one, sigma = consumer(name, trip, np.zeros(4)), MODELS[name][1]["sigma"]
    units, budget, has_numeraire = trip.quantity.to_numpy(), trip.income.iloc[0], one.psi_0[0] > 0
    free = np.flatnonzero(units > 0)[1 - has_numeraire :]
    first = units.argmax() if has_numeraire else np.argmax(units > 0)

    def gaps(some):
        x = units.copy()
        x[free] = some
        if not has_numeraire:
            x[first] += (budget - one.price @ x) / one.price[first]
        logs = np.log(one.psi / one.price) + (one.alpha - 1) * np.log1p(x / one.gamma)
        money = (one.alpha_0 - 1) * np.log(budget - one.price @ x) if has_numeraire else logs[first]
        return (money - logs) / sigma

    slopes = differences(lambda some: gaps(some)[free], units[free], 1e-6).reshape(
        len(free), len(free)
    )
    others = np.delete(gaps(units[free]), [] if has_numeraire else first)

    def integrand(shock):
        bounds = np.append(others, 0) + shock
        return np.exp(-np.exp(-bounds).sum() - shock - (gaps(units[free])[free] + shock).sum())

    # Without a numeraire, the likelihood has the first good's price as a factor.
    unit = 1 if has_numeraire else one.price[first]
    return np.log(integrate.quad(integrand, -12, 30)[0] * abs(np.linalg.det(slopes)) * unit)


def sample(name, **options):
    model = dc.Model("feat", rule=MODELS[name][0])
    return model, MODELS[name][1], drawn(model, MODELS[name][1], shelves(**options))


def test_the_budget_is_spent_as_pinjari_and_bhat_spend_it(x64):
    rng, count = np.random.default_rng(0), 300
    log_psi, alpha = rng.normal(0, 2, (count, 7)), rng.choice([0, 0.3, 0.9], (count, 1))
    gamma, price = np.exp(rng.normal(size=(2, count, 7)))
    gamma[:, -1] = price[:, -1] = 1
    present, budget = rng.random((count, 7)) < 0.7, np.exp(rng.normal(2, 3, count))
    present[:, 0] = True
    goods = Goods(log_psi, gamma, alpha + 0 * price, price, present, 0 * price + np.arange(7) == 6)

    def both(goods, budget):
        slopes = jax.jacfwd(lambda price: goods._replace(price=price).demand(budget))(goods.price)
        return goods.demand(budget), goods.expenditure(goods.best(budget), 3 * budget), slopes

    units, spent, slopes = jax.jit(jax.vmap(both))(goods, budget)
    np.testing.assert_allclose(spent, budget, rtol=1e-6)
    for k, psi in enumerate(np.exp(log_psi) * present):

        def theirs(prices, k=k, psi=psi):
            return pinjari_bhat(psi[:-1], gamma[k, :-1], prices, budget[k], psi[-1], alpha[k, 0])

        np.testing.assert_allclose(units[k, :-1], theirs(price[k, :-1]), rtol=1e-7, atol=1e-9)
        expected = differences(theirs, price[k, :-1], 1e-6).T
        np.testing.assert_allclose(slopes[k, :-1, :-1], expected, rtol=1e-3, atol=1e-5 * budget[k])


@pytest.mark.parametrize("name", cases(MODELS, *SLOW))
def test_the_likelihood_is_the_density_of_the_kuhn_tucker_conditions(name):
    model, truth, rows = sample(name, people=8)
    assert (rows.quantity == 0).any()
    logs = rows.groupby(["id", "trip"]).apply(lambda trip: density(name, trip))
    expected = logs.groupby("id").sum()
    np.testing.assert_allclose(loglik_at(model, baskets(rows), truth), expected, rtol=1e-5)


@pytest.mark.slow
def test_derivatives(x64):
    model, _, rows = sample("gamma", people=8)
    check_derivatives(model.likelihood(baskets(rows)))


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(k, marks=getattr(pytest.mark, "slow" if k == "gamma" else "recovery"))
        for k in MODELS
    ],
)
def test_forecasts_elasticities_and_welfare_against_bisection(name):
    model, truth, rows = sample(name, people=8)
    result, shocks = held_at(model, panel := baskets(rows), truth), gumbels(4, 12)
    column = "price" if model.rule.price else "income"

    def over_trips(function, factor=1.0):
        moved = rows.assign(
            **{
                column: rows[column]
                * np.where((rows.brand == "b") | (column == "income"), factor, 1)
            }
        )
        pairs = zip(rows.groupby(["id", "trip"]), moved.groupby(["id", "trip"]), strict=True)
        return np.array([function(old, new) for (_, old), (_, new) in pairs])

    def demand(_, trip):
        units = consumer(name, trip, shocks).demand(trip.income.iloc[0]).mean(axis=0)
        return pd.Series(units, trip.brand).reindex(GOODS, fill_value=0).to_numpy()

    def gain(old, new):
        level = consumer(name, old, shocks).best(old.income.iloc[0])
        return new.income.iloc[0] - consumer(name, new, shocks).expenditure(level).mean()

    expected = over_trips(demand)
    np.testing.assert_allclose(result.predict(), expected, rtol=0.03, atol=0.01)
    np.testing.assert_allclose(result.units().estimate, expected.mean(axis=0), rtol=0.005)
    np.testing.assert_allclose(
        result.shares().estimate, expected.sum(axis=0) / expected.sum(), 0.005
    )
    up, down = (np.log(over_trips(demand, k).sum(axis=0)) for k in np.exp([1e-3, -1e-3]))
    found = result.elasticities(column)["b" if column == "price" else "all"]
    np.testing.assert_allclose(found, (up - down) / 2e-3, atol=0.01)
    is_moved = (rows.brand == "b") | (column == "income")
    dearer = panel.assign(**{column: rows[column].to_numpy() * np.where(is_moved, 1.3, 1)})
    surplus = result.consumer_surplus(dearer).estimate
    assert surplus == pytest.approx(over_trips(gain, 1.3).mean(), rel=0.01)


def test_a_withdrawn_good_is_worth_what_would_be_paid_to_keep_it():
    """Under logarithmic utility, its compensating variation has no mean."""
    model, truth, rows = sample("all spent", people=8)
    result, shocks = held_at(model, panel := baskets(rows), truth), gumbels(4, 12)
    losses = []
    for _, trip in rows.groupby(["id", "trip"]):
        whole, short = (consumer("all spent", trip, shocks) for _ in range(2))
        short.psi[:, trip.brand == "c"], budget = 0, trip.income.iloc[0]
        losses.append(whole.expenditure(short.best(budget)).mean() - budget)
    with pytest.warns(dc.DchoiceWarning, match="equivalent variation"):
        found = result.consumer_surplus(panel.without("c")).estimate
    assert found == pytest.approx(np.mean(losses), rel=0.01)


def test_recreation():
    rows = pd.read_csv(shared("rmdcev_recreation.csv")).query("id <= 100").assign(year=2012)
    panel = dc.ChoicePanel.from_long(rows, "quant", "alt", "year", response="quantities")
    result = fit(dc.Model("1", rule=MDCEV(price="price", budget="income")), panel)
    values = {"sigma": "0.78561 0.0435", "asc[beach]": "-7.0961", "gamma[beach]": "5.55"}
    assert_published(result, "-2653.2370", values)
    model = dc.Model("1", rule=MDCEV("price", "income", numeraire="power"))
    values = {"sigma": "0.61581", "alpha[numeraire]": "0.65920"}
    assert_published(fit(model, panel, fixed={"asc[beach]": 0}), "-2628.0079", values)


@pytest.mark.slow
def test_time_use():
    table = pd.read_csv(shared("biogeme_mdcev.csv"))
    table[["t1", "t2", "t3", "t4"]] /= 60
    table["weight"] *= 1.7718243289995812
    options = {"weight": "weight", "alternatives": [1, 2, 3, 4], "response": "quantities"}
    panel = dc.ChoicePanel.from_wide(
        table, "t", "PersonID", columns="{attribute}{alternative}", **options
    )
    traits = "metro male age15_40 spousepr employed", "hhsize male age41_60 bachigher Sunday"
    traits += "hhsize male age15_40 spousepr", "age41_60 bachigher white Sunday"
    terms = (f"only({name}, {k})" for k, names in enumerate(traits, 1) for name in names.split())
    result = fit(dc.Model(" + ".join(terms), base=4, rule=MDCEV()), panel)
    # Biogeme leaves out log (M - 1)!, and stopped a ten-thousandth short of the top.
    assert result.loglik - 1883.6382 == pytest.approx(-16989.2245, abs=3e-4)
    assert 1 / result.params["sigma"] == pytest.approx(3.83092, rel=1e-3)
    gammas = [3.49398, 11.09785, 15.39476, 1.56230]
    np.testing.assert_allclose(result.params.filter(like="gamma"), gammas, rtol=1e-3)
    hours = table[["t1", "t2", "t3", "t4"]].sum(axis=1)
    np.testing.assert_allclose(result.predict(draws=8).sum(axis=1), hours)


@pytest.mark.slow
def test_many_constants_as_indexes_give_the_same_likelihood(monkeypatch):
    rows = sample("gamma", people=8)[2]
    model = dc.Model("price | age | feat", base="b", rule=MDCEV("price", satiation="age"))
    panel = baskets(rows.assign(quantity=rows.quantity + (rows.brand == "a")))
    labels = model.labels(panel)
    values = dict(zip(labels, np.random.default_rng(0).uniform(0.2, 1, len(labels)), strict=True))
    written_out = loglik_at(model, panel, values)
    monkeypatch.setattr("dchoice.choice.likelihood.person.FEWEST_INDEXED", 1)
    assert type(model.likelihood(panel).kernel.model.utility).__name__ == "IndexedLinear"
    np.testing.assert_allclose(loglik_at(model, panel, values), written_out)


BASKET = pd.DataFrame(
    {"id": np.repeat([7, 8], 4), "trip": [1, 1, 2, 2] * 2, "brand": list("ab") * 4}
).assign(quantity=[1.0, 0, 2, 1, 0, 3, 1, 1], price=2.0, income=20.0)


@pytest.mark.parametrize(
    ("change", "rule", "words"),
    [
        ({"quantity": -1}, {}, "is negative for person 8.* 1.*'b'"),
        ({"quantity": np.nan}, {}, "is missing for person 8.* 1.*'b'"),
        ({"quantity": 10}, {}, "is 20 for person 8.* 1, and the goods cost 20"),
        ({"price": 0}, {}, "holds 0 for person 8.* 1.*'b', and a price must be positive"),
        ({"income": 21}, {}, "differs between the goods for person 8"),
        ({"quantity": 0}, {"budget": None}, "Nothing is bought by person 8"),
        ({}, {"numeraire": "none"}, "person 7.* must all be spent"),
        ({}, {"price": "cost"}, "Unknown column for `price`"),
    ],
)
def test_bad_data_is_refused_by_person_and_occasion(change, rule, words):
    rows = BASKET.copy()
    for name, value in change.items():
        rows.loc[5, name] = value
    model = dc.Model("1", rule=MDCEV(**{"price": "price", "budget": "income"} | rule))
    with pytest.raises(dc.DchoiceError, match=words):
        fit(model, baskets(rows))


def test_what_does_not_go_together_is_refused():
    model, unbought = dc.Model("1", rule=MDCEV("price", "income")), BASKET.brand == "a"
    with pytest.raises(dc.DchoiceError, match="Nobody buys 'b' on any of the 4 occasions"):
        fit(model, baskets(BASKET.assign(quantity=1.0 * unbought)))
    with pytest.raises(dc.DchoiceError, match="response='quantities'"):
        fit(model, dc.ChoicePanel.from_long(BASKET.assign(chosen=unbought)))
    with pytest.raises(dc.DchoiceError, match="need a rule of their own"):
        fit(dc.Logit("1"), baskets(BASKET))
    with pytest.raises(dc.DchoiceError, match="is the outside good"):
        fit(model, baskets(BASKET, outside="none"))
    with pytest.raises(dc.DchoiceError, match="The choices are 'formula'(?!.*'_)"):
        dc.Model("1", rule=MDCEV(), budgets="income")
    with pytest.raises(dc.DchoiceError, match="has no nests"):
        dc.Model("1", rule=MDCEV(), nests={"ab": ["a", "b"]})
    with pytest.raises(dc.DchoiceError, match="this scenario has none"):
        drawn(
            dc.Model("1", rule=MDCEV()),
            {"asc[b]": 0, "gamma[a]": 1, "gamma[b]": 1, "sigma": 1},
            BASKET.drop(columns="quantity"),
        )


@pytest.mark.recovery
def test_a_scenario_that_changes_observed_spending_warns():
    model, panel = dc.Model("1", rule=MDCEV("price")), baskets(BASKET)
    result = held_at(model, panel, {"asc[b]": 0, "gamma[a]": 1, "gamma[b]": 1, "sigma": 1})
    np.testing.assert_allclose(result.predict().sum(axis=1), [1, 3, 3, 2])
    with pytest.warns(dc.DchoiceWarning, match="changes the spending too"):
        result.predict(panel.assign(price=3.0))
    with pytest.warns(dc.DchoiceWarning, match="changes the spending too"):
        result.predict(panel.without("a"))
    with pytest.warns(dc.DchoiceWarning, match="changes the spending too"):
        model.simulate(result.params, panel.assign(price=3.0))
    for scenario, price in ((panel.assign(price=4.0), 4), (panel.without("a"), 2)):
        spent = price * result.predict(scenario, baseline=panel).sum(axis=1)
        np.testing.assert_allclose(spent, [2, 6, 6, 4])
    # To make up for prices that double, so must the mean spending of 4.5.
    assert result.consumer_surplus(panel.assign(price=4.0)).estimate == pytest.approx(-4.5)


@pytest.mark.recovery
@pytest.mark.parametrize("name", MODELS)
def test_recovery(name):
    model, truth, rows = sample(name, people=1500)
    assert_recovers(fit(model, baskets(rows)), truth)


@pytest.mark.recovery
def test_recovery_with_tastes_memory_classes_and_the_sampler(tmp_path):
    rule, rows = MDCEV("price", "income"), shelves(400, 8)
    model = dc.MixedLogit("feat", rule=rule, random={"feat": "normal"}, loyalty=dc.Smoothed(0.5))
    truth = OF_BUDGET | GAMMAS | {"sd[feat]": 0.6, "loyalty": 0.5}
    result = fit(model, panel := baskets(drawn(model, truth, rows)))
    assert_recovers(result, truth)
    posterior = model.sample(panel, progress=False, chains=2)
    assert ((posterior.params - result.params).abs() < result.std_errors).all()
    result.save(tmp_path / "fit")
    again = dc.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(again.predict(panel, draws=8), result.predict(draws=8))
    demand = result.demand(few := panel.select(range(20)), draws=64)
    with jax.enable_x64(True):
        prices = demand.columns["price"]
        slope = jax.grad(
            lambda k: jnp.log(demand({"price": {"b": k * prices[:, 1]}}).mean_units[1])
        )
        assert slope(1.0) == pytest.approx(result.elasticities(panel=few).loc["b", "b"], abs=0.15)
    short, long = (result.elasticities(panel=few, run=k).loc["b", "b"] for k in ("short", "long"))
    assert long < short < -1

    classes = dc.LatentClass(dc.Model("feat", rule=rule), shared=["asc", "gamma", "sigma"])
    truth = OF_BUDGET | GAMMAS | {"feat[class1]": 1, "feat[class2]": -0.5, "membership[class2]": -1}
    del truth["feat"]
    assert_recovers(fit(classes, baskets(drawn(classes, truth, rows)), starts=2), truth)


@pytest.mark.recovery
def test_the_command_line_fits_the_same_model(tmp_path):
    from dchoice.cli import main

    rows = sample("hybrid", people=100)[2]
    rows.to_csv(path := tmp_path / "rows.csv", index=False)
    flags = "--alternative brand --choice quantity --formula feat --mdcev"
    main(
        [
            "fit",
            str(path),
            *flags.split(),
            "price=price",
            "budget=income",
            "--save",
            str(tmp_path / "fit"),
        ]
    )
    expected = fit(dc.Model("feat", rule=MDCEV("price", "income")), baskets(rows))
    assert dc.load(tmp_path / "fit").loglik == pytest.approx(expected.loglik)
