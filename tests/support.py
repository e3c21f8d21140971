"""Made-up tables, and formulas written apart from the package to check it against."""

import collections
import contextlib
import functools
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special

import dchoice as dc
from bench.hlo import Module
from dchoice.choice.models import fitting
from dchoice.data.choices.panel import grid_of
from dchoice.data.coding.coder import build_design
from dchoice.data.coding.formulas import Formulas
from dchoice.runtime import compilation, plans
from dchoice.runtime.compilation import Program

SHARED = Path(__file__).parents[2] / "shared" / "data"
BRANDS = ["a", "b", "c"]


def shared(name):
    if not (SHARED / name).exists():
        pytest.skip(f"{name} is not redistributed; put it in ../shared/data to run this test")
    return SHARED / name


def cases(names, *slow):
    """Parameters for pytest, of which the `slow` ones are left out of `make test`."""
    return [pytest.param(k, marks=[pytest.mark.slow] * k.startswith(slow)) for k in names]


def long_table(people=40, occasions=6, seed=0, ragged=True, brands=BRANDS):
    """Logit choices with a random price taste, and a brand that is sometimes missing."""
    rng = np.random.default_rng(seed)
    lengths = rng.integers(1, occasions + 1, people) if ragged else np.full(people, occasions)
    lengths[0] = occasions
    rows = pd.DataFrame(
        [(i, t, b) for i in range(people) for t in range(lengths[i]) for b in brands],
        columns=["id", "trip", "brand"],
    )
    rows["price"] = rng.uniform(1, 3, len(rows))
    rows["feat"] = rng.binomial(1, 0.3, len(rows))
    rows["income"] = rng.normal(size=people)[rows.id]
    if ragged and len(brands) > 2:
        rows = rows[(rows.brand != brands[-1]) | (rng.random(len(rows)) > 0.2)]
    taste = rng.normal(-1.2, 0.9, people)[rows.id]
    utility = taste * rows.price + 0.7 * rows.feat + rng.gumbel(size=len(rows))
    best = utility.groupby([rows.id, rows.trip]).transform("max")
    return rows.assign(chosen=(utility == best).astype(int)).reset_index(drop=True)


READINGS = {
    "ranks": {"choice": "rank", "response": "ranks"},
    "best-worst": {"worst": "worst"},
    "maxdiff": {"worst": "worst", "response": "maxdiff"},
    "counts": {"choice": "count", "response": "counts"},
}


def answered(**options):
    """Rankings are complete on odd trips, and go two deep on the others."""
    rows, rng = long_table(**options), np.random.default_rng(1)
    order = (rows.price + rng.gumbel(size=len(rows)) - 99 * rows.chosen).groupby(
        [rows.id, rows.trip]
    )
    ranks = order.rank()
    return rows.assign(
        rank=ranks.where((ranks <= 2) | (rows.trip % 2 == 1)),
        worst=1 * (order.rank(ascending=False) == 1),
        count=rng.poisson(3 / rows.price) * (rows.trip != 3),
    )


def panel_of(response, rows):
    return dc.ChoicePanel.from_long(rows, **READINGS[response])


def small_panel(**options):
    return dc.ChoicePanel.from_long(long_table(**options))


def fit(model, panel, **options):
    return model.fit(panel, progress=False, **options)


def design_of(panel, formula, *arguments, **options):
    return build_design(grid_of(panel), Formulas(formula), *arguments, **options)


def held_at(model, panel, params):
    """A fit whose parameters are all given."""
    with dc.errors.collected_warnings():
        return fit(model, panel, fixed=params, starts=1)


def loglik_at(model, panel, params, seed=0):
    """Each person's term, with the draws centred at `params`."""
    with jax.enable_x64(True):
        likelihood = model.likelihood(panel, seed=seed)
        theta = likelihood.parameters.unconstrained(params)
        return np.asarray(likelihood.adapt(theta)(theta))


