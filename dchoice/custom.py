"""`Custom`: a user's own likelihood, on the shared optimiser, standard errors and sweeps."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PyTree

from dchoice import runtime
from dchoice.errors import DchoiceError, check_option, check_seed, collected_warnings
from dchoice.estimation.attempts import Attempt, Given, Record
from dchoice.estimation.estimate import estimate
from dchoice.estimation.inference.outcome import Estimate
from dchoice.estimation.likelihood import Likelihood, Theta
from dchoice.estimation.parameters import Each, Parameters
from dchoice.estimation.search.bounds import Bounds
from dchoice.estimation.search.compiled_fits import Found
from dchoice.estimation.search.restriction import Tied
from dchoice.estimation.staging import Stage, stage
from dchoice.kernels.draws import simulation_rng
from dchoice.results.fit import Fit
from dchoice.results.result import restore
from dchoice.spec import Spec, own_copy
from dchoice.tables import Notes

_DOMAINS = ("real", "positive", "unit", "correlation")


@final
class Custom(Spec):
    """A model given by its log-likelihood.

    Args:
        loglik: A JAX function of a dictionary of parameters and the data, which returns one term
            for each independent unit. The data are arrays in a dictionary or any other pytree; a
            frame becomes a dictionary of its numeric columns.
        start: Each parameter's label and starting value.
        domains: By label: "positive", "unit" (between 0 and 1) or "correlation". Others are real.
        simulator: For `simulate` and sweeps, a function of the parameters, the data and a NumPy
            generator, which returns new data.

    Examples:
        >>> import numpy as np
        >>> model = dc.Custom(lambda p, y: -((y - p["mean"]) ** 2) / 2, start={"mean": 0.0})
        >>> model.fit(np.array([1.0, 2.0, 6.0])).params.round(3).to_dict()
        {'mean': 3.0}
    """

    loglik: Callable[[dict[str, Array], Any], Array] | None
    start: Mapping[str, float] = eqx.field(converter=own_copy)
    domains: Mapping[str, str] | None = eqx.field(default=None, converter=own_copy)
    simulator: Callable[[dict[str, float], Any, np.random.Generator], Any] | None = None

    def __check_init__(self) -> None:
        if not isinstance(self.start, Mapping) or not self.start:
            raise DchoiceError("`start` must give each parameter a value, as in {'mean': 0.0}.")
        for label, domain in (self.domains or {}).items():
            check_option("parameter in `domains`:", label, self.start)
            check_option("domain", domain, _DOMAINS)
        _CodedCustom(self).parameters.unconstrained(self.start, argument="start")

    def _stored(self) -> Self:
        return dataclasses.replace(self, loglik=None, simulator=None)

    def _completed(self, like: Self) -> Self:
        return dataclasses.replace(self, loglik=like.loglik, simulator=like.simulator)

    def likelihood(self, data: Any, seed: int = 0) -> Likelihood:
        """The log-likelihood as a pure function of theta, in JAX's current precision.

        It has no draws, so `seed` changes nothing.
        """
        if not callable(self.loglik):
            raise DchoiceError("This model has no `loglik` function; a saved fit does not keep it.")
        if isinstance(data, pd.DataFrame):
            data = {str(k): v.to_numpy() for k, v in data.select_dtypes(["number", "bool"]).items()}
        parameters = _CodedCustom(self).parameters
        dtype = runtime.working_dtype()
        start = parameters.unconstrained(self.start).astype(dtype)
        blank = _CustomLikelihood(
            data=jax.device_put(data),
            start=start,
            scale=start,
            weights=start,
            loglik=self.loglik,
            parameters=parameters,
        )
        shape = jax.eval_shape(lambda own: own(own.start), blank).shape
        if len(shape) != 1:
            raise DchoiceError(
                f"`loglik` must return one term for each unit, not shape {shape}. Do not sum them."
            )
        arrays = jax.device_put(
            (start, _units(blank.terms_and_scores(start)[1]), np.ones(shape, dtype))
        )
        return eqx.tree_at(lambda own: (own.start, own.scale, own.weights), blank, arrays)

    def fit(
        self,
        data: Any,
        seed: int = 0,
        progress: bool = True,
        *,
        start: Mapping[str, float] | None = None,
        fixed: Mapping[str, float] | None = None,
        tied: Tied = None,
        bounds: Bounds = None,
        starts: int = 1,
        dtype: str = "float64",
        max_iterations: int = 500,
        device: runtime.Device = None,
    ) -> Fit:
        """Estimate the model by maximum likelihood; the options are those of `Logit.fit`.

        The work in your function is not known, so by default it takes any accelerator.
        """
        options: dict[str, Any] = {
            "seed": check_seed(seed),
            "fixed": fixed,
            "tied": tied,
            "bounds": bounds,
            "max_iterations": max_iterations,
        }
        with runtime.placed(device, np.inf), runtime.precision(dtype):
            likelihood = self.likelihood(data)
            with collected_warnings():
                rough = estimate(
                    likelihood, progress=progress, start=start, starts=starts, **options
                )
            # Units from a poor start would mislead the diagnostics, so they are taken again.
            theta = rough.theta.astype(dtype)
            units = _new_units(likelihood.terms_and_scores(theta)[1], likelihood.scale, theta)
            likelihood = eqx.tree_at(lambda own: own.scale, likelihood, jax.device_put(units))
            reached = dict(zip(rough.labels, rough.values, strict=True))
            found = estimate(
                likelihood,
                progress=False,
                start={k: v for k, v in reached.items() if k not in rough.diagnostics["boundary"]},
                **options,
            )
        found.diagnostics["iterations"] += rough.diagnostics["iterations"]
        return _fit(self, found, likelihood, seed, data)

    def simulate(self, params: Mapping[str, float], data: Any, seed: int = 0) -> Any:
        """New data from `simulator`."""
        if self.simulator is None:
            raise DchoiceError("This model has no `simulator`. Pass one to dc.Custom.")
        _CodedCustom(self).parameters.unconstrained(params)
        return self.simulator(dict(params), data, simulation_rng(check_seed(seed)))


def _units(scores: Float[Any, "terms size"]) -> Theta:
    """For each parameter, the change that moves a typical term by about one."""
    sizes = np.sqrt((np.asarray(scores) ** 2).mean(axis=0))
    return 1 / np.where(np.isfinite(sizes) & (sizes > 1e-12), sizes, 1).astype(scores.dtype)


def _new_units(scores: Float[Any, "terms size"], old: Theta, theta: Theta) -> Theta:
    """Under separation the scores vanish, which a cap keeps from passing for large units."""
    return np.minimum(_units(scores), np.maximum(np.asarray(old), 10 * np.abs(theta)))


def _fit(model: Custom, found: Estimate, likelihood: Likelihood, seed: int, data: Any) -> Fit:
    sample = {"observations": len(likelihood.weights), "seed": int(seed), "cluster": None}
    return Fit(_CodedCustom(model), found, sample, data)


@stage.register
def _stage(model: Custom, options: Mapping[str, Any], pilot: Any, wanted: bool) -> Stage | None:
    def attempt(data: Any, seed: int) -> Attempt:
        likelihood = model.likelihood(data)
        record = Record.of(likelihood)

        def finish(found: Found) -> Fit | None:
            units = _new_units(found.each[1], record.scale, found.searched)
            result = dataclasses.replace(record, scale=units).estimate(found, options)
            return None if result is None else _fit(model, result, likelihood, seed, data)

        return Attempt(record.job(Given.of(likelihood), seed, options), finish)

    return attempt if wanted and "cluster" not in options else None


class _CodedCustom:
    def __init__(self, model: Custom) -> None:
        blocks = (Each((model.domains or {}).get(label, "real")) for label in model.start)
        self.model = model
        self.parameters = Parameters(tuple(model.start), tuple(blocks))

    def state(self) -> dict[str, Any]:
        return {}

    def describe(self) -> tuple[str, dict[str, str], Notes]:
        return "Maximum likelihood", {}, []

    def features(self) -> dict[str, Sequence[str]]:
        return {}

    def implied(self) -> dict[str, float]:
        return {}


@restore.register
def _restore(model: Custom, state: dict) -> _CodedCustom:
    return _CodedCustom(model)


@final
class _CustomLikelihood(Likelihood):
    data: PyTree
    start: Theta
    scale: Theta
    weights: Float[Any, " terms"]
    loglik: Callable = eqx.field(static=True)
    parameters: Parameters = eqx.field(static=True)

    def __call__(self, theta: Theta) -> Float[Array, " terms"]:
        values = self.parameters.natural(jnp.asarray(theta))
        with jax.default_matmul_precision("highest"):
            return self.loglik(dict(zip(self.parameters.labels, values, strict=True)), self.data)
