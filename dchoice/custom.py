"""`Custom`: a user's own likelihood, on the shared optimiser, standard errors and sweeps."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self, final

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int, PyTree

from dchoice import runtime
from dchoice.data.choices.grid import Grid
from dchoice.data.choices.panel import ChoicePanel, grid_of
from dchoice.errors import DchoiceError, check_option, check_seed, collected_warnings, unknown
from dchoice.estimation.attempts import Attempt, Given, Record
from dchoice.estimation.estimate import estimate
from dchoice.estimation.inference.outcome import Estimate
from dchoice.estimation.likelihood import Likelihood, Theta
from dchoice.estimation.parameters import Each, Parameters
from dchoice.estimation.pytrees import Slotted, filled, label_of, slotted
from dchoice.estimation.search.bounds import Bounds
from dchoice.estimation.search.compiled_fits import Found
from dchoice.estimation.search.restriction import Tied
from dchoice.estimation.staging import Stage, stage
from dchoice.io.values import numbers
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
        function, arrays = _Function(template, self.loglik, coded.parameters), _arrays(data)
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
        options: dict[str, Any] = {
            "seed": check_seed(seed),
            "fixed": fixed,
            "tied": tied,
            "bounds": bounds,
            "max_iterations": max_iterations,
        }
        with runtime.placed(device, np.inf), runtime.precision(dtype):
            likelihood = self.likelihood(_without_labels(data, cluster))
            if cluster is not None:
                options["clusters"] = _clusters(data, cluster, len(likelihood.weights))
            with collected_warnings():
                rough = estimate(
                    likelihood, progress=progress, start=start, starts=starts, **options
                )
            # Units from a poor start would mislead the diagnostics, so they are taken again.
            theta = rough.theta.astype(dtype)
            units = _new_units(likelihood.terms_and_scores(theta)[1], likelihood, theta)
            likelihood = eqx.tree_at(lambda own: own.scale, likelihood, jax.device_put(units))
            reached = dict(zip(rough.labels, rough.values, strict=True))
            found = estimate(
                likelihood,
                progress=False,
                start={k: v for k, v in reached.items() if k not in rough.diagnostics["boundary"]},
                **options,
            )
        found.diagnostics["iterations"] += rough.diagnostics["iterations"]
        return _fit(self, found, likelihood, seed, data, cluster)

    def simulate(self, params: Mapping[str, float], data: Any, seed: int = 0) -> Any:
        """New data from `simulator`."""
        if self.simulator is None:
            raise DchoiceError("This model has no `simulator`. Pass one to dc.Custom.")
        return self.simulator(self.pytree(params), data, simulation_rng(check_seed(seed)))

    def pytree(self, params: Mapping[str, float]) -> PyTree:
        """Values by label, such as a fit's `params`, in the form of `start`."""
        coded = _CodedCustom(self)
        theta = coded.parameters.unconstrained(params)
        return dict(params) if coded.template is None else filled(coded.template, theta)


@final
class PanelArrays(eqx.Module):
    """A panel as `loglik` gets it. `data["price"]` is a column, in the shape of `available`.

    A column is zero for the outside option, and wherever nothing is on offer. An occasion that
    only pads offers the first alternative alone, which is chosen, so its probability is one.

    Attributes:
        traits: The columns that have one value a person.
        mask: Which occasions are real.
        answers: Any ranks, counts, or 1 for the best and 2 for the worst; zero is no answer.
    """

    columns: dict[str, Float[Array, "people occasions alternatives"]]
    traits: dict[str, Float[Array, " people"]]
    available: Bool[Array, "people occasions alternatives"]
    chosen: Bool[Array, "people occasions alternatives"]
    mask: Bool[Any, "people occasions"]
    answers: Int[Array, "people occasions alternatives"] | None
    # The columns that are not all numbers, each with what is wrong.
    faults: tuple[tuple[str, str], ...] = eqx.field(static=True)

    def __getitem__(self, name: str) -> Float[Array, "people occasions alternatives"]:
        if fault := dict(self.faults).get(name):
            raise DchoiceError(fault)
        if name not in self.columns:
            raise unknown("column", name, self.columns)
        return self.columns[name]


