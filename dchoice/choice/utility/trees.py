"""Expressions of parameters and columns, as nested tuples that NumPy or JAX can evaluate.

A tree is ("number", value), ("parameter", place), ("column", place), or an operation's name and
its operands. ("free", tree) marks a largest piece that has parameters and no columns.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

Tree = tuple[Any, ...]

_COMPARISONS = {"Lt": "lt", "LtE": "le", "Gt": "gt", "GtE": "ge", "Eq": "eq", "NotEq": "ne"}
_ARITHMETIC = {"Add": "add", "Sub": "subtract", "Mult": "multiply", "Div": "divide"}
_ARITHMETIC |= {"USub": "negative", "UAdd": "positive"}
_LOGIC: dict[str, Callable] = {
    "BitAnd": lambda a, b: (a != 0) & (b != 0),
    "BitOr": lambda a, b: (a != 0) | (b != 0),
    **{name: getattr(operator, own) for name, own in _COMPARISONS.items()},
}
OPERATORS = (*_ARITHMETIC, *_LOGIC, "Pow")
_OF_ONE = "I", "log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sign", "square", "floor"
# How many operands each takes.
FUNCTIONS = dict.fromkeys((*_OF_ONE, "sin", "cos"), 1)
FUNCTIONS |= {"minimum": 2, "maximum": 2, "boxcox": 2, "clip": 3, "where": 3}


def evaluate(tree: Tree, parameters: Sequence[Any], x: Any, active: Any) -> Any:
    """The value, with points on a last axis. No derivative passes where `active` is false.

    There the value may be no number, as with the logarithm of an unavailable alternative's zero.
    """
    (name, *rest), xp = tree, x.__array_namespace__()

    def value(branch: Tree, where: Any = active) -> Any:
        return evaluate(branch, parameters, x, where)

    if name in ("number", "parameter"):
        return rest[0] if name == "number" else parameters[rest[0]]
    if name in ("column", "free"):
        own = x[..., rest[0], None] if name == "column" else value(rest[0])
        return own if xp is np else xp.where(active, own, jax.lax.stop_gradient(own))
    if name == "where":
        holds = xp.asarray(value(rest[0])) != 0
        return xp.where(holds, value(rest[1], active & holds), value(rest[2], active & ~holds))
    if name in ("Pow", "sqrt"):
        exponent = rest[1] if name == "Pow" else ("number", 0.5)
        return _power(xp, value(rest[0]), value(exponent), exponent[0])
    if name == "boxcox":
        return _box_cox(xp, *map(value, rest))
    if name in _LOGIC:
        return xp.asarray(_LOGIC[name](*map(value, rest))).astype(x.dtype)
    return getattr(xp, _ARITHMETIC.get(name, "positive" if name == "I" else name))(
        *map(value, rest)
    )


def _power(xp: Any, base: Any, exponent: Any, kind: str) -> Any:
    """A base of zero, such as a fare that is free, has the power's limit and no slope."""
    if kind == "number" and exponent.is_integer():
        return xp.asarray(base) ** int(exponent)
    safe = xp.where(base == 0, 1.0, base)
    power = safe**exponent if kind == "column" else xp.exp(exponent * xp.log(safe))
    limit = xp.where(exponent > 0, 0.0, xp.where(exponent == 0, 1.0, xp.inf))
    return xp.where(base == 0, limit, power)


def _box_cox(xp: Any, base: Any, power: Any) -> Any:
    """(base ** power - 1) / power, by its series near a power of zero, where it is the log."""
    log = xp.log(xp.where(base == 0, 1.0, base))
    is_small = abs(power * log) < 0.02
    small, large = xp.where(is_small, power * log, 0.0), xp.where(is_small, 1.0, power * log)
    series = functools.reduce(lambda total, k: 1 + small * total / k, range(8, 1, -1), 1.0)
    at_zero = xp.where(power > 0, -1 / xp.where(power > 0, power, 1.0), -xp.inf)
    return xp.where(base == 0, at_zero, log * xp.where(is_small, series, xp.expm1(large) / large))


def places(tree: Tree, kind: str) -> set[int]:
    """Those of the parameters, or of the columns, that a tree has."""
    if tree[0] in ("number", "parameter", "column"):
        return {tree[1]} if tree[0] == kind else set()
    return set().union(*(places(branch, kind) for branch in tree[1:]))
