"""A user's own term: what is wrong with it, and which properties its code has.

It is tried on made-up numbers, so all of this is known before a likelihood compiles.
"""

import dataclasses
import functools
import math
import numbers
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from dchoice.choice.part import Description
from dchoice.choice.terms.base import RULE, Occasion, Term
from dchoice.choice.terms.bound import Bound, Mechanism, Setting
from dchoice.choice.terms.inventory import EFFECT
from dchoice.data.choices.grid import Grid
from dchoice.data.choices.quantities import QUANTITIES
from dchoice.data.coding.design import Coding
from dchoice.data.coding.formulas import READS
from dchoice.errors import DchoiceError, check_count, listing, unknown
from dchoice.estimation.parameters import Each
from dchoice.runtime.pins import Pin
from dchoice.spec import as_names

# A column's values at which a term is tried for jumps.
_SWEEP = np.geomspace(1e-4, 1e6, 4000)
# What is added to a utility, to see a rule's answers move.
_LEVELS = np.array([0, -10, -3, -1, 1, 3, 10])
_PENALISED = (
    "The penalty of {} acts as a prior, so the estimates and their errors include it. "
    "Log-likelihoods do not, so their tests and criteria are only a guide."
)


def as_terms(value: Any) -> tuple[Term, ...]:
    """A model's `terms`, checked."""
    terms = tuple(value) if isinstance(value, list | tuple) else () if value is None else (value,)
    for term in terms:
        if isinstance(term, type) and issubclass(term, Term):
            raise DchoiceError(f"`terms` takes instances. Write {term.__name__}().")
        if getattr(term, "_stage", None) == RULE:
            raise DchoiceError(f"{type(term).__name__} is a dc.Rule. Pass it as `rule`.")
        if not isinstance(term, Term):
            raise DchoiceError(
                f"`terms` takes instances of subclasses of dc.Term, not {term!r}. Loyalty, "
                "learning and inventory have keywords of their own."
            )
        check_declared(term)
    return terms


def check_declared(term: Term) -> None:
    """Refuse faulty `coefficients`, `normals` or `reads`."""
    name, starts = type(term).__name__, term.coefficients
    is_named = isinstance(starts, Mapping) and all(isinstance(key, str) for key in starts)
    if not is_named or not all(map(_is_number, starts.values())):
        raise DchoiceError(
            f"{name}.coefficients must give each name a start, as in {{'boredom': 0.0}}."
        )
    check_count(f"{name}.normals", term.normals, least=0)
    as_names(term.reads)


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and math.isfinite(value)


@dataclasses.dataclass(frozen=True, eq=False)
class OwnTerm(Mechanism):
    """One of a model's `terms`, and its place among them."""

    term: Term
    place: int

    @property
    def name(self) -> str:
        """That of its class."""
        return type(self.term).__name__

    @property
    def _kinds(self) -> dict[str, str]:
        term = self.term
        present = {
            "own term": True,
            "updated": type(term).update is not Term.update,
            "normals": term.normals,
            "calendar": term.calendar,
            "penalty": type(term).penalty is not Term.penalty,
        }
        return {kind: self.name for kind, holds in present.items() if holds}

    @property
    def _roles(self) -> dict[str, list[str]]:
        return {READS: [f"`{name}`" for name in as_names(self.term.reads)]}

    def _check_columns(self, grid: Grid) -> None:
        for name in as_names(self.term.reads):
            if not grid.has(name):
                raise unknown(f"column in {self.name}.reads:", name, grid.columns)

    def _coefficients(self, coding: Coding) -> list[str]:
        return list(self.term.coefficients)

    def _bind(self, setting: Setting) -> list[Bound]:
        term, (formulas, coding), labels = self.term, setting[:2], setting.names.labels
        read = zip(formulas.columns(READS), formulas.span(coding, READS), strict=True)
        columns = {name: place for name, place in read if name in as_names(term.reads)}
        try:
            meets = {"units": coding.response == QUANTITIES, "stock": EFFECT in labels}
            met = tuple(name for name, is_there in meets.items() if is_there)
            part = setting.bind(term, Description(), labels, columns, meets=met)
        except DchoiceError as error:
            raise DchoiceError(f"In {self.name}: {error}") from None
        trial = _Trial.of(part, len(coding.alternatives))
        pin = Pin.of(self.name, functools.partial(_outcome, part), trial)
        with pin.tracing():
            seen = part.coefficients, part.columns, part.outside, part.meets
            traced = _properties(pin, tuple(term.coefficients), seen)
            if "penalty" in self._kinds and not np.isfinite(np.asarray(term.penalty())):
                raise _fault(term, "penalty", "gives no finite number at the start.")
        coding.remember(f"term {self.place}", self.name, traced.numbers)
        names = [*term.coefficients, *part.about.labels]
        is_unit = [k == Each("unit", k.size) for k in part.about.blocks for _ in range(k.size)]
        about = dataclasses.replace(
            part.about,
            facts={} if part.is_rule else {f"Term {self.place + 1}": self.name},
            notes=[_PENALISED.format(self.name)] * ("penalty" in self._kinds),
            features={f"the term {self.name}": names},
            guesses={labels.index(name): start for name, start in term.coefficients.items()},
            valued={labels.index(name): columns for name, columns in traced.valued.items()},
            reads=traced.reads,
            jumps=traced.jumps,
            is_additive=traced.is_additive,
            tells_apart=traced.tells_apart,
            lacks=f"value of {self.name}" * traced.goes_by_place,
            prior=(np.where(is_unit, 0, part.about.start), 10.0),
        )
        work = 1 + math.isqrt(part.size)
        return [dataclasses.replace(part, about=about, pin=pin, work=work, **traced.fields)]


