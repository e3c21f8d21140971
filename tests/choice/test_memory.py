"""Habit, learning and inventory together; the first choice; and shocks in calendar time."""

import dataclasses
import functools
import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import dchoice as dc
from bench import mechanisms_design as design
from dchoice.choice.models.base import encode
from dchoice.runtime import plans
from tests.support import (
    assert_recovers,
    check_derivatives,
    check_predictions,
    dense_logit,
    fit,
    held_at,
    loglik_at,
    long_table,
)

pytestmark = pytest.mark.usefixtures("unoptimised")
ALL = design.truth(design.MECHANISMS)
PARTS = {"loyalty": dc.Smoothed(), "learning": dc.Learning(), "inventory": dc.Inventory("units")}
FULL = dc.MixedLogit("price", random={"asc": "normal"}, draws=64, **PARTS)
STOCK = {k: v for k, v in design.truth(["inventory"]).items() if not k.startswith("sd")}


def rows_of(params=ALL, people=8, trips=10):
    return design.table(params, design.choice_sets(people, trips, 0), 0)


def wide(rows, **options):
    return dc.ChoicePanel.from_wide(rows, occasion="day", outside="none", **options)


@functools.cache
def sobol_normals(dimensions, count):
    return special.ndtri(stats.qmc.Sobol(dimensions, bits=52, seed=0).random(count).T.copy())


def by_hand(rows, p, count=1):
    """Each household's log-likelihood, by SciPy's Sobol points and updating trip by trip."""
    found = []
    surprise = np.array([0, p.get("surprise[b]", 0), p.get("surprise[c]", 0)], float)
    surprise[0], prior, noise = (
        -surprise.sum(),
        p.get("prior_sd", 0) ** 2,
        p.get("experience_sd", 1),
    )
    for _, own in rows.sort_values("day").groupby("id"):
        normals = iter(sobol_normals(4 + len(own), count))

        def taste(label, normals=normals):
            return p[label] + p.get(f"sd[{label}]", 0) * next(normals)

        mean, variance = np.array([taste(f"asc[{k}]") for k in "abc"]), np.full(3, 1.0 * prior)
        quality, rate = mean + surprise[:, None], np.exp(taste("log_use_rate"))
        loyalty, stock, total, last = np.zeros(3), p["first_stock"], 0, own.day.iloc[0]
        for _, trip in own.iterrows():
            stock, last = stock * np.exp(-rate * (trip.day - last)), trip.day
            shared = p["price"] * trip[["price.a", "price.b", "price.c"]].to_numpy(float)
            shared += (
                p.get("loyalty", 0) * loyalty - p.get("risk_aversion", 0) * (variance - prior) / 2
            )
            odds = np.exp(mean + shared[:, None] + p["inventory"] * stock)
            j = "abcn".index(trip.choice[0])
            total = total + np.log((odds[j] if j < 3 else 1) / (1 + odds.sum(axis=0)))
            if j < 3:
                gain = variance[j] / (variance[j] + noise**2)
                mean[j] += gain * (quality[j] + noise * next(normals) - mean[j])
                variance[j] *= 1 - gain
                loyalty += (1 - p.get("loyalty_decay", 0)) * (np.eye(3)[j] - loyalty)
                stock = stock + trip.units
        found.append(special.logsumexp(total) - np.log(count))
    return np.array(found)


def test_the_stock_follows_the_calendar_in_any_units():
    rows, model = rows_of(STOCK | design.STATIC), dc.Logit("price", inventory=dc.Inventory("units"))
    expected = by_hand(rows, STOCK)
    np.testing.assert_allclose(loglik_at(model, wide(rows), STOCK), expected)
    dated = rows.assign(
        day=pd.Timestamp("2024-01-01") + pd.to_timedelta(rows.day * 12, "h"),
        units=(16 * rows.units).where(rows.choice != "none"),
    )
    other = {"inventory": -0.9 / 16, "first_stock": 24, "log_use_rate": -3 + np.log(2)}
    found = loglik_at(model, wide(dated.sample(frac=1, random_state=0)), STOCK | other)
    np.testing.assert_allclose(found, expected)
    money = {k: v / 2 if k.startswith(("asc", "inv")) else v for k, v in STOCK.items()}
    in_money = dataclasses.replace(model, wtp="price")
    np.testing.assert_allclose(loglik_at(in_money, wide(rows), money), expected)


