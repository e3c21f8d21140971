"""The prior's influence and the summaries of draws, on posteriors that have closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from dchoice.estimation.inference.intervals import is_ruled_by_few, posterior_table
from dchoice.estimation.sampling.hierarchy import Hierarchy
from dchoice.estimation.sampling.sensitivity import slopes_and_shares

DRAWS = 20_000


@pytest.mark.parametrize("unit", [1, 1e4])
def test_it_finds_what_the_data_alone_say_and_the_priors_share(unit):
    """Sixty households' tastes are seen, and a common parameter is measured as 3, with sd 1."""
    rng, people, df, weight = np.random.default_rng(0), 60, 20, 15
    units = np.array([1, unit])
    seen, scale = np.array([[1.2, 0.3], [0.3, 0.8]]) * np.outer(units, units), df * units**2.0
    covariances = stats.invwishart(df + people, np.diag(scale) + people * seen).rvs(DRAWS, rng)
    factors = np.linalg.cholesky(covariances)
    means = (factors @ rng.normal(size=(DRAWS, 2, 1)))[..., 0] / np.sqrt(people + weight)
    common = stats.norm.ppf((rng.permutation(DRAWS)[:, None] + 0.5) / DRAWS, 3 / 5, 5**-0.5)
    none = np.zeros(0)
    prior = Hierarchy(np.zeros(2), weight, df, scale, np.ones(1), none, none, none, np.full(1, 0.5))
    draws = {"shares": np.ones((DRAWS, 1)), "means": means[:, None], "factors": factors[:, None]}
    draws |= {"shifts": np.zeros((DRAWS, 0)), "common": common}
    numbers = np.hstack([common, means, np.log(np.diagonal(covariances, 0, 1, 2)) / 2])
    slopes, shares = slopes_and_shares(prior, {k: v[None] for k, v in draws.items()}, numbers)
    alone = numbers.mean(axis=0) - numbers.std(axis=0) * slopes / (1 - shares)
    np.testing.assert_allclose(shares[:3], [4 / 5, 0.2, 0.2], atol=0.02)
    np.testing.assert_allclose(shares[3:], scale / (scale + people * np.diag(seen)), atol=0.03)
    assert alone[0] == pytest.approx(3, abs=0.1)
    np.testing.assert_allclose(np.exp(alone[3:]), np.sqrt(np.diag(seen)), rtol=0.025)


def test_a_mean_that_does_not_exist_gives_way_to_the_median():
    normal = special.ndtri((np.arange(1000) + 0.5) / 1000)
    draws = {
        "ratio": 2 + np.tan(np.pi * (special.ndtr(normal) - 0.5)),
        "overflow": np.where(normal > 3, np.inf, normal),
        "share": special.expit(4 * normal - 12),
        "skewed": np.exp(normal),
        "indicator": 1.0 * (normal > 2.5),
        "constant": 0 * normal + 7,
    }
    table = posterior_table(draws := pd.DataFrame(draws), 0.95, draws.columns == "share")
    assert table.attrs["medians"] == ["ratio", "overflow"]
    np.testing.assert_allclose(table.estimate[:2], [2, 0], atol=1e-9)
    np.testing.assert_allclose(table.std_error[:2], [stats.cauchy.ppf(special.ndtr(1)), 1], 0.01)
    np.testing.assert_allclose(table.estimate[2:], draws.mean()[2:])


@pytest.mark.parametrize("count", [32, 100, 1000])
def test_ordinary_posteriors_keep_their_means(count):
    rng = np.random.default_rng(0)
    for draws in rng.normal(size=(count, 500)), rng.gamma(3, size=(count, 500)):
        assert not is_ruled_by_few(draws).any()
    assert is_ruled_by_few(np.exp(5 * rng.normal(size=(count, 500)))).mean() > 0.9
