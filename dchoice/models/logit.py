"""`Logit` and `MixedLogit` (Keane 2013, eqs. 16, 17 and 31)."""

import re
from collections.abc import Mapping
from typing import Any, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float
from scipy import special

from dchoice.data.design import Coding, Design
from dchoice.errors import DchoiceError, check_count, check_option, check_part
from dchoice.estimation import runtime
from dchoice.estimation.panel import Person
from dchoice.estimation.parameters import Parameters
from dchoice.kernels.draws import SEQUENCES, uniforms
from dchoice.models.base import ChoiceModel
from dchoice.models.bound import START_DECAY, Bound, Cost, Forecast, Theta
from dchoice.models.covariances import Covariance, Independent
from dchoice.models.gaps import gaps_of, over_people
from dchoice.models.integration import METHODS, Points, Rule
from dchoice.models.logit_kernel import LogitKernel
from dchoice.models.loyalty import Loyalty, modelled
from dchoice.models.screening import Screen
from dchoice.models.tastes import DISTRIBUTIONS, Tastes
from dchoice.spec import own_copy

_FORECAST_DRAWS = 4096


@final
class Logit(ChoiceModel):
    """The multinomial logit.

    Args:
        formula: "generic | person-specific | alternative-specific", as in R's mlogit.
            Constants are included; "0 + ..." drops them.
        base: The alternative without a constant: by default the outside option, or else the first.
        loyalty: `dc.Smoothed()` or `dc.LastChoice()`.
        shifts: For a coefficient, a formula of person traits that move it.
        wtp: The price term. The other coefficients are then willingness to pay, in its units.
    """

    formula: str
    base: Any = None
    loyalty: Loyalty | None = None
    shifts: Mapping[str, str] | None = eqx.field(default=None, kw_only=True, converter=own_copy)
    wtp: str | None = eqx.field(default=None, kw_only=True)

    def _bind(self, coding: Coding) -> Bound:
        return _BoundLogit(self, coding, {}, Independent())


def _distributions(random: Any) -> Any:
    if not isinstance(random, Mapping):
        return random
    return {key: re.sub(r"(?<=censored).normal$", "", str(name)) for key, name in random.items()}


@final
class MixedLogit(ChoiceModel):
    """The panel mixed logit: each person draws their tastes once.

    Args:
        formula, base, loyalty, shifts, wtp: As for `Logit`; `shifts` moves a taste's mean.
        random: The distribution of each random coefficient: "normal", "lognormal", "-lognormal",
            "censored" (at zero, from below), "-censored", "triangular" or "uniform". A key is a
            label, or a family such as "asc"; "loyalty" may be one.
        covariance: `dc.Independent()`, `dc.Factors(k)` or `dc.Full()`.
        draws: Draws a person (256 by default); for quadrature, nodes a dimension.
        integration: "adaptive" draws around each person's posterior mode; "frequency" draws from
            the population; "quadrature" is Gauss-Hermite around the mode.
        sequence: "sobol", "halton" or "random".
    """

    formula: str
    base: Any = None
    random: Mapping[str, str] | None = eqx.field(default=None, converter=_distributions)
    covariance: Covariance = Independent()
    loyalty: Loyalty | None = None
    draws: int | None = None
    integration: str = "adaptive"
    sequence: str = eqx.field(default="sobol", kw_only=True)
    shifts: Mapping[str, str] | None = eqx.field(default=None, kw_only=True, converter=own_copy)
    wtp: str | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        if not self.random or not isinstance(self.random, Mapping):
            raise DchoiceError(
                "`random` must name at least one coefficient and its distribution, as in "
                "{'price': 'normal'}. With none, use dc.Logit."
            )
        for name in self.random.values():
            check_option("distribution", name, DISTRIBUTIONS)
        example = "dc.Independent(), dc.Factors(1) or dc.Full()"
        check_part("covariance", self.covariance or "None", Covariance, example)
        check_option("`integration`", self.integration, METHODS)
        check_option("`sequence`", self.sequence, SEQUENCES)
        if self.draws is not None:
            check_count("draws", self.draws, least=2)

    def _bind(self, coding: Coding) -> Bound:
        return _BoundLogit(self, coding, self.random or {}, self.covariance)


