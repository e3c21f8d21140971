"""A table's coded columns as expression trees of its variables, which JAX can differentiate.

Formulaic codes whatever those variables do not move, and the trees take that as data.
"""

import ast
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from formulaic.transforms import TRANSFORMS
from jaxtyping import Float

from dchoice.data.formula.expressions import parse, source_of
from dchoice.data.formula.terms import FormulaState, Terms
from dchoice.data.formula.trees import (
    FUNCTIONS,
    OPERATORS,
    Pieces,
    Tree,
    evaluate,
    is_kinked,
    operation,
)
from dchoice.data.formula.truths import in_numbers
from dchoice.data.formula.variables import Coded, Variables
from dchoice.errors import DchoiceError, listing, warn
from dchoice.io.spelling import find, fold

_POLYNOMIALS = "center", "scale", "standardize", "poly", "bs", "cr"
_LAGS, _TRAITS = ("lag", "stock", "reference"), ("mundlak", "chamberlain")
_STEPS = "isin", "C", "BitXor", "LShift", "RShift"
_ZERO = "number", 0.0
_COMPLEX_STEP = 1e-100j


class Recoding(NamedTuple):
    """The columns that some variables move.

    Attributes:
        names: Those variables, which are the first of the `leaves`.
        places: Each tree's position among the columns of x, which the traits follow.
        tables: The trees' parameters.
        steps: The variables that also stand in a function which the trees hold still.
    """

    names: tuple[str, ...]
    places: tuple[int, ...]
    trees: tuple[Tree, ...]
    leaves: Float[Any, "rows leaves"]
    tables: list[Any]
    steps: frozenset[str]

    @property
    def stays_positive(self) -> bool:
        """Whether a function of the first variable fails at zero or below, as a log does."""
        leaves = np.vstack([self.leaves] * 2)
        leaves[:, 0] = np.repeat([0, -np.finfo(float).eps], len(self.leaves))
        return not np.isfinite(recoded(self.trees, self.tables, leaves)).all()

    @property
    def is_kinked(self) -> bool:
        """Whether a slope in the first variable may jump."""
        return any(is_kinked(tree, 0) for tree in self.trees)


def recoded(
    trees: Sequence[Tree], tables: Sequence[Any], leaves: Any, hold: Callable | None = None
) -> Float[Any, "rows trees"]:
    """The trees' values on each row; see `trees.evaluate`."""
    xp, blank = leaves.__array_namespace__(), leaves[:, :0]
    with np.errstate(all="ignore"):
        values = [evaluate(tree, tables, leaves, np.True_, hold) for tree in trees]
    return xp.concat([blank, *(xp.broadcast_to(k, (len(leaves), 1)) for k in values)], axis=1)


def recoding(variables: Variables, names: Sequence[str]) -> Recoding:
    """The recoding of these numeric variables, checked against the table's own columns."""
    writer, (x, traits) = _Writer(variables, names), variables.unchanged
    trees, known = {}, []
    for place, source in enumerate([*variables.sources, *variables.extras]):
        if source.formula is None or (tree := writer.column(source.formula, source.name)) is None:
            continue
        if place < x.shape[-1]:
            known.append(x[..., place][variables.cells])
        else:
            known.append(traits[variables.person[variables.cells[0]], place - x.shape[-1]])
        if source.alternative is not None:
            tree = "where", writer.leaf(variables.cells[1] == source.alternative), tree, _ZERO
        if place in variables.quantities:
            tree = "where", ("Gt", tree, _ZERO), tree, writer.leaf(known[-1])
        trees[place] = tree
    leaves = np.column_stack([np.zeros((len(variables.cells[0]), 0)), *writer.leaves])
    computed = recoded([*trees.values()], writer.tables, leaves)
    for values, column in zip(computed.T, known, strict=True):
        if not np.allclose(values, column, 1e-7, 1e-7 * np.abs(column).max()):
            raise DchoiceError(
                "A term of this formula cannot be differentiated. Write it with plain arithmetic "
                "and the documented functions."
            )
    fields = tuple(names), tuple(trees), tuple(trees.values()), leaves, writer.tables
    return Recoding(*fields, frozenset(writer.steps))