def test_all_three_with_random_tastes_and_rates_match_independent_draws(x64):
    p, rows = ALL | {"sd[log_use_rate]": 0.5}, rows_of()
    model = dataclasses.replace(FULL, random={"asc": "normal", "log_use_rate": "normal"}, draws=512)
    np.testing.assert_allclose(loglik_at(model, wide(rows), p), by_hand(rows, p, 2**16), atol=0.03)


@pytest.mark.slow
def test_every_combination_is_the_full_model_with_the_rest_switched_off(x64):
    off = {"loyalty": {"loyalty": 0}, "learning": {"prior_sd": 0}, "inventory": {"inventory": 0}}
    for absent in itertools.chain(*(itertools.combinations(PARTS, k) for k in (0, 1, 2))):
        model = dataclasses.replace(FULL, draws=1024, **dict.fromkeys(absent))
        truth = ALL | {k: 0 for name in absent for k in off[name]}
        rows = rows_of(truth, people=4, trips=20)
        own = {k: ALL[k] for k in model.labels(wide(rows))}
        expected = by_hand(rows, truth, 2**16 if "learning" in absent else 2**20)
        np.testing.assert_allclose(loglik_at(model, wide(rows), own), expected, atol=0.02)
    likelihood = FULL.likelihood(wide(rows))
    check_derivatives(likelihood)


@pytest.mark.optimised
def test_simulated_households_are_those_of_the_design_and_so_is_the_split():
    shelf = design.choice_sets(50, 16, 0)
    result = held_at(FULL, wide(design.table(ALL, shelf, 0)), ALL)
    with pytest.warns(dc.DchoiceWarning, match="has not ended"):
        found = result.promotion("a", {"price": -0.8}, occasion=6, horizon=10, draws=0, paths=4000)
    many = {k: np.concatenate([v] * 2000, axis=1) for k, v in shelf.items()}
    counts = (design.choices(ALL, many, 0)[..., None] == np.arange(4)).sum(axis=1) / 2000
    np.testing.assert_allclose(found.baseline, counts, atol=0.35)
    expected = design.split(ALL, shelf, 0.8, 6, 2000)
    np.testing.assert_allclose(found.split.estimate, expected, atol=0.04)
    assert found.split.estimate.sum() == pytest.approx(1)


@pytest.mark.recovery
def test_the_full_model_recovers_the_truth_and_the_tests_find_what_is_there(tmp_path):
    panel = wide(rows_of(people=300, trips=40))
    result = fit(FULL, panel)
    assert_recovers(result, ALL)
    check_predictions(result, panel, tmp_path, error=15)
    assert (dc.mechanism_tests(result, progress=False).p_value < 1e-3).all()


def test_a_mechanism_that_is_absent_is_not_found():
    truth = design.truth(["inventory"]) | {f"sd[asc[{k}]]": 0 for k in "abc"}
    panel = wide(rows_of(truth, 150, 20))
    model = dc.Logit("price", loyalty=dc.LastChoice("observed"), inventory=dc.Inventory("units"))
    table = dc.mechanism_tests(model, panel, progress=False)
    assert table.df.tolist() == [1, 4] and table.reached.all()
    assert table.p_value["habit"] > 0.01 > 1e-6 > table.p_value["inventory"]
    assert table.bic_gain["habit"] < 0 < table.bic_gain["inventory"]
    without = fit(dataclasses.replace(model, inventory=None), panel)
    expected = 2 * (fit(model, panel).loglik - without.loglik)
    assert table.statistic["inventory"] == pytest.approx(expected)


