"""All that a sweep's own code reads or calls, as far as its bytecode shows, each with a digest.

The user's functions, classes, objects and modules are followed to any depth. An installed library
is known by its names alone, so that a store outlives its versions.
"""

import collections
import contextlib
import dis
import functools
import hashlib
import importlib.util
import io
import itertools
import numbers
import os
import re
import sys
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from dchoice.data.choices.panel import ChoicePanel
from dchoice.data.markets.panel import MarketPanel
from dchoice.results.result import Result
from dchoice.spec import Spec, given
from dchoice.studies.fingerprint import SETTINGS, digest

_READERS = re.compile(r"(url)?open|load(txt|mat)?|(gen)?from(txt|file)|(read|scan)_\w+|connect")
_PANEL_READERS = {"from_long", "from_wide", "from_purchases"}
_DATA_FILE = re.compile(r"\.(csv|tsv|txt|dat|json|np[yz]|parquet|feather|dta|xlsx?|pkl|fit|gz)$")
# What reaches values by names that the bytecode does not have.
_HIDING = {"environ", "getenv", "eval", "exec", "globals", "import_module", "__import__"}
# Where decorators, properties and equinox keep the function that they stand for.
_WRAPPED = "__wrapped__", "fget", "func", "method", "pyfunc", "fun"
_LONGEST_PATH = 1000


