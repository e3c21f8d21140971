"""`HierarchicalLogit` (Simonov, Dubé, Hitsch and Rossi 2019, eq. 6)."""

import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, final

import equinox as eqx
import numpy as np
from jaxtyping import Float

from dchoice import runtime
from dchoice.data.choice_panel import ChoicePanel, grid_of
from dchoice.data.design import Coding, Design
from dchoice.data.grid import Grid
from dchoice.errors import DchoiceError, check_count, check_part, check_seed, kept_warnings, listing
from dchoice.estimation.parameters import Cholesky
from dchoice.models.choice.model import ChoiceModel, as_shifts
from dchoice.models.choice.reporting import sample_facts
from dchoice.models.choice.screening import Screen, doubts_of_order, screen
from dchoice.models.hierarchical.prior import Prior
from dchoice.models.logit.nested import NestsByName, optional_nests, rule_of
from dchoice.parts.coded import CodedModel
from dchoice.parts.memory.loyalty import Loyalty, Smoothed
from dchoice.parts.tastes.continuous import Tastes
from dchoice.parts.tastes.covariances import Full
from dchoice.parts.tastes.integration import Integration
from dchoice.parts.tastes.means import Columns
from dchoice.results.posterior import Posterior, Sampled, judged

if TYPE_CHECKING:
    from dchoice.estimation.sampling.hierarchy import Hierarchy, Households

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
        nests: As for `NestedLogit`. All households have the same `nest_scale`.
    """

    formula: str
    base: Any = None
    components: int = 1
    loyalty: Loyalty | None = None
    shifts: Mapping[str, str] | None = eqx.field(default=None, kw_only=True, converter=as_shifts)
    prior: Prior = eqx.field(default=Prior(), kw_only=True)
    nests: NestsByName | None = eqx.field(default=None, kw_only=True, converter=optional_nests)

    def __check_init__(self) -> None:
        check_count("components", self.components)
        check_part("prior", self.prior or "None", Prior, "dc.Prior(sd=2)")
        if isinstance(self.loyalty, Smoothed) and self.loyalty.decay is None:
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
        grid = grid_of(panel)
        with kept_warnings() as of_data:
            coded, design = self._meet(grid)
        with runtime.precision(dtype):
            households, hierarchy, screened = self._pieces(grid, design, coded)
            size = len(hierarchy.mean)
            rng = np.random.default_rng(check_seed(seed))
            # Each chain has a centre of its own, so that R-hat can tell if they fail to meet.
            centres = rng.normal(size=(chains, size, 1))
            moves = centres + rng.normal(size=(chains, size, panel.n_people))
            starts = screened.rough[:size, None] + 0.3 * screened.scale[:size, None] * moves
            starts = starts.astype(runtime.working_dtype())
            found = run_chains(households, hierarchy, starts, schedule, seed, progress)
        columns, coding = coded.columns, coded.coding
        # The sampler's means are at the mean traits, and ours at zero.
        sources = [trait for _, trait in columns.means.shifts]
        offsets = (found["shifts"] * np.array(coding.trait_means)[sources]) @ hierarchy.targets.T
        found["means"] -= offsets[..., None, :]
        labels, values = _summaries(coded, found)
        medians = dict(zip(labels, np.median(values, axis=(0, 1)), strict=True))
        caveats = _doubts_of_prior(self.prior, columns, hierarchy, screened)
        caveats += doubts_of_order(coded, design) + coded.composition.rule.caveats(medians)
        sampled = Sampled(
            labels,
            values,
            thetas=_thetas(coded, found),
            columns=columns.labels,
            brands=coding.brands,
            people=panel.people.to_frame(index=False),
            loglik=found["loglik"],
            tastes=found["tastes"],
            hidden=found["hidden"],
            taste_moments=found["taste_moments"],
            diverging=found["diverging"],
        )
        facts = sample_facts(coded, design) | {
            "seed": int(seed),
            "method": method,
            "warmup": warmup,
            "dtype": np.dtype(dtype).name,
        }
        return judged(coded, sampled, facts | {"thinning": thinning}, panel, caveats, of_data)

    def numpyro_model(self, panel: ChoicePanel) -> Callable[[], None]:
        """The NumPyro model of this panel, in JAX's current precision, to run or to extend.

        It is `dchoice.estimation.sampling.hierarchy.hierarchical_model` with its arguments filled
        in. Its `means` are at the sample's mean traits.
        """
        from dchoice.estimation.sampling.hierarchy import hierarchical_model

        grid = grid_of(panel)
        coded, design = self._meet(grid)
        return functools.partial(hierarchical_model, *self._pieces(grid, design, coded)[:2])

    @property
    def _kinds(self) -> set[str]:
        return super()._kinds | ({"nests"} if self.nests else set())

    def _compose(self, coding: Coding) -> CodedModel:
        columns = self._columns(coding)
        tastes = Tastes.of(columns, dict.fromkeys(columns.labels, "normal"), Full())
        parts = tastes, rule_of(coding, self.nests)
        method = Integration.of("adaptive", None, "sobol", tastes.normal.latent)
        title = f"Hierarchical {'nested ' * bool(self.nests)}logit"
        return self._coded(coding, columns, parts, title, method).with_components(self.components)

    def _pieces(
        self, grid: Grid, design: Design, coded: CodedModel
    ) -> tuple["Households", "Hierarchy", Screen]:
        """The households' likelihood, the hierarchy, and a first look at the data."""
        # NumPyro is imported only here, so that other models do not wait for it.
        from dchoice.estimation.sampling.hierarchy import Hierarchy
        from dchoice.models.hierarchical.households import ChoiceHouseholds

        grid.choices()
        if (design.weights != 1).any():
            raise DchoiceError(
                "A posterior has no place for weights. Build the panel without them."
            )
        columns = coded.columns
        coding = coded.coding
        screened = screen(coded, design, ())
        size = len(columns.labels)
        units = np.where(np.isin(columns.families, ("asc", "loyalty")), 1, screened.scale[:size])
        trait_units = 1 / np.array([sd or 1.0 for sd in coding.trait_sds])
        settings = self.prior._settings(columns, units, trait_units, self.components)
        targets, sources = np.array(columns.means.shifts, int).reshape(-1, 2).T
        settings["targets"] = np.eye(size)[:, targets]
        settings["traits"] = (design.traits - coding.trait_means).T[sources]
        settings["common_sd"] = np.full(coded.composition.rule.size, self.prior.nest_sd)
        arrays = {
            name: np.asarray(each, runtime.working_dtype()) for name, each in settings.items()
        }
        return ChoiceHouseholds.of(coded.composition, design), Hierarchy(**arrays), screened


