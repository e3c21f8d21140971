"""A logit or mixed logit bound to the coding of its estimation sample."""

from collections.abc import Callable, Mapping
from typing import Any, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PyTree
from scipy import special

from dchoice import runtime
from dchoice.data.choice_panel import ChoicePanel
from dchoice.data.design import Coding, Design
from dchoice.errors import DchoiceError
from dchoice.estimation.panel import Person
from dchoice.estimation.parameters import Parameters
from dchoice.kernels.draws import uniforms
from dchoice.models.bound import START_DECAY, Bound, Cost, Forecast, Theta
from dchoice.models.covariances import Covariance, Independent
from dchoice.models.first_state import FirstState, homes, openings
from dchoice.models.gaps import Gaps, over_people
from dchoice.models.integration import Points, Rule
from dchoice.models.logit_kernel import EquilibriumChooser, LogitKernel
from dchoice.models.loyalty import modelled
from dchoice.models.screening import Screen
from dchoice.models.sequences import Normals, SequenceKernel, Trips, Values, forecaster, trips_of
from dchoice.models.simulation import Chooser
from dchoice.models.tastes import Tastes


class TasteValues(SequenceKernel):
    """Utility at each draw of the random tastes."""

    tastes: Tastes = eqx.field(static=True)

    def values(self, theta: Any, trips: Trips, once: Array, each: Array) -> tuple[Values, Array]:
        tastes = self.tastes
        location = tastes.means.location(theta, trips.traits)
        factor = tastes.factor(theta)
        drawn = (
            tastes.values(location, factor, factor @ once, rounded=True) if tastes.random else once
        )
        return trips.columns(tastes.means, theta) @ tastes.weights(location, drawn), drawn


