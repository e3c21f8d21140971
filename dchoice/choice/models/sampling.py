"""Sampling a choice model's posterior (Simonov, Dubé, Hitsch and Rossi 2019, eq. 6)."""

import dataclasses
import math
from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jaxtyping import Int

from dchoice import runtime
from dchoice.choice.analysis.prediction import personal_labels
from dchoice.choice.coded import CodedModel
from dchoice.choice.combinations import refuse_unsound
from dchoice.choice.hierarchical.components import doubts_of_components, without_empty
from dchoice.choice.hierarchical.influence import doubts_of_units, influence_of
from dchoice.choice.hierarchical.places import Draws, Places, summaries, thetas_of
from dchoice.choice.hierarchical.posterior import Posterior, Sampled, digests_of, judged
from dchoice.choice.hierarchical.prior import Prior, Vector
from dchoice.choice.likelihood.screening import doubts_of_sign, screen
from dchoice.choice.likelihood.starts import Screen, means_from
from dchoice.choice.models.base import ChoiceModel
from dchoice.choice.models.first_stage import TwoStep
from dchoice.choice.models.reporting import Checks, sample_facts
from dchoice.choice.tastes.covariances import Independent
from dchoice.choice.terms.loyalty.state import LoyaltyState
from dchoice.choice.terms.screens import Screens
from dchoice.data.choices.grid import Grid
from dchoice.data.choices.panel import ChoicePanel, grid_of
from dchoice.data.coding.design import Design
from dchoice.data.weights import are_counts, written_out
from dchoice.errors import DchoiceError, check_seed, kept_warnings
from dchoice.estimation.sampling.diagnostics import diagnosed
from dchoice.spec import warn_of_idle

if TYPE_CHECKING:
    from dchoice.estimation.sampling.hierarchy import Hierarchy, Households

_SURVEY = (
    "With survey weights this is a pseudo-posterior: its centre is the weighted population's, and "
    "its intervals are those of the effective sample size. dc.MixedLogit has sandwich errors."
)


