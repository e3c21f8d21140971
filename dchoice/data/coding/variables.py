"""The variables of a panel of choices."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, final

import numpy as np
import pandas as pd

from dchoice.data.choices.grid import CONSTANT, Grid
from dchoice.data.coding.design import Design, places_among
from dchoice.data.coding.formulas import LEAVES, OFFSET, QUANTITY, READS, SCALE, Formulas
from dchoice.data.formula.histories import Histories
from dchoice.data.formula.terms import FormulaTerm, Terms
from dchoice.data.formula.variables import Coded, Source, Variables
from dchoice.data.matching import Matcher
from dchoice.io.values import Where


@final
class ChoiceVariables(Variables):
    """`code` gives a grid's design under the `formulas`. `reads` are those of users' terms."""

    def __init__(
        self,
        grid: Grid,
        design: Design,
        code: Callable[[Grid], Design],
        formulas: Formulas,
        reads: Sequence[str],
    ) -> None:
        self._grid, self._code, self._formulas, coding = grid, code, formulas, design.coding
        self._cells, self.alternatives = np.flatnonzero(grid.inside), design.alternatives
        occasions, places = np.divmod(self._cells, len(grid.alternatives))
        self.cells = occasions, places_among(grid.alternatives, design.alternatives)[places]
        self.rows, self.person = design.available & design.inside, design.person
        self.products, self.unchanged = self.cells[1], Coded(design.x, design.traits)
        base = coding.base if coding.outside is None else None
        self.base = None if base is None else coding.alternatives.index(base)
        self.formulas = [*zip(formulas.parts, coding.parts, strict=True)]
        self.formulas += [(Terms(text), coding.shifts[k]) for k, text in formulas.traits.items()]
        brands = [k for k, label in enumerate(coding.alternatives) if label != coding.outside]
        rivals = [k for k in brands if k != self.base]
        spans = (formulas.span(coding, role) for role in (SCALE, OFFSET, QUANTITY))
        self.scales, self.offsets, self.quantities = spans
        valued = [*formulas.parts[0].columns, *formulas.parts[2].columns, *formulas.columns(LEAVES)]
        self.valued = list(dict.fromkeys([*valued, *reads]))
        sources = [Source(FormulaTerm(), k) for k in rivals if coding.has_constants]
        for place, (terms, memory) in enumerate(self.formulas):
            owned = {name: terms.owner(name) for name in memory["names"]}
            with_constant = [name for name, term in owned.items() if CONSTANT in term.variables]
            if place == 0 and with_constant == [CONSTANT]:
                owned[CONSTANT] = FormulaTerm()
            owners: Sequence[int | None] = {1: rivals, 2: brands}.get(place, [None])
            for name, term in owned.items():
                sources += [Source(term, k, place == 1, place, name) for k in owners]
        span = formulas.controls(coding)
        sources[span.start : span.start] = [Source(FormulaTerm(), is_control=True)] * len(span)
        self.sources, self.extras = sources[: len(coding.labels)], sources[len(coding.labels) :]
        read = [*range(len(coding.labels)), *formulas.span(coding, LEAVES)]
        self.of_utility = {k: sources[k] for k in (*read, *formulas.span(coding, READS))}
        self.histories, self.links = Histories(grid, self._cells), formulas.links(grid)
        self.brands = brands

    def given(self, settings: Mapping[str, Any]) -> "ChoiceVariables":
        other, count = copy.copy(self), len(self._cells)
        other._grid = self._grid.changed({k: np.full(count, v) for k, v in settings.items()})
        other.unchanged = self.at(settings)
        return other

    def read(self, name: str, as_labels: bool = False) -> tuple[pd.Series, Where]:
        column = self._formulas.read(self._grid, self._cells, name, as_labels)
        return column, lambda row: self._grid.where(self._cells[row])

    def occasions(self) -> Matcher:
        table = self._grid.table
        is_wide = table is not None and not np.ptp(table.places, axis=1).any()
        table = table._replace(places=table.places[:, 0]) if table and is_wide else None
        return Matcher(self._grid.occasions.index.to_frame(index=False), table)

    def coded(self, changes: Mapping[str, Any]) -> Coded:
        design = self._code(self._grid.changed(changes)).among(list(self.alternatives))
        return Coded(design.x, design.traits)
