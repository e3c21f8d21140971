"""What every model of a `ChoicePanel` can do: compose its parts, give a likelihood, simulate."""

import abc
import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Int

from dchoice import runtime
from dchoice.choice.coded import CodedModel
from dchoice.choice.combinations import refuse_unsound
from dchoice.choice.likelihood.panel import panel_likelihood, person_likelihood
from dchoice.choice.likelihood.person import ChoiceKernel
from dchoice.choice.likelihood.screening import screen
from dchoice.choice.part import Theta
from dchoice.choice.shortcuts import forms
from dchoice.choice.shortcuts.packed import PackedLikelihood
from dchoice.choice.simulation import Simulator, indicators_drawn
from dchoice.choice.terms.bound import Mechanism
from dchoice.choice.utility.text import Utility, check_names
from dchoice.data.calendar import clock_of, warn_of_uneven
from dchoice.data.choices.answers import answered
from dchoice.data.choices.copies import with_copies
from dchoice.data.choices.grid import Grid
from dchoice.data.choices.levels import check_ordered
from dchoice.data.choices.panel import ChoicePanel, grid_of
from dchoice.data.choices.quantities import QUANTITIES, check_response, with_units
from dchoice.data.coding.coder import build_design
from dchoice.data.coding.design import Coding, Design
from dchoice.data.coding.formulas import Formulas
from dchoice.data.coding.indicators import with_indicators
from dchoice.errors import DchoiceError, check_seed
from dchoice.estimation.likelihood import Likelihood
from dchoice.results.result import restore
from dchoice.spec import Spec


class ChoiceModel(Spec):
    """An immutable specification of how people choose."""

    formula: eqx.AbstractVar[str | Utility]
    base: eqx.AbstractVar[Any]
    _centres_signals: ClassVar[bool] = True

    @property
    @abc.abstractmethod
    def _kinds(self) -> dict[str, str]:
        """The properties of its parts; see `choice.combinations`."""

    @property
    @abc.abstractmethod
    def _formulas(self) -> Formulas:
        """All that it reads."""

    @property
    @abc.abstractmethod
    def _mechanisms(self) -> list[Mechanism]:
        """Its terms, in the order of their coefficients and of their parameters."""

    @abc.abstractmethod
    def _compose(self, coding: Coding) -> CodedModel:
        """Its parts, on a sample's columns."""

    def _kernel(self, coded: CodedModel, shortcuts: bool = True) -> ChoiceKernel:
        """One class's likelihood of a person."""
        refuse_unsound(self._kinds | {"likelihood": "a likelihood"})
        kernel = person_likelihood(coded, self._centres_signals)
        return forms.tuned(kernel) if shortcuts else kernel

    def _generating(self, coded: CodedModel, theta: Theta, design: Design, seed: int) -> Design:
        """The design, with what `simulate` takes as learned."""
        return design

    def _encode(self, grid: Grid) -> tuple[CodedModel, Design]:
        kinds = self._kinds
        grid = check_response(grid, kinds.get(QUANTITIES))
        check_ordered(grid, kinds.get("ordered"))
        if grid.response not in ("choice", QUANTITIES):
            kinds |= dict.fromkeys(("answers", grid.response), grid.response)
            refuse_unsound(kinds)
        if isinstance(self.formula, Utility):
            check_names(self.formula, grid)
        for mechanism in self._mechanisms:
            mechanism._check_columns(grid)
        design = build_design(grid, self._formulas, self.base)
        if "unstated clock" in kinds:
            warn_of_uneven(grid.occasions)
        if "calendar" in kinds:
            design.coding.learned["clock"] = clock_of(grid.occasions, grid.given_weights)
        for mechanism in self._mechanisms:
            design.coding.learned.update(mechanism._learn(design, grid))
        coded = self._compose(design.coding)
        # Whether a user's term follows choices is known only now.
        for part in coded.composition.terms:
            if part.pin and part.follows_choices:
                refuse_unsound(kinds | {"memory": part.pin.name})
            if part.pin and part.about.tells_apart:
                refuse_unsound(kinds | {"by alternative": part.pin.name})
        coded.check(coded.conformed(grid), design)
        return coded, design

    def labels(self, panel: ChoicePanel) -> list[str]:
        """The labels of the parameters that the model has on this panel, in the order of theta."""
        return list(self._encode(grid_of(panel))[0].parameters.labels)

    def likelihood(
        self,
        panel: ChoicePanel,
        seed: int = 0,
        *,
        batch_size: int | None = None,
        shortcuts: bool = True,
    ) -> Likelihood:
        """The log-likelihood as a pure function of theta, with one term a person.

        It works in JAX's current precision. Adaptive draws are centred at `likelihood.start`;
        `likelihood.adapt(theta)` centres them elsewhere. The options are those of `fit`.
        """
        grid = grid_of(panel)
        coded, design = self._encode(grid)
        grid.choices()
        given = coded, self._kernel(coded, shortcuts), design, screen(coded, design, grid, ())
        # An accelerator would pad everyone to the longest person.
        packs = shortcuts and runtime.plan().is_accelerator and batch_size is None
        packed = PackedLikelihood.of(*given, check_seed(seed)) if packs else None
        likelihood = packed or panel_likelihood(*given, check_seed(seed), batch_size)
        return likelihood.adapt(likelihood.start)

    def simulate(
        self,
        params: Mapping[str, float],
        panel: ChoicePanel,
        seed: int = 0,
        *,
        dtype: str = "float64",
        copies: bool | None = None,
    ) -> ChoicePanel:
        """The panel with its choices drawn from the model at `params`, given by label.

        Loyalty follows the simulated choices. Under initial="observed" or "conditioned", the
        choices that the model conditions on are kept. Ranks keep their depths, counts their
        totals, and indicators their blanks. Each `dtype` has random numbers of its own. With
        `copies`, the further people that a whole weight counts are added after everyone else, under
        new ids, and choose apart.

        Examples:
            >>> model = dc.Logit("0 + price")
            >>> made_up = model.simulate({"price": -2.0}, dc.datasets.catsup(), seed=1)
            >>> model.fit(made_up).params.round().to_dict()
            {'price': -2.0}
        """
        return pending(self, params, panel, seed, dtype, copies).panel()


