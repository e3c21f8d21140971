"""Fitting a choice model by its likelihood."""

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Self

from dchoice import runtime
from dchoice.choice.coded import CodedModel
from dchoice.choice.likelihood.ghk import ProbitKernel, TransitionMoments
from dchoice.choice.likelihood.panel import panel_likelihood
from dchoice.choice.likelihood.screening import doubts_of_sign, screen
from dchoice.choice.models.reporting import FitBuilder, usual_starts
from dchoice.choice.models.sampling import SampledModel
from dchoice.choice.part import Theta
from dchoice.choice.results.fit import ChoiceFit
from dchoice.choice.shortcuts import forms
from dchoice.data.choices.panel import ChoicePanel, grid_of
from dchoice.data.coding.design import Design
from dchoice.errors import DchoiceError, check_option, kept_warnings, warn_of_ignored
from dchoice.estimation.descent import descended
from dchoice.estimation.estimate import estimate
from dchoice.estimation.panel import PanelLikelihood
from dchoice.estimation.search.bounds import Bounds
from dchoice.estimation.search.minibatch import Minibatches
from dchoice.estimation.search.restriction import Tied, followers
from dchoice.estimation.simulated_moments import Predictions
from dchoice.spec import warn_of_idle

if TYPE_CHECKING:
    import optax


class LikelihoodModel(SampledModel):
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
        tied: Tied = None,
        bounds: Bounds = None,
        starts: int | None = None,
        dtype: str = "float64",
        cluster: str | None = None,
        max_iterations: int = 500,
        batch_size: int | None = None,
        device: runtime.Device = None,
        devices: int | None = None,
        optimizer: "optax.GradientTransformation | None" = None,
        minibatch: int = 256,
        epochs: int = 5,
        shortcuts: bool = True,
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
            tied: Groups of labels that are estimated as one, as in [["sd[a]", "sd[b]"]].
            bounds: By label, the lowest and the highest natural value; None leaves an end open.
            starts: How many starts to try, the later ones at random; the best is kept. By
                default one, and for a mixture several, or more until enough agree on the best.
            dtype: "float64" or "float32".
            cluster: A column with one value a person, by which standard errors are clustered.
            max_iterations: The most quasi-Newton steps from each start.
            batch_size: How many people are computed at once; by default it suits the device.
            device: "cpu", "gpu" or "tpu". By default a small fit takes the CPU, and a large one
                any accelerator.
            devices: Over how many devices the people are shared; by default all, for a large fit.
            optimizer: An optax optimiser to run on minibatches before the quasi-Newton steps.
            minibatch: The people in each of its minibatches.
            epochs: Its passes over the data.
            shortcuts: Whether a tuned form may stand in for the likelihood's definition, which
                gives the same numbers more slowly. `diagnostics["form"]` says which ran.

        Examples:
            >>> fit = dc.Logit("price + feat").fit(dc.datasets.catsup(), fixed={"feat": 1})
            >>> fit.converged, fit.n_params
            (True, 4)
        """
        model, method = self._for_method(method)
        grid = grid_of(panel)
        with kept_warnings() as of_data:
            coded, design = model._encode(grid)
            warn_of_idle(model)
            if optimizer is None:
                warn_of_ignored(
                    "there is no `optimizer`", minibatch=minibatch != 256, epochs=epochs != 5
                )
        grid.choices()
        check_option("`method`", method, ("msl", "msm"))
        held = coded.parameters.among(fixed, "fixed") + followers(coded.parameters, tied)
        if coded.parameters.among(start, "start") or held:
            values = {k: v for by in (start, fixed) if by is not None for k, v in by.items()}
            coded.composition.utility.check_values(design, grid, values)
        minibatches = None if optimizer is None else Minibatches(optimizer, minibatch, epochs)
        # To ask for so many devices is to ask for those that JAX has by default.
        work = model._fit_work(coded, design) if devices is None else math.inf
        with runtime.placed(device, work), runtime.precision(dtype):
            screened = screen(coded, design, grid, held)
            first_stage = model._first_stage(coded, design)
            signs = doubts_of_sign(coded, screened, held)
            if optimizer is not None or coded.composition.has_network:
                devices = 1  # Minibatches are one computation.
            kernel = model._kernel(coded, shortcuts)
            report = FitBuilder(coded, design, panel, kernel, seed, cluster, signs)
            given = coded, kernel, design, screened, seed
            is_plain = method == "msl" and (optimizer, batch_size, devices) == (None,) * 3
            is_quick = is_plain and shortcuts and len(runtime.devices()) == 1
            likelihood: Any = forms.for_a_fit(*given) if is_quick else None
            likelihood = likelihood or panel_likelihood(*given, batch_size, devices)
            coarse_start = forms.starts_coarse(coded, kernel, design)
            form = forms.name_of(kernel, likelihood)
            del design, screened, given
            if coded.composition.has_network:
                refused: dict[str, object] = {"bounds": bounds, "cluster": cluster}
                refused |= {"starts": (starts or 1) > 1, "method": method != "msl"}
                maximum = descended(likelihood, minibatches, seed, start, fixed, tied, refused)
                return report.fit(maximum, of_data, form)
            maximum = estimate(
                likelihood,
                seed=seed,
                progress=progress,
                start=start,
                fixed=fixed,
                tied=tied,
                bounds=bounds,
                starts=usual_starts(coded, kernel) if starts is None else starts,
                search_on=starts is None,
                max_iterations=max_iterations,
                clusters=report.clusters,
                minibatches=minibatches,
                moments=_moments(likelihood) if method == "msm" else None,
                first_stage=first_stage,
                advice=report.advice,
                coarse_start=coarse_start,
                is_quasi=report.is_quasi,
            )
            used = {group.data.x.device for group in getattr(likelihood, "groups", ())}
            return report.fit(maximum, of_data, form, len(used) or 1)

    def _fit_work(self, coded: CodedModel, design: Design) -> float:
        """See `runtime.placed`."""
        kernel = self._kernel(coded)
        cost = kernel.cost(len(design.alternatives)).evaluation * (len(coded.class_names) or 1)
        return runtime.fit_work(len(design.chosen) * cost, len(coded.parameters.labels))

    def _for_method(self, method: str) -> tuple[Self, str]:
        """The model and the estimator that a `method` stands for."""
        return self, method

    def _first_stage(self, coded: CodedModel, design: Design) -> Callable[[Theta], Any] | None:
        """What a first stage brings to the errors at theta, if there is one."""
        return None


def _moments(likelihood: PanelLikelihood) -> Predictions:
    """The transition probabilities that the method of simulated moments matches."""
    if not isinstance(likelihood.kernel, ProbitKernel):
        raise DchoiceError(
            "This model is fitted by likelihood only: simulated moments are for a probit without "
            "classes or a penalty. Leave `method` out."
        )
    return TransitionMoments(likelihood)