def dense_logit(rows, utility, log_weights=0.0, decay=None, outside=False):
    """Each person's log-likelihood by plain loops.

    `utility(row, state)` gives one row's utility at each integration point.
    """
    terms = []
    for _, person in rows.groupby("id"):
        state, total = dict.fromkeys(rows.brand, 0.0), 0.0
        for _, trip in person.groupby("trip"):
            u = [np.atleast_1d(utility(row, state[row.brand])) for row in trip.itertuples()]
            u = np.array(np.broadcast_arrays(*u, *[0.0] * outside))
            pick = trip.chosen.argmax() if trip.chosen.any() else -1
            total = total + u[pick] - special.logsumexp(u, axis=0)
            if decay is not None and pick >= 0:
                bought = trip.brand.iloc[pick]
                state = {b: decay * s + (1 - decay) * (b == bought) for b, s in state.items()}
        terms.append(special.logsumexp(total + log_weights))
    return np.array(terms)


def differences(function, theta, step=1e-5):
    """Central differences, a row for each entry of theta."""
    moves = step * np.eye(len(theta))
    return np.array([(function(theta + m) - function(theta - m)) / (2 * m.sum()) for m in moves])


def check_derivatives(likelihood, seed=0):
    """The gradient and the Hessian against finite differences, away from the start."""
    noise = np.random.default_rng(seed).normal(0, 0.1, len(likelihood.start))
    theta = np.asarray(likelihood.start) + noise * np.asarray(likelihood.scale)
    scores = np.asarray(likelihood.terms_and_scores(theta)[1])
    steps = 1e-5 * np.minimum(likelihood.scale, 1)
    both = differences(lambda at: np.column_stack(likelihood.terms_and_scores(at)), theta, steps)
    terms, slopes = both[..., 0], both[..., 1:]
    np.testing.assert_allclose(scores, terms.T, rtol=1e-5, atol=1e-7)
    np.testing.assert_allclose(likelihood.hessian(theta), slopes.sum(axis=1), rtol=1e-4, atol=1e-5)


def assert_recovers(result, truth, limit=4.0):
    assert result.converged
    z = (result.params - pd.Series(truth)) / result.std_errors
    assert z.abs().max(skipna=False) < limit, z


@contextlib.contextmanager
def without_optimising():
    """The package's programs and the test's own are compiled as light work is."""
    usual = compilation.options_for
    jax.config.update("jax_disable_most_optimizations", True)
    try:
        with mock.patch.object(compilation, "options_for", lambda on, _, one: usual(on, True, one)):
            yield
    finally:
        jax.config.update("jax_disable_most_optimizations", False)


@contextlib.contextmanager
def compilations():
    """The names of the programs that XLA compiles meanwhile, in any thread."""
    names = []

    def listen(event, _, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@contextlib.contextmanager
def counted(memory=11 * 2**30, run=True):
    """Totals of the programs called meanwhile under an accelerator's plan. Unless they `run`, their
    results are zeros."""
    totals, fetch = collections.Counter(), jax.device_get
    kernels = functools.cache(lambda form: Module(form.as_text()).totals()["kernels"])

    def calling(program, *arguments):
        form, dynamic = program.form(arguments)
        totals.update(programs=1, kernels=kernels(form))
        totals["planned"] = max(totals["planned"], sum(program.planned(*arguments)))
        if run:
            return form(*dynamic)
        return jax.tree.map(lambda each: jax.numpy.zeros(each.shape, each.dtype), form.out_info)

    def fetching(tree):
        size = sum(k.nbytes for k in jax.tree.leaves(tree) if isinstance(k, jax.Array))
        totals.update(fetches=size > 0, fetched=size)
        return fetch(tree)

    with (
        plans.forced(plans.Plan(True, memory)),
        mock.patch.object(Program, "__call__", calling),
        mock.patch.object(jax, "device_get", fetching),
        dc.errors.collected_warnings(),
    ):
        yield totals


def fitted_likelihood(model, panel, **options):
    """The form of the likelihood that `fit` maximises."""
    estimate = mock.patch.object(fitting, "estimate", side_effect=InterruptedError)
    with estimate as spy, pytest.raises(InterruptedError):
        fit(model, panel, **options)
    return spy.call_args.args[0]


def check_predictions(result, panel, folder, error=1e-6):
    """A saved fit's conditional predictions are probabilities whose logs sum to its likelihood."""
    result.save(folder / "fit")
    predicted = dc.load(folder / "fit").predict(panel, conditional=True)
    np.testing.assert_allclose(predicted.sum(axis=1), 1)
    chosen = predicted.columns.get_indexer(panel.choices)
    total = np.log(predicted.to_numpy()[np.arange(len(chosen)), chosen]).sum()
    assert total == pytest.approx(result.loglik, abs=error)
