"""Differentiable demand estimation in JAX."""

import importlib as _importlib
import importlib.util as _util
from typing import TYPE_CHECKING as _TYPE_CHECKING

from dchoice._version import __version__ as __version__

if _TYPE_CHECKING:
    from dchoice.public import *  # noqa: F403


# The names load on first use, so that the command line is in control while JAX is imported.
def __getattr__(name: str) -> object:
    if not name.startswith("_") and name.isidentifier() and _util.find_spec(f"dchoice.{name}"):
        return _importlib.import_module(f"dchoice.{name}")
    if name == "__all__" or not name.startswith("_"):
        public = _importlib.import_module("dchoice.public")
        globals().update({each: getattr(public, each) for each in ["__all__", *public.__all__]})
    if name not in globals():
        raise AttributeError(f"module 'dchoice' has no attribute {name!r}")
    return globals()[name]


def __dir__() -> list[str]:
    return list(_importlib.import_module("dchoice.public").__all__)
