"""The commands, and how their warnings and errors are shown."""

import argparse
import io
import sys
import warnings
from collections.abc import Sequence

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
    showing = commands.add_parser(
        "demo", help="fit a mixed logit with loyalty to ketchup purchases"
    )
    showing.set_defaults(run=demo.run)
    fitting = commands.add_parser("fit", help="fit a model to a file", allow_abbrev=False)
    fitting.set_defaults(run=fit.run)
    flags.add_arguments(fitting)
    comparing = commands.add_parser("compare", help="set saved fits side by side in a table")
    comparing.set_defaults(run=compare.run)
    compare.add_arguments(comparing)
    telling = commands.add_parser("info", help="show devices, precision and versions")
    telling.set_defaults(run=info.run)
    checking = commands.add_parser("check", help="compare an accelerator's results with the CPU's")
    checking.set_defaults(run=check.run)
    check.add_arguments(checking)
    for command in (showing, fitting):
        command.add_argument("--quiet", action="store_true", help="show no progress bar")
    return parser
