"""A borrowed brand has every lasting taste for its model, or is refused."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import dchoice as dc

RNG = np.random.default_rng(0)
ROWS = pd.DataFrame({"id": np.arange(1800) // 12, "trip": np.arange(1800) // 3})
ROWS = ROWS.assign(brand=list("abc") * 600, price=RNG.uniform(1, 3, 1800))
UTILITY = RNG.gumbel(size=1800) - ROWS.price + 2 * (np.arange(1800) % 3 == ROWS.id % 3)
ROWS = ROWS.assign(chosen=UTILITY.groupby(ROWS.trip).transform("max") == UTILITY)
PANEL = dc.ChoicePanel.from_long(ROWS)
PRODUCTS = pd.DataFrame({"brand": ["a", "b", "c", "new"], "price": 2.0})
CONDITIONED = dc.LastChoice("conditioned")


@pytest.mark.parametrize(
    "model",
    [
        dc.Logit("price", loyalty=CONDITIONED),
        dc.Logit("0 + price + C(brand)", loyalty=CONDITIONED),
        dc.Logit("price + price:I(brand == 'b')"),
    ],
)
def test_a_copy_has_the_share_of_its_model(model):
    fit = model.fit(PANEL, progress=False, fixed={"loyalty": 0} if model.loyalty else None)
    shares = fit.shares(PRODUCTS, constants={"new": "b"}).estimate
    np.testing.assert_allclose(shares["new"], shares["b"], rtol=1e-9)
    shares = fit.shares(PRODUCTS, constants={"new": ("b", -0.3)}).estimate
    np.testing.assert_allclose(shares["new"], shares["b"] * np.exp(-0.3), rtol=1e-9)


def test_a_term_that_goes_by_place_takes_no_new_brand():
    class Second(dc.Term):
        coefficients = {"second": 0.0}

        def __call__(self, utility, beta, state, x):
            return utility + beta["second"] * (jnp.arange(len(utility)) == 1)

    fit = dc.Logit("0 + price", terms=[Second()]).fit(PANEL, progress=False)
    with pytest.raises(dc.DchoiceError, match="no value of Second for a new"):
        fit.shares(PRODUCTS, constants={"new": "b"})
