"""`Custom`: a user's own likelihood, on the shared optimiser, standard errors and sweeps."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self, final

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PyTree

from dchoice import runtime
from dchoice.custom.arrays import as_arrays, clusters_of, sample_facts, without_labels
from dchoice.data.choices.copies import with_copies
from dchoice.data.choices.panel import ChoicePanel, grid_of
from dchoice.errors import DchoiceError, check_option, check_seed, collected_warnings, warn
from dchoice.estimation.attempts import Attempt, Given, Record
from dchoice.estimation.estimate import estimate, record_starts
from dchoice.estimation.inference.outcome import Estimate
from dchoice.estimation.likelihood import Likelihood, Theta
from dchoice.estimation.parameters import Each, Parameters
from dchoice.estimation.pytrees import Slotted, filled, label_of, slotted
from dchoice.estimation.search.bounds import Bounds
from dchoice.estimation.search.compiled_fits import Found
from dchoice.estimation.search.restriction import Tied
from dchoice.estimation.staging import Stage, stage
from dchoice.kernels.draws import simulation_rng
from dchoice.results.fit import Fit
from dchoice.results.result import restore
from dchoice.runtime.pins import Pin
from dchoice.spec import Spec, own_copy
from dchoice.tables import Notes

_DOMAINS = ("real", "positive", "unit", "correlation")


def _as_start(start: PyTree) -> PyTree:
    """Values by label as a dictionary, and a lone array as a copy."""
    if isinstance(start, np.ndarray):
        return start.copy()
    return start.to_dict() if isinstance(start, pd.Series) else own_copy(start)


@final
class Custom(Spec):
    """A model given by its log-likelihood.

    Args:
        loglik: A JAX function of the parameters, in the form of `start`, and the data, which
            returns one term for each independent unit. The data are arrays in a dictionary or any
            other pytree. A frame becomes a dictionary of its numeric columns, and a `ChoicePanel`
            padded arrays: `data["price"]`, `data.available`, `data.chosen` and `data.mask`.
        start: Each parameter's label and starting value; or any pytree of numbers and arrays,
            such as an equinox module, whose paths are the labels.
        domains: By label, or by an array's path: "positive", "unit" (between 0 and 1) or
            "correlation". Others are real, or as `dc.parameter` declares them.
        simulator: For `simulate` and sweeps, a function of the parameters, the data and a NumPy
            generator, which returns new data.

    Examples:
        >>> import numpy as np
        >>> model = dc.Custom(lambda p, y: -((y - p["mean"]) ** 2) / 2, start={"mean": 0.0})
        >>> model.fit(np.array([1.0, 2.0, 6.0])).params.round(3).to_dict()
        {'mean': 3.0}
    """

    loglik: Callable[[PyTree, Any], Array] | None
    start: PyTree = eqx.field(converter=_as_start)
    domains: Mapping[str, str] | None = eqx.field(default=None, converter=own_copy)
    simulator: Callable[[PyTree, Any, np.random.Generator], Any] | None = None

    def __check_init__(self) -> None:
        _CodedCustom(self)

    def _stored(self) -> "Custom":
        coded = _CodedCustom(self)
        if coded.template is None:
            return dataclasses.replace(self, loglik=None, simulator=None)
        values = coded.parameters.natural(coded.start).tolist()
        return Custom(None, dict(zip(coded.domains, values, strict=True)), coded.domains)

    def _completed(self, like: Self) -> Self:
        if not isinstance(like, Custom) or _CodedCustom(like).domains != _CodedCustom(self).domains:
            raise DchoiceError(
                "`like` has other parameters or domains than the saved fit. Pass its own dc.Custom."
            )
        return like

    def likelihood(self, data: Any, seed: int = 0) -> Likelihood:
        """The log-likelihood as a pure function of theta, in JAX's current precision.

        It has no draws, so `seed` changes nothing.
        """
        if not callable(self.loglik):
            raise DchoiceError(
                "This model has no `loglik` function; a saved fit does not keep it. Open the file "
                "with dc.load(path, like=model)."
            )
        coded, dtype = _CodedCustom(self), runtime.working_dtype()
        template, start = jax.device_put((coded.template, coded.start.astype(dtype)))
        function, arrays = _Function(template, self.loglik, coded.parameters), as_arrays(data)
        pin = Pin.of("`loglik`", _terms, function, arrays, start)
        count = len(_pinned_terms.eval_shape(pin, function, arrays, start))
        weights = grid_of(data).weights if isinstance(data, ChoicePanel) else np.ones(count)
        if count != len(weights):
            raise DchoiceError(
                f"`loglik` must return one term for each of the panel's {len(weights)} people, "
                f"not {count}. Sum over each person's occasions."
            )
        weights = jax.device_put(weights.astype(dtype))
        blank = _CustomLikelihood(coded.parameters, start, start, weights, function, arrays, pin)
        units = _units(blank.terms_and_scores(start)[1], weights)
        return dataclasses.replace(blank, scale=jax.device_put(units))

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
        cluster: str | None = None,
        max_iterations: int = 500,
        device: runtime.Device = None,
    ) -> Fit:
        """Estimate the model by maximum likelihood; the options are those of `Logit.fit`.

        Unless the data are a panel, `cluster` names a column with one value for each term.
        The work in your function is not known, so by default it takes any accelerator.
        """
        options: dict[str, Any] = {"fixed": fixed, "tied": tied, "bounds": bounds}
        options |= {"seed": check_seed(seed), "max_iterations": max_iterations}
        with runtime.placed(device, np.inf), runtime.precision(dtype):
            likelihood = self.likelihood(without_labels(data, cluster))
            if cluster is not None:
                options["clusters"] = clusters_of(data, cluster, np.asarray(likelihood.weights))
            with collected_warnings():
                rough = estimate(
                    likelihood, progress=progress, start=start, starts=starts, **options
                )
            # Units from a poor start would mislead the diagnostics, so they are taken again.
            theta = rough.theta.astype(dtype)
            units = _new_units(likelihood.terms_and_scores(theta)[1], likelihood, theta)
            likelihood = dataclasses.replace(likelihood, scale=jax.device_put(units))
            reached = pd.Series(rough.values, rough.labels).drop(rough.diagnostics["boundary"])
            result = estimate(likelihood, progress=False, start=reached.to_dict(), **options)
        result.diagnostics["iterations"] += rough.diagnostics["iterations"]
        tried = rough.diagnostics["start_logliks"], rough.diagnostics["starts_agreeing"]
        for message in record_starts(result, *tried):
            warn(message)
        return _fit(self, result, len(likelihood.weights), seed, data, cluster)

    def simulate(
        self, params: Mapping[str, float], data: Any, seed: int = 0, *, copies: bool | None = None
    ) -> Any:
        """New data from `simulator`. `copies` is as for `Model.simulate`."""
        if self.simulator is None:
            raise DchoiceError("This model has no `simulator`. Pass one to dc.Custom.")
        if isinstance(data, ChoicePanel):
            data = ChoicePanel(with_copies(grid_of(data), wanted=copies))
        return self.simulator(self.pytree(params), data, simulation_rng(check_seed(seed)))

    def pytree(self, params: Mapping[str, float]) -> PyTree:
        """Values by label, such as a fit's `params`, in the form of `start`."""
        coded = _CodedCustom(self)
        theta = coded.parameters.unconstrained(params)
        return dict(params) if coded.template is None else filled(coded.template, theta)


