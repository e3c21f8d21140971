"""Immutable specifications (models and their parts) and their plain-data form."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import numpy as np

from dchoice.errors import DchoiceError

_KINDS: dict[str, type["Spec"]] = {}


class Spec(eqx.Module):
    """A specification whose fields are plain data or other specifications.

    A saved fit names its model by class and fields. Only classes that derive from this one can
    be rebuilt, so opening a file never imports or runs anything that the file chooses.
    """

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        _KINDS.setdefault(cls.__name__, cls)

    def __repr__(self) -> str:
        shown = [f"{name}={value!r}" for name, value in given(self).items()]
        return f"{type(self).__name__}({', '.join(shown)})"


def given(spec: Spec) -> dict[str, Any]:
    """The arguments that are not at their defaults."""
    fields = [(field, getattr(spec, field.name)) for field in dataclasses.fields(spec)]
    return {field.name: value for field, value in fields if value != field.default}


def own_copy(value: Any) -> Any:
    """A mapping that the caller can no longer change."""
    return dict(value) if isinstance(value, Mapping) else value


def as_names(value: Any) -> tuple[str, ...]:
    """None, one name or several, as a tuple."""
    names = () if value is None else (value,) if isinstance(value, str) else value
    names = tuple(names) if isinstance(names, Iterable) else (None,)
    if not all(isinstance(name, str) for name in names):
        raise DchoiceError(f"Expected a list of names, such as ['price'], not {value!r}.")
    return names


def to_plain(value: Any) -> Any:
    """Turn a specification into lists, dictionaries, strings and numbers."""
    if isinstance(value, Spec):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return {"__spec__": type(value).__name__, **to_plain(fields)}
    if isinstance(value, Mapping):
        return {str(key): to_plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_plain(item) for item in value]
    if callable(value):
        return None  # A file holds no code.
    return value.item() if isinstance(value, np.generic) else value


def from_plain(value: Any) -> Any:
    """The inverse of `to_plain`."""
    if isinstance(value, list):
        return [from_plain(item) for item in value]
    if not isinstance(value, dict):
        return value
    fields = {key: from_plain(item) for key, item in value.items()}
    kind = fields.pop("__spec__", None)
    if kind is None:
        return fields
    if kind not in _KINDS:
        raise DchoiceError(f"This version of dchoice has no {kind!r}. Upgrade dchoice.")
    return _KINDS[kind](**fields)
