"""The `dchoice` command."""

import signal
import threading
from collections.abc import Sequence


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0 for success, 2 for bad input and 3 for a fit that failed."""
    # Python's own handler waits for compiled code to return, and then prints a traceback.
    is_ours = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if is_ours := is_ours and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        from dchoice.cli.commands import run

        return run(argv)
    finally:
        if is_ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
