"""Users' own terms and distributions, against brute force and the built-in mechanisms."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special

import dchoice as dc
from dchoice.errors import collected_warnings
from dchoice.studies.fingerprint import digest
from tests.support import (
    assert_recovers,
    cases,
    check_derivatives,
    fit,
    held_at,
    loglik_at,
    long_table,
    small_panel,
)

pytestmark = pytest.mark.usefixtures("unoptimised")
ROWS = long_table(people=60).assign(day=lambda k: k.trip**2 + k.trip)
PANEL = dc.ChoicePanel.from_long(ROWS)
FRAME = pd.DataFrame({"price": [1.5, 2.0, 2.5], "feat": [0, 1, 0]}, ["a", "b", "c"])


class Habit(dc.Term):
    """dc.Smoothed()."""

    coefficients = {"loyalty": 0.0}
    loyalty_decay: float = dc.parameter(0.7, "unit")

    def __call__(self, utility, beta, state, x):
        return utility + beta["loyalty"] * state

    def update(self, beta, state, x, bought):
        return state + (1 - self.loyalty_decay) * bought.any() * (bought - state)


class Stock(dc.Term):
    """dc.Inventory()."""

    coefficients = {"inventory": -0.5, "log_use_rate": -1.0}
    calendar = True
    first_stock: float = dc.parameter(1.0)

    def init(self, beta, x):
        return self.first_stock

    def __call__(self, utility, beta, state, x):
        return utility + x.inside * beta["inventory"] * state

    def update(self, beta, state, x, bought):
        return (state + bought.sum()) * jnp.exp(-jnp.exp(beta["log_use_rate"]) * x.wait)


class Shocks(dc.Term):
    """ar1=True."""

    normals = 3
    shock_sd: float = dc.parameter(0.7, "positive")
    rho: float = dc.parameter(0.5, "correlation")

    def init(self, beta, x):
        return x.normals * (1 - jnp.sqrt(1 - self.rho**2))

    def _now(self, state, x):
        return state + jnp.sqrt(1 - self.rho**2) * x.normals

    def __call__(self, utility, beta, state, x):
        return utility + self.shock_sd * self._now(state, x)

    def update(self, beta, state, x, bought):
        return self.rho * self._now(state, x)


class Curve(dc.Term):
    """The formula's log(price) and price:feat."""

    coefficients = {"log(price)": 0.0, "price:feat": 0.0}
    reads = ("price", "feat")

    def __call__(self, utility, beta, state, x):
        price = x["price"]
        return (
            utility + beta["log(price)"] * jnp.log(price) + beta["price:feat"] * price * x["feat"]
        )


class Scale(dc.Term):
    """scale="income"."""

    reads = ("income",)
    slope: float = dc.parameter(0.0)

    def __call__(self, utility, beta, state, x):
        return utility * jnp.exp(self.slope * x["income"])


class Relative(dc.Term):
    """A price against the dearest on offer, which moves a rival's utility too."""

    coefficients = {"relative": 0.0}
    reads = ("price",)

    def __call__(self, utility, beta, state, x):
        return utility + beta["relative"] * x["price"] / x["price"].max()


class Network(dc.Term):
    reads = ("price", "feat")
    net: eqx.nn.MLP
    ridge: float = 0.0

    def __call__(self, utility, beta, state, x):
        return utility + jax.vmap(self.net)(jnp.stack([x["price"] - 2, x["feat"]], axis=1))

    def penalty(self):
        return self.ridge * sum((layer.weight**2).sum() for layer in self.net.layers)


def network(width, depth=1, ridge=0.1):
    net = eqx.nn.MLP(
        2, "scalar", width, depth, jnp.tanh, use_final_bias=False, key=jax.random.key(0)
    )
    return Network(net, ridge)


CHEAPER = PANEL.assign(price=lambda k: k.price * 0.9)
QUANTITIES = {
    "predict": lambda result: result.predict(PANEL, conditional=True),
    "long run": lambda result: result.elasticities(panel=PANEL, run="long"),
    "money": lambda result: result.willingness_to_pay()[["estimate", "std_error"]],
    "loyalty": lambda result: result.loyalty_path(purchases=3)[["estimate", "std_error"]],
    "surplus": lambda result: result.consumer_surplus(CHEAPER)["estimate"],
    "importance": lambda result: result.importance()["estimate"],
    "frame": lambda result: result.shares(FRAME)["estimate"],
    "promotion": lambda result: result.promotion(
        "a", {"price": -0.5}, horizon=2, draws=0, paths=8
    ).split["estimate"],
    "demand": lambda result: result.demand(draws=64)({"price": 2.0}).shares,
}
RANDOM = {"random": {"loyalty": "normal"}, "draws": 32}
MAKERS = {
    "logit": lambda **parts: dc.Logit("price + feat", **parts),
    "mixed": lambda **parts: dc.MixedLogit("price + feat", **RANDOM, **parts),
    "nested": lambda **parts: dc.NestedLogit("price + feat", nests={"x": ["a", "b"]}, **parts),
    "probit": lambda **parts: dc.Probit("price + feat", ar1=False, draws=16, **parts),
    "classes": lambda **parts: dc.LatentClass(
        dc.Logit("0 + price + feat", **parts), shared=("feat", "loyalty", "loyalty_decay")
    ),
}
TRUTH = {"price": -1.2, "feat": 0.7, "loyalty": 2.5, "loyalty_decay": 0.5, "sd[loyalty]": 1.5}
TRUTH |= {"price[class1]": -3.0, "price[class2]": -0.5, "nest_scale[x]": 1.5}


