"""From the flags of `dchoice fit` to a model."""

import argparse
import dataclasses
import inspect
import re
from collections.abc import Callable
from typing import Any

import dchoice as dc
from dchoice.errors import check_option

LOYALTY = {
    "smoothed": dc.Smoothed(),
    "last": dc.LastChoice(),
    **{f"last-{name}": dc.LastChoice(name) for name in ("observed", "stationary", "markov")},
    "last-conditioned": dc.LastChoice("conditioned"),
    **{f"smoothed-{name}": dc.Smoothed(initial=name) for name in ("observed", "conditioned")},
}
KINDS = {
    "logit": dc.Logit,
    "probit": dc.Probit,
    "nested": dc.NestedLogit,
    "forward-looking": dc.ForwardLookingLogit,
    "learning": dc.BayesianLearningLogit,
    "stockpiling": dc.StockpilingLogit,
    "hierarchical": dc.HierarchicalLogit,
    "aggregate": dc.AggregateLogit,
}
ENDOGENOUS = {
    "control_function": dc.ControlFunction,
    "fitted_prices": dc.FittedPrices,
    "instruments": dc.Instruments,
}
_OF_LOYALTY = ("decay", "price", "states", "steps")
_OF_FIT: tuple[str, ...] = (
    "method",
    "start",
    "fixed",
    "tied",
    "bounds",
    "starts",
    "dtype",
    "cluster",
    "max_iterations",
    "steps",
)
_OF_FIT += ("batch_size", "device", "devices", "optimizer", "minibatch", "epochs")
_OF_FIT += ("chains", "warmup", "thinning", "household_draws", "initial_update")