def test_profit_and_the_dip_follow_from_the_counts():
    model, panel = dc.Logit("price", inventory=dc.Inventory("units")), wide(rows_of(people=40))
    result, options = held_at(model, panel, STOCK), {"draws": 0, "paths": 200, "horizon": 7}
    margins = {"a": 0.8, "b": 0.3}
    found = result.promotion("a", {"price": -0.5}, duration=2, margins=margins, **options)
    for horizon, cause in ((1, "has not ended"), (20, "no occasion 22")):
        with pytest.warns(dc.DchoiceWarning, match=f"{cause}.*cut short"):
            result.promotion("a", {"price": -0.5}, **options | {"horizon": horizon})
    gain = found.promoted - found.baseline
    earned = 0.8 * gain.a + 0.3 * gain.b
    during = earned.loc[2:3].sum() - 0.5 * found.promoted.a.loc[2:3].sum()
    np.testing.assert_allclose(
        found.profit.estimate, [during, earned.loc[4:].sum(), during + earned.loc[4:].sum()]
    )
    np.testing.assert_allclose(
        found.dip.estimate, [-gain.a[4] / found.baseline.a[4], -gain.a.loc[4:].sum()]
    )
    assert len(gain) == 10 and found.dip.estimate["next"] > 0
    lasting = result.promotion("a", {"price": -0.5}, duration=None, **options)
    assert (lasting.lift.estimate > 0).all() and lasting.split.estimate["cannibalisation"] == 0
    assert lasting.lift.estimate.iloc[-1] < lasting.lift.estimate.iloc[0]
    both = dc.compare({"temporary": found, "permanent": lasting}).estimates
    np.testing.assert_allclose(
        both.loc["split: switching"], [k.split.estimate.iloc[0] for k in (found, lasting)]
    )
    assert found.simulation_error > 0
    with pytest.raises(dc.DchoiceError, match="lacks the promoted"):
        result.promotion("a", {"price": -0.5}, margins={"b": 1})


def test_a_history_and_a_withdrawn_brand_hand_their_stock_on():
    rows = rows_of().sort_values(["id", "day"])
    result = held_at(dc.Logit("price", inventory=dc.Inventory("units")), wide(rows), STOCK)
    is_late = (rows.groupby("id").cumcount() >= 5).to_numpy()
    found = result.predict(wide(rows[is_late]), history=wide(rows[~is_late]))
    np.testing.assert_allclose(found, result.predict()[is_late])
    scenario = wide(rows).without("b")
    np.testing.assert_allclose(
        result.predict(scenario), result.predict(scenario, baseline=wide(rows))
    )
    with pytest.raises(dc.DchoiceError, match="must hold numbers, as it did"):
        result.predict(wide(rows.assign(day=pd.to_datetime(rows.day, unit="D"))))


def test_new_products_meet_the_stock_that_the_past_has_left():
    rows = rows_of().sort_values(["id", "day"])
    result = held_at(dc.Logit("price", inventory=dc.Inventory("units")), wide(rows), STOCK)
    found = result.shares(pd.DataFrame({"price": [1.5, 2.0, 2.0]}, list("abc"))).estimate
    # They come the median wait after each household's last trip.
    later = rows.groupby("id").tail(1).assign(**{"price.a": 1.5, "price.b": 2.0, "price.c": 2.0})
    later["day"] += rows.groupby("id").day.diff().median()
    np.testing.assert_allclose(found, result.predict(wide(later), history=wide(rows)).mean())
    products = pd.DataFrame({"price": 2.0}, list("abc"))
    curve = result.price_response(products, "a", [3.0, 2.0, 1.5, 1.0], cost=1).shares
    np.testing.assert_allclose(curve.estimate.loc[1.5], found)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["stock", "first", "calendar", "ahead"])
def test_one_program_on_the_accelerators_plan_gives_the_same_fits(name):
    model, truth = {
        "stock": (dc.Logit("price", inventory=dc.Inventory("units")), STOCK),
        "first": (
            dc.Logit("price", loyalty=dc.Smoothed(0.6, initial="conditioned")),
            STOCK | FIRST,
        ),
        "calendar": (
            dc.Probit("price", ar1=True, clock="calendar", draws=32),
            STOCK | {"rho": 0.9},
        ),
        "ahead": (dc.StockpilingLogit("price", states=3), STOCK | {"holding_cost": 0.1}),
    }[name]
    panel = wide(rows_of(people=60, trips=12))
    truth = {k: (truth | design.STATIC)[k] if k in truth else 0 for k in model.labels(panel)}

    def estimates(batched):
        with dc.errors.collected_warnings():
            result = dc.sweep(model, truth, panel, replications=2, batched=batched, progress=False)
        return result.replications[["estimate", "std_error"]].dropna()

    plain = estimates(False)
    with plans.forced(plans.ACCELERATOR):
        joined = estimates(True)
    assert len(plain) and ((joined.estimate - plain.estimate).abs() < 0.1 * plain.std_error).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"units": -1}, "cannot be negative"),
        ({"units": 0}, "no positive quantity"),
        ({"day": lambda rows: "trip " + rows.day.astype(str)}, "follows calendar time"),
    ],
)
def test_inventory_refuses_what_it_cannot_follow(change, message):
    with pytest.raises(dc.DchoiceError, match=message):
        FULL.labels(wide(rows_of().assign(**change)))


