"""`NestedLogit`: alternatives in a nest share part of their shock."""

from collections.abc import Mapping, Sequence
from typing import Any, final

import equinox as eqx

from dchoice.data.design import Coding
from dchoice.data.reading.values import as_label
from dchoice.errors import DchoiceError, listing
from dchoice.models.choice.model import LikelihoodModel, as_shifts
from dchoice.parts.coded import CodedModel
from dchoice.parts.memory.loyalty import Loyalty
from dchoice.parts.rules.extreme_value import ExtremeValue, Logit, Nests
from dchoice.parts.tastes.continuous import Tastes
from dchoice.parts.utility.linear import Linear

NestsByName = Mapping[str, Sequence[Any]]


def _nests(value: Any) -> dict[str, list[Any]]:
    lists = list(value.values()) if isinstance(value, Mapping) else []
    if not lists or not all(isinstance(each, list | tuple | set) for each in lists):
        raise DchoiceError(
            "`nests` must map names to lists of alternatives, as in {'bus': ['red', 'blue']}."
        )
    members = [str(as_label(label)) for each in lists for label in each]
    if twice := {label for label in members if members.count(label) > 1}:
        raise DchoiceError(f"{listing(sorted(twice))} is listed twice in `nests`. Keep one.")
    return {str(name): [as_label(label) for label in each] for name, each in value.items()}


def optional_nests(value: Any) -> NestsByName | None:
    """A checked copy of `nests`, if there are any."""
    return None if value is None else _nests(value)


def rule_of(coding: Coding, nests: NestsByName | None) -> ExtremeValue:
    """The logit, or the nested logit."""
    return Logit() if nests is None else Nests.of(coding, nests)


@final
class NestedLogit(LikelihoodModel):
    """The two-level nested logit.

    Args:
        formula, base, loyalty, shifts: As for `Logit`.
        nests: Each nest's alternatives; any other is alone. A nest of two or more has a
            `nest_scale`, which multiplies utilities within it: 1 is the logit, and its inverse is
            the log-sum coefficient.
    """

    formula: str
    base: Any = None
    nests: NestsByName = eqx.field(default=None, converter=_nests)
    loyalty: Loyalty | None = None
    shifts: Mapping[str, str] | None = eqx.field(default=None, kw_only=True, converter=as_shifts)

    @property
    def _kinds(self) -> set[str]:
        return super()._kinds | {"nests"}

    def _compose(self, coding: Coding) -> CodedModel:
        columns = self._columns(coding)
        parts = Linear.of(columns), Tastes.of(columns), Nests.of(coding, self.nests)
        return self._coded(coding, columns, parts, "Nested logit")
