"""A term as a part of a model: its parameters in theta, and its methods at all the points."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Generic, NamedTuple, Self, TypeVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree, Shaped

from dchoice.choice.part import ChoiceSets, Coefficients, Description, Part, Theta, Utilities
from dchoice.choice.tastes.means import CoefficientNames
from dchoice.choice.terms.base import RULE, Occasion, Term
from dchoice.data.choices.grid import Grid
from dchoice.data.coding.design import Coding, Design
from dchoice.data.coding.formulas import Formulas
from dchoice.estimation.pytrees import Slotted, filled, slotted
from dchoice.runtime.pins import Pin

Kind = TypeVar("Kind", bound=Term)
Normals = Float[Array, "occasions normals points"]
# By name, a position, or the start and the stop of several.
Places = tuple[tuple[str, int | tuple[int, int]], ...]


class Mechanism:
    """What a model's argument stands for, before there is a sample."""

    @property
    def _kinds(self) -> dict[str, str]:
        """Its properties in the words of `choice.combinations`, each with its name in a refusal."""
        return {}

    @property
    def _roles(self) -> dict[str, list[str]]:
        """By role, the formula terms of the columns that it reads."""
        return {}

    @property
    def _constants(self) -> str:
        """For a rule, see `Formulas.constants`."""
        return "relative"

    def _check_columns(self, grid: Grid) -> None:
        """Refuse a panel that lacks what it reads."""

    def _learn(self, design: Design, grid: Grid) -> dict[str, Any]:
        """See `Coding.learned`."""
        return {}

    def _coefficients(self, coding: Coding) -> list[str]:
        """The labels of the coefficients that it adds to the formula's."""
        return []

    def _centred(self, coding: Coding) -> int:
        """For a rule, how many of those have a mean of zero; see `Means.centred`."""
        return 0

    def _bind(self, setting: "Setting") -> list["Bound"]:
        """Its terms on a sample."""
        raise NotImplementedError


class Setting(NamedTuple):
    """What a term is bound to.

    The `varying` weights differ between one person's draws: the `random` ones, or in money all.
    """

    formulas: Formulas
    coding: Coding
    names: CoefficientNames
    random: Sequence[int]
    varying: frozenset[int]

    def bind(
        self,
        term: Kind,
        about: Description,
        coefficients: Mapping[str, int | range] | Sequence[str] = (),
        columns: Mapping[str, int | range] | None = None,
        **properties: Any,
    ) -> "Bound[Kind]":
        """The term, with the coefficients and the columns of x that it sees, by name."""
        if not isinstance(coefficients, Mapping):
            coefficients = {name: self.names.labels.index(name) for name in coefficients}
        template, parameters, start = slotted(term)
        about = dataclasses.replace(
            about,
            labels=about.labels or parameters.labels,
            blocks=parameters.blocks,
            start=start / (about.scale or 1),
        )
        varying = (k for k, at in coefficients.items() if self.varying.intersection(np.r_[at]))
        outside = self.coding.outside
        return Bound(
            template,
            _places(coefficients),
            tuple(varying),
            _places(columns or {}),
            None if outside is None else self.coding.alternatives.index(outside),
            int(term.normals),
            bool(term.calendar),
            about=about,
            **properties,
        )


def _places(named: Mapping[str, int | range]) -> Places:
    return tuple((k, (v.start, v.stop) if isinstance(v, range) else v) for k, v in named.items())


def _index(place: int | tuple[int, int]) -> int | slice:
    return slice(*place) if isinstance(place, tuple) else place


class Beta(Mapping):
    """A person's coefficients by name. One that does not vary is read from `shared`."""

    def __init__(self, part: "Bound", weights: Array, shared: Array) -> None:
        self._places, self._varying = dict(part.coefficients), part.varying
        self._weights, self._shared = weights, shared

    def __getitem__(self, name: str) -> Array:
        source = self._weights if name in self._varying else self._shared
        return source[_index(self._places[name])]

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)


