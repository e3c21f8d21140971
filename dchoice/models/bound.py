"""A model bound to the coding of its estimation sample: what a fit keeps and works through."""

import abc
import dataclasses
import itertools
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, PyTree

from dchoice import runtime
from dchoice.data.choice_panel import ChoicePanel
from dchoice.data.design import Coding, Design, build_design
from dchoice.data.expressions import HISTORIES
from dchoice.data.reading.values import Label
from dchoice.errors import DchoiceError, listing, warn
from dchoice.estimation.moments import Predictions
from dchoice.estimation.panel import Kernel, PanelLikelihood, Person
from dchoice.estimation.parameters import Parameters
from dchoice.models.coefficients import Columns
from dchoice.models.gaps import Gaps, gaps_of
from dchoice.models.loyalty import given, modelled, with_loyalty
from dchoice.models.money import in_money, surplus_by_occasion
from dchoice.models.screening import Screen, doubts_of_order, screen
from dchoice.models.simulation import Chooser, LoyalChooser, Utilities, simulate_paths
from dchoice.runtime.batches import batch_size, group_by_length

Theta = Float[np.ndarray, " size"]
START_DECAY = 0.7


class Forecast(NamedTuple):
    """Choice probabilities, and the posterior mean and sd of each person's random tastes."""

    probabilities: Float[np.ndarray, "occasions alternatives"]
    moments: Float[np.ndarray, "people 2 random"]
    memberships: Float[np.ndarray, "people classes"] | None = None


class Cost(NamedTuple):
    """The work of one occasion, in units of a logit's array element, and how to batch it."""

    evaluation: int
    centring: int
    # The elements that a person of a given length adds to a batch.
    footprint: Callable[[int], int]
    # The work of one person, whatever their length.
    overhead: int = 0
    # The smallest batch that is faster on the CPU than its people one by one.
    fewest: int = 1


