"""The commands, and how their warnings and errors are shown."""

import argparse
import io
import sys
import warnings
from collections.abc import Sequence
from types import ModuleType

import dchoice as dc
from dchoice.cli import check, compare, demo, fit, flags, info


def run(argv: Sequence[str] | None) -> int:
    """See `main`."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A brand's name must not cost the report on a terminal that cannot show it.
        sys.stdout.reconfigure(errors="backslashreplace")
    arguments = build_parser().parse_args(argv)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(
            f"warning: {message}", file=sys.stderr
        )
        warnings.simplefilter("always", dc.DchoiceWarning)
        try:
            return arguments.run(arguments)
        except (dc.DchoiceError, ImportError) as error:
            print(f"dchoice: error: {error}", file=sys.stderr)
            return 2


def build_parser() -> argparse.ArgumentParser:
    """Every command with its flags."""
    parser = argparse.ArgumentParser(prog="dchoice", description=dc.__doc__)
    parser.add_argument("--version", action="version", version=f"dchoice {dc.__version__}")
    commands = parser.add_subparsers(required=True, metavar="command")

    def add(name: str, command: ModuleType, purpose: str) -> argparse.ArgumentParser:
        subparser = commands.add_parser(name, help=purpose, allow_abbrev=command is not fit)
        subparser.set_defaults(run=command.run)
        return subparser

    showing = add("demo", demo, "fit a mixed logit with loyalty to ketchup purchases")
    flags.add_arguments(fitting := add("fit", fit, "fit a model to a file"))
    compare.add_arguments(add("compare", compare, "set saved fits side by side in a table"))
    add("info", info, "show devices, precision and versions")
    check.add_arguments(add("check", check, "compare an accelerator's results with the CPU's"))
    for subparser in (showing, fitting):
        subparser.add_argument("--quiet", action="store_true", help="show no progress bar")
    return parser
