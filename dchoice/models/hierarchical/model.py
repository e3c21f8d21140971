"""`HierarchicalLogit` (Simonov, Dubé, Hitsch and Rossi 2019, eq. 6)."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, final

import equinox as eqx
import numpy as np
from jaxtyping import Float

from dchoice import runtime
from dchoice.data.choice_panel import ChoicePanel
from dchoice.data.design import Coding, Design
from dchoice.errors import DchoiceError, check_count, check_part, check_seed, listing
from dchoice.estimation.parameters import Cholesky
from dchoice.models.base import ChoiceModel, as_shifts
from dchoice.models.bound import Bound
from dchoice.models.classes import with_components
from dchoice.models.coefficients import Columns
from dchoice.models.covariances import Full
from dchoice.models.hierarchical.prior import Prior
from dchoice.models.integration import Rule
from dchoice.models.logit_bound import BoundLogit
from dchoice.models.loyalty import Loyalty, modelled
from dchoice.models.screening import Screen, screen
from dchoice.results.posterior import Posterior, Sampled

# The prior's spread of a coefficient is odd if it moves utility by more than this.
_WIDE_PRIOR = 5


@final
class HierarchicalLogit(ChoiceModel):
    """The logit whose coefficients all vary over households, estimated by MCMC.

    Its `likelihood`, `labels` and `simulate` are those of the `MixedLogit` with a full covariance.

    Args:
        formula, base, shifts: As for `Logit`.
        components: How many normals the coefficients are a mixture of.
        loyalty: `dc.LastChoice(...)`, or `dc.Smoothed(decay)` with the decay given.
        prior: A `dc.Prior`; by default bayesm's.
    """

    formula: str
    base: Any = None
    components: int = 1
    loyalty: Loyalty | None = None
    shifts: Mapping[str, str] | None = eqx.field(default=None, kw_only=True, converter=as_shifts)
    prior: Prior = eqx.field(default=Prior(), kw_only=True)

    def __check_init__(self) -> None:
        check_count("components", self.components)
        check_part("prior", self.prior or "None", Prior, "dc.Prior(sd=2)")
        if self.loyalty is not None and self.loyalty._known_decay is None:
            raise DchoiceError(
                "A hierarchical logit takes loyalty's decay as given, as in dc.Smoothed(0.8). "
                "dc.MixedLogit can estimate it."
            )

    def fit(
        self,
        panel: ChoicePanel,
        seed: int = 0,
        progress: bool = True,
        *,
        method: str = "gibbs",
        chains: int = 4,
        warmup: int = 500,
        draws: int = 1000,
        thinning: int | None = None,
        household_draws: int = 400,
        dtype: str = "float64",
    ) -> Posterior:
        """Sample the posterior.

        Args:
            panel: The data.
            seed: Fixes the starts and the chains.
            progress: Whether to show a progress bar.
            method: "gibbs", or "nuts" on `numpyro_model`.
            chains: How many chains; they run side by side.
            warmup: Iterations that each chain adapts for and discards.
            draws: Draws that each chain keeps.
            thinning: Iterations for each kept draw; by default 4 for "gibbs" and 1 for "nuts".
            household_draws: About how many draws of households' tastes and first states to keep.
            dtype: "float64" or "float32".
        """
        from dchoice.estimation.sampling.mcmc import Schedule, run_chains

        thinning = (4 if method == "gibbs" else 1) if thinning is None else thinning
        schedule = Schedule(method, chains, warmup, draws, thinning, household_draws)
        bound, design = self._meet(panel)
        with runtime.precision(dtype):
            households, hierarchy, screened = self._pieces(panel, design, bound)
            size = len(hierarchy.mean)
            rng = np.random.default_rng(check_seed(seed))
            # Each chain has a centre of its own, so that R-hat can tell if they fail to meet.
            centres = rng.normal(size=(chains, size, 1))
            moves = centres + rng.normal(size=(chains, size, panel.n_people))
            starts = screened.rough[:size, None] + 0.3 * screened.scale[:size, None] * moves
            starts = starts.astype(runtime.working_dtype())
            found = run_chains(households, hierarchy, starts, schedule, seed, progress)
        columns, coding = bound.columns, bound.coding
        # The sampler's means are at the mean traits, and ours at zero.
        sources = [trait for _, trait in columns.means.shifts]
        offsets = (found["shifts"] * np.array(coding.trait_means)[sources]) @ hierarchy.targets.T
        found["means"] -= offsets[..., None, :]
        caveats = _doubts_of_prior(columns, hierarchy, screened) + bound.doubts(design)
        sampled = Sampled(
            *_summaries(columns, found),
            thetas=_thetas(bound, found),
            columns=columns.labels,
            brands=bound.brands,
            people=panel.people.to_frame(index=False),
            loglik=found["loglik"],
            tastes=found["tastes"],
            hidden=found["hidden"],
            taste_moments=found["taste_moments"],
            diverging=found["diverging"],
        )
        facts = bound.sample_facts(design) | {"seed": int(seed), "method": method, "warmup": warmup}
        return Posterior._judged(bound, sampled, facts | {"thinning": thinning}, panel, caveats)

    def numpyro_model(self, panel: ChoicePanel) -> Callable[[], None]:
        """The NumPyro model of this panel, in JAX's current precision, to run or to extend.

        It is `dchoice.estimation.hierarchy.hierarchical_model` with its arguments filled in. Its
        `means` are at the sample's mean traits.
        """
        from dchoice.estimation.sampling.hierarchy import hierarchical_model

        bound, design = self._meet(panel)
        return functools.partial(hierarchical_model, *self._pieces(panel, design, bound)[:2])

    def _bind(self, coding: Coding) -> Bound:
        random = dict.fromkeys(Columns.of(coding, self.loyalty).labels, "normal")
        rule = functools.partial(Rule.of, "adaptive", None, "sobol")
        bound = BoundLogit(self, coding, random, Full(), rule)
        bound.forecast_draws = 512  # A posterior averages many forecasts.
        return with_components(bound, self.components)

    def _pieces(self, panel: ChoicePanel, design: Design, bound: Any) -> tuple[Any, Any, Screen]:
        """The households' likelihood, the hierarchy, and a first look at the data."""
        # NumPyro is imported only here, so that other models do not wait for it.
        from dchoice.estimation.sampling.hierarchy import Hierarchy
        from dchoice.models.hierarchical.households import LogitHouseholds

        panel._chosen()
        if (design.weights != 1).any():
            raise DchoiceError(
                "A posterior has no place for weights. Build the panel without them."
            )
        inner = getattr(bound, "inner", bound)
        columns = bound.columns
        coding = bound.coding
        whole = inner._with_state(design, columns.means.known_decay)
        screened = screen(whole, columns, modelled(design, self.loyalty), ())
        size = len(columns.labels)
        units = np.where(np.isin(columns.families, ("asc", "loyalty")), 1, screened.scale[:size])
        trait_units = 1 / np.array([sd or 1.0 for sd in coding.trait_sds])
        settings = self.prior._settings(columns, units, trait_units, self.components)
        targets, sources = np.array(columns.means.shifts, int).reshape(-1, 2).T
        settings["targets"] = np.eye(size)[:, targets]
        settings["traits"] = (design.traits - coding.trait_means).T[sources]
        arrays = {
            name: np.asarray(each, runtime.working_dtype()) for name, each in settings.items()
        }
        return LogitHouseholds.of(inner, design), Hierarchy(**arrays), screened


