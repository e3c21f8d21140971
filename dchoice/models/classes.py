"""A finite mixture of one model, with parameters shared or by class (Keane 2013, eq. 18)."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Self, final

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int, PyTree
from scipy import special

from dchoice.data.choice_panel import ChoicePanel
from dchoice.data.design import MEMBERSHIP, Coding, Design
from dchoice.errors import DchoiceError, listing
from dchoice.estimation.panel import Kernel, Person
from dchoice.estimation.parameters import Block, Each, Parameters
from dchoice.kernels.draws import simulation_rng
from dchoice.models.bound import Bound, Cost, Forecast, Theta
from dchoice.models.loyalty import modelled
from dchoice.models.screening import Screen


@dataclasses.dataclass(frozen=True)
class Classes:
    """Where each class's parameters stand in theta. Membership's logit comes last, by class.

    Its traits are the last of a person's. Methods take NumPy arrays too.
    """

    places: tuple[tuple[int, ...], ...]
    traits: int

    def thetas(self, theta: Any) -> Any:
        """Each class's own theta, by rows."""
        return theta[np.array(self.places)]

    def membership(self, theta: Any) -> Any:
        """Each class's constant and slopes; the first class's are zero."""
        rows, width = len(self.places) - 1, 1 + self.traits
        own = theta[len(theta) - rows * width :].reshape(rows, width)
        return theta.__array_namespace__().concat([np.zeros((1, width), theta.dtype), own])

    def log_odds(self, theta: Any, traits: Float[Any, "*people traits"]) -> Any:
        """The classes' log odds, along a last axis."""
        table = self.membership(theta)
        return table[:, 0] + traits[..., traits.shape[-1] - self.traits :] @ table[:, 1:].T


@dataclasses.dataclass(frozen=True)
class _BySize:
    """Put the largest class first, at the sample's mean traits."""

    classes: Classes
    traits: tuple[float, ...]

    def __call__(self, theta: Theta, held: np.ndarray) -> Theta:
        classes, result = self.classes, theta.copy()
        order = np.argsort(-classes.log_odds(theta, np.array(self.traits)), kind="stable")
        result[np.array(classes.places)] = classes.thetas(theta)[order]
        table = classes.membership(theta)[order]
        result[len(theta) - table[1:].size :] = (table[1:] - table[0]).ravel()
        # Values that the user fixed by class give the classes their meaning.
        return result if np.array_equal(result[held], theta[held]) else theta


@final
class ClassKernel(Kernel):
    """log sum_c P(class c) P(the choices | class c)."""

    inner: Kernel
    classes: Classes = eqx.field(static=True)

    def term(self, theta: Any, person: Person) -> Float[Array, ""]:
        terms = self._by_class(self.inner.term, theta, person)
        return jax.nn.logsumexp(
            terms + jax.nn.log_softmax(self.classes.log_odds(theta, person.data.traits))
        )

    @property
    def integration(self) -> str:
        return self.inner.integration

    @property
    def is_adaptive(self) -> bool:
        return self.inner.is_adaptive

    def site(self, theta: Any, person: Person) -> PyTree:
        return self._by_class(self.inner.site, theta, person)

    def blank_site(self, data: PyTree) -> PyTree:
        count = len(self.classes.places)
        return jax.tree.map(lambda each: np.stack([each] * count, 1), self.inner.blank_site(data))

    def draw(self, data: PyTree, members: Int[np.ndarray, " people"], seed: int) -> PyTree:
        return self.inner.draw(data, members, seed)

    def refined(self) -> Self:
        return dataclasses.replace(self, inner=self.inner.refined())

    def _by_class(self, function: Any, theta: Any, person: Person) -> PyTree:
        def one(own: Array, site: PyTree) -> PyTree:
            return function(own, person._replace(site=site))

        return jax.vmap(one)(self.classes.thetas(theta), person.site)


