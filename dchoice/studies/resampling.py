"""Bootstraps and cross-validation, as sweeps."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from dchoice import limits
from dchoice.choice.analysis.runs import NOISY
from dchoice.choice.models.base import (
    ChoiceModel,
    encode,
    pending,
    refuse_unsampled,
    simulated_people,
)
from dchoice.choice.models.fitting import LikelihoodModel
from dchoice.choice.models.hierarchical import HierarchicalLogit
from dchoice.choice.results.predictions import scored
from dchoice.data.choices.panel import ChoicePanel, grid_of
from dchoice.data.choices.splits import SHARES
from dchoice.data.weights import Weights, are_counts, cluster_codes, head_counts
from dchoice.errors import DchoiceError, check_count, check_option, check_seed, warn
from dchoice.estimation.search.climb import SETTLED
from dchoice.results.fit import Fit, relabellings_of, repeat_of
from dchoice.studies.replications import Sweep, as_table
from dchoice.studies.store import stored_truth
from dchoice.studies.sweep import sweep
from dchoice.studies.together import AfterFit

Heads = Int[np.ndarray, " people"]
# Up to so many counted people are drawn one by one, just as if they were written out.
_MOST_DRAWN = 10**6


def bootstrap(
    fit: Fit,
    replications: int = 200,
    kind: str = "household",
    *,
    panel: Any = None,
    statistic: Callable | None = None,
    **options: Any,
) -> Sweep:
    """Fit again to resampled data. The result's `std_errors` and `conf_int()` are the bootstrap's.

    Args:
        fit: What is resampled around. Its method, fixed parameters and clusters carry over.
        replications: How many samples.
        kind: "household" draws people, or their clusters, with replacement. "parametric" simulates
            from the estimates. Both take a whole weight for so many people.
        panel: The estimation sample, if the fit was loaded without it.
        statistic: A function of a fit that gives more numbers by label.
        options: As for `sweep`, such as `seed`, `store` and `client`.

    Examples:
        >>> fit = dc.Logit("price + feat").fit(dc.datasets.catsup())
        >>> dc.bootstrap(fit, replications=20).std_errors[["price"]].round(1).to_dict()
        {'price': 0.1}
    """
    check_option("`kind` of bootstrap", kind, ("household", "parametric"))
    if not isinstance(fit, Fit):
        raise DchoiceError("A bootstrap takes a `Fit`. A posterior has its own draws.")
    if fit.diagnostics["method"] == "gmm":
        raise DchoiceError(
            "GMM gives the shocks no distribution to draw from, and markets are not resampled. "
            "Its own errors are robust; for dependent markets, fit with `cluster=`."
        )
    (panel, repeat), begun = repeat_of(fit, panel), _begun_at(fit, options.get("store"))
    truth = _as_begun(fit.params.to_dict(), begun)
    repeat["start"] = _as_begun(repeat["start"], begun)
    if kind == "parametric":
        refuse_unsampled(fit.model)
        if isinstance(panel, ChoicePanel) and grid_of(panel).response == SHARES:
            raise DchoiceError(
                "A model of shares gives their means and not their spread, so it has no law to "
                "draw from. Use kind='household'."
            )
        if isinstance(panel, ChoicePanel):
            panel = simulated_people(fit.model, panel)
        source = functools.partial(_simulated, fit.model, dict(truth), panel)
    elif isinstance(panel, ChoicePanel):
        heads = head_counts(grid_of(panel).weights)
        # An argument of its own keeps a store of a release that drew rows from being resumed.
        counted: dict[str, Any] = {} if (heads == 1).all() else {"heads": heads}
        source = functools.partial(_resampled, panel, repeat.get("cluster"), **counted)
    else:
        raise DchoiceError("Only choice data has households to resample. Use kind='parametric'.")
    if statistic is not None:
        truth |= _as_begun(as_table(statistic(fit), 0.95)["estimate"].to_dict(), begun)
    options = {"dtype": repeat.get("dtype", "float64"), "statistic": statistic} | options
    estimators = {kind: (fit.model, repeat)}
    result = sweep(source, truth, estimators=estimators, replications=replications, **options)
    _warn_of_switches(fit, result)
    return result


def cross_validate(
    models: Any, panel: ChoicePanel, folds: int = 5, *, seed: int = 0, **options: Any
) -> Sweep:
    """Fit without each fold of households, and score its choices given each one's earlier ones.

    A replication is a fold, with a `log_score` and a `hit_rate` for each choice. All models are
    scored on the same occasions: those that none of them conditions on.

    Args:
        models: A model, or a mapping by name of models or of pairs (model, options of `fit`).
        panel: The data.
        folds: Into how many parts the households are dealt.
        seed: Fixes the deal and the fits.
        options: As for `sweep`, such as `store` and `client`.

    Examples:
        >>> models = {"price": dc.Logit("price"), "both": dc.Logit("price + feat")}
        >>> folds = dc.cross_validate(models, dc.datasets.catsup(), folds=2).replications
        >>> folds.query("parameter == 'log_score'").groupby("estimator").estimate.mean().idxmax()
        'both'
    """
    check_count("folds", folds, least=2, most=limits.REPLICATIONS)
    if not isinstance(panel, ChoicePanel) or folds > head_counts(grid_of(panel).weights).sum():
        raise DchoiceError(
            "Cross-validation takes a ChoicePanel with at least as many people as folds."
        )
    fold = _dealt(head_counts(grid_of(panel).weights), folds, check_seed(seed))
    named = models if isinstance(models, Mapping) else {"fit": models}
    pairs = {name: v if isinstance(v, tuple) else (v, {}) for name, v in named.items()}
    counted = np.array([_counted(model, panel) for model, _ in pairs.values()])
    common: dict[str, Any] = {} if (counted == counted[0]).all() else {"among": counted.all(axis=0)}
    scorers = {name: AfterFit(_score, *pair, **common) for name, pair in pairs.items()}
    source = functools.partial(_split, panel, fold)
    scores = sweep(source, estimators=scorers, replications=folds, seed=seed, **options)
    if any(text.startswith(NOISY) for text in scores.warnings["warning"]):
        warn(
            f"{NOISY} in some folds, whose scores are then noisy and too low; see `warnings`. "
            "Score those models yourself, by `fit.score(holdout, draws=16384)`."
        )
    return scores


def _warn_of_switches(fit: Fit, result: Sweep) -> None:
    """Classes of about one size change places between samples, as a factor's sign may."""
    others, rows = relabellings_of(fit), result.replications
    if others.empty or (rows := rows[rows["failure"].isna()]).empty:
        return
    estimates = rows.groupby(["replication", "parameter"])["estimate"].first().unstack()
    errors = fit.std_errors.where(fit.std_errors > 0)

    def distances(centre: pd.Series) -> pd.Series:
        return (((estimates - centre) / errors) ** 2).sum(axis=1)

    nearest = np.min([distances(other) for _, other in others.iterrows()], axis=0)
    if switched := int((nearest < distances(fit.params)).sum()):
        warn(
            f"In {switched} of {len(estimates)} samples two classes changed places, or a factor "
            "its sign, which inflates the errors of their parameters. Fit again with `bounds` "
            "that tell them apart; a bootstrap keeps those."
        )