def _doubts_of_prior(columns: Columns, hierarchy: Any, screened: Screen) -> list[str]:
    units = screened.scale[: len(columns.labels)]
    wide = np.sqrt(hierarchy.scale / hierarchy.df) > _WIDE_PRIOR * units
    if not wide.any():
        return []
    return [
        f"The prior spreads {listing(np.array(columns.labels)[wide])} far more widely than the "
        "variable's units suggest, and so decides the result. Rescale the variable, or pass "
        "prior=dc.Prior(standardize=True)."
    ]


def _summaries(
    columns: Columns, found: dict[str, np.ndarray]
) -> tuple[list[str], Float[np.ndarray, "chains draws labels"]]:
    """The whole mixture's means, shifts, sds and correlations, which no relabelling changes."""
    shares = found["shares"][..., None]
    means = found["means"]
    factors = found["factors"]
    mean = (shares * means).sum(axis=-2)
    gaps = (means - mean[..., None, :])[..., None]
    covariance = (shares[..., None] * (factors @ factors.mT + gaps @ gaps.mT)).sum(axis=-3)
    sd = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
    rows, others = np.array(Cholesky(len(columns.labels)).cells).T
    ratios = covariance[..., rows, others] / (sd[..., rows] * sd[..., others])
    spreads = np.where(rows == others, sd[..., rows], ratios)
    labels = columns.parameter_labels + Full()._layout(columns.labels).labels
    return labels, np.concatenate([mean, found["shifts"], spreads], axis=-1)


def _thetas(bound: Any, found: dict[str, np.ndarray]) -> Float[np.ndarray, "kept size"]:
    """Up to a thousand draws, as the theta of the equivalent mixed logit."""
    shares, means, factors, shifts = (
        found[name].reshape(found["shares"][..., 0].size, *found[name].shape[2:])
        for name in ("shares", "means", "factors", "shifts")
    )
    rows, others = np.array(Cholesky(means.shape[-1]).cells).T
    lower = np.linalg.cholesky(factors @ factors.mT)[..., rows, others]
    own = np.concatenate([means, shifts[:, None].repeat(shares.shape[1], axis=1), lower], axis=-1)
    thetas = own[:, 0]
    if shares.shape[1] > 1:
        thetas = np.zeros((len(own), len(bound.parameters.labels)))
        thetas[:, np.array(bound.classes.places)] = own
        thetas[:, 1 - shares.shape[1] :] = np.log(shares[:, 1:] / shares[:, :1])
    return thetas[:: -(-len(thetas) // 1000)]