class BoundLogit(Bound):
    """`rule` gives the integration rule for a number of normal variables."""

    utilities: Tastes
    forecast_draws = 4096

    def __init__(
        self,
        model: Any,
        coding: Coding,
        random: Mapping[str, str] | None = None,
        covariance: Covariance = Independent(),  # noqa: B008
        rule: Callable[[int], Rule] | None = None,
        wtp: str | None = None,
    ) -> None:
        super().__init__(model, coding)
        columns = self.columns
        money = [None] if wtp is None else columns.matching(wtp, "wtp")
        if len(money) > 1:
            raise DchoiceError(f"`wtp` must name one coefficient, and {wtp!r} has several.")
        distributions = tuple(columns.assign(random or {}, "random"))
        self.utilities = Tastes(columns.means, distributions, covariance, money[0])
        self.random_labels = [columns.labels[k] for k in self.utilities.random]
        self._spreads = covariance._layout(self.random_labels)
        rows = enumerate(self._spreads.rows, columns.means.size)
        self.parameters = Parameters(
            (*columns.parameter_labels, *self._spreads.labels),
            (*columns.means.blocks, *self._spreads.blocks),
            columns.means.ridge(
                [k for k, row in rows if self.random_labels[row] == "loyalty"],
                distributions[-1].endswith("lognormal"),
            ),
        )
        self._rule = None if rule is None or not random else rule(self.utilities.latent)
        self.prices = coding.learned.get("prices")

    def first_state(self) -> FirstState | None:
        """What gives the first state's law, if it is summed out."""
        return None if self.prices is None else FirstState.of(self.prices, len(self.brands))

    def check(self, panel: ChoicePanel) -> None:
        super().check(panel)
        if self.prices is not None:
            self._refuse_new_alternatives(panel, "process of prices")

    def data(self, design: Design, members: np.ndarray, counted: np.ndarray) -> Gaps:
        data = super().data(design, members, counted)
        if self.prices is None:
            return data
        home = jax.tree.map(lambda each: each[members], homes(design, self.prices))
        return data._replace(extra=(home, openings(design, members)))

    def chooser(self, design: Design) -> tuple[Chooser, PyTree]:
        if (first := self.first_state()) is None:
            return super().chooser(design)
        prices = cast(dict, self.prices)
        return EquilibriumChooser(self.utilities, first), homes(design, prices)

    def kernel(self) -> tuple[LogitKernel, Cost]:
        rule = self._rule
        rivals = len(self.coding.alternatives) - 1
        first = self.first_state()
        work = rivals * (len(self.columns.labels) if rule is None else rule.count)
        law = 0 if first is None else first.work * (1 if rule is None else rule.count)
        kernel = LogitKernel(self.utilities, rule, None if rule is None else rule.grid(), first)
        # XLA's batched matrix products are slower than its plain ones.
        fewest = 5 if first is None else 1
        return kernel, Cost(work, rivals + 1, lambda length: work * length + law, law, fewest)

    def valuation(self) -> tuple[SequenceKernel, Callable]:
        normals = Normals(self.utilities.latent, 0, 256, "sobol", False) if self._rule else None
        return TasteValues(normals, self.utilities), trips_of

    def starting_point(self, screened: Screen) -> tuple[Theta, Theta]:
        tastes, means = self.utilities, self.columns.means
        start = screened.rough.copy()
        scale = screened.scale.copy()
        # The column that each mean or shift belongs to.
        owner = np.array([*range(means.columns), *(column for column, _ in means.shifts)])
        if self._rule is None and tastes.money is None and not means.estimates_decay:
            start[:] = 0  # A plain logit is concave and needs no help.
        if tastes.money is not None:
            size = max(abs(start[tastes.money]), 0.1 * scale[tastes.money])
            sign = _sign(tastes.distributions[tastes.money]) or np.sign(start[tastes.money]) or -1
            start[tastes.money] = sign * size
            others = owner != tastes.money
            start[others] = start[others] / -(sign * size)
            scale[others] = scale[others] / size
        for column, name in enumerate(tastes.distributions):
            if not _sign(name):
                continue
            size = max(_sign(name) * start[column], 0.2 * scale[column])
            start[column] = _sign(name) * size
            if name.endswith("lognormal"):
                start[owner == column] = 0
                scale[owner == column] = scale[owner == column] / scale[column]
                start[column] = np.log(size)
        spreads = scale[tastes.random][self._spreads.rows]
        decay = [special.logit(START_DECAY)] * means.estimates_decay
        return (
            np.concatenate([start, decay, 0.5 * spreads * self._spreads.start]),
            np.concatenate([scale, np.ones(len(decay)), spreads]),
        )

    @runtime.precision()
    def forecast(self, theta: Theta, design: Design, conditional: bool, seed: int) -> Forecast:
        design = self._with_state(design, self.columns.means.decay(theta))
        rule = self._rule
        counted = modelled(design, self.model.loyalty)
        # With the fit's own plain draws, the conditional predictions multiply to its likelihood.
        own_draws = rule is not None and conditional and rule.method == "frequency"
        points, count = None, 1
        if rule is not None:
            count = rule.size if own_draws else self.forecast_draws
            if not own_draws:
                common = uniforms("sobol", seed, np.zeros(1, int), rule.latent, count)[0]
                points = Points(special.ndtri(common), None)
        kernel = LogitKernel(self.utilities, rule, points, self.first_state())
        orders = []

        def person(who: np.ndarray, _: np.ndarray) -> Person:
            data = self.data(design, who, counted)
            orders.append(np.asarray(data.order))
            return Person(data, kernel.draw(data, who, seed) if own_draws else None)

        work = design.x.shape[1] * count
        probabilities = np.zeros(design.available.shape)
        moments = np.zeros((len(design.lengths), 2, len(self.random_labels)))
        groups = over_people(forecaster(conditional), (kernel, theta), person, design, work)
        for (who, rows, real, (each, own)), order in zip(groups, orders, strict=True):
            moments[who] = own
            by_occasion = [array.transpose(0, 2, 1)[real] for array in (order, each)]
            probabilities[rows[real][:, None], by_occasion[0]] = by_occasion[1]
        return Forecast(probabilities, moments)

    def typical_weights(self, theta: Theta, traits: Float[np.ndarray, " traits"]) -> Theta:
        with runtime.precision():
            origin = np.zeros((self.utilities.latent, 1))
            return np.asarray(_weights_at(self.utilities, theta, traits, origin))[:, 0]

    def describe(self) -> tuple[str, dict[str, str], list[str]]:
        tastes, labels = self.utilities, self.columns.labels
        facts = {"Base": str(self.coding.base)}
        if self._rule is not None:
            facts["Integration"] = self._rule.describe()
        if self.prices is not None:
            kind = self.model.loyalty.initial
            facts["First state"] = f"{kind}, on {len(self.prices['centres'])} price states"
        notes = [
            f"{labels[k]} is {_MEANINGS[name]}."
            for k, name in enumerate(tastes.distributions)
            if name in _MEANINGS
        ]
        if tastes.money is not None:
            notes.append(
                f"Other coefficients are willingness to pay, in units of {labels[tastes.money]}."
            )
        return "Mixed logit" if self._rule else "Logit", facts, notes


_MEANINGS = {
    "lognormal": "exp(index); its rows describe the normal index",
    "-lognormal": "-exp(index); its rows describe the normal index",
    "censored": "max(index, 0); its rows describe the normal index",
    "-censored": "min(index, 0); its rows describe the normal index",
    "triangular": "triangular, within sqrt(6) sd of its mean",
    "uniform": "uniform, within sqrt(3) sd of its mean",
}
_weights_at = jax.jit(Tastes.weights_at, static_argnums=0)


def _sign(distribution: str) -> int:
    """The sign that a distribution imposes, or 0."""
    if not distribution.endswith(("lognormal", "censored")):
        return 0
    return -1 if distribution.startswith("-") else 1