def slopes_in(
    variables: Variables, name: str, proportional: bool = False, moving: Any = True
) -> Coded:
    """The columns' derivatives in a variable, or in its logarithm, on all `moving` rows."""
    levels = variables.levels(name)
    if levels is not None and (variables.is_worded(name) or levels != [0.0, 1.0]):
        raise DchoiceError(
            f"The model takes {name!r} as categories, so it has no slope. Let it enter the "
            "formula as a number, or see `marginal_effects` for a contrast at each level."
        )
    numbers = variables.values(name).to_numpy(float)
    terms = [term for formula, _ in variables.formulas for term in formula.terms]
    jumping = [":".join(term.factors) for term in terms if find(name, term.jumps)]
    jumping += [term for term, names in variables.jumps.items() if find(name, names)]
    if jumping:
        warn(
            f"{listing(jumping)} may jump as {name!r} changes, and a slope leaves that out. "
            "For the effect of a finite change, compare predictions."
        )
    _, places, trees, leaves, tables, _ = recoding(variables, [name])
    rates = np.zeros(leaves.shape)
    rates[:, 0] = (numbers if proportional else 1) * moving
    # At a kink, the two directions of the complex step give the mean of the two slopes.
    up, down = (recoded(trees, tables, leaves + k * _COMPLEX_STEP * rates).imag for k in (1, -1))
    slopes = (up - down) / (2 * _COMPLEX_STEP.imag)
    if not np.abs(slopes).max(initial=0) < _COMPLEX_STEP.imag**-0.2:
        raise DchoiceError(
            f"Utility has no finite slope at the end of the range of {name!r}, as with a "
            "square root at zero. For the effect of a finite change, compare predictions."
        )
    if not slopes.any() and not jumping:
        raise variables.unused(name)
    variables.links.warn_of([name])
    x, traits = map(np.zeros_like, variables.unchanged)
    for place, slope in zip(places, slopes.T, strict=True):
        if place < x.shape[-1]:
            x[..., place][variables.cells] = slope
        else:
            traits[variables.person[variables.cells[0]], place - x.shape[-1]] = slope
    return Coded(x, traits)


class _Writer:
    """It turns columns into trees, and gathers their leaves and tables."""

    def __init__(self, variables: Variables, names: Sequence[str]) -> None:
        self.variables, self.places = variables, {fold(name): k for k, name in enumerate(names)}
        self.leaves = [variables.values(name).to_numpy(float) for name in names]
        self.tables: list[Any] = []
        self.steps: set[str] = set()
        self._factor = functools.cache(self._factor)  # type: ignore[method-assign]
        self._units = functools.cache(self._units)  # type: ignore[method-assign]

    def leaf(self, values: np.ndarray) -> Tree:
        self.leaves.append(np.asarray(values, float))
        return "column", len(self.leaves) - 1

    def table(self, table: Any) -> Tree:
        self.tables.append(table)
        return "parameter", len(self.tables) - 1

    def column(self, formula: int, name: str) -> Tree | None:
        """The product of a column's factors, unless none of them moves."""
        term = self.variables.formulas[formula][0].owner(name)
        if not (match := term.match(name)) or not self.places.keys() & map(fold, term.variables):
            return None
        factors, labels = [], []
        for factor, suffix in zip(term.factors, match.groups(""), strict=True):
            if trees := self._factor(formula, factor):
                factors.append(trees[suffix])
            labels.append(self._unit(formula, factor) if trees else factor + suffix)
        if not factors:
            return None
        if len(factors) < len(labels) or term.is_scaled:
            factors.append(self.leaf(self._units(formula)[":".join(labels)]))
        return functools.reduce(lambda left, right: ("Mult", left, right), factors)

    def _unit(self, formula: int, factor: str) -> str:
        """A factor of ones that stands in for one that moves."""
        factors = [k for term in self.variables.formulas[formula][0].terms for k in term.factors]
        return f"ones({factors.index(factor)})"

    def _units(self, formula: int) -> dict[str, np.ndarray]:
        terms, memory = self.variables.formulas[formula]
        ones = np.ones(len(self.variables.cells[0]))
        moving = {k for term in terms.terms for k in term.factors if self._factor(formula, k)}
        units = terms.replaced({factor: self._unit(formula, factor) for factor in moving})
        return self.variables.code(units, memory, {"ones": lambda _: ones})

    def _factor(self, formula: int, factor: str) -> dict[str, Tree]:
        """By the suffix of its name, each of a factor's columns; none if it does not move."""
        terms, memory = self.variables.formulas[formula]
        tree, quoted = parse(f"`{factor}`" if factor in terms.columns else in_numbers(factor))
        reader = _Factor(self, memory, quoted)
        if factor in memory["levels"]:
            self.steps |= reader.moving(tree.body)
            return {}
        return reader.columns(tree.body) if reader.moving(tree.body) else {}


