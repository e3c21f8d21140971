"""Sparse mixtures, against sums over every way to put a few households in components."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import dchoice as dc
from dchoice.cli.models import _prior
from dchoice.errors import collected_warnings
from dchoice.estimation.sampling.hierarchy import Hierarchy
from dchoice.estimation.sampling.sparse import split_or_merge
from tests.support import fit

SPARSE = dc.Prior(concentration="sparse", mean_precision=0.1)


def study(tastes, tasks, rng, **options):
    people, size = tastes.shape
    x = rng.normal(size=(people, tasks, 4, size))
    utility = np.einsum("htjk,hk->htj", x, tastes) + rng.gumbel(size=x.shape[:3])
    chosen = utility == utility.max(axis=2, keepdims=True)
    cells = pd.MultiIndex.from_product(map(range, chosen.shape), names=["id", "trip", "brand"])
    rows = pd.DataFrame(x.reshape(-1, size), cells, [*"xyz"[:size]]).assign(chosen=chosen.ravel())
    rows = rows.reset_index().assign(weight=lambda rows: 1 + rows.id / 7)
    return dc.ChoicePanel.from_long(rows, **options), x, chosen


def every_labelling(people, count, log_evidence):
    """The labellings, their sizes, and the log probability of the data under each."""
    labels = np.array([*itertools.product(range(count), repeat=people)])
    members = labels[:, None] == np.arange(count)[:, None]
    subsets = ([k for k in range(people) if code >> k & 1] for code in range(2**people))
    table = np.array([log_evidence(subset) if subset else 0 for subset in subsets])
    return members, members.sum(axis=2), table[members @ 2 ** np.arange(people)].sum(axis=1)


def log_chance(sizes, concentration):
    total, people = concentration * sizes.shape[1], sizes[0].sum()
    rises = special.gammaln(sizes + concentration) - special.gammaln(concentration)
    return rises.sum(axis=1) + special.gammaln(total) - special.gammaln(total + people)


@pytest.mark.parametrize("is_full", [True, pytest.param(False, marks=pytest.mark.recovery)])
def test_splits_and_merges_keep_the_law_of_the_partition(is_full, x64):
    rng, (df, weight, scale, mean) = np.random.default_rng(0), (4.0, 0.3, [1.0, 2.0], [0.5, 0.0])
    tastes = rng.normal(size=(9, 2)) + [[1.5, 0]] * (np.arange(9) % 2)[:, None]

    def log_evidence(subset):
        """The households' coefficients are jointly normal given an inverse-Wishart."""
        gaps, count = tastes[subset] - mean, len(subset)
        rows = np.eye(count) + 1 / weight
        if not is_full:
            laws = (stats.multivariate_t(None, rows * v / (df - 1), df - 1) for v in scale)
            return sum(law.logpdf(column) for law, column in zip(laws, gaps.T, strict=True))
        after = np.diag(scale) + gaps.T @ np.linalg.solve(rows, gaps)
        prior, posterior = stats.invwishart(df, np.diag(scale)), stats.invwishart(df + count, after)
        given = stats.matrix_normal(rowcov=rows, colcov=np.eye(2)).logpdf(gaps)
        return given + prior.logpdf(np.eye(2)) - posterior.logpdf(np.eye(2))

    members, sizes, logs = every_labelling(9, 3, log_evidence)
    law = special.softmax(logs + log_chance(sizes, 0.3))
    arrays = map(np.array, (mean, weight, df, scale, [0.3] * 3))
    hierarchy = Hierarchy(*arrays, *[None] * 4, independent=None if is_full else True)

    def run(key, start):
        def step(members, key):
            return split_or_merge(key, hierarchy, jax.numpy.array(tastes.T), members), None

        return jax.lax.scan(step, start, jax.random.split(key, 12))[0]

    before = 1.0 * members[rng.choice(len(law), 4000, p=law)]
    after = np.asarray(jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), 4000), before))

    def statistics(members):
        together = (1.0 * members.mT @ members)[:, *np.triu_indices(9, 1)]
        return np.hstack([members.any(axis=2).sum(axis=1)[:, None] == [1, 2, 3], together])

    exact = law @ statistics(members)
    z = (statistics(after).mean(axis=0) - exact) / np.sqrt(exact * (1 - exact) / 4000)
    assert abs(z).max() < 4
    assert (statistics(before) != statistics(after)).any(axis=1).mean() > 0.5


