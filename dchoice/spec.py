"""Immutable specifications (models and their parts) and their plain-data form."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, Self

import equinox as eqx
import numpy as np

from dchoice.errors import DchoiceError, unknown, warn_of_ignored

_KINDS: dict[str, type["Spec"]] = {}
_OWN = {"__own__": True}


class Spec(eqx.Module):
    """A specification whose fields are plain data or other specifications.

    A saved fit names its model by class and fields. Only classes that derive from this one can
    be rebuilt, so opening a file never imports or runs anything that the file chooses.
    """

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        _KINDS.setdefault(cls._name(), cls)

    def __new__(cls, *_: Any, **keywords: Any) -> Self:
        for name in keywords.keys() - cls.__dataclass_fields__.keys():
            owners = [k for k, kind in _KINDS.items() if name in kind.__dataclass_fields__]
            finals = [k for k in owners if not _KINDS[k].__subclasses__()]
            owners = ["Model"] if "Model" in owners else finals
            remedy = f"It belongs to dc.{' and dc.'.join(owners)}." * bool(owners)
            if "model" in cls.__dataclass_fields__ and owners:
                remedy = "Give it to the `model` within."
            choices = [k for k in cls.__dataclass_fields__ if not owners and k[0] != "_"]
            raise unknown(f"argument of {cls._name()}:", name, choices, remedy)
        return super().__new__(cls)

    @classmethod
    def _name(cls) -> str:
        """What it is called in a file, and after `dc.`."""
        return cls.__name__

    @property
    def _idle(self) -> dict[str, str]:
        """By name, why an argument would have no effect beside the others."""
        return {}

    def _stored(self) -> Self:
        """Itself without any functions that a saved fit can do without."""
        return self

    def _completed(self, like: Self) -> Self:
        """A loaded specification, with any functions that it can do without taken from `like`."""
        return self

    def __repr__(self) -> str:
        shown = [f"{name}={value!r}" for name, value in given(self).items()]
        return f"{self._name()}({', '.join(shown)})"


def given(spec: Spec) -> dict[str, Any]:
    """The arguments that are not at their defaults."""
    defaults = {field.name: field.default for field in dataclasses.fields(spec)}
    pairs = ((name, getattr(spec, name)) for name in defaults)
    return {k: v for k, v in pairs if defaults[k] is dataclasses.MISSING or v != defaults[k]}


def idle(spec: Spec) -> dict[str, str]:
    """The arguments that were given and have no effect, each with the reason."""
    arguments = given(spec)
    return {name: reason for name, reason in spec._idle.items() if name in arguments}


def warn_of_idle(spec: Spec) -> None:
    """Warn of those, in a model and in its parts."""
    for name, reason in idle(spec).items():
        warn_of_ignored(reason, **{name: True})
    for value in given(spec).values():
        for part in value if isinstance(value, tuple) else [value]:
            if isinstance(part, Spec):
                warn_of_idle(part)


def completed(spec: Spec, like: Spec | None) -> Spec:
    """See `Spec._completed`."""
    return spec if like is None else spec._completed(like)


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
        value = value._stored()
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return {"__spec__": value._name(), **to_plain(fields)}
    if isinstance(value, Mapping):
        return {str(key): to_plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_plain(item) for item in value]
    if callable(value):
        return _OWN  # A file holds no code.
    return value.item() if isinstance(value, np.generic) else value


def from_plain(value: Any, like: Any = None) -> Any:
    """The inverse of `to_plain`. A user's own parts are those in the same place in `like`."""
    if isinstance(value, list):
        matches = isinstance(like, list | tuple) and len(like) == len(value)
        return list(map(from_plain, value, like if matches else [None] * len(value)))
    if not isinstance(value, dict):
        return value
    if value == _OWN:
        if not callable(like):
            raise DchoiceError(
                "This fit has a term or a distribution of your own, and a file holds no code. "
                "Pass the model that was fitted, as in dc.load(path, like=model)."
            )
        return like
    named = like if isinstance(like, Mapping) else vars(like) if isinstance(like, Spec) else {}
    fields = {key: from_plain(item, named.get(key)) for key, item in value.items()}
    kind = fields.pop("__spec__", None)
    if kind is None:
        return fields
    if kind not in _KINDS:
        raise DchoiceError(f"This version of dchoice has no {kind!r}. Upgrade dchoice.")
    return _KINDS[kind](**fields)
