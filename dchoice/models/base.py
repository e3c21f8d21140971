"""What every model of a `ChoicePanel` can do: give its likelihood, be fitted, and simulate."""

import abc
import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np
import optax
import pandas as pd
from jaxtyping import Int

from dchoice import runtime
from dchoice.data.choice_panel import ChoicePanel
from dchoice.data.design import EVERY, ChoiceFormula, Coding, Design, build_design
from dchoice.data.formula import Terms
from dchoice.errors import DchoiceError, check_option, check_part, check_seed, warn
from dchoice.estimation.estimate import estimate
from dchoice.estimation.likelihood import Likelihood
from dchoice.estimation.search.minibatch import Minibatches
from dchoice.models.bound import Bound, Theta
from dchoice.models.loyalty import Loyalty
from dchoice.results.choice_fit import ChoiceFit
from dchoice.spec import Spec, own_copy


class ChoiceModel(Spec):
    """An immutable specification of how people choose."""

    formula: eqx.AbstractVar[str]
    base: eqx.AbstractVar[Any]
    loyalty: eqx.AbstractVar[Loyalty | None]
    shifts: eqx.AbstractVar[Mapping[str, str] | None]

    def __check_init__(self) -> None:
        ChoiceFormula(self.formula)
        check_part("loyalty", self.loyalty, Loyalty, "dc.Smoothed() or dc.LastChoice()")
        check_part("shifts", self.shifts, Mapping, "{'price': 'income + size'}")
        for text in (self.shifts or {}).values():
            check_part("shifts", text, str, "{'price': 'income + size'}")
            Terms(text)

    @abc.abstractmethod
    def _bind(self, coding: Coding) -> Bound:
        """The model with its columns and parameters resolved."""

    @property
    def _traits(self) -> Mapping[str, str]:
        """The formulas of person traits that the model reads, by what they move."""
        return self.shifts or {}

    @property
    def _is_dynamic(self) -> bool:
        """Whether a choice changes later ones."""
        return self.loyalty is not None

    @property
    def _unlabelled(self) -> str:
        """A formula of columns that the model reads but that have no coefficients."""
        return ""

    def _replaced(self, **changes: Any) -> Any:
        """The model with other arguments; those that it has already are left out."""
        return dataclasses.replace(
            self, **{k: v for k, v in changes.items() if getattr(self, k) != v}
        )

    def _refuse_summed_first_state(self) -> None:
        if self.loyalty is not None and self.loyalty._sums_out_first:
            raise DchoiceError(
                "This model's first state has no closed-form law. Use initial='zero' or "
                "'observed', or correct it in dc.Logit, dc.MixedLogit or dc.HierarchicalLogit."
            )

    def _generating(
        self, bound: Any, theta: Theta, design: Design, panel: ChoicePanel, seed: int
    ) -> Bound:
        """The bound model that `simulate` draws from."""
        return bound

    def _learn(self, design: Design) -> dict[str, Any]:
        """See `Coding.learned`."""
        return {} if self.loyalty is None else self.loyalty._learn(design)

    def _restore(self, state: dict[str, Any]) -> Bound:
        return self._bind(Coding(**state))

    def _meet(self, panel: ChoicePanel) -> tuple[Bound, Design]:
        design = build_design(panel, self.formula, self.base, self._traits, None, self._unlabelled)
        bound = self._bind(dataclasses.replace(design.coding, learned=self._learn(design)))
        bound.check(panel)
        return bound, design

    def labels(self, panel: ChoicePanel) -> list[str]:
        """The labels of the parameters that the model has on this panel, in the order of theta."""
        return list(self._meet(panel)[0].parameters.labels)

    def likelihood(
        self, panel: ChoicePanel, seed: int = 0, *, batch_size: int | None = None
    ) -> Likelihood:
        """The log-likelihood as a pure function of theta, with one term a person.

        It works in JAX's current precision. Adaptive draws are centred at `likelihood.start`;
        `likelihood.adapt(theta)` centres them elsewhere.
        """
        bound, design = self._meet(panel)
        panel._chosen()
        bound.check_identified(design)
        likelihood = bound.likelihood(design, check_seed(seed), (), batch_size)
        return likelihood.adapt(likelihood.start)

    def simulate(
        self, params: Mapping[str, float], panel: ChoicePanel, seed: int = 0
    ) -> ChoicePanel:
        """The panel with its choices drawn from the model at `params`, given by label.

        Loyalty follows the simulated choices. Under `LastChoice(initial="observed")` the choices
        that the model conditions on are kept.
        """
        bound, design = self._meet(panel)
        theta = bound.parameters.unconstrained(params)
        bound = self._generating(bound, theta, design, panel, check_seed(seed))
        return panel._with_choices(bound.simulate(theta, design, seed, paths=1)[0, :, 0])


