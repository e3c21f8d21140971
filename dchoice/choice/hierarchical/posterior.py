"""`Posterior`: draws of a hierarchical model, their summaries and their diagnostics."""

import dataclasses
import zlib
from typing import Any, Self, final

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import special

from dchoice.choice.analysis.simulator import HouseholdDraws
from dchoice.choice.coded import CodedModel
from dchoice.choice.hierarchical.components import doubts_of_number, probabilities_of
from dchoice.choice.hierarchical.influence import doubts_of_influence
from dchoice.choice.results.analysis import ChoiceAnalysis
from dchoice.data.choices.panel import ChoicePanel
from dchoice.data.coding.design import Design
from dchoice.errors import DchoiceError, check_option, check_seed, warn
from dchoice.estimation.inference.intervals import (
    is_ruled_by_few,
    of_medians,
    posterior_table,
)
from dchoice.results.posterior import SampledResult, warned
from dchoice.results.quantity import Quantity, Thetas, Values
from dchoice.tables import Notes

# The draws that a prediction averages, and those of a quantity that passes over the data.
_AVERAGED, _COSTLY = 32, 100


@dataclasses.dataclass(frozen=True, eq=False)
class Sampled:
    """Draws as plain data. `tastes` and `hidden` are kept for some draws only."""

    labels: list[str]
    values: Float[np.ndarray, "chains draws labels"]
    thetas: Float[np.ndarray, "some size"]
    columns: list[str]
    brands: list[Any]
    people: pd.DataFrame
    loglik: Float[np.ndarray, "chains draws people"]
    tastes: Float[np.ndarray, "chains kept columns people"]
    hidden: Float[np.ndarray, "chains kept brands people"]
    taste_moments: Float[np.ndarray, "2 columns people"]
    diverging: Float[np.ndarray, "chains draws"]
    # With each of `tastes`, one class's theta in which only the common parameters are filled in.
    shared: Float[np.ndarray, "chains kept own"] | None = None
    # What knows each household's data again; see `digests_of`.
    digests: Int[np.ndarray, " people"] | None = None
    # In a sparse mixture, how many components have households.
    occupied: Int[np.ndarray, "chains draws"] | None = None


def digests_of(design: Design) -> Int[np.ndarray, " people"]:
    """A checksum of each person's choice sets, answers and traits."""
    arrays = [design.x.astype(np.float32), design.available, design.chosen]
    arrays += [] if design.answers is None else [design.answers]
    said = design.indicators
    traits = design.traits if said is None else np.hstack([design.traits, said])
    people = zip(
        *(np.split(array, design.firsts[1:]) for array in arrays),
        traits.astype(np.float32),
        strict=True,
    )
    return np.array([zlib.crc32(b"".join(k.tobytes() for k in person)) for person in people])