def _units(scores: Float[Any, "terms size"], weights: Float[Any, " terms"]) -> Theta:
    """For each parameter, the change that moves a typical unweighted term by about one."""
    scores, weights = np.asarray(scores), np.asarray(weights)
    squares = scores**2 / np.where(weights > 0, weights, 1)[:, None]
    sizes = np.sqrt(squares.mean(axis=0) / weights.mean())
    return 1 / np.where(np.isfinite(sizes) & (sizes > 1e-12), sizes, 1).astype(scores.dtype)


def _new_units(scores: Float[Any, "terms size"], likelihood: Likelihood, theta: Theta) -> Theta:
    """Under separation the scores vanish, which a cap keeps from passing for large units."""
    cap = np.maximum(np.asarray(likelihood.scale), 10 * np.abs(theta))
    return np.minimum(_units(scores, likelihood.weights), cap)


def _fit(
    model: Custom, result: Estimate, terms: int, seed: int, data: Any, cluster: str | None = None
) -> Fit:
    sample = {"observations": terms, "seed": int(seed), "cluster": cluster}
    if isinstance(data, ChoicePanel):
        sample |= sample_facts(grid_of(data))
    return Fit(_CodedCustom(model), result, sample, data)


@stage.register
def _stage(model: Custom, options: Mapping[str, Any], pilot: Any, wanted: bool) -> Stage | None:
    def attempt(data: Any, seed: int) -> Attempt:
        likelihood = model.likelihood(data)
        record = Record.of(likelihood)

        def finish(found: Found) -> Fit | None:
            units = _new_units(found.each[1], record, found.searched)
            result = dataclasses.replace(record, scale=units).estimate(found, options)
            return None if result is None else _fit(model, result, len(record.weights), seed, data)

        return Attempt(record.job(Given.of(likelihood), seed, options), finish)

    return attempt if wanted and "cluster" not in options else None


