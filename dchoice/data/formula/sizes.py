"""Count a formula's terms before formulaic multiplies them out, and its columns before it codes."""

import functools
import math
from collections.abc import Callable, Mapping, Sized
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.materializers import PandasMaterializer
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import ASTNode, Factor, Token
from formulaic.transforms import TRANSFORMS

from dchoice import limits
from dchoice.data.formula.expressions import check_length, parse, source_of

_FEWER_TERMS = "Cross fewer variables, or write a category as C(column)."
_FEWER_LEVELS = "Use fewer levels or a lower degree. If it is an identifier, take it out."


def parsed(text: str) -> Any:
    """The formula, if it is within the limits."""
    check_length(text)
    for token in list(tokenize(text)):
        # Formulaic would recurse through a long sum, so it gets that regrouped.
        if token.kind is Token.Kind.PYTHON and len(token.token) > limits.DEPTH:
            tree, quoted = parse(token.token)
            if getattr(tree, "is_regrouped", False):
                text = text.replace(token.token, source_of(tree, quoted))
    _check_terms(DefaultFormulaParser().get_ast(text))
    return formulaic.Formula(text)


def _check_terms(tree: Any) -> None:
    nodes = [tree]
    for node in nodes:
        nodes += node.args if isinstance(node, ASTNode) else ()
    # For each node, at most how many terms it has, and how many factors one of those.
    sizes: dict[int, tuple[int, int]] = {}
    for node in reversed(nodes):
        count, factors = 1, 1
        if isinstance(node, ASTNode) and len(node.args) == 1:
            count, factors = sizes[id(node.args[0])]
        elif isinstance(node, ASTNode) and node.args:
            (left, first), (right, second) = (sizes[id(k)] for k in node.args)
            symbol, count, factors = node.operator.symbol, left + right, max(first, second)
            if symbol in ("*", ":", "/", "in"):
                count = {"*": count + left * right, ":": left * right}.get(symbol, count)
                factors = first + second
            elif symbol in ("**", "^"):
                powers = [k for k in _leaves(node.args[1]) if k.token.isdecimal()]
                power = max((int(k.token) for k in powers), default=1)
                products = max(2, left) ** min(power, 64)
                what = "A power in the formula multiplies out to {} products"
                limits.check(products, limits.POWER_PRODUCTS, what, _FEWER_TERMS)
                count = sum(math.comb(left, k + 1) for k in range(power))
                factors = first * min(power, left)
        limits.check(count - 1, limits.TERMS, "The formula has {} terms or more", _FEWER_TERMS)
        limits.check(factors, limits.FACTORS, "A term has {} factors", _FEWER_TERMS)
        sizes[id(node)] = count, factors


def _leaves(node: Any) -> list[Token]:
    return [k for arg in node.args for k in _leaves(arg)] if isinstance(node, ASTNode) else [node]


class Materializer(PandasMaterializer):
    """It counts the columns once it has each factor's values, which take a column each.

    In a choice model's utility, each column has so many `copies` with a coefficient.
    """

    def __init__(self, frame: pd.DataFrame, context: Mapping[str, Any], copies: int) -> None:
        self._copies, self._in_splines = copies, 0
        splines = {name: self._guarded(name) for name in ("poly", "bs", "cr")}
        super().__init__(frame, {**splines, **context})

    def _guarded(self, name: str) -> Callable:
        """A function that builds all its columns at once."""

        @functools.wraps(TRANSFORMS[name])
        def guarded(data: Any, *arguments: Any, **options: Any) -> Any:
            order = (
                ("degree",) if name == "poly" else ("df", "knots", "degree")[: 2 + (name == "bs")]
            )
            given = dict(zip(order, arguments, strict=False)) | options
            asked = [k for k in map(given.get, order) if k is not None]
            width = max((len(k) if isinstance(k, Sized) else int(k) for k in asked), default=1)
            self._in_splines += width * (len(data) if isinstance(data, dict) else 1)
            self._check(f"{name}(...)", width, self._in_splines)
            return TRANSFORMS[name](data, *arguments, **options)

        return guarded

    @PandasMaterializer.override
    def _build_model_matrix(self, spec: Any, drop_rows: Any) -> Any:
        widths, total = {k: _width(v.values) for k, v in self.factor_cache.items()}, 0
        for term in spec.formula:
            # A category loses a level. The whole formula has all that each term spans.
            pairs = [widths[factor.expr] for factor in term.factors]
            spanned = math.prod(max(width, 2 * is_category) for width, is_category in pairs)
            fewest = min((width for width, is_category in pairs if is_category), default=0)
            whole = math.prod(width for width, _ in pairs)
            total += math.prod(width - is_category for width, is_category in pairs)
            self._check(
                str(term), whole - whole // fewest if fewest else whole, max(total, spanned) - 1
            )
        return super()._build_model_matrix(spec, drop_rows)

    def _check(self, term: str, width: int, total: int) -> None:
        what = f"The term {term!r} would have {{}} coefficients or more"
        count = width * self._copies * (width > 1)  # One column is no more than the constants.
        limits.check(count, limits.TERM_COEFFICIENTS, what, _FEWER_LEVELS)
        what = f"With {term!r} there would be {{}} columns"
        limits.check(total, limits.COLUMNS, what, _FEWER_LEVELS)
        what = f"{total:,} columns of {self.nrows:,} rows"
        limits.check_memory(what, _FEWER_LEVELS, 2, total, self.nrows)


def _width(factor: Any) -> tuple[int, bool]:
    """A factor's columns or levels, and whether it is a category."""
    values = factor.__wrapped__
    if isinstance(values, dict):
        return sum(not str(key).startswith("__") for key in values), False
    if factor.__formulaic_metadata__.kind is Factor.Kind.CATEGORICAL:
        return max(1, len(pd.Series(values).astype("category").cat.categories)), True
    return math.prod(np.shape(values)[1:]), False
