"""The variables of a panel of choices."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, final

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from dchoice.data.choices.grid import CONSTANT, Grid
from dchoice.data.coding.coder import code_terms
from dchoice.data.coding.design import Design, places_among
from dchoice.data.coding.formulas import LEAVES, OFFSET, QUANTITY, SCALE, Formulas
from dchoice.data.formula.histories import Histories
from dchoice.data.formula.recoding import Origin
from dchoice.data.formula.terms import FormulaState, FormulaTerm, Terms
from dchoice.data.formula.variables import Coded, Source, Variables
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
        self.unchanged = Coded(design.x, design.traits)
        self.base = coding.alternatives.index(coding.base) if coding.outside is None else None
        self.formulas = [*zip(formulas.parts, coding.parts, strict=True)]
        self.formulas += [(Terms(text), coding.shifts[k]) for k, text in formulas.traits.items()]
        brands = [k for k, label in enumerate(coding.alternatives) if label != coding.outside]
        rivals = [k for k in brands if k != self.base]
        generic, personal, specific = (
            [terms.owner(name) for name in memory["names"]] for terms, memory in self.formulas[:3]
        )
        if sum(CONSTANT in term.variables for term in generic) == 1:
            generic = [FormulaTerm() if term.factors == (CONSTANT,) else term for term in generic]
        self.scales, self.offsets = (formulas.span(coding, role) for role in (SCALE, OFFSET))
        valued = [*formulas.parts[0].columns, *formulas.parts[2].columns, *formulas.columns(LEAVES)]
        self.valued = list(dict.fromkeys([*valued, *reads]))
        self.sources = [
            *(Source(FormulaTerm(), k) for k in rivals if coding.has_constants),
            *map(Source, generic),
            *(Source(term, k, True) for term in personal for k in rivals),
            *(Source(term, k) for term in specific for k in brands),
        ]
        owners: dict[int, Sequence[int | None]] = {1: rivals, 2: brands}
        quantity = 3 + formulas.roles.index(QUANTITY) if QUANTITY in formulas.roles else None
        constants: list[Origin | None] = [None for _ in rivals if coding.has_constants]
        self.origins = constants + [
            Origin(place, name, owner, place == quantity)
            for place, (_, memory) in enumerate(self.formulas)
            for name in memory["names"]
            for owner in owners.get(place, [None])
        ]
        self.histories = Histories(grid, self._cells, [])

    def _evaluated(
        self, terms: Terms, memory: FormulaState, functions: Mapping[str, Callable]
    ) -> tuple[Float[np.ndarray, "rows columns"], FormulaState]:
        return code_terms(self._grid, self._formulas, [terms], [memory], functions)[0]

    def read(self, name: str, as_labels: bool = False) -> tuple[pd.Series, Where]:
        column = self._formulas.read(self._grid, self._cells, name, as_labels)
        return column, lambda row: self._grid.where(self._cells[row])

    def coded(self, changes: Mapping[str, Any]) -> Coded:
        design = self._code(self._grid.changed(changes)).among(list(self.alternatives))
        return Coded(design.x, design.traits)

    @property
    def products(self) -> Int[np.ndarray, " rows"]:
        return self.cells[1]