Kind = TypeVar("Kind", bound=ChoiceModel)


def replaced(model: Kind, **changes: Any) -> Kind:
    """The model with other arguments; for classes, those of the model that they follow."""
    if (inner := getattr(model, "model", None)) is not None:
        changes = {"model": replaced(inner, **changes)}
    return dataclasses.replace(model, **changes)


def learns(model: ChoiceModel) -> bool:
    """Whether choices change later ones by another way than loyalty."""
    return bool({"memory", "updates", "updated"} & model._kinds.keys())


def refuse_unsampled(estimator: object) -> None:
    """Refuse to fit a correction for sampling by choice to what a model simulates."""
    if isinstance(estimator, ChoiceModel) and "sampled by choice" in estimator._kinds:
        raise DchoiceError(
            "Simulated choices are the population's, and SampledByChoice would take them for a "
            "sample drawn by choice. Give `dc.sweep` a function that simulates and then samples, "
            "or bootstrap with kind='household'."
        )


@dataclasses.dataclass(eq=False)
class PendingChoices:
    """The choices of a model at theta on a grid; `drawn` is their panel, once it is known."""

    coded: CodedModel
    design: Design
    grid: Grid
    theta: Theta
    seed: int
    dtype: str
    drawn: ChoicePanel | None = None

    def panel(self) -> ChoicePanel:
        """The simulated panel."""
        if self.drawn is not None:
            return self.drawn
        # An alternative's shock takes about as long as ten elements do in a whole fit.
        work = 10 * self.design.available.size
        with runtime.placed(None, work), runtime.precision(self.dtype):
            simulator = Simulator(self.coded.composition, [self.design], paths=1, answers=True)
            drawn = simulator(self.theta, self.seed)[..., 0]
        if (model := self.coded.composition).counts_units:
            return self._with(with_units(self.grid, drawn[0]))
        if model.answer is None:
            return self.settle(drawn[0])
        return self._with(answered(self.grid, drawn.T.astype(int)))

    def settle(self, choices: Int[np.ndarray, " occasions"]) -> ChoicePanel:
        """Take the choices, wherever they were drawn."""
        return self._with(dataclasses.replace(self.grid, chosen=choices))

    def _with(self, grid: Grid) -> ChoicePanel:
        """The panel of a grid that has the choices, with any indicators that go with them."""
        if (model := self.coded.composition).has_indicators:
            with runtime.placed(None, 0), runtime.precision(self.dtype):
                table = indicators_drawn(model, self.design, self.theta, self.seed)
            levels = self.coded.coding.learned["levels"]
            grid = with_indicators(grid, self.coded.formulas.indicators, levels, table)
        self.drawn = ChoicePanel(grid)
        return self.drawn


def simulated_people(model: object, panel: ChoicePanel, copies: bool | None = True) -> ChoicePanel:
    """The panel with a person for each one that its weights count."""
    variables = model._formulas.every_variable if isinstance(model, ChoiceModel) else ()
    return ChoicePanel(with_copies(grid_of(panel), variables, copies))


def pending(
    model: ChoiceModel,
    params: Mapping[str, float],
    panel: ChoicePanel,
    seed: int,
    dtype: str,
    copies: bool | None = True,
) -> PendingChoices:
    """`model.simulate`, checked and ready to run."""
    grid = grid_of(simulated_people(model, panel, copies))
    coded, design = model._encode(grid)
    theta = coded.parameters.unconstrained(params)
    coded.formulas.links(grid).warn_of_choices()
    if (rule := coded.composition.written_rule) is not None:
        rule._check_scenario(grid.before or grid, grid)
    with runtime.precision(dtype):
        design = model._generating(coded, theta, design, check_seed(seed))
    return PendingChoices(coded, design, grid, theta, seed, np.dtype(dtype).name)


def encode(model: ChoiceModel, panel: ChoicePanel) -> tuple[CodedModel, Design]:
    """The model coded on a panel, and that panel's design."""
    return model._encode(grid_of(panel))


@restore.register
def _restore(model: ChoiceModel, state: dict) -> CodedModel:
    return model._compose(Coding(**state))
