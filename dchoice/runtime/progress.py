"""Progress bars for terminals and notebooks, and plain lines for logs."""

import contextlib
import contextvars
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from dchoice.runtime.settings import is_confined

with warnings.catch_warnings():
    # A notebook without ipywidgets gets a text bar, which needs no warning.
    warnings.filterwarnings("ignore", "IProgress not found")
    from tqdm.auto import tqdm


_PATIENCE, _LINE_SECONDS = 2.0, 10.0
_WAITING = contextvars.ContextVar("waiting", default=False)


class _Lines:
    """A stream on which each redrawing of a bar is a line of its own."""

    last = ""

    def write(self, text: str) -> None:
        if (line := text.strip()) not in ("", self.last):
            print(line, file=sys.stderr, flush=True)
            self.last = line


def _bar(**options: Any) -> Any:
    if "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)():
        return tqdm(**options)
    pace = {"mininterval": _LINE_SECONDS, "maxinterval": float("inf")}
    return tqdm(**options, **pace, file=_Lines(), position=0)


def progress_bar(title: str, total: int, shown: bool, **options: Any) -> Any:
    """A bar that shows from the start."""
    return _bar(total=total, desc=title, disable=not shown, **options)


@contextlib.contextmanager
def waiting(title: str, total: int) -> Iterator[Callable[[int], Any]]:
    """Give a function that advances a bar, which shows only if the work takes a while.

    Within other work that has such a bar, or that shares the machine, there is none. Work of
    one step leaves the bar to its parts.
    """
    if total < 2 or _WAITING.get() or is_confined():
        yield lambda _: None
        return
    token = _WAITING.set(True)
    try:
        with _bar(total=total, desc=title, delay=_PATIENCE, leave=False) as bar:
            yield bar.update
    finally:
        _WAITING.reset(token)
