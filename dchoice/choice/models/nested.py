"""`NestedLogit`: alternatives in a nest share part of their shock."""

from collections.abc import Mapping
from typing import Any, final

import equinox as eqx

from dchoice.choice.coded import CodedModel
from dchoice.choice.models.base import as_shifts
from dchoice.choice.models.fitting import LikelihoodModel
from dchoice.choice.rules.extreme_value import ExtremeValue, Logit
from dchoice.choice.rules.nests import Crossed, CrossNests, Nests, checked_tree
from dchoice.choice.tastes.continuous import Tastes
from dchoice.choice.terms.inventory import Inventory
from dchoice.choice.terms.learning import Learning
from dchoice.choice.terms.loyalty.state import Loyalty
from dchoice.choice.utility.text import Utility
from dchoice.data.coding.design import Coding

NestsByName = Mapping[str, Any] | CrossNests


def _nests(value: Any) -> NestsByName:
    return value if isinstance(value, CrossNests) else checked_tree(value)


def optional_nests(value: Any) -> NestsByName | None:
    """A checked copy of `nests`, if there are any."""
    return None if value is None else _nests(value)


def rule_of(coding: Coding, nests: NestsByName | None) -> ExtremeValue:
    """The logit, or the nested logit."""
    if isinstance(nests, CrossNests):
        return Crossed.of(coding, nests)
    return Logit() if nests is None else Nests.of(coding, nests)


@final
class NestedLogit(LikelihoodModel):
    """The nested or cross-nested logit.

    Args:
        formula, base, loyalty, shifts, wtp, scale, offset, learning, inventory: As for `Logit`.
        nests: Each nest's alternatives; any other is alone. A nest of two or more has a
            `nest_scale`, which multiplies utilities within it: 1 is the logit, and its inverse is
            the log-sum coefficient. A mapping in place of a list, or within one, holds inner nests.
            `dc.CrossNests` lets nests overlap.

    Examples:
        >>> model = dc.NestedLogit("cost + time", nests={"transit": ["bus", "rail"]})
        >>> model.labels(dc.datasets.mode())[-3:]
        ['cost', 'time', 'nest_scale[transit]']
    """

    formula: str | Utility
    base: Any = None
    nests: NestsByName = eqx.field(default=None, converter=_nests)
    loyalty: Loyalty | None = None
    shifts: Mapping[str, str] | None = eqx.field(default=None, kw_only=True, converter=as_shifts)
    wtp: str | None = eqx.field(default=None, kw_only=True)
    scale: str | None = eqx.field(default=None, kw_only=True)
    offset: str | None = eqx.field(default=None, kw_only=True)
    learning: Learning | None = eqx.field(default=None, kw_only=True)
    inventory: Inventory | None = eqx.field(default=None, kw_only=True)

    @property
    def _kinds(self) -> set[str]:
        return super()._kinds | {"nests"}

    def _compose(self, coding: Coding) -> CodedModel:
        columns = self._columns(coding)
        parts = Tastes.of(columns), rule_of(coding, self.nests)
        return self._coded(coding, columns, parts, "Nested logit")
