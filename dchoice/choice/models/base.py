"""What every model of a `ChoicePanel` can do: compose its parts, give a likelihood, simulate."""

import abc
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Self, TypeVar

import equinox as eqx
import numpy as np

from dchoice import runtime
from dchoice.choice.coded import CodedModel, compose
from dchoice.choice.combinations import refuse_unsound
from dchoice.choice.composition import Composition
from dchoice.choice.likelihood.panel import (
    panel_likelihood,
)
from dchoice.choice.likelihood.person import ChoiceKernel, PlainKernel
from dchoice.choice.likelihood.screening import Screen, screen
from dchoice.choice.likelihood.signals import SignalKernel
from dchoice.choice.likelihood.tastes import LevelKernel
from dchoice.choice.models.pending import PendingChoices
from dchoice.choice.part import Part, Theta
from dchoice.choice.rules.answers import Answer
from dchoice.choice.shortcuts.gap_kernel import GapKernel
from dchoice.choice.tastes.continuous import Tastes
from dchoice.choice.tastes.integration import Integration
from dchoice.choice.tastes.means import CoefficientNames
from dchoice.choice.terms.inventory import COEFFICIENTS, Inventory, Stock, buying_rate
from dchoice.choice.terms.learning import Beliefs, Learning
from dchoice.choice.terms.loyalty.first_choice import FirstChoice, first_choice_labels
from dchoice.choice.terms.loyalty.state import (
    Loyalty,
    LoyaltyState,
    learned_for,
    sums_out_first_state,
)
from dchoice.choice.terms.scaling import Scaling
from dchoice.choice.utility.linear import Linear
from dchoice.choice.utility.nonlinear import Nonlinear
from dchoice.choice.utility.text import Utility, check_names, reading
from dchoice.data.calendar import clock_of, warn_of_uneven
from dchoice.data.choices.grid import Grid
from dchoice.data.choices.panel import ChoicePanel, grid_of
from dchoice.data.coding.coder import build_design
from dchoice.data.coding.design import EVERY, Coding, Design
from dchoice.data.coding.formulas import (
    ADVERTISING,
    LEAVES,
    OFFSET,
    QUANTITY,
    SCALE,
    ChoiceFormula,
    Formulas,
)
from dchoice.data.formula.terms import Terms
from dchoice.errors import DchoiceError, check_option, check_part, check_seed
from dchoice.estimation.likelihood import Likelihood
from dchoice.results.result import restore
from dchoice.spec import Spec, own_copy


