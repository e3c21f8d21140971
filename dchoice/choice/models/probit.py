"""`Probit`: the multinomial multiperiod probit of Keane (1997)."""

from collections.abc import Mapping
from typing import Any, final

import equinox as eqx

from dchoice import runtime
from dchoice.choice.coded import CodedModel
from dchoice.choice.composition import Composition
from dchoice.choice.likelihood.ghk import ProbitKernel, TransitionMoments
from dchoice.choice.likelihood.person import ChoiceKernel
from dchoice.choice.likelihood.screening import Screen
from dchoice.choice.likelihood.starts import starting_point
from dchoice.choice.models.base import as_shifts
from dchoice.choice.models.fitting import LikelihoodModel
from dchoice.choice.rules.probit import NormalErrors
from dchoice.choice.shortcuts.packed import PackedLikelihood
from dchoice.choice.tastes.continuous import Tastes
from dchoice.choice.tastes.covariances import Covariance, Independent
from dchoice.choice.tastes.integration import Integration
from dchoice.choice.terms.loyalty.state import Loyalty
from dchoice.choice.utility.text import Utility
from dchoice.data.coding.design import Coding, Design
from dchoice.errors import DchoiceError, check_count, check_option, check_part
from dchoice.estimation.likelihood import Likelihood
from dchoice.estimation.panel import PanelLikelihood
from dchoice.kernels.draws import SEQUENCES
from dchoice.spec import own_copy


@final
class Probit(LikelihoodModel):
    """The binary or multinomial probit, on a cross-section or a panel, simulated by GHK.

    Coefficients are in standard deviations of the error of the first alternative that is not the
    base, relative to the base.

    Args:
        formula, base, loyalty, shifts: As for `Logit`.
        person_effects: Tastes for alternatives that never change. `dc.Independent()` gives each
            alternative a unique effect of variance `kappa`; `dc.Factors(k)` adds common factors
            `effect_loading[j,k]` (Keane's L); `dc.Full()` has `effect_sd` and `effect_corr`.
        shocks: The errors of one occasion. They are independent with variance 1 by default;
            `dc.Factors(k)` adds `shock_loading[j,k]` (P); `dc.Full()` has `shock_sd` and
            `shock_corr`.
        ar1: True makes the shocks an AR(1) with one `rho`; "by_alternative" gives `rho[j]`.
        random: Coefficients with independent "normal" slopes, as `sd[name]`.
        draws: GHK draws a person.
        integration: "adaptive" tilts each draw toward the person's later choices; "ghk" does not.
        sequence: "sobol", "halton" or "random".
        clock: What one step of the AR(1) is: "occasions", or "calendar" time in the column of
            occasions. By default it is occasions, with a warning if their gaps are uneven.

    Examples:
        >>> model = dc.Probit("0 | age + smoke", person_effects=dc.Independent())
        >>> model.fit(dc.datasets.ohio()).params[["kappa"]].round(1).to_dict()
        {'kappa': 1.5}
    """

    formula: str | Utility
    base: Any = None
    person_effects: Covariance | None = None
    shocks: Covariance | None = None
    ar1: bool | str = False
    random: Mapping[str, str] | None = eqx.field(default=None, converter=own_copy)
    loyalty: Loyalty | None = None
    draws: int = 200
    integration: str = eqx.field(default="adaptive", kw_only=True)
    sequence: str = eqx.field(default="sobol", kw_only=True)
    shifts: Mapping[str, str] | None = eqx.field(default=None, kw_only=True, converter=as_shifts)
    clock: str | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        for name in ("person_effects", "shocks"):
            example = "dc.Independent(), dc.Factors(1) or dc.Full()"
            check_part(name, getattr(self, name), Covariance, example)
        check_part("random", self.random, Mapping, "{'price': 'normal'}")
        if any(name != "normal" for name in (self.random or {}).values()):
            raise DchoiceError(
                "A probit's random slopes must be 'normal'. dc.MixedLogit has other distributions."
            )
        if self.ar1 not in (True, False, "by_alternative"):
            raise DchoiceError(f"`ar1` must be True, False or 'by_alternative', not {self.ar1!r}.")
        check_count("draws", self.draws, least=2)
        check_option("`integration`", self.integration, ("adaptive", "ghk"))
        check_option("`sequence`", self.sequence, SEQUENCES)

    @property
    def _kinds(self) -> set[str]:
        return super()._kinds | {"normal errors"}

    def _compose(self, coding: Coding) -> CodedModel:
        columns = self._columns(coding)
        tastes = Tastes.of(columns, self.random, spread=0.4)
        has_constants = any(columns.families[k] == "asc" for k in tastes.random)
        if has_constants and self.person_effects is not None:
            raise DchoiceError(
                "Random constants and `person_effects` are the same thing, so together they are "
                "not identified. Take 'asc' out of `random`."
            )
        errors = NormalErrors.of(
            coding, self.person_effects, self.shocks or Independent(), self.ar1, self.clock
        )
        simulator = "tilted GHK" if self.integration == "adaptive" else "GHK"
        method = Integration(simulator, int(self.draws), self.sequence, 0)
        return self._coded(coding, columns, (errors, tastes), "Probit", method)

    def _kernel(self, model: Composition, method: Integration | None) -> ProbitKernel:
        return ProbitKernel(model, int(self.draws), self.sequence, self.integration == "adaptive")

    def _fast_form(
        self, coded: CodedModel, kernel: ChoiceKernel, design: Design, screened: Screen, seed: int
    ) -> PackedLikelihood:
        assert isinstance(kernel, ProbitKernel)
        start = starting_point(coded, screened)
        return PackedLikelihood.of(kernel, design, seed, *start, coded.parameters)

    def _pure_form(
        self,
        coded: CodedModel,
        kernel: ChoiceKernel,
        design: Design,
        screened: Screen,
        seed: int,
        batch_size: int | None,
    ) -> Likelihood:
        # An accelerator would pad everyone to the longest person.
        if runtime.plan().is_accelerator and batch_size is None:
            return self._fast_form(coded, kernel, design, screened, seed)
        return super()._pure_form(coded, kernel, design, screened, seed, batch_size)

    def _moments(self, likelihood: PanelLikelihood) -> TransitionMoments:
        return TransitionMoments(likelihood)
