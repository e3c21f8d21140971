"""How large anything may be. docs/limits.md has the same numbers, in the same order.

A count is refused above its limit on any machine. Below that, what would be built is checked
against this machine's memory, by the least that it could take.
"""

import contextlib
import functools
from pathlib import Path

from dchoice.errors import DchoiceError

# Data.
ALTERNATIVES = 1000
PRODUCTS = 1000
ORDERED_LEVELS = 200
COPIES = 100_000
DOCUMENT_BYTES = 2**28

# Formulas, utilities and micro moments.
CHARACTERS = 500_000
TERMS = 5000
FACTORS = 20
POWER_PRODUCTS = 10**6
SUMMANDS = 1000
DEPTH = 100
LEVELS = 500
TERM_COEFFICIENTS = 500
COLUMNS = 20_000
CHAMBERLAIN_PERIODS = 50

# Models.
CLASSES = 1000
DRAWS = 2**24
STORED_DRAWS = 4 * 10**9
GRID_POINTS = 300_000
WITHIN_DRAWS = 4096
SCREENS = 100
TIED = 8
STATES = 2000
UPDATES = 1000
PLAN_NUMBERS = 10**8

# Fits, studies and analyses.
STARTS = 100_000
EPOCHS = 10**7
CHAINS = 10_000
ITERATIONS = 2 * 10**9
REPLICATIONS = 10**7
SWEEP_DESIGNS = 100_000
PARAMETER_DRAWS = 10**6
PURCHASES = 10**6
DIGITS = 1000

# Decisions and designs.
HORIZON = 1000
PATH_PRICES = 2000
HOUSEHOLDS = 10**6
TASKS = 500
TASK_ALTERNATIVES = 20
DESIGN_PARAMETERS = 100
CARDS = 10**6
CARD_NUMBERS = 3 * 10**7
DESIGN_ROWS = 10**7

# Where Linux says what a container may use, in its newer and its older layout.
_CGROUP = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


@functools.cache
def memory() -> int:
    """The machine's bytes, or its container's if those are fewer."""
    import psutil

    size = psutil.virtual_memory().total
    for file in _CGROUP:
        with contextlib.suppress(OSError, ValueError):
            size = min(size, int(Path(file).read_text()))
    return size


def check(count: int, most: int, what: str, remedy: str) -> None:
    """Refuse a count above its limit. `what` is a clause, with {} for the count."""
    if count > most:
        clause = f"{min(count, 10**30):,}".join(what.rsplit("{}", 1))
        raise DchoiceError(f"{clause}, above the limit of {most:,}. {remedy}")


def check_memory(what: str, remedy: str, *shape: float, each: int = 8) -> None:
    """Refuse an array of this shape, with so many bytes for `each` entry, if it could not fit."""
    size = functools.reduce(lambda total, length: total * float(length), shape, float(each))
    if size > memory():
        raise DchoiceError(
            f"{what} would take at least {size / 1e9:,.1f} GB, above the limit of this machine's "
            f"{memory() / 1e9:,.1f} GB of memory. {remedy}"
        )
