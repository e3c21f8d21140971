"""Write a file whole or not at all."""

import contextlib
import functools
import io
import os
import shutil
import signal
import stat
import threading
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from dchoice.errors import DchoiceError
from dchoice.io.files import as_path


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it has been written whole.

    As with `open`, an older file keeps its permissions, and links to it see the new contents.
    """
    named = as_path(path)
    try:
        old = named.stat() if named.exists() else None
        if old is not None and not stat.S_ISREG(old.st_mode):
            # A device or a pipe cannot be replaced, and not every writer can do without seeking.
            with named.open("wb") as stream:
                yield (held := io.BytesIO())
                stream.write(held.getbuffer())
            return
        with _drafted(Path(os.path.realpath(named, strict=False)), old) as file:
            yield file
    except OSError as error:
        raise DchoiceError(f"Cannot write {str(named)!r}: {error.strerror or error}.") from error


@contextlib.contextmanager
def _drafted(target: Path, old: os.stat_result | None) -> Iterator[IO[bytes]]:
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    opener = functools.partial(os.open, mode=0o666 if old is None else 0o600)
    with _interruptible():
        try:
            with open(draft, "xb", opener=opener) as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if old is not None and not _takes_over(draft, target, old):
                shutil.copyfile(draft, target)
            else:
                draft.replace(target)
        finally:
            with contextlib.suppress(OSError):
                draft.unlink()


@contextlib.contextmanager
def _interruptible() -> Iterator[None]:
    """Where Ctrl-C would end the process at once, as on the command line, let it tidy up first."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        yield
    except KeyboardInterrupt:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        signal.raise_signal(signal.SIGINT)
    finally:
        signal.signal(signal.SIGINT, signal.SIG_DFL)


def _takes_over(draft: Path, target: Path, old: os.stat_result) -> bool:
    """Give the draft the older file's owners and mode, if that makes it the same to everyone."""
    try:
        if hasattr(os, "chown"):
            os.chown(draft, old.st_uid, old.st_gid)
        shutil.copymode(target, draft)
    except OSError:
        return False
    return old.st_nlink == 1
