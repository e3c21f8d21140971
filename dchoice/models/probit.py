"""`Probit`: the multinomial multiperiod probit of Keane (1997)."""

from collections.abc import Callable, Mapping
from typing import Any, final

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from scipy import special

from dchoice import runtime
from dchoice.data.choice_panel import ChoicePanel
from dchoice.data.design import Coding, Design
from dchoice.data.reading.values import Label
from dchoice.errors import DchoiceError, check_count, check_option, check_part
from dchoice.estimation.panel import PanelLikelihood
from dchoice.estimation.parameters import Parameters
from dchoice.kernels.draws import SEQUENCES
from dchoice.models.base import LikelihoodModel, as_shifts
from dchoice.models.bound import START_DECAY, Bound, Cost, Forecast, Theta
from dchoice.models.covariances import Covariance, Factors, Independent
from dchoice.models.gaps import gaps_of, over_people
from dchoice.models.loyalty import Loyalty, modelled
from dchoice.models.probit_errors import Errors
from dchoice.models.probit_kernel import ProbitKernel, TransitionMoments, uniforms
from dchoice.models.screening import Screen
from dchoice.models.sequences import Normals, SequenceKernel, Trips, Values, trips_of
from dchoice.spec import own_copy

_FORECAST_DRAWS = 1024
# A logit's utility differences have standard deviation pi / sqrt(3), and a probit's have 1.
_FROM_LOGIT = 3**0.5 / np.pi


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
    """

    formula: str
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
        self._refuse_summed_first_state()
        check_count("draws", self.draws, least=2)
        check_option("`integration`", self.integration, ("adaptive", "ghk"))
        check_option("`sequence`", self.sequence, SEQUENCES)

    def _bind(self, coding: Coding) -> Bound:
        return _BoundProbit(self, coding)


@final
class _ProbitValues(SequenceKernel):
    """Utilities with their errors, so magnified that their log-sum is their maximum."""

    errors: Errors = eqx.field(static=True)

    def values(self, theta: Any, trips: Trips, once: Array, each: Array) -> tuple[Values, Array]:
        # The person's first draw seeds their errors.
        key = jax.random.key(jax.lax.bitcast_convert_type(once[0, 0].astype(np.float32), np.uint32))
        x, has_loyalty = trips.x, self.errors.means.has_loyalty
        utility, loyalty = self.errors.draw_utilities(
            theta, x[..., : x.shape[-1] - has_loyalty], trips.traits, key, once.shape[1]
        )
        return 1e6 * (utility + loyalty * x[..., -1:]), once


class _BoundProbit(Bound):
    utilities: Errors

    def __init__(self, model: Probit, coding: Coding) -> None:
        super().__init__(model, coding)
        columns = self.columns
        random = [k for k, name in enumerate(columns.assign(model.random or {}, "random")) if name]
        if model.person_effects is not None and any(columns.families[k] == "asc" for k in random):
            raise DchoiceError(
                "Random constants and `person_effects` are the same thing, so together they are "
                "not identified. Take 'asc' out of `random`."
            )
        self._rivals = [label for label in coding.alternatives if label != coding.base]
        self.utilities = Errors(
            columns.means,
            len(coding.alternatives),
            coding.alternatives.index(coding.base),
            model.person_effects,
            model.shocks or Independent(),
            len(self._rivals) if model.ar1 == "by_alternative" else int(bool(model.ar1)),
            tuple(random),
        )
        slopes = [columns.labels[k] for k in random]
        self._layouts = self.utilities.layouts([str(label) for label in self._rivals], slopes)
        effects = [f"effect[{label}]" for label in self._rivals if model.person_effects is not None]
        self.random_labels = effects + slopes
        labels = (
            *columns.parameter_labels,
            *(name for each in self._layouts for name in each.labels),
        )
        self.parameters = Parameters(
            labels,
            (*columns.means.blocks, *(block for each in self._layouts for block in each.blocks)),
            columns.means.ridge([len(labels) - 1] if "loyalty" in slopes else []),
        )

    def check(self, panel: ChoicePanel) -> None:
        super().check(panel)
        if self.model.ar1:
            panel._require_time_order()
        self._refuse_new_alternatives(panel, "errors")

    def check_identified(self, design: Design) -> None:
        model = self.model
        longest = np.bincount(design.person, modelled(design, model.loyalty)).max()
        parts = {"`person_effects`": model.person_effects is not None, "`ar1`": model.ar1}
        lasting = [name for name, present in parts.items() if present]
        if lasting and longest <= len(lasting):
            raise DchoiceError(
                f"With at most {longest:.0f} occasion(s) a person, {' with '.join(lasting)} is "
                f"not identified: it takes {len(lasting) + 1} to tell lasting errors from passing "
                "ones. Check `person=`, or drop it; `shocks=` correlates one occasion's errors."
            )

    def kernel(self) -> tuple[ProbitKernel, Cost]:
        model, errors = self.model, self.utilities
        kernel = ProbitKernel(
            errors, int(model.draws), model.sequence, model.integration == "adaptive"
        )
        elements = errors.rivals * kernel.draws
        state = errors.static + errors.rivals + 1
        # The recursion's steps are small, so a batch is sized by one step unless memory binds.
        return kernel, Cost(
            7 * elements,
            errors.rivals * state**2,
            lambda length: max(16 * kernel.draws, elements * length // 5),
        )

    def valuation(self) -> tuple[SequenceKernel, Callable]:
        return _ProbitValues(Normals(1, 0, 256, "random", False), self.utilities), trips_of

    def moments(self, likelihood: PanelLikelihood) -> TransitionMoments:
        return TransitionMoments(likelihood)

    def starting_point(self, screened: Screen) -> tuple[Theta, Theta]:
        rough, scale = (_FROM_LOGIT * each for each in screened)
        decay = [special.logit(START_DECAY)] * self.columns.means.estimates_decay
        structure = decay + [value for layout in self._layouts for value in layout.start]
        spreads = scale[list(self.utilities.random)]
        return (
            np.concatenate([rough, structure, 0.4 * spreads]),
            np.concatenate([scale, np.ones(len(structure)), spreads]),
        )

    @runtime.precision()
    def forecast(self, theta: Theta, design: Design, conditional: bool, seed: int) -> Forecast:
        design = self._with_state(design, self.columns.means.decay(theta))
        errors = self.utilities
        counted = modelled(design, self.model.loyalty)
        # Occasions share their draws unless they are chained, so equal shelves predict equally.
        length = int(design.lengths.max()) if conditional else 1
        (common,) = uniforms(
            "sobol", seed, np.zeros(1, int), length, errors.rivals, _FORECAST_DRAWS
        )
        shared = (self.kernel()[0], theta, common, np.uint32(seed))
        function = _conditional if conditional else _unconditional
        work = errors.alternatives * errors.rivals * _FORECAST_DRAWS
        probabilities = np.zeros(design.available.shape)
        moments = np.zeros((len(design.lengths), 2, errors.static))
        for who, rows, real, each in over_people(
            function, shared, lambda who, _: (gaps_of(design, who, counted), who), design, work
        ):
            probabilities[rows[real]] = each.probabilities[real]
            mean_and_sd = np.stack([each.mean, np.sqrt(np.abs(each.variance))], 1)
            moments[who] = mean_and_sd[..., : errors.static]
        for place, column in enumerate(errors.random, errors.static - len(errors.random)):
            moments[:, 0, place] += [
                errors.means.location(theta, own)[column] for own in design.traits
            ]
        return Forecast(probabilities, moments)

    def error_covariances(
        self, theta: Theta, panel: Callable[[], ChoicePanel]
    ) -> tuple[list[Label], dict[str, Float[np.ndarray, "rivals rivals"]]]:
        """The covariance of utility less the base's, by source, and whose its rows are."""
        errors = self.utilities
        roots = self.utilities.roots(theta)
        slopes = np.zeros((errors.rivals,) * 2)
        if errors.random:
            design = self._with_state(self.design(panel()), errors.means.decay(theta))
            x = design.x[..., list(errors.random)] * np.asarray(roots.slope_sds)
            base = errors.base
            both = np.delete(design.available & design.available[:, [base]], base, axis=1)
            gaps = np.delete(x - x[:, [base]], base, axis=1) * both[..., None]
            weights = design.weights[design.person]
            pairs = np.einsum("n,nj,nk->jk", weights, both, both)
            slopes = np.einsum("n,njr,nkr->jk", weights, gaps, gaps) / np.where(
                pairs, pairs, np.nan
            )
        parts: dict[str, Any] = {
            "unique_effect": roots.unique_effect @ roots.unique_effect.T,
            "common_effect": roots.common_effect @ roots.common_effect.T,
            "random_slopes": slopes,
            "unique_shock": roots.stationary(roots.unique_shock),
            "common_shock": roots.stationary(roots.common_shock),
        }
        return self._rivals, parts

    def positions(self, theta: Theta) -> pd.DataFrame:
        """Each alternative's loadings on the common factors."""
        errors = self.utilities
        parts = self.utilities.raw_parts(theta)
        columns = {
            f"{name} {k + 1}": errors.basis(float) @ loadings[:, k]
            for name, kind, loadings in zip(
                ("effect", "shock"), (errors.effects, errors.shocks), parts[1:3], strict=True
            )
            if isinstance(kind, Factors)
            for k in range(kind.k)
        }
        if not columns:
            raise DchoiceError("A market map needs a probit with factors, such as dc.Factors(1).")
        return pd.DataFrame(columns, self.coding.alternatives)

    def describe(self) -> tuple[str, dict[str, str], list[str]]:
        model, base = self.model, self.coding.base
        simulator = "tilted GHK" if model.integration == "adaptive" else "GHK"
        facts = {
            "Base": str(base),
            "Integration": f"{simulator}, {model.draws} {model.sequence.capitalize()} draws",
        }
        note = f"Coefficients are in sds of the error of {self._rivals[0]} less {base}."
        return "Probit", facts, [note]


def _conditional(shared: tuple, person: tuple) -> Any:
    kernel, theta, common, seed = shared
    data, who = person
    key = jax.random.fold_in(jax.random.key(seed), who)
    common = common[: len(data.counted)]
    own = (common + jax.random.uniform(key, (*common.shape[:2], 1), theta.dtype)) % 1
    return kernel.transitions(theta, data, own)._replace(lineage=None)


def _unconditional(shared: tuple, person: tuple) -> Any:
    (kernel, theta, common, _), (data, _) = shared, person
    own = common.repeat(len(data.counted), axis=0)
    return kernel.transitions(theta, data, own, conditional=False)._replace(lineage=None)
