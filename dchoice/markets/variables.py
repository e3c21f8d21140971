"""The variables of a panel of markets."""

from collections.abc import Mapping
from typing import Any, final

import numpy as np
import pandas as pd

from dchoice.data.computed.links import Links
from dchoice.data.formula.terms import FormulaTerm, Terms
from dchoice.data.formula.variables import Coded, Source, Variables
from dchoice.data.markets.design import Columns, MarketDesign
from dchoice.data.matching import Matcher, TableRows
from dchoice.io.tables import column
from dchoice.io.values import Where
from dchoice.markets.regressors import Regressors


@final
class MarketVariables(Variables):
    """The variables behind `Regressors.columns`.

    A period is an occasion, whose last alternative is buying nothing.
    """

    def __init__(self, regressors: Regressors) -> None:
        self._model, self._markets = regressors.model, regressors.design.markets
        # A new design knows only utility's formulas.
        self._design = design = MarketDesign(self._markets, regressors.design.coding)
        columns = Regressors(self._model, design).columns
        self.cells, self.products = (design.period, design.slot), self._markets.product
        self.rows, self.base = with_outside(design.present), None
        self.person = np.arange(len(self.rows))
        self.unchanged = self._on_grid(columns)
        self.formulas = [(Terms(text), design.coding.memories[text]) for text in design.formulas]
        self.jumps = {match.label: list(match.jumps) for _, match in regressors.shifts.matches}
        self.links, sources = Links(self._markets, self.names), {}
        for place, (terms, memory) in enumerate(self.formulas):
            for name in memory["names"]:
                term = FormulaTerm() if name == "constant" else terms.owner(name)
                sources[name] = Source(term, formula=place, name=name)
        self.sources = [sources.get(label, Source(FormulaTerm())) for label in columns.labels]

    def read(self, name: str, as_labels: bool = False) -> tuple[pd.Series, Where]:
        values = column(self._markets.rows, name, "variable", as_labels=as_labels)
        return values, self._markets.where

    def occasions(self) -> Matcher:
        periods = self._markets.periods
        table = TableRows(periods.rename(None), np.arange(len(periods)))
        return Matcher(periods.to_frame(index=False), table)

    def coded(self, changes: Mapping[str, Any]) -> Coded:
        return self._on_grid(Regressors(self._model, self._design.assign(**changes)).columns)

    def _on_grid(self, columns: Columns) -> Coded:
        x = with_outside(self._design.grid(columns.matrix))
        return Coded(x, np.zeros((len(x), 0)))


def with_outside(table: np.ndarray, fill: Any = 0) -> np.ndarray:
    """An array of periods by slots, with one more slot for buying nothing."""
    return np.concatenate([table, np.full_like(table[:, :1], fill)], axis=1)