class _Factor(NamedTuple):
    """It reads one factor's syntax tree."""

    writer: _Writer
    memory: FormulaState
    quoted: Mapping[str, str]

    def moving(self, node: ast.AST) -> set[str]:
        """The variables that move a piece, folded."""
        if isinstance(node, ast.Name):
            return {fold(self.quoted.get(node.id, node.id))} & self.writer.places.keys()
        if isinstance(node, ast.Call):
            is_held = ast.unparse(node.func) in _TRAITS
            children: Any = () if is_held else (*node.args, *node.keywords)
        else:
            children = () if isinstance(node, ast.Attribute) else ast.iter_child_nodes(node)
        return set().union(*map(self.moving, children))

    def columns(self, node: ast.expr) -> dict[str, Tree]:
        name, operands = operation(node)
        if name not in _POLYNOMIALS:
            return {"": self.tree(node)}
        # A spline that spans the constant loses a column beside it, so each is taken by its key.
        inner, (data, arguments, keywords) = self.tree(operands[0]), self._call(node, name)
        tables = _tabulated(name, np.asarray(data, float), arguments, keywords)
        return {k: ("pieces", self.writer.table(table), inner) for k, table in tables.items()}

    def tree(self, node: ast.expr) -> Tree:
        writer, moving, (name, operands) = self.writer, self.moving(node), operation(node)
        if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
            return "number", float(node.value)
        if not moving or name in _STEPS:
            writer.steps |= moving
            return writer.leaf(self._values(f"only({source_of(node, self.quoted)})"))
        if isinstance(node, ast.Name):
            return "column", writer.places[moving.pop()]
        if name in _POLYNOMIALS:
            return next(iter(self.columns(node).values()))
        if name == "only":
            labels = "".join(f", {ast.unparse(label)}" for label in operands[1:])
            mask = writer.leaf(self._values(f"only(1{labels})"))
            return "where", mask, self.tree(operands[0]), _ZERO
        if name in _LAGS:
            histories: Any = writer.variables.histories
            inner, (_, arguments, keywords) = self.tree(operands[0]), self._call(node, name)
            return "history", writer.table(histories.form(name, *arguments, **keywords)), inner
        if name == "clip" and len(operands) == 3:
            ends = zip(operands[1:], (-np.inf, np.inf), strict=True)
            operands[1:] = (ast.Constant(end) if ast.unparse(k) == "None" else k for k, end in ends)
        if name not in OPERATORS and FUNCTIONS.get(name) != len(operands):
            raise DchoiceError(
                f"{source_of(node, self.quoted)} cannot be differentiated. Give its arguments by "
                "position, or write it with plain arithmetic."
            )
        return name, *map(self.tree, operands)

    def _call(self, node: ast.expr, name: str) -> tuple[Any, tuple, dict[str, Any]]:
        """The data and the other arguments that a function is called with when it is coded."""
        variables, calls = self.writer.variables, []
        function = getattr(variables.histories, name) if name in _LAGS else TRANSFORMS[name]

        def spy(data: Any, *arguments: Any, **keywords: Any) -> Any:
            calls.append((data, arguments, keywords))
            return function(data, *arguments, **keywords)

        # With a transform's attributes, formulaic hands it the state that the fit learned.
        functions = {name: functools.wraps(function)(spy)}
        variables.code(Terms(source_of(node, self.quoted)), self.memory, functions)
        return calls[-1]

    def _values(self, source: str) -> np.ndarray:
        ones = np.ones(len(self.writer.leaves[0]))
        everywhere = {} if self.writer.variables.histories else {"only": lambda k: k * ones}
        columns = self.writer.variables.code(Terms(source), self.memory, everywhere)
        if len(columns) != 1:
            raise DchoiceError(
                f"{source} has several columns or none, so a function of it cannot be "
                "differentiated. Take categories and splines out of other functions."
            )
        return next(iter(columns.values()))


def _tabulated(
    name: str, data: np.ndarray, arguments: Sequence[Any], keywords: Mapping[str, Any]
) -> dict[str, Pieces]:
    """By suffix, the columns of a transform that is a polynomial between its knots."""

    def columns_at(values: np.ndarray) -> dict[str, np.ndarray]:
        result = TRANSFORMS[name](values, *arguments, **keywords)
        if isinstance(result, dict):
            return {f"[{key}]": column for key, column in result.items()}
        if np.ndim(result) == 1:
            return {"": result}
        metadata = getattr(result, "__formulaic_metadata__", None)
        keys = metadata.column_names if metadata else range(result.shape[1])
        return {f"[{key}]": column for key, column in zip(keys, np.asarray(result).T, strict=True)}

    data = data[np.isfinite(data)]
    knots, keys = keywords["_state"].get("knots", []), list(columns_at(data[:1]))
    degree = {"bs": list(knots).count(min(knots, default=0)) - 1, "cr": 3}.get(name, len(keys))
    breaks = np.unique(knots) if len(knots) else np.array([data.min(), data.max() + 1])
    edges = np.concatenate([[2 * breaks[0] - breaks[-1]], breaks, [2 * breaks[-1] - breaks[0]]])
    centres, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2
    nodes = np.polynomial.chebyshev.chebpts1(degree + 1)
    powers = np.full((len(keys), degree + 1, len(centres)), np.nan)
    for piece, (centre, width) in enumerate(zip(centres, widths, strict=True)):
        try:
            values = np.column_stack([*columns_at(centre + width * nodes).values()])
        except ValueError:
            continue  # The spline does not extrapolate.
        powers[..., piece] = np.linalg.solve(np.vander(nodes), values).T
    return {key: Pieces(breaks, centres, widths, k) for key, k in zip(keys, powers, strict=True)}
