"""The parts of a choice model, what follows from their kinds, and the model with other parts."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from dchoice.choice.part import Part, Theta
from dchoice.choice.rules.answers import Answer
from dchoice.choice.rules.base import RulePart
from dchoice.choice.rules.contract import Rule
from dchoice.choice.tastes.classes import Classes
from dchoice.choice.tastes.continuous import Tastes
from dchoice.choice.tastes.integration import Nodes
from dchoice.choice.terms.base import FLOW, Term
from dchoice.choice.terms.bound import Bound, Kind
from dchoice.choice.terms.within import Fluctuation
from dchoice.choice.utility.indexed import IndexedLinear
from dchoice.choice.utility.linear import Linear
from dchoice.data.coding.design import Design
from dchoice.data.coding.indexed import Indexed

MOST_CURVED = 500


class Assembly(eqx.Module):
    """The parts, without their labels. With `classes`, they describe each class's own theta.

    The `terms` meet utility in their order. If the last is a `dc.Rule`, it takes over from `rule`,
    which then has only any nests. `premiums` are constants that a scenario gives its
    alternatives, in the units of the tastes.
    """

    utility: Linear
    tastes: Tastes
    terms: tuple[Bound, ...]
    rule: RulePart
    classes: Classes | None = eqx.field(static=True, default=None)
    answer: Answer | None = None
    premiums: Float[Any, " alternatives"] | None = None

    @property
    def parts(self) -> tuple[Part, ...]:
        """All of them."""
        return self.tastes, self.utility, *self.terms, self.rule, *filter(None, [self.answer])

    def is_linear_with(self, *kinds: type[Term]) -> bool:
        """Whether it is of one choice by a linear utility, with terms of exactly these types."""
        is_linear = type(self.utility) is Linear and self.answer is None
        return is_linear and all(type(part.term) in kinds for part in self.terms)

    def term(self, kind: type[Kind]) -> Bound[Kind] | None:
        """Its term of a kind, if it has one."""
        return next((part for part in self.terms if isinstance(part.term, kind)), None)

    @property
    def written_rule(self) -> Rule | None:
        """Its `dc.Rule` without the parameters, if it has one."""
        part = self.term(Rule)
        return part and part.term

    @property
    def counts_units(self) -> bool:
        """Whether its answers are quantities."""
        return (rule := self.written_rule) is not None and rule.response == "quantities"

    @property
    def has_best(self) -> bool:
        """Whether its rule gives the utility of the answer."""
        return (rule := self.written_rule) is None or rule._defines("expected_best")

    @property
    def has_budget(self) -> bool:
        """Whether its rule gives the spending that a level of utility takes."""
        return (rule := self.written_rule) is not None and rule._defines("expenditure")

    def uniforms(self, alternatives: int) -> int:
        """How many uniform variables an occasion's demand is simulated with."""
        if (rule := self.written_rule) is None:
            return self.rule.uniforms
        return (alternatives + 1) * rule._is_simulated

    def readers(self, columns: Bool[np.ndarray, " columns"]) -> list[Bound]:
        """The users' terms that depend on any of these columns of x."""
        return [part for part in self.terms if part.reads(columns)]

    def involved(self, columns: Bool[np.ndarray, " columns"]) -> list[int]:
        """The coefficients through which these columns of x may move utility."""
        direct = self.utility.involved(columns) + [
            column
            for part in self.readers(columns)
            for column in part.about.guesses
            if part.reads(columns) & set(part.about.valued.get(column, part.about.reads))
        ]
        moving = (places for places in self.utility.interactions if places.target in direct)
        return direct + [column for places in moving for column in places[1:]]

    @property
    def has_indicators(self) -> bool:
        """Whether it explains answers of the person besides the choices."""
        return any(part.term._has_indicators for part in self.terms)

    @property
    def has_memory(self) -> bool:
        """Whether a choice changes later ones."""
        return any(part.follows_choices for part in self.terms)

    @property
    def has_own_state(self) -> bool:
        """Whether a user's term carries anything from one occasion to the next."""
        return any(part.has_state for part in self.terms if part.pin)

    @property
    def foresees_prices(self) -> bool:
        """See `Term._foresees_prices`."""
        return any(part.term._foresees_prices for part in self.terms)

    @property
    def has_penalty(self) -> bool:
        """Whether any term has one."""
        return any(type(part.term).penalty is not Term.penalty for part in self.terms)

    @property
    def has_network(self) -> bool:
        """Whether users' terms have too many parameters for a Hessian."""
        return sum(part.size for part in self.terms if part.pin) > MOST_CURVED

    @property
    def latent(self) -> int:
        """How many standard normal variables a person has: the tastes', and then the terms'."""
        return self.tastes.normal.latent + sum(part.term._personal for part in self.terms)

    @property
    def normals(self) -> int:
        """How many standard normal variables an occasion has."""
        return sum(part.normals for part in self.terms)

    @property
    def nodes(self) -> Nodes | None:
        """If its only normals are those of tastes within people, the points of their integral."""
        part = self.term(Fluctuation)
        return part.term.nodes if part and part.normals == self.normals else None

    @property
    def lasting_normals(self) -> int:
        """The `normals`, unless the probability of an answer integrates them over `nodes`."""
        return self.normals if self.nodes is None else 0

    @property
    def repeats(self) -> int:
        """How many `nodes` the probability of an answer is taken at."""
        return 1 if self.nodes is None else self.nodes.z.shape[1]

    @property
    def work(self) -> int:
        """See `Bound.work`."""
        return sum(part.work for part in self.terms)

    def penalty(self, theta: Theta) -> Float[Array, ""]:
        """The terms' penalties. One whose parameters all classes share counts once."""
        total = jnp.zeros((), theta.dtype)
        rows = np.arange(len(theta))[None] if self.classes is None else self.classes.places
        for part in self.terms:
            for places in np.unique([part.own(row) for row in rows], axis=0):
                with part.tracing():
                    total += dataclasses.replace(part, first=0).at(theta[places]).penalty()
        return total

    def state_columns(self, design: Design, decay: float | None = None) -> Indexed:
        """The columns of the terms' coefficients; see `Bound.slopes`."""
        blank = np.zeros((*design.available.shape, 0))
        slopes = [part.slopes(design, decay) for part in self.terms]
        return Indexed.of(np.concatenate([blank, *slopes], axis=-1))

    def with_states(self, design: Design, decay: float | None = None) -> Design:
        """The design with those columns after the formula's, if there are any."""
        if not len((states := self.state_columns(design, decay)).sources):
            return design
        formula = design.columns.only(slice(len(design.coding.labels)))
        return dataclasses.replace(design, columns=formula.beside(states))

    def by_class(self, function: Callable, theta: Theta, *rows: PyTree) -> PyTree:
        """`function` of each class's theta and its row of `each`, along a leading axis."""
        if self.classes is not None:
            return jax.vmap(function)(self.classes.thetas(theta), *rows)
        result = function(theta, *jax.tree.map(lambda leaf: leaf[0], rows))
        return jax.tree.map(lambda leaf: leaf[None], result)

    def log_shares(self, theta: Theta, traits: Float[Array, "*people traits"]) -> Array:
        """The log probability of each class, along a last axis."""
        if self.classes is None:
            return jnp.zeros((*traits.shape[:-1], 1), theta.dtype)
        return jax.nn.log_softmax(self.classes.log_odds(theta, traits))

    def extended(self, kin: Sequence[int | None], premiums: Float[np.ndarray, " _"]) -> Self:
        """See `Part.extended`; `premiums` are for all the alternatives."""
        return dataclasses.replace(
            self,
            utility=self.utility.extended(kin),
            terms=tuple(part.extended(kin) for part in self.terms),
            rule=self.rule.extended(kin),
            premiums=premiums if premiums.any() else None,
        )

    def indexed(self, columns: Indexed) -> Self:
        """The model whose `choice_sets` do not write these columns out. It is for likelihoods."""
        terms = tuple(part.moved(columns.sources) for part in self.terms)
        utility = IndexedLinear.like(self.utility, columns)
        return dataclasses.replace(self, utility=utility, terms=terms)

    def of_one_class(self) -> Self:
        """The model that each class follows."""
        return dataclasses.replace(self, classes=None)

    def with_terms(self, change: Callable[[Term], Term]) -> Self:
        """The model after one of the terms' hooks has changed each."""
        terms = (dataclasses.replace(part, term=change(part.term)) for part in self.terms)
        return dataclasses.replace(self, terms=tuple(terms))

    def for_any_path(self, design: Design) -> Self:
        """See `Term._for_any_path`."""
        return self.with_terms(lambda term: term._for_any_path(design))

    def flow(self) -> Self:
        """The model without its plans and its scale, which money values leave out."""
        terms = tuple(part for part in self.terms if part.term._stage == FLOW)
        return dataclasses.replace(self, terms=terms)