def test_inventory_needs_trips_without_a_purchase_and_no_law_of_the_first_state():
    with pytest.raises(dc.DchoiceError, match="no trips without a purchase"):
        dc.Logit("price", inventory=dc.Inventory()).labels(dc.ChoicePanel.from_long(long_table()))
    with pytest.raises(dc.DchoiceError, match="no closed-form law"):
        dc.Logit("price", loyalty=dc.LastChoice("stationary"), learning=dc.Learning())


FIRST = {"asc[b]": 0.2, "asc[c]": -0.3, "price": -1.0, "loyalty": 0.8, "first_loyalty": 0.5}
FIRST |= {"first_choice[a]": 0.4, "first_choice[b]": 0.9, "first_choice[c]": -0.2}


def test_the_first_choice_shifts_its_brand_in_every_form(tmp_path):
    rows = long_table(people=30)
    panel = dc.ChoicePanel.from_long(rows)
    first = rows.id.map(rows.query("trip == 0 and chosen == 1").set_index("id").brand) == rows.brand
    shift = rows.brand.map(lambda k: FIRST[f"first_choice[{k}]"]) + 0.5 * 0.6 ** (rows.trip - 1.0)
    # The first trip's choice is made certain, so that it leaves the likelihood.
    rows["shift"] = np.where(rows.trip == 0, 1e3 * rows.chosen, first * shift)
    expected = dense_logit(
        rows,
        lambda row, state: FIRST.get(f"asc[{row.brand}]", 0) - row.price + 0.8 * state + row.shift,
        decay=0.6,
    )
    model = dc.Logit("price", loyalty=dc.Smoothed(0.6, initial="conditioned"))
    np.testing.assert_allclose(loglik_at(model, panel, FIRST), expected, atol=1e-9)
    assert held_at(model, panel, FIRST).loglik == pytest.approx(expected.sum())
    np.testing.assert_allclose(
        held_at(model, panel, FIRST).held_out_loglik(panel), expected, atol=1e-9
    )


def stationary_panel(loyalty, shocks, people=1000, trips=6):
    rng = np.random.default_rng(0)
    tastes, state, tables = 1.2 * rng.normal(size=(people, 3)), np.zeros((people, 3)), []
    for trip in range(-30, trips):
        prices = rng.uniform(1, 3, (people, 3))
        choice = (tastes - prices + 1.5 * state + getattr(rng, shocks)(size=(people, 3))).argmax(1)
        state += (1 - getattr(loyalty, "decay", 0)) * (np.eye(3)[choice] - state)
        table = pd.DataFrame(prices, columns=["price.0", "price.1", "price.2"])
        tables += [table.assign(id=np.arange(people), choice=choice)] * (trip >= 0)
    return dc.ChoicePanel.from_wide(pd.concat(tables))


@pytest.mark.recovery
@pytest.mark.parametrize("loyalty", [dc.LastChoice(), dc.Smoothed(0.6)], ids=["last", "smoothed"])
@pytest.mark.parametrize("shocks", ["gumbel", "normal"])
def test_conditioning_on_the_first_choice_removes_the_bias(loyalty, shocks):
    panel, z = stationary_panel(loyalty, shocks), {}
    for initial in ("zero", "observed", "conditioned"):
        own = dataclasses.replace(loyalty, initial=initial)
        model = dc.MixedLogit("price", random={"asc": "normal"}, covariance=dc.Full(), loyalty=own)
        if shocks == "normal":
            model = dc.Probit("price", person_effects=dc.Independent(), loyalty=own, draws=64)
        # Without the correction, loyalty can take the whole of the person effects.
        with dc.errors.collected_warnings() as warnings:
            worth = fit(model, panel).derived(lambda p: -p["loyalty"] / p["price"]).iloc[0]
        z[initial] = abs(worth.estimate - 1.5) / worth.std_error
    assert not warnings
    assert z["conditioned"] < 3 < max(z["zero"], z["observed"])


def gapped(people=5, times=(1, 2, 6)):
    rows = long_table(people, len(times), ragged=False, brands=["a", "b"])
    return rows.assign(trip=np.array(times)[rows.trip])


