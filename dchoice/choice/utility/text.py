"""`Utility`: a utility as text, and its reading as formulas of the data and trees of parameters."""

import ast
import functools
import math
import numbers
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, final

import equinox as eqx
import numpy as np

from dchoice.data.choices.grid import Grid
from dchoice.data.formula.expressions import parse, source_of, uses_in
from dchoice.data.formula.trees import FUNCTIONS, OPERATORS, Tree, evaluate, operation
from dchoice.data.formula.truths import InNumbers
from dchoice.errors import DchoiceError, listing, unknown
from dchoice.io.spelling import find
from dchoice.io.values import as_label
from dchoice.spec import Spec


def _texts(value: Any) -> Any:
    return {str(as_label(k)): v for k, v in value.items()} if isinstance(value, Mapping) else value


def _starts(value: Any) -> dict[str, float]:
    pairs = list(value.items()) if hasattr(value, "items") else []
    if not pairs or not all(isinstance(v, numbers.Real) and math.isfinite(v) for _, v in pairs):
        raise DchoiceError(
            f"`start` must give each parameter a number, as in {{'b': -1}}, not {value!r}."
        )
    return {str(name): float(number) for name, number in pairs}


@final
class Utility(Spec):
    """A utility that need not be linear in its parameters; it takes the place of a formula.

    Constants are added as usual, unless a text starts "0 +".

    Args:
        text: Arithmetic on columns and parameters, with the formulas' functions and comparisons,
            such as "b * (time ** power - 1) / power". A mapping gives each alternative its own.
        start: The parameters, each with a value at which utility is a number. They are labelled
            by name, and may be `random`.

    Examples:
        >>> utility = dc.Utility("b * price ** k", start={"b": -1, "k": 1})
        >>> dc.Logit(utility).labels(dc.datasets.catsup())[-2:]
        ['b', 'k']
    """

    text: str | Mapping[str, str] = eqx.field(converter=_texts)
    start: Mapping[str, float] = eqx.field(default=None, converter=_starts)

    def __check_init__(self) -> None:
        texts = list(self.text.values()) if isinstance(self.text, Mapping) else [self.text]
        if not texts or not all(isinstance(text, str) for text in texts):
            raise DchoiceError("A utility is text, or a mapping from each alternative to its text.")
        reading(self)

    def __str__(self) -> str:
        if isinstance(self.text, str):
            return self.text
        return "; ".join(f"{label}: {text}" for label, text in self.text.items())


class ParsedUtility(NamedTuple):
    """A utility as a `formula` whose columns have these `labels`, plus any `trees`.

    The trees are by alternative, or under None for all. They read the columns of `leaves`, of which
    the first is 1 wherever utility counts.
    """

    formula: str
    labels: tuple[str, ...]
    leaves: str
    trees: Mapping[str | None, Tree]
    columns: tuple[str, ...]


def reading(utility: Utility) -> ParsedUtility:
    """A text that is linear in its parameters becomes a formula alone."""
    text = utility.text
    pairs = ((None, text),) if isinstance(text, str) else tuple(text.items())
    return _read(pairs, tuple(utility.start))


def check_names(utility: Utility, grid: Grid) -> None:
    """Refuse a name that is neither a parameter nor a column, and a mapping that does not fit."""
    for name in reading(utility).columns:
        if not grid.has(name):
            remedy = "A parameter needs a value in `start`."
            raise unknown("name in the utility:", name, [*utility.start, *grid.columns], remedy)
    if isinstance(utility.text, str):
        return
    texts = {find(label, grid.alternatives): text for label, text in utility.text.items()}
    for label in (k for k in utility.text if find(k, grid.alternatives) is None):
        raise unknown("alternative in the utility:", label, grid.alternatives)
    if lacking := [k for k in grid.alternatives if k not in texts and k != grid.outside]:
        raise DchoiceError(f"The utility has no text for {listing(lacking)}. Give one, or '0'.")
    if texts.get(grid.outside, "0").strip() != "0":
        raise DchoiceError(f"The outside option {grid.outside!r} has utility zero. Drop its text.")


