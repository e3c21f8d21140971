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
KINDS: dict[str, Any] = {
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
    "copula": dc.Copula,
    "fitted_prices": dc.FittedPrices,
    "instruments": dc.Instruments,
}
# Each argument of any family, and of its `fit`, has the flag of that name.
_FIELDS = [field.name for kind in KINDS.values() for field in dataclasses.fields(kind)]
_OF_MODELS = [name for name in _FIELDS if name not in ("formula", "price")]
_OF_FITS = [name for kind in KINDS.values() for name in inspect.signature(kind.fit).parameters]


def given(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Those of these flags that were given."""
    return {name: value for name in names if (value := vars(arguments).get(name)) is not None}


def build(arguments: argparse.Namespace, family: str) -> Any:
    """The model of a family, with each flag that was given as the argument of that name."""
    kind = KINDS[family]
    is_drawn = arguments.learning and given(arguments, "draws", "integration", "sequence")
    if family == "logit" and (arguments.random or arguments.within or arguments.ar1 or is_drawn):
        kind = dc.MixedLogit
    elif family == "logit" and (arguments.nests or arguments.cross_nests):
        kind = dc.NestedLogit
    is_ordered = arguments.response == "ordered" and family != "aggregate"
    if is_ordered and family in ("logit", "probit"):
        kind = dc.Model
    fields = {field.name for field in dataclasses.fields(kind)}
    fields -= set() if family == "probit" else {"shocks", "person_effects"}
    flags = given(arguments, *_OF_MODELS, *{"price"} & fields, "cross_nests", *ENDOGENOUS)
    if family == "hierarchical":
        flags.pop("draws", None)  # Those are the sampler's.
    if arguments.learning:
        advertising = None if "advertising" in fields else flags.pop("advertising", None)
        flags["learning"] = dc.Learning(advertising)
    if arguments.screening or arguments.screening_price:
        flags["screening"] = dc.Screening(arguments.screening, arguments.screening_price)
    flags |= _rule(arguments)
    if arguments.nests and arguments.cross_nests:
        raise dc.DchoiceError("Give --nests or --cross-nests, not both.")
    options: dict[str, Any] = {}
    if is_ordered:
        options["rule"] = dc.rules.Ordered("probit" if family == "probit" else "logit")
    for flag, value in flags.items():
        name = "endogenous" if flag in ENDOGENOUS else flag.removeprefix("cross_")
        if name not in fields:
            raise misplaced(flag, kind)
        is_column = (flag, family) == ("nests", "aggregate")
        options[name] = _column(value) if is_column else _converted(flag, value)
    for name in ("decay", "price", "states", "steps"):
        for value in given(arguments, f"loyalty_{name}").values():
            if not hasattr(options.get("loyalty"), name):
                raise dc.DchoiceError(f"--loyalty-{name} does not go with this --loyalty. Drop it.")
            options["loyalty"] = dataclasses.replace(options["loyalty"], **{name: value})
    if market := arguments.shock_market:
        if not hasattr(options.get("endogenous"), "market"):
            raise dc.DchoiceError("--shock-market needs --control-function or --copula.")
        options["endogenous"] = dataclasses.replace(options["endogenous"], market=market)
    if arguments.loyalty_by:
        if "loyalty" not in options:
            raise dc.DchoiceError("--loyalty-by needs --loyalty, the form of state dependence.")
        form = options["loyalty"]
        options["loyalty"] = [dataclasses.replace(form, by=by) for by in arguments.loyalty_by]
    if supply := given(
        arguments, "firms", "costs", "cost_instruments", "log_costs", "shock_covariance"
    ):
        if "supply" not in fields or "firms" not in supply:
            raise dc.DchoiceError("A supply side needs --firms, and a file of markets.")
        costs, instruments = arguments.costs or "1", arguments.cost_instruments
        options["supply"] = dc.Bertrand(
            arguments.firms,
            costs,
            instruments,
            log="log_costs" in supply,
            shock_covariance=arguments.shock_covariance,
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
    """The keyword arguments of a model's method `fit`, other than the seed."""
    known = inspect.signature(fit).parameters
    flags = given(arguments, *set(_OF_FITS) - {"seed", "draws"}, *{"draws"} & set(known))
    if strays := flags.keys() - known:
        raise misplaced(min(strays), kind)
    return {flag: _converted(flag, value) for flag, value in flags.items()}


def misplaced(flag: str, kind: type) -> dc.DchoiceError:
    """The error for a flag that the model has no use for."""
    return dc.DchoiceError(
        f"--{flag.replace('_', '-')} does not apply to a {kind.__name__}. Drop it, or check "
        "--model and --random."
    )


def _rule(arguments: argparse.Namespace) -> dict[str, Any]:
    """The model's `rule`, if any flag asks for one."""
    rules: list[Any] = []
    if given(arguments, "consideration", "consider_last"):
        formula, follows = arguments.consideration or "1", bool(arguments.consider_last)
        rules.append(dc.rules.Consideration(formula, follows))
    if given(arguments, "regret", "regret_mu"):
        mu = None if arguments.regret_mu == "free" else _number(arguments.regret_mu or "1")
        rules.append(dc.rules.Regret(arguments.regret, mu))
    if arguments.sampling_rates:
        rules.append(dc.rules.SampledByChoice(_numbers(arguments.sampling_rates)))
    if arguments.mdcev is not None:
        pairs = (option.partition("=") for option in arguments.mdcev)
        rules.append(dc.rules.MDCEV(**{name: value for name, _, value in pairs}))
    rules += [dc.rules.Volumetric(price) for price in given(arguments, "volumetric").values()]
    rules += [dc.rules.Units(formula) for formula in given(arguments, "units").values()]
    if len(rules) > 1:
        raise dc.DchoiceError(
            "Give one of --consideration, --regret, --sampling-rates, --mdcev, --volumetric and "
            "--units."
        )
    return {"rule": rules[0]} if rules else {}


def _converted(flag: str, value: Any) -> Any:
    return _CONVERTERS[flag](value) if flag in _CONVERTERS else value


def _distributions(names: list[str]) -> dict[str, str]:
    return dict((name if "=" in name else f"{name}=normal").rsplit("=", 1) for name in names)


def _column(names: list[str]) -> str:
    if len(names) > 1:
        raise dc.DchoiceError("For markets, --nests takes the one column of products' nests.")
    return names[0]


def _members(nests: list[str]) -> dict[str, list[str]]:
    return {name: members.split(",") for name, _, members in (k.partition("=") for k in nests)}


def _nests(nests: list[str]) -> dict[str, list]:
    """A member that is the name of an earlier nest stands for that nest."""
    tree: dict[str, list] = {}
    for name, members in _members(nests).items():
        tree[name] = [{k: tree.pop(k)} if k in tree else k for k in members]
    return tree


def _cross_nests(nests: list[str]) -> dc.CrossNests:
    def shares(members: list[str]) -> dict[str, float | None]:
        return {k: _number(v) if v else None for k, _, v in (m.partition(":") for m in members)}

    return dc.CrossNests({name: shares(members) for name, members in _members(nests).items()})


def _bounds(texts: list[str]) -> dict[str, list[float | None]]:
    pairs = (text.rpartition("=") for text in texts)
    return {name: [_number(k) if k else None for k in ends.split(":")] for name, _, ends in pairs}


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise dc.DchoiceError(f"Expected a number, not {text!r}.") from None


def _numbers(pairs: list[str]) -> dict[str, float]:
    if odd := [pair for pair in pairs if "=" not in pair]:
        raise dc.DchoiceError(f"Expected NAME=VALUE, as in price=-1, not {odd[0]!r}.")
    return {name: _number(value) for name, value in (pair.rsplit("=", 1) for pair in pairs)}


def _shifts(texts: list[str]) -> str | dict[str, str]:
    pairs = [re.fullmatch(r"([^=<>!]+)=([^=].*)", text) for text in texts]
    named = [pair for pair in pairs if pair and pair[1].count("(") == pair[1].count(")")]
    if named and len(named) < len(texts):
        raise dc.DchoiceError("--shifts takes NAME=FORMULA for each taste, or one formula for all.")
    return {pair[1]: pair[2] for pair in named} or " + ".join(texts)


_SPARSE = "concentration=sparse"


def _prior(pairs: list[str]) -> dc.Prior:
    options: dict[str, Any] = {}
    flagged = (re.sub("(?i)=true$", "=1", re.sub("(?i)=false$", "=0", pair)) for pair in pairs)
    if _SPARSE in pairs:
        options["concentration"] = "sparse"
    for key, value in _numbers([pair for pair in flagged if pair != _SPARSE]).items():
        name, _, label = key.partition(":")
        check_option("--prior", name, [field.name for field in dataclasses.fields(dc.Prior)])
        if name in options and not (label and isinstance(options[name], dict)):
            raise dc.DchoiceError(f"--prior gives {name!r} twice.")
        plain = bool(value) if name == "standardize" else value
        options[name] = options.get(name, {}) | {label: value} if label else plain
    return dc.Prior(**options)


def _latent(words: list[str]) -> dc.Latent:
    """Its name, and then ARGUMENT=VALUE. Commas part a list, and a colon precedes a kind."""
    options: dict[str, Any] = {"indicators": {}}
    for name, _, text in (word.partition("=") for word in words[1:]):
        check_option("--latent", name, [field.name for field in dataclasses.fields(dc.Latent)][1:])
        items = re.split(r",(?![^(\[]*[)\]])", text)
        if name == "indicators":
            options[name] = dict((k if ":" in k else f"{k}:normal").rsplit(":", 1) for k in items)
        elif name in ("missing", "levels"):
            options[name] = [int(k) if re.fullmatch(r"-?\d+", k) else k for k in items]
        else:
            options[name] = (
                _number(text) if name == "anchor" else items if name == "interacts" else text
            )
    return dc.Latent(words[0], **options)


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


# From a flag's text to its argument, where those differ.
_CONVERTERS: dict[str, Callable] = {
    **ENDOGENOUS,
    **dict.fromkeys(("covariance", "person_effects", "shocks", "walk_covariance"), _covariance),
    **dict.fromkeys(("start", "fixed"), _numbers),
    "inventory": lambda column: dc.Inventory(column or None),
    "packs": lambda pairs: {k: int(v) if v % 1 == 0 else v for k, v in _numbers(pairs).items()},
    "base_reward": lambda text: None if text == "free" else _number(text),
    "random": _distributions,
    "within": _distributions,
    "shifts": _shifts,
    "loyalty": LOYALTY.get,
    "nests": _nests,
    "cross_nests": _cross_nests,
    "prior": _prior,
    "latent": lambda groups: list(map(_latent, groups)),
    "bounds": _bounds,
    "optimizer": _optimizer,
}