class ChoiceModel(Spec):
    """An immutable specification of how people choose: a preset of the parts."""

    formula: eqx.AbstractVar[str | Utility]
    base: eqx.AbstractVar[Any]
    loyalty: eqx.AbstractVar[Loyalty | None]
    shifts: eqx.AbstractVar[Mapping[str, str] | None]

    def __check_init__(self) -> None:
        if not isinstance(self.formula, Utility):
            ChoiceFormula(self.formula)
        for name, example in {"scale": "'C(survey)'", "offset": "'-log(chance)'"}.items():
            check_part(name, getattr(self, name, None), str, example)
        check_part("loyalty", self.loyalty, Loyalty, "dc.Smoothed() or dc.LastChoice()")
        check_part("learning", self._learning, Learning, "dc.Learning()")
        check_part("inventory", self._inventory, Inventory, "dc.Inventory('units')")
        if (clock := getattr(self, "clock", None)) is not None:
            check_option("`clock`", clock, ("occasions", "calendar"))
            if not getattr(self, "ar1", False):
                raise DchoiceError("`clock` is for AR(1) shocks. Add ar1=True, or drop it.")
        check_part("shifts", self.shifts, Mapping, "{'price': 'income + size'}")
        for text in (self.shifts or {}).values():
            check_part("shifts", text, str, "{'price': 'income + size'}")
            Terms(text)
        _ = self._formulas.parts  # Faulty ones are refused now.
        refuse_unsound(self._kinds)

    @abc.abstractmethod
    def _compose(self, coding: Coding) -> CodedModel:
        """Its parts, on a sample's columns."""

    @property
    def _learning(self) -> Learning | None:
        return getattr(self, "learning", None)

    @property
    def _inventory(self) -> Inventory | None:
        return getattr(self, "inventory", None)

    @property
    def _kinds(self) -> set[str]:
        """The kinds of part that it has, in the words of `parts.combinations`."""
        roles, clock = self._formulas.roles, getattr(self, "clock", None)
        own = {
            "loyalty": self.loyalty,
            "learning": self._learning,
            "inventory": self._inventory,
            "calendar": self._inventory or clock == "calendar",
            "unstated clock": getattr(self, "ar1", False) and clock is None,
            "first-state law": sums_out_first_state(self.loyalty),
            "nonlinear": LEAVES in roles,
            "scaling": SCALE in roles or OFFSET in roles,
            "money": getattr(self, "wtp", None),
        }
        return {kind for kind, present in own.items() if present}

    @property
    def _formulas(self) -> Formulas:
        scale, offset = (getattr(self, name, None) or "" for name in (SCALE, OFFSET))
        # An offset is an expression: a formula would take its minus for dropping a term.
        others = {SCALE: scale, OFFSET: offset and f"I({offset})"}
        for role, part in {QUANTITY: self._inventory, ADVERTISING: self._learning}.items():
            others |= {role: f"`{name}`"} if (name := getattr(part, role, None)) else {}
        if not isinstance(self.formula, Utility):
            return Formulas(self.formula, self.shifts or {}, others)
        own = reading(self.formula)
        return Formulas(own.formula, self.shifts or {}, others | {LEAVES: own.leaves}, own.labels)

    def _replaced(self, **changes: Any) -> Self:
        """The model with other arguments; those that it has already are left out."""
        return dataclasses.replace(
            self, **{k: v for k, v in changes.items() if getattr(self, k) != v}
        )

    def _columns(self, coding: Coding) -> CoefficientNames:
        is_curved = isinstance(self.formula, Utility) and LEAVES in self._formulas.roles
        own = list(getattr(self.formula, "start", ())) if is_curved else []
        own += COEFFICIENTS * (self._inventory is not None)
        own += first_choice_labels(self.loyalty, coding)
        return CoefficientNames.of(coding, own + ["loyalty"] * (self.loyalty is not None))

    def _coded(
        self,
        coding: Coding,
        columns: CoefficientNames,
        parts: Sequence[Part],
        title: str,
        integration: Integration | None = None,
    ) -> CodedModel:
        """The composition of these parts with those that all models choose in the same way."""
        formulas, text = self._formulas, self.formula
        (tastes,) = (part for part in parts if isinstance(part, Tastes))
        # Memory that has coefficients stands in their order.
        stock = self._inventory and Stock.of(formulas, coding, columns, tastes.random)
        own: list[Part] = [stock] if stock else []
        if self.loyalty is not None:
            is_conditioned = self.loyalty.initial == "conditioned"
            own += [FirstChoice.of(self.loyalty, coding)] if is_conditioned else []
            own.append(LoyaltyState.of(self.loyalty, coding))
        own += parts
        if self._learning is not None:
            own.append(Beliefs.of(coding, self._learning.advertising))
            integration = integration or Integration.of("adaptive", None, "sobol", 0)
        if named := [k for k in ("learning", "inventory") if getattr(self, k, None)]:
            title += f" {'and' if ' with ' in title else 'with'} {' and '.join(named)}"
        if isinstance(text, Utility) and LEAVES in formulas.roles:
            own.append(Nonlinear.of(text, coding, tastes.random))
        else:
            lacks = "utility" * isinstance(getattr(text, "text", None), Mapping)
            rate = stock.column + 1 if stock else None
            own.append(Linear.of(columns, getattr(self, "wtp", None), lacks, rate))
        own += [Scaling.of(formulas, coding)] if "scaling" in self._kinds else []
        own += [Answer.of(coding)] if coding.response != "choice" else []
        return compose(self, formulas, coding, columns, own, title, integration)

    def _kernel(self, model: Composition, method: Integration | None) -> ChoiceKernel:
        """The fastest form of one class's likelihood."""
        is_habit = all(isinstance(each, LoyaltyState | FirstChoice) for each in model.memory)
        if is_habit or (method is not None and not model.normals):
            kind = GapKernel if is_habit and model.is_linear else LevelKernel
            return kind(model, method, None if method is None else method.grid())
        is_centred = model.find(Beliefs) and method is not None and method.method == "adaptive"
        return (SignalKernel if is_centred else PlainKernel)(model, method)

    def _learn(self, design: Design) -> dict[str, Any]:
        """See `Coding.learned`."""
        return learned_for(self.loyalty, design) | (buying_rate(design) if self._inventory else {})

    def _generating(self, coded: CodedModel, theta: Theta, design: Design, seed: int) -> Design:
        """The design, with what `simulate` takes as learned."""
        return design

    def _encode(self, grid: Grid) -> tuple[CodedModel, Design]:
        if grid.response != "choice":
            refuse_unsound({*self._kinds, "answers", grid.response})
        if isinstance(self.formula, Utility):
            check_names(self.formula, grid)
        design = build_design(grid, self._formulas, self.base)
        if "unstated clock" in self._kinds:
            warn_of_uneven(grid.occasions)
        if "calendar" in self._kinds:
            design.coding.learned["clock"] = clock_of(grid.occasions)
        design.coding.learned.update(self._learn(design))
        coded = self._compose(design.coding)
        coded.check(grid, design)
        return coded, design

    def labels(self, panel: ChoicePanel) -> list[str]:
        """The labels of the parameters that the model has on this panel, in the order of theta."""
        return list(self._encode(grid_of(panel))[0].parameters.labels)

    def likelihood(
        self, panel: ChoicePanel, seed: int = 0, *, batch_size: int | None = None
    ) -> Likelihood:
        """The log-likelihood as a pure function of theta, with one term a person.

        It works in JAX's current precision. Adaptive draws are centred at `likelihood.start`;
        `likelihood.adapt(theta)` centres them elsewhere.
        """
        grid = grid_of(panel)
        coded, design = self._encode(grid)
        grid.choices()
        kernel = self._kernel(coded.composition.of_one_class(), coded.integration)
        screened = screen(coded, design, ())
        likelihood = self._pure_form(coded, kernel, design, screened, check_seed(seed), batch_size)
        return likelihood.adapt(likelihood.start)

    def _pure_form(
        self,
        coded: CodedModel,
        kernel: ChoiceKernel,
        design: Design,
        screened: Screen,
        seed: int,
        batch_size: int | None,
    ) -> Likelihood:
        """The form of `likelihood`, before its draws are centred."""
        return panel_likelihood(coded, kernel, design, screened, seed, batch_size)

    def simulate(
        self,
        params: Mapping[str, float],
        panel: ChoicePanel,
        seed: int = 0,
        *,
        dtype: str = "float64",
    ) -> ChoicePanel:
        """The panel with its choices drawn from the model at `params`, given by label.

        Loyalty follows the simulated choices. Under initial="observed" or "conditioned", the
        choices that the model conditions on are kept. Ranks keep their depths, and counts their
        totals. Each `dtype` has random numbers of its own.

        Examples:
            >>> model = dc.Logit("0 + price")
            >>> made_up = model.simulate({"price": -2.0}, dc.datasets.catsup(), seed=1)
            >>> model.fit(made_up).params.round().to_dict()
            {'price': -2.0}
        """
        return pending(self, params, panel, seed, dtype).panel()


