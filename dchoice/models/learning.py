"""`BayesianLearningLogit`: the myopic model of Erdem and Keane (Keane 2013, eqs. 27, 32 and 33)."""

from collections.abc import Mapping
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray, PyTree

from dchoice.data.choice_panel import ChoicePanel
from dchoice.data.design import Coding, Design
from dchoice.errors import DchoiceError, check_count, check_option, check_part
from dchoice.estimation.likelihood import Theta
from dchoice.estimation.parameters import Each, Parameters
from dchoice.kernels.draws import SEQUENCES
from dchoice.models.base import LikelihoodModel, as_shifts
from dchoice.models.bound import Bound
from dchoice.models.coefficients import Means
from dchoice.models.screening import Screen
from dchoice.models.sequences import BoundSequences, Normals, SequenceKernel, Trips, Values
from dchoice.models.simulation import Bought, Chooser, Shopper


@final
class BayesianLearningLogit(LikelihoodModel):  # type: ignore[misc]
    """People learn each brand's quality from use and from advertising, and dislike uncertainty.

    Utility is the formula's, plus the belief's move from its prior mean, less `risk_aversion` / 2
    times the belief's variance. A brand's constant is its prior mean, and its true quality is that
    plus its `surprise`. The surprises sum to zero, or risk aversion could not be told from them.

    Args:
        formula, base, shifts: As for `Logit`.
        advertising: A column that counts the advertisements seen since the last occasion.
        draws: Draws of the signals for each person.
        integration: "adaptive" centres the draws on each person's likely signals; "frequency"
            does not.
        sequence: "sobol", "halton" or "random".
    """

    formula: str
    base: Any = None
    advertising: str | None = None
    draws: int = 256
    integration: str = eqx.field(default="adaptive", kw_only=True)
    sequence: str = eqx.field(default="sobol", kw_only=True)
    shifts: Mapping[str, str] | None = eqx.field(default=None, kw_only=True, converter=as_shifts)

    def __check_init__(self) -> None:
        check_part("advertising", self.advertising, str, "'ads'")
        check_count("draws", self.draws, least=2)
        check_option("`integration`", self.integration, ("adaptive", "frequency"))
        check_option("`sequence`", self.sequence, SEQUENCES)

    @property  # type: ignore[misc]
    def loyalty(self) -> None:  # type: ignore[override]
        """Learning is this model's state dependence."""

    @property
    def _is_dynamic(self) -> bool:
        return True

    @property
    def _unlabelled(self) -> str:
        return "" if self.advertising is None else f"`{self.advertising}`"

    def _bind(self, coding: Coding) -> Bound:
        return _BoundLearning(self, coding)


class _Signals(NamedTuple):
    """The parameters of learning. The sds are in the order of experience, then advertising."""

    surprise: Any
    prior_variance: Any
    risk_aversion: Any
    sds: Any

    def received(self, kind: int, counts: Array, normals: Array) -> tuple[Array, Array]:
        """The precision of so many signals, and their precision-weighted sum less the prior."""
        precision = counts / self.sds[kind] ** 2
        noise = jnp.sqrt(counts) / self.sds[kind] * normals
        return precision, precision * self.surprise[:, None] + noise

    def worth(self, precision: Array, total: Array) -> Array:
        """Eqs. 32 and 33, as the change in utility since the prior."""
        variance = self.prior_variance / (1 + self.prior_variance * precision)
        return variance * total + self.risk_aversion * (self.prior_variance - variance) / 2


