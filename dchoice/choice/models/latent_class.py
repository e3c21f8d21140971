"""`LatentClass`: a few kinds of people, each with its own parameters (Keane 2013, eq. 18)."""

import dataclasses
from collections.abc import Mapping
from typing import Any, final

import equinox as eqx

from dchoice import limits
from dchoice.choice.coded import CodedModel
from dchoice.choice.combinations import refuse_unsound
from dchoice.choice.hierarchical.prior import Prior
from dchoice.choice.likelihood.person import ChoiceKernel
from dchoice.choice.models.fitting import LikelihoodModel
from dchoice.choice.terms.bound import Mechanism
from dchoice.choice.terms.loyalty.specs import Loyalties
from dchoice.choice.utility.text import Utility
from dchoice.data.coding.design import MEMBERSHIP, Coding
from dchoice.data.coding.formulas import Formulas
from dchoice.data.formula.terms import Terms, plain
from dchoice.errors import check_count, check_part, unknown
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

    Examples:
        >>> fit = dc.LatentClass(dc.Logit("price"), classes=2).fit(dc.datasets.catsup())
        >>> fit.class_shares()["estimate"].round(2).to_dict()
        {'class1': 0.53, 'class2': 0.47}
    """

    model: LikelihoodModel
    classes: int = 2
    membership: str | None = None
    shared: tuple[str, ...] = eqx.field(default=(), converter=as_names)

    def __check_init__(self) -> None:
        check_count("classes", self.classes, most=limits.CLASSES)
        Terms(self.membership or "")
        check_part("model", self.model or "None", LikelihoodModel, "dc.Logit('price')")
        refuse_unsound(self._kinds)

    @property  # type: ignore[misc]
    def formula(self) -> str | Utility:  # type: ignore[override]
        """That of `model`, as are `base`, `loyalty`, `shifts` and `prior`."""
        return self.model.formula

    @property  # type: ignore[misc]
    def base(self) -> Any:  # type: ignore[override]
        return self.model.base

    @property
    def loyalty(self) -> Loyalties:
        return getattr(self.model, "loyalty", None)

    @property
    def shifts(self) -> Mapping[str, str] | None:
        return getattr(self.model, "shifts", None)

    @property  # type: ignore[misc]
    def prior(self) -> Prior:  # type: ignore[override]
        return self.model.prior

    @property
    def _formulas(self) -> Formulas:
        traits = {**self.model._formulas.traits, MEMBERSHIP: self.membership or ""}
        return dataclasses.replace(self.model._formulas, traits=traits)

    @property
    def _kinds(self) -> dict[str, str]:
        kinds = self.model._kinds
        return kinds | {"classes within" if "classes" in kinds else "classes": "classes"}

    @property
    def _mechanisms(self) -> list[Mechanism]:
        return self.model._mechanisms

    def _kernel(self, coded: CodedModel, shortcuts: bool = True) -> ChoiceKernel:
        return self.model._kernel(coded, shortcuts)

    def _compose(self, coding: Coding) -> CodedModel:
        inner, shared = self.model._compose(coding), set()
        labels = inner.parameters.labels
        for name in map(plain, self.shared):
            if not (named := {k for k in labels if (plain(k) + "[").startswith(name + "[")}):
                raise unknown("parameter in `shared`:", name, labels)
            shared |= named
        inner = dataclasses.replace(inner, model=self, formulas=self._formulas)
        return inner.mixed(self.classes, shared, "class")
