"""The two tests for state dependence of Keane (2013, section 4)."""

import re
from typing import Any

import pandas as pd

from dchoice import limits
from dchoice.choice.analysis.prediction import random_labels
from dchoice.choice.models.base import encode, learns, replaced
from dchoice.choice.models.fitting import LikelihoodModel
from dchoice.choice.terms.loyalty.specs import Habit, LastChoice
from dchoice.choice.utility.text import Utility
from dchoice.data.choices.panel import ChoicePanel
from dchoice.data.formula.terms import Terms, plain, split_parts
from dchoice.errors import DchoiceError, check_count, warn
from dchoice.studies.variants import without


def state_dependence_tests(
    model: LikelihoodModel,
    panel: ChoicePanel,
    variable: str = "price",
    lags: int = 1,
    **options: Any,
) -> pd.DataFrame:
    """Wald tests that past choices have no effect, each from one more fit of `model`.

    The row "lagged choice" adds the last purchase, and rests on the model's form of heterogeneity.
    The row "lagged covariate" is Chamberlain's: it adds `lags` lags of `variable` and the person's
    mean of it, and rests on those lags having no effect of their own. `estimate` is the sum over
    lags or several loyalties, and the mean over any classes. `options` go to `model.fit`.
    """
    check_count("lags", lags, most=limits.TERMS)
    if not isinstance(model, LikelihoodModel) or learns(model):
        raise DchoiceError("The tests take a logit or probit whose only dynamics are `loyalty`.")
    static = without(model, "loyalty")
    coded = encode(static, panel)[0]
    if not (coded.class_names or random_labels(coded)):
        warn(
            "A plain logit or probit takes lasting tastes for state dependence, so the test of the "
            "lagged choice will reject. Pass a model with random tastes, such as dc.MixedLogit."
        )
    name = variable if variable.isidentifier() else f"`{variable}`"
    terms = [f"lag({name}, {k + 1})" for k in range(lags)]
    formula = _with_terms(model.formula, [*terms, f"mundlak({name})"])
    habits = Habit.each(getattr(model, "loyalty", None) or LastChoice())
    lagged = [LastChoice(by=habit.loyalty.by) for habit in habits]
    variants = {
        "lagged choice": (replaced(model, loyalty=lagged), ("loyalty",)),
        "lagged covariate": (replaced(static, formula=formula), tuple(terms)),
    }
    rows = {}
    for test, (variant, names) in variants.items():
        fit = variant.fit(panel, **options)
        wanted = set(map(plain, names))
        labels = [label for label in fit.params.index if plain(_stem(label)) in wanted]
        shares = fit.class_shares()["estimate"] if coded.memberships else {}
        weights = [shares.get(_by_class(label)[1], 1.0) for label in labels]
        rows[test] = {
            "estimate": fit.params[labels] @ weights,
            **fit.wald_test(labels),
            "converged": fit.converged,
        }
    return pd.DataFrame.from_dict(rows, orient="index").astype({"df": int})


def _stem(label: str) -> str:
    """A coefficient's label without its class, and loyalty's without its attribute."""
    return "loyalty" if re.fullmatch(r"loyalty(\[[^]]*\])*", label) else _by_class(label)[0]


def _by_class(label: str) -> tuple[str, str]:
    """A label's coefficient, and what its last brackets hold."""
    name, _, rest = label.rpartition("[") if "[" in label else (label, "", "")
    return name, rest.removesuffix("]")


def _with_terms(formula: str | Utility, terms: list[str]) -> str | Utility:
    """Each term gets a coefficient that is labelled by it."""
    if isinstance(formula, str):
        first, *rest = split_parts(formula)
        # A lone 0 only holds the place, and before other terms it would drop constants.
        first = "1" if not first or (rest and Terms(first).is_empty) else first
        return " | ".join([" + ".join([first, *terms]), *rest])
    labels = [term.replace("`", "") for term in terms]
    added = "".join(f" + `{label}` * {term}" for label, term in zip(labels, terms, strict=True))
    text: Any = formula.text
    texts = text + added if isinstance(text, str) else {k: v + added for k, v in text.items()}
    return Utility(texts, {**formula.start, **dict.fromkeys(labels, 0.0)})