def _doubts_of_prior(
    prior: Prior, columns: Columns, hierarchy: "Hierarchy", screened: Screen
) -> list[str]:
    units = screened.scale[: len(columns.labels)]
    wide = np.sqrt(hierarchy.scale / hierarchy.df) > _WIDE_PRIOR * units
    if not wide.any():
        return []
    remedy = "Rescale the variable, or pass prior=dc.Prior(standardize=True)."
    remedy = "Lower the prior's `sd`." if prior.standardize else remedy
    return [
        f"The prior spreads {listing(np.array(columns.labels)[wide])} far more widely than the "
        "variable's units suggest, and so decides the result. " + remedy
    ]


def _summaries(
    coded: CodedModel, found: dict[str, np.ndarray]
) -> tuple[list[str], Float[np.ndarray, "chains draws labels"]]:
    """The whole mixture's means, shifts, sds, correlations and nests: free of any labelling."""
    shares = found["shares"][..., None]
    means = found["means"]
    factors = found["factors"]
    mean = (shares * means).sum(axis=-2)
    gaps = (means - mean[..., None, :])[..., None]
    covariance = (shares[..., None] * (factors @ factors.mT + gaps @ gaps.mT)).sum(axis=-3)
    sd = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
    rows, others = np.array(Cholesky(means.shape[-1]).cells).T
    ratios = covariance[..., rows, others] / (sd[..., rows] * sd[..., others])
    spreads = np.where(rows == others, sd[..., rows], ratios)
    parts = mean, found["shifts"], spreads, np.exp(found["common"])
    return list(coded.own.labels), np.concatenate(parts, axis=-1)


def _thetas(coded: CodedModel, found: dict[str, np.ndarray]) -> Float[np.ndarray, "kept size"]:
    """Up to a thousand draws, as the theta of the equivalent mixed logit."""
    shares, means, factors, shifts, common = (
        found[name].reshape(found["shares"][..., 0].size, *found[name].shape[2:])
        for name in ("shares", "means", "factors", "shifts", "common")
    )
    rows, others = np.array(Cholesky(means.shape[-1]).cells).T
    lower = np.linalg.cholesky(factors @ factors.mT)[..., rows, others]
    shifts, common = (each[:, None].repeat(shares.shape[1], axis=1) for each in (shifts, common))
    own = np.concatenate([means, shifts, lower, common], axis=-1)
    thetas = own[:, 0]
    if (classes := coded.composition.classes) is not None:
        thetas = np.zeros((len(own), len(coded.parameters.labels)))
        thetas[:, classes.places] = own
        thetas[:, 1 - shares.shape[1] :] = np.log(shares[:, 1:] / shares[:, :1])
    return thetas[:: -(-len(thetas) // 1000)]
