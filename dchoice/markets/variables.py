"""The variables of a panel of markets."""

from collections.abc import Callable, Mapping
from typing import Any, final

import numpy as np
import pandas as pd
from jaxtyping import Int

from dchoice.data.formula.recoding import Origin
from dchoice.data.formula.terms import FormulaTerm, Terms
from dchoice.data.formula.variables import Coded, Source, Variables
from dchoice.data.markets.design import Columns, MarketDesign
from dchoice.io.tables import column
from dchoice.io.values import Where


@final
class MarketVariables(Variables):
    """A period is an occasion, whose last alternative is buying nothing. `code` gives x by rows."""

    def __init__(self, design: MarketDesign, code: Callable[[MarketDesign], Columns]) -> None:
        self._markets, self._code = design.markets, code
        self._design = design = MarketDesign(design.markets, design.coding)
        columns = code(design)
        self.cells = design.period, design.slot
        self.rows, self.base = with_outside(design.present), None
        self.person = np.arange(len(self.rows))
        self.unchanged = self._on_grid(columns)
        self.formulas = [(Terms(text), design.coding.memories[text]) for text in design.formulas]
        terms = {
            name: formula.owner(name)
            for formula, memory in self.formulas
            for name in memory["names"]
            if name != "constant"
        }
        self.sources = [Source(terms.get(label, FormulaTerm())) for label in columns.labels]
        origins = {
            name: Origin(place, name)
            for place, (_, memory) in enumerate(self.formulas)
            for name in memory["names"]
        }
        self.origins = [origins.get(label) for label in columns.labels]

    def read(self, name: str, as_labels: bool = False) -> tuple[pd.Series, Where]:
        return column(
            self._markets.rows, name, "variable", as_labels=as_labels
        ), self._markets.where

    def coded(self, changes: Mapping[str, Any]) -> Coded:
        changed = MarketDesign(self._markets.assign(**changes), self._design.coding)
        return self._on_grid(self._code(changed))

    @property
    def products(self) -> Int[np.ndarray, " rows"]:
        return self._markets.product

    def _on_grid(self, columns: Columns) -> Coded:
        x = with_outside(self._design.grid(columns.matrix))
        return Coded(x, np.zeros((len(x), 0)))


def with_outside(table: np.ndarray, fill: Any = 0) -> np.ndarray:
    """An array of periods by slots, with one more slot for buying nothing."""
    return np.concatenate([table, np.full_like(table[:, :1], fill)], axis=1)
