"""Arithmetic on truth values, which count as 0 and 1. NumPy would add two of them as "or"."""

import ast
import functools
from collections.abc import Sequence

from dchoice import limits
from dchoice.data.formula.expressions import parse, regroup, source_of
from dchoice.data.formula.trees import FUNCTIONS, operation


class InNumbers(ast.NodeTransformer):
    """It spells logic as arrays need it, and the truth values of a sum as numbers.

    Saved fits hold the formulas that it makes of a `dc.Utility`, so those cannot change.
    """

    one: float = 1.0

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        if node.ops[1:]:  # Writing out a < b < c doubles b, which may hold more of the same.
            what = "Written out, a chain of comparisons has {} characters or more"
            limits.check(sum(1 for _ in ast.walk(node)), limits.CHARACTERS, what, "Unnest it.")
        sides = zip([node.left, *node.comparators], node.ops, node.comparators, strict=False)
        return _joined(ast.BitAnd(), [ast.Compare(a, [op], [b]) for a, op, b in sides])

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        self.generic_visit(node)
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return _joined(operator, [*map(_nonzero, node.values)])

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.Not | ast.Invert):
            return ast.Compare(node.operand, [ast.Eq()], [ast.Constant(0)])
        return ast.UnaryOp(node.op, self.number(node.operand))

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.Add | ast.Sub):
            node.left, node.right = map(self.number, (node.left, node.right))
        return node

    def number(self, node: ast.expr) -> ast.expr:
        """A piece that is a number even if it was a truth value."""
        return ast.BinOp(ast.Constant(self.one), ast.Mult(), node) if self.is_truth(node) else node

    def is_truth(self, node: ast.expr) -> bool:
        """Whether NumPy gives a piece as truth values."""
        name, operands = operation(node)
        if name == "Mult":
            return all(map(self.is_truth, operands))
        return name in ("BitAnd", "BitOr", "isin") or isinstance(node, ast.Compare)


class _InFormula(InNumbers):
    """The same in every operation and function. Whole numbers stay whole, for levels' labels."""

    one = 1

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        sides = node.left, node.right
        if isinstance(node.op, ast.BitAnd | ast.BitOr | ast.BitXor):
            node.left, node.right = (k if self.is_truth(k) else _nonzero(k) for k in sides)
        elif not isinstance(node.op, ast.Mult):
            node.left, node.right = map(self.number, sides)
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        if (name := operation(node)[0]) in FUNCTIONS and name != "I":
            first = name == "where"
            node.args[first:] = map(self.number, node.args[first:])
        return node

    def is_truth(self, node: ast.expr) -> bool:
        name, operands = operation(node)
        is_wrapped = name == "I" and all(map(self.is_truth, operands))
        return is_wrapped or name == "BitXor" or super().is_truth(node)


@functools.lru_cache(maxsize=1024)
def in_numbers(expression: str) -> str:
    """The code that a formula's factor is evaluated as, which is mostly its own."""
    tree, quoted = parse(expression)
    before = ast.dump(tree)
    tree = _InFormula().visit(tree)
    return expression if ast.dump(tree) == before else source_of(tree, quoted)


def _nonzero(node: ast.expr) -> ast.expr:
    return ast.Compare(node, [ast.NotEq()], [ast.Constant(0)])


def _joined(operator: ast.operator, parts: Sequence[ast.expr]) -> ast.expr:
    whole = functools.reduce(lambda left, right: ast.BinOp(left, operator, right), parts)
    if len(parts) > limits.DEPTH:
        regroup(whole)
    return whole