@final
class BoundClasses(Bound):
    """Several copies of a bound model. `shared` holds the labels that they have in common."""

    def __init__(
        self,
        model: Any,
        coding: Coding,
        inner: Bound,
        count: int,
        shared: Collection[str],
        word: str,
    ) -> None:
        super().__init__(model, coding)
        self.inner = inner
        self.random_labels = inner.random_labels
        self.names = [f"{word}{k + 1}" for k in range(count)]
        # A mixture has several maxima; simulated kernels make each start dearer.
        self.default_starts = 1 if count == 1 else 3 if self.inner.kernel()[0].is_adaptive else 8
        own = inner.parameters.labels
        common = np.isin(own, list(shared))
        if common.all():
            raise DchoiceError("Every parameter is shared, so the classes could not differ.")
        labels = [label for label in own if label in shared]
        places = np.tile(np.cumsum(common) - 1, (count, 1))
        blocks = _blocks(inner.parameters, common)
        for row, name in zip(places, self.names, strict=True):
            row[~common] = len(labels) + np.arange((~common).sum())
            labels += [f"{label}[{name}]" for label in own if label not in shared]
            blocks += _blocks(inner.parameters, ~common)
        traits = coding.shifts[MEMBERSHIP]["names"] if MEMBERSHIP in coding.shifts else []
        for name in self.names[1:]:
            labels += [f"membership[{name}]", *(f"membership[{name}]:{each}" for each in traits)]
        blocks.append(Each("real", (count - 1) * (1 + len(traits))))
        self.classes = Classes(tuple(map(tuple, places.tolist())), len(traits))
        order = _BySize(self.classes, tuple(coding.trait_means))
        self.parameters = Parameters(tuple(labels), tuple(blocks), symmetry=order)

    def check(self, panel: ChoicePanel) -> None:
        self.inner.check(panel)

    def check_identified(self, design: Design) -> None:
        self.inner.check_identified(design)

    def doubts(self, design: Design) -> list[str]:
        return self.inner.doubts(design)

    def caveats(self, estimates: Mapping[str, float]) -> list[str]:
        by_class = self.classes.thetas(np.array([estimates[k] for k in self.parameters.labels]))
        labels = self.inner.parameters.labels
        return [
            f"In {name}, {message}"
            for name, own in zip(self.names, by_class, strict=True)
            for message in self.inner.caveats(dict(zip(labels, own, strict=True)))
        ]

    def data(self, design: Design, members: np.ndarray, counted: np.ndarray) -> PyTree:
        return self.inner.data(design, members, counted)

    def kernel(self) -> tuple[ClassKernel, Cost]:
        inner, cost = self.inner.kernel()
        count = len(self.names)
        wider = Cost(
            count * cost.evaluation,
            count * cost.centring,
            lambda n: count * cost.footprint(n),
            count * cost.overhead,
        )
        return ClassKernel(inner, self.classes), wider

    def starting_point(self, screened: Screen) -> tuple[Theta, Theta]:
        own, own_scale = self.inner.starting_point(screened)
        size = len(self.parameters.labels)
        start = np.zeros(size)
        scale = np.ones(size)
        places = np.array(self.classes.places)
        # Equal classes are a saddle, so each starts with weaker or stronger tastes than the last.
        is_mean = (np.arange(len(own)) < len(screened.rough)) & (places[0] != places[-1])
        lean = np.where(np.arange(len(own)) % 2, 1, -1) * 0.3 * own_scale + 0.4 * own
        start[places] = own + np.outer(np.linspace(-1, 1, len(places)), lean * is_mean)
        scale[places] = own_scale
        sds = self.coding.trait_sds[len(self.coding.trait_sds) - self.classes.traits :]
        scale[places.max() + 1 :] = np.tile([1, *(1 / (sd or 1) for sd in sds)], len(places) - 1)
        return start, scale

    def forecast(self, theta: Theta, design: Design, conditional: bool, seed: int) -> Forecast:
        each: list[Any] = [
            self.inner.forecast(own, design, conditional, seed)
            for own in self.classes.thetas(theta)
        ]
        probabilities, moments = (np.stack([found[k] for found in each], -1) for k in (0, 1))
        counted = modelled(design, self.model.loyalty) & conditional
        chosen = probabilities[np.arange(len(counted)), design.chosen]
        evidence = np.log(np.where(counted[:, None], np.maximum(chosen, 1e-300), 1))
        earlier = evidence.cumsum(axis=0) - evidence
        prior = self.classes.log_odds(theta, design.traits)
        weights = special.softmax((prior - earlier[design.firsts])[design.person] + earlier, axis=1)
        final = special.softmax(prior + np.add.reduceat(evidence, design.firsts), axis=1)
        mean = (moments[:, 0] * final[:, None]).sum(axis=-1)
        squares = moments[:, 1] ** 2 + (moments[:, 0] - mean[..., None]) ** 2
        sd = np.sqrt((squares * final[:, None]).sum(axis=-1))
        return Forecast(
            (probabilities * weights[:, None]).sum(axis=-1), np.stack([mean, sd], 1), final
        )

    def memberships(
        self, theta: Theta, panel: ChoicePanel, posterior: bool, seed: int
    ) -> pd.DataFrame:
        """Each person's probability of each class."""
        design = self.design(panel)
        if posterior:
            panel._chosen()
            table = self.forecast(theta, design, True, seed).memberships
        else:
            table = special.softmax(self.classes.log_odds(theta, design.traits), axis=1)
        return pd.DataFrame(table, panel.people, self.names)

    def simulate(
        self, theta: Theta, design: Design, seed: int, paths: int, changed: Design | None = None
    ) -> Int[np.ndarray, "scenarios occasions paths"]:
        shares = special.softmax(self.classes.log_odds(theta, design.traits), axis=1)
        uniform = simulation_rng(seed).random((len(shares), paths))
        drawn = (uniform[..., None] > shares.cumsum(axis=1)[:, None, :-1]).sum(axis=-1)
        total: Any = 0
        for place, own in enumerate(self.classes.thetas(theta)):
            choices = self.inner.simulate(own, design, seed, paths, changed)
            total = total + choices * (drawn[design.person] == place)
        return total

    def surpluses(
        self, theta: Theta, designs: list[Design], slopes: np.ndarray, seed: int
    ) -> np.ndarray:
        shares = special.softmax(self.classes.log_odds(theta, designs[0].traits), axis=1)
        each = [
            self.inner.surpluses(own, designs, slopes, seed) for own in self.classes.thetas(theta)
        ]
        return np.einsum("nc,cnk->nk", shares[designs[0].person], each)

    def typical_weights(self, theta: Theta, traits: Float[np.ndarray, " traits"]) -> Theta:
        return self._average(theta, traits, lambda own: self.inner.typical_weights(own, traits))

    def decay(self, theta: Theta, traits: Float[np.ndarray, " traits"]) -> float:
        return float(self._average(theta, traits, lambda own: self.inner.decay(own, traits)))

    def describe(self) -> tuple[str, dict[str, str], list[str]]:
        title, facts, notes = self.inner.describe()
        note = f"Each `membership` is a log odds against {self.names[0]}; see `class_shares()`."
        return f"{title}, a mixture of {len(self.names)}", facts, [*notes, note]

    def _average(self, theta: Theta, traits: Float[np.ndarray, " traits"], value: Any) -> Any:
        shares = special.softmax(self.classes.log_odds(theta, traits))
        return shares @ np.array([value(own) for own in self.classes.thetas(theta)])


def with_components(bound: Bound, components: int) -> Bound:
    """A model whose normal tastes are replaced by a mixture of so many normals."""
    if components == 1:
        return bound
    own = {*bound.columns.parameter_labels, "shock_sd", "rho"} - set(bound.random_labels)
    return BoundClasses(bound.model, bound.coding, bound, components, own, "component")


def _blocks(parameters: Parameters, wanted: np.ndarray) -> list[Block]:
    """The transforms of some of the parameters."""
    blocks: list[Block] = []
    for block, span in parameters.spans():
        count = int(wanted[span].sum())
        if isinstance(block, Each):
            blocks.append(Each(block.kind, count))
        elif count == block.size:
            blocks.append(block)
        elif count:
            names: Sequence[str] = parameters.labels[span]
            raise DchoiceError(f"{listing(names)} form one covariance: share all of them or none.")
    return blocks
