"""Two ways to write one model give the same estimates and errors of everything that is quoted."""

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import dchoice as dc
from tests.support import fit

pytestmark = pytest.mark.slow
SEEDS = [1, 2]
HOUSEHOLDS, PEOPLE, TRIPS = 50, 90, 6
CURVED, PLAIN = "price * feat + x + I(x**2)", "price + feat + x"


@functools.cache
def table(seed):
    """Choices of three brands or an opt-out. Some people are exact copies of one household."""
    rng = np.random.default_rng(seed)
    shape = HOUSEHOLDS, TRIPS, 4
    household, trip, brand = np.indices(shape)
    buy, income = brand < 3, rng.normal(1, 1, HOUSEHOLDS)[household]
    price, x = rng.uniform(1, 3, shape) * buy, rng.uniform(1, 4, shape) * buy
    feat = rng.binomial(1, 0.4, shape) * buy
    offered = (brand != 2) | (rng.random(shape) < 0.8)
    liking = rng.normal(1.5, 1.5, HOUSEHOLDS)[household]
    utility = buy - (1.3 - 0.2 * income) * price + (liking - 0.4 * price) * feat + x - 0.15 * x**2
    utility = np.where(offered, utility + rng.gumbel(size=shape), -np.inf)
    columns = {"household": household, "trip": trip, "brand": np.array([*"abc", "none"])[brand]}
    columns |= {"buy": 1 * buy, "price": price, "feat": feat, "x": x, "income": income}
    columns |= {"chosen": utility == utility.max(axis=-1, keepdims=True)}
    rows = pd.DataFrame({name: values[offered] for name, values in columns.items()})
    copied = np.r_[:HOUSEHOLDS, rng.integers(HOUSEHOLDS, size=PEOPLE - HOUSEHOLDS)]
    return pd.DataFrame({"id": range(PEOPLE), "household": copied}).merge(rows)


def with_outside(rows, **options):
    return dc.ChoicePanel.from_long(rows[rows.buy == 1], outside="none", **options)


def with_opt_out(rows):
    return dc.ChoicePanel.from_long(rows)


def weighted(rows):
    copies = rows.groupby("household").id.transform("nunique")
    return with_outside(rows.assign(copies=copies)[rows.id < HOUSEHOLDS], weight="copies")


def shuffled(rows):
    """Other row order, and labels that put the brands in another order."""
    return with_outside(rows.sample(frac=1, random_state=0).replace({"brand": {"a": "z"}}))


class Spelling(NamedTuple):
    """`labels` gives the first spelling's name for a row, with a factor if the unit differs."""

    model: object
    panel: object = with_outside
    labels: tuple = ()
    fixed: tuple = ()
    # The rows of willingness to pay that the two spellings do not share.
    own_rows: tuple = ()


def logit(formula, *labels, **options):
    return Spelling(dc.Logit(formula, **options), labels=labels)


def random_feat(**options):
    return dc.MixedLogit(
        PLAIN, random={"feat": "normal"}, integration="quadrature", draws=16, **options
    )


LOYAL = {"loyalty": dc.Smoothed(0.5)}
SHIFTED = "price + feat + x + price:income + feat:income + x:income"
CENTRED_X = ("center(x)", "x", 1), ("I(center(x) ** 2)", "I(x ** 2)", 1)
NESTS, UNNESTED = {"ab": ["a", "b"]}, (("nest_scale[ab]", 1.0),)

# The first of each group is what the others are held against.
GROUPS = {
    "curved": {
        "": logit(CURVED),
        "centred price": logit("center(price) * feat + x + I(x**2)"),
        "standardised price": logit("scale(price) * feat + x + I(x**2)"),
        "price in cents": logit("I(100 * price) * feat + x + I(x**2)"),
        "a product in I()": logit("price + feat + I(price * feat) + x + I(x**2)"),
        "centred feature": logit("price * center(feat) + x + I(x**2)", ("center(feat)", "feat", 1)),
        "centred square": logit("price * feat + center(x) + I(center(x)**2)", *CENTRED_X),
        "rescaled square": logit(
            "price * feat + I(x / 10) + I((x / 10)**2)",
            ("I(x / 10)", "x", 0.1),
            ("I((x / 10) ** 2)", "I(x ** 2)", 0.01),
        ),
        "relabelled and shuffled": Spelling(dc.Logit(CURVED), shuffled),
        "an opt-out for the outside option": Spelling(dc.Logit(CURVED, "none"), with_opt_out),
        "price only when buying": Spelling(
            dc.Logit("price:buy + feat + price:feat + x + I(x**2)", "none"), with_opt_out
        ),
        "another base": Spelling(dc.Logit(CURVED, "b"), with_opt_out, own_rows=("asc",)),
        "weights for copies": Spelling(dc.Logit(CURVED), weighted),
    },
    "traits": {
        "": logit(SHIFTED),
        "centred trait": logit(SHIFTED.replace("income", "center(income)"))._replace(
            own_rows=("feat:", "x:")
        ),
        "shifts": logit(PLAIN, shifts=dict.fromkeys(["price", "feat", "x"], "income"))._replace(
            own_rows=("feat:", "x:")
        ),
    },
    "loyal": {
        "": logit(PLAIN, **LOYAL),
        "centred price": logit("center(price) + feat + x", **LOYAL),
        "money space": logit(PLAIN, wtp="price", **LOYAL),
        "one class": Spelling(dc.LatentClass(dc.Logit(PLAIN, **LOYAL), 1)),
        "nests of scale one": Spelling(dc.NestedLogit(PLAIN, nests=NESTS, **LOYAL), fixed=UNNESTED),
    },
    "random": {
        "": Spelling(random_feat()),
        "money space and nests of scale one": Spelling(
            random_feat(wtp="price", nests=NESTS), fixed=UNNESTED
        ),
    },
}


