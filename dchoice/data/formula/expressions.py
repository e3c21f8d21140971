"""The expressions that a formula may contain.

Formulaic evaluates terms as Python. Every term is first checked here against a short list of
operators and functions, so a formula, even one read from a saved file, can compute on columns
and do nothing else.
"""

import ast
import re
import sys
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from dchoice import limits
from dchoice.data.formula.trees import FUNCTIONS
from dchoice.errors import DchoiceError, unknown

NUMPY_FUNCTIONS = (*(name for name in FUNCTIONS if name not in ("I", "boxcox")), "isin")
_FORMULAIC = ("I", "C", "center", "scale", "standardize", "poly", "bs", "cr", "Treatment", "Sum")
HISTORIES = ("lag", "stock", "reference", "mundlak", "chamberlain")
_STEPS = ("floor", "sign", "isin")
_FUNCTIONS = (*NUMPY_FUNCTIONS, *_FORMULAIC, *HISTORIES, "only", "boxcox")
_QUALIFIED = (*(f"np.{name}" for name in NUMPY_FUNCTIONS), "contr.treatment", "contr.sum")
# A column's name in backticks, which is the group; or a label in quotes.
QUOTED = re.compile(r"""`([^`]*)`|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'""")
_STRUCTURE = (ast.Constant, ast.List, ast.Tuple, ast.UnaryOp, ast.BinOp, ast.Compare, ast.keyword)
_TOKENS = (ast.operator, ast.unaryop, ast.cmpop, ast.boolop, ast.Load)
# Operators that can be regrouped, each with its inverse.
_CHAINS = (ast.Add, ast.Sub), (ast.Mult, ast.Div), (ast.BitAnd,), (ast.BitOr,)
_AS_COLUMNS = "Compute parts of it as columns of the table."


class Use(NamedTuple):
    """One place where a term reads a column, or calls `only(...)`, which has no `column`.

    Attributes:
        as_labels: Whether it is read as labels: in `C(...)`, or compared with text.
        jumps: Whether it is compared or rounded.
        owners: The alternatives of any `only(...)` that it stands in.
        is_guarded: Whether it stands in a branch of `where`.
    """

    column: str = ""
    as_labels: bool = False
    jumps: bool = False
    owners: tuple[Any, ...] = ()
    is_guarded: bool = False


def uses_in(expression: str) -> list[Use]:
    """Each use of a column in a term. Whatever a formula may not contain is refused."""
    tree, quoted = parse(expression)

    def visit(node: ast.AST, around: Use, as_labels: bool = False) -> Iterator[Use]:
        if isinstance(node, ast.Name):
            yield around._replace(column=quoted.get(node.id, node.id), as_labels=as_labels)
        elif isinstance(node, ast.Call):
            function = ast.unparse(node.func)
            if function not in _FUNCTIONS and function not in _QUALIFIED:
                remedy = "Compute anything else as a column of the table."
                raise unknown("formula function", function, _FUNCTIONS, remedy)
            if function == "only":
                listed = (part for argument in node.args[1:] for part in ast.walk(argument))
                owners = tuple(part.value for part in listed if isinstance(part, ast.Constant))
                yield (around := around._replace(owners=owners or around.owners))
            around = around._replace(jumps=around.jumps or function.endswith(_STEPS))
            for place, argument in enumerate([*node.args, *node.keywords]):
                is_guarded = around.is_guarded or (function.endswith("where") and place > 0)
                within = around._replace(is_guarded=is_guarded)
                yield from visit(argument, within, function == "C" and place == 0)
        elif isinstance(node, _STRUCTURE) and not _is_bulky(node):
            compares = isinstance(node, ast.Compare)
            around = around._replace(jumps=around.jumps or compares)
            for child in ast.iter_child_nodes(node):
                yield from visit(child, around, compares and any(map(_is_text, ast.walk(node))))
        elif not isinstance(node, _TOKENS) and ast.unparse(node) not in (*_QUALIFIED, "np.pi"):
            raise DchoiceError(
                f"The term {expression!r} is not allowed in a formula, which may hold columns, "
                "numbers, arithmetic, comparisons and the documented functions. Put a column "
                "whose name has dots or spaces in `backticks`."
            )

    return list(visit(tree.body, Use()))