class SampledModel(ChoiceModel):
    """A choice model whose posterior can be drawn from."""

    prior: eqx.AbstractVar[Prior]

    def sample(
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
        device: runtime.Device = None,
        shortcuts: bool = True,
    ) -> Posterior:
        """Sample the posterior. The coefficients that are not `random` are common to all.

        Args:
            panel: The data.
            seed: Fixes the starts and the chains.
            progress: Whether to show a progress bar.
            method: "gibbs", or "nuts".
            chains: How many chains; they run side by side.
            warmup: Iterations that each chain adapts for and discards.
            draws: Draws that each chain keeps.
            thinning: Iterations for each kept draw; by default 4 for "gibbs" and 1 for "nuts".
            household_draws: About how many draws of households' tastes and first states to keep.
            dtype: "float64" or "float32".
            device, shortcuts: As for `Logit.fit`.
        """
        from dchoice.choice.hierarchical.households import doubts_of_nodes
        from dchoice.choice.shortcuts.households import LinearHouseholds
        from dchoice.estimation.sampling.mcmc import Schedule, run_chains

        refuse_unsound(self._kinds | {"sampler": "the sampler"})
        thinning = (4 if method == "gibbs" else 1) if thinning is None else thinning
        schedule = Schedule(method, chains, warmup, draws, thinning, household_draws)
        grid = grid_of(panel)
        with kept_warnings() as of_data:
            coded, design = self._encode(grid)
            warn_of_idle(self)
        schedule.check_memory(len(coded.own.labels), panel.n_people, coded.composition.latent)
        sweeps = chains * (warmup + draws * thinning)
        work = design.available.size * len(coded.columns.labels) * sweeps / runtime.PASSES
        with runtime.placed(device, work), runtime.precision(dtype):
            households, hierarchy, screened = self._pieces(grid, design, coded, method, shortcuts)
            first, units = means_from(coded.composition, screened)
            places, rng = Places.of(coded.composition), np.random.default_rng(check_seed(seed))
            # Each chain has a centre of its own, so that R-hat can tell if they fail to meet.
            centres = rng.normal(size=(chains, len(places.columns), 1))
            moves = centres + rng.normal(size=(*centres.shape[:2], hierarchy.traits.shape[1]))
            # A density falls far more steeply than a probability does.
            moves *= 0.1 if coded.composition.counts_units else 0.3
            starts = first[places.columns, None] + units[places.columns, None] * moves
            starts = starts.astype(runtime.working_dtype())
            drawn = run_chains(households, hierarchy, starts, schedule, seed, progress)
            of_nodes = doubts_of_nodes(coded.composition, design, drawn)
            ran_on = runtime.device_name()
        coding, labels = coded.coding, list(coded.own.labels)
        if is_sparse := hierarchy.sparse is not None:
            drawn = without_empty(drawn)
        values = summaries(coded, drawn)
        medians = dict(zip(labels, np.median(values, axis=(0, 1)), strict=True))
        caveats = doubts_of_units(self.prior, coded, hierarchy, first, units) + of_nodes
        caveats += [] if is_sparse else doubts_of_components(drawn["sizes"])
        caveats += (checks := Checks.of(coded, design, grid)).doubts
        caveats += [text for part in coded.composition.parts for text in part.caveats(medians)]
        caveats += doubts_of_sign(coded, screened, ()).values()
        caveats += [_SURVEY] * (hierarchy.weights is not None and not are_counts(design.weights))
        kept = "loglik", "tastes", "hidden", "taste_moments"
        by_household = {name: drawn[name][..., : panel.n_people] for name in kept}
        attribute = (loyalty := coded.composition.term(LoyaltyState)) and loyalty.term.attribute
        sampled = Sampled(
            labels,
            values,
            thetas=thetas_of(coded, drawn),
            columns=[coded.columns.labels[k] for k in places.columns] + personal_labels(coded),
            brands=list(attribute.levels) if attribute else coding.brands,
            people=panel.people.to_frame(index=False),
            diverging=drawn["diverging"],
            shared=places.joined(
                0, 0, 0, places.anchored(drawn["kept_common"], drawn["kept_level"])
            ),
            digests=digests_of(design),
            occupied=np.count_nonzero(drawn["sizes"], axis=-1) if is_sparse else None,
            **by_household,
        )
        facts = sample_facts(coded, design) | {
            "seed": int(seed),
            "method": method,
            "warmup": warmup,
            "dtype": np.dtype(dtype).name,
            "device": ran_on,
            "form": "general" if type(households) is not LinearHouseholds else "linear",
        }
        facts["thinning"], influence = thinning, influence_of(coded, hierarchy, drawn)
        # The first stage's noise would hide that chains mix slowly, so they are judged without it.
        each = sampled.loglik.shape[-1] if method == "gibbs" else 1
        fewer = ", or use fewer components" * (bool(coded.class_names) and not is_sparse)
        verdict = diagnosed(
            labels, values, sampled.diverging, method, each, (fewer, ", try the other `method`")
        )
        facts["diagnostics"] = verdict | checks.diagnostics
        if checks.stage is not None:
            sampled = _widened(sampled, coded, drawn, checks.stage, rng)
        return judged(coded, sampled, facts | checks.facts, panel, influence, caveats, of_data)

    def _pieces(
        self, grid: Grid, design: Design, coded: CodedModel, method: str, shortcuts: bool
    ) -> tuple["Households", "Hierarchy", Screen]:
        """The households' likelihood, the hierarchy, and a first look at the data."""
        # NumPyro is imported only here, so that other models do not wait for it.
        from dchoice.choice.hierarchical.households import ChoiceHouseholds
        from dchoice.choice.hierarchical.screeners import Screeners
        from dchoice.choice.shortcuts.households import LinearHouseholds
        from dchoice.estimation.sampling.hierarchy import Hierarchy

        screens = coded.composition.term(Screens)
        if screens and method != "gibbs":
            raise DchoiceError("Screens have no gradient, so `screening` needs method='gibbs'.")
        grid.choices()
        if not (tastes := coded.composition.tastes).random:
            raise DchoiceError(
                "The sampler draws each household's tastes, and in this model none varies. Name "
                "one in `random`, or put `model.likelihood` in a NumPyro model."
            )
        screened, (members, weights) = screen(coded, design, grid, ()), _households_of(design)
        if weights is not None and method != "gibbs":
            raise DchoiceError("Survey weights, and weights of zero, need method='gibbs'.")
        if len(members) > len(design.lengths):
            design = design.of_people(members)
            screened = screen(coded, design, grid, ())  # The prior's units are those of everyone.
        settings = self.prior._settings(coded, design, screened) | {"weights": weights}
        if settings["sparse"] is not None:
            _check_sparse(method, weights)
        dtype = runtime.working_dtype()
        arrays = {k: np.asarray(v, dtype) for k, v in settings.items() if v is not None}
        if isinstance(tastes.normal.covariance, Independent) and len(tastes.random) > 1:
            arrays["independent"] = np.ones((), bool)
        quick = LinearHouseholds.of(coded.composition, design) if shortcuts else None
        return (
            quick or (Screeners if screens else ChoiceHouseholds).of(coded.composition, design),
            Hierarchy(**arrays),
            screened,
        )


