"""PyBLP's tutorials, on the data of Nevo (2000), BLP (1995) and Petrin (2002) that it ships."""

import dataclasses
import warnings

import numpy as np
import pytest

import dchoice as dc
from bench import peer_markets
from tests.support import fit


def assert_close(found, printed, digits=6):
    np.testing.assert_allclose(np.array(found, float), printed, rtol=10.0**-digits, atol=6e-7)


@pytest.fixture(scope="module")
def cereal():
    model, markets, options = peer_markets.cereal()
    return fit(model, markets.assign(merged=lambda rows: rows.firm_ids.replace(2, 1)), **options)


def test_cereal_in_one_nest():
    instruments = dc.Instruments(f"prices ~ size + {peer_markets.numbered('demand', 20)}")
    model = dc.AggregateLogit("0 + prices", endogenous=instruments, nests="all")
    result = fit(model, peer_markets.cereal()[1].assign(all=1, size=24))
    assert_close(result.diagnostics["objective"], 203.271060)
    assert_close(result.tidy().iloc[:, :2], [[-1.173321, 0.397134], [0.982590, 0.013576]])
    pairs = result.elasticities("prices", long=True).estimate
    own = pairs[pairs.index.get_level_values(1) == pairs.index.get_level_values(2)]
    assert_close(own.mean(), -8.13685)


def test_cereals_costs_and_merger(cereal):
    with pytest.warns(dc.DchoiceWarning, match="4 of 2,256 implied costs are negative"):
        table = cereal.counterfactual("firm_ids", "merged").estimate
    before = table.xs("before", level="when")
    assert_close(before[["cost", "margin", "outside_diversion"]], [0.082359, 0.363866, 0.365820])
    assert_close(table["price", "percent"], 10.155169)
    assert_close(table["consumer_surplus"][:2], [0.0342467, 0.0295852])


def test_cereal_with_optimal_instruments(cereal):
    model, markets = cereal.optimal_instruments()
    result = fit(model, markets, steps=1, start=cereal.params)
    found = *result.tidy().loc["prices"][:2], result.params["sd[prices]"]
    assert_close(found, [-31.403341, 4.526848, 3.002222], 5)


@pytest.mark.recovery
def test_automobiles_with_supply():
    model, markets, options = peer_markets.automobiles()
    opening = fit(model, markets, steps=1, fixed=options["start"])
    assert_close(opening.diagnostics["objective"], 833.827019)
    result = fit(model, markets, **options)
    found = result.diagnostics["objective"], result.params["prices:I(1 / income)"]
    assert_close(found, [497.335661, -44.842955], 5)
    assert_close(result.std_errors["prices:I(1 / income)"], 9.217, 4)
    assert_close(result.outcomes(only="own_elasticity").estimate, [-3.92763], 5)


@pytest.mark.recovery
def test_minivans_at_petrins_values_and_at_the_end():
    model, markets, options = peer_markets.minivans()
    with warnings.catch_warnings(action="ignore"):
        opening = fit(dataclasses.replace(model, supply=None), markets, fixed=options["start"])
    assert_close(opening.residuals().mean_utility.mean(), -50.693567)
    assert_close(
        opening.micro_moments().predicted[["age | mi", "bought | mid"]], [0.771455, 0.073371]
    )
    table = fit(model, markets, **options).tidy().iloc[:, :2]
    printed = {"prices:I(low / income)": (-3.9, 0.36), "prices:I(high / income)": (-24, 2.4)}
    printed |= {"sd[fwd]": (1.6, 0.37), "sd[air]": (-1.3, 1.1), "mi:I(log(fs) * fv)": (0.42, 0.052)}
    printed |= {"constant": (-8.9, 1.4), "cost[log(q)]": (-0.069, 0.0067)}
    for label, pair in printed.items():
        assert tuple(float(f"{value:.2g}") for value in table.loc[label]) == pair