def parse(expression: str) -> tuple[ast.Expression, dict[str, str]]:
    """The term's syntax tree, and the columns behind the names that replace quoted ones.

    No tree is deeper than the limit, so whatever reads one may recurse.
    """
    check_length(expression)
    quoted: dict[str, str] = {}

    def placeholder(match: re.Match[str]) -> str:
        if match.group(1) is None:
            return match.group(0)
        quoted[f"_quoted_{len(quoted)}"] = match.group(1)
        return f"_quoted_{len(quoted) - 1}"

    source = QUOTED.sub(placeholder, expression)
    try:
        tree = ast.parse(source.strip(), mode="eval")
    except (RecursionError, MemoryError):
        raise _too_deep(expression) from None
    except (SyntaxError, ValueError) as error:
        if "too many nested" in str(error):
            raise _too_deep(expression) from None
        raise DchoiceError(f"Cannot read the term {expression!r} in the formula.") from None
    if (depth := depth_of(tree.body)) > limits.DEPTH:
        if depth < limits.SUMMANDS + limits.DEPTH:
            regroup(tree)
            tree.is_regrouped = True  # type: ignore[attr-defined]
        if depth_of(tree.body) > limits.DEPTH:
            raise _too_deep(expression)
    return tree, quoted


def check_length(text: str) -> None:
    """Refuse a text that is too long to read."""
    limits.check(len(text), limits.CHARACTERS, "A formula has {} characters", _AS_COLUMNS)


def depth_of(node: ast.AST) -> int:
    """How many operations stand within each other. A sum of n terms has n - 1."""
    depth, level = 0, [node]
    while level := [
        k for above in level for k in ast.iter_child_nodes(above) if not isinstance(k, _TOKENS)
    ]:
        depth += 1
    return depth


def regroup(tree: ast.AST) -> None:
    """Bracket every long sum or product in halves, as in (a + b) - (c - d), which is shallow."""
    waiting = [tree]
    while waiting:
        first, links = (node := waiting.pop()), []
        kinds = next((k for k in _CHAINS if type(getattr(node, "op", None)) in k), None)
        while kinds and isinstance(first, ast.BinOp) and type(first.op) in kinds:
            links.append((type(first.op), first.right))
            first = first.left
        if not (links and kinds):
            waiting += ast.iter_child_nodes(node)
            continue
        links = [(kinds[0], first), *reversed(links)]  # type: ignore[list-item]
        limits.check(len(links), limits.SUMMANDS, "A sum or product has {} terms", _AS_COLUMNS)
        waiting += [operand for _, operand in links]
        vars(node).update(vars(_halved(links, kinds)))


def _halved(links: list[tuple[Any, Any]], kinds: tuple) -> ast.expr:
    """The operands in one bracket, whose own sign is the first one's."""
    if len(links) == 1:
        return links[0][1]
    left, right = links[: len(links) // 2], links[len(links) // 2 :]
    operator = kinds[left[0][0] is not right[0][0]]
    return ast.BinOp(_halved(left, kinds), operator(), _halved(right, kinds))


def _too_deep(expression: str) -> DchoiceError:
    return DchoiceError(
        f"The expression {expression[:40]!r}... is above the limit of {limits.DEPTH} operations "
        f"within each other, or of {limits.SUMMANDS:,} terms in a sum or product. {_AS_COLUMNS}"
    )


def source_of(node: ast.AST, quoted: Mapping[str, str]) -> str:
    """The inverse of `parse`."""
    return re.sub(r"\b_quoted_\d+\b", lambda k: f"`{quoted[k[0]]}`", ast.unparse(node))


def _is_text(node: ast.AST) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, str | bytes)


def _is_bulky(node: ast.AST) -> bool:
    """Whether this is a constant that no float holds, or that could exhaust memory: 9**9**9."""
    if isinstance(node, ast.Constant):
        return isinstance(node.value, int) and node.value > sys.float_info.max
    if not isinstance(node, ast.BinOp):
        return False
    if any(isinstance(s, ast.List | ast.Tuple) or _is_text(s) for s in (node.left, node.right)):
        return True
    if any(isinstance(part, ast.Name) for part in ast.walk(node)):
        return False
    if not isinstance(node.op, ast.Pow | ast.LShift):
        return False
    power = node.right.operand if isinstance(node.right, ast.UnaryOp) else node.right
    small = isinstance(power, ast.Constant) and isinstance(power.value, int | float)
    return not (small and isinstance(node.left, ast.Constant) and ast.literal_eval(power) <= 64)