class _CodedCustom:
    """A flat dictionary keeps its own order, and has no `template`. `start` is a theta."""

    def __init__(self, model: Custom) -> None:
        start, domains = model.start, {} if model.domains is None else model.domains
        if not isinstance(domains, Mapping):
            raise DchoiceError("`domains` must give domains by label, as in {'sd': 'positive'}.")
        is_flat = isinstance(start, dict) and all(map(_is_single, start.values()))
        names = start if is_flat else [label_of(k) for k, _ in jax.tree.leaves_with_path(start)]
        for name, domain in domains.items():
            check_option("parameter in `domains`:", name, names)
            check_option("domain", domain, _DOMAINS)
        self.model, self.template = model, None
        if not is_flat:
            self.template, self.parameters, self.start = slotted(start, domains)
        elif start:
            blocks = (Each(domains.get(label, "real")) for label in start)
            self.parameters = Parameters(tuple(start), tuple(blocks))
            self.start = self.parameters.unconstrained(start, argument="start")
        if not names or not len(self.start):
            raise DchoiceError(
                "`start` must give each parameter a value, as in {'mean': 0.0}. In a module, "
                "parameters are float arrays, or fields declared by dc.parameter."
            )

    @property
    def domains(self) -> dict[str, str]:
        """That of every label."""
        return dict(zip(self.parameters.labels, self.parameters.kinds(), strict=True))

    def state(self) -> dict[str, Any]:
        return {}

    def describe(self) -> tuple[str, dict[str, str], Notes]:
        return "Maximum likelihood", {}, []

    def features(self) -> dict[str, Sequence[str]]:
        return {}

    def implied(self) -> dict[str, float]:
        return {}


def _is_single(value: Any) -> bool:
    return value is None or (jax.tree_util.all_leaves([value]) and np.ndim(value) == 0)


@restore.register
def _restore(model: Custom, state: dict) -> _CodedCustom:
    return _CodedCustom(model)


class _Function(eqx.Module):
    """It keys programs beside a pin, which sees neither callbacks nor derivative rules."""

    template: Slotted[PyTree]
    loglik: Callable = eqx.field(static=True)
    parameters: Parameters = eqx.field(static=True)


@final
class _CustomLikelihood(Likelihood):
    parameters: Parameters = eqx.field(static=True)
    start: Theta
    scale: Theta
    weights: Float[Any, " terms"]
    function: _Function
    data: PyTree
    pin: Pin = eqx.field(static=True)

    def __call__(self, theta: Theta) -> Float[Array, " terms"]:
        terms = _pinned_terms(self.pin, self.function, self.data, self._checked(theta))
        return terms * self.weights

    def _with_weights(self, weights: Float[Any, " terms"]) -> Self:
        return dataclasses.replace(self, weights=weights)


@functools.partial(jax.jit, static_argnames="pin")
def _pinned_terms(pin: Pin, function: _Function, data: PyTree, theta: Theta) -> Array:
    pin.check()
    with pin.tracing():
        return _terms(function, data, theta)


def _terms(function: _Function, data: PyTree, theta: Theta) -> Float[Array, " terms"]:
    if function.template is None:
        values = function.parameters.natural(theta)
        params = dict(zip(function.parameters.labels, values, strict=True))
    else:
        params = filled(function.template, theta)
    try:
        with jax.default_matmul_precision("highest"):
            terms = function.loglik(params, data)
    except DchoiceError:
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
        is_numpy = isinstance(error, jax.errors.JAXTypeError)
        hint = " Compute with jax.numpy, and write jnp.where in place of `if`." * is_numpy
        raise DchoiceError(f"`loglik` fails with {cause}{hint}") from error
    shape = getattr(terms, "shape", None)
    if shape is None or len(shape) != 1:
        what = f"a {type(terms).__name__}" if shape is None else f"shape {shape}"
        remedy = "Sum within each unit." if shape else "Do not sum them." * (shape == ())
        raise DchoiceError(f"`loglik` must return one term for each unit, not {what}. {remedy}")
    return terms
