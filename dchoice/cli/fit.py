"""`dchoice fit`."""

import argparse
import inspect
from pathlib import Path
from typing import Any

import dchoice as dc
from dchoice.cli import models
from dchoice.cli.output import check_outputs, report, write_table
from dchoice.data.design import ChoiceFormula
from dchoice.data.reading.tables import Reading, as_frame

_READING = tuple(Reading.__annotations__)
_FIT_OPTIONS = ("starts", "cluster", "thinning")
_MARKET_COLUMNS = ("period", "product", "quantity", "size", "share")
_CHOICE_COLUMNS = ("choice", "occasion", "alternative", "available", "weight", "outside")
_MARKET_FLAGS = (*_MARKET_COLUMNS, "varying", "shock_variance", "absorb", *models.ENDOGENOUS)


def add_arguments(fit: argparse.ArgumentParser) -> None:
    """Declare the flags."""
    fit.add_argument("file", help="CSV, TSV, Excel, Parquet, Feather, Stata or R")
    file = fit.add_argument_group("an ambiguous file")
    file.add_argument("--encoding", help="the code page, such as cp1251")
    file.add_argument("--decimal", choices=(".", ","), help="the decimal mark")
    file.add_argument("--sheet", help="the sheet of a workbook, or the object of an R file")
    file.add_argument("--dayfirst", action=argparse.BooleanOptionalAction, help="in 03/04/2020")

    data = fit.add_argument_group("choices (wide, unless --alternative is given)")
    data.add_argument("--choice", help="the column of choices (default: choice, or else chosen)")
    data.add_argument("--person", default="id", help="the column of ids (default: id)")
    data.add_argument(
        "--cross-section", action="store_true", help="each occasion is its own person"
    )
    data.add_argument("--occasion", help="the column that orders occasions (long default: trip)")
    data.add_argument("--alternative", help="the column of alternatives in a long table")
    data.add_argument("--sep", default=".", help="what joins stem and alternative in wide headers")
    data.add_argument("--available", help="the column or stem that marks what is on offer")
    data.add_argument("--weight", help="the column of person weights")
    data.add_argument("--outside", help="the label of the no-purchase option")

    markets = fit.add_argument_group("markets (any of these selects --model aggregate)")
    markets.add_argument("--period", help="the column of periods (default: week)")
    markets.add_argument("--product", help="the column of products (default: brand)")
    markets.add_argument("--quantity", help="the column of sales (default: units)")
    markets.add_argument("--size", help="the column of market sizes (default: customers)")
    markets.add_argument("--share", help="the column of market shares, in place of sales")
    markets.add_argument("--varying", nargs="+", metavar="NAME", help="random walks, or: all")
    markets.add_argument(
        "--shock-variance", metavar="FORMULA", help="what moves the shocks' variance"
    )
    markets.add_argument("--absorb", nargs="+", metavar="COLUMN", help="fixed effects, for GMM")
    price = markets.add_mutually_exclusive_group()
    for name in models.ENDOGENOUS:
        price.add_argument(
            f"--{name.replace('_', '-')}", metavar="FORMULA", help='as in "price ~ cost"'
        )

    model = fit.add_argument_group("model")
    model.add_argument("--formula", required=True, help='such as "price + feat | income"')
    model.add_argument(
        "--model", choices=models.KINDS, help="default: logit, or aggregate for markets"
    )
    model.add_argument("--base", help="the alternative without a constant")
    model.add_argument(
        "--random",
        action="extend",
        nargs="+",
        metavar="NAME[=DISTRIBUTION]",
        help="random coefficients, such as asc price=-lognormal",
    )
    model.add_argument("--covariance", help="independent (default), full, or a number of factors")
    model.add_argument("--person-effects", help="for a probit; spelled like --covariance")
    model.add_argument("--shocks", help="for a probit; spelled like --covariance")
    model.add_argument(
        "--ar1", action="store_true", default=None, help="serially correlated shocks"
    )
    model.add_argument("--loyalty", choices=models.LOYALTY, help="the form of state dependence")
    model.add_argument("--draws", type=int, help="draws a person")
    model.add_argument("--integration", help="adaptive (default), frequency, quadrature or ghk")
    model.add_argument("--components", type=int, help="normals in the mixture of tastes")
    model.add_argument("--classes", type=int, help="latent classes of the model")
    model.add_argument("--membership", metavar="FORMULA", help="traits that predict the class")
    model.add_argument("--nests", nargs="+", metavar="NAME=A,B", help="for nested")
    model.add_argument("--updates", type=int, help="for forward-looking")
    model.add_argument("--horizon", type=int, help="for forward-looking")
    model.add_argument("--discount", type=float, help="for forward-looking")
    model.add_argument("--estimator", help="full (default), hotz-miller or simulation")
    model.add_argument("--advertising", metavar="COLUMN", help="for learning")
    model.add_argument("--cluster", help="the column to cluster standard errors by")
    model.add_argument("--starts", type=int, help="how many starts to try")
    model.add_argument("--thinning", type=int, help="for hierarchical: iterations a kept draw")
    model.add_argument("--seed", type=int, default=0)

    output = fit.add_argument_group("output")
    output.add_argument("--price", help="the column to value loyalty in (default: price)")
    output.add_argument("--save", type=Path, metavar="PATH", help="write the fit, for dc.load")
    output.add_argument(
        "--table", type=Path, metavar="PATH", help="write a .csv, .json, .tex or .html table"
    )


def run(arguments: argparse.Namespace) -> int:
    """Fit a model to a file."""
    check_outputs(arguments)
    on_markets = _given(arguments, *_MARKET_FLAGS)
    family = arguments.model or ("aggregate" if on_markets else "logit")
    model = models.build(arguments, family)
    for name in _given(arguments, *(_CHOICE_COLUMNS if family == "aggregate" else _MARKET_COLUMNS)):
        raise models.misplaced(name, type(model))
    panel = _markets(arguments) if family == "aggregate" else _panel(arguments)
    options = _given(arguments, *_FIT_OPTIONS)
    for name in set(options) - set(inspect.signature(model.fit).parameters):
        raise models.misplaced(name, type(model))
    fit = model.fit(panel, arguments.seed, not arguments.quiet, **options)
    if arguments.save:
        fit.save(arguments.save)
    if arguments.table:
        write_table(fit, arguments.table)
    has_price = any("price" in part.columns for part in ChoiceFormula(model.formula).parts)
    return report(fit, arguments.price or ("price" if has_price else None))


def _given(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def _markets(arguments: argparse.Namespace) -> dc.MarketPanel:
    return dc.MarketPanel.from_long(
        arguments.file, **_given(arguments, *_MARKET_COLUMNS, *_READING)
    )


def _panel(arguments: argparse.Namespace) -> dc.ChoicePanel:
    roles = [arguments.person, arguments.occasion, arguments.alternative]
    roles += [arguments.choice] if arguments.choice else ["choice", "chosen"]
    frame = as_frame(arguments.file, roles, **_given(arguments, *_READING))
    usual = "chosen" if "chosen" in frame and "choice" not in frame else "choice"
    shared = {
        name: getattr(arguments, name) for name in ("available", "weight", "outside", "dayfirst")
    }
    shared["choice"] = arguments.choice or usual
    shared["person"] = None if arguments.cross_section else arguments.person
    if arguments.alternative is None:
        return dc.ChoicePanel.from_wide(
            frame, occasion=arguments.occasion, sep=arguments.sep, **shared
        )
    occasion = arguments.occasion or "trip"
    return dc.ChoicePanel.from_long(
        frame, alternative=arguments.alternative, occasion=occasion, **shared
    )