class _Trial(NamedTuple):
    """Made-up arguments for a term's methods. The last alternative is absent."""

    theta: Float[Any, " size"]
    beta: dict[str, Float[Any, ""]]
    columns: dict[str, Float[Any, " alternatives"]]
    utility: Float[Any, " alternatives"]
    available: Bool[Any, " alternatives"]
    bought: Bool[Any, " alternatives"]
    wait: Float[Any, ""]
    normals: Float[Any, " normals"]

    @classmethod
    def of(cls, part: Bound, alternatives: int) -> "_Trial":
        places, uniform = np.arange(alternatives), np.random.default_rng(0).uniform
        return cls(
            uniform(0.1, 0.6, part.size),
            {name: uniform(0.2, 0.8, ()) for name, _ in part.coefficients},
            {name: uniform(1, 2, alternatives) for name, _ in part.columns},
            uniform(0.2, 1, alternatives),
            places < max(alternatives - 1, 2),
            places == 0,
            np.array(1.5),
            uniform(-1, 1, part.normals),
        )


class _Outcome(NamedTuple):
    """A term's states and utilities on three occasions, and its penalty.

    A rule's `utilities` are its log probabilities or its units, and the `rest` is all else.
    """

    states: list[PyTree]
    utilities: Float[Array, "3 alternatives"]
    penalty: Float[Array, ""]
    rest: list[Array]


def _outcome(part: Bound, trial: _Trial) -> _Outcome:
    term, count = dataclasses.replace(part, first=0).at(trial.theta), len(trial.utility)
    wait, normals = trial.wait if part.calendar else None, trial.normals if part.normals else None
    x = Occasion(trial.columns, trial.available, jnp.arange(count) != part.outside, wait, normals)
    is_of_units, stock = "units" in part.meets, trial.wait if "stock" in part.meets else None
    x = dataclasses.replace(x, stock=stock if part.is_rule else None)

    def result_of(method: str, *arguments: PyTree) -> PyTree:
        try:
            return jax.tree.map(jnp.asarray, getattr(term, method)(*arguments))
        except Exception as error:
            raise _fault(term, method, _explained(error, trial)) from error

    def number_of(method: str, shape: tuple[int, ...], what: str, *arguments: PyTree) -> Array:
        result = result_of(method, *arguments)
        if not isinstance(result, jax.Array) or result.shape != shape:
            raise _fault(term, method, f"must return {what}, not {_shapes(result)}.")
        return result

    states = [result_of("init", trial.beta, x)]
    for bought in (trial.bought, jnp.roll(trial.bought, 1)):
        now = dataclasses.replace(x, units=2.0 * bought if is_of_units else None)
        state = result_of("update", trial.beta, states[-1], now, bought)
        if _shapes(state) != _shapes(states[0]) or _narrows(states[0], state):
            raise _fault(
                term,
                "update",
                f"must keep the state's structure, but turns {_shapes(states[0], True)} into "
                f"{_shapes(state, True)}. Let `init` return that, as in "
                "jnp.zeros(x.available.shape).",
            )
        states.append(jax.tree.map(lambda old, new: new.astype(old.dtype), states[0], state))
    wanted = (count,), f"a utility for each alternative, of shape ({count},)"
    penalty = number_of("penalty", (), "one number")
    if not part.is_rule:
        results = [number_of("__call__", *wanted, trial.utility, trial.beta, k, x) for k in states]
        return _Outcome(states, jnp.stack(results), penalty, [])
    wanted, scalar = (
        ((count,), f"a number for each alternative, of shape ({count},)"),
        ((), "one number"),
    )
    x = dataclasses.replace(x, uniforms=jnp.linspace(0.7, 0.9, count + 1))
    main = "expected" if is_of_units else "log_probabilities"
    offer = trial.utility, trial.beta, states[-1], x
    answer = number_of("draw", *wanted, *offer) if is_of_units else 1.0 * trial.bought
    results = [number_of(main, *wanted, trial.utility, trial.beta, k, x) for k in states]
    rest = [answer, best := number_of("expected_best", *scalar, *offer)]
    for method, first in (("log_likelihood", answer * x.available), ("expenditure", best)):
        if term._defines(method):  # type: ignore[attr-defined]
            rest.append(number_of(method, *scalar, first, *offer))
    return _Outcome(states, jnp.stack(results), penalty, rest)


