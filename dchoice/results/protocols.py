"""What results need from a model that is coded on its estimation sample."""

from collections.abc import Sequence
from typing import Any, Protocol

import pandas as pd

from dchoice.estimation.parameters import Parameters
from dchoice.results.quantity import Quantity
from dchoice.spec import Spec
from dchoice.tables import Notes

# Utility's columns by label, those of them whose coefficients are random, and any of a scale.
UtilityColumns = tuple[pd.DataFrame, ...]
# The label of an offset among the first of those.
OFFSET_COLUMN = "offset="


class CodedSpec(Protocol):
    """Any model. That of a `ChoicePanel` is a `choice.coded.CodedModel`."""

    @property
    def model(self) -> Spec:
        """The user's specification."""

    @property
    def parameters(self) -> Parameters:
        """Its parameters."""

    def state(self) -> dict[str, Any]:
        """Plain data from which `result.restore` rebuilds this object."""

    def describe(self) -> tuple[str, dict[str, str], Notes]:
        """For a summary: a title, facts for its head, and notes for its foot."""

    def features(self) -> dict[str, Sequence[str]]:
        """See `choice.part.Description`."""

    def implied(self) -> dict[str, float]:
        """See `choice.part.Description`."""


class HasTastes(Protocol):
    """The people or the markets' consumers of a panel."""

    def willingness_to_pay(self, price: str, received: bool | None, statistic: Any) -> Quantity:
        """See `Fit.willingness_to_pay`."""

    def taste_moments(self) -> Quantity:
        """See `Fit.taste_moments`."""
