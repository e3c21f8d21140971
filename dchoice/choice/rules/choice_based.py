"""A sample that was drawn by choice, at known rates (Bierlaire, Bolduc and McFadden 2008).

    P(j | sampled) = rate_j P(j) / sum_k rate_k P(k)

So the log rates add to the values that any nests give, and not to the utilities within them.
"""

import math
import numbers
from collections.abc import Mapping
from typing import Any, ClassVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from dchoice.choice.part import Description
from dchoice.choice.rules.contract import Rule, Scalar, StandIn
from dchoice.choice.rules.specs import RuleSpec
from dchoice.choice.terms.base import Beta, Occasion, Values, declared
from dchoice.choice.terms.bound import Bound, Mechanism, Setting
from dchoice.data.coding.design import Design
from dchoice.data.coding.indexed import Indexed
from dchoice.errors import DchoiceError, check_part, listing, warn
from dchoice.io.values import place_of
from dchoice.kernels.logit import ABSENT

_NOTE = "The likelihood is that of a sample drawn by choice, and predictions are the population's."


def _as_rates(rates: Any) -> Any:
    return {str(k): v for k, v in rates.items()} if hasattr(rates, "items") else rates


@final
class SampledByChoice(RuleSpec, Mechanism):
    """A logit, with any nests, on occasions whose chance of being sampled depends on the choice.

    The estimates and the predictions are the population's. Averages over a panel with choices,
    such as shares and elasticities, weigh each occasion by the inverse of its choice's rate.

    Args:
        rates: For each alternative, the chance that an occasion on which it is chosen is sampled.
            Only their ratios matter, so its sample share over its population share will do.

    Examples:
        >>> rule = dc.rules.SampledByChoice({"car": 1, "carpool": 1, "bus": 4, "rail": 4})
        >>> fit = dc.Model("cost + time", rule=rule).fit(dc.datasets.mode())
        >>> fit.shares()["estimate"].round(2).to_dict()
        {'bus': 0.07, 'car': 0.72, 'carpool': 0.11, 'rail': 0.1}
    """

    rates: Mapping[Any, float] = eqx.field(converter=_as_rates)

    def __check_init__(self) -> None:
        check_part("rates", self.rates or "None", Mapping, "{'train': 0.04, 'car': 0.01}")
        for label, rate in self.rates.items():
            if not isinstance(rate, numbers.Real) or not 0 < float(rate) < math.inf:
                raise DchoiceError(
                    f"The rate of {label!r} must be a positive number, not {rate!r}. Drop an "
                    "alternative whose choices were never sampled."
                )

    @property
    def _kinds(self) -> dict[str, str]:
        return dict.fromkeys(("written rule", "sampled by choice"), "SampledByChoice")

    def _bind(self, setting: Setting) -> list[Bound]:
        labels = setting.coding.alternatives
        rates = {place_of("alternative in `rates`:", k, labels): v for k, v in self.rates.items()}
        if lacking := [label for place, label in enumerate(labels) if place not in rates]:
            raise DchoiceError(f"`rates` has none for {listing(lacking)}. Give one for each.")
        logs = np.log([float(rates[place]) for place in range(len(labels))])
        ratios = ", ".join(f"{k:.4g}" for k in np.sort(np.exp(logs - logs.max())))
        about = Description(notes=[_NOTE], features={f"sampling rates as {ratios}": []})
        rule = Sampling(logs - logs.mean())
        return [setting.bind(rule, about, has_state=False, follows_choices=False)]


@final
class Sampling(Rule):
    """Only the likelihood has the rates. An alternative that is new has the mean log rate."""

    log_rates: Float[Any, " alternatives"] = declared("fixed")
    _broadcasts: ClassVar[bool] = True

    def log_probabilities(self, utility: Values, beta: Beta, state: PyTree, x: Occasion) -> Values:
        return utility

    def log_likelihood(
        self, answer: Values, utility: Values, beta: Beta, state: PyTree, x: Occasion
    ) -> Scalar:
        values = utility + self._among(len(utility))[:, None].astype(utility.dtype)
        logs = jax.nn.log_softmax(jnp.where(x.available, values, ABSENT), axis=0)
        return (answer * logs).sum(axis=0)

    def expected_best(self, utility: Values, beta: Beta, state: PyTree, x: Occasion) -> Scalar:
        return jax.nn.logsumexp(jnp.where(x.available, utility, ABSENT), axis=0)

    def _stand_in(self, design: Design, columns: Indexed) -> StandIn:
        return StandIn(design, columns, -self.log_rates * np.ones(design.available.shape))

    def _stands_for(self, design: Design) -> Float[np.ndarray, " occasions"]:
        inverse = np.exp(-self._among(len(design.alternatives)))[design.chosen]
        return np.ones(len(inverse)) if (design.chosen < 0).any() else inverse / inverse.mean()

    def _as_sampled(self, chances: Float[np.ndarray, "*rows alternatives"]) -> np.ndarray:
        odds = chances * np.exp(self._among(chances.shape[-1]))
        return odds / odds.sum(axis=-1, keepdims=True)

    def _check_identified(self, design: Design) -> None:
        pairs = np.column_stack([design.chosen, design.weights[design.person]])
        pairs = pairs[pairs[:, 1] > 0]
        chosen, weights = np.unique(pairs, axis=0).T
        if len(set(chosen)) == len(chosen) < len(pairs) and np.ptp(weights):
            warn(
                "The weights depend on the choice alone, so they seem to correct for the sampling "
                "already, and SampledByChoice corrects it again. Keep one of the two."
            )

    def _among(self, count: int) -> Float[Any, " alternatives"]:
        rates = self.log_rates
        return rates.__array_namespace__().concat([rates, np.zeros(count - len(rates))])