class LikelihoodModel(ChoiceModel):
    """A choice model that is fitted by maximising its likelihood."""

    def fit(
        self,
        panel: ChoicePanel,
        seed: int = 0,
        progress: bool = True,
        *,
        method: str = "msl",
        start: Mapping[str, float] | None = None,
        fixed: Mapping[str, float] | None = None,
        starts: int | None = None,
        dtype: str = "float64",
        cluster: str | None = None,
        max_iterations: int = 500,
        batch_size: int | None = None,
        devices: int | None = None,
        optimizer: optax.GradientTransformation | None = None,
        minibatch: int = 256,
        epochs: int = 5,
    ) -> ChoiceFit:
        """Estimate the model by maximum (simulated) likelihood.

        Args:
            panel: The data.
            seed: Fixes the draws, the extra starts and the minibatches.
            progress: Whether to show a progress bar.
            method: "msl" for the likelihood; for a probit, "msm" matches simulated moments. A
                forward-looking logit also takes the name of an `estimator`.
            start: Natural-scale values to start from, by label; the rest get default starts.
            fixed: Natural-scale values to hold, by label.
            starts: How many starts to try, the later ones at random; the best is kept. By
                default one, and several for a mixture.
            dtype: "float64" or "float32".
            cluster: A column with one value a person, by which standard errors are clustered.
            max_iterations: The most quasi-Newton steps from each start.
            batch_size: How many people are computed at once; by default it suits the device.
            devices: Over how many devices the people are shared; by default all, for a large fit.
            optimizer: An optax optimiser to run on minibatches before the quasi-Newton steps.
            minibatch: The people in each of its minibatches.
            epochs: Its passes over the data.
        """
        model, method = self._for_method(method)
        bound, design = model._meet(panel)
        panel._chosen()
        bound.check_identified(design)
        check_option("`method`", method, ("msl", "msm"))
        held = bound.parameters.among(fixed, "fixed")
        clusters = None if cluster is None else _clusters(panel, cluster)
        minibatches = None if optimizer is None else Minibatches(optimizer, minibatch, epochs)
        sample = bound.sample_facts(design)
        with runtime.precision(dtype):
            devices = devices if optimizer is None else 1  # Minibatches are one computation.
            likelihood = bound.likelihood(design, check_seed(seed), held, batch_size, devices)
            first_stage = bound.first_stage_scores(design)
            doubts = bound.doubts(design)
            del design
            found = estimate(
                likelihood,
                seed=seed,
                progress=progress,
                start=start,
                fixed=fixed,
                starts=bound.default_starts if starts is None else starts,
                max_iterations=max_iterations,
                clusters=clusters,
                minibatches=minibatches,
                moments=bound.moments(likelihood) if method == "msm" else None,
                first_stage=first_stage,
            )
        found.diagnostics["devices"] = len({group.data.x.device for group in likelihood.groups})
        for message in doubts + bound.caveats(dict(zip(found.labels, found.values, strict=True))):
            found.diagnostics["warnings"].append(message)
            warn(message)
        return ChoiceFit(bound, found, sample | {"seed": int(seed), "cluster": cluster}, panel)

    def _for_method(self, method: str) -> tuple[Any, str]:
        """The model and the estimator that a `method` stands for."""
        return self, method


def as_shifts(value: Any) -> Any:
    """A private copy of `shifts`, in which a lone formula moves every coefficient."""
    return {EVERY: value} if isinstance(value, str) else own_copy(value)


def _clusters(panel: ChoicePanel, column: str) -> Int[np.ndarray, " people"]:
    codes, distinct = pd.factorize(panel._by_person(column, "a cluster"))
    if len(distinct) < 2:
        raise DchoiceError(f"Column {column!r} has a single value; clustering needs many.")
    return codes
