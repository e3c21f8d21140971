"""Bootstraps and cross-validation, as sweeps."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from dchoice.choice.models.base import ChoiceModel, encode, pending
from dchoice.choice.models.fitting import LikelihoodModel
from dchoice.choice.models.hierarchical import HierarchicalLogit
from dchoice.choice.results.predictions import scored
from dchoice.data.choices.panel import ChoicePanel, grid_of
from dchoice.errors import DchoiceError, check_count, check_option, check_seed
from dchoice.estimation.search.climb import SETTLED
from dchoice.results.fit import Fit, repeat_of
from dchoice.studies.replications import Sweep, as_table
from dchoice.studies.store import stored_truth
from dchoice.studies.sweep import sweep
from dchoice.studies.together import AfterFit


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
            from the estimates.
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
        source = functools.partial(_simulated, fit.model, dict(truth), panel)
    elif isinstance(panel, ChoicePanel):
        source = functools.partial(_resampled, panel, repeat.get("cluster"))
    else:
        raise DchoiceError("Only choice data has households to resample. Use kind='parametric'.")
    if statistic is not None:
        truth |= _as_begun(as_table(statistic(fit), 0.95)["estimate"].to_dict(), begun)
    options = {"dtype": repeat.get("dtype", "float64"), "statistic": statistic} | options
    estimators = {kind: (fit.model, repeat)}
    return sweep(source, truth, estimators=estimators, replications=replications, **options)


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
    check_count("folds", folds, least=2)
    if not isinstance(panel, ChoicePanel) or folds > panel.n_people:
        raise DchoiceError(
            "Cross-validation takes a ChoicePanel with at least as many people as folds."
        )
    fold = np.random.default_rng(check_seed(seed)).permutation(panel.n_people) % folds
    named = models if isinstance(models, Mapping) else {"fit": models}
    pairs = {name: v if isinstance(v, tuple) else (v, {}) for name, v in named.items()}
    counted = np.array([_counted(model, panel) for model, _ in pairs.values()])
    common: dict[str, Any] = {} if (counted == counted[0]).all() else {"among": counted.all(axis=0)}
    scorers = {name: AfterFit(_score, *pair, **common) for name, pair in pairs.items()}
    source = functools.partial(_split, panel, fold)
    return sweep(source, estimators=scorers, replications=folds, seed=seed, **options)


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


def _resampled(panel: ChoicePanel, cluster: str | None, seed: int) -> ChoicePanel:
    """Resampling by weights keeps every shape, so nothing compiles again."""
    owner = np.arange(panel.n_people)
    if cluster is not None:
        owner = pd.factorize(grid_of(panel).by_person(cluster, "a cluster"))[0]
    count = owner.max() + 1
    drawn = np.random.default_rng(seed).integers(count, size=count)
    return _reweighted(panel, np.bincount(drawn, minlength=count)[owner])


def _reweighted(panel: ChoicePanel, counts: np.ndarray) -> ChoicePanel:
    return ChoicePanel(grid_of(panel).reweighted(counts))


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
    held_out: Bool[np.ndarray, " people"]

    @property
    def training(self) -> ChoicePanel:
        return _reweighted(self.panel, ~self.held_out)


def _split(panel: ChoicePanel, fold: Int[np.ndarray, " people"], replication: int) -> _Split:
    return _Split(panel, fold == replication)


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
        rest = split.training if by_weight else panel.select(panel.people[~held_out])
        fit = model.fit(rest, seed, False, **options)
    scores = scored(fit, _reweighted(panel, held_out), among=among)
    scores.attrs["converged"] = fit.converged
    return scores
