"""The flags of `dchoice fit`. Most have the name of the argument that it gives."""

import argparse
from typing import Any

from dchoice.cli import models
from dchoice.cli.output import add_table_arguments, several
from dchoice.io.files import as_path

_SWITCH: dict[str, Any] = {"action": "store_true", "default": None}
_EITHER: dict[str, Any] = {"action": argparse.BooleanOptionalAction}


def add_arguments(fit: argparse.ArgumentParser) -> None:
    """Declare them all."""
    fit.add_argument("file", help="CSV, TSV, Excel, Parquet, Feather, Stata, SPSS, SAS or R")
    fit.add_argument("--describe", action="store_true", help="print how the file is read, and stop")
    for declare in (_file, _choices, _markets, _model, _loyalty, _search, _sampler, _output):
        declare(fit)


def _file(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument_group("an ambiguous file").add_argument
    add("--encoding", help="the code page, such as cp1251")
    add("--decimal", choices=(".", ","), help="the decimal mark")
    add("--sheet", help="the sheet of a workbook, or the object of an R file")
    add("--dayfirst", **_EITHER, help="whether 03/04/2020 is the third of April")
    add("--numbers", **several("COLUMN"), help='take labels such as "4 GB" as numbers')


def _choices(fit: argparse.ArgumentParser) -> None:
    group = fit.add_argument_group("choices (wide, unless --alternative or --long is given)")
    add = group.add_argument
    add("--choice", help="the column of choices (default: choice, or else chosen)")
    add("--response", help="if not one choice: ranks, counts, shares, maxdiff, ordered, quantities")
    add("--worst", metavar="COLUMN", help="the worst alternative, where --choice is the best")
    add("--person", default="id", help="the column of ids (default: id)")
    add("--cross-section", action="store_true", help="each occasion is its own person")
    add("--occasion", help="the column that orders occasions (long default: trip)")
    add("--alternative", help="the column of alternatives in a long table")
    add("--long", **_SWITCH, help="a long table, which need have no column of alternatives")
    add("--sep", help="what joins attribute and alternative in wide headers")
    add("--columns", metavar="PATTERN", help='wide headers, as in "{alternative}_{attribute}"')
    add("--alternatives", **several("[CODE=]NAME"), help="those of a wide table, in order")
    add("--missing", **several("CODE"), help="wide choices that mean no answer")
    add("--available", help="the column or attribute that marks what is on offer")
    add("--weight", help="the column of person weights")
    add("--outside", help="the label of the no-purchase option")


def _markets(fit: argparse.ArgumentParser) -> None:
    group = fit.add_argument_group("markets (any of these selects --model aggregate)")
    add = group.add_argument
    add("--period", action="append", help="the column of periods (default: week); repeat for more")
    add("--product", help="the column of products (default: brand)")
    add("--quantity", help="the column of sales (default: units)")
    add("--size", help="the column of market sizes (default: customers)")
    add("--share", help="the column of market shares, in place of sales")
    add("--agents", metavar="FILE", help="consumers' demographics")
    add("--agent-weight", metavar="COLUMN", help="their weights")
    add("--rescale-weights", **_EITHER, help="make those sum to one in each market")
    add("--nodes", **several("COLUMN"), help="their standard normal draws")
    add("--varying", nargs="+", metavar="NAME", help="random walks, or: all")
    add("--reverting", nargs="+", metavar="NAME", help="those that revert to a mean, or: all")
    add("--walk-covariance", help="of their steps; spelled like --covariance")
    add("--shock-variance", metavar="FORMULA", help="what moves the shocks' variance")
    add("--pooled", **_SWITCH, help="one variance of each kind for all products")
    add("--absorb", nargs="+", metavar="COLUMN", help="fixed effects, for GMM")
    add("--steps", type=int, help="of GMM")
    add("--initial-update", **_SWITCH, help="weight GMM's first step at the start")
    add("--rho-by-nest", **_SWITCH, help="a correlation for each of the nests in --nests COLUMN")
    add("--firms", metavar="COLUMN", help="who sets prices; it adds a supply side to GMM")
    add("--costs", metavar="FORMULA", help="of marginal cost")
    add("--cost-instruments", metavar="FORMULA", help="by default, those of demand")
    add("--log-costs", **_SWITCH, help="the formula is of the logarithm of cost")
    add("--shock-covariance", type=float, help="that of the demand and cost shocks, if known")
    add = group.add_mutually_exclusive_group().add_argument
    for name in models.ENDOGENOUS:
        example = 'as in "price"' if name == "copula" else 'as in "price ~ cost"'
        add(f"--{name.replace('_', '-')}", metavar="FORMULA", help=example)


def _model(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument_group("model").add_argument
    add("--formula", help='such as "price + feat | income"; required for a fit')
    add("--parameters", **several("NAME=START"), help="makes --formula a dc.Utility with these")
    add("--model", choices=models.KINDS, help="default: logit, or aggregate for markets")
    add("--base", help="the alternative without a constant")
    add("--random", **several("NAME[=DISTRIBUTION]"), help="such as asc price=-lognormal")
    add("--within", **several("NAME[=DISTRIBUTION]"), help="tastes that vary between occasions")
    add("--within-draws", type=int, help="points of each occasion's integral over those")
    add("--covariance", help="independent (default), full, 2 (factors) or 2-only (no unique part)")
    add("--shifts", **several("[NAME=]FORMULA"), help="traits that move tastes")
    add("--wtp", metavar="TERM", help="the money in which to state the other coefficients")
    add("--scale", metavar="FORMULA", help="traits of the occasion that multiply utility")
    add("--offset", metavar="EXPRESSION", help='added to utility, as in --offset="-log(chance)"')
    add("--common", **several("NAME"), help="for hierarchical: coefficients that all share")
    add("--person-effects", help="for a probit; spelled like --covariance")
    add("--shocks", help="for a probit; spelled like --covariance")
    add("--ar1", **_SWITCH, help="serially correlated shocks")
    ar1: dict[str, Any] = {"action": "store_const", "const": "by_alternative", "dest": "ar1"}
    add("--ar1-by-alternative", **ar1, help="for a probit, with a rho for each")
    add("--clock", help="the steps of --ar1: occasions or calendar; for markets, a column")
    add("--draws", type=int, help="draws a person; for hierarchical, kept draws a chain")
    add("--integration", help="adaptive (default), frequency, quadrature or ghk")
    add("--sequence", help="sobol (default), halton or random")
    add("--components", type=int, help="normals in the mixture of tastes")
    add("--classes", type=int, help="latent classes of the model")
    add("--membership", metavar="FORMULA", help="traits that predict the class")
    add("--shared", **several("NAME"), help="parameters that all classes have in common")
    add("--nests", nargs="+", metavar="NAME=A,B", help="what each nest holds, nests too")
    add("--cross-nests", nargs="+", metavar="NAME=A[:SHARE],B", help="nests that may overlap")
    add("--learning", **_SWITCH, help="Bayesian learning about quality")
    add("--advertising", metavar="COLUMN", help="for learning")
    add("--inventory", nargs="?", const="", metavar="COLUMN", help="a stock of these quantities")
    example = "a dc.Latent, as in: green indicators=q1,q2:probit causes=age interacts=price"
    add("--latent", nargs="+", action="append", metavar="NAME ARGUMENT=VALUE", help=example)
    add("--screening", nargs="+", metavar="COLUMN", help="for hierarchical: levels to rule out")
    add("--screening-price", metavar="COLUMN", help="and a price that may be too high")
    add("--consideration", nargs="?", const="1", metavar="FORMULA", help="of being considered")
    add("--consider-last", **_SWITCH, help="the last purchase moves consideration")
    add("--mdcev", nargs="*", metavar="OPTION=VALUE", help="such as price=cost budget=income")
    add("--volumetric", nargs="?", const="price", metavar="PRICE", help="a budget to estimate")
    add("--units", nargs="?", const="1", metavar="FORMULA", help="of the units of one brand")
    add("--regret", nargs="*", metavar="TERM", help="least regret in these terms (default: all)")
    add("--regret-mu", metavar="VALUE", help="its scale (default: 1), or: free")
    add("--sampling-rates", **several("NAME=RATE"), help="of a sample that was drawn by choice")
    add = fit.add_argument_group("--model stockpiling (which also takes --discount)").add_argument
    add("--capacity", type=int, help="the most packs that a household holds")
    add("--packs", **several("NAME=COUNT"), help="for alternatives of more than one pack")
    add("--states", type=int, help="of the process of --price")
    add = fit.add_argument_group("--model forward-looking").add_argument
    add("--updates", type=int, help="purchases that change a brand's perception")
    add("--horizon", type=int, help="occasions looked ahead")
    add("--discount", type=float, help="the discount factor")
    add("--estimator", help="full (default), hotz-miller or simulation")
    add("--probabilities", help="how a first stage estimates them")
    add("--bandwidth", type=float, help="of its kernel")
    add("--base-reward", metavar="VALUE", help="the base brand's reward, or: free")


def _loyalty(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument_group("loyalty").add_argument
    add("--loyalty", choices=models.LOYALTY, help="the form of state dependence")
    add("--loyalty-by", nargs="+", metavar="COLUMN", help="attributes that people are loyal to")
    add("--loyalty-decay", type=float, help="for smoothed, if it is known")
    add("--loyalty-price", metavar="COLUMN", help="for last-markov: what follows a process")
    add("--loyalty-states", type=int, help="for last-markov: that process's states")
    add("--loyalty-steps", type=int, help="unseen occasions before the first")


def _search(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument_group("estimation").add_argument
    add("--method", help="msl, msm or gmm; for hierarchical, gibbs or nuts; or for markets nuts")
    add("--start", **several("LABEL=VALUE"), help="values to start from")
    add("--fixed", **several("LABEL=VALUE"), help="values to hold")
    add("--tied", nargs="+", action="append", metavar="LABEL", help="equal; repeat for more groups")
    add("--bounds", **several("LABEL=LOW:HIGH"), help="either end may be empty")
    add("--shock-market", nargs="+", metavar="COLUMN", help="a control's `market`, for choices")
    add("--cluster", help="the column to cluster standard errors by")
    add("--starts", type=int, help="how many starts to try")
    add("--seed", type=int, default=0)
    add("--dtype", choices=("float64", "float32"))
    add("--max-iterations", type=int, help="from each start")
    add("--batch-size", type=int, help="people or markets that are computed at once")
    add("--device", choices=("cpu", "gpu", "tpu"), help="default: by the amount of work")
    add("--devices", type=int, help="how many to share the work over")
    add("--optimizer", metavar="NAME=RATE", help="of optax, for a first search, as in adam=0.05")
    add("--minibatch", type=int, help="people in each of its steps")
    add("--epochs", type=int, help="its passes over the data")


def _sampler(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument_group("--model hierarchical").add_argument
    add("--prior", **several("NAME=VALUE"), help="dc.Prior's arguments, as in df=8 mean:price=-1")
    add("--chains", type=int)
    add("--warmup", type=int, help="iterations that each chain discards")
    add("--thinning", type=int, help="iterations a kept draw")
    add("--household-draws", type=int, help="draws of each household's tastes to keep")


def _output(fit: argparse.ArgumentParser) -> None:
    group = fit.add_argument_group("output")
    group.add_argument("--price", help="the column to value loyalty in (default: price)")
    group.add_argument("--save", type=as_path, metavar="PATH", help="write the fit, for dc.load")
    add_table_arguments(group)
