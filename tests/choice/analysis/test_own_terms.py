"""What is built on a fit sees all of a user's term, or says what it cannot."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dchoice as dc
from tests.support import fit, held_at, long_table

ROWS = long_table(people=20, ragged=False).assign(size=lambda k: (k.id + k.index // 2) % 3)
PANEL = dc.ChoicePanel.from_long(ROWS)


def term(worth, *reads, **members):
    """utility + k * worth(x, state)."""

    def call(self, utility, beta, state, x):
        return utility + beta["k"] * worth(x, state)

    members |= {"coefficients": {"k": 0.0}, "reads": reads, "__call__": call}
    return type(dc.Term)("Mine", (dc.Term,), members)()


def with_term(mine, formula="0 + price", **values):
    return held_at(dc.Logit(formula, terms=[mine]), PANEL, {"price": -2.0, "k": 1.0} | values)


@pytest.mark.parametrize("reads_both", [False, True])
def test_terms_with_the_same_arithmetic_keep_their_own_columns(reads_both):
    for name in ("feat", "size"):
        reads = ("feat", "size") if reads_both else (name,)
        result = with_term(term(lambda x, _, name=name: x[name], *reads))
        assert result.willingness_to_pay().estimate.to_dict() == pytest.approx({name: 0.5})
        plain = held_at(dc.Logit(f"0 + price + {name}"), PANEL, {"price": -2.0, name: 1.0})
        assert result.loglik == pytest.approx(plain.loglik)


def test_a_withdrawn_product_was_still_paid_for():
    paid = {
        "init": lambda *_: jnp.array(2.0),
        "update": lambda self, beta, state, x, bought: (x["price"] * bought).sum(),
    }
    result = with_term(term(lambda x, last: -jnp.maximum(x["price"] - last, 0), "price", **paid))
    prices = ROWS.price.to_numpy().reshape(-1, 3)
    last = ROWS[ROWS.chosen == 1].groupby("id").price.shift(fill_value=2.0).to_numpy()
    odds = np.exp(-2 * prices - np.maximum(prices - last[:, None], 0))[:, 1:]
    predicted = result.predict(PANEL.without("a"), baseline=PANEL)[["b", "c"]]
    np.testing.assert_allclose(predicted, odds / odds.sum(axis=1, keepdims=True))
    with pytest.warns(dc.DchoiceWarning, match="A term takes its state.*baseline=panel"):
        result.predict(PANEL.without("a"))


def test_a_jump_warns_and_a_kink_does_not():
    with pytest.warns(dc.DchoiceWarning, match="'Mine' may jump as 'price' changes"):
        with_term(term(lambda x, _: x["price"] * (x["price"] > 2.5), "price")).elasticities()
    kinked = term(lambda x, _: jnp.where(x["price"] > 2.5, 2.5 - x["price"], 0), "price")
    assert (np.diag(with_term(kinked).elasticities()) < 0).all()


def test_surplus_under_regret_warns_and_under_ones_own_price_is_the_rise():
    dearer = PANEL.assign(price=lambda rows: rows.price + 0.5)
    regret = term(lambda x, _: -jax.nn.softplus(x["price"][:, None] - x["price"]).sum(1), "price")
    with pytest.warns(dc.DchoiceWarning, match="rival's 'price'.*no measure of welfare"):
        with_term(regret).consumer_surplus(dearer)
    plain = with_term(term(lambda x, _: -x["price"], "price"))
    assert plain.consumer_surplus(dearer)["estimate"] == pytest.approx(-0.5)


def test_a_variable_of_the_formula_and_of_a_term_has_one_row_a_level():
    values = {"C(size)[T.1]": 0.4, "C(size)[T.2]": 0.6}
    result = with_term(term(lambda x, _: x["size"], "size"), "0 + price + C(size)", **values)
    expected = {"size[T.1]": 0.7, "size[T.2]": 1.3}
    assert result.willingness_to_pay().estimate.to_dict() == pytest.approx(expected)


def test_a_taste_for_price_that_touches_zero_has_no_mean_money_value():
    model = dc.MixedLogit("0 + price + feat", random={"price": lambda i: -((i - 0.3) ** 2)})
    result = held_at(model, PANEL, {"price": 1.3, "feat": 1.0, "sd[price]": 0.6})
    with pytest.warns(dc.DchoiceWarning, match="mean does not exist"):
        assert result.willingness_to_pay(statistic="mean").estimate.isna().all()
    with pytest.warns(dc.DchoiceWarning, match="mean surplus does not exist"):
        surplus = result.consumer_surplus(PANEL.assign(price=lambda rows: rows.price + 0.5))
    assert surplus["estimate"] == pytest.approx(-0.5, abs=0.01)


def test_a_penalty_is_named_if_it_is_no_number_and_is_a_doubt_in_a_ratio(tmp_path):
    def model(penalty):
        return dc.Logit("0 + price", terms=[term(lambda x, _: x["feat"], "feat", penalty=penalty)])

    with pytest.raises(dc.DchoiceError, match="Mine.penalty gives no finite"):
        model(lambda self: jnp.nan).labels(PANEL)
    full = fit(model(lambda self: 1.0), PANEL)
    with pytest.warns(dc.DchoiceWarning, match="has a penalty"):
        dc.likelihood_ratio_test(fit(dc.Logit("0 + price"), PANEL), full)
    full.save(tmp_path / "fit")
    assert dc.load(tmp_path / "fit", like=full).loglik == full.loglik


def test_the_sampler_refuses_a_model_in_which_nothing_varies():
    with pytest.raises(dc.DchoiceError, match="none varies.*`random`"):
        dc.Logit("price").sample(PANEL)