def _begun_at(fit: Fit, store: Any) -> dict[str, float]:
    """The values that a store was begun with, if only the search's tolerance parts them from ours.

    Another device or release ends a search in other last digits, which a fingerprint would refuse.
    """
    stored = {} if store is None else stored_truth(store)
    gaps = (pd.Series(stored, dtype=float).reindex(fit.params.index) - fit.params).abs()
    return stored if (gaps <= SETTLED * fit.std_errors.fillna(0) + 1e-12).all() else {}


def _as_begun(values: dict[str, float], begun: dict[str, float]) -> dict[str, float]:
    return {label: begun.get(str(label), value) for label, value in values.items()}


def _simulated(
    model: ChoiceModel, truth: dict[str, float], panel: Any, seed: int, dtype: str = "float64"
) -> Any:
    if isinstance(model, ChoiceModel):
        return pending(model, truth, panel, seed, dtype)
    return model.simulate(truth, panel, seed)


def _resampled(
    panel: ChoicePanel, cluster: str | None, seed: int, heads: Heads | None = None
) -> ChoicePanel:
    """Resampling by weights keeps every shape, so nothing compiles again."""
    grid, rng = grid_of(panel), np.random.default_rng(seed)
    if cluster is None:
        heads = np.ones(panel.n_people, int) if heads is None else heads
        return _reweighted(panel, _drawn(heads, rng) * _weights_of_one(panel))
    owner = cluster_codes(grid.by_person(cluster, "a cluster"), grid.weights, cluster)
    return _reweighted(panel, _drawn(np.ones(owner.max() + 1, int), rng)[owner] * grid.weights)


