"""Prices for one occasion, against reference values, closed forms and searches of a grid."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dchoice as dc
from dchoice.errors import collected_warnings
from dchoice.runtime import plans
from tests.decisions.oracle import BASE, SHELF, delta_errors, estimates, known, logit, nash, trips
from tests.support import fit, held_at, shared

pytestmark = pytest.mark.usefixtures("unoptimised")
THREE = pd.DataFrame(
    {"price": [2.0, 2.5, 3.0], "maker": ["x", "x", "y"], "c": [1, 0.8, 1.2]}, [*"abc"]
)
COSTS = THREE.c.to_numpy()


@pytest.fixture(scope="module")
def plain():
    model = dc.Logit("price")
    return fit(model, model.simulate(BASE | {"asc[c]": 1.5}, trips(brands="abc")))


def closed_form(p, owners, costs=COSTS, start=THREE.price):
    def utility(prices):
        return np.array([p[f"asc[{k}]"] for k in "abc"]) + p["price"] * prices

    prices = np.array(start, float)
    for _ in range(500):
        shares = logit(utility(prices))
        for own in owners:
            prices[own] += (costs[own] - 1 / p["price"] / (1 - shares[own].sum()) - prices[own]) / 2
    profits = [((prices - costs) * shares)[own].sum() for own in owners]
    surplus = np.log1p(np.exp(utility(prices)).sum()) / -p["price"]
    return np.array([*prices, *shares, 1 - shares.sum(), *profits, surplus])


def test_a_logit_has_its_closed_form_and_its_errors(plain):
    table = plain.equilibrium("maker", "c", THREE).tidy()
    assert_allclose(table.estimate, closed_form(plain.params, [[0, 1], [2]]), 1e-8)
    errors = delta_errors(plain, lambda p: closed_form(p, [[0, 1], [2]]))
    assert_allclose(table.std_error, errors, 1e-3)


@pytest.mark.slow
def test_arguments_may_be_spelled_in_many_ways(plain):
    usual = plain.equilibrium("maker", "c", THREE).tidy()
    for firms, costs, products in [
        (dict(THREE.maker), dict(THREE.c), THREE[["maker"]]),
        (["x", "x", "y"], [1, 0.8, 1.2], THREE.assign(price=9.0)),
        (THREE.maker[::-1], THREE.c[::-1], THREE.reset_index(names="product")),
        ("MAKER", "C", THREE[::-1]),
    ]:
        table = plain.equilibrium(firms, costs, products).tidy().loc[usual.index]
        assert_allclose(table, usual, 1e-4, 1e-7)
    with plans.forced(plans.ACCELERATOR):
        assert_allclose(plain.equilibrium("maker", "c", THREE).tidy(), usual, 1e-5)


def test_a_bound_or_no_firm_holds_a_price(plain):
    capped = plain.equilibrium(None, "c", THREE, bounds=(None, {"c": 2.0}))
    held = plain.equilibrium({"a": 1, "b": 2}, "c", THREE.assign(price=2.0))
    assert (capped.status, held.status) == ("at bound", "equilibrium")
    for found in capped, held:
        assert_allclose(
            estimates(found.prices), closed_form(plain.params, [[0], [1]], start=[2] * 3)[:3]
        )
        assert found.prices.std_error["c"] == 0


def test_implied_costs_diversion_and_a_merger(plain):
    def costs(p):
        shares = logit(
            np.array([p[f"asc[{k}]"] for k in "abc"]) + p["price"] * THREE.price.to_numpy()
        )
        return THREE.price.to_numpy() + 1 / p["price"] / (
            1 - shares @ (THREE.maker.to_numpy() == THREE.maker.to_numpy()[:, None])
        )

    def rise(p):
        return closed_form(p, [[0, 1, 2]], costs(p))[:3] - THREE.price

    table = plain.costs("maker", THREE)
    assert_allclose(
        table[["estimate", "std_error"]].T, [costs(plain.params), delta_errors(plain, costs)], 1e-3
    )
    assert_allclose(estimates(plain.equilibrium("maker", table, THREE).prices), THREE.price)
    merger = plain.merger("maker", {"c": "x"}, THREE)
    assert_allclose(merger.loc["price", "before"], THREE.price)
    assert_allclose(
        merger.loc["price"][["estimate", "std_error"]].T,
        [rise(plain.params), delta_errors(plain, rise)],
        1e-3,
    )
    assert merger.loc["profit", "estimate"].sum() > 0 > merger.loc["surplus", "upper"].item()
    shares = plain.shares(THREE).estimate
    ratios = plain.diversion_ratios(THREE).estimate["b"]
    assert_allclose(ratios, shares.drop("b") / (1 - shares["b"]))


@pytest.mark.slow
def test_the_camera_study_has_pyblps_prices():
    tastes = pd.read_csv(shared("camera_tastes_one_draw.csv"))
    rows = pd.read_csv(shared("bayesm_camera_long.csv")).join(
        tastes.add_prefix("b_").set_axis(range(1, 333)), on="id"
    )
    panel = dc.ChoicePanel.from_long(rows, "chosen", "alternative", "task", outside=5)
    model = dc.Logit("0 + " + " + ".join(f"b_{name}:{name}" for name in tastes))
    given = held_at(model, panel, dict.fromkeys(model.labels(panel), 1.0))
    brands = ["canon", "sony", "nikon", "panasonic"]
    cameras = pd.DataFrame(np.eye(4, 10), brands, tastes.columns).assign(pixels=1, price=1.5)
    before = given.equilibrium(None, 0.75, cameras)
    after = given.equilibrium(None, [0.75, 0.8, 0.75, 0.75], cameras.assign(swivel=[0, 1, 0, 0]))
    assert_allclose(estimates(before.prices), [1.255043, 1.160335, 1.272040, 1.120314], atol=1e-6)
    assert_allclose(estimates(after.prices), [1.213385, 1.595292, 1.235149, 1.114912], atol=1e-6)
    sony = after.change_from(before).loc[("profit", "sony")]
    assert_allclose(sony[["before", "after"]], [0.063195, 0.102432], atol=1e-6)


class Sticker(dc.Term):
    """A price above the last one that was seen hurts."""

    coefficients = {"sticker": -0.3}
    reads = ("price",)

    def init(self, beta, x):
        return x["price"]

    def __call__(self, utility, beta, state, x):
        return utility + beta["sticker"] * jnp.tanh(x["price"] - state)

    def update(self, beta, state, x, bought):
        return 0.5 * state + 0.5 * x["price"]


FAMILIES = {
    "nests": dc.NestedLogit("log(price) + price + feat", nests={"both": ["a", "b"]}),
    "traits and a scale": dc.Logit("price + price:rich", scale="rich"),
    "money": dc.MixedLogit("price", random={"price": "-lognormal"}, wtp="price", draws=8),
    "classes": dc.LatentClass(dc.Logit("price", loyalty=dc.Smoothed(0.5))),
    "first state": dc.MixedLogit(
        "price", random={"asc": "normal"}, loyalty=dc.LastChoice("stationary", states=2), draws=8
    ),
    "a term": dc.Logit("price", terms=[Sticker()]),
    "control": dc.Logit("price", endogenous=dc.ControlFunction("price ~ cost")),
    "probit": dc.Probit("price", person_effects=dc.Independent(), loyalty=dc.LastChoice(), draws=8),
    "learning": dc.BayesianLearningLogit("price", draws=8),
    "stockpiling": dc.StockpilingLogit("price"),
}
MARKS = dict.fromkeys(("money", "first state", "learning", "stockpiling"), pytest.mark.recovery)
MARKS["a term"] = ()


@pytest.mark.filterwarnings("ignore::dchoice.DchoiceWarning")
@pytest.mark.optimised
@pytest.mark.parametrize(
    "family", [pytest.param(k, marks=MARKS.get(k, pytest.mark.slow)) for k in FAMILIES]
)
def test_each_price_is_the_best_reply_under_the_fits_own_demand(family):
    model, people = FAMILIES[family], trips(16, 4)
    panel = dc.Logit("price").simulate(BASE, people)
    usual = {
        "price": -1.0,
        "log(price)": -0.5,
        "price:rich": 0.2,
        "scale[both]": 1.5,
        "log_use_rate": -1.0,
    }
    truth = {
        k: usual.get(k.partition("[class")[0], 0.3 + 0.03 * n)
        for n, k in enumerate(model.labels(panel))
    }
    truth |= {k: 1.5 for k in truth if k.startswith("nest")}
    given = held_at(model, panel, truth)
    found = given.equilibrium(None, 1.0, SHELF)
    assert "unbounded" not in found.status
    prices, demand = estimates(found.prices), given.demand(SHELF)
    noise = 4e-3 if family in ("money", "first state", "probit", "learning") else 1e-6
    assert_allclose(estimates(found.shares), demand({"price": prices}).shares, atol=noise)
    for j, step in enumerate(0.02 * np.eye(2)):
        low, middle, high = (
            (p[j] - 1) * float(demand({"price": p}).shares[j])
            for p in (prices - step, prices, prices + step)
        )
        assert abs(0.02 * (high - low) / 2 / (2 * middle - high - low)) < 1e-3 + 5 * noise


def two_classes(thrifty, lavish, share):
    model = dc.LatentClass(dc.Logit("price"))
    panel = dc.Logit("price").simulate(BASE, trips(16, 4))
    values = [thrifty[0], thrifty[0], thrifty[1], lavish[0], lavish[0], lavish[1]]
    labels = [f"{k}[class{c}]" for c in (1, 2) for k in BASE]
    truth = dict(zip(labels, values, strict=True)) | {
        "membership[class2]": np.log(share / (1 - share))
    }

    def profit(prices):
        chances = [logit(base + slope * prices) for base, slope in (thrifty, lavish)]
        return prices * ((1 - share) * chances[0] + share * chances[1])

    return held_at(model, panel, truth), profit


def test_doubts_about_sellers_are_warned_of(plain):
    with pytest.warns(dc.DchoiceWarning, match="differ only in letter case"):
        assert len(plain.equilibrium(["x", "X", "y"], "c", THREE).profits) == 2
    with pytest.warns(dc.DchoiceWarning, match="cannot be computed"):
        assert plain.costs([1, 1, 1], THREE, outside=False).isna().all(axis=None)


@pytest.mark.slow
def test_a_far_peak_of_profit_is_found():
    given, profit = two_classes((4, -4), (4, -0.2), 0.1)
    with pytest.warns(dc.DchoiceWarning, match="outside the data's range"):
        found = given.equilibrium({"a": 1}, 0, SHELF.iloc[:1].assign(price=1.0))
    grid = np.linspace(0, 40, 40_001)
    assert found.prices.estimate["a"] == pytest.approx(
        grid[profit(grid[:, None]).argmax()], abs=1e-3
    )
    assert found.status == "beyond the data" and found.prices.estimate["a"] > 10


def test_several_equilibria_are_reported():
    given, profit = two_classes((4, -4), (2, -0.5), 0.5)
    with pytest.warns(dc.DchoiceWarning, match="several equilibria"):
        ends = [given.equilibrium(None, 0, SHELF.assign(price=start)) for start in (0.7, 3.0)]
    assert (
        ends[0].status == "several"
        and ends[0].prices.estimate["a"] < ends[1].prices.estimate["a"] - 0.2
    )
    for prices in (estimates(found.prices) for found in ends):
        tried = np.column_stack([np.linspace(0, 20, 4000), np.full(4000, prices[1])])
        assert profit(tried)[:, 0].max() <= profit(prices)[0] + 1e-9


@pytest.mark.parametrize(("slope", "status"), [(0.01, "unbounded"), (3.0, "not found, unbounded")])
def test_buyers_who_like_high_prices_show_in_the_status(slope, status):
    given, _ = two_classes((2, -2), (-6 if slope < 1 else 0, slope), 0.02 if slope < 1 else 0.5)
    with collected_warnings() as warnings:
        found = given.equilibrium(None, 1.0, SHELF)
    assert found.status == status and found.prices.estimate.isna().all() == (slope > 1)
    assert any("Profit is unbounded" in k for k in warnings) and "Warning" in str(found)
    assert given.equilibrium(None, 1.0, SHELF, bounds=(1, 4)).status in ("equilibrium", "at bound")


@pytest.mark.slow
@pytest.mark.parametrize("term", ["maximum(price - 2.2, 0)", "I(price > 2.2)"])
def test_a_price_stops_at_a_kink_or_a_step(term):
    model = dc.Logit(f"price + {term}")
    given, _ = known(model, BASE | {model.labels(trips())[-1]: -2.0})
    found = given.equilibrium(None, 1.0, SHELF)
    assert (
        found.prices.estimate["a"] == pytest.approx(2.2, abs=1e-6) and found.status == "equilibrium"
    )


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore::dchoice.DchoiceWarning")
def test_a_posterior_has_an_equilibrium_for_each_draw():
    model = dc.HierarchicalLogit("price", random={"price": "-lognormal"})
    posterior = fit(model, dc.Logit("price").simulate(BASE, trips()), chains=2, warmup=50, draws=6)
    found, every = posterior.equilibrium(None, 1.0, SHELF, tastes="individual"), []
    for _, tastes in posterior.taste_draws().groupby("draw"):
        base, slopes = tastes[["asc[a]", "asc[b]"]].to_numpy(), tastes[["price"]].to_numpy()
        every.append(
            nash(
                lambda p, b=base, s=slopes: (p - 1) * logit(b + s * p).mean(axis=0),
                [2, 2],
                [[0], [1]],
            )
        )
    assert_allclose(
        found.prices[["estimate", "std_error"]].T,
        [np.mean(every, 0), np.std(every, 0, ddof=1)],
        1e-4,
    )
    usual = posterior.equilibrium(None, 1.0, SHELF)
    assert_allclose(estimates(usual.prices), estimates(found.prices), atol=0.15)
    with pytest.raises(dc.DchoiceError, match="one fit"):
        usual.change_from(found)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"firms": "owner"}, "Unknown `firms` column"),
        ({"firms": {"d": 1}}, "Unknown product in `firms`"),
        ({"firms": {"a": ["x", "y"]}}, "maps each product to its firm"),
        ({"firms": {}}, "no product on offer a firm"),
        ({"products": THREE.assign(maker=["x", None, "y"])}, "blank for 'b'"),
        ({"firms": {"a": 1}, "products": THREE[["c"]]}, "present price of 'b', 'c'"),
        ({"costs": {"a": 1}}, "no cost for 'b', 'c'"),
        ({"costs": [1, 2]}, "one for each"),
        ({"costs": "maker"}, "product a"),
        ({"costs": True}, "not True or False"),
        ({"bounds": 3}, "is a pair"),
        ({"bounds": (3, 2)}, "lower end first"),
        ({"price": "fare"}, "does not use 'fare'"),
        ({"discount": 1.5}, "from 0 to 1"),
        ({"strategies": "cournot"}, "Unknown `strategies`"),
        ({"products": trips()}, "frame of products"),
    ],
)
def test_bad_arguments_are_refused_by_name(plain, arguments, message):
    with pytest.raises(dc.DchoiceError, match=message):
        plain.equilibrium(**{"firms": "maker", "costs": "c", "products": THREE} | arguments)
