"""`dchoice fit`."""

import argparse

import dchoice as dc
from dchoice.choice.utility.text import reading
from dchoice.cli import models
from dchoice.cli.models import given
from dchoice.cli.output import check_outputs, layout_of, report, write_table
from dchoice.data.coding.formulas import Formulas
from dchoice.errors import collected_warnings, warn
from dchoice.io.tables import Reading, read_table

_READING = tuple(Reading.__annotations__)
_MARKETS: tuple[str, ...] = ("period", "product", "quantity", "size", "share")
_MARKETS += ("agents", "agent_weight", "rescale_weights")
_WIDE = ("sep", "columns", "alternatives", "missing")
_TABLE = ("available", "weight", "outside", "response", "worst")
_CHOICES = ("choice", "occasion", "alternative", "long", "shock_market", *_TABLE, *_WIDE)
_AGGREGATE: tuple[str, ...] = ("varying", "shock_variance", "absorb", "pooled", "nodes", "steps")
_AGGREGATE += ("initial_update", "rho_by_nest", "firms", "costs", "cost_instruments", "log_costs")
_AGGREGATE += ("fitted_prices", "instruments", "reverting", "walk_covariance", "shock_covariance")


def run(arguments: argparse.Namespace) -> int:
    """Fit a model to a file, or describe the file."""
    check_outputs(arguments.table, arguments.save, (arguments.file, arguments.agents))
    if not arguments.table:
        for name in given(arguments, "rename", "order", "drop", "stars", "digits"):
            warn(f"--{name} shapes only the file of --table, and there is none. Add --table PATH.")
    on_markets = bool(given(arguments, *_MARKETS, *_AGGREGATE))
    on_markets = on_markets or (arguments.control_function and not given(arguments, *_CHOICES))
    family = arguments.model or ("aggregate" if on_markets else "logit")
    for name in given(arguments, *(_CHOICES if family == "aggregate" else _MARKETS)):
        raise models.misplaced(name, models.KINDS[family])
    _warn_of_idle(arguments, family)
    if any(vars(arguments)[name] is not None for name in ("mdcev", "volumetric", "units")):
        arguments.response = arguments.response or "quantities"
    read = _markets if family == "aggregate" else _panel
    if arguments.describe:
        print(read(arguments))
        return 0
    if arguments.formula is None:
        raise dc.DchoiceError("A fit needs --formula. To see the file's columns, use --describe.")
    model = models.build(arguments, family)
    estimator, flags = model.fit, arguments
    if (family, arguments.method) == ("aggregate", "nuts"):
        # Its --draws are consumers, which the model has taken.
        flags = argparse.Namespace(**vars(arguments) | {"method": None, "draws": None})
        estimator = model.sample
    options = models.fit_options(flags, estimator, type(model))
    data = read(arguments)
    with collected_warnings():  # The fit gives them.
        labels = model.labels(data) if given(arguments, "rename", "order", "drop") else []
    layout = layout_of(arguments, labels)
    fit = estimator(data, arguments.seed, not arguments.quiet, **options)
    if arguments.save:
        fit.save(arguments.save)
    if arguments.table:
        try:
            write_table(fit, arguments.table, arguments.digits, **layout)
        except dc.DchoiceError:
            print(fit.summary())  # A label that GMM drops must not cost the fit.
            raise
    is_text = isinstance(model.formula, str)
    columns = Formulas(model.formula).variables if is_text else reading(model.formula).columns
    return report(fit, arguments.price or ("price" if "price" in columns else None))


def _warn_of_idle(arguments: argparse.Namespace, family: str) -> None:
    """The flags that no argument stands for; the models and the panels warn of the others."""
    flags, is_markets = vars(arguments), family == "aggregate"
    is_long = arguments.long or arguments.alternative is not None
    is_bare = arguments.table and arguments.table.suffix.lower() in (".csv", ".json")
    is_priced = arguments.loyalty or family == "stockpiling"
    cases = {
        "--describe fits nothing": ("save", "table") * arguments.describe,
        "there are no people's ids": ("person",) * (is_markets or arguments.cross_section),
        "these are markets": ("cross_section",) * is_markets,
        "a long table has no headers to split": ("sep",) * bool(is_long),
        "the table holds the bare numbers": ("stars", "digits") * bool(is_bare),
        "there is no --loyalty to value": ("price",) * (not is_priced),
    }
    for reason, names in cases.items():
        for name in (k for k in names if flags[k] not in (None, "id") and flags[k] is not False):
            warn(f"--{name.replace('_', '-')} did nothing here, since {reason}. Drop it.")


def _markets(arguments: argparse.Namespace) -> dc.MarketPanel:
    return dc.MarketPanel.from_long(arguments.file, **given(arguments, *_MARKETS, *_READING))


def _panel(arguments: argparse.Namespace) -> dc.ChoicePanel:
    is_long = arguments.long or arguments.alternative is not None
    person = None if arguments.cross_section else arguments.person
    occasion = arguments.occasion or ("trip" if is_long else None)
    choices = [arguments.choice] if arguments.choice else ["choice", "chosen"]
    is_number = arguments.response in ("ranks", "counts", "shares", "quantities")
    roles = [*choices * (not is_number), arguments.worst, person, occasion, arguments.alternative]
    table = read_table(arguments.file, roles, **given(arguments, *_READING))
    choice = next((name for name in choices if name in table.frame), choices[0])
    options, layout = given(arguments, *_TABLE), given(arguments, *_WIDE)
    if is_long:
        for name in layout.keys() - {"sep"}:
            raise dc.DchoiceError(f"--{name} is for a wide table. Drop it.")
        columns = choice, arguments.alternative, str(occasion), person
        return dc.ChoicePanel.from_long(table, *columns, **options)
    if all("=" in name for name in layout.get("alternatives", [""])):
        layout["alternatives"] = dict(pair.split("=", 1) for pair in arguments.alternatives)
    return dc.ChoicePanel.from_wide(table, choice, person, occasion, **options, **layout)
