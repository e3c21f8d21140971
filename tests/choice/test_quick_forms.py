"""The forms that a fit takes on a CPU give the numbers of the public likelihood."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest

import dchoice as dc
from dchoice.choice.likelihood.screening import screen
from dchoice.choice.models.base import encode
from dchoice.choice.shortcuts import forms
from dchoice.data.choices.panel import grid_of
from dchoice.markets.small_markets import inverted
from dchoice.runtime.grouping import pack
from tests.support import cases, compilations, fit, long_table, small_panel

pytestmark = pytest.mark.usefixtures("unoptimised")
ROWS = long_table(people=12, occasions=19).assign(
    w=lambda rows: rows.id % 3, size=lambda rows: rows.index % 5
)
PANEL = dc.ChoicePanel.from_long(ROWS, weight="w")
FORMULA, RANDOM = "price + feat", {"price": "-lognormal", "asc": "normal"}
SHIFTS = {"shifts": {"price": "income"}}
MODELS = {
    "logit": dc.Logit(
        "price | income | size",
        loyalty=dc.LastChoice("observed"),
        shifts={"price": "income", "size": "income"},
    ),
    "money": dc.MixedLogit(FORMULA, random=RANDOM, covariance=dc.Full(), wtp="price", **SHIFTS),
    "factor": dc.MixedLogit(
        FORMULA, random=RANDOM, covariance=dc.Factors(1), integration="frequency", draws=16
    ),
    "decay": dc.MixedLogit(
        FORMULA,
        random={"loyalty": "normal", "price": "-lognormal"},
        covariance=dc.Full(),
        loyalty=dc.Smoothed(),
        wtp="price",
    ),
    "probit": dc.Probit(
        FORMULA,
        ar1=True,
        random={"price": "normal"},
        loyalty=dc.Smoothed(),
        draws=16,
        **SHIFTS,
    ),
}


@pytest.mark.parametrize("name", cases(MODELS, "probit"))
def test_terms_scores_and_hessian_are_those_of_autodiff(name, x64):
    model = MODELS[name]
    coded, design = encode(model, PANEL)
    kernel = model._kernel(coded)
    quick = forms.for_a_fit(coded, kernel, design, screen(coded, design, grid_of(PANEL), ()), 0)
    plain = model.likelihood(PANEL)
    theta = plain.start + plain.scale * np.random.default_rng(0).normal(0, 0.2, len(plain.start))
    if name == "probit":
        # Its tilt is refined a lane at a time, so it takes the plain form's.
        (group,) = plain.groups
        rows, real = design.rows_of(np.asarray(plain.members[0]))
        for ours, theirs in zip(
            proposal := jax.tree.map(np.copy, quick.lanes.proposal), group.proposal, strict=True
        ):
            ours.reshape(-1, 2)[quick.places[rows[real]]] = np.asarray(theirs)[real]
        quick = dataclasses.replace(quick, lanes=quick.lanes._replace(proposal=proposal))
    else:
        quick = quick.adapt(plain.start)
    assert type(quick) is not type(plain)
    for ours, theirs in zip(
        *((*each.terms_and_scores(theta), each.hessian(theta)) for each in (quick, plain)),
        strict=True,
    ):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-8)


def test_ordinary_edits_and_other_samples_compile_nothing():
    panel = dc.ChoicePanel.from_long(long_table(people=150))
    edits = [
        dc.MixedLogit(FORMULA, random={"price": "-lognormal"}),
        dc.MixedLogit("price | income", random={"price": "normal"}, loyalty=dc.LastChoice()),
        dc.MixedLogit(FORMULA, random=RANDOM, covariance=dc.Full(), **SHIFTS),
        dc.Logit("price + feat | income"),
    ]
    with dc.errors.collected_warnings():
        fit(first := dc.MixedLogit(FORMULA, random={"price": "normal"}), panel)
        with compilations() as names:
            logliks = {fit(model, panel).loglik for model in edits}
            fit(first, panel.select(panel.people[50:]))
    assert not names and len(logliks) == len(edits)


def test_lanes_hold_everyone_once_with_little_padding():
    lengths = np.random.default_rng(0).geometric(0.2, 500)
    lanes, offsets, length = pack(lengths)
    taken = np.zeros((lanes.max() + 1, length), int)
    for lane, offset, own in zip(lanes, offsets, lengths, strict=True):
        taken[lane, offset : offset + own] += 1
    assert taken.max() == 1 and taken.sum() == lengths.sum() > 0.97 * taken.size


def test_many_constants_are_never_written_out(monkeypatch):
    rows = long_table(people=400, ragged=False, brands=list(range(60)))
    panel = dc.ChoicePanel.from_long(rows)
    monkeypatch.delattr("dchoice.data.coding.indexed.Indexed.dense")
    monkeypatch.setattr("dchoice.runtime.passes._HELD", 2**22)
    result = fit(dc.Logit("price"), panel)
    # At the maximum, each constant matches its alternative's count.
    pd.testing.assert_series_equal(
        result.predict().sum(), 1.0 * rows.groupby("brand").chosen.sum(), check_names=False
    )


@pytest.mark.slow
def test_indexed_constants_give_the_numbers_of_written_ones(monkeypatch, x64):
    model = dc.MixedLogit(
        "price | income | size",
        random={"price": "normal", "asc[c]": "uniform"},
        loyalty=dc.Smoothed(),
        shifts={"asc[b]": "w"},
        draws=8,
    )
    written = model.likelihood(PANEL)
    monkeypatch.setattr("dchoice.choice.shortcuts.gaps.FEWEST_INDEXED", 1)
    indexed = model.likelihood(PANEL)
    assert indexed.groups[0].data.x.shape[-1] == 3 < written.groups[0].data.x.shape[-1]
    theta = written.start + written.scale * np.random.default_rng(0).normal(
        0, 0.2, len(written.start)
    )
    for ours, theirs in zip(
        *(each.terms_and_scores(theta) for each in (indexed, written)), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-8)


def test_small_markets_invert_as_the_kernel_does_or_not_at_all(x64):
    rng = np.random.default_rng(0)
    present = rng.random((5, 6)) > 0.2
    shares = rng.dirichlet(np.ones(7), 5)[:, :6] * present
    tastes, moves = rng.normal(size=(5, 6, 2)), rng.normal(size=(5, 3, 2, 9))
    weights, spread = rng.dirichlet(np.ones(9), 5), np.array([1.0, -0.5, 0.3])

    def solve(at):
        mu = tastes @ jax.numpy.einsum("p,tpkr->tkr", at, moves)
        return (jax.vmap(dc.kernels.invert_shares)(shares, mu, weights, present)[0],) * 2

    slopes, delta = jax.jit(jax.jacfwd(solve, has_aux=True))(spread)
    found = inverted(shares, present, tastes, weights, moves, spread)
    np.testing.assert_allclose(found[0], delta, atol=1e-12)
    np.testing.assert_allclose(found[1], slopes, atol=1e-10)
    assert inverted(shares, present, tastes, weights, moves, 1e3 * spread) is None


FORMS = {
    "linear": dc.Logit("price + feat"),
    "open": dc.MixedLogit("price + feat", random={"price": "normal"}, draws=64),
    "gaps": dc.NestedLogit("price + feat", nests={"x": ["a", "b"]}, loyalty=dc.LastChoice()),
    "packed": dc.Probit("price + feat", ar1=False, draws=32),
}


@pytest.mark.parametrize("form", cases(FORMS, "open", "gaps", "packed"))
def test_a_fit_without_shortcuts_is_the_same(form):
    panel = small_panel(people=150)
    with dc.errors.collected_warnings():
        quick, plain = (fit(FORMS[form], panel, shortcuts=flag) for flag in (True, False))
    assert (quick.diagnostics["form"], plain.diagnostics["form"]) == (form, "general")
    # Each search centres its draws where it ends.
    assert ((quick.params - plain.params) / plain.std_errors).abs().max() < 0.01
    np.testing.assert_allclose(quick.std_errors, plain.std_errors, 0.01)