def _padded(grid: Grid) -> PanelArrays:
    lengths, places = grid.occasions.lengths, np.arange(len(grid.alternatives))
    mask, cells = np.arange(lengths.max()) < lengths[:, None], np.flatnonzero(grid.inside)
    owners = grid.occasions.person[cells // len(places)]

    def padded(rows: np.ndarray, padding: Any = 0) -> Any:
        array = np.full((*mask.shape, len(places)), padding, rows.dtype)
        array[mask] = rows
        return array

    columns, traits, faults = {}, {}, {}
    for name in grid.columns:
        column, rows = grid.at(name, cells), np.zeros(grid.available.shape)
        if column.dtype.kind in "mM":
            faults[name] = f"Column {name!r} holds times. Turn them into numbers, such as days."
            continue
        try:
            values = numbers(column, name, lambda row: grid.where(cells[row]))
        except DchoiceError as error:
            faults[name] = str(error)
            continue
        by_person: Any = np.full(len(lengths), np.nan)
        rows.flat[cells], by_person[owners] = values, values
        columns[name] = padded(rows)
        if (by_person[owners] == values).all() and not np.isnan(by_person).any():
            traits[name] = by_person
    return PanelArrays(
        columns,
        traits,
        padded(grid.available, places == 0),
        padded(grid.choices()[:, None] == places, places == 0),
        mask,
        None if grid.answers is None else padded(grid.answers),
        tuple(faults.items()),
    )


def _arrays(data: Any) -> PyTree:
    """The data as `loglik` gets them."""
    if isinstance(data, ChoicePanel):
        data = _padded(grid_of(data))
    elif isinstance(data, pd.DataFrame):
        data = {str(k): v.to_numpy() for k, v in data.select_dtypes(["number", "bool"]).items()}
    try:
        return jax.device_put(data)
    except TypeError as error:
        raise DchoiceError(
            "The data must be a ChoicePanel, a frame, or NumPy arrays of numbers in a dictionary "
            f"or another pytree. {str(error)[:300]}"
        ) from None


def _without_labels(data: Any, cluster: str | None) -> Any:
    """A dictionary without its clusters, if they are text or dates, which JAX cannot hold."""
    if isinstance(data, dict) and isinstance(cluster, str):
        is_numeric = np.asarray(data.get(cluster, 0)).dtype.kind in "biuf"
        return data if is_numeric else {k: v for k, v in data.items() if k != cluster}
    return data


def _clusters(data: Any, name: str, terms: int) -> Int[np.ndarray, " terms"]:
    if not isinstance(name, str) or not isinstance(data, ChoicePanel | pd.DataFrame | Mapping):
        raise DchoiceError("`cluster` must name a column of a panel, a frame or a dictionary.")
    if isinstance(data, ChoicePanel):
        labels = np.asarray(grid_of(data).by_person(name, "a cluster"))
    else:
        check_option("column", name, data)
        labels = np.asarray(data[name])
    if labels.shape != (terms,):
        raise DchoiceError(
            f"Column {name!r} has shape {labels.shape}, and clustering needs one value for each "
            f"of the {terms} terms of `loglik`."
        )
    codes, distinct = pd.factorize(labels)
    if codes.min() < 0:
        raise DchoiceError(f"Column {name!r} is missing for term {codes.argmin()}. Fill it in.")
    if len(distinct) < 2:
        raise DchoiceError(f"Column {name!r} has a single value; clustering needs many.")
    return codes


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
    model: Custom,
    found: Estimate,
    likelihood: Likelihood,
    seed: int,
    data: Any,
    cluster: str | None = None,
) -> Fit:
    sample = {"observations": len(likelihood.weights), "seed": int(seed), "cluster": cluster}
    if isinstance(data, ChoicePanel):
        sample |= _sample_facts(grid_of(data))
    return Fit(_CodedCustom(model), found, sample, data)


def _sample_facts(grid: Grid) -> dict[str, Any]:
    """As for a choice model, weights that are not all whole count no people."""
    weights, counts_people = grid.weights[grid.occasions.person], not (grid.weights % 1).any()
    counts = grid.answers if grid.response == "counts" else None
    repeats = (weights > 0) * (1 if counts is None else counts.sum(axis=1))
    return {
        "people": int(np.count_nonzero(grid.weights)),
        "observations": float(weights @ repeats if counts_people else repeats.sum()),
        "weight_unit": 1.0 if counts_people else float(weights[weights > 0].mean()),
    }


@stage.register
def _stage(model: Custom, options: Mapping[str, Any], pilot: Any, wanted: bool) -> Stage | None:
    def attempt(data: Any, seed: int) -> Attempt:
        likelihood = model.likelihood(data)
        record = Record.of(likelihood)

        def finish(found: Found) -> Fit | None:
            units = _new_units(found.each[1], record, found.searched)
            result = dataclasses.replace(record, scale=units).estimate(found, options)
            return None if result is None else _fit(model, result, likelihood, seed, data)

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
        blocks: Any = self.parameters.blocks
        kinds = (block.kind for block in blocks for _ in range(block.size))
        return dict(zip(self.parameters.labels, kinds, strict=True))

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
