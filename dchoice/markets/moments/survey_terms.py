"""A survey's statistic as text, such as "age * minivan", evaluated on consumers and products.

The text is a product of factors. Each reads the table of consumers, that of products or both, and
`second(...)` reads the product that is ranked second.
"""

import ast
import functools
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from dchoice.data.formula.expressions import parse, source_of
from dchoice.data.formula.terms import Terms
from dchoice.data.formula.trees import operation
from dchoice.data.markets.design import MarketDesign
from dchoice.data.markets.matches import Match
from dchoice.errors import DchoiceError, unknown
from dchoice.io.columns import visible
from dchoice.io.spelling import find
from dchoice.io.tables import column

BOUGHT = "bought"
_SECOND = "second__"


class MicroValues(NamedTuple):
    """A consumer's value is a trait times an entry of a table, whose slot 0 is no purchase.

    That slot is NaN where the text leaves unclear what it should be. A trait may depend on the
    first choice, as a distance does.
    """

    traits: Float[np.ndarray, "#periods #first #agents"]
    table: Float[np.ndarray, "#periods #first #second"]

    def times(self, other: "MicroValues") -> "MicroValues":
        """Their product."""
        is_zero = (self.table == 0) | (other.table == 0)
        table = np.where(is_zero, 0, self.table * other.table)
        return MicroValues(self.traits * other.traits, table)


def factors_in(text: str) -> list[str]:
    """The factors, with the names inside `second(...)` marked. Other than arithmetic is refused."""
    tree, quoted = parse(text)

    def split(node: ast.AST) -> Iterator[ast.AST]:
        if isinstance(node, ast.BoolOp) and isinstance(node.op, ast.And):
            yield from (each for value in node.values for each in split(value))
        elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult | ast.BitAnd):
            yield from (*split(node.left), *split(node.right))
        elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div):
            yield from (*split(node.left), ast.BinOp(ast.Constant(1), ast.Div(), node.right))
        else:
            yield node

    factors = [ast.unparse(each) for each in split(_Marker().visit(tree.body))]
    placeholder = re.compile(rf"({_SECOND})?(_quoted_\d+)")
    factors = [placeholder.sub(lambda m: f"`{m[1] or ''}{quoted[m[2]]}`", each) for each in factors]
    for each in factors:
        _terms(each)
    return factors


def covaried(text: str) -> list[str]:
    """The two arguments of a text that is "cov(a, b)", or else the text alone."""
    tree, quoted = parse(text)
    name, operands = operation(tree.body)
    if name == "cov" and len(operands) == 2:
        return [source_of(each, quoted) for each in operands]
    if any(isinstance(k, ast.Call) and operation(k)[0] == "cov" for k in ast.walk(tree)):
        raise DchoiceError(
            f"In {text!r}, cov takes two arguments and is the whole of a statistic's value, as in "
            "'cov(income, price) | bought'."
        )
    return [text]


def evaluated(design: MarketDesign, text: str) -> MicroValues:
    """The text on a panel."""
    one = MicroValues(*np.ones((2, 1, 1, 1)))
    factors = (_factor(design, factor, one) for factor in factors_in(text))
    return functools.reduce(MicroValues.times, factors, one)


class _Marker(ast.NodeTransformer):
    def __init__(self, prefix: str = "") -> None:
        self._prefix = prefix

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if ast.unparse(node.func) == "second" and len(node.args) == 1 and not self._prefix:
            return _Marker(_SECOND).visit(node.args[0])
        return ast.Call(node.func, [self.visit(each) for each in node.args], node.keywords)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return ast.Name(self._prefix + node.id)


def _terms(factor: str) -> Terms:
    return Terms(f"I(1.0 * ({factor}))")


