"""From the flags of `dchoice fit` to a model."""

import argparse
import dataclasses
from collections.abc import Callable
from typing import Any

import dchoice as dc

LOYALTY = {
    "smoothed": dc.Smoothed(),
    "last": dc.LastChoice(),
    **{f"last-{name}": dc.LastChoice(name) for name in ("observed", "stationary", "markov")},
}
KINDS = {
    "logit": dc.Logit,
    "probit": dc.Probit,
    "nested": dc.NestedLogit,
    "forward-looking": dc.ForwardLookingLogit,
    "learning": dc.BayesianLearningLogit,
    "hierarchical": dc.HierarchicalLogit,
    "aggregate": dc.AggregateLogit,
}
ENDOGENOUS = {
    "control_function": dc.ControlFunction,
    "fitted_prices": dc.FittedPrices,
    "instruments": dc.Instruments,
}


def build(arguments: argparse.Namespace, family: str) -> Any:
    """The model of a family, with each flag that was given as the argument of that name."""
    kind: Any = (
        dc.MixedLogit
        if family == "logit" and (arguments.random or arguments.ar1)
        else KINDS[family]
    )
    fields = {field.name for field in dataclasses.fields(kind)}
    options = {}
    for flag, convert in (_OPTIONS | ENDOGENOUS).items():
        name = "endogenous" if flag in ENDOGENOUS else flag
        if (value := getattr(arguments, flag)) is None:
            continue
        if name not in fields:
            raise misplaced(flag, kind)
        options[name] = value if convert is None else convert(value)
    model = kind(arguments.formula, **options)
    if arguments.classes is None and arguments.membership is None:
        return model
    classes = 2 if arguments.classes is None else arguments.classes
    return dc.LatentClass(model, classes, arguments.membership)  # type: ignore[call-arg]


def misplaced(flag: str, kind: type) -> dc.DchoiceError:
    """The error for a flag that the model has no use for."""
    return dc.DchoiceError(
        f"--{flag.replace('_', '-')} does not apply to a {kind.__name__}. Drop it, or check "
        "--model and --random."
    )


def _distributions(names: list[str]) -> dict[str, str]:
    pairs = (each.rsplit("=", 1) if "=" in each else (each, "normal") for each in names)
    return {name: distribution for name, distribution in pairs}


def _nests(nests: list[str]) -> dict[str, list[str]]:
    return {
        name: members.split(",") for name, _, members in (each.partition("=") for each in nests)
    }


def _covariance(text: str) -> dc.Factors | dc.Full | dc.Independent:
    if text.isdecimal():
        return dc.Factors(int(text))
    if text not in ("independent", "full"):
        raise dc.DchoiceError(
            f"A covariance is independent, full or a number of factors, not {text!r}."
        )
    return dc.Full() if text == "full" else dc.Independent()


_OPTIONS: dict[str, Callable[[Any], Any] | None] = {
    **dict.fromkeys(
        ("base", "components", "ar1", "draws", "integration", "varying", "shock_variance", "absorb")
    ),
    **dict.fromkeys(("covariance", "person_effects", "shocks"), _covariance),
    **dict.fromkeys(("updates", "horizon", "discount", "estimator", "advertising")),
    "nests": _nests,
    "random": _distributions,
    "loyalty": LOYALTY.get,
}