class _Text:
    """One text's syntax tree."""

    def __init__(self, text: str, parameters: tuple[str, ...]) -> None:
        self._text, self._parameters = re.sub(r"\s*\n\s*", " ", text), parameters
        tree, self._quoted = parse(self._text)
        if any(isinstance(node, ast.BitXor) for node in ast.walk(tree)):
            raise DchoiceError(f"A power is written **, and the utility {text!r} has a ^.")
        self.body = InNumbers().visit(tree).body
        uses = uses_in(self.source(self.body))
        self.names = list(dict.fromkeys(use.column for use in uses if use.column))

    def linear(self, node: ast.expr) -> dict[str | None, ast.expr] | None:
        """What each parameter is multiplied by, and under None what is left; if that is all."""
        if not self._has_parameter(node):
            return {} if isinstance(node, ast.Constant) and node.value == 0 else {None: node}
        if isinstance(node, ast.Name):
            return {self._quoted.get(node.id, node.id): ast.Constant(1)}
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
            node = ast.BinOp(ast.UnaryOp(node.op, ast.Constant(1)), ast.Mult(), node.operand)
        if not isinstance(node, ast.BinOp):
            return None
        (left, right), op = map(self.linear, (node.left, node.right)), node.op
        if left is None or right is None:
            return None
        if isinstance(op, ast.Add | ast.Sub):
            if isinstance(op, ast.Sub):
                right = {k: ast.UnaryOp(ast.USub(), v) for k, v in right.items()}
            both = {k: ast.BinOp(left[k], ast.Add(), right[k]) for k in left if k in right}
            return {**left, **right, **both}
        if isinstance(op, ast.Mult) and not self._has_parameter(node.left):
            return {k: _times(v, node.left) for k, v in right.items()}
        if isinstance(op, ast.Mult) and not self._has_parameter(node.right):
            return {k: _times(v, node.right) for k, v in left.items()}
        if isinstance(op, ast.Div) and not self._has_parameter(node.right):
            return {k: ast.BinOp(v, op, node.right) for k, v in left.items()}
        return None

    def tree(self, node: ast.expr, leaves: dict[str, list], owner: str | None) -> Tree:
        """Each largest piece without a parameter is one of the `leaves`, which gain its `owner`."""
        has_parameter, has_data = self._has_parameter(node), self._has_data(node)
        if has_data and not has_parameter:
            leaves.setdefault(self.source(node), []).append(owner)
            return "column", list(leaves).index(self.source(node))
        if isinstance(node, ast.Name):
            return "parameter", self._parameters.index(self._quoted.get(node.id, node.id))
        if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
            return "number", float(node.value)
        if ast.unparse(node) == "np.pi":
            return "number", math.pi
        name, operands = self._operation(node)
        branches = [self.tree(operand, leaves, owner) for operand in operands]
        if not has_parameter:
            with np.errstate(all="ignore"):
                return "number", float(evaluate((name, *branches), [], np.zeros(0), True))
        is_free = [has_data and self._has_parameter(k) and not self._has_data(k) for k in operands]
        pairs = zip(branches, is_free, strict=True)
        return name, *(("free", branch) if free else branch for branch, free in pairs)

    def source(self, node: ast.expr) -> str:
        """A piece as a formula spells it."""
        return source_of(node, self._quoted)

    def _operation(self, node: ast.expr) -> tuple[str, list[ast.expr]]:
        name, operands = operation(node)
        is_known = name in OPERATORS or FUNCTIONS.get(name) == len(operands)
        if not is_known or getattr(node, "keywords", None):
            raise DchoiceError(
                f"The utility cannot compute {self.source(node)!r} from parameters. They may stand "
                f"in arithmetic, in comparisons, and in {listing(FUNCTIONS, 30)}."
            )
        return name, operands

    def _names(self, node: ast.AST) -> Iterator[str]:
        if isinstance(node, ast.Name):
            yield self._quoted.get(node.id, node.id)
        elif isinstance(node, ast.Call):
            yield from ["only()"] * (ast.unparse(node.func) == "only")
            yield from (k for child in (*node.args, *node.keywords) for k in self._names(child))
        elif not isinstance(node, ast.Attribute):
            yield from (k for child in ast.iter_child_nodes(node) for k in self._names(child))

    def _has_parameter(self, node: ast.AST) -> bool:
        return any(name in self._parameters for name in self._names(node))

    def _has_data(self, node: ast.AST) -> bool:
        return any(name not in self._parameters for name in self._names(node))


def _times(first: ast.expr, second: ast.expr) -> ast.expr:
    if isinstance(first, ast.Constant) and first.value == 1:
        return InNumbers().number(second)
    return ast.BinOp(first, ast.Mult(), second)


def _only(source: str, owners: list[str | None]) -> str:
    labels = [repr(owner) for owner in dict.fromkeys(owners) if owner is not None]
    return f"only({', '.join([source, *labels])})"


@functools.lru_cache(maxsize=256)
def _read(pairs: tuple[tuple[str | None, str], ...], parameters: tuple[str, ...]) -> ParsedUtility:
    texts = {owner: _Text(text, parameters) for owner, text in pairs}
    names = dict.fromkeys(name for text in texts.values() for name in text.names)
    columns = tuple(name for name in names if name not in parameters)
    if unused := [name for name in parameters if name not in names]:
        raise DchoiceError(
            f"`start` has {listing(unused)}, which the utility never uses. Drop it, or check its "
            f"spelling among the other names: {listing(columns) or 'there are none'}."
        )
    head = "0" if any(re.match(r"\s*0\s*\+", text) for _, text in pairs) else ""
    factors = {owner: text.linear(text.body) for owner, text in texts.items()}
    is_linear = all(linear is not None and None not in linear for linear in factors.values())
    terms: list[str] = []
    for name in parameters if is_linear else ():
        users: dict[str, list[str | None]] = {}
        for owner, by_name in factors.items():
            if by_name and name in by_name:
                users.setdefault(texts[owner].source(by_name[name]), []).append(owner)
        pieces = [_only(source, owners) for source, owners in users.items()]
        is_name = [*users.values()] == [[*texts]] and next(iter(users)).strip("`") in columns
        term = next(iter(users)) if is_name else f"I({' + '.join(pieces)})"
        while term in terms:  # A formula would drop the second.
            term = f"I({term})"
        terms.append(term)
    if is_linear:
        return ParsedUtility(" + ".join(filter(None, [head, *terms])), parameters, "", {}, columns)
    leaves: dict[str, list] = {"1": [None]}
    trees = {owner: text.tree(text.body, leaves, owner) for owner, text in texts.items()}
    formula = " + ".join(_only(source, owners) for source, owners in leaves.items())
    return ParsedUtility(head, (), formula, trees, columns)