class Dependencies:
    """Those of a sweep's parts.

    Attributes:
        digests: By the name that each has in the code.
        unsure: Those of a library's inner state, which may differ when nothing that matters does.
        unseen: In words, what is read and has no digest.
        is_deep: Whether there is more than the parts' own fingerprints cover.
    """

    def __init__(self, parts: Mapping[str, Any]) -> None:
        self.digests: dict[str, str] = {}
        self.unsure: set[str] = set()
        self.unseen: list[str] = []
        self.is_deep = False
        # By id: a value, which is kept so that its id is not used again, and its digest.
        self._known: dict[int, tuple[Any, str]] = {}
        self._texts: set[str] = set()
        self._names: set[str] = set()
        self._uses: collections.Counter[str] = collections.Counter()
        for name, part in parts.items():
            self._add(name, part)
        self.unseen += [f"whatever `{name}` gives" for name in sorted(self._names & _HIDING)]
        self._add_files()

    def _add(self, name: str, value: Any, is_sure: bool = True) -> None:
        self._uses[name] += 1
        key = name if self._uses[name] == 1 else f"{name} ({self._uses[name]})"
        self.digests[key] = self._digest(value)
        self.unsure |= set() if is_sure else {key}

    def _add_files(self) -> None:
        """If the code reads files, those that any of its texts name, alone or in a folder."""
        reads = any(map(_READERS.fullmatch, self._names))
        if not (reads or self._names & _PANEL_READERS):
            return
        texts = {os.path.expanduser(text) for text in self._texts if text}
        folders = ["", *filter(os.path.isdir, texts)]
        paths = itertools.starmap(os.path.join, itertools.product(folders, texts))
        files = sorted(filter(os.path.isfile, paths))
        for path in files:
            with contextlib.suppress(OSError), open(path, "rb") as file:
                self.digests[f"the file {path}"] = hashlib.file_digest(file, "sha256").hexdigest()
                self.is_deep = True
        named = {os.path.basename(text) for text in texts if _DATA_FILE.search(text)}
        is_built = not named <= set(map(os.path.basename, files))
        self.unseen += ["the files that it opens"] * (is_built or (reads and not files))

    def _digest(self, value: Any) -> str:
        if isinstance(value, str | os.PathLike):
            text = str(os.fspath(value))
            self._texts |= {text} if len(text) < _LONGEST_PATH else set()
            return repr(text)
        if isinstance(value, numbers.Real) and not _is_own(type(value).__module__):
            return repr(
                int(value) if isinstance(value, numbers.Integral) else float(value)
            ).removesuffix(".0")
        if value is None or isinstance(value, bytes | complex | np.generic):
            return str(value)
        if id(value) not in self._known:
            self._known[id(value)] = value, "itself"
            try:
                text = "\0".join(map(self._digest, self._contents(value)))
            except Exception:  # A connection, say, has no state to give, and must not stop a sweep.
                self.unseen.append(text := f"the contents of a {type(value).__name__}")
            self._known[id(value)] = value, hashlib.sha256(text.encode()).hexdigest()[:32]
        return self._known[id(value)][1]

    def _contents(self, value: Any) -> Iterator[Any]:
        if is_own := _is_own(type(value).__module__):
            self.is_deep = True
            slots = (
                k
                for k in dir(value)
                if isinstance(getattr(type(value), k, None), types.MemberDescriptorType)
            )
            yield (
                type(value),
                getattr(value, "__dict__", None),
                [getattr(value, k, None) for k in slots],
            )
        if isinstance(value, Spec):
            yield type(value).__name__, given(value)
        elif isinstance(value, Result):
            # Another device ends a search in other last digits.
            yield value.model, [f"{k:.5g}" for k in value.params]  # type: ignore[attr-defined]
        elif isinstance(value, ChoicePanel | MarketPanel):
            yield digest(value)
        elif isinstance(value, pd.DataFrame | pd.Series | pd.Index):
            frame = pd.DataFrame(value)
            worded = frame.astype(dict.fromkeys(frame.columns[frame.dtypes == np.dtype("O")], str))
            yield digest(worded), digest(pd.DataFrame(frame.index.tolist()))
        elif isinstance(value, np.ndarray | jax.Array):
            is_plain = getattr(value.dtype, "kind", "") not in ("O", "U")
            yield digest(value) if is_plain and not np.ma.is_masked(value) else value.tolist()
        elif isinstance(value, Mapping) and value is not os.environ:
            yield from sorted(self._digest(k) + self._digest(value[k]) for k in list(value))
        elif isinstance(value, set | frozenset):
            yield from sorted(map(self._digest, value))
        elif isinstance(value, list | tuple):
            yield from value
        elif isinstance(value, types.CodeType):
            yield value.co_code, value.co_consts, value.co_names
        elif isinstance(value, types.FunctionType) and _is_own(value.__globals__.get("__name__")):
            yield from self._function(value)
        elif isinstance(value, type):
            kinds = [kind for kind in value.__mro__ if _is_own(kind.__module__)]
            yield [_members(kind) for kind in kinds] or value.__name__
        elif isinstance(value, types.ModuleType):
            yield _members(value) if _is_own(value.__name__) else value.__name__
        elif not is_own:
            yield from self._of_library(value)

    def _function(self, function: types.FunctionType) -> Iterator[Any]:
        """Its code. Each thing that it reads has a digest of its own."""
        steps, read = list(_instructions(function.__code__)), {}
        names = {step.argval for step in steps if step.opcode in dis.hasname}
        self._names |= names
        for step in steps:
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and step.argval in function.__globals__:
                read[step.argval] = function.__globals__[step.argval]
            elif step.opname == "IMPORT_NAME" and step.argval.partition(".")[0] != "dchoice":
                read |= self._imported(step.argval)
            elif step.opname == "LOAD_CONST" and isinstance(step.argval, str) and "query" in names:
                # pandas reads the variable that "@name" stands for.
                meant = function.__globals__.keys() & re.findall(r"@(\w+)", step.argval)
                read |= {name: function.__globals__[name] for name in sorted(meant)}
        for name, cell in zip(
            function.__code__.co_freevars, function.__closure__ or (), strict=True
        ):
            with contextlib.suppress(ValueError):  # It has no value yet.
                read[name] = cell.cell_contents
        for name, value in read.items():
            self._read(name, value, names)
        yield function.__code__, function.__defaults__, function.__kwdefaults__, vars(function)

    def _read(self, name: str, value: Any, attributes: set[str]) -> None:
        """Of a user's module, only the `attributes` that the code names count, if there are any."""
        is_module = isinstance(value, types.ModuleType)
        if is_module and _is_own(value.__name__) and (used := attributes & vars(value).keys()):
            self.is_deep = True
            for attribute in sorted(used):
                self._read(f"{name}.{attribute}", vars(value)[attribute], attributes - {attribute})
        else:
            self.is_deep |= not (is_module or isinstance(value, SETTINGS))
            self._add(name, value)

    def _imported(self, name: str) -> dict[str, types.ModuleType]:
        """The module of an import within a function, if it is the user's."""
        try:
            return {name: importlib.import_module(name)} if _is_own(name) else {}
        except (ImportError, ValueError):
            self.unseen.append(f"its import of {name!r}")
            return {}

    def _of_library(self, value: Any) -> Iterator[Any]:
        """What a library's function or object holds, which may be the user's own."""
        name, kind = getattr(value, "__name__", None), type(value)
        if isinstance(value, functools.partial):
            yield value.func, value.args, value.keywords
        elif isinstance(value, types.MethodType | types.BuiltinMethodType):
            owner = None if isinstance(value.__self__, types.ModuleType) else value.__self__
            yield name, owner, getattr(value, "__func__", None)
        elif inner := [k for name in _WRAPPED if callable(k := getattr(value, name, None))]:
            is_ready_made = name and not _is_own(
                getattr(inner[0], "__module__", None) or "__main__"
            )
            yield name if is_ready_made and not isinstance(inner[0], functools.partial) else inner
            self._add_closure(value)
        elif callable(value) and isinstance(name, str):
            yield name
            self._add_closure(value)
        elif not _is_inert(value):
            yield kind.__name__
            state = [[*k] if isinstance(k, Iterator) else k for k in value.__reduce_ex__(4)[1:]]
            if kind.__module__.partition(".")[0] in (*sys.stdlib_module_names, "numpy"):
                yield state
            else:
                self._add(f"a {kind.__name__}", state, is_sure=False)

    def _add_closure(self, value: Any) -> None:
        """The settings of a function that a library made on the spot, as optax does."""
        is_made = "<locals>" in getattr(value, "__qualname__", "")
        if isinstance(value, types.FunctionType) and (is_made or _is_own(value.__module__)):
            with contextlib.suppress(ValueError):
                cells = [cell.cell_contents for cell in value.__closure__ or ()]
                self._add(f"the settings of {value.__name__}", cells, is_sure=False)


