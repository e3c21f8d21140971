"""What can be shown of GPUs and TPUs without one."""

import dataclasses
import functools
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import dchoice as dc
from dchoice import runtime
from dchoice.choice.likelihood.panel import panel_likelihood
from dchoice.choice.likelihood.screening import screen
from dchoice.choice.models.base import encode
from dchoice.cli import main
from dchoice.data.choices.panel import grid_of
from dchoice.estimation.sampling.gibbs import HouseholdGibbs, gibbs_step
from dchoice.runtime import plans
from dchoice.runtime.compilation import Program
from tests.families import fit_of, usual_fit
from tests.markets import made_up as markets
from tests.markets import oligopoly
from tests.support import BRANDS, READINGS, answered, fit, panel_of, small_panel

pytestmark = pytest.mark.usefixtures("unoptimised")
NORMAL, NESTS = {"price": "normal"}, {"x": ["a", "b"]}
MODELS = {
    "logit": dc.Logit("price", loyalty=dc.Smoothed()),
    "mixed": dc.MixedLogit(
        "0 + price", random=NORMAL, loyalty=dc.LastChoice("markov", states=4), draws=16
    ),
    "shocks": dc.MixedLogit("0 + price", ar1=True, draws=16),
    "nested": dc.NestedLogit("price", nests=NESTS),
    "classes": dc.LatentClass(dc.Logit("0 + price")),
    "probit": dc.Probit("price", person_effects=dc.Independent(), ar1=True, draws=8),
    "forward": dc.ForwardLookingLogit("price"),
    "hotz-miller": dc.ForwardLookingLogit("price", estimator="hotz-miller"),
    "learning": dc.BayesianLearningLogit("price", draws=16),
    "hierarchical": dc.HierarchicalLogit("price", loyalty=dc.LastChoice("stationary", states=4)),
    "hierarchical nests": dc.HierarchicalLogit("price", loyalty=dc.LastChoice(), nests=NESTS),
    "text": dc.MixedLogit(
        dc.Utility("b * price ** k", {"b": -1, "k": 1}),
        random={"b": "zero-triangular", "k": "bounded(0, 2)"},
        draws=16,
        scale="income",
        offset="feat",
        nests=dc.CrossNests({"x": ["a", "b"], "y": ["a", "c"]}),
    ),
    "ranks": dc.NestedLogit("price", nests=NESTS),
    "maxdiff": dc.Logit("price"),
    "hierarchical counts": dc.HierarchicalLogit(
        "price + feat + I(price ** 2)", random={"price": "-lognormal"}, common="feat", wtp="price"
    ),
    "aggregate": markets.MODEL,
}


def lowered(function, arguments, platforms):
    leaves, structure = jax.tree.flatten(arguments)
    flat = jax.jit(lambda *own: jax.tree.leaves(function(*jax.tree.unflatten(structure, own))))
    return jax.export.export(flat, platforms=platforms)(*leaves).mlir_module()


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(
    ("dtype", "platforms"), [("float64", ["cuda"]), ("float32", ["cuda", "tpu"])]
)
def test_every_model_lowers_without_callbacks_or_data(name, dtype, platforms):
    model, data = (
        MODELS[name],
        markets.simulated() if name == "aggregate" else small_panel(people=400),
    )
    if (response := name.split()[-1]) in READINGS:
        data = panel_of(response, answered(people=400, brands=BRANDS))
    with runtime.precision(dtype), dc.errors.collected_warnings():
        if name.startswith("hierarchical"):
            pieces = model.numpyro_model(data).args
            state = HouseholdGibbs().init(
                jax.random.PRNGKey(0), 0, np.zeros((4, 400), dtype), pieces, {}
            )
            text = lowered(gibbs_step, (state, *pieces), platforms)
        else:
            likelihood = _uncentred(model, data)
            text = lowered(
                jax.value_and_grad(lambda at, own: own(at).sum()),
                (likelihood.start, likelihood),
                platforms,
            )
    assert not re.search("custom_call.*callback", text)
    assert ("f64>" in text) == (dtype == "float64")
    # A constant with one number a person or a period would be longer.
    assert max(map(len, re.findall(r"dense<[^>]*>", text))) < 1500


