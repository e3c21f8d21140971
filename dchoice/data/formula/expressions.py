"""The expressions that a formula may contain.

Formulaic evaluates terms as Python. Every term is first checked here against a short list of
operators and functions, so a formula, even one read from a saved file, can compute on columns
and do nothing else.
"""

import ast
import re
from collections.abc import Iterator, Mapping
from typing import Any

from dchoice.errors import DchoiceError, unknown

_ELEMENTWISE = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sign", "square", "floor")
NUMPY_FUNCTIONS = (*_ELEMENTWISE, "minimum", "maximum", "clip", "where", "isin", "sin", "cos")
_FORMULAIC = ("I", "C", "center", "scale", "standardize", "poly", "bs", "cr", "Treatment", "Sum")
HISTORIES = ("lag", "stock", "reference", "mundlak", "chamberlain")
_STEPS = ("floor", "sign", "isin")
_FUNCTIONS = (*NUMPY_FUNCTIONS, *_FORMULAIC, *HISTORIES, "only", "boxcox")
_QUALIFIED = (*(f"np.{name}" for name in NUMPY_FUNCTIONS), "contr.treatment", "contr.sum")
_STRUCTURE = (ast.Constant, ast.List, ast.Tuple, ast.UnaryOp, ast.BinOp, ast.Compare, ast.keyword)
_TOKENS = (ast.operator, ast.unaryop, ast.cmpop, ast.Load)


def columns_of(expression: str) -> dict[str, bool]:
    """The columns that a term reads, each with whether it reads them as labels."""
    tree, quoted = parse(expression)
    found: dict[str, bool] = {}

    def visit(node: ast.AST, as_labels: bool = False) -> None:
        if isinstance(node, ast.Name):
            found[quoted.get(node.id, node.id)] = as_labels
        elif isinstance(node, ast.Call):
            function = ast.unparse(node.func)
            if function not in _FUNCTIONS and function not in _QUALIFIED:
                remedy = "Compute anything else as a column of the table."
                raise unknown("formula function", function, _FUNCTIONS, remedy)
            for place, argument in enumerate([*node.args, *node.keywords]):
                visit(argument, as_labels=function == "C" and place == 0)
        elif isinstance(node, ast.Attribute) and ast.unparse(node) in (*_QUALIFIED, "np.pi"):
            pass
        elif isinstance(node, _STRUCTURE) and not _is_bulky(node):
            with_text = isinstance(node, ast.Compare) and any(map(_is_text, ast.walk(node)))
            for child in ast.iter_child_nodes(node):
                visit(child, as_labels=with_text)
        elif not isinstance(node, _TOKENS):
            raise DchoiceError(
                f"The term {expression!r} is not allowed in a formula, which may hold columns, "
                "numbers, arithmetic, comparisons and the documented functions. Put a column "
                "whose name has dots or spaces in `backticks`."
            )

    visit(tree.body)
    return found


def jumps_in(expression: str) -> list[str]:
    """The columns that a term compares or rounds."""
    tree, quoted = parse(expression)
    steps = (
        node
        for node in ast.walk(tree)
        if isinstance(node, ast.Compare)
        or (isinstance(node, ast.Call) and ast.unparse(node.func).endswith(_STEPS))
    )
    names = {each.id for node in steps for each in ast.walk(node) if isinstance(each, ast.Name)}
    return [quoted.get(name, name) for name in names]


def owners_in(expression: str) -> Iterator[tuple[str, list[Any] | None]]:
    """Each use of a column, with the alternatives of any `only(...)` that it stands in."""
    tree, quoted = parse(expression)

    def visit(node: ast.AST, labels: list[Any] | None) -> Iterator[tuple[str, list[Any] | None]]:
        if isinstance(node, ast.Name):
            yield quoted.get(node.id, node.id), labels
        elif isinstance(node, ast.Call) and ast.unparse(node.func) == "only":
            listed = (each for argument in node.args[1:] for each in ast.walk(argument))
            labels = [each.value for each in listed if isinstance(each, ast.Constant)] or labels
        for child in ast.iter_child_nodes(node):
            yield from visit(child, labels)

    return visit(tree, None)


def parse(expression: str) -> tuple[ast.Expression, dict[str, str]]:
    """The term's syntax tree, and the columns behind the names that replace quoted ones."""
    quoted: dict[str, str] = {}

    def placeholder(match: re.Match[str]) -> str:
        if match.group(1) is None:
            return match.group(0)
        quoted[f"_quoted_{len(quoted)}"] = match.group(1)
        return f"_quoted_{len(quoted) - 1}"

    source = re.sub(r"""`([^`]*)`|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'""", placeholder, expression)
    try:
        tree = ast.parse(source.strip(), mode="eval")
    except (SyntaxError, RecursionError, ValueError):
        raise DchoiceError(f"Cannot read the term {expression!r} in the formula.") from None
    return tree, quoted


def source_of(node: ast.AST, quoted: Mapping[str, str]) -> str:
    """The inverse of `parse`."""
    return re.sub(r"\b_quoted_\d+\b", lambda k: f"`{quoted[k[0]]}`", ast.unparse(node))


def _is_text(node: ast.AST) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, str | bytes)


def _is_bulky(node: ast.AST) -> bool:
    """Whether this is arithmetic on constants that could exhaust memory, such as 9**9**9."""
    if not isinstance(node, ast.BinOp):
        return False
    if any(isinstance(s, ast.List | ast.Tuple) or _is_text(s) for s in (node.left, node.right)):
        return True
    if any(isinstance(each, ast.Name) for each in ast.walk(node)):
        return False
    if not isinstance(node.op, ast.Pow | ast.LShift):
        return False
    power = node.right.operand if isinstance(node.right, ast.UnaryOp) else node.right
    small = isinstance(power, ast.Constant) and isinstance(power.value, int | float)
    return not (small and isinstance(node.left, ast.Constant) and ast.literal_eval(power) <= 64)
