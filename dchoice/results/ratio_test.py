"""The likelihood-ratio test, and whether two fits can be put to it."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from dchoice.errors import DchoiceError, listing, warn
from dchoice.results.fit import Fit
from dchoice.results.protocols import OFFSET_COLUMN, UtilityColumns

_CLASSES = "membership["


def likelihood_ratio_test(restricted: Fit, full: Fit) -> pd.Series:
    """The `statistic`, `df` and `p_value` of a fit against one that contains it.

    Fits of different samples, and models that are plainly not nested, are refused. A standard
    deviation or a decay that is zero in the restricted fit is on the edge of its range, and
    `on_boundary` counts those. The reference is then the even mixture of chi-squared laws on df
    and df - 1 degrees of freedom, which is exact for one and conservative for more.

    Examples:
        >>> panel = dc.datasets.catsup()
        >>> fits = [dc.Logit(text).fit(panel) for text in ("price", "price + feat")]
        >>> dc.likelihood_ratio_test(*fits)[["statistic", "df"]].round(1).to_dict()
        {'statistic': 92.3, 'df': 1.0}
    """
    for fit in (restricted, full):
        if not isinstance(fit, Fit) or fit.diagnostics["method"] != "msl":
            raise DchoiceError("A likelihood ratio needs two fits by likelihood. Try `wald_test`.")
    require_same_sample(restricted, full)
    if (df := full.n_params - restricted.n_params) < 1:
        raise DchoiceError("The second fit must have more parameters than the first.")
    if len({fit._sample.get("parts", [0] * 3)[2] == 0 for fit in (restricted, full)}) > 1:
        raise DchoiceError("Only one of the fits has a price equation. Use `endogeneity_test`.")
    columns = restricted._columns(), full._columns()
    if lack := _lacking_parts(restricted, full) or _lacking_columns(restricted, full, *columns):
        raise DchoiceError(
            f"The models are not nested: the first has {lack}, and the second has not. Compare "
            "their BIC, or use dc.cross_validate."
        )
    labels, parameters = full.params.index, full._coded.parameters
    added = ~full._held & ~labels.isin(_estimated(restricted))
    held = _held(restricted)
    values = np.array([held.get(k, held.get(k.partition("[")[0], np.nan)) for k in labels])
    is_share = (np.array(parameters.limits()).T == (0, 1)).all(axis=1)
    at_zero = (np.abs(values) < 1e-12) | (np.isnan(values) & ~is_share)
    # A spread that both fits estimate under different labels is no restriction.
    spreads = restricted._coded.parameters.spreads() & ~restricted._held
    renamed = (spreads & ~restricted.params.index.isin(labels)).sum()
    edges = max(0, int((added & at_zero & (parameters.spreads() | is_share)).sum() - renamed))
    statistic = 2 * (full.loglik - restricted.loglik) / full._weight_unit
    is_checked = all(tables is not None for tables in columns)
    for message in _doubts(restricted, full, list(labels[added]), statistic, is_checked):
        warn(message)
    statistic = max(statistic, 0.0)
    laws = df, df - bool(edges)
    tails = [special.chdtrc(k, statistic) if k else float(statistic == 0) for k in laws]
    return pd.Series(
        {"statistic": statistic, "df": df, "p_value": np.mean(tails), "on_boundary": edges}
    )


def require_same_sample(first: Fit, second: Fit) -> None:
    """Refuse two fits whose likelihoods are of different choices."""
    fits = first, second
    same = first._sample["observations"] == second._sample["observations"]
    ours, theirs = (fit._sample.get("tally") for fit in fits)
    if same and ours and theirs:
        same = len(ours) == len(theirs) and np.allclose(ours, theirs, rtol=1e-9, atol=0)
    if not same or not math.isclose(*(fit._weight_unit for fit in fits)):
        observed = ["initial='observed'" in "".join(fit._coded.features()) for fit in fits]
        hint = (
            " initial='observed' and 'conditioned' leave out first purchases: give both fits one."
        )
        raise DchoiceError(
            "The two fits must have the same sample, with the same weights."
            + hint * (observed[0] != observed[1])
            + " Indicators are part of the sample, so both need the same ones."
            * any(" measured by " in k for fit in fits for k in fit._coded.features())
        )


def _decay_of(loyalty: str) -> str:
    return loyalty.replace("loyalty", "loyalty_decay", 1)


def _estimated(fit: Fit) -> list[str]:
    return list(fit.params.index[~fit._held])


def _held(fit: Fit) -> dict[str, float]:
    """The values that a fit fixes, and those that its model implies."""
    return fit._coded.implied() | fit.params[fit._held].to_dict()


def _lacking_parts(restricted: Fit, full: Fit) -> str:
    """In words, a part or a value of the restricted model that the full one cannot have."""
    ours, theirs = _held(restricted), _held(full)
    for feature, labels in restricted._coded.features().items():
        is_off = bool(labels) and all(label in ours for label in labels)
        if not is_off and feature not in full._coded.features():
            return feature
    if free := [label for label in _estimated(restricted) if label in theirs]:
        return f"a free {listing(free)}"
    for group in full.diagnostics.get("tied", []):
        if restricted.params.reindex(group).nunique() > 1:
            return f"different values of {listing(group)}"
    for label in [k for k, value in ours.items() if k.partition("[")[0] == "loyalty" and not value]:
        ours.pop(_decay_of(label), None)
    other = [k for k, value in ours.items() if not np.isclose(theirs.get(k, value), value)]
    return f"{other[0]} = {ours[other[0]]:g}" if other else ""


def _lacking_columns(
    restricted: Fit, full: Fit, ours: UtilityColumns | None, theirs: UtilityColumns | None
) -> str:
    """The same for a term, however either formula spells it."""
    if ours is None or theirs is None or len(ours[0]) != len(theirs[0]):
        return ""
    for small, large, name in zip(ours, theirs, ("{}", "sd[{}]", "{}"), strict=False):
        free, mine = _free_and_held(restricted, small.rename(columns=name.format))
        others, yours = _free_and_held(full, large.rename(columns=name.format))
        if not free.shape[1] + mine.shape[1] + yours.shape[1]:
            continue
        if len(lost := free.columns[_beyond(free.to_numpy(), others.to_numpy())]):
            return listing(lost)
        gap = (mine.sum(axis=1) - yours.sum(axis=1)).to_numpy()[:, None]
        size = np.linalg.norm(mine) + np.linalg.norm(yours)
        if np.linalg.norm(gap) > 1e-9 * size and _beyond(gap, others.to_numpy()).any():
            odd = mine.columns.symmetric_difference(yours.columns)
            return f"its own value of {listing(odd if len(odd) else mine.columns)}"
    return ""


def _free_and_held(fit: Fit, columns: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The columns with free coefficients, and the others times their fixed values."""
    held = pd.Series({**fit.params[fit._held], OFFSET_COLUMN: 1.0})
    held = held[held.index.isin(columns.columns)]
    return columns.drop(columns=held.index), columns[held.index[held != 0]] * held[held != 0]