@functools.cache
def merger(dtype="float64"):
    survey = dc.MicroMoments({"second(x) * income | bought": 0.1}, 100)
    model = dataclasses.replace(oligopoly.CASES["nested"], micro=survey)
    data, truth = oligopoly.simulated("nested").select(range(50)), oligopoly.truth_of("nested")
    with dc.errors.collected_warnings():
        result = fit(model, data, dtype=dtype, start=truth, steps=1)
        return result, result.counterfactual(new_firms="merged")


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.slow
def test_supply_micro_moments_and_outcomes_lower(dtype, monkeypatch):
    """Each program is lowered for both platforms, under their plan, before it runs here."""
    usual, texts, compile_ = merger()[1], [], Program._compile

    def spy(self, arguments, options):
        platforms = ("cuda", "tpu")[: 1 + (dtype == "float32")]
        traced = self._jitted.trace(*arguments)
        texts.append(traced.lower(lowering_platforms=platforms).as_text())
        return compile_(self, arguments, options)

    monkeypatch.setattr(Program, "_compile", spy)
    monkeypatch.setenv("DCHOICE_CACHE", "off")
    with plans.forced(plans.ACCELERATOR):
        result, found = merger.__wrapped__(dtype)
    assert len(texts) >= 4 and result.converged
    for text in texts:
        assert "custom_call" not in text and ("f64>" in text) == (dtype == "float64")
    gaps = (found - usual)[["estimate", "std_error"]].abs().max(axis=1)
    np.testing.assert_array_less(gaps, 0.05 * usual.std_error + 1e-3 * usual.estimate.abs() + 1e-9)


def _uncentred(model, data):
    """The likelihood, without compiling for the CPU in order to centre its draws."""
    if isinstance(model, dc.AggregateLogit):
        return model.likelihood(data)
    coded, design = encode(model, data)
    kernel = model._kernel(coded)
    return panel_likelihood(
        coded, kernel, design, screen(coded, design, grid_of(data), ()), 0, None
    )


@pytest.mark.parametrize(
    "name", ["shocks", "nested", "classes", "forward", "hotz-miller", "learning"]
)
@pytest.mark.slow
def test_float32_is_within_a_tenth_of_a_standard_error(name):
    """The other models are compared in their own tests."""
    wide, narrow = usual_fit(name), fit_of(name, dtype="float32")
    assert narrow.converged and ((narrow.params - wide.params) / wide.std_errors).abs().max() < 0.1


SHARDED = """
import time, pandas as pd, jax, dchoice as dc
from tests.markets import made_up as markets
from tests.support import fit, small_panel, without_optimising
panel = small_panel(people=99, ragged=False)
cases = [
    (dc.MixedLogit("0 + price", random={"price": "normal"}, draws=16), panel),
    (dc.AggregateLogit("log(price)", "log(price)", draws=8, pooled=True), markets.simulated(51)),
]
for model, data in cases:
    with without_optimising():
        one, three = (fit(model, data, devices=count) for count in (1, 3))
    assert (one.diagnostics["devices"], three.diagnostics["devices"]) == (1, 3)
    pd.testing.assert_frame_equal(one.tidy(), three.tidy(), rtol=1e-7)
def where(data):
    return jax.device_put(data).device.id
result = dc.sweep(lambda: time.sleep(0.05) or 1.0, estimators=where, replications=12)
assert set(result.replications.estimate) == {0, 1, 2}
assert fit(dc.HierarchicalLogit("0 + price"), panel, chains=2).converged
"""


@pytest.mark.slow
def test_several_devices_share_a_fit_a_sweep_and_chains():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3"}
    subprocess.run(
        [sys.executable, "-c", SHARDED], env=environment, cwd=Path(__file__).parents[1], check=True
    )


def test_info_names_devices_precision_and_versions(capsys):
    assert main(["info"]) == 0
    out = capsys.readouterr().out
    assert jax.__version__ in out and "float64" in out and str(jax.devices()[0]) in out
