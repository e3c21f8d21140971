"""`fit.demand`, against predictions on changed tables and against finite differences."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import dchoice as dc
from dchoice.data.choices.panel import grid_of
from dchoice.data.formula.recoding import slopes_in
from dchoice.errors import collected_warnings
from tests.support import cases, differences, fit, held_at, long_table

pytestmark = pytest.mark.usefixtures("unoptimised")
ROWS = long_table(people=25).assign(size=lambda k: np.array([*"SML"])[(k.trip + k.id + k.feat) % 3])
PANEL = dc.ChoicePanel.from_long(ROWS)
FORMULAS = [
    "log(price):C(size) + 2:feat:price | income | sqrt(price)",
    "price + C(feat):price:C(size)",
    "poly(price, 3) + scale(log(price)):feat + center(price):center(income)",
    "bs(price, df=5):C(size, Sum()) + cr(price * feat + price, df=3)",
    "0 + bs(price, df=3, degree=1, include_intercept=True)",
    "lag(price, 2) + lag(price, fill=2) + stock(price, 0.6) + price:mundlak(price)",
    "maximum(price - reference(price, decay=0.4), 0) + abs(price - 2) + clip(price, None, 2.5)",
    "only(log(price), 'a', 'b') + I((size == 'L') * price**2) + where(price > 2, price, 1 / price)",
    "I(((price > 2) + (feat > 0)) * price) + I(price % 1) + boxcox(price, 0.5)",
    dc.Utility("b * price**k + c * feat / price", {"b": -1, "k": 1, "c": 1}),
]


def at_random(model, panel=PANEL):
    labels = model.labels(panel)
    values = np.random.default_rng(0).uniform(0.2, 0.6, len(labels))
    return held_at(model, panel, dict(zip(labels, values, strict=True)))


def pulled(price):
    """Other prices, within the range of a spline."""
    return 2 + 0.9 * (price - 2)


@pytest.mark.parametrize("formula", FORMULAS, ids=str)
def test_the_trees_of_a_formula_have_its_values_and_its_slopes(formula, x64):
    result = at_random(dc.Logit(formula))
    demand, grid = result.demand(), grid_of(PANEL)
    variables = result._coded.variables(grid, result._coded.design(grid))
    prices = variables.values("price").to_numpy()
    changes = dict([demand._change("price", pulled(demand.columns["price"]))])
    moved = np.asarray(jax.jit(type(demand)._moved)(demand, *demand._groups, changes).x)
    real = result._coded.design(grid).rows_of(np.arange(PANEL.n_people))[1]
    np.testing.assert_allclose(moved[real], variables.coded({"price": pulled(prices)}).x, atol=1e-9)
    inner = (
        (prices > prices.min())
        & (prices < prices.max())
        & ("cr(" not in str(formula) or prices < 2.9)
    )
    up, down = (variables.coded({"price": prices + step * inner}).x for step in (1e-6, -1e-6))
    with collected_warnings():
        slopes = slopes_in(variables, "price", moving=inner).x
    np.testing.assert_allclose(slopes, (up - down) / 2e-6, atol=1e-6)


MODELS = {
    "logit": dc.Logit("log(price) + feat", shifts={"feat": "income"}),
    "mixed": dc.MixedLogit("log(price) + feat", random={"feat": "normal"}, loyalty=dc.LastChoice()),
    "probit": dc.Probit("log(price) + feat", ar1=False),
    "classes": dc.LatentClass(dc.Logit("0 + log(price) + feat"), membership="income"),
}


@pytest.mark.parametrize("name", cases(MODELS, "mixed", "probit", "classes"))
def test_it_predicts_as_the_fit_does_and_has_two_derivatives(name, x64):
    result = at_random(MODELS[name])
    demand, changed = result.demand(), PANEL.assign(price=lambda k: pulled(k.price))
    prices = pulled(demand.columns["price"])
    past = {"baseline": PANEL} if name == "mixed" else {}
    found = jax.jit(demand)({"price": prices})
    predicted = result.predict(changed, **past)
    # A conditional prediction pools two runs, of which this function is the first.
    miss = np.sqrt(((found.probabilities - predicted.to_numpy()) ** 2).mean())
    assert miss == pytest.approx(predicted.attrs.get("simulation_error", 0), rel=0.1, abs=1e-10)
    np.testing.assert_allclose(demand().shares, result.shares()["estimate"], atol=2e-3)

    def profit(at):
        found = few({"price": jnp.append(at[0], jnp.full(2, 2.0))}, {label: at[1]})
        return (at[0] - 1) * found.shares[0]

    def gradient(at):
        value, slopes = jax.value_and_grad(profit)(at)
        return slopes, (value, slopes)

    # One program gives the value and both derivatives.
    few, label, at = result.demand(draws=16), result.params.index[-1], np.array([1.8, 0.4])
    expansion = jax.jit(jax.jacfwd(gradient, has_aux=True))
    hessian, (_, slopes) = expansion(at)
    for k, derivative in enumerate((slopes, hessian)):
        expected = differences(lambda at, k=k: np.asarray(expansion(at)[1][k]), at)
        np.testing.assert_allclose(derivative, expected, 1e-5, 1e-9)


def test_a_frame_of_products_has_the_shares_and_the_errors_of_the_simulator(x64):
    rows = ROWS.assign(chosen=ROWS.chosen * (ROWS.trip != 2))
    model = dc.Logit("log(price) + feat", shifts={"feat": "income"})
    result = fit(model, dc.ChoicePanel.from_long(rows, outside="none"))
    frame = pd.DataFrame({"price": [2.0, 1.5, 3.0], "feat": [1, 0, 1]}, ["b", "a", "new"])
    demand, dearer = result.demand(frame, constants={"new": 0.3}), frame.assign(price=[2.5, 1.5, 2])
    expected = result.shares(dearer, constants={"new": 0.3})
    assert demand.alternatives == tuple(expected.index)
    for prices in (dearer.price.to_numpy(), dearer.price[::-1], {"b": 2.5, "new": 2}):
        np.testing.assert_allclose(demand({"price": prices}).shares, expected["estimate"])
    table = result.derived(lambda params: demand({"price": dearer.price}, params).shares)
    np.testing.assert_allclose(table["std_error"], expected["std_error"], 1e-4)
    each = jax.vmap(lambda d, p: d({"price": p}).shares, (None, 0))(
        demand, np.tile(dearer.price, (2, 1))
    )
    np.testing.assert_allclose(each[1], expected["estimate"])


def test_the_expected_best_is_the_log_sum_and_traits_move_tastes(x64):
    model = dc.Logit("0 + price", shifts={"price": "income"})
    result = held_at(model, PANEL, dict(zip(model.labels(PANEL), (-1.0, 0.25), strict=True)))
    sums = np.exp(-0.5 * ROWS.price).groupby([ROWS.id, ROWS.trip]).sum()
    np.testing.assert_allclose(result.demand()({"income": 2.0}).expected_best, np.log(sums))


def test_one_demand_serves_both_precisions():
    demand = at_random(dc.Logit("0 + price")).demand()
    single = jax.jit(lambda price: demand({"price": price}).shares)(2.0)
    with jax.enable_x64(True):
        double = demand({"price": 2.0}, {"price": -1.0}).shares
    assert (single.dtype, double.dtype) == (np.float32, np.float64)
    np.testing.assert_allclose(single, double, 1e-6)


def test_another_fit_of_the_same_shape_is_not_traced_again():
    @jax.jit
    @chex.assert_max_traces(1)
    def share(demand, price):
        return demand({"price": price}).shares[0]

    model = dc.Logit("0 + price")
    shares = [share(held_at(model, PANEL, {"price": k}).demand(), np.arange(3.0)) for k in (-1, -2)]
    assert shares[0] < shares[1]


def test_what_it_cannot_change_is_refused():
    demand = at_random(dc.Logit("price + size + C(feat)")).demand()
    for columns, message in [
        ({"size": 1.0}, "as categories"),
        ({"feat": 1.0}, "as categories"),
        ({"cost": 1.0}, "'cost'"),
        ({"price": np.ones(5)}, "does not broadcast"),
        ({"price": {"d": 1.0}}, "'d'"),
        ({"price": "low"}, "must be numbers"),
    ]:
        with pytest.raises(dc.DchoiceError, match=message):
            demand(columns)
