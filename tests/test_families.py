"""Each family fits, predicts and is saved with no extra installed; see `make test-lowest`."""

import numpy as np
import pytest

import dchoice as dc
from tests.families import data_of, usual_fit
from tests.support import fit, small_panel

pytestmark = pytest.mark.slow
LOGIT = dc.Logit("log(price) + C(feat) | income", loyalty=dc.Smoothed(0.5))


@pytest.mark.parametrize("name", ["logit", "mixed", "probit", "hierarchical", "aggregate"])
def test_price_lowers_demand_before_and_after_saving(name, tmp_path):
    data = data_of(name)
    result = fit(LOGIT, data) if name == "logit" else usual_fit(name)
    result.save(tmp_path / "fit")
    np.testing.assert_allclose(dc.load(tmp_path / "fit").predict(data), result.predict())
    assert result.converged and result.params.filter(regex=r"^(log.)?price").item() < 0


def test_a_sweep_and_an_optimiser_run():
    import optax

    model, panel = dc.Logit("0 + price"), small_panel(people=100)
    usual = fit(model, panel).params
    np.testing.assert_allclose(fit(model, panel, optimizer=optax.adam(0.1)).params, usual, 1e-5)
    table = dc.sweep(model, usual, panel, replications=8, batched=True, progress=False).table()
    assert (table["bias"].abs() < 4 * table["bias_error"]).all()