@final
class Posterior(ChoiceAnalysis, SampledResult):
    """The result of `Model.sample`, or of `HierarchicalLogit.fit`.

    Its parameters are the whole population's means, shifts, sds and correlations, so they do not
    depend on the labels of a mixture's components. Predictions average over the posterior.
    """

    _sampled: Sampled
    _draws_tastes = True

    _arrays = "sampled", Sampled

    def __init__(
        self, coded: CodedModel, sampled: Sampled, sample: dict[str, Any], data: Any = None
    ) -> None:
        super().__init__(coded, sample, data)
        self._sampled = sampled

    def prior_influence(self) -> pd.DataFrame:
        """By label, how far the data moved each parameter, and how far the prior held it back.

        The columns are the `prior`'s centre; the `estimate`; roughly what it would be
        `without_prior`, if the data say enough to tell; the `prior_share` in its precision; and
        whether the prior `decides` it.
        """
        if "influence" not in self._sample:
            raise DchoiceError("This file is from a release that did not record it. Sample again.")
        table = pd.DataFrame(self._sample["influence"], self._sampled.labels)
        columns = ["prior", "estimate", "without_prior", "prior_share", "decides"]
        return table.assign(estimate=self.params)[columns].rename_axis("parameter")

    def occupied_components(self) -> pd.Series:
        """In a sparse mixture, the probability of each number of components with households."""
        if self._sampled.occupied is None:
            raise DchoiceError(
                "This model takes its number of components as given. Sample one with "
                "components=10 and prior=dc.Prior(concentration='sparse')."
            )
        return probabilities_of(self._sampled.occupied, len(self._coded.memberships))

    @property
    def _title(self) -> str:
        return f"{self._coded.title}: {self.model.formula}"

    def tastes(
        self, panel: ChoicePanel | None = None, statistic: str = "mean", *, draws: int | None = None
    ) -> pd.DataFrame:
        """Each household's coefficients given its choices: the posterior "mean" or "sd"."""
        if panel is not None:
            return super().tastes(panel, statistic, draws=draws)
        check_option("`statistic`", statistic, ("mean", "sd"))
        moments = self._sampled.taste_moments[int(statistic == "sd")]
        table = pd.DataFrame(moments.T, self._households, self._sampled.columns, copy=True)
        kept = np.concatenate(self._sampled.tastes).astype(float)
        # The moments are of all the draws, and those that rule them may not have been kept.
        is_ruled = self._is_logged[:, None] & (
            is_ruled_by_few(kept) | (self._sampled.taste_moments[1] > 3 * kept.std(axis=0))
        )
        if len(kept) >= _AVERAGED and is_ruled.any():
            low, median, high = np.quantile(kept, special.ndtr([-1, 0, 1]), axis=0)
            table = table.mask(is_ruled.T, (median if statistic == "mean" else (high - low) / 2).T)
            table.attrs["medians"] = list(table.index[is_ruled.any(axis=0)])
        return warned(table)

    def taste_draws(self) -> pd.DataFrame:
        """The kept draws of each household's coefficients, by draw and household."""
        tastes, people = np.concatenate(self._sampled.tastes), self._households
        index = pd.MultiIndex.from_product([pd.RangeIndex(len(tastes), name="draw"), people])
        return pd.DataFrame(np.concatenate(tastes.swapaxes(1, 2)), index, self._sampled.columns)

    def first_states(self) -> pd.DataFrame:
        """Each household's posterior probability of having started out loyal to each brand."""
        return pd.DataFrame(self._hidden.mean(axis=0).T, self._households, self._sampled.brands)

    def first_state_draws(self, seed: int = 0) -> pd.DataFrame:
        """For each of `taste_draws`, a draw of each household's first state given its choices."""
        totals = self._hidden.cumsum(axis=1)[:, :-1]
        uniform = np.random.default_rng(check_seed(seed)).random((len(totals), 1, totals.shape[2]))
        brands = np.array(self._sampled.brands, object)[(uniform > totals).sum(axis=1)]
        return pd.DataFrame(brands, pd.RangeIndex(len(brands), name="draw"), self._households)

    def to_arviz(self) -> Any:
        """The draws for ArviZ; `choices` is each household's log-likelihood given its tastes."""
        groups = {"log_likelihood": {"choices": self._sampled.loglik.astype(float)}}
        people = self._households.to_numpy()
        return self._for_arviz(
            groups, coords={"household": people}, dims={"choices": ["household"]}
        )

    def _facts(self) -> dict[str, str]:
        facts = {name: text for name, text in super()._facts().items() if name != "Integration"}
        if self._sampled.occupied is not None:
            likely = self.occupied_components().loc[lambda chances: chances >= 0.005]
            facts["Occupied components"] = ", ".join(f"{k} ({p:.0%})" for k, p in likely.items())
        return facts

    def _cells(self) -> pd.DataFrame:
        cells = super()._cells()
        if "influence" in self._sample:
            cells["prior's share"] = self.prior_influence()["prior_share"].map("{:.0%}".format)
        return cells

    @property
    def _model_notes(self) -> Notes:
        return [note for part in self._coded.composition.parts for note in part.about.notes]

    @property
    def _households(self) -> pd.Index:
        return pd.Index(self._sampled.people.iloc[:, 0])

    @property
    def _is_logged(self) -> np.ndarray:
        names = filter(None, self._coded.composition.tastes.distributions)
        logged = [name.endswith("lognormal") for name in names]
        return np.pad(logged, (0, len(self._sampled.columns) - len(logged)))

    @property
    def _hidden(self) -> Float[np.ndarray, "kept brands people"]:
        if not (hidden := self._sampled.hidden).size:
            raise DchoiceError(
                "This model takes the first state as given. Fit one with "
                "dc.LastChoice(initial='stationary') or 'markov'."
            )
        return np.concatenate(hidden).astype(float)

    @property
    def _thetas(self) -> Thetas:
        return self._theta_draws(_AVERAGED, 0)

    @property
    def _tabled_thetas(self) -> Thetas:
        return self._theta_draws(min(len(self._sampled.thetas), _COSTLY), 0)

    def _thetas_of_run(self, run: int) -> Thetas:
        return self._spaced(_AVERAGED // 2, run * 13)

    def _theta_draws(self, count: int, seed: int) -> Thetas:
        return self._spaced(count, 0)

    def _spaced(self, count: int, first: int) -> Thetas:
        """Draws at even distances in the chains, with a mixture's components in order of size."""
        thetas, by_size = self._sampled.thetas, self._coded.parameters.symmetry
        some = thetas[(first + np.linspace(0, len(thetas) - 1, count).astype(int)) % len(thetas)]
        if by_size is None:
            return some
        return np.reshape(
            [by_size(theta, np.zeros(len(theta), bool)) for theta in some], some.shape
        )

    def _uncertain(self, quantity: Quantity, level: float, method: str | None) -> pd.DataFrame:
        count = len(self._sampled.thetas)
        thetas = self._tabled_thetas if quantity.is_costly else self._theta_draws(count, 0)
        draws = pd.DataFrame(quantity.at(thetas), columns=quantity.index)
        is_bounded = np.isfinite(quantity.limits[0]) & np.isfinite(quantity.limits[1])
        return warned(posterior_table(draws, level, is_bounded))

    def _centre(self, values: Values, index: pd.Index) -> np.ndarray:
        table = warned(posterior_table(pd.DataFrame(values, columns=index), 0.95))
        return table["estimate"].to_numpy()

    def _household_draws(self, people: pd.Index, past: Design) -> HouseholdDraws | None:
        sampled, places = self._sampled, self._households.get_indexer(people)
        if sampled.shared is None or sampled.digests is None or self._coded.composition.normals:
            return None
        if (places < 0).any() or not np.array_equal(sampled.digests[places], digests_of(past)):
            return None
        tastes = np.concatenate(sampled.tastes)[..., places]
        hidden = self._hidden[..., places] if sampled.hidden.size else np.ones_like(tastes[:, :1])
        thetas = sampled.shared.reshape(len(tastes), -1)
        return HouseholdDraws(thetas, tastes.astype(float), hidden.astype(float))

    def _body(self) -> dict[str, Any]:
        return super()._body() | {"sampled": vars(self._sampled)}

    @classmethod
    def _from_body(cls, coded: Any, body: dict[str, Any]) -> Self:
        return cls(coded, Sampled(**body["sampled"]), body["sample"])


def judged(
    coded: CodedModel,
    sampled: Sampled,
    sample: dict[str, Any],
    data: Any,
    influence: pd.DataFrame,
    caveats: list[str],
    issued: list[str],
) -> Posterior:
    """A `diagnosed` posterior, after warning of whatever is wrong and not `issued`."""
    diagnostics = sample["diagnostics"]
    table = posterior_table(
        pd.DataFrame(np.concatenate(sampled.values), None, sampled.labels), 0.95
    )
    doubts = doubts_of_influence(influence, table["estimate"], diagnostics["effective_draws"])
    doubts += [of_medians(table.attrs["medians"])] if "medians" in table.attrs else []
    if sampled.occupied is not None:
        doubts += doubts_of_number(probabilities_of(sampled.occupied, len(coded.memberships)))
    warnings = diagnostics["warnings"] + doubts + caveats
    for message in warnings:
        warn(message)
    diagnostics |= {"warnings": warnings + issued} | {k: sample[k] for k in ("device", "form")}
    judgement = {
        "diagnostics": diagnostics,
        "influence": {k: v.to_numpy() for k, v in influence.items()},
    }
    return Posterior(coded, sampled, sample | judgement, data)
