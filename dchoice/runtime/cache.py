"""Compiled programs on disk. Whatever is wrong with the cache costs time, and nothing else."""

import contextlib
import dataclasses
import functools
import hashlib
import importlib.metadata
import os
import pickle
import platform
import sys
import time
import types
import uuid
from pathlib import Path
from typing import Any

import jax
import numpy as np

from dchoice.errors import warn

_PACKAGE = Path(__file__).parents[1]
_IMPORTED = time.time()
_MOST_BYTES = 2**29
_SUFFIX = ".program"
_LIBRARIES = ("jax", "jaxlib", "equinox", "numpy", "scipy")
# These are imported only when they are needed, so their versions come from their metadata.
_LATE_LIBRARIES = ("numpyro", "optax")


class _Foreign(Exception):
    """A program depends on something that the package's source does not fix."""


def path_of(description: Any) -> Path | None:
    """Where the program belongs that this plain data describes, if it may be kept."""
    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] or not settings["jax_enable_compilation_cache"]:
        return None
    try:
        folder, text = _folder(), _spelled(description)
        if folder is None:
            return None
        whole = f"{_origin()} {os.environ.get('XLA_FLAGS')} {text}"
    except (OSError, _Foreign):
        return None
    return folder / (hashlib.sha256(whole.encode()).hexdigest() + _SUFFIX)


def load(path: Path, arguments: Any, device: Any) -> Any:
    """The program at a path, to be called with such arguments; None if there is no sound one."""
    from jax.experimental.serialize_executable import deserialize_and_load

    try:
        stored = path.read_bytes()
        if stored[:32] != _checksum(path, stored[32:]) or _is_edited():
            return None
        code, results = pickle.loads(stored[32:])
        inputs = jax.tree.structure((arguments, {}))
        program = deserialize_and_load(code, inputs, results, device.client, [device])
    except Exception:
        return None
    with contextlib.suppress(OSError):
        path.touch()
    return program


def store(path: Path, program: Any) -> None:
    """Keep a program, and drop those that have gone unused for longest if there are too many."""
    from jax.experimental.serialize_executable import serialize

    with contextlib.suppress(Exception):
        code, _, results = serialize(program)
        # Only tracing connects JAX to LAPACK, so such a program could not run in a new process.
        if b"lapack_" in code or _is_edited():
            return
        body = pickle.dumps((code, results))
        # If the process is killed, the draft is dropped in its turn like any program.
        draft = path.with_name(uuid.uuid4().hex + _SUFFIX)
        try:
            draft.touch(0o600)
            draft.write_bytes(_checksum(path, body) + body)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
        files = [(kept.stat(), kept) for kept in path.parent.glob(f"*{_SUFFIX}")]
        total = 0
        for about, kept in sorted(files, key=lambda pair: -pair[0].st_mtime):
            if (total := total + about.st_size) > _MOST_BYTES:
                kept.unlink(missing_ok=True)


def _folder() -> Path | None:
    """Loading a program runs it, so a folder that others could write to is not used."""
    named = os.environ.get("DCHOICE_CACHE") or _usual_folder()
    if named.casefold() == "off":
        return None
    folder = Path(os.path.expanduser(named)) / "programs"
    folder.mkdir(0o700, parents=True, exist_ok=True)
    about = folder.stat()
    is_shared = hasattr(os, "getuid") and (about.st_uid != os.getuid() or about.st_mode & 0o022)
    return None if is_shared else folder


@functools.cache
def _usual_folder() -> str:
    try:
        import platformdirs
    except ImportError:
        warn(
            "Compiled programs are not kept on disk, because platformdirs is not installed. "
            "Install it, or set DCHOICE_CACHE to a folder or to 'off'."
        )
        return "off"
    return platformdirs.user_cache_dir("dchoice")


def _checksum(path: Path, body: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + body).digest()


@functools.cache
def _sources() -> list[Path]:
    return sorted(_PACKAGE.rglob("*.py"))


def _is_edited() -> bool:
    """Whether the source on disk may differ from the code that is running."""
    times = [source.stat().st_mtime for source in _sources()]
    return not times or any(_IMPORTED < edited <= time.time() for edited in times)


@functools.cache
def _origin() -> str:
    """The source, the versions and the processor. Clusters share a home between unlike machines."""
    source = hashlib.sha256(b"".join(file.read_bytes() for file in _sources())).hexdigest()
    versions = [getattr(sys.modules.get(name), "__version__", None) for name in _LIBRARIES]
    for name in _LATE_LIBRARIES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions.append(f"{name} {importlib.metadata.version(name)}")
    processor: Any = platform.node()
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        lines = file.read(2**14).partition("\n\n")[0].splitlines()
        named = ("model name", "flags", "Features", "CPU part")
        processor = [line for line in lines if line.startswith(named)] or processor
    return repr((source, versions, sys.version, platform.machine(), processor, os.cpu_count()))


def _spelled(value: Any) -> str:
    """Text that is equal only for equal values, in any process."""
    if value is None or isinstance(value, bool | int | float | str | np.dtype | np.generic):
        return repr(value)
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return f"{value.dtype}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
    if isinstance(value, type | types.FunctionType):
        is_ours = value.__module__.partition(".")[0] in ("dchoice", "builtins")
        if not is_ours or "<" in value.__qualname__:
            raise _Foreign
        return f"{value.__module__}.{value.__qualname__}"
    if dataclasses.is_dataclass(value):
        parts = [getattr(value, k.name) for k in dataclasses.fields(value) if k.compare]
    elif isinstance(value, tuple | list | dict):
        parts = list(value.items() if isinstance(value, dict) else value)
    else:
        raise _Foreign
    return f"{_spelled(type(value))}({','.join(map(_spelled, parts))})"
