"""A model without one of its kinds of memory."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from dchoice.choice.models.fitting import LikelihoodModel
from dchoice.choice.models.latent_class import LatentClass
from dchoice.choice.models.presets import Logit, MixedLogit
from dchoice.spec import given, idle

# The families of the labels that each argument brings.
FAMILIES = {
    "loyalty": {"loyalty", "loyalty_decay", "first_loyalty"},
    "learning": {"surprise", "prior_sd", "risk_aversion", "experience_sd", "advertising_sd"},
    "inventory": {"inventory", "log_use_rate", "first_stock"},
}


def family_of(label: str) -> str:
    """A label without its brackets, and without the trait that shifts it."""
    return label.partition("[")[0].partition(":")[0].strip()


def without(model: LikelihoodModel, argument: str, keep: bool = False) -> LikelihoodModel:
    """The model without that argument, or if we `keep` it, only without its tastes."""
    families = FAMILIES[argument]
    if isinstance(model, LatentClass):
        shared = tuple(k for k in model.shared if keep or family_of(k) not in families)
        return dataclasses.replace(model, model=without(model.model, argument, keep), shared=shared)
    kept = {k: v for k, v in given(model).items() if keep or k != argument}
    for name in ("random", "shifts"):
        if isinstance(kept.get(name), Mapping):
            others = {k: v for k, v in kept[name].items() if family_of(k) not in families}
            kept[name] = others or None
    is_plain = not any(kept.get(name) for name in ("random", "ar1", "learning"))
    kind: Any = Logit if type(model) is MixedLogit and is_plain else type(model)
    unused = idle(kind(**kept))
    return kind(**{k: v for k, v in kept.items() if k not in unused})