def _fault(term: Term, method: str, clause: str) -> DchoiceError:
    return DchoiceError(f"{type(term).__name__}.{method} {clause}")


def _explained(error: Exception, trial: _Trial) -> str:
    if isinstance(error, KeyError):
        return (
            f"asks for {error}, which is neither a column that it `reads` "
            f"({listing(trial.columns) or 'none'}) nor a coefficient ({listing(trial.beta)})."
        )
    hint = "`state` needs an `update`, `x.wait` `calendar = True`, and `x.normals` `normals`."
    hint = "" if "NoneType" not in str(error) else hint
    if isinstance(error, jax.errors.JAXTypeError):
        hint = "Compute with jax.numpy, and write jnp.where in place of `if`."
    return f"fails with {type(error).__name__}: {str(error).partition(chr(10))[0]} {hint}".strip()


def _shapes(tree: PyTree, typed: bool = False) -> str:
    def words(leaf: Array) -> str:
        return f"{leaf.dtype.name + ' of ' if typed else ''}shape {leaf.shape}"

    return repr(jax.tree.map(words, tree)).replace("'", "")


def _narrows(old: PyTree, new: PyTree) -> bool:
    pairs = zip(jax.tree.leaves(old), jax.tree.leaves(new), strict=True)
    return not all(np.can_cast(after.dtype, before.dtype, "same_kind") for before, after in pairs)


class _Properties(NamedTuple):
    """See `Description`. `fields` are those of `Bound`, and `numbers` the term's on the trial."""

    fields: dict[str, Any]
    reads: list[str]
    jumps: list[str]
    valued: dict[str, list[str]]
    is_additive: bool
    numbers: list[float]
    # Whether it tells alike alternatives apart, as with a parameter for each.
    goes_by_place: bool
    tells_apart: bool