def _check_sparse(method: str, weights: Vector | None) -> None:
    if method != "gibbs":
        raise DchoiceError(
            "A sparse mixture needs method='gibbs', which puts each household in a component. "
            "NUTS and `numpyro_model` cannot follow shares that are all but zero."
        )
    if weights is not None and not are_counts(weights):
        raise DchoiceError(
            "Survey weights give a pseudo-posterior, which cannot weigh one number of components "
            "against another. Drop the weights, or the sparse `concentration`."
        )


def _widened(
    sampled: Sampled, coded: CodedModel, drawn: Draws, stage: TwoStep, rng: np.random.Generator
) -> Sampled:
    """The draws, each with an error of the first stage in its means and common parameters.

    Households' own draws lack it, so they are no longer paired with the common ones.
    """
    one = dataclasses.replace(coded, composition=coded.composition.of_one_class())
    places, means = Places.of(one.composition), drawn["means"]
    theta = thetas_of(
        one,
        drawn
        | {
            "means": (drawn["shares"][..., None] * means).sum(-2, keepdims=True),
            "factors": drawn["factors"][..., :1, :, :],
        },
    )
    moving = np.concatenate([places.means, places.common])
    added = stage.covariance(
        one.composition, theta.mean(axis=0), np.eye(places.size)[:, moving], None
    )
    # Each error has its opposite too, which leaves the posterior means as they were.
    count, covariance = math.prod(means.shape[:2]), added[np.ix_(moving, moving)]
    errors = rng.multivariate_normal(0 * moving, covariance, -(-count // 2), check_valid="ignore")
    errors = rng.permutation(np.concatenate([errors, -errors])[:count]).reshape(
        *means.shape[:2], -1
    )
    of_means, of_common = np.split(errors, [len(places.means)], axis=-1)
    drawn = drawn | {"means": means + of_means[:, :, None], "common": drawn["common"] + of_common}
    values, thetas = summaries(coded, drawn), thetas_of(coded, drawn)
    return dataclasses.replace(sampled, values=values, thetas=thetas, shared=None)


def _households_of(design: Design) -> tuple[Int[np.ndarray, " households"], Vector | None]:
    """Whom each of the sampler's households stands for, and its weight if any is not one.

    A whole weight counts people, who are written out after everyone's first. Survey weights are
    scaled to sum to their effective sample size (Kish 1965).
    """
    weights, everyone = design.weights, np.arange(len(design.weights))
    if not are_counts(weights):
        is_even = np.allclose(weights, weights[0])
        return everyone, None if is_even else weights * weights.sum() / (weights @ weights)
    if (members := written_out(weights)) is None:
        raise DchoiceError(
            f"Whole weights count people, and {weights.sum():,.0f} are too many to sample. If they "
            "are survey weights, divide them by their mean."
        )
    return members, None if weights.all() else 1.0 * (weights[members] > 0)
