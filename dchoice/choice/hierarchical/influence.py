"""What the prior does to each parameter of a posterior, and the doubts that this raises."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from dchoice.choice.coded import CodedModel
from dchoice.choice.hierarchical.components import of_likeliest_number
from dchoice.choice.hierarchical.places import Draws, Places, summaries
from dchoice.choice.hierarchical.prior import Prior, Vector
from dchoice.errors import listing

if TYPE_CHECKING:
    from dchoice.estimation.sampling.hierarchy import Hierarchy

# The prior's spread of a coefficient is odd if it moves utility by more than the first of these,
# or by less than one over the second.
_WIDE_PRIOR, _NARROW_PRIOR = 5, 30
# The prior decides a parameter if it has this share of the precision, or if it moves it by so many
# posterior sds and by such a part of its size.
_MOST_SHARE, _MOST_SDS, _MOST_CHANGE = 0.9, 2.5, 0.25
# Beyond this share, what is left for the data is too uncertain to divide by.
_TELLING = 0.8
# With fewer effective draws, their own noise would pass for the prior's share.
_EFFECTIVE = 50


def influence_of(coded: CodedModel, hierarchy: "Hierarchy", draws: Draws) -> pd.DataFrame:
    """By label, the columns of `Posterior.prior_influence` and whether the prior `decides`."""
    from dchoice.estimation.sampling.sensitivity import slopes_and_shares

    if hierarchy.sparse is not None:
        draws = of_likeliest_number(draws)
        count = draws["shares"].shape[-1]
        hierarchy = hierarchy._replace(concentration=hierarchy.concentration[:count])
    places, values = Places.of(coded.composition), np.concatenate(summaries(coded, draws))
    rows, columns = places.cells
    is_sd, is_correlation = (
        places.joined(0, 0, k, 0) > 0 for k in (rows == columns, rows != columns)
    )
    values[:, is_sd] = np.log(values[:, is_sd])
    slopes, shares = slopes_and_shares(hierarchy, draws, values)
    sds = slopes / (1 - np.minimum(shares, _TELLING))
    mean, move = values.mean(axis=0), sds * values.std(axis=0)
    is_moved = (abs(sds) > _MOST_SDS) & (abs(move) > _MOST_CHANGE * np.where(is_sd, 1, abs(mean)))
    alone = np.where(shares > _TELLING, np.nan, mean - move)
    alone[is_sd], alone[is_correlation] = np.exp(alone[is_sd]), alone[is_correlation].clip(-1, 1)
    centre = {
        "shares": np.ones(1),
        "means": hierarchy.mean[None],
        "factors": np.diag(np.sqrt(hierarchy.scale / hierarchy.df))[None],
        "shifts": np.zeros(len(places.shifts)),
        "common": hierarchy.common_mean,
    }
    table = {
        "prior": summaries(coded, centre),
        "without_prior": alone,
        "prior_share": shares.clip(0, 1),
        # A correlation that the data leave open shows that in its interval.
        "decides": is_moved | ((shares > _MOST_SHARE) & ~is_correlation),
    }
    return pd.DataFrame(table, list(coded.own.labels))


def doubts_of_influence(
    influence: pd.DataFrame, estimates: pd.Series, effective: dict
) -> list[str]:
    """A warning about the parameters that the prior decides, among those with enough draws."""
    decided = influence[influence["decides"] & (pd.Series(effective) >= _EFFECTIVE)]
    if decided.empty:
        return []
    alone = decided["without_prior"].dropna()
    alone = alone.sort_index(key=lambda labels: ~labels.str.startswith("sd["), kind="stable")
    finding, example = "The data say little about that", ""
    if len(alone):
        label, value = next(iter(alone.items()))
        finding = f"Without it, {label!r} would be roughly {value:.2g}, not {estimates[label]:.2g}"
        example = f", as in dc.Prior(sd={{{label[3:-1]!r}: {value:.2g}}})" * label.startswith("sd[")
    return [
        f"The prior decides {listing(decided.index, 4)}; see `prior_influence()`. {finding}. Give "
        f"the prior a `mean` and an `sd` of the size that you expect{example}, and report how the "
        "results move with them. Or make a taste common if it hardly varies, or fit by likelihood."
    ]


def doubts_of_units(
    prior: Prior, coded: CodedModel, hierarchy: "Hierarchy", first: Vector, units: Vector
) -> list[str]:
    """`first` and `units` are a rough estimate of each coefficient and its scale."""
    places, labels = Places.of(coded.composition), np.array(coded.columns.labels)
    spreads = np.sqrt(hierarchy.scale / hierarchy.df)
    means = places.joined(hierarchy.mean, 0, 0, hierarchy.common_mean)[: len(labels)]
    sds = places.joined(spreads, 0, 0, hierarchy.common_sd * prior.mean_precision**0.5)
    sizes = np.maximum(units[: len(labels)], abs(first[: len(labels)] - means))
    doubts = {
        "widely": labels[places.means][spreads > _WIDE_PRIOR * units[places.means]],
        "narrowly": labels[sizes > _NARROW_PRIOR * sds[: len(labels)]],
    }
    remedy = "Rescale the variable, or pass prior=dc.Prior(standardize=True)."
    messages = [
        f"The prior spreads {listing(names)} far more {how} than the variable's units suggest, and "
        f"so decides the result. {'Change its `sd`.' if prior.standardize else remedy}"
        for how, names in doubts.items()
        if len(names)
    ]
    # A logarithm takes a change of units in its mean, whose miss the conjugate prior adds to V.
    is_logged = [name.endswith("lognormal") for name in coded.composition.tastes.distributions]
    misses = hierarchy.mean_precision * (first[places.means] - hierarchy.mean) ** 2
    if (is_far := np.array(is_logged)[places.means] & (misses > hierarchy.scale / 2)).any():
        messages.append(
            f"The prior's `mean` of {listing(labels[places.means][is_far])} is far from the "
            "logarithm of that taste, which widens its spread by an amount that depends on the "
            f"variable's units. {'Change its `mean`.' if prior.standardize else remedy}"
        )
    return messages