Model = TypeVar("Model", bound=ChoiceModel)


def replaced(model: Model, **changes: Any) -> Model:
    """The model with other arguments; for classes, those of the model that they follow."""
    return model._replaced(**changes)


def learns(model: ChoiceModel) -> bool:
    """Whether choices change later ones by another way than loyalty."""
    return bool({"learning", "inventory"} & model._kinds)


def pending(
    model: ChoiceModel, params: Mapping[str, float], panel: ChoicePanel, seed: int, dtype: str
) -> PendingChoices:
    """`model.simulate`, checked and ready to run."""
    grid = grid_of(panel)
    coded, design = model._encode(grid)
    theta = coded.parameters.unconstrained(params)
    with runtime.precision(dtype):
        design = model._generating(coded, theta, design, check_seed(seed))
    return PendingChoices(coded, design, grid, theta, seed, np.dtype(dtype).name)


def encode(model: ChoiceModel, panel: ChoicePanel) -> tuple[CodedModel, Design]:
    """The model coded on a panel, and that panel's design."""
    return model._encode(grid_of(panel))


@restore.register
def _restore(model: ChoiceModel, state: dict) -> CodedModel:
    return model._compose(Coding(**state))


def as_shifts(value: Any) -> Any:
    """A private copy of `shifts`, in which a lone formula moves every coefficient."""
    return {EVERY: value} if isinstance(value, str) else own_copy(value)