def given(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Those of these flags that were given."""
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def build(arguments: argparse.Namespace, family: str) -> Any:
    """The model of a family, with each flag that was given as the argument of that name."""
    kind: Any = KINDS[family]
    is_drawn = arguments.learning and given(arguments, "draws", "integration", "sequence")
    if family == "logit" and (arguments.random or arguments.ar1 or is_drawn):
        kind = dc.MixedLogit
    elif family == "logit" and (arguments.nests or arguments.cross_nests):
        kind = dc.NestedLogit
    converters = _OPTIONS | ENDOGENOUS
    fields = {field.name for field in dataclasses.fields(kind)}
    fields -= {"draws"} if kind is dc.HierarchicalLogit else set()  # Those are the sampler's.
    options: dict[str, Any] = {}
    for flag, value in given(arguments, *converters).items():
        name = "endogenous" if flag in ENDOGENOUS else flag.removeprefix("cross_")
        convert = _column if (flag, family) == ("nests", "aggregate") else converters[flag]
        if name in options:
            raise dc.DchoiceError("Give --nests or --cross-nests, not both.")
        if name in fields:
            options[name] = value if convert is None else convert(value)
        elif flag == "advertising" and arguments.learning:
            options["learning"] = dc.Learning(value)
        elif flag != "draws" or kind is not dc.HierarchicalLogit:
            raise misplaced(flag, kind)
    for flag, value in given(arguments, *(f"loyalty_{name}" for name in _OF_LOYALTY)).items():
        name = flag.removeprefix("loyalty_")
        if not hasattr(options.get("loyalty"), name):
            raise dc.DchoiceError(f"--loyalty-{name} does not go with this --loyalty. Drop it.")
        options["loyalty"] = dataclasses.replace(options["loyalty"], **{name: value})
    options |= given(arguments, *{"price"} & fields)
    if supply := given(arguments, "firms", "costs", "cost_instruments", "log_costs"):
        if "supply" not in fields or "firms" not in supply:
            raise dc.DchoiceError("A supply side needs --firms, and a file of markets.")
        options["supply"] = dc.Bertrand(
            arguments.firms,
            arguments.costs or "1",
            arguments.cost_instruments,
            log=bool(arguments.log_costs),
        )
    formula = arguments.formula
    if arguments.parameters:
        if family == "aggregate":
            raise misplaced("parameters", kind)
        formula = dc.Utility(formula, _numbers(arguments.parameters))
    model = kind(formula, **options)
    classes = given(arguments, "classes", "membership", "shared")
    return dc.LatentClass(model, **classes) if classes else model  # type: ignore[call-arg]


def fit_options(arguments: argparse.Namespace, fit: Callable, kind: type) -> dict[str, Any]:
    """The keyword arguments of a model's method `fit`."""
    known = inspect.signature(fit).parameters
    options = given(arguments, *_OF_FIT, *{"draws"} & set(known))
    for name in set(options) - set(known):
        raise misplaced(name, kind)
    for name in {"start", "fixed", "optimizer"} & set(options):
        options[name] = (_optimizer if name == "optimizer" else _numbers)(options[name])
    return options | ({"bounds": _bounds(options["bounds"])} if "bounds" in options else {})


def misplaced(flag: str, kind: type) -> dc.DchoiceError:
    """The error for a flag that the model has no use for."""
    return dc.DchoiceError(
        f"--{flag.replace('_', '-')} does not apply to a {kind.__name__}. Drop it, or check "
        "--model and --random."
    )


def _distributions(names: list[str]) -> dict[str, str]:
    pairs = (each.rsplit("=", 1) if "=" in each else (each, "normal") for each in names)
    return {name: distribution for name, distribution in pairs}


def _column(names: list[str]) -> str:
    if len(names) > 1:
        raise dc.DchoiceError("For markets, --nests takes the one column of products' nests.")
    return names[0]


def _lists(nests: list[str]) -> dict[str, list[str]]:
    return {
        name: members.split(",") for name, _, members in (each.partition("=") for each in nests)
    }


def _nests(nests: list[str]) -> dict[str, Any]:
    """A member that is the name of an earlier nest stands for that nest."""
    found: dict[str, Any] = {}
    for name, members in _lists(nests).items():
        found[name] = [{k: found.pop(k)} if k in found else k for k in members]
    return found


def _cross_nests(nests: list[str]) -> dc.CrossNests:
    pairs = {name: [k.partition(":") for k in own] for name, own in _lists(nests).items()}
    return dc.CrossNests(
        {name: {k: _number(v) if v else None for k, _, v in own} for name, own in pairs.items()}
    )


def _bounds(texts: list[str]) -> dict[str, list[float | None]]:
    pairs = (each.rpartition("=") for each in texts)
    return {name: [_number(k) if k else None for k in ends.split(":")] for name, _, ends in pairs}


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise dc.DchoiceError(f"Expected a number, not {text!r}.") from None


def _numbers(pairs: list[str]) -> dict[str, float]:
    if odd := [each for each in pairs if "=" not in each]:
        raise dc.DchoiceError(f"Expected NAME=VALUE, as in price=-1, not {odd[0]!r}.")
    return {name: _number(value) for name, value in (each.rsplit("=", 1) for each in pairs)}


def _shifts(texts: list[str]) -> str | dict[str, str]:
    pairs = [re.fullmatch(r"([^=<>!]+)=([^=].*)", each) for each in texts]
    named = [each for each in pairs if each and each[1].count("(") == each[1].count(")")]
    if named and len(named) < len(texts):
        raise dc.DchoiceError("--shifts takes NAME=FORMULA for each taste, or one formula for all.")
    return {each[1]: each[2] for each in named} or " + ".join(texts)


def _prior(pairs: list[str]) -> dc.Prior:
    options: dict[str, Any] = {}
    flagged = (re.sub("(?i)=true$", "=1", re.sub("(?i)=false$", "=0", each)) for each in pairs)
    for key, value in _numbers([*flagged]).items():
        name, _, label = key.partition(":")
        check_option("--prior", name, [field.name for field in dataclasses.fields(dc.Prior)])
        if name in options and not (label and isinstance(options[name], dict)):
            raise dc.DchoiceError(f"--prior gives {name!r} twice.")
        own = bool(value) if name == "standardize" else value
        options[name] = options.get(name, {}) | {label: value} if label else own
    return dc.Prior(**options)


def _optimizer(text: str) -> Any:
    import optax

    ((name, rate),) = _numbers([text]).items()
    check_option("--optimizer", name, ("adam", "adagrad", "rmsprop", "sgd"))
    return getattr(optax, name)(rate)


def _covariance(text: str) -> dc.Factors | dc.Full | dc.Independent:
    if (count := text.removesuffix("-only")).isdecimal():
        return dc.Factors(int(count), unique=count == text)
    if text not in ("independent", "full"):
        raise dc.DchoiceError(
            f"A covariance is independent, full or a number of factors, not {text!r}."
        )
    return dc.Full() if text == "full" else dc.Independent()


_OPTIONS: dict[str, Callable[[Any], Any] | None] = {
    "learning": lambda _: dc.Learning(),
    "inventory": lambda column: dc.Inventory(column or None),
    "packs": lambda pairs: {k: int(v) if v % 1 == 0 else v for k, v in _numbers(pairs).items()},
    **dict.fromkeys(("clock", "capacity", "states")),
    **dict.fromkeys(
        ("base", "components", "ar1", "draws", "integration", "varying", "shock_variance", "absorb")
    ),
    **dict.fromkeys(("covariance", "person_effects", "shocks"), _covariance),
    **dict.fromkeys(("updates", "horizon", "discount", "estimator", "advertising")),
    **dict.fromkeys(("wtp", "sequence", "pooled", "nodes", "probabilities", "bandwidth")),
    "base_reward": lambda text: None if text == "free" else _number(text),
    "shifts": _shifts,
    "prior": _prior,
    "nests": _nests,
    "cross_nests": _cross_nests,
    **dict.fromkeys(("scale", "offset", "common", "rho_by_nest")),
    "random": _distributions,
    "loyalty": LOYALTY.get,
}