@pytest.mark.parametrize("name", cases(MAKERS, "mixed", "nested", "probit", "classes"))
def test_loyalty_as_a_term_gives_the_same_fit_and_quantities(name, few_points):
    built_in, own = MAKERS[name](loyalty=dc.Smoothed()), MAKERS[name](terms=[Habit()])
    panel = small_panel(people=250, occasions=8)
    with jax.enable_x64(True):
        likelihood = built_in.likelihood(panel)
    start = dict(
        zip(
            likelihood.parameters.labels,
            likelihood.parameters.natural(np.asarray(likelihood.start)),
            strict=True,
        )
    )
    truth = {label: TRUTH.get(label, float(value)) for label, value in start.items()}
    panel = built_in.simulate(truth, panel)
    assert own.simulate(truth, panel).to_long().equals(panel.to_long())
    with collected_warnings():
        theirs, ours = (fit(k, panel, start=truth, starts=1) for k in (built_in, own))
    assert ours.diagnostics["form"] == "general"
    # Each search centres its draws where it ends.
    slack = 0.03 if name in ("mixed", "probit") else 1e-3
    assert ((ours.params - theirs.params) / theirs.std_errors).abs().max() < slack
    np.testing.assert_allclose(ours.std_errors[theirs.params.index], theirs.std_errors, slack)
    if name in ("mixed", "probit"):
        data = PANEL if name == "mixed" else panel
        theirs, ours = (held_at(model, data, truth) for model in (built_in, own))
    names = QUANTITIES if name == "mixed" else ["predict", "money", "loyalty"]
    for key in [*names, "long run"] if name == "probit" else names:
        with collected_warnings():
            theirs_of, ours_of = (QUANTITIES[key](result) for result in (theirs, ours))
        np.testing.assert_allclose(ours_of, theirs_of, 2e-3, 2e-4, err_msg=key)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_term_in_the_sampler_gives_the_posterior_of_the_built_in_one():
    options = {"chains": 2, "warmup": 200, "draws": 600, "progress": False}
    panel = dc.Logit("0 + price", loyalty=dc.Smoothed(0.5)).simulate(
        {"price": -1.0, "loyalty": 2.5}, small_panel(people=150, occasions=8)
    )
    with collected_warnings():
        theirs, ours = (
            dc.Model("0 + price", random={"price": "normal"}, **parts).sample(panel, **options)
            for parts in ({"loyalty": dc.Smoothed()}, {"terms": [Habit()]})
        )
    assert ((ours.params - theirs.params) / theirs.std_errors).abs().max() < 0.5
    np.testing.assert_allclose(ours.std_errors[theirs.params.index], theirs.std_errors, 0.3)
    shares = ours.demand(FRAME)().shares
    np.testing.assert_allclose(shares, ours.shares(FRAME)["estimate"], atol=0.01)


@pytest.mark.slow
def test_a_term_in_a_bootstrap_and_in_a_sweep_gives_the_built_in_results():
    models = dc.Logit("0 + price", loyalty=dc.Smoothed()), dc.Logit("0 + price", terms=[Habit()])
    truth = {label: TRUTH[label] for label in ("price", "loyalty", "loyalty_decay")}
    panel = models[0].simulate(truth, small_panel(people=200, occasions=8))
    theirs, ours = (dc.bootstrap(fit(k, panel), 4, progress=False).std_errors for k in models)
    np.testing.assert_allclose(ours, theirs, 1e-2)
    theirs, ours = (dc.sweep(k, truth, panel, replications=4, progress=False) for k in models)
    np.testing.assert_allclose(ours.replications["estimate"], theirs.replications["estimate"], 1e-3)


def test_inventory_as_a_term_has_the_built_in_likelihood():
    rows = ROWS.assign(chosen=ROWS.chosen * (ROWS.brand != "c"))
    panel = dc.ChoicePanel.from_long(rows, occasion="day", outside="none")
    values = {"price": -0.4, "inventory": -0.8, "log_use_rate": -1.5, "first_stock": 0.6}
    np.testing.assert_allclose(
        loglik_at(dc.Logit("0 + price", terms=[Stock()]), panel, values),
        loglik_at(dc.Logit("0 + price", inventory=dc.Inventory()), panel, values),
    )