@pytest.mark.slow
@pytest.mark.parametrize("concentration", ["sparse", pytest.param(0.1, marks=pytest.mark.recovery)])
def test_the_number_of_components_has_its_exact_posterior(concentration, tmp_path):
    rng, points, grid = np.random.default_rng(0), 20_000, np.linspace(-15, 15, 201)
    panel, x, chosen = study(np.array([[2.0], [1.5], [0], [-0.5], [-1]]), 8, rng)
    likelihoods = np.exp((special.log_softmax(x * grid, axis=2) * chosen[..., None]).sum((1, 2)))
    sds = stats.invgamma(3, scale=0.75).rvs((points, 1), rng) ** 0.5
    masses = special.softmax(-((grid / sds - rng.normal(0, 5**0.5, (points, 1))) ** 2) / 2, axis=1)
    logs = np.log(likelihoods @ masses.T)
    _, sizes, logs = every_labelling(
        5, 4, lambda subset: special.logsumexp(sum(logs[k] for k in subset), b=1 / points)
    )
    if concentration == "sparse":
        prior = stats.expon(scale=0.05 / 4)
        chances = integrate.quad_vec(lambda a: np.exp(log_chance(sizes, a)) * prior.pdf(a), 0, 1)[0]
    else:
        chances = np.exp(log_chance(sizes, concentration))
    exact = np.bincount(np.count_nonzero(sizes, axis=1), special.softmax(logs + np.log(chances)))

    prior = dc.Prior(concentration=concentration, df=6, sd=0.5, mean_precision=0.2)
    with collected_warnings():
        posterior = fit(dc.HierarchicalLogit("0 + x", components=4, prior=prior), panel, draws=2500)
    found = posterior.occupied_components()
    np.testing.assert_allclose(found, exact[1:], atol=0.03)
    assert not any("next to no households" in k for k in posterior.diagnostics["warnings"])
    assert "Occupied components" in str(posterior.summary())
    posterior.save(tmp_path / "posterior")
    pd.testing.assert_series_equal(dc.load(tmp_path / "posterior").occupied_components(), found)


@pytest.mark.recovery
@pytest.mark.parametrize("count", [1, 2, 3])
def test_the_data_settle_the_number_of_components(count):
    rng, centres = np.random.default_rng(count), np.array([[-2, 1, 0], [2, -1, 0], [0, 2, 3]])
    tastes = centres[np.arange(300) % count] + rng.normal(0, 0.6, (300, 3))
    model = dc.HierarchicalLogit("0 + x + y + z", components=8, prior=SPARSE)
    posterior = fit(model, study(tastes, 15, rng)[0])
    assert posterior.converged and posterior.occupied_components()[count] > 0.7
    truth = [*tastes.mean(axis=0), *tastes.std(axis=0)]
    np.testing.assert_allclose(posterior.params[:6], truth, atol=0.3)
    shares = posterior.class_shares()["estimate"]
    np.testing.assert_allclose(shares, (np.arange(8) < count) / count, atol=0.07)


@pytest.mark.parametrize(
    ("components", "reading", "options", "message"),
    [
        (1, {}, {}, "more components"),
        (4, {}, {"method": "nuts"}, "needs method='gibbs'"),
        (4, {"weight": "weight"}, {}, "pseudo-posterior"),
    ],
)
def test_what_a_sparse_mixture_refuses(components, reading, options, message):
    panel = study(np.ones((5, 2)), 8, np.random.default_rng(0), **reading)[0]
    with pytest.raises(dc.DchoiceError, match=message):
        fit(
            dc.HierarchicalLogit("0 + x + y", components=components, prior=SPARSE), panel, **options
        )


def test_the_concentration_is_a_number_or_sparse():
    assert _prior(["concentration=sparse", "mean_precision=0.1"]) == SPARSE
    with pytest.raises(dc.DchoiceError, match="positive number or 'sparse'"):
        dc.Prior(concentration="small")
