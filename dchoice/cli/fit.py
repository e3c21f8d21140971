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
_CHOICES = ("choice", "occasion", "alternative", "long", *_TABLE, *_WIDE)
_AGGREGATE: tuple[str, ...] = ("varying", "shock_variance", "absorb", "pooled", "nodes", "steps")
_AGGREGATE += ("initial_update", "rho_by_nest", "firms", "costs", "cost_instruments", "log_costs")
_AGGREGATE += tuple(models.ENDOGENOUS)


def run(arguments: argparse.Namespace) -> int:
    """Fit a model to a file, or describe the file."""
    check_outputs(arguments.table, arguments.save, (arguments.file, arguments.agents))
    if not arguments.table:
        for name in given(arguments, "rename", "order", "stars", "digits"):
            warn(f"--{name} shapes only the file of --table, and there is none. Add --table PATH.")
    on_markets = given(arguments, *_MARKETS, *_AGGREGATE)
    family = arguments.model or ("aggregate" if on_markets else "logit")
    for name in given(arguments, *(_CHOICES if family == "aggregate" else _MARKETS)):
        raise models.misplaced(name, models.KINDS[family])
    read = _markets if family == "aggregate" else _panel
    if arguments.describe:
        print(read(arguments))
        return 0
    if arguments.formula is None:
        raise dc.DchoiceError("A fit needs --formula. To see the file's columns, use --describe.")
    model = models.build(arguments, family)
    options = models.fit_options(arguments, model.fit, type(model))
    data = read(arguments)
    with collected_warnings():  # The fit gives them.
        labels = model.labels(data) if arguments.rename or arguments.order else []
    layout = layout_of(arguments, labels)
    fit = model.fit(data, arguments.seed, not arguments.quiet, **options)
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


def _markets(arguments: argparse.Namespace) -> dc.MarketPanel:
    return dc.MarketPanel.from_long(arguments.file, **given(arguments, *_MARKETS, *_READING))


def _panel(arguments: argparse.Namespace) -> dc.ChoicePanel:
    is_long = arguments.long or arguments.alternative is not None
    person = None if arguments.cross_section else arguments.person
    occasion = arguments.occasion or ("trip" if is_long else None)
    choices = [arguments.choice] if arguments.choice else ["choice", "chosen"]
    is_number = arguments.response in ("ranks", "counts")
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
