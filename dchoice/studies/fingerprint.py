"""Digests that tell whether a store belongs to the sweep at hand.

A store outlives versions of JAX, and a sweep's functions may be plain Python. So code is known by
its bytecode and the values that it reads, where `runtime.pins` knows it by its traced program.
Released stores hold these digests, so they stay as they are; `dependencies` looks further.
"""

import dataclasses
import datetime
import functools
import hashlib
import numbers
import re
import types
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeAlias

import equinox as eqx
import jax
import numpy as np
import pandas as pd

from dchoice.data.choices.panel import ChoicePanel, grid_of
from dchoice.data.markets.panel import MarketPanel, table_of
from dchoice.io.columns import labels_of, visible
from dchoice.spec import Spec, given

Piece: TypeAlias = str | bytes | pd.DataFrame
Reader = Callable[[pd.DataFrame], Iterator[str | bytes]]
_DEEPEST_CALL = 3
# What a function is taken to depend on. A list or a dictionary is too often a log or a cache.
_VALUES = numbers.Number | str | tuple | np.ndarray | pd.DataFrame | pd.Series
SETTINGS = _VALUES | Spec | ChoicePanel | MarketPanel


def digest(value: Any, read: Reader | None = None, inside: bool = True) -> str:
    """A digest of the value's content, the same in every process and with any pandas.

    Earlier releases `read` frames otherwise, and did not look `inside` some things.
    """
    result = hashlib.sha256()
    for piece in _pieces(value, 0, inside):
        for part in (read or _content)(piece) if isinstance(piece, pd.DataFrame) else [piece]:
            result.update(part if isinstance(part, bytes) else part.encode())
            result.update(b"\0")
    return result.hexdigest()[:32]


def is_digest(stored: str, value: Any) -> bool:
    """Whether a store has this value's digest, or one that an earlier release took."""
    earlier = (functools.partial(_hashed, unit) for unit in (None, "ns", "us", "s", "ms"))
    others = (digest(value, read, False) for read in (None, *earlier))
    return digest(value) == stored or stored in others


def _content(frame: pd.DataFrame) -> Iterator[str | bytes]:
    """Each column's values, whatever type holds them."""
    for name, column in frame.items():
        codes, distinct = pd.factorize(column)
        distinct = pd.Index(np.asarray(distinct, object)).infer_objects()
        yield str(name)
        yield codes.astype("<i8").tobytes()
        if distinct.dtype.kind in "biuf":
            yield distinct.to_numpy("<f8").tobytes()
        else:
            yield "\0".join(map(str, distinct))


def _hashed(unit: Any, frame: pd.DataFrame) -> Iterator[str | bytes]:
    """pandas' own hash, which depends on the `unit` that its version gives to times."""
    times = [name for name, kind in frame.dtypes.items() if kind.kind in "mM" and unit]
    frame = frame.copy()
    for name in times:
        frame[name] = frame[name].dt.as_unit(unit)
    yield str(list(frame.columns))
    yield pd.util.hash_pandas_object(frame, index=False).to_numpy().tobytes()


def _pieces(value: Any, depth: int, inside: bool) -> Iterator[Piece]:
    if isinstance(value, Spec):
        # Defaults are left out, so that a later release's new arguments change nothing.
        value = type(value).__name__, given(value)
    elif isinstance(value, ChoicePanel):
        grid = grid_of(value)
        response = [grid.response] * (grid.response != "choice")
        value = _as_written(value), grid.weights, value.alternatives, value.outside, *response
    elif isinstance(value, MarketPanel):
        table = table_of(value)
        roles = {name: role for name, role in vars(table.roles).items() if role is not True}
        value = _in_words(table.rows), table.agents, roles
    elif isinstance(value, functools.partial):
        value = value.func, value.args, value.keywords
    elif isinstance(value, types.MethodType):
        value = value.__self__, value.__name__
    elif isinstance(value, pd.Series):
        value = value.reset_index()
    if isinstance(value, pd.DataFrame):
        yield value
    elif isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        yield from _pieces(jax.random.key_data(value), depth, inside)
    elif isinstance(value, np.ndarray | jax.Array):
        yield str(value.shape)
        yield str(value.tolist()) if value.dtype == object else np.asarray(value).tobytes()
    elif isinstance(value, Mapping):
        yield from _pieces(sorted(value.items(), key=lambda item: str(item[0])), depth, inside)
    elif isinstance(value, list | tuple | frozenset):
        yield f"[{len(value)}"
        for item in sorted(value, key=str) if isinstance(value, frozenset) else value:
            yield from _pieces(item, depth, inside)
    elif isinstance(value, types.CodeType):
        yield value.co_code
        yield from _pieces((value.co_consts, value.co_names), depth, inside)
    elif isinstance(value, types.FunctionType):
        yield from _function(value, depth, inside)
    elif isinstance(value, numbers.Real):
        yield repr(float(value))
    else:
        yield value if isinstance(value, str) else type(value).__qualname__
        if inside and depth <= _DEEPEST_CALL and (content := _inside(value)) is not None:
            yield from _pieces(content, depth + 1, inside)


