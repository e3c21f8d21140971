"""A user's own `dc.Rule`, against the built-in rule that it spells out."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dchoice as dc
from tests.choice.quantities.oracle import baskets, drawn, shelves
from tests.support import assert_recovers, fit, held_at, loglik_at, long_table

pytestmark = pytest.mark.usefixtures("unoptimised", "few_points")


class Habitual(dc.Rule):
    """The logit with loyalty to the last choice."""

    coefficients = {"loyalty": 0.0}

    def log_probabilities(self, utility, beta, state, x):
        return utility + beta["loyalty"] * state

    def update(self, beta, state, x, bought):
        return 1.0 * bought

    def expected_best(self, utility, beta, state, x):
        return jax.nn.logsumexp(utility + beta["loyalty"] * state, where=x.available)


class Tobit(dc.Rule):
    """Each good's quantity is its utility and a normal error, or zero."""

    response, relative = "quantities", False
    sd: float = dc.parameter(1.0, "positive")

    def log_likelihood(self, answer, utility, beta, state, x):
        norm = jax.scipy.stats.norm
        logs = jnp.where(
            answer > 0, norm.logpdf(answer, utility, self.sd), norm.logcdf(-utility / self.sd)
        )
        return logs.sum(where=x.available)

    def draw(self, utility, beta, state, x):
        return jnp.maximum(utility + self.sd * jax.scipy.special.ndtri(x.uniforms[:-1]), 0)


TRUTH = {"asc[a]": 3.0, "asc[b]": 3.5, "asc[c]": 2.5, "price": -1.0, "sd": 0.7}


@pytest.mark.recovery
def test_a_rule_for_choices_has_all_that_the_logit_has(tmp_path):
    panel, tastes = (
        dc.ChoicePanel.from_long(long_table(20)),
        {"random": {"loyalty": "normal"}, "draws": 16},
    )
    truth = {"asc[b]": 0.2, "asc[c]": -0.1, "price": -1, "loyalty": 0.8, "sd[loyalty]": 0.5}
    models = (
        dc.MixedLogit("price", rule=Habitual(), **tastes),
        dc.MixedLogit("price", loyalty=dc.LastChoice(), **tastes),
    )

    def answers(model):
        result = held_at(model, panel, truth)
        result.save(tmp_path / "fit")
        result = dc.load(tmp_path / "fit", like=model)
        return [
            result.loglik,
            result.predict(panel, conditional=True, draws=64),
            result.consumer_surplus(panel.without("a"), panel).estimate,
            model.simulate(truth, panel).to_long().chosen,
        ]

    with dc.errors.collected_warnings():
        for ours, theirs in zip(*map(answers, models), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-5)


def test_a_rule_for_quantities():
    model = dc.Model("price", rule=Tobit())
    rows = drawn(model, TRUTH, shelves(10))
    means = rows.brand.map(lambda k: TRUTH[f"asc[{k}]"]).astype(float) - rows.price
    logs = np.where(
        rows.quantity > 0,
        stats.norm.logpdf(rows.quantity, means, 0.7),
        stats.norm.logcdf(-means / 0.7),
    )
    np.testing.assert_allclose(
        loglik_at(model, baskets(rows), TRUTH), pd.Series(logs).groupby(rows.id).sum()
    )
    result = held_at(model, baskets(rows), TRUTH)
    expected = means * stats.norm.cdf(means / 0.7) + 0.7 * stats.norm.pdf(means / 0.7)
    found = result.predict().to_numpy()
    np.testing.assert_allclose(found[found > 0], expected, atol=0.01)
    with pytest.raises(dc.DchoiceError, match="no surplus in money"):
        result.consumer_surplus()


@pytest.mark.recovery
def test_recovery_in_a_sweep():
    model = dc.MixedLogit("price", rule=Tobit(), random={"price": "normal"}, draws=32)
    truth, empty = TRUTH | {"sd[price]": 0.2}, dc.ChoicePanel.from_long(shelves(200, 4), None)
    assert_recovers(fit(model, model.simulate(truth, empty)), truth)
    table = dc.sweep(model, truth, empty, replications=20, progress=False).table()
    assert (table["coverage"] >= 0.75).all()


class Featured(dc.Rule):
    """It leaves out what is absent only through a column, which is zero there."""

    reads = ("feat",)

    def log_probabilities(self, utility, beta, state, x):
        return jnp.log(1 + jax.nn.softmax(utility, where=x["feat"] > 0))


def test_a_column_may_leave_out_what_is_absent():
    panel = dc.ChoicePanel.from_long(long_table(20))
    assert dc.Model("0 + price", rule=Featured()).labels(panel) == ["price"]


class Silent(dc.Rule):
    pass


class Misshapen(dc.Rule):
    def log_probabilities(self, utility, beta, state, x):
        return utility.sum()


class Endless(dc.Rule):
    def log_probabilities(self, utility, beta, state, x):
        return jnp.log(utility - 100)


class Unmasked(dc.Rule):
    def log_probabilities(self, utility, beta, state, x):
        return jnp.log(0.1 + jax.nn.softmax(utility))


class UnmaskedTobit(Tobit):
    def log_likelihood(self, answer, utility, beta, state, x):
        return jax.scipy.stats.norm.logpdf(answer, utility, self.sd).sum()


class Rounded(Tobit):
    def draw(self, utility, beta, state, x):
        return jnp.round(super().draw(utility, beta, state, x))


@pytest.mark.parametrize(
    ("rule", "words"),
    [(UnmaskedTobit(), "log_likelihood depends on .* not on offer"), (Rounded(), "only by steps")],
)
def test_faults_of_a_rule_for_quantities_are_named(rule, words):
    with pytest.raises(dc.DchoiceError, match=words):
        fit(dc.Model("price", rule=rule), baskets(shelves(10).assign(quantity=lambda k: k.feat)))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"rule": Unmasked()}, "log_probabilities depends on .* not on offer"),
        ({"rule": Silent()}, "needs `log_probabilities`"),
        ({"rule": Silent}, r"Write Silent\(\)"),
        ({"rule": Misshapen()}, "Misshapen.log_probabilities must return a number for each"),
        ({"rule": Endless()}, "Endless.log_probabilities gives no finite number .* person 0"),
        ({"terms": [Habitual()]}, "Pass it as `rule`"),
        ({"rule": Habitual(), "nests": {"ab": ["a", "b"]}}, "Habitual has no nests"),
        ({"rule": Tobit()}, "response='quantities'"),
    ],
)
def test_faults_are_named(options, words):
    with pytest.raises(dc.DchoiceError, match=words):
        fit(dc.Model("price", **options), dc.ChoicePanel.from_long(long_table(20)))
