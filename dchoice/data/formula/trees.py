"""Expressions of parameters and columns, as nested tuples that NumPy or JAX can evaluate.

A tree is ("number", value), ("parameter", place), ("column", place), or an operation's name and
its operands. ("free", tree) marks a largest piece that has parameters and no columns. NumPy also
takes complex columns, whose small imaginary parts then carry slopes.
"""

import ast
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

Tree = tuple[Any, ...]

_COMPARISONS = {"Lt": "lt", "LtE": "le", "Gt": "gt", "GtE": "ge", "Eq": "eq", "NotEq": "ne"}
_ARITHMETIC = {"Add": "add", "Sub": "subtract", "Mult": "multiply", "Div": "divide"}
_ARITHMETIC |= {"USub": "negative", "UAdd": "positive", "I": "positive"}
_LOGIC: dict[str, Callable] = {
    "BitAnd": lambda a, b: (a != 0) & (b != 0),
    "BitOr": lambda a, b: (a != 0) | (b != 0),
    **{name: getattr(operator, short) for name, short in _COMPARISONS.items()},
}
OPERATORS = (*(name for name in _ARITHMETIC if name != "I"), *_LOGIC, "Pow", "FloorDiv", "Mod")
_OF_ONE = "I", "log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sign", "square", "floor"
# How many operands each takes.
FUNCTIONS = dict.fromkeys((*_OF_ONE, "sin", "cos"), 1)
FUNCTIONS |= {"minimum": 2, "maximum": 2, "boxcox": 2, "clip": 3, "where": 3}


class Pieces(NamedTuple):
    """A polynomial between each two `breaks` and beyond each end, with its highest power first."""

    breaks: Float[Any, " pieces-1"]
    centres: Float[Any, " pieces"]
    widths: Float[Any, " pieces"]
    powers: Float[Any, "powers pieces"]


class History(NamedTuple):
    """A sum along the rows: y = level + weight * value[source] + carry * y[before].

    `before` and `carry` have a row for each doubling of the distance that the sum has covered.
    """

    level: Float[Any, "rows 1"]
    weight: Float[Any, "rows 1"]
    source: Int[Any, " rows"]
    carry: Float[Any, "doublings rows 1"]
    before: Int[Any, "doublings rows"]


def operation(node: ast.expr) -> tuple[str, list[ast.expr]]:
    """The name and the operands of a piece of syntax; no name if it is no operation."""
    if isinstance(node, ast.BinOp):
        return type(node.op).__name__, [node.left, node.right]
    if isinstance(node, ast.UnaryOp):
        return type(node.op).__name__, [node.operand]
    if isinstance(node, ast.Compare) and len(node.ops) == 1:
        return type(node.ops[0]).__name__, [node.left, *node.comparators]
    if isinstance(node, ast.Call):
        return ast.unparse(node.func).removeprefix("np."), list(node.args)
    return "", []


def evaluate(
    tree: Tree, parameters: Sequence[Any], x: Any, active: Any, hold: Callable | None = None
) -> Any:
    """The value, with points on a last axis. `hold` stops derivatives where `active` is false.

    There the value may be no number, as with the logarithm of an unavailable alternative's zero.
    """
    (name, *rest), xp = tree, x.__array_namespace__()

    def value(branch: Tree, where: Any = active) -> Any:
        return evaluate(branch, parameters, x, where, hold)

    if name in ("number", "parameter"):
        return rest[0] if name == "number" else parameters[rest[0]]
    if name in ("column", "free"):
        leaf = x[..., rest[0], None] if name == "column" else value(rest[0])
        return leaf if hold is None else xp.where(active, leaf, hold(leaf))
    if name == "where":
        holds = xp.real(value(rest[0])) != 0
        return xp.where(holds, value(rest[1], active & holds), value(rest[2], active & ~holds))
    if name in ("Pow", "sqrt"):
        exponent = rest[1] if name == "Pow" else ("number", 0.5)
        return _power(xp, value(rest[0]), value(exponent), exponent[0])
    if name == "boxcox":
        return _box_cox(xp, *map(value, rest))
    if name == "history":
        form = value(rest[0])
        total = form.level + form.weight * value(rest[1], np.True_)[form.source]
        for carry, before in zip(form.carry, form.before, strict=True):
            total = total + carry * total[before]
        return total
    operands = [value(branch) for branch in rest]
    if name == "pieces":
        (breaks, centres, widths, powers), at = operands
        piece = (at[..., None] >= breaks[1:-1]).sum(axis=-1) + (at.real >= breaks[0])
        piece = piece + (at.real > breaks[-1])
        at = (at - centres[piece]) / widths[piece]
        return functools.reduce(lambda total, power: total * at + power, powers[:, piece])
    if name in _LOGIC:
        return xp.asarray(_LOGIC[name](*map(xp.real, operands))).astype(x.dtype)
    if name in ("floor", "sign"):
        return getattr(xp, name)(xp.real(operands[0]))
    if name in ("FloorDiv", "Mod"):
        whole = xp.floor_divide(*map(xp.real, operands))
        return whole if name == "FloorDiv" else operands[0] - whole * operands[1]
    if name == "abs":
        return xp.maximum(operands[0], -operands[0])
    if name == "clip":
        return xp.minimum(xp.maximum(*operands[:2]), operands[2])
    return getattr(xp, _ARITHMETIC.get(name) or name)(*operands)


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


def is_kinked(tree: Tree, column: int) -> bool:
    """Whether its slope in a column may jump."""
    if tree[0] in ("abs", "clip", "maximum", "minimum") and column in places(tree, "column"):
        return True
    return any(is_kinked(branch, column) for branch in tree[1:] if isinstance(branch, tuple))


def places(tree: Tree, kind: str) -> set[int]:
    """Those of the parameters, or of the columns, that a tree has."""
    if tree[0] in ("number", "parameter", "column"):
        return {tree[1]} if tree[0] == kind else set()
    return set().union(*(places(branch, kind) for branch in tree[1:]))
