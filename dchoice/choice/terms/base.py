"""`Term`: the contract of a mechanism in utility, for users' own and for those built in."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from dchoice.data.choices.grid import Grid
from dchoice.data.coding.design import Design
from dchoice.errors import check_option

# For a term that `_broadcasts`, every array has a further last axis of points.
Beta = Mapping[str, Float[Array, "*points"]]
Values = Float[Array, "alternatives *points"]
Bought = Bool[Array, "alternatives *points"]

DOMAINS = ("real", "positive", "unit", "correlation", "fixed")
# When a term meets utility: as part of a choice's flow, as plans that foresee it, as its scale, as
# what rules it out, only through the tastes, or as the rule that turns it into an answer.
FLOW, PLANS, SCALE, SCREENS, WITHIN, RULE = range(6)


def parameter(start: Any = dataclasses.MISSING, domain: str = "real") -> Any:
    """Declare a field of a `Term` as a parameter that all people have in common.

    Args:
        start: Where the search begins: a number, an array, or a pytree of them.
        domain: "real", "positive", "unit" (between 0 and 1) or "correlation". A "fixed" field is
            data, and is not estimated.
    """
    check_option("domain", domain, DOMAINS)
    return declared(domain, start)


def declared(domain: str, start: Any = dataclasses.MISSING) -> Any:
    """`parameter`, in any domain of `estimation.parameters.block_of`; or a "static" field."""
    default: Any = {} if start is dataclasses.MISSING else {"default_factory": lambda: start}
    return eqx.field(static=domain == "static", metadata={"domain": domain}, **default)


class Occasion(eqx.Module, Mapping):  # type: ignore[misc]
    """The `x` of a term's methods: a mapping from the columns that it reads to their values.

    Attributes:
        available: Which alternatives are on offer.
        inside: Which alternatives are not the outside option.
        wait: For a term with a `calendar`, the time until the person's next occasion.
        normals: The term's standard normal variables on this occasion.
        news: What its `_news` gave.
        units: In `update`, if the answers are quantities: how many of each were bought.
        uniforms: For a rule's `draw`, its uniform variables.
        stock: For a rule, the household's stock, if the model has an inventory.
    """

    columns: dict[str, Values]
    available: Bought
    inside: Bool[Any, "alternatives *points"]
    wait: Float[Any, "*points"]
    normals: Float[Any, "normals *points"]
    news: PyTree = None
    units: Values | None = None
    uniforms: Float[Any, "alternatives+1 *points"] | None = None
    stock: Float[Any, "*points"] | None = None

    def __getitem__(self, name: str) -> Values:
        return self.columns[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.columns)

    def __len__(self) -> int:
        return len(self.columns)


class Term(eqx.Module):
    """A mechanism of your own, written in JAX for one person, one occasion and one draw of tastes.

    Pass an instance in any choice model's `terms`. A field made by `dc.parameter`, and any other
    field of float arrays, such as an `eqx.nn.MLP`, holds parameters that all people share.

    Attributes:
        coefficients: Names and starts. `random` and `shifts` may name them.
        reads: The panel's columns that `x` has, each with a value for every alternative.
        normals: How many standard normal variables `x.normals` has on each occasion. They are
            integrated out.
        calendar: Whether `x.wait` has the time until the next occasion.

    Examples:
        >>> class Boredom(dc.Term):
        ...     coefficients = {"boredom": 0.0}
        ...     fade: float = dc.parameter(0.5, "unit")
        ...
        ...     def __call__(self, utility, beta, state, x):
        ...         return utility + beta["boredom"] * state
        ...
        ...     def update(self, beta, state, x, bought):
        ...         return self.fade * state + bought
        >>> dc.Logit("price", terms=[Boredom()]).labels(dc.datasets.catsup())[-2:]
        ['boredom', 'fade']
    """

    # A subclass may make any of these a field or a property, so they have no annotations.
    coefficients = dict[str, float]()  # noqa: RUF012
    reads = tuple[str, ...]()
    normals = 0
    calendar = False

    def init(self, beta: Beta, x: Occasion) -> PyTree:
        """The state on the first occasion.

        By default it is a zero for each alternative, or None for a term without an `update`.
        """
        return None if type(self).update is Term.update else jnp.zeros(x.available.shape)

    def __call__(self, utility: Values, beta: Beta, state: PyTree, x: Occasion) -> Values:
        """Each alternative's utility with this term in it.

        `beta` has all of the person's coefficients by label, in utils.
        """
        raise NotImplementedError("every term must define it")

    def update(self, beta: Beta, state: PyTree, x: Occasion, bought: Bought) -> PyTree:
        """The state after an occasion. `bought` is one-hot, or all false for the outside option.

        If the answers are quantities, it marks all that was bought, and `x.units` says how much.
        """
        return state

    def penalty(self) -> Float[Array, ""] | float:
        """What a fit subtracts from the log-likelihood, and a posterior from the log prior."""
        return 0.0

    # The rest are hooks for the built-in terms, and are no part of the public contract.

    # Whether its methods also take a last axis of points, and so need no `vmap` over them.
    _broadcasts: ClassVar[bool] = False
    _stage: ClassVar[int] = FLOW
    # Whether utility is a value under expected prices, which its slope in price does not move.
    _foresees_prices: ClassVar[bool] = False
    # Which of a person's random streams its normal variables come from in `simulate`.
    _stream: ClassVar[int] = 5
    # Whether its first normal is a signal from use; see `likelihood.signals`.
    _has_signals: ClassVar[bool] = False
    # Whether it explains further answers of the person, which are its `_inputs`.
    _has_indicators: ClassVar[bool] = False

    @property
    def _personal(self) -> int:
        """How many lasting variables of its own a person has. They follow the coefficients."""
        return 0

    def _of_person(self, z: Float[Array, "personal points"]) -> Float[Array, "personal points"]:
        """Those variables, from as many standard normal ones."""
        return z

    def _inputs(self, design: Design, members: Int[np.ndarray, " people"]) -> PyTree:
        """What it needs of some people besides their columns, as NumPy arrays."""
        return None

    def _news(self, beta: Beta, occasions: Occasion, inputs: PyTree) -> PyTree:
        """What it works out for all of a person's occasions at once, along a leading axis."""
        return None

    def _log_indicators(self, beta: Beta, inputs: PyTree) -> Float[Array, "*points"]:
        """If it `_has_indicators`: their log-likelihood."""
        raise NotImplementedError

    def _draw_indicators(self, beta: Beta, key: PRNGKeyArray) -> Float[Array, "indicators *_"]:
        """If it `_has_indicators`: a draw of them all."""
        raise NotImplementedError

    def _on_occasions(self, utility: Array, beta: Beta, states: PyTree, x: Occasion) -> Array:
        """`__call__` along a leading axis of occasions."""
        return jax.vmap(lambda *now: self(now[0], beta, *now[1:]))(utility, states, x)

    def _stock(self, state: PyTree) -> Array | None:
        """The household's stock, if this is its inventory."""
        return None

    def _first_states(
        self, weights: Array, inputs: PyTree, probabilities: Callable | None
    ) -> tuple[PyTree, Float[Array, "states #points"]] | None:
        """If the first state is unknown: its values along a last axis, and their log law.

        `probabilities(x, log_available, state)` gives those of the model's choices. It is None if
        the model is a linear logit with this term alone.
        """
        return None

    @property
    def _first_work(self) -> int:
        """The array elements that `_first_states` takes at a point."""
        return 0

    def _given(self, purchases: Int[Any, " occasions"]) -> Bool[Any, " occasions"]:
        """The occasions whose choices only set the state, from how many purchases came before."""
        return np.zeros(len(purchases), bool)

    def _slopes(
        self, design: Design, decay: float | None
    ) -> Float[np.ndarray, "occasions alternatives coefficients"] | None:
        """Utility's slopes in its coefficients at the start, or at another `decay` of loyalty."""
        return None

    def _foreseeing(self, design: Design, changed: Design, since: int) -> Self:
        """The term for people who know that x has changed for good from turn `since` on."""
        return self

    def _for_any_path(self, design: Design) -> Self:
        """The term, ready for choices other than the design's own."""
        return self

    def _extended(self, kin: Sequence[int | None]) -> Self:
        """See `Part.extended`."""
        return self

    def _described(self, count: int, column: Callable[[str], Mapping[int, Any]]) -> Self:
        """The term among so many alternatives, whose values a scenario's `column` has by place."""
        return self

    def _floors(self, design: Design) -> dict[str, Float[np.ndarray, " people"]]:
        """By coefficient, the values below which each person's answers would be impossible."""
        return {}

    def _rough(self) -> Self:
        """A cheap approximation, which guides a sampler's proposals."""
        return self

    def _refined(self) -> Self:
        """The term with more nodes for any integral of its own."""
        return self

    def _check(self, grid: Grid) -> None:
        """Refuse a panel that it cannot be used on."""

    def _check_identified(self, design: Design) -> None:
        """Refuse a sample from which it cannot be estimated."""

    def _caveats(self, estimates: Mapping[str, float]) -> list[str]:
        """Warnings about what its estimates mean."""
        return []


def by_alternative(values: Float[Any, " alternatives"], like: Values) -> Values:
    """A vector, with an axis of one point if `like` has points."""
    return values.reshape(-1, *[1] * (like.ndim - 1))