def _inside(value: Any) -> Any:
    """What a set, a time, a jitted function, a module or a user's frozen dataclass holds."""
    if isinstance(value, set):
        return frozenset(value)
    if isinstance(value, datetime.date | datetime.timedelta):
        return str(value)
    if isinstance(value, property):
        return value.fget
    for name in ("method", "__wrapped__"):  # Equinox wraps a module's methods.
        if isinstance(wrapped := getattr(value, name, None), types.FunctionType):
            return wrapped
    if isinstance(value, eqx.Module) and not type(value).__module__.startswith("dchoice."):
        libraries = "dchoice", "equinox", "builtins", "abc", "typing", "collections"
        kinds = (k for k in type(value).__mro__ if k.__module__.partition(".")[0] not in libraries)
        methods = [{k: v for k, v in vars(kind).items() if _is_code(k)} for kind in kinds]
        structure = re.sub(r"0x\w+", "", str(jax.tree.structure(value)))
        return methods, jax.tree.leaves(value), structure
    is_frozen = getattr(getattr(type(value), "__dataclass_params__", None), "frozen", False)
    if is_frozen and not type(value).__module__.startswith("dchoice."):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    return None


def _is_code(name: str) -> bool:
    """Whether a class's attribute is a user's own, and not one that Python or equinox adds."""
    return name == "__call__" or not name.startswith(("__", "_abc"))


def _as_written(panel: ChoicePanel) -> pd.DataFrame:
    """A panel's rows in its table's own words, which a better reading does not change."""
    grid, rows = grid_of(panel), panel.to_long()
    cells = np.flatnonzero(grid.available)
    for name in rows.columns.intersection(list(grid.columns)):
        if labels_of(name) in grid.hidden:
            rows[labels_of(name)] = grid.at(name, cells, as_labels=True)
        for label in grid.lacking.get(name, ()):
            place = grid.alternatives.index(label)
            rows[name] = rows[name].mask(cells % len(grid.alternatives) == place)
    return _in_words(rows)


def _in_words(rows: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame({name: rows.get(labels_of(name), rows[name]) for name in visible(rows)})


def _function(function: types.FunctionType, depth: int, inside: bool) -> Iterator[Piece]:
    """Its code, and the settings and the user's own functions that it reads."""
    if (function.__module__ or "").startswith("dchoice.") or depth > _DEEPEST_CALL:
        yield function.__qualname__
        return
    read = [function.__globals__.get(name) for name in _names(function.__code__)]
    read += [cell.cell_contents for cell in function.__closure__ or ()]

    def is_users(value: Any) -> bool:
        return isinstance(value, types.FunctionType) and value.__module__ == function.__module__

    settings = [value for value in read if isinstance(value, SETTINGS) or is_users(value)]
    parts = function.__code__, function.__defaults__, function.__kwdefaults__, settings
    yield from _pieces(parts, depth + 1, inside)
    for wrapper in filter(callable, read):
        if inside and is_users(wrapped := getattr(wrapper, "__wrapped__", None)):
            yield from _pieces(wrapped, depth + 1, inside)


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _names(inner)
