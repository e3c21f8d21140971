"""Terms that read both the consumer and the product, such as "abs(home - site)".

Each largest piece of such a term that reads one table is coded as any formula is. What joins the
pieces is an expression tree, whose columns are the products' and whose parameters are the traits.
"""

import ast
import functools
from collections.abc import Collection, Mapping
from typing import NamedTuple, Self

from dchoice.data.formula.expressions import parse, source_of
from dchoice.data.formula.terms import FormulaTerm, Terms
from dchoice.data.formula.trees import FUNCTIONS, OPERATORS, Tree, operation
from dchoice.data.formula.truths import in_numbers
from dchoice.errors import DchoiceError, listing


class Match(NamedTuple):
    """One term. `products` and `traits` are formulas of one column each, in the tree's order."""

    label: str
    tree: Tree
    products: tuple[str, ...]
    traits: tuple[str, ...]
    # The columns that it compares or rounds.
    jumps: frozenset[str]

    @classmethod
    def of(cls, term: FormulaTerm, of_products: Collection[str]) -> Self:
        """That of a term, in which these columns are the products' and the rest are traits."""
        label = ":".join(term.factors)
        pieces: dict[str, list[str]] = {"column": [], "parameter": []}

        def tree(node: ast.expr, quoted: Mapping[str, str]) -> Tree:
            if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
                return "number", float(node.value)
            text = source_of(node, quoted)
            text = text if isinstance(node, ast.Name | ast.Call) else f"I({text})"
            tables = {name in of_products for name in Terms(text).columns}
            if len(tables) == 1:
                known = pieces[kind := "column" if tables.pop() else "parameter"]
                known += [text] * (text not in known)
                return kind, known.index(text)
            name, operands = operation(node)
            if name not in OPERATORS and FUNCTIONS.get(name) != len(operands):
                raise DchoiceError(
                    f"In {label!r}, {source_of(node, quoted)} cannot join consumers and products. "
                    f"Join them by arithmetic, comparisons or {listing(FUNCTIONS, 30)}, with "
                    "arguments by position."
                )
            return name, *(tree(each, quoted) for each in operands)

        codes = (f"`{k}`" if k in term.variables else in_numbers(k) for k in term.factors)
        factors = [tree(syntax.body, quoted) for syntax, quoted in map(parse, codes)]
        whole = functools.reduce(lambda left, right: ("Mult", left, right), factors)
        return cls(label, whole, tuple(pieces["column"]), tuple(pieces["parameter"]), term.jumps)


class Shifts(NamedTuple):
    """A model's `shifts`: by coefficient, a formula of traits alone; and the other terms."""

    traits: dict[str, str]
    matches: list[tuple[str, Match]]

    @classmethod
    def of(cls, given: Mapping[str, str] | None, of_products: Collection[str]) -> Self:
        """Split formulas in which these columns are the products'."""
        traits, matches = {}, []
        for target, text in (given or {}).items():
            traits[target] = text
            for term in (k for k in Terms(text).terms if k.variables & set(of_products)):
                match = Match.of(term, of_products)
                if not match.traits:
                    raise DchoiceError(
                        f"In `shifts`, {match.label!r} reads no column of `agents`, so it is the "
                        "same for all consumers. Put it in the formula."
                    )
                matches.append((target, match))
                quoted = (f"`{k}`" if k in term.variables else k for k in term.factors)
                traits[target] += " - " + ":".join(quoted)
        return cls(traits, matches)

    @property
    def formulas(self) -> list[str]:
        """All that is read from the consumers; the matches' traits come last."""
        return [*self.traits.values(), *(k for _, match in self.matches for k in match.traits)]