@final
class Bound(Part, Generic[Kind]):
    """Every array that its methods take or give ends in an axis of points, of length one if shared.

    Attributes:
        term: The term without its parameters, which `at` fills in.
        has_state: Whether it carries anything from one occasion to the next.
        follows_choices: Whether a choice changes later ones.
        follows_columns: Whether the state moves with a scenario's columns, as a lag would.
        work: What it adds to the cost of an alternative at a point, in a logit's array elements.
        filler: What its columns hold for an absent alternative and for the outside option. If that
            is not zero, their utility is left as it was.
        pin: For a user's term, what its code computed when it was bound.
        meets: For a user's term, whether the model gives its `x` "units" and a "stock".
    """

    term: Slotted[Kind]
    coefficients: Places = eqx.field(static=True)
    varying: tuple[str, ...] = eqx.field(static=True)
    columns: Places = eqx.field(static=True)
    outside: int | None = eqx.field(static=True)
    normals: int = eqx.field(static=True)
    calendar: bool = eqx.field(static=True)
    has_state: bool = eqx.field(static=True, default=True)
    follows_choices: bool = eqx.field(static=True, default=True)
    follows_columns: bool = eqx.field(static=True, default=False)
    work: int = eqx.field(static=True, default=0)
    filler: float = eqx.field(static=True, default=0.0)
    pin: Pin | None = eqx.field(static=True, default=None)
    meets: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def is_rule(self) -> bool:
        """Whether it is a `dc.Rule`, which leaves utility as it is."""
        return self.term._stage == RULE

    def at(self, theta: Theta) -> Kind:
        """The term with its parameters' values. NumPy arrays work too."""
        return filled(self.term, self.own(theta))

    def tracing(self) -> contextlib.AbstractContextManager:
        """See `Pin.tracing`."""
        return contextlib.nullcontext() if self.pin is None else self.pin.tracing()

    def reads(self, columns: Bool[np.ndarray, " columns"]) -> set[str]:
        """For a user's term: those of its variables that are among these columns of x."""
        places = dict(self.columns)
        return {name for name in self.about.reads if columns[_index(places[name])]}

    def occasions(
        self,
        theta: Theta,
        weights: Coefficients,
        sets: ChoiceSets,
        normals: Normals,
        inputs: PyTree,
    ) -> Occasion:
        """The `x` of all a person's occasions, along a leading axis."""
        if self.pin is not None:
            self.pin.check()
        available = sets.available[..., None]
        inside = np.arange(available.shape[1])[:, None] != self.outside
        columns = {name: sets.x[..., _index(place), None] for name, place in self.columns}
        if self.filler:
            columns = {k: jnp.where(available & inside, v, self.filler) for k, v in columns.items()}
        occasions = Occasion(
            columns,
            available,
            jnp.broadcast_to(inside, available.shape),
            sets.waits[:, None] if self.calendar else None,
            normals if self.normals else None,
        )
        news = self.at(theta)._news(Beta(self, weights, weights[:, :1]), occasions, inputs)
        return dataclasses.replace(occasions, news=news)

    def start(self, theta: Theta, weights: Coefficients, occasions: Occasion) -> PyTree:
        """The state on the first occasion."""
        term = self.at(theta)

        def init(beta: Beta, x: Occasion) -> PyTree:
            state = jax.tree.map(jnp.asarray, term.init(beta, x))
            return jax.tree.map(
                lambda a: a.astype(theta.dtype) if a.dtype.kind == "f" else a, state
            )

        return self.at_points(init, weights, _first(occasions)) if self.has_state else None

    def advance(
        self,
        theta: Theta,
        weights: Coefficients,
        state: PyTree,
        occasion: Occasion,
        bought: Shaped[Array, "alternatives #points"],
    ) -> PyTree:
        """The state after one occasion. What was `bought` is flags, or units."""
        if not self.has_state:
            return None
        if bought.dtype != bool:
            occasion, bought = dataclasses.replace(occasion, units=bought), bought > 0

        def like(before: Array, after: Array) -> Array:
            shape = jnp.broadcast_shapes(before.shape, after.shape)
            return jnp.broadcast_to(after, shape).astype(before.dtype)

        moved = self.at_points(self.at(theta).update, weights, state, occasion, bought)
        return jax.tree.map(like, state, moved)

    def states(
        self,
        theta: Theta,
        weights: Coefficients,
        start: PyTree,
        occasions: Occasion,
        bought: Shaped[Array, "occasions alternatives #points"],
    ) -> PyTree:
        """The state on entering each occasion."""
        if not self.has_state:
            return None

        def step(state: PyTree, now: tuple[Occasion, Array]) -> tuple[PyTree, PyTree]:
            return self.advance(theta, weights, state, *now), state

        # Only the arrays that come to differ between points get a column for each.
        while True:
            after = jax.eval_shape(step, start, _first((occasions, bought)))[0]
            if all(jax.tree.leaves(jax.tree.map(lambda a, b: a.shape == b.shape, start, after))):
                return jax.lax.scan(step, start, (occasions, bought))[1]
            start = jax.tree.map(lambda a, b: jnp.broadcast_to(a, b.shape), start, after)

    def __call__(
        self,
        theta: Theta,
        weights: Coefficients,
        utility: Utilities,
        states: PyTree,
        occasions: Occasion,
    ) -> Utilities:
        """Utility with the term in it."""
        if self.is_rule:
            return utility
        term = self.at(theta)

        def at_point(beta: Beta, utility: Array, states: PyTree, x: Occasion) -> Array:
            return term._on_occasions(utility, beta, states, x)

        result = self.at_points(at_point, weights, utility, states, occasions)
        if self.filler:
            result = jnp.where(occasions.available & occasions.inside, result, utility)
        return result.astype(theta.dtype)

    def slopes(
        self, design: Design, decay: float | None
    ) -> Float[np.ndarray, "occasions alternatives coefficients"]:
        """See `Term._slopes`. They are zero for a user's term, whose coefficients have starts."""
        slopes = self.term._slopes(design, decay)
        blank = *design.available.shape, len(self.about.guesses)
        return np.zeros(blank) if slopes is None else slopes

    def moved(self, places: Int[np.ndarray, " columns"]) -> Self:
        """Itself where the columns of x stand in other places, and neighbours stay together."""

        def new(old: int | tuple[int, int]) -> int | range:
            if isinstance(old, int):
                return int(places[old])
            return range(int(places[old[0]]), int(places[old[0]]) + old[1] - old[0])

        return dataclasses.replace(self, columns=_places({k: new(at) for k, at in self.columns}))

    def check(self, grid: Grid) -> None:
        if self.has_state:
            grid.require_labels("Memory, such as loyalty or a lasting shock,")
            grid.require_time_order()
        self.term._check(grid)

    def extended(self, kin: Sequence[int | None]) -> Self:
        borrows = self.is_rule and self.pin is None and None not in kin
        known = self if borrows else super().extended(kin)
        return dataclasses.replace(known, term=self.term._extended(kin))

    def check_identified(self, design: Design, counted: Bool[np.ndarray, " occasions"]) -> None:
        self.term._check_identified(design)

    def caveats(self, estimates: Mapping[str, float]) -> list[str]:
        return self.term._caveats(estimates)

    def at_points(
        self, method: Callable, weights: Coefficients, *arguments: PyTree, differs: bool = False
    ) -> PyTree:
        """`method(beta, *arguments)`, which is written for one point, at all of them.

        Unless it is known that it `differs` between them, it is first tried once for all. If each
        occasion has weights of its own, the arguments lie along the same first axis.
        """
        if weights.ndim > 2:
            at_points = functools.partial(self.at_points, method, differs=differs)
            return by_occasion(at_points, weights, *arguments)
        if self.term._broadcasts:
            return method(Beta(self, weights, weights[:, :1]), *arguments)
        leaves, structure = jax.tree.flatten((weights, arguments))
        axes = [-1 if leaf.shape[-1] > 1 else None for leaf in leaves]
        leaves = [leaf if axis else leaf[..., 0] for leaf, axis in zip(leaves, axes, strict=True)]

        def at_point(*leaves: Array) -> PyTree:
            drawn, rest = jax.tree.unflatten(structure, leaves)
            with self.tracing():
                return jax.tree.map(jnp.asarray, method(Beta(self, drawn, weights[:, 0]), *rest))

        points = max(leaf.shape[-1] for leaf in jax.tree.leaves((weights, arguments)))
        if points == 1 or not differs:
            with contextlib.suppress(ValueError):  # The result may differ between the points.
                shared = jax.vmap(at_point, tuple(axes), None, axis_size=points)(*leaves)
                return jax.tree.map(lambda leaf: leaf[..., None], shared)
        return jax.vmap(at_point, tuple(axes), -1, axis_size=points)(*leaves)


def by_occasion(function: Callable, weights: Array, *arguments: PyTree) -> PyTree:
    """`function(weights, *arguments)` of some occasions, each of which has its own weights."""

    def of_one(weights: Coefficients, *arguments: PyTree) -> PyTree:
        return _first(function(weights, *jax.tree.map(lambda leaf: leaf[None], arguments)))

    return jax.vmap(of_one)(weights, *arguments)


def _first(occasions: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[0], occasions)