@pytest.mark.slow
def test_a_terms_normals_are_integrated_out_as_lasting_shocks_are():
    values, options = {"price": -1.0, "shock_sd": 1.1, "rho": 0.6}, {"integration": "frequency"}
    ours = dc.Model("0 + price", terms=[Shocks()], draws=64, **options)
    theirs = dc.Model("0 + price", ar1=True, draws=64, **options)
    np.testing.assert_allclose(loglik_at(ours, PANEL, values), loglik_at(theirs, PANEL, values))


@pytest.mark.parametrize(
    "random", [None, pytest.param({"log(price)": "-lognormal"}, marks=pytest.mark.slow)]
)
def test_columns_in_a_term_have_the_money_values_of_the_formula(random):
    values = {"feat": 0.7, "log(price)": 0.5 if random else -2.0, "price:feat": -0.1}
    values |= {"sd[log(price)]": 0.3} if random else {}
    ours = held_at(dc.Model("0 + feat", terms=[Curve()], random=random), PANEL, values)
    theirs = held_at(dc.Model("0 + log(price) + feat + price:feat", random=random), PANEL, values)
    changed = PANEL.assign(price=lambda k: k.price * 0.9)
    for quantity in (
        lambda result: result.willingness_to_pay()["estimate"],
        lambda result: result.willingness_to_pay(statistic="mean")["estimate"],
        lambda result: result.part_worths()["estimate"].sort_index(),
        lambda result: result.consumer_surplus(changed)["estimate"],
        lambda result: result.elasticities(),
    ):
        with collected_warnings():
            np.testing.assert_allclose(quantity(ours), quantity(theirs), 1e-4)


def test_a_scale_as_a_term_leaves_money_values_and_their_errors_alone():
    ours = fit(dc.Logit("price + feat", terms=[Scale()]), PANEL)
    theirs = fit(dc.Logit("price + feat", scale="income"), PANEL)
    assert ours.loglik == pytest.approx(theirs.loglik)
    table = theirs.willingness_to_pay().loc[["feat"]]
    np.testing.assert_allclose(ours.willingness_to_pay().loc[["feat"]], table, 1e-3)


def test_money_takes_the_slope_in_a_products_own_price():
    values = {"feat": 0.7, "relative": -2.0}
    result = held_at(dc.Logit("0 + feat", terms=[Relative()]), PANEL, values)
    dearest = ROWS.groupby(["id", "trip"]).price.transform("max")
    slope = (2.0 * (ROWS.price < dearest) / dearest).mean()
    assert result.willingness_to_pay().loc["feat", "estimate"] == pytest.approx(0.7 / slope)
    utility = np.exp(0.7 * ROWS.feat - 2.0 * ROWS.price / dearest)
    shares = utility / utility.groupby([ROWS.id, ROWS.trip]).transform("sum")
    assert result.loglik == pytest.approx(np.log(shares[ROWS.chosen == 1]).sum())


@pytest.mark.recovery
def test_a_random_coefficient_of_a_term_is_recovered_and_has_right_derivatives(x64):
    model = dc.MixedLogit("0 + price + feat", terms=[Habit()], **RANDOM)
    truth = {label: TRUTH[label] for label in model.labels(PANEL)}
    assert_recovers(fit(model, model.simulate(truth, small_panel(people=700, occasions=10))), truth)
    check_derivatives(model.likelihood(PANEL))


def test_a_function_of_the_index_is_a_distribution(tmp_path):
    model = dc.MixedLogit("0 + price", random={"price": lambda index: -jax.nn.softplus(index)})
    values = {"price": 0.4, "sd[price]": 1.2}
    nodes, weights = special.roots_hermitenorm(80)
    utility = -np.logaddexp(0, 0.4 + 1.2 * nodes) * ROWS.price.to_numpy()[:, None]
    totals = pd.DataFrame(np.exp(utility)).groupby([ROWS.id, ROWS.trip]).transform("sum")
    logs = (utility - np.log(totals))[ROWS.chosen == 1].groupby(ROWS.id).sum()
    expected = np.log(np.exp(logs) @ weights / weights.sum())
    np.testing.assert_allclose(loglik_at(model, PANEL, values), expected, atol=0.005)
    result = held_at(model, PANEL, values)
    mean = -np.logaddexp(0, 0.4 + 1.2 * nodes) @ weights / weights.sum()
    assert result.taste_moments().loc[("price", "mean"), "estimate"] == pytest.approx(mean)
    result.save(tmp_path / "own.fit")
    assert dc.load(tmp_path / "own.fit", like=model).predict(PANEL).equals(result.predict())