@functools.cache
def _folder_of(package: str) -> str:
    """Where a package is, or would be imported from; nothing if it has no file."""
    try:
        spec = importlib.util.find_spec(package)
    except (ImportError, ValueError):
        return ""
    return str(spec and (spec.origin or list(spec.submodule_search_locations or ())))


def _is_own(module: str | None) -> bool:
    """Whether a module is the user's, and not Python's, ours or an installed library."""
    package = (module or "builtins").partition(".")[0]
    # Compiled libraries put their functions' types in modules that do not exist.
    if (
        re.match(r"dchoice$|_cython|pybind11|nanobind", package)
        or package in sys.stdlib_module_names
    ):
        return False
    return package == "__main__" or not re.search(r"(site|dist)-packages", _folder_of(package))


def _is_inert(value: Any) -> bool:
    """Whether it is a lock, a stream to write to, or state that no seed of the user's sets."""
    is_log = isinstance(value, io.IOBase) and (value.closed or value.writable())
    is_shared = value is os.environ or value is np.random.mtrand._rand
    return is_log or is_shared or type(value).__module__ in ("_thread", "threading")


def _members(owner: type | types.ModuleType) -> dict[str, Any]:
    """Its attributes, without those that Python adds."""
    return {
        name: member
        for name, member in vars(owner).items()
        if not name.startswith(("__", "_abc")) or (callable(member) and name != "__class_getitem__")
    }


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _instructions(inner)