@pytest.mark.parametrize("rho", [0.8, -0.6])
def test_a_probits_shocks_fade_over_the_calendar(rho):
    rows, p = gapped(), {"asc[b]": 0.3, "price": -0.7, "rho": rho}
    times, expected = np.array([1, 2, 6]), []
    for _, own in rows.groupby("id"):
        gaps = 0.3 - 0.7 * np.diff(own.price.to_numpy().reshape(-1, 2))[:, 0]
        sign = 2 * own.chosen.to_numpy()[1::2] - 1
        covariance = np.outer(sign, sign) * rho ** np.abs(times[:, None] - times)
        expected.append(stats.multivariate_normal(cov=covariance).logcdf(sign * gaps))
    model, panel = (
        dc.Probit("price", ar1=True, clock="calendar", draws=2048),
        dc.ChoicePanel.from_long(rows),
    )
    np.testing.assert_allclose(loglik_at(model, panel, p), expected, atol=5e-3)
    if rho > 0:
        result = held_at(model, panel, p)
        assert result.loglik == pytest.approx(sum(expected), abs=0.01)
        np.testing.assert_allclose(result.held_out_loglik(panel), expected, atol=0.03)


def test_a_logits_shocks_fade_as_if_the_missing_trips_were_not_seen():
    rows, p = gapped(), {"asc[b]": 0.3, "price": -0.7, "shock_sd": 1.5, "rho": 0.8}
    times, rng, expected = np.array([1, 2, 6]), np.random.default_rng(0), []
    covariance = 2 * 1.5**2 * 0.8 ** np.abs(times[:, None] - times)
    shocks = rng.multivariate_normal(np.zeros(3), covariance, 200_000)
    for _, own in rows.groupby("id"):
        gaps = 0.3 - 0.7 * np.diff(own.price.to_numpy().reshape(-1, 2))[:, 0] + shocks
        sign = 2 * own.chosen.to_numpy()[1::2] - 1
        expected.append(np.log(special.expit(sign * gaps).prod(axis=1).mean()))
    model = dc.MixedLogit("price", ar1=True, clock="calendar", draws=4096)
    np.testing.assert_allclose(
        loglik_at(model, dc.ChoicePanel.from_long(rows), p), expected, atol=0.02
    )


@pytest.mark.recovery
def test_calendar_shocks_are_recovered_and_their_paths_have_the_right_slopes(x64):
    truth = {"asc[b]": 0.3, "price": -0.7, "rho": 0.8}
    model = dc.Probit("price", ar1=True, clock="calendar", draws=64)
    panel = model.simulate(truth, dc.ChoicePanel.from_long(gapped(800, (1, 2, 6, 7, 15))))
    for method in ("msl", "msm"):
        assert_recovers(fit(model, panel, method=method), truth)
    check_derivatives(model.likelihood(panel.select(range(10))))


def test_uneven_gaps_warn_unless_the_clock_is_stated():
    panel = dc.ChoicePanel.from_long(gapped(times=(1, 2, 50)))
    for kind in (dc.Probit, dc.MixedLogit):
        with pytest.warns(dc.DchoiceWarning, match="run from 1 to 48.*clock='calendar'"):
            kind("price", ar1=True).labels(panel)
        assert "rho" in kind("price", ar1=True, clock="occasions").labels(panel)
        with pytest.raises(dc.DchoiceError, match="Add ar1=True"):
            dc.Probit("price", clock="calendar")


def test_a_lognormal_effect_of_the_stock_is_not_taken_for_a_positive_one():
    random = {"asc": "normal", "inventory": "-lognormal"}
    model = dc.MixedLogit(
        "price", random=random, covariance=dc.Factors(1), inventory=dc.Inventory()
    )
    coded = encode(model, wide(rows_of()))[0]
    assert coded.caveats(np.full(len(coded.parameters.labels), 0.5)) == []


def test_the_tests_take_a_series_of_starting_values():
    model, panel = dc.Logit("price", loyalty=dc.LastChoice()), wide(rows_of(people=30))
    first = fit(model, panel)
    found = dc.mechanism_tests(model, panel, start=first.params, progress=False)
    pd.testing.assert_frame_equal(found, dc.mechanism_tests(first, progress=False), atol=1e-5)