def _beyond(
    columns: Float[np.ndarray, "rows columns"], others: Float[np.ndarray, "rows others"]
) -> np.ndarray:
    """Which columns are no combination of the others."""
    sizes = np.linalg.norm(others, axis=0)
    others = others / np.where(sizes, sizes, 1)
    rest = columns - others @ np.linalg.lstsq(others, columns)[0]
    return np.linalg.norm(rest, axis=0) > 1e-6 * np.linalg.norm(columns, axis=0)


def _doubts(
    restricted: Fit, full: Fit, added: list[str], statistic: float, is_checked: bool
) -> Iterator[str]:
    """A message for each reason to distrust the test."""
    fits = restricted, full
    if not all(fit.converged for fit in fits):
        yield "A fit did not converge, so the ratio means little."
    noise = 2 * np.hypot(*(fit.diagnostics["simulation_error"] for fit in fits))
    if statistic < -1e-4 - 3 * noise:
        yield "The full fit has the lower likelihood: it missed its maximum, or is not the larger."
    if noise > max(0.5, 0.1 * statistic):
        yield f"Simulation moves the ratio by {noise:.2g}. Raise `draws`."
    if any(k._estimate.default_kind != "hessian" or "first_stage" in k._sample for k in fits):
        yield (
            "With shares for answers, survey weights, clusters or a first stage the ratio is not "
            "chi-squared. Use `wald_test`."
        )
    if any("penalty" in fit.diagnostics for fit in fits):
        yield "A fit has a penalty, so the ratio is not chi-squared. Compare held-out likelihoods."
    is_bounded = set(added) & set(full.diagnostics.get("bounds", ()))
    if is_bounded or any(fit.diagnostics.get("at_bounds") for fit in fits):
        yield (
            "A parameter that is tested has `bounds`, or an estimate is on one, so the ratio need "
            "not be chi-squared. Test without them."
        )
    pairs = [{k, _decay_of(k)} for k in added if k.partition("[")[0] == "loyalty"]
    pairs += [{"shock_sd", "rho"}]
    pairs += [
        {k, k.replace("persistence", "walk_sd")} for k in added if k.startswith("persistence[")
    ]
    pairs += [{"inventory", "log_use_rate"}, {"prior_sd", "experience_sd"}]
    if any(k.startswith(_CLASSES) for k in added) or any(pair <= set(added) for pair in pairs):
        yield (
            "Some added parameters mean nothing under the restriction, so the ratio is not "
            "chi-squared. Compare BIC, or simulate its law with dc.sweep. For habit, learning and "
            "inventory, use dc.mechanism_tests."
        )
    elif not is_checked and (lacking := set(restricted.params.index) - set(full.params.index)):
        yield f"The full fit lacks {listing(sorted(lacking))}. Are the models nested?"