@functools.lru_cache(maxsize=64)
@jax.enable_x64(True)
def _properties(pin: Pin, coefficients: tuple[str, ...], names: Hashable) -> _Properties:
    """Terms that compute the same from other `names` share a pin, and not these."""
    part: Bound = pin.function.args[0]  # type: ignore[attr-defined]
    trial = _Trial.of(part, len(pin.shapes[0].utility))

    def depends(result: Callable[[_Trial], PyTree], field: str, key: str | None = None) -> bool:
        """Whether a result is computed from a field of the trial, or from one of its entries."""
        axes: dict[str, Any] = dict.fromkeys(trial._fields)
        axes[field] = {k: 0 if k == key else None for k in getattr(trial, field)} if key else 0
        stacked = jax.vmap(lambda: trial, out_axes=_Trial(**axes), axis_size=1)
        unstacked = jax.vmap(result, (_Trial(**axes),), None, axis_size=1)
        try:
            jax.eval_shape(lambda: unstacked(stacked()))
        except ValueError:
            return True
        return False

    def utilities(at: _Trial) -> Array:
        return _outcome(part, at).utilities

    def states(at: _Trial) -> PyTree:
        return _outcome(part, at).states

    def slope(name: str, at: _Trial) -> Array:
        return jax.jacfwd(lambda b: utilities(at._replace(beta=at.beta | {name: b})))(at.beta[name])

    def is_linear_in(name: str) -> bool:
        return not depends(lambda at: (states(at), slope(name, at)), "beta", name)

    def jumps_in(name: str) -> bool:
        """Whether utility moves by more than its slopes allow, between two values of a column."""

        def along(value: Array) -> Array:
            column = jnp.where(trial.bought, value, trial.columns[name])
            return utilities(trial._replace(columns=trial.columns | {name: column})).ravel()

        swept = jax.jit(jax.vmap(lambda value: jax.jvp(along, (value,), (1.0,))))
        levels, slopes = jax.device_get(swept(_SWEEP))
        with np.errstate(all="ignore"):
            allowed = 2 * (abs(slopes[1:]) + abs(slopes[:-1])) * np.diff(_SWEEP)[:, None]
            return (abs(np.diff(levels, axis=0)) > allowed + 1e-6 * (1 + abs(levels[1:]))).any()

    reads = [name for name in trial.columns if depends(utilities, "columns", name)]
    valued = {
        name: [k for k in reads if depends(functools.partial(slope, name), "columns", k)]
        for name in coefficients
        if not part.is_rule and is_linear_in(name)
    }
    run = jax.jit(utilities)
    is_real = trial.available & (np.arange(len(trial.utility)) != part.outside)
    numbers = np.asarray(run(trial))
    steps = np.arange(1.0, 1 + len(trial.utility)) ** 2
    moved = np.asarray(run(trial._replace(utility=trial.utility - steps)))
    fills = ({k: np.where(is_real, v, fill) for k, v in trial.columns.items()} for fill in range(3))
    zero, one, two = (np.asarray(run(trial._replace(columns=columns))) for columns in fills)
    # A logarithm has no value where there is no product, and its NaN would reach the gradient.
    needs_filler = not np.isfinite(zero).all() and np.allclose(one[:, is_real], two[:, is_real])
    fields = {
        "has_state": bool(jax.tree.leaves(jax.eval_shape(states, trial))),
        "follows_choices": depends(states, "bought"),
        "follows_columns": depends(states, "columns"),
        "filler": float(needs_filler),
    }
    is_additive = part.is_rule or np.allclose(numbers - moved, steps, equal_nan=False)
    apart = [_differs(run, trial, part.outside, k) for k in (trial.bought & False, trial.bought)]
    jumps, finite = [*filter(jumps_in, reads)], np.nan_to_num(numbers).ravel().tolist()
    if part.is_rule:
        columns = {k: np.where(is_real, v, fields["filler"]) for k, v in trial.columns.items()}
        _check_numbers(part, trial._replace(columns=columns))
        finite += np.nan_to_num(
            np.hstack(jax.jit(lambda at: _outcome(part, at).rest)(trial))
        ).tolist()
    return _Properties(fields, reads, jumps, valued, is_additive, finite, *apart)


def _check_numbers(part: Bound, trial: _Trial) -> None:
    """Refuse a rule that counts what is not on offer, or whose units move only by steps."""

    def results(utility: Array) -> tuple[Array, Array]:
        outcome = _outcome(part, trial._replace(utility=utility))
        if "units" not in part.meets:
            return jax.nn.softmax(outcome.utilities, where=trial.available), jnp.zeros(())
        return jnp.where(trial.available, outcome.utilities, 0), outcome.rest[2]

    # Its first two rows differ only in the utility of what is absent.
    table = trial.utility + np.vstack([~trial.available, np.outer(_LEVELS, trial.bought)])
    moved = jax.vmap(lambda utility: jax.jvp(results, (utility,), (1.0 * trial.bought,)))
    (values, logs), (slopes, _) = jax.device_get(jax.jit(moved)(table))
    main = "expected" if "units" in part.meets else "log_probabilities"
    for method, found in (("log_likelihood", logs), (main, values)):
        if not np.allclose(found[0], found[1], equal_nan=True):
            raise _fault(
                part.term,
                method if part.term._defines(method) else "draw",  # type: ignore[attr-defined]
                "depends on the utility of an alternative that is not on offer. Leave those out, "
                "as in `logs.sum(where=x.available)` or `softmax(utility, where=x.available)`.",
            )
    if main == "expected" and not slopes.any() and np.ptp(values, axis=0).max() > 0:
        raise DchoiceError(
            f"The units of {type(part.term).__name__} move with utility only by steps, so every "
            "elasticity and every error of a forecast would be zero. Give it an `expected` that "
            "is smooth, such as the sum of each count times its probability."
        )


def _differs(
    utilities: Callable[[_Trial], Array], trial: _Trial, outside: int | None, bought: np.ndarray
) -> bool:
    """Whether alternatives with the same columns differ in utility after such purchases."""
    everyone = np.ones(len(trial.utility), bool)
    columns = {name: values[0] * everyone for name, values in trial.columns.items()}
    alike = trial._replace(columns=columns, utility=0.5 * everyone, available=everyone)
    table = np.asarray(utilities(alike._replace(bought=bought)))
    table = table[:, np.arange(len(everyone)) != outside]
    return not np.allclose(table, table[:, :1], equal_nan=True)