def test_a_penalty_is_a_ridge_regression():
    class Shrunk(dc.Term):
        reads = ("feat",)
        slope: float = dc.parameter(0.0)

        def __call__(self, utility, beta, state, x):
            return utility + self.slope * x["feat"]

        def penalty(self):
            return 10 * self.slope**2

    result = fit(dc.Logit("0 + price", terms=[Shrunk()]), PANEL)
    plain, (price, slope) = dc.Logit("0 + price + feat"), result.params

    def loglik(feat):
        return loglik_at(plain, PANEL, {"price": price, "feat": feat}).sum()

    assert (loglik(slope + 1e-5) - loglik(slope - 1e-5)) / 2e-5 == pytest.approx(20 * slope, 1e-3)
    assert result.loglik == pytest.approx(loglik(slope))


@pytest.mark.slow
@pytest.mark.parametrize("width, depth", [(3, 1), pytest.param(32, 2, marks=pytest.mark.recovery)])
@pytest.mark.optimised
def test_a_network_finds_the_money_value_of_a_linear_truth(width, depth):
    truth = {"price": -1.2, "feat": 0.9}
    panel = dc.Logit("0 + price + feat").simulate(truth, small_panel(people=900))
    with collected_warnings():
        result = fit(dc.Logit("0", terms=[network(width, depth, 0.5)]), panel)
        worth = result.willingness_to_pay().loc["feat"]
    assert worth["estimate"] == pytest.approx(0.75, abs=0.15)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_large_network_climbs_without_a_hessian_and_says_what_it_lacks():
    with collected_warnings():
        result = fit(dc.Logit("0", terms=[network(22, 2)]), PANEL)
        worth = result.willingness_to_pay().loc["feat"]
    linear = fit(dc.Logit("0 + price + feat"), PANEL)
    assert result.loglik > linear.loglik - 1 and worth["estimate"] > 0
    assert "no standard errors" in result.diagnostics["warnings"][0]
    assert np.isnan(worth["std_error"]) and result.std_errors.isna().all()
    assert "no standard errors" in str(result.summary()).replace("\n", " ")


def test_an_edited_variable_reaches_a_new_fit_and_cannot_reach_an_old_one():
    power = 1.0

    @jax.jit
    def powered(price):
        return price**power

    class Power(dc.Term):
        coefficients = {"b": 0.0}
        reads = ("price",)

        def __call__(self, utility, beta, state, x):
            return utility + beta["b"] * powered(x["price"])

    model = dc.Logit("0", terms=[Power()])
    first, before = fit(model, PANEL), digest(model)
    power = 2.0
    assert fit(model, PANEL).loglik == pytest.approx(fit(dc.Logit("0 + I(price**2)"), PANEL).loglik)
    assert digest(model) != before
    with pytest.raises(dc.DchoiceError, match="Power no longer computes"):
        first.marginal_effects("price")


def test_a_saved_fit_takes_its_term_from_like(tmp_path):
    model = dc.Logit("0 + feat", terms=[Relative()])
    result = held_at(model, PANEL, {"feat": 0.7, "relative": -2.0})
    result.save(path := tmp_path / "own.fit")
    assert dc.load(path, like=model).predict(PANEL).equals(result.predict())
    with pytest.raises(dc.DchoiceError, match="like=model"):
        dc.load(path)

    class Other(Relative):
        def __call__(self, utility, beta, state, x):
            return utility + beta["relative"] * x["price"]

    with pytest.raises(dc.DchoiceError, match="something other"):
        dc.load(path, like=dc.Logit("0 + feat", terms=[Other()]))


def _term(call=lambda self, utility, beta, state, x: utility + beta["b"] * x["price"], **more):
    members = {"coefficients": {"b": 1.0}, "reads": ("price",), "__call__": call} | more
    return type(dc.Term)("Mine", (dc.Term,), members)()


FAULTS = {
    r"Mine.__call__ must return a utility for each": {"call": lambda *own: own[1].sum()},
    r"Mine.reads: 'cost'": {"reads": ("price", "cost")},
    r"Mine.__call__ asks for 'feat'": {"call": lambda *own: own[1] + own[4]["feat"]},
    r"Mine.update must keep the state's structure": {"update": lambda *own: (own[2], own[2])},
    r"Mine.__call__ gives no finite": {
        "call": lambda *own: own[1] + jnp.log(own[4]["price"] - 1.2)
    },
    r"Mine has a coefficient or a field called 'feat'": {"coefficients": {"b": 0, "feat": 0}},
    r"Mine.__call__ fails.*jnp.where": {"call": lambda *own: own[1] if own[2]["b"] > 0 else 0},
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_wrong_term_is_named_with_its_method(message):
    with pytest.raises(dc.DchoiceError, match=message):
        fit(dc.Logit("feat", terms=[_term(**FAULTS[message])]), PANEL)