def _factor(design: MarketDesign, factor: str, one: MicroValues) -> MicroValues:
    markets, terms = design.markets, _terms(factor)
    if not terms.columns:
        value = Terms(f"I(one * ({factor}))").evaluate(lambda *_: pd.Series([1.0]), 1, str)[0]
        return one._replace(traits=_single(value, terms)[None])
    agents = [] if markets.agents is None else visible(markets.agents)
    of_market = [name for name in (markets.roles.period, markets.roles.size) if name]
    kinds, shown = set(), re.sub(rf"{_SECOND}(\w+)", r"second(\1)", factor)
    for marked in terms.columns:
        name = marked.removeprefix(_SECOND)
        is_trait, is_product = find(name, agents) and name == marked, find(name, markets.rows)
        if find(name, of_market):
            continue
        if not (is_trait or is_product or name == BOUGHT):
            known = [BOUGHT, *agents * (name == marked), *visible(markets.rows)]
            raise unknown("column in a micro moment:", name, known)
        if bool(is_trait) + bool(is_product) + (name == BOUGHT) > 1:
            raise DchoiceError(
                f"In a micro moment, {name!r} could mean two things: it is a column of both the "
                f"consumers and the products, or one of them has a column {BOUGHT!r}. Rename one."
            )
        kinds.add("trait" if is_trait else "first" if name == marked else "second")
    if kinds == {"trait"}:
        return one._replace(traits=_single(design.agents([terms.text]).values.mT, terms))
    period, slot, count = design.period, design.slot + 1, design.slot.max() + 2
    if "trait" in kinds:
        if "second" in kinds or BOUGHT in terms.columns:
            raise DchoiceError(
                f"{shown!r} mixes consumers' traits with `bought` or a second choice. Give those "
                "factors of their own, as in 'abs(home - site) * (second(price) > 3)'."
            )
        match = Match.of(terms.terms[0], [k for k in terms.columns if not find(k, agents)])
        values = design.grid(np.vstack(list(design.matched(match._replace(label=shown)))))
        unclear = np.where(np.arange(count) == 0, np.nan, 1.0)[None, :, None]
        return MicroValues(np.pad(values, ((0, 0), (1, 0), (0, 0)), constant_values=1), unclear)
    if len(kinds) == 2:
        first, others = np.nonzero(design.present[period])
        second = first - design.slot[first] + others
        table = np.zeros((len(markets.periods), count, count))
        table[period[first], slot[first], slot[second]] = _on(design, terms, first, second, 1)
        rows = np.arange(len(period))
        table[period, slot, 0] = _without_purchase(design, terms, rows, _SECOND)
        table[period, 0, slot] = _without_purchase(design, terms, rows, "")
        return one._replace(table=table)
    rows, table = np.arange(len(period)), np.zeros((len(markets.periods), count))
    table[period, slot] = _on(design, terms, rows, rows, 1)
    # Those who buy nothing have a market, but no product's columns.
    if all(find(name.removeprefix(_SECOND), [BOUGHT, *of_market]) for name in terms.columns):
        table[:, 0] = _on(design, terms, rows[slot == 1], rows[slot == 1], 0)
    else:
        table[:, 0] = _without_purchase(design, terms, rows[:1], None)
    return one._replace(table=table[:, None] if kinds == {"second"} else table[..., None])


def _without_purchase(
    design: MarketDesign, terms: Terms, rows: Int[np.ndarray, " cases"], mark: str | None
) -> Float[np.ndarray, " cases"]:
    """Zero if a factor is so when the choice with this mark, or each, is nothing; or else NaN."""

    def blank(marked: str, values: pd.Series) -> pd.Series:
        if mark is not None and marked.startswith(_SECOND) != bool(mark):
            return values
        # Beside another product's, its value must equal none.
        number = 0.0 if mark is None else -1e30
        return pd.Series(number if values.dtype.kind in "fiub" else "(none)", values.index)

    try:
        return np.where(_on(design, terms, rows, rows, 0, blank) == 0, 0, np.nan)
    except DchoiceError:
        return np.zeros(len(rows))


def _on(
    design: MarketDesign,
    terms: Terms,
    first: Int[np.ndarray, " cases"],
    second: Int[np.ndarray, " cases"],
    bought: float,
    edit: Callable[[str, pd.Series], pd.Series] = lambda _, values: values,
) -> Float[np.ndarray, " cases"]:
    """A factor's values when these rows are ranked first and second."""
    markets = design.markets

    def read(marked: str, as_labels: bool) -> Any:
        name = marked.removeprefix(_SECOND)
        if name == BOUGHT:
            return pd.Series(np.full(len(first), bought, float))
        values = column(markets.rows, name, "micro", as_labels=as_labels)
        return edit(marked, values.take(first if name == marked else second).reset_index(drop=True))

    matrix = terms.evaluate(read, len(first), lambda case: markets.where(first[case]))[0]
    return _single(matrix, terms)[:, 0]


def _single(values: Float[np.ndarray, "rows columns *agents"], terms: Terms) -> np.ndarray:
    if values.shape[1] != 1:
        raise DchoiceError(
            f"A micro moment is one number, and {terms.text} has {values.shape[1]} columns. In "
            "place of a category or a spline, use a comparison such as (size == 'large')."
        )
    return values