class Bound(abc.ABC):
    """The parts of a choice model that need its columns but no particular panel."""

    parameters: Parameters
    utilities: Utilities
    random_labels: Sequence[str] = ()
    default_starts = 1

    def __init__(self, model: Any, coding: Coding) -> None:
        self.model, self.coding = model, coding
        self.columns = Columns.of(coding, model.loyalty)

    @abc.abstractmethod
    def kernel(self) -> tuple[Kernel, Cost]:
        """One person's likelihood, and its cost."""

    @abc.abstractmethod
    def starting_point(self, screened: Screen) -> tuple[Theta, Theta]:
        """The start and the scale of theta."""

    @abc.abstractmethod
    def forecast(self, theta: Theta, design: Design, conditional: bool, seed: int) -> Forecast:
        """Predict on a design."""

    @abc.abstractmethod
    def describe(self) -> tuple[str, dict[str, str], list[str]]:
        """For a summary: a title, facts for its head, and notes for its foot."""

    def data(
        self,
        design: Design,
        members: Int[np.ndarray, " people"],
        counted: Bool[np.ndarray, " occasions"],
    ) -> Gaps:
        """What the kernel needs of some people, from a design that holds its loyalty column."""
        return gaps_of(design, members, counted)

    def chooser(self, design: Design) -> tuple[Chooser, PyTree]:
        """How a person's choices are simulated, and what else that needs of each person."""
        return LoyalChooser(self.utilities), None

    def typical_weights(self, theta: Theta, traits: Float[np.ndarray, " traits"]) -> Theta:
        """The utility weight of each column, for a person at the median of unobserved tastes."""
        return np.asarray(self.columns.means.location(theta, traits))

    def decay(self, theta: Theta, traits: Float[np.ndarray, " traits"]) -> float:
        """The decay of the loyalty state, for a person with these traits."""
        return float(self.columns.means.decay(theta))

    def first_stage_scores(self, design: Design) -> Callable[[Theta], np.ndarray] | None:
        """What each person adds to the sample's score through a first stage, if there is one."""
        return None

    def doubts(self, design: Design) -> list[str]:
        """Warnings about the sample."""
        uses_order = self.model._is_dynamic or getattr(self.model, "ar1", False)
        return doubts_of_order(design) if uses_order else []

    def caveats(self, estimates: Mapping[str, float]) -> list[str]:
        """Warnings about what the estimates mean."""
        return []

    @property
    def brands(self) -> list[Label]:
        """The alternatives that are purchases."""
        return [label for label in self.coding.alternatives if label != self.coding.outside]

    def constants(self, theta: Theta) -> Float[np.ndarray, " brands"]:
        """Each brand's constant; zero where it has none."""
        known = dict(zip(self.columns.labels, theta, strict=False))
        return np.array([known.get(f"asc[{brand}]", 0.0) for brand in self.brands])

    def moments(self, likelihood: PanelLikelihood) -> Predictions:
        """The transition probabilities that the method of simulated moments matches."""
        raise DchoiceError("This model is fitted by likelihood only. Leave `method` out.")

    def state(self) -> dict[str, Any]:
        """What a saved fit needs to bind its model again."""
        return dataclasses.asdict(self.coding)

    def check(self, panel: ChoicePanel) -> None:
        """Refuse a panel that the model cannot be used on."""
        if self.model._is_dynamic:
            panel._require_time_order()

    def check_identified(self, design: Design) -> None:  # noqa: B027
        """Refuse a sample from which the model cannot be estimated."""

    def design(self, panel: ChoicePanel) -> Design:
        """Code any panel as the estimation sample was coded."""
        design = build_design(
            panel, self.model.formula, None, self.model._traits, self.coding, self.model._unlabelled
        )
        self.check(panel)
        return design

    def sample_facts(self, design: Design) -> dict[str, Any]:
        """The size of the sample that enters the likelihood."""
        weights = design.weights[design.person] * modelled(design, self.model.loyalty)
        counts_people = not (design.weights % 1).any()
        return {
            "people": len(np.unique(design.person[weights > 0])),
            "occasions": int(np.count_nonzero(weights)),
            "observations": float(weights.sum() if counts_people else np.count_nonzero(weights)),
            "weighted": bool((design.weights != 1).any()),
        }

    def likelihood(
        self,
        design: Design,
        seed: int,
        fixed: Collection[str],
        batch: int | None,
        devices: int | None = 1,
    ) -> PanelLikelihood:
        """The likelihood on a design, before any centring of its draws."""
        means = self.columns.means
        dtype = runtime.working_dtype()
        design = self._with_state(
            design, START_DECAY if means.estimates_decay else means.known_decay
        )
        counted = modelled(design, self.model.loyalty)
        start, scale = self.starting_point(screen(design, self.columns, counted, fixed))
        kernel, cost = self.kernel()
        usable = runtime.devices_for(len(counted) * cost.evaluation, devices)
        members: list[np.ndarray] = []
        for whole in group_by_length(design.lengths, cost.evaluation):
            members += np.array_split(whole, min(len(usable), len(whole)))
        groups = []
        for who, device in zip(members, itertools.cycle(usable if len(usable) > 1 else [None])):
            data = self.data(design, who, counted)
            person = Person(data, kernel.draw(data, who, seed), kernel.blank_site(data))
            groups.append(jax.device_put(person, device))
        batches = [
            batch_size(len(who), cost.footprint(design.lengths[who].max()), batch, cost.fewest)
            for who in members
        ]
        padded = sum(len(who) * int(design.lengths[who].max()) for who in members)
        start, scale, weights = jax.device_put(
            [a.astype(dtype) for a in (start, scale, design.weights)]
        )
        return PanelLikelihood(
            kernel=jax.device_put(kernel),
            groups=tuple(groups),
            members=jax.device_put(tuple(who.astype(np.int32) for who in members)),
            seed=jax.device_put(np.uint32(seed)),
            start=start,
            scale=scale,
            weights=weights,
            batches=tuple(batches),
            work=(
                padded * cost.centring,
                padded * cost.evaluation + len(design.lengths) * cost.overhead,
            ),
            parameters=self.parameters,
        )

    def probabilities(
        self,
        theta: Theta,
        panel: ChoicePanel,
        conditional: bool,
        history: ChoicePanel | None,
        seed: int,
    ) -> pd.DataFrame:
        """See `ChoiceFit.predict`."""
        design = self.design(panel)
        ours = np.ones(panel.n_occasions, bool)
        if (design.chosen < 0).any() and self.model._is_dynamic and design.lengths.max() > 1:
            warn(
                "This panel has no choices, so loyalty stays at its last known state on every "
                "occasion. To let it evolve, draw choices with `model.simulate` first."
            )
        if history is not None:
            earlier = self.design(history)
            owners = panel.people.get_indexer(history.people)
            history._chosen()
            if earlier.alternatives != design.alternatives or (owners < 0).all():
                raise DchoiceError(
                    "`history` must hold the same people and alternatives as the panel."
                )
            if re.search(rf"\b({'|'.join(HISTORIES)})\(", self.model.formula):
                warn(
                    "Terms such as lag() start afresh in the panel and do not see `history`. "
                    "Predict all the occasions in one panel, with conditional=True."
                )
            design, ours = design.after(earlier, owners)
        result = self.forecast(theta, design, conditional, seed).probabilities[ours]
        return pd.DataFrame(result, panel._grid.occasions.index, pd.Index(design.alternatives))

    def tastes(self, theta: Theta, panel: ChoicePanel, seed: int) -> list[pd.DataFrame]:
        """The posterior means and sds of each person's random tastes."""
        if not self.random_labels:
            raise DchoiceError("This model has no random tastes, so everyone's are `fit.params`.")
        panel._chosen()
        moments = self.forecast(theta, self.design(panel), True, seed).moments
        return [pd.DataFrame(moments[:, k], panel.people, self.random_labels) for k in (0, 1)]

    def simulate(
        self, theta: Theta, design: Design, seed: int, paths: int, changed: Design | None = None
    ) -> Int[np.ndarray, "scenarios occasions paths"]:
        """Draw whole choice sequences; see `results.protocols.BoundChoiceModel`."""
        with runtime.precision():
            chooser, extra = self.chooser(design)
        shelves = [design, *filter(None, [changed])]
        kept = given(design, self.model.loyalty)
        return simulate_paths(chooser, theta, shelves, extra, kept, seed, paths)

    def demand_weights(self, design: Design) -> Float[np.ndarray, " occasions"]:
        """Each occasion's weight in demand: none, if its choice is given and cannot respond."""
        return design.weights[design.person] * ~given(design, self.model.loyalty)

    def loyalty_value(
        self, panel: ChoicePanel, price: str
    ) -> Callable[[Theta], tuple[float, float]]:
        """As a function of theta: the last purchase's worth as a price cut, and its decay."""
        if self.model.loyalty is None:
            raise DchoiceError("This model has no loyalty. Fit one with loyalty=dc.Smoothed().")
        worth = self.money_values(lambda: panel, price)
        traits = self._mean_traits(self.design(panel))

        def value(theta: Theta) -> tuple[float, float]:
            decay = self.decay(theta, traits)
            return float(worth(theta)["loyalty"] * (1 - decay)), decay

        return value

    def money_values(
        self, panel: Callable[[], ChoicePanel], price: str
    ) -> Callable[[Theta], pd.Series]:
        """As a function of theta: the coefficients that do not involve `price`, in its units."""
        design = self.design(panel())
        labels = self.columns.labels
        weights = (design.available & design.inside) * design.weights[design.person][:, None]
        slope = np.einsum("nj,njk->k", weights, self._slopes(panel(), price)) / weights.sum()
        slope = np.append(slope, 0)[: len(labels)]
        traits = self._mean_traits(design)
        return lambda theta: in_money(self.typical_weights(theta, traits), slope, labels, price)

    def consumer_surplus(
        self, panel: ChoicePanel, changed: ChoicePanel | None, price: str, seed: int
    ) -> Callable[[Theta], Float[np.ndarray, " 3"]]:
        """As a function of theta: the three numbers of `results.effects.surplus_function`."""
        designs = [self.design(panel)]
        slopes = self._slopes(panel, price)
        if changed is not None:
            after = self.design(changed)
            if after.x.shape != designs[0].x.shape or (after.lengths != designs[0].lengths).any():
                raise DchoiceError(
                    "`changed` must have the panel's occasions, and no new alternative."
                )
            # The past is the panel's own in both.
            designs.append(dataclasses.replace(after, chosen=designs[0].chosen))
        weights = self.demand_weights(designs[0])
        return lambda theta: weights @ self.surpluses(theta, designs, slopes, seed) / weights.sum()

    def surpluses(
        self, theta: Theta, designs: list[Design], slopes: np.ndarray, seed: int
    ) -> Float[np.ndarray, "occasions 3"]:
        """See `money.surplus_by_occasion`."""
        designs = [self._with_state(each, self.columns.means.decay(theta)) for each in designs]
        return surplus_by_occasion(*self.valuation(), theta, designs, slopes, seed)

    def valuation(self) -> tuple[Any, Callable[[Design, np.ndarray], Any]]:
        """A `SequenceKernel` whose log-sum is the expected best utility, and its data."""
        raise NotImplementedError

    def _mean_traits(self, design: Design) -> Float[np.ndarray, " traits"]:
        return design.weights @ design.traits / design.weights.sum()

    def _slopes(self, panel: ChoicePanel, name: str) -> Float[np.ndarray, "occasions alts columns"]:
        """The derivative of each column in a variable, however the formula transforms it."""
        values = pd.to_numeric(panel._at(name, np.flatnonzero(panel._inside())), errors="coerce")
        step = 1e-6 * float(values[values != 0].abs().median())
        up, down = (
            self.design(panel._changed({name: lambda own, by=by: own + by}, None)).x
            for by in (step, -step)
        )
        if np.array_equal(up, down):
            raise DchoiceError(f"The formula does not use {name!r}. Name the price column.")
        return (up - down) / (2 * step)

    def _refuse_new_alternatives(self, panel: ChoicePanel, lacking: str) -> None:
        new = {str(label) for label in panel.alternatives} - set(map(str, self.coding.alternatives))
        if new:
            raise DchoiceError(f"The fit has no {lacking} for the new alternative {listing(new)}.")

    def _with_state(self, design: Design, decay: Any) -> Design:
        return with_loyalty(design, float(decay)) if self.columns.means.has_loyalty else design
