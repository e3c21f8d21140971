"""The error and the warning that dchoice raises, and the helpers that word them."""

import contextlib
import contextvars
import difflib
import importlib
import inspect
import numbers
import os
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import equinox


class DchoiceError(ValueError):
    """Something is wrong with the data or the specification; the message says what to do."""


class DchoiceWarning(UserWarning):
    """A result was produced but needs care; the message says why and what to do."""


_COLLECTED: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar(
    "warnings", default=None
)


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather this thread's warnings in a list, in place of issuing them."""
    messages: list[str] = []
    token = _COLLECTED.set(messages)
    try:
        yield messages
    finally:
        _COLLECTED.reset(token)


@contextlib.contextmanager
def kept_warnings() -> Iterator[list[str]]:
    """Gather them, and issue them too."""
    try:
        with collected_warnings() as messages:
            yield messages
    finally:
        for message in messages:
            warn(message)


def warn(message: str) -> None:
    """Issue a `DchoiceWarning` that points at the user's own line."""
    if (messages := _COLLECTED.get()) is not None:
        messages.append(message)
        return
    # Methods of a specification are called through equinox.
    ours = tuple(str(Path(file).parent) + os.sep for file in (__file__, equinox.__file__))
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(ours):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DchoiceWarning, stacklevel=level)


def warn_of_ignored(reason: str, **is_given: Any) -> None:
    """Warn of those arguments that were given and have no effect, for this reason."""
    if names := [f"`{name}`" for name, flag in is_given.items() if flag]:
        it = "them" if names[1:] else "it"
        warn(f"{' and '.join(names)} did nothing here, since {reason}. Drop {it}.")


def listing(names: Iterable[Any], most: int = 12) -> str:
    """Quote and join names, cutting a long list short."""
    quoted = [repr(str(name)) for name in names]
    more = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + more


def unknown(kind: str, name: Any, known: Iterable[Any], remedy: str = "") -> DchoiceError:
    """The error for a name that is not among `known`, with the nearest one suggested."""
    names = [str(option) for option in known]
    folded = {option.casefold(): option for option in names}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    parts = [
        f"Unknown {kind} {str(name)!r}.",
        f"Did you mean {folded[nearest[0]]!r}?" if nearest else "",
        f"The choices are {listing(names, 30)}." if names else "",
        remedy,
    ]
    return DchoiceError(" ".join(part for part in parts if part))


def check_option(kind: str, value: Any, known: Iterable[str]) -> None:
    """Refuse a string option that is not one of `known`."""
    options = list(known)
    if value not in options:
        raise unknown(kind, value, options)


def check_count(name: str, value: Any, least: int = 1, most: int | None = None) -> None:
    """Refuse an argument that is not a whole number from `least` to the limit `most`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise DchoiceError(f"`{name}` must be a whole number of at least {least}, not {value!r}.")
    if most is not None and int(value) > most:
        raise DchoiceError(f"`{name}` is {value:,}, above the limit of {most:,}. Lower it.")


def check_seed(seed: Any) -> int:
    """Refuse a seed that JAX could not take."""
    check_count("seed", seed, least=0)
    if seed >= 2**32:
        raise DchoiceError(f"`seed` must be below 2**32, not {seed}.")
    return int(seed)


def check_level(level: float) -> None:
    """Refuse a confidence level that is not a probability."""
    if not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
        raise DchoiceError(f"`level` must lie between 0 and 1, such as 0.95; got {level!r}.")


def check_part(name: str, value: Any, kind: Any, example: str) -> None:
    """Refuse an optional argument of the wrong kind."""
    if value is not None and not isinstance(value, kind):
        raise DchoiceError(f"`{name}` must be something like {example}, not {value!r}.")


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, which comes with dchoice's `{extra}` extra. "
            f'In a clone of dchoice, run: pip install ".[{extra}]"'
        ) from error
