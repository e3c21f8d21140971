"""`dchoice compare`."""

import argparse
from pathlib import Path

import dchoice as dc
from dchoice.cli.output import add_table_arguments, check_outputs, layout_of, write_table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare its flags."""
    add = parser.add_argument
    add("fits", nargs="+", metavar="FIT", help="files from `dchoice fit --save`")
    add("--names", nargs="+", metavar="NAME", help="the columns (default: the files')")
    add_table_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    """Print saved fits side by side, and write their table."""
    check_outputs(arguments.table, None, arguments.fits)
    names = arguments.names or [Path(file).stem for file in arguments.fits]
    if len(set(names)) != len(arguments.fits) or len(names) != len(arguments.fits):
        raise dc.DchoiceError("Each fit needs a name of its own. Give them with --names.")
    fits = dict(zip(names, map(dc.load, arguments.fits), strict=True))
    layout = layout_of(arguments, dc.compare(fits).estimates.index)
    table = dc.compare(fits, **layout)
    print(table.summary(3 if arguments.digits is None else arguments.digits))
    if arguments.table:
        is_data = arguments.table.suffix.lower() in (".csv", ".json")
        write_table(table, arguments.table, arguments.digits, **layout if is_data else {})
    return 0
