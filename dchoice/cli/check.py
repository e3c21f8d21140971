"""`dchoice check`: each family's results and times on an accelerator, beside the CPU's."""

import argparse
import contextlib
import time
from collections.abc import Iterator

import jax
import pandas as pd

from dchoice.cli import info
from dchoice.cli.families import FAMILIES, Trial, gap_between
from dchoice.errors import DchoiceError, check_count, collected_warnings
from dchoice.runtime import plans

# The largest difference that passes, in standard errors. Two posteriors differ by chance.
_ALLOWED, _BY_CHANCE = {"float64": 0.02, "float32": 0.15}, 0.5
_DIFFERENT = 3


def allowed_gap(family: str, dtype: str) -> float:
    """The largest difference between two devices that passes, in standard errors."""
    return _BY_CHANCE if family == "hierarchical" else _ALLOWED[dtype]


def admit_cpu() -> None:
    """Have JAX start the CPU too, if `JAX_PLATFORMS` leaves it out."""
    platforms = jax.config.values["jax_platforms"]
    if platforms and "cpu" not in platforms.split(","):
        jax.config.update("jax_platforms", f"{platforms},cpu")
    jax.devices()
    try:
        jax.devices("cpu")
    except RuntimeError as error:
        raise DchoiceError(
            f"JAX was started without the CPU, which the check compares with. Run `dchoice check` "
            f"in a terminal, or start again with JAX_PLATFORMS={platforms},cpu."
        ) from error


@contextlib.contextmanager
def on_cpu() -> Iterator[None]:
    """Work on the CPU, by its own plan."""
    with jax.default_device("cpu"), plans.forced(plans.CPU):
        yield


@contextlib.contextmanager
def on_accelerator() -> Iterator[None]:
    """Work on the accelerator, however little the work; without one, follow its plan on the CPU."""
    platform = jax.default_backend()
    plan = plans.ACCELERATOR if platform == "cpu" else None
    with jax.default_device(platform), plans.forced(plan):
        yield


def run(arguments: argparse.Namespace) -> int:
    """Print the comparison. The status is 3 if any result differs or any family fails."""
    check_count("--people", arguments.people, least=20)
    admit_cpu()
    info.run(arguments)
    if jax.default_backend() == "cpu":
        print("\nJAX has no accelerator here, so the CPU follows its plan. The times mean little.")
    print(f"\n{'seconds':16}{'CPU: first':>11}{'again':>8}{'device: first':>15}{'again':>8}  gap")
    status = 0
    for name in arguments.families or FAMILIES:
        try:
            line, agrees = _compared(name, arguments.people, arguments.dtype)
        except Exception as error:
            reason = str(error).strip().partition("\n")[0]
            line, agrees = f"  FAILED with {type(error).__name__}: {reason}", False
        print(f"{name:16}{line}", flush=True)
        status = status if agrees else _DIFFERENT
    return status


def _compared(name: str, people: int, dtype: str) -> tuple[str, bool]:
    """A family's line of the table, and whether the devices agree."""
    with collected_warnings():
        with on_cpu():
            trial = FAMILIES[name](people)
            usual, before = _timed(trial, "float64")
        with on_accelerator():
            results, after = _timed(trial, dtype)
    gap = gap_between(results, usual)
    agrees = gap <= allowed_gap(name, dtype)
    times = f"{before[0]:11.1f}{before[1]:8.1f}{after[0]:15.1f}{after[1]:8.1f}"
    return f"{times}  {gap:.1g} s.e., {'agrees' if agrees else 'DIFFERS'}", agrees


def _timed(trial: Trial, dtype: str) -> tuple[pd.DataFrame, list[float]]:
    """The estimates, and the times of two runs."""
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        table = trial(dtype=dtype)
        seconds.append(time.perf_counter() - began)
    return table, seconds


def add_arguments(check: argparse.ArgumentParser) -> None:
    """Declare its flags."""
    add, names = check.add_argument, tuple(FAMILIES)
    add("--dtype", choices=tuple(_ALLOWED), default="float64", help="on the accelerator")
    add("--people", type=int, default=1000, help="in the simulated data (default: 1000)")
    add("--families", nargs="+", choices=names, metavar="NAME", help=f"of: {', '.join(names)}")
