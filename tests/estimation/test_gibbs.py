import equinox as eqx
import jax
import numpy as np
import pytest
from numpyro.infer import util
from scipy import special, stats

import dchoice as dc
from dchoice.choice.models.base import encode
from dchoice.estimation.sampling import gibbs
from dchoice.estimation.sampling.gibbs import HouseholdGibbs, Tuning, gibbs_step
from dchoice.estimation.sampling.hierarchy import PopulationDraw
from dchoice.estimation.sampling.interweaving import Position
from dchoice.estimation.sampling.transport import Guide, transport
from dchoice.kernels.linalg import cholesky_and_inverse
from tests.support import small_panel

PEOPLE, TRIPS, REPLICATIONS = 6, 4, 3000
PRIOR = dc.Prior(mean=-0.5, mean_precision=1, df=7, shift_precision=2, concentration=2)


def pieces(components):
    panel = small_panel(people=PEOPLE, occasions=TRIPS, ragged=False, brands=["a", "b"])
    model = dc.HierarchicalLogit("price", components=components, shifts="income", prior=PRIOR)
    sampled = model.numpyro_model(panel)
    return *sampled.args, encode(model, panel)[1], sampled


@pytest.mark.parametrize("count", [1, 2], ids=["transported", "interwoven"])
def test_sweeps_leave_the_joint_law_of_parameters_and_choices_as_it_is(count, x64, monkeypatch):
    """Geweke's (2004) check: from a draw of the prior and data, the sampler gives another."""
    monkeypatch.setattr(gibbs, "_WEAK", np.inf)
    monkeypatch.setattr(gibbs, "_INTERWEAVE_EVERY", 2)
    households, hierarchy, design, _ = pieces(count)
    rng, rows = np.random.default_rng(0), np.arange(REPLICATIONS)[:, None]
    shares = rng.dirichlet([2] * count, REPLICATIONS).round(12)
    shifts = rng.normal(0, 0.5**0.5, (REPLICATIONS, 2))
    covariances = stats.invwishart(7, 7 * np.eye(2)).rvs(REPLICATIONS * count, rng)
    factors = np.linalg.cholesky(covariances).reshape(REPLICATIONS, count, 2, 2)
    means = -0.5 + np.einsum("rkij,rkj->rki", factors, rng.normal(size=(REPLICATIONS, count, 2)))
    member = (rng.random((REPLICATIONS, PEOPLE)) > shares[:, :1]).astype(int)
    noise = np.einsum("rhij,rhj->rhi", factors[rows, member], rng.normal(size=(*member.shape, 2)))
    tastes = means[rows, member] + noise + shifts[:, None] * (design.traits - design.traits.mean())
    x = design.x.reshape(PEOPLE, TRIPS, 2, 2)
    x = x - x.mean(axis=2, keepdims=True) * [0, 1]
    utility = np.einsum("htjk,rhk->rhtj", x, tastes)
    chosen = np.eye(2)[(utility + rng.gumbel(size=utility.shape)).argmax(axis=-1)]
    totals = np.einsum("rhtj,htjk->rkh", chosen, x)
    before = {"shares": shares, "means": means, "factors": factors, "shifts": shifts}
    before |= {
        "tastes": tastes.mT,
        "loglik": (special.log_softmax(utility, -1) * chosen).sum((2, 3)),
    }

    def transported(key, z, gradient, own, information):
        """This move alone, since the others would hide a fault in it."""
        guide = Guide.first(hierarchy, np.ones((2, PEOPLE)))
        guide = guide._replace(information=information, whiten=np.eye(5) / 3)
        population = PopulationDraw(*(z[name] for name in PopulationDraw._fields))
        inverse = cholesky_and_inverse(z["factors"][0] @ z["factors"][0].T)[1]
        roots = cholesky_and_inverse(inverse.T @ inverse)[0][None]
        start = population, roots, Position(z["tastes"], *own(z["tastes"]), gradient)

        def move(at, key):
            return transport(key, own, hierarchy, guide, 0.0, at)[0], None

        population, _, position = jax.lax.scan(move, start, jax.random.split(key, 40))[0]
        return population._asdict() | position._asdict()

    def run(key, z, members, totals):
        padded = totals[:, households.choices.members[0]]
        own = eqx.tree_at(lambda h: h.choices.data[0].totals, households, padded)
        state = HouseholdGibbs().init(key, 0, z["tastes"], (own, hierarchy), {})
        gradient = jax.grad(lambda at: own.rough()(at)[0].sum())(z["tastes"].astype("float32"))
        # Starting at 1 keeps the sampler from tuning itself to the starting point.
        state = state._replace(i=state.i + 1, z=state.z | z, members=members, gradient=gradient)
        known = own.rough().information(np.zeros((2, PEOPLE), "float32")) / 4
        state = state._replace(
            tuning=Tuning(known, state.tuning.roots, np.zeros(PEOPLE, "float32"))
        )
        if count == 1:
            return transported(key, z, gradient, own, 2.0 * known.astype(float))
        return jax.lax.fori_loop(0, 12, lambda _, at: gibbs_step(at, own, hierarchy), state).z

    keys = jax.random.split(jax.random.PRNGKey(0), REPLICATIONS)
    after = jax.device_get(jax.jit(jax.vmap(run))(keys, before, np.eye(count)[member].mT, totals))

    def statistics(z):
        covariance = z["factors"] @ z["factors"].mT
        logs = np.log(np.diagonal(covariance, axis1=2, axis2=3))
        first = [z["shares"][:, 1:], z["means"], z["shifts"][:, : 2 * (count > 1)], logs]
        first += [np.arcsinh(covariance[..., 0, 1]), z["tastes"][..., :2], z["loglik"].sum(axis=1)]
        table = np.hstack([each.reshape(REPLICATIONS, -1) for each in first])
        return np.hstack([table, table**2, table[:, 1:7] * table[:, -5:-4]])

    old, new = statistics(before), statistics(after)
    kept = [np.corrcoef(a, b)[0, 1] for a, b in zip(old.T, new.T, strict=True)]
    # A transport keeps each household's place, so only the population's five must be forgotten.
    assert max(kept if count > 1 else kept[:5]) < 0.8
    assert np.abs(stats.ttest_rel(old, new).statistic).max() < 4


def test_the_numpyro_models_mixture_has_the_priors_density(x64):
    *_, design, model = pieces(components=2)
    rng = np.random.default_rng(0)
    values = {"shares": np.array([0.3, 0.7]), "bartlett_squares": rng.uniform(4, 9, (2, 2))}
    shapes = {"bartlett_normals": (2, 1), "means_normals": (2, 2), "shifts_normals": (2,)}
    values |= {name: rng.normal(size=shape) for name, shape in shapes.items()}
    values["tastes_less_shifts"] = own = rng.normal(size=(2, PEOPLE))

    @jax.jit
    def sites(values):
        trace = util.log_density(model, (), {}, values)[1]
        found = {name: trace[name]["value"] for name in ("means", "factors", "tastes")}
        return found | {name: trace[name]["fn"].log_factor for name in ("mixture", "choices")}

    found = jax.device_get(sites(values))
    laws = map(stats.multivariate_normal, found["means"], found["factors"] @ found["factors"].mT)
    density = values["shares"] @ [law.pdf(own.T) for law in laws]
    np.testing.assert_allclose(found["mixture"], np.log(2 * np.pi * density).sum())
    utility = np.einsum("njk,kn->nj", design.x, found["tastes"][:, design.person])
    expected = special.log_softmax(utility, axis=1)[np.arange(len(utility)), design.chosen]
    np.testing.assert_allclose(found["choices"], expected.sum())