@final
class _LearningKernel(SequenceKernel, Chooser):
    """An occasion has a normal for the brand that is used, and one for each brand's advertising."""

    means: Means = eqx.field(static=True)
    brands: int = eqx.field(static=True)
    alternatives: int = eqx.field(static=True)

    def signals(self, theta: Theta) -> _Signals:
        """This works on NumPy arrays too."""
        xp = theta.__array_namespace__()
        rest = theta[self.means.size :]
        spread = np.eye(self.alternatives, self.brands - 1, -1, dtype=theta.dtype)
        spread[0], spread[self.brands :] = -1, 0
        own = rest[: self.brands - 1]
        prior_sd, risk_aversion = rest[self.brands - 1 :][:2]
        return _Signals(spread @ own, prior_sd**2, risk_aversion, xp.exp(rest[self.brands + 1 :]))

    def values(self, theta: Theta, trips: Trips, once: Array, each: Array) -> tuple[Values, Array]:
        signals = self.signals(theta)
        used = signals.received(0, trips.bought[..., None].astype(theta.dtype), each[:, :1])
        so_far = [jnp.pad(own[:-1], ((1, 0), (0, 0), (0, 0))) for own in used]
        totals = map(jnp.add, so_far, self._advertised(signals, trips.x, each))
        beliefs = signals.worth(*(own.cumsum(axis=0) for own in totals))
        return trips.utility(self.means, theta)[..., None] + beliefs, once

    def prepare(self, theta: Theta, shopper: Shopper, key: PRNGKeyArray, paths: int) -> tuple:
        assert self.normals is not None
        signals = self.signals(theta)
        x = shopper.x
        keys = jax.random.split(key)
        each = jax.random.normal(keys[0], (len(x), self.normals.each, paths), theta.dtype)
        utility = x[..., : self.means.columns] @ self.means.location(theta, shopper.traits)
        utility = utility[..., None] + jax.random.gumbel(
            keys[1], (*x.shape[:2], paths), theta.dtype
        )
        seen = [own.cumsum(axis=0) for own in self._advertised(signals, x, each)]
        return signals, (0 * utility[0],) * 2, (utility, seen, each[:, :1])

    def scores(self, tastes: PyTree, state: PyTree, inputs: PyTree) -> Array:
        return inputs[0] + tastes.worth(*map(jnp.add, state, inputs[1]))

    def advance(self, tastes: PyTree, state: PyTree, bought: Bought, inputs: PyTree) -> PyTree:
        return tuple(
            map(jnp.add, state, tastes.received(0, bought.astype(inputs[2].dtype), inputs[2]))
        )

    def _advertised(self, signals: _Signals, x: Array, each: Array) -> tuple[Array, Array]:
        if len(signals.sds) == 1:
            return (jnp.zeros_like(x[..., :1]),) * 2
        return signals.received(1, x[..., -1:], each[:, 1:])


class _BoundLearning(BoundSequences):
    title = "Bayesian learning logit"

    def __init__(self, model: BayesianLearningLogit, coding: Coding) -> None:
        super().__init__(model, coding)
        self._sds = ["experience_sd", "advertising_sd"][: 1 + (model.advertising is not None)]
        surprises = [f"surprise[{brand}]" for brand in self.brands[1:]]
        labels = (
            *self.columns.parameter_labels,
            *surprises,
            "prior_sd",
            "risk_aversion",
            *self._sds,
        )
        own = (
            Each("real", len(surprises)),
            Each("scale"),
            Each("real"),
            Each("positive", len(self._sds)),
        )
        self.parameters = Parameters(labels, (*self.columns.means.blocks, *own))

    def check(self, panel: ChoicePanel) -> None:
        super().check(panel)
        self._refuse_new_alternatives(panel, "quality")
        if (name := self.model.advertising) is not None:
            cells = np.flatnonzero(panel._inside())
            wrong = ~(pd.to_numeric(panel._at(name, cells), errors="coerce") >= 0).to_numpy()
            if wrong.any():
                where = panel._grid.where(cells[wrong.argmax()])
                raise DchoiceError(
                    f"Column {name!r} must count advertisements, and does not for {where}."
                )

    def check_identified(self, design: Design) -> None:
        if design.lengths.max() < 2:
            raise DchoiceError("Learning needs people with two occasions or more. Check `person=`.")

    def sequence_kernel(self) -> _LearningKernel:
        model = self.model
        count = len(self.coding.alternatives)
        each = 1 + count * (model.advertising is not None)
        normals = Normals(
            0, each, int(model.draws), model.sequence, model.integration == "adaptive"
        )
        return _LearningKernel(normals, self.columns.means, len(self.brands), count)

    def chooser(self, design: Design) -> tuple[Chooser, PyTree]:
        return self.sequence_kernel(), None

    def starting_point(self, screened: Screen) -> tuple[np.ndarray, np.ndarray]:
        return self._after_means(
            screened, [0] * (len(self.brands) - 1) + [1.5, 0.5] + [0.5] * len(self._sds)
        )

    def beliefs(self, theta: np.ndarray, purchases: int) -> pd.DataFrame:
        """See `ChoiceFit.beliefs`."""
        signals = self.sequence_kernel().signals(theta)
        counts = np.arange(purchases + 1)
        precision = counts / signals.sds[0] ** 2
        variance = signals.prior_variance / (1 + signals.prior_variance * precision)
        tables = {
            brand: pd.DataFrame(
                {
                    "mean": constant + variance * precision * surprise,
                    "spread": variance * np.sqrt(precision),
                    "uncertainty": np.sqrt(variance),
                },
                pd.Index(counts, name="purchases"),
            )
            for brand, constant, surprise in zip(
                self.brands, self.constants(theta), signals.surprise, strict=False
            )
        }
        return pd.concat(tables, names=["brand"])
