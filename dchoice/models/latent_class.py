"""`LatentClass`: a few kinds of people, each with its own parameters (Keane 2013, eq. 18)."""

import dataclasses
from collections.abc import Mapping
from typing import Any, final

import equinox as eqx

from dchoice.data.design import MEMBERSHIP, Coding, Design
from dchoice.data.formula import Terms, plain
from dchoice.errors import DchoiceError, check_count, check_part, unknown
from dchoice.models.base import LikelihoodModel
from dchoice.models.bound import Bound
from dchoice.models.classes import BoundClasses
from dchoice.models.loyalty import Loyalty
from dchoice.spec import as_names


@final
class LatentClass(LikelihoodModel):
    """A mixture of one model. A class's own parameters are labelled as in `price[class2]`.

    Classes are ordered by size, unless `fixed=` holds a parameter of one of them.

    Args:
        model: What each class follows, such as a `Logit` or a `Probit`.
        classes: How many there are.
        membership: A formula of person traits for the logit of the classes, which has
            `membership[class2]` and `membership[class2]:income`.
        shared: The labels or families, such as "asc", that all classes have in common.
    """

    model: LikelihoodModel
    classes: int = 2
    membership: str | None = None
    shared: tuple[str, ...] = eqx.field(default=(), converter=as_names)

    def __check_init__(self) -> None:
        check_count("classes", self.classes)
        Terms(self.membership or "")

    @property
    def _inner(self) -> Any:
        check_part("model", self.model or "None", LikelihoodModel, "dc.Logit('price')")
        if (
            isinstance(self.model, LatentClass)
            or getattr(self.model, "estimator", "full") != "full"
        ):
            raise DchoiceError(
                "Classes cannot hold other classes, or a first stage that pools them."
            )
        return self.model

    @property  # type: ignore[misc]
    def formula(self) -> str:  # type: ignore[override]
        """That of `model`, as are `base`, `loyalty` and `shifts`."""
        return self._inner.formula

    @property  # type: ignore[misc]
    def base(self) -> Any:  # type: ignore[override]
        return self._inner.base

    @property  # type: ignore[misc]
    def loyalty(self) -> Loyalty | None:  # type: ignore[override]
        return self._inner.loyalty

    @property  # type: ignore[misc]
    def shifts(self) -> Mapping[str, str] | None:  # type: ignore[override]
        return self._inner.shifts

    @property
    def _traits(self) -> Mapping[str, str]:
        return {**self._inner._traits, MEMBERSHIP: self.membership or ""}

    @property
    def _is_dynamic(self) -> bool:
        return self._inner._is_dynamic

    @property
    def _unlabelled(self) -> str:
        return self._inner._unlabelled

    def _learn(self, design: Design) -> dict[str, Any]:
        return self._inner._learn(design)

    def _replaced(self, **changes: Any) -> Any:
        return dataclasses.replace(self, model=self._inner._replaced(**changes))

    def _bind(self, coding: Coding) -> Bound:
        inner, shared = self._inner._bind(coding), set()
        labels = inner.parameters.labels
        for name in map(plain, self.shared):
            found = {label for label in labels if (plain(label) + "[").startswith(name + "[")}
            if not found:
                raise unknown("parameter in `shared`:", name, labels)
            shared |= found
        return BoundClasses(self, coding, inner, self.classes, shared, "class")
