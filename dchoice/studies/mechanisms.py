"""Which of habit, learning and inventory the data need, each given the others (Keane 2013)."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from dchoice.choice.models.fitting import LikelihoodModel
from dchoice.choice.models.latent_class import LatentClass
from dchoice.choice.results.fit import ChoiceFit
from dchoice.choice.terms.inventory import RATE
from dchoice.data.choices.panel import ChoicePanel, grid_of
from dchoice.data.weights import are_counts
from dchoice.errors import DchoiceError, collected_warnings, warn
from dchoice.results.fit import repeat_of
from dchoice.results.ratio_test import require_same_sample
from dchoice.studies.variants import FAMILIES, family_of, without

# Each mechanism's argument.
_MECHANISMS = {"habit": "loyalty", "learning": "learning", "inventory": "inventory"}
# A fit that is flat in some parameters has still found its log-likelihood, if it is this near.
_NEAR = 0.3


def mechanism_tests(
    model: LikelihoodModel | ChoiceFit, panel: ChoicePanel | None = None, **options: Any
) -> pd.DataFrame:
    """For each of a model's habit, learning and inventory: a test that the others would do alone.

    Each row is a likelihood ratio against a fit without that mechanism. Its rates and decays mean
    nothing when it is absent, so the ratio has no exact law; `df` counts them all and a rate of use
    twice, which makes `p_value` close or cautious. `bic_gain` is positive where BIC keeps the
    mechanism, and `reached` says whether both fits found their highest likelihood.

    Args:
        model: A model with `loyalty`, `learning` or `inventory`, or classes of one; or its fit.
        panel: The data; by default a fit's own.
        options: For each `fit`.

    Examples:
        >>> model = dc.MixedLogit("price", random={"asc": "normal"}, loyalty=dc.LastChoice())
        >>> tests = dc.mechanism_tests(model, dc.datasets.catsup())
        >>> (tests["p_value"] < 0.05).to_dict()
        {'habit': True}
    """
    full = model if isinstance(model, ChoiceFit) else None
    whole: Any = model if full is None else full.model
    inner = whole.model if isinstance(whole, LatentClass) else whole
    present = [k for k, name in _MECHANISMS.items() if getattr(inner, name, None)]
    if not isinstance(inner, LikelihoodModel) or not present:
        raise DchoiceError(
            "The tests take a model that is fitted by likelihood, with `loyalty`, `learning` or "
            "`inventory`, or classes of one."
        )
    if full is not None:
        panel, repeat = repeat_of(full, panel)
        options = {k: v for k, v in repeat.items() if k not in ("start", "starts")} | options
    with collected_warnings():
        full = whole.fit(panel, **options) if full is None else full
        fits = {name: _fit_without(whole, panel, name, options) for name in present}
    require_same_sample(full, fits[present[0]])
    if options.get("cluster") or not are_counts(grid_of(panel).weights):
        warn(
            "With survey weights or clusters the ratios are not chi-squared. Simulate their law "
            "with dc.sweep."
        )
    table = pd.DataFrame.from_dict({k: _row(k, fit, full) for k, fit in fits.items()}, "index")
    return table.rename_axis("mechanism")


def _fit_without(
    model: LikelihoodModel, panel: Any, mechanism: str, options: Mapping[str, Any]
) -> ChoiceFit:
    argument = _MECHANISMS[mechanism]
    # Loyalty stays for its `initial` state, which decides the sample, and is held at zero.
    smaller = without(model, argument, keep=argument == "loyalty")
    labels = smaller.labels(panel)
    held = {label: 0.0 for label in labels if family_of(label) in FAMILIES[argument]}
    free, kept = set(labels) - set(held), dict(options)
    for name in {"start", "fixed", "bounds"} & set(kept):
        if kept[name] is not None:
            kept[name] = {k: v for k, v in kept[name].items() if k in free}
    if kept.get("tied"):
        groups = ([k for k in group if k in free] for group in kept["tied"])
        kept["tied"] = [group for group in groups if len(group) > 1] or None
    kept["fixed"] = (kept.get("fixed") or {}) | held
    return smaller.fit(panel, **kept)


def _row(name: str, restricted: ChoiceFit, full: ChoiceFit) -> dict[str, Any]:
    fits, df = (restricted, full), full.n_params - restricted.n_params
    statistic = restricted.aic - full.aic + 2 * df
    # The search over a rate of use gains more than one parameter would, but less than two.
    if name == "inventory":
        rates = [label for label in full.params.index if label.partition("[")[0] == RATE]
        df += int(np.count_nonzero(np.diag(full.vcov().loc[rates, rates])))
    noise = 2 * np.hypot(*(fit.diagnostics["simulation_error"] for fit in fits))
    reached = all(k.converged or k.diagnostics["scaled_gradient"] < _NEAR for k in fits)
    reached = reached and statistic > -0.1 - 3 * noise
    statistics = np.maximum(statistic + noise * np.array([0, 2, -2]), 0)
    p_value, least, most = special.chdtrc(df, statistics)
    if not reached:
        warn(f"A fit in the test of {name} missed its maximum. Try more `starts` or iterations.")
    elif least < 0.05 < most:
        warn(
            f"Simulation moves the ratio for {name} by {noise:.2g}, too much to tell. Raise "
            "`draws`."
        )
    return {
        "statistic": max(statistic, 0.0),
        "df": df,
        "p_value": p_value,
        "bic_gain": restricted.bic - full.bic,
        "reached": reached,
    }