@functools.cache
def quoted(group, name, seed):
    """Each quantity's table, under the first spelling's labels."""
    spelling = GROUPS[group][name]
    panel = spelling.panel(table(seed))
    result = fit(spelling.model, panel, fixed=dict(spelling.fixed))
    worth = result.willingness_to_pay()
    for label, usual, factor in spelling.labels:
        worth.loc[label] *= factor
        worth = worth.rename({label: usual})
    dearer = panel.assign(price=lambda rows: rows.price * np.where(rows.brand == "b", 1.2, 1))
    predicted = result.predict()
    tables = {
        "willingness to pay": worth.filter(regex=r"(?<!\[class1\])$", axis=0),
        "effect of price": result.marginal_effects("price"),
        "surplus of a rise": result.consumer_surplus(dearer).to_frame().T,
        "surplus of a loss": result.consumer_surplus(panel.without("b")).to_frame().T,
        "predictions": predicted[predicted.index.get_level_values(0) < HOUSEHOLDS],
    }
    if group == "loyal":
        tables["loyalty value"] = result.loyalty_value().to_frame().T
    else:
        tables["elasticities"] = result.elasticities(level=0.95)
    for variable in {"curved": ["feat", "x"], "traits": ["income"]}.get(group, []):
        tables[f"effect of {variable}"] = result.marginal_effects(variable)
    renamed = {"z": "a", "asc[z]": "asc[a]"}
    return {name: each.rename(index=renamed, columns=renamed) for name, each in tables.items()}


@pytest.mark.parametrize(
    ("group", "name", "seed"),
    [
        pytest.param(group, name, seed, marks=[pytest.mark.slow] * (group == "random"))
        for group in GROUPS
        for name in filter(None, GROUPS[group])
        for seed in SEEDS[: 1 if group == "random" else None]
    ],
)
def test_equivalent_spellings_give_equal_estimates_and_errors(group, name, seed, request):
    if group == "random":
        request.getfixturevalue("few_points")
    usual, other = quoted(group, "", seed), quoted(group, name, seed)
    for quantity, expected in usual.items():
        found = other[quantity]
        if quantity == "predictions":
            pd.testing.assert_frame_equal(found, expected, check_like=True, rtol=0, atol=2e-4)
            continue
        if quantity == "willingness to pay":
            own = GROUPS[group][name].own_rows
            found, expected = (each[~each.index.str.startswith(own)] for each in (found, expected))
        if quantity.startswith(("effect", "elasticities")) and found.index.nlevels > 1:
            # An opt-out has variables of its own, which an outside option has not.
            found = found.drop("none", level=int(quantity == "elasticities"), errors="ignore")
        assert sorted(found.index) == sorted(expected.index), quantity
        found, errors = found.loc[expected.index].astype(float), expected.std_error.astype(float)
        assert (errors > 0).all(), quantity
        # Each fit stops within a thousandth of a standard error of the maximum.
        gaps = (found.estimate - expected.estimate.astype(float)) / errors
        np.testing.assert_allclose(gaps, 0, atol=3e-3, err_msg=quantity)
        np.testing.assert_allclose(found.std_error, errors, rtol=2e-3, err_msg=quantity)


@pytest.mark.parametrize("seed", SEEDS)
def test_another_base_moves_every_constant_by_that_of_the_new_base(seed):
    usual, other = (
        quoted("curved", name, seed)["willingness to pay"] for name in ("", "another base")
    )
    expected = usual.estimate[["asc[a]", "asc[c]"]] - usual.estimate["asc[b]"]
    np.testing.assert_allclose(other.estimate[expected.index], expected, atol=1e-3)
    assert other.estimate["asc[none]"] == pytest.approx(-usual.estimate["asc[b]"], abs=1e-3)
    assert other.std_error["asc[none]"] == pytest.approx(usual.std_error["asc[b]"], rel=2e-3)