class _BoundLogit(Bound):
    utilities: Tastes

    def __init__(
        self, model: Any, coding: Coding, random: Mapping[str, str], covariance: Covariance
    ) -> None:
        super().__init__(model, coding)
        columns = self.columns
        money = [None] if model.wtp is None else columns.matching(model.wtp, "wtp")
        if len(money) > 1:
            raise DchoiceError(f"`wtp` must name one coefficient, and {model.wtp!r} has several.")
        distributions = tuple(columns.assign(random, "random"))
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
        self._rule = None
        if random:
            self._rule = Rule.of(
                model.integration, model.draws, model.sequence, self.utilities.latent
            )

    def kernel(self) -> tuple[LogitKernel, Cost]:
        rule, rivals = self._rule, len(self.coding.alternatives) - 1
        work = rivals * (len(self.columns.labels) if rule is None else rule.count)
        kernel = LogitKernel(self.utilities, rule, None if rule is None else rule.grid())
        return kernel, Cost(work, rivals + 1, lambda length: work * length)

    def starting_point(self, screened: Screen) -> tuple[Theta, Theta]:
        tastes, means = self.utilities, self.columns.means
        start, scale = screened.rough.copy(), screened.scale.copy()
        # The column that each mean or shift belongs to.
        owner = np.array([*range(means.columns), *(column for column, _ in means.shifts)])
        if self._rule is None and tastes.money is None and not means.estimates_decay:
            start[:] = 0  # A plain logit is concave and needs no help.
        if tastes.money is not None:
            size = max(abs(start[tastes.money]), 0.1 * scale[tastes.money])
            sign = _sign(tastes.distributions[tastes.money]) or np.sign(start[tastes.money]) or -1
            start[tastes.money], others = sign * size, owner != tastes.money
            start[others], scale[others] = start[others] / -(sign * size), scale[others] / size
        for column, name in enumerate(tastes.distributions):
            if not _sign(name):
                continue
            size = max(_sign(name) * start[column], 0.2 * scale[column])
            start[column] = _sign(name) * size
            if name.endswith("lognormal"):
                start[owner == column], scale[owner == column] = (
                    0,
                    scale[owner == column] / scale[column],
                )
                start[column] = np.log(size)
        spreads = scale[tastes.random][self._spreads.rows]
        decay = [special.logit(START_DECAY)] * means.estimates_decay
        return (
            np.concatenate([start, decay, 0.5 * spreads * self._spreads.start]),
            np.concatenate([scale, np.ones(len(decay)), spreads]),
        )

    def forecast(self, theta: Theta, design: Design, conditional: bool, seed: int) -> Forecast:
        rule, counted = self._rule, modelled(design, self.model.loyalty)
        # With the fit's own plain draws, the conditional predictions multiply to its likelihood.
        own_draws = rule is not None and conditional and rule.method == "frequency"
        points, count = None, 1
        if rule is not None:
            count = rule.size if own_draws else _FORECAST_DRAWS
            if not own_draws:
                common = uniforms("sobol", seed, np.zeros(1, int), rule.latent, count)[0]
                points = Points(special.ndtri(common), None)
        kernel = LogitKernel(self.utilities, rule, points)
        orders = []

        def person(who: np.ndarray, _: np.ndarray) -> Person:
            data = gaps_of(design, who, counted)
            orders.append(np.asarray(data.order))
            return Person(data, kernel.draw(data, who, seed) if own_draws else None)

        function, work = _conditional if conditional else _unconditional, design.x.shape[1] * count
        probabilities = np.zeros(design.available.shape)
        moments = np.zeros((len(design.lengths), 2, len(self.random_labels)))
        groups = over_people(function, (kernel, theta), person, design, work)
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


def _conditional(shared: tuple, person: Person) -> tuple:
    return shared[0].forecast(shared[1], person, conditional=True)


def _unconditional(shared: tuple, person: Person) -> tuple:
    return shared[0].forecast(shared[1], person, conditional=False)