def _drawn(heads: Heads, rng: np.random.Generator) -> Heads:
    """How often each is drawn with replacement from among them all."""
    if (total := heads.sum()) > max(_MOST_DRAWN, len(heads)):
        return rng.multinomial(total, heads / total)
    owner = np.arange(len(heads)).repeat(heads)
    return np.bincount(owner[rng.integers(total, size=total)], minlength=len(heads))


def _weights_of_one(panel: ChoicePanel) -> Weights:
    """The weight of one copy of each person."""
    weights = grid_of(panel).weights
    return np.sign(weights) if are_counts(weights) else weights


def _reweighted(panel: ChoicePanel, weights: Weights) -> ChoicePanel:
    return ChoicePanel(grid_of(panel).reweighted(weights))


def _counted(model: ChoiceModel, panel: ChoicePanel) -> Bool[np.ndarray, " occasions"]:
    """The occasions that a model predicts, rather than conditions on."""
    if not isinstance(model, ChoiceModel):
        raise DchoiceError(f"Cross-validation takes models of choices, not {model!r}.")
    try:
        coded, design = encode(model, panel)
    except DchoiceError:
        return np.ones(panel.n_occasions, bool)  # Its folds will record the failure.
    return ~coded.composition.given(design)


class _Split(NamedTuple):
    panel: ChoicePanel
    held_out: Weights

    @property
    def training(self) -> ChoicePanel:
        return _reweighted(self.panel, grid_of(self.panel).weights - self.held_out)


def _dealt(heads: Heads, folds: int, seed: int) -> Int[np.ndarray, "people *folds"]:
    """Each person's fold; or, unless all count once, how many of their copies each fold has."""
    rng = np.random.default_rng(seed)
    if heads.sum() > max(_MOST_DRAWN, len(heads)):
        return rng.multinomial(heads, np.full(folds, 1 / folds))
    fold, owner = rng.permutation(heads.sum()) % folds, np.arange(len(heads)).repeat(heads)
    if (heads == 1).all():
        return fold
    return np.bincount(owner * folds + fold, minlength=len(heads) * folds).reshape(-1, folds)


def _split(panel: ChoicePanel, fold: Int[np.ndarray, "people *folds"], replication: int) -> _Split:
    heads = fold == replication if fold.ndim == 1 else fold[:, replication]
    return _Split(panel, heads * _weights_of_one(panel))


def _score(
    model: LikelihoodModel | HierarchicalLogit,
    options: Mapping[str, Any],
    split: _Split,
    seed: int,
    among: Any = True,
    fit: Any = None,
) -> pd.Series:
    panel, held_out = split
    if fit is None:
        by_weight = isinstance(model, LikelihoodModel)
        rest = split.training
        rest = rest if by_weight else rest.select(panel.people[grid_of(rest).weights > 0])
        fit = model.fit(rest, seed, False, **options)
    scores = scored(fit, _reweighted(panel, held_out), among=among)
    scores.attrs["converged"] = fit.converged
    return scores
