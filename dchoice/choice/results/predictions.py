"""What any estimate of a model of a `ChoicePanel` predicts of each person and occasion."""

import dataclasses
import functools
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from dchoice import limits
from dchoice.choice.analysis import prediction
from dchoice.choice.analysis.holdout import FEWEST_DRAWS, MOST_ANSWERS, Holdout, held_out
from dchoice.choice.analysis.people import People, scenario_of, warn_of_unknown_past
from dchoice.choice.analysis.population import Population
from dchoice.choice.analysis.runs import Pooled
from dchoice.choice.analysis.simulator import HouseholdDraws
from dchoice.choice.analysis.willingness import Consumers
from dchoice.choice.coded import CodedModel
from dchoice.data.choices.grid import Grid
from dchoice.data.choices.panel import ChoicePanel, grid_of
from dchoice.data.choices.ranks import require_firsts, shared_firsts
from dchoice.data.choices.splits import SPLITS
from dchoice.data.coding.design import Design
from dchoice.data.computed.links import Links
from dchoice.errors import DchoiceError, check_count, check_option, warn
from dchoice.results.quantity import Thetas, Values
from dchoice.results.result import Result, in_own_precision


class Predictions(Result):
    """Where `panel` is left out, it is the estimation sample.

    What is conditional on a person's answers is simulated in runs of `draws` points, until it is
    precise. A result's `attrs["simulation_error"]` says how precise it is.
    """

    _coded: CodedModel

    @in_own_precision
    def predict(
        self,
        panel: ChoicePanel | None = None,
        *,
        conditional: bool = False,
        history: ChoicePanel | None = None,
        baseline: ChoicePanel | None = None,
        draws: int | None = None,
    ) -> pd.DataFrame:
        """Choice probabilities: a row an occasion, a column an alternative.

        If the answers are quantities, the table has the expected units.

        Loyalty follows the panel's own earlier choices, or those of `baseline`.

        Args:
            panel: Any panel with the model's columns.
            conditional: Whether each person's tastes are updated on their earlier choices, and
                on any indicators. By default they are the population's.
            history: Occasions of the same people that came before the panel's, such as the
                estimation sample before a holdout. It implies `conditional`.
            baseline: The panel that `panel` is a scenario of. States and tastes are then those
                that its choices, made from its own choice sets, lead to.
            draws: Points a person, in each run of the simulation.

        Examples:
            >>> panel = dc.datasets.catsup()
            >>> fit = dc.Logit("price").fit(panel)
            >>> fit.predict(panel.without("hunts32")).mean().round(2).to_dict()
            {'heinz28': 0.34, 'heinz32': 0.58, 'heinz41': 0.07, 'hunts32': 0.0}
        """
        self._check_scenario(grid := self._grid(panel), baseline, baseline is not None)
        chances, outcomes, _ = self._predicted(grid, conditional, history, baseline, draws)
        table = pd.DataFrame(chances.values, grid.occasions.index, outcomes)
        table.attrs["simulation_error"] = chances.typical_error
        return table

    @in_own_precision
    def consideration(
        self, panel: ChoicePanel | None = None, *, conditional: bool = False
    ) -> pd.DataFrame:
        """Under `dc.rules.Consideration`, the chance that each alternative is considered.

        It is laid out like `predict`, and is that before the occasion's choice is known. If it is
        `conditional`, each person's tastes are updated on their earlier choices.
        """
        rule = self._coded.composition.written_rule
        if rule is None or not rule._defines("_considered"):
            raise DchoiceError(
                "This model has no consideration sets. Fit one with rule=dc.rules.Consideration()."
            )
        self._check_scenario(grid := self._grid(panel), None)
        warn_of_unknown_past(self._coded, design := self._coded.design(grid))
        people = self._people(grid, design, "person" if conditional else "population", summed=False)
        table = prediction.considered(people, self._thetas)
        return pd.DataFrame(table, grid.occasions.index, design.alternatives)

    def score(
        self,
        panel: ChoicePanel | None = None,
        *,
        history: ChoicePanel | None = None,
        draws: int | None = None,
    ) -> pd.Series:
        """The mean `log_score` and the `hit_rate` of the choices' conditional predictions.

        For quantities, the second is the mean `squared_error` of each good's units.
        """
        return scored(self, self._own_or(panel), history, draws=draws)

    @in_own_precision
    def held_out_loglik(
        self, panel: ChoicePanel, *, history: ChoicePanel | None = None, draws: int | None = None
    ) -> pd.Series:
        """The log probability of each person's answers, with their tastes integrated out.

        A posterior averages the probability over its draws. With a `history` of the same people,
        it is conditional on their answers there. The values are not weighted.
        """
        return self._logliks(grid_of(panel), history, draws)

    def _logliks(
        self, grid: Grid, history: ChoicePanel | None, draws: int | None, lasts: Any = None
    ) -> pd.Series:
        """Those of each person's occasions, or of so many `lasts` of them."""
        coded = self._coded
        if grid.response not in ("choice", coded.coding.response):
            raise DchoiceError(
                f"This panel holds {grid.response!r} answers, and the fit is of "
                f"{coded.coding.response!r}. To compare fits of different answers, give them a "
                "panel of first choices."
            )
        grid.choices()
        design = coded.design(grid)
        if history is not None:
            (design,), _ = prediction.continued(coded, grid_of(history), grid, [design])
        lasts = grid.occasions.lengths if lasts is None else lasts
        if (holdout := self._holdout(grid, design, history, draws)) is not None:
            logs = prediction.held_out_logliks(holdout)
        else:
            runs = self._runs(grid, design, draws, self._passes / 2)
            logs = prediction.logliks(runs, design.lengths - lasts)
        series = pd.Series(logs.values[:, 0], grid.occasions.people, name="loglik")
        series.attrs["simulation_error"] = logs.error_of_logs()
        return series

    @in_own_precision
    def tastes(
        self, panel: ChoicePanel | None = None, statistic: str = "mean", *, draws: int | None = None
    ) -> pd.DataFrame:
        """Each person's random coefficients given their choices: the posterior "mean" or "sd".

        Latent variables are among them, and their indicators count too.
        """
        check_option("`statistic`", statistic, ("mean", "sd"))
        if not (labels := prediction.random_labels(self._coded)):
            remedy = "each class's" if self._coded.class_names else "everyone's"
            raise DchoiceError(f"This model has no random tastes, so {remedy} are `fit.params`.")
        moments = self._posteriors(grid := self._grid(panel), draws)[1 + (statistic == "sd")]
        table = pd.DataFrame(moments.values, grid.occasions.people, labels)
        errors = np.sqrt((moments.errors**2).mean(axis=0))
        table.attrs["simulation_error"] = dict(zip(labels, errors.tolist(), strict=True))
        return table

    def _grid(self, panel: ChoicePanel | None) -> Grid:
        return self._coded.conformed(grid_of(self._own_or(panel)))

    @functools.cached_property
    def _links(self) -> Links | None:
        """Those among the estimation sample's columns, if it is at hand."""
        return None if self._data is None else self._coded.formulas.links(self._grid(None))

    def _check_scenario(
        self, grid: Grid, baseline: ChoicePanel | None, keeps_past: bool = False
    ) -> None:
        """Warn if a scenario has left behind a column that was computed from another.

        Unless it `keeps_past` from its baseline, the rule may have a doubt too.
        """
        before = (grid.before or grid) if baseline is None else grid_of(baseline)
        (self._links or self._coded.formulas.links(before)).warn_of_scenario(grid)
        is_own = self._data is not None and grid is self._grid(None)
        if (rule := self._coded.composition.written_rule) is not None and not (
            is_own or keeps_past
        ):
            rule._check_scenario(before, grid)

    @property
    def _passes(self) -> int:
        """What divides the number of points. Errors average out over the thetas, though slowly."""
        return max(1, len(self._thetas) // 4)

    @property
    def _tabled_thetas(self) -> Thetas:
        """Those at which a table takes a quantity that `is_costly`."""
        return self._thetas

    def _thetas_of_run(self, run: int) -> Thetas:
        """`_thetas`, or for each run of a simulation other draws of a posterior."""
        return self._thetas

    def _centre(self, values: Values, index: pd.Index) -> np.ndarray:
        """The estimates of some numbers, from their values at `_thetas`."""
        return values[0]

    def _people(self, grid: Grid, design: Design, whose: str | None, **options: Any) -> People:
        options = {"seed": self._sample["seed"], "passes": self._passes} | options
        return People(self._coded, grid, design, whose, **options)

    def _consumers(self, panel: ChoicePanel | None) -> Consumers:
        coded, grid = self._coded, self._grid(panel)
        design, places = coded.design(grid), np.arange(len(coded.parameters.labels))
        named = coded.columns.labels, coded.class_names, places
        weights = coded.demand_weights(design)
        design = dataclasses.replace(design, weights=coded.person_weights(design))
        population = Population.of(coded.composition, design.traits, design.weights, *named)
        return Consumers(
            population, coded.variables(grid, design), weights, design, coded.composition.has_budget
        )

    def _runs(
        self, grid: Grid, design: Design, draws: int | None, passes: float, is_observed: bool = True
    ) -> prediction.Runs:
        check_count("draws", 8 if draws is None else draws, least=8, most=limits.DRAWS)
        if prediction.personal_labels(self._coded):
            warn(
                "These are not the whole answers that were sampled, so tastes are drawn near their "
                "mode without screens. For a screener that may err by more than is reported. For "
                "people's own screens, put them in the sample and use tastes='individual'."
            )
        if (rule := self._coded.composition.written_rule) is not None and is_observed:
            rule._check_answers(grid)

        @functools.cache
        def run(number: int) -> tuple[People, Thetas]:
            # Each theta of a run takes the next seed.
            options = {"seed": self._sample["seed"] + 1000 * number, "passes": passes}
            people = self._people(grid, design, "person", summed=False, points=draws, **options)
            return people, self._thetas_of_run(number)

        return run

    def _household_draws(self, people: pd.Index, past: Design) -> HouseholdDraws | None:
        """A sampler's draws of these people's tastes, if it kept any that go with this past."""
        return None

    def _holdout(
        self, grid: Grid, design: Design, history: ChoicePanel | None, draws: int | None
    ) -> Holdout | None:
        """That of a panel whose design has `history` first, if a sampler's draws can give it."""
        people, counts = grid.occasions.people, grid.occasions.lengths
        if history is None or draws or (grid.chosen is not None and counts.max() > MOST_ANSWERS):
            return None
        past = grid_of(history)
        drawn = self._household_draws(past.occasions.people, earlier := self._coded.design(past))
        places = past.occasions.people.get_indexer(people)
        if drawn is None or len(drawn.thetas) < FEWEST_DRAWS or places.min() < 0:
            return None
        if not np.array_equal(earlier.traits[places], design.traits):
            return None
        drawn = HouseholdDraws(drawn.thetas, *(k[..., places] for k in drawn[1:]))
        return held_out(self._people(grid, design, "person", points=8), drawn, counts)

    def _posteriors(self, grid: Grid, draws: int | None = None) -> list[Pooled]:
        if not self._coded.composition.has_indicators:
            grid.choices()
        return prediction.posteriors(
            self._runs(grid, self._coded.design(grid), draws, self._passes)
        )

    def _predicted(
        self, grid: Grid, conditional: bool, history: Any, baseline: Any, draws: int | None
    ) -> tuple[Pooled, pd.Index, Bool[np.ndarray, " occasions"]]:
        """The table of `predict`, its columns, and the occasions that the model conditions on."""
        coded, ours = self._coded, np.ones(len(grid.occasions), bool)
        if baseline is None:
            designs = [coded.design(grid)]
        else:
            designs = [*scenario_of(coded, grid_of(baseline), grid)]
        warn_of_unknown_past(coded, designs[0])
        if history is not None:
            designs, ours = prediction.continued(coded, grid_of(history), grid, designs)
        changed = (
            functools.partial(coded.composition.choice_sets, designs[1]) if designs[1:] else None
        )
        if holdout := self._holdout(grid, designs[0], None if changed else history, draws):
            chances = prediction.held_out_demand(holdout)
        elif conditional or history is not None or baseline is not None:
            runs = self._runs(grid, designs[0], draws, self._passes, baseline is None)
            chances = prediction.conditional_probabilities(runs, changed, ours)
        else:
            options = {"summed": False, "points": checked_draws(draws)}
            people = self._people(grid, designs[0], "population", **options)
            chances = prediction.population_probabilities(people, self._thetas)
        return chances, pd.Index(designs[0].alternatives), coded.composition.given(designs[0])[ours]


def checked_draws(draws: int | None) -> int | None:
    """A user's number of points a person, if they gave a valid one."""
    check_count("draws", 2 if draws is None else draws, least=2, most=limits.DRAWS)
    return draws


@in_own_precision
def scored(
    result: Predictions,
    panel: ChoicePanel,
    history: ChoicePanel | None = None,
    among: Any = True,
    draws: int | None = None,
) -> pd.Series:
    """`result.score`, over the occasions that the mask `among` selects."""
    coded, grid = result._coded, grid_of(panel)
    grid.choices()
    design = coded.design(grid)
    chances, outcomes, given = result._predicted(grid, True, history, None, draws)
    chances = chances.map(lambda table: table[..., outcomes.get_indexer(design.alternatives)])
    if (rule := coded.composition.written_rule) is not None:
        chances = chances.map(rule._as_sampled)
    table = chances.values
    if coded.composition.counts_units:
        return _scored_units(result, grid, design, history, table, among * ~given, draws)
    taken = design.chosen[:, None] == np.arange(table.shape[1])
    if design.answers is not None and coded.coding.response in SPLITS:
        taken = design.answers
    if (is_tied := shared_firsts(grid)).any():
        if (is_tied | ~(among * design.weights[design.person] > 0)).all():
            require_firsts(grid, "a score", "`held_out_loglik` takes whole rankings")
        warn(
            "The score leaves out the occasions whose first rank is tied, which have no first "
            "choice. `held_out_loglik` takes whole rankings."
        )
        taken = taken * ~is_tied[:, None]
    weights = taken * (design.weights[design.person] * among * ~given)[:, None]
    rows, chosen = cells = np.nonzero(weights)
    scores = {"log_score": np.log(table[cells]), "hit_rate": table.argmax(axis=1)[rows] == chosen}
    series = pd.Series({name: np.average(k, weights=weights[cells]) for name, k in scores.items()})

    def by_person(table: np.ndarray) -> np.ndarray:
        logs = np.where(weights > 0, weights / weights.max() * np.log(table), 0).sum(axis=-1)
        return np.add.reduceat(logs, design.firsts, axis=-1)[..., None]

    error = chances.map(by_person).error_of_logs() * weights.max() / weights.sum()
    series.attrs["simulation_error"] = float(error)
    return series


def _scored_units(
    result: Predictions,
    grid: Grid,
    design: Design,
    history: ChoicePanel | None,
    expected: Float[np.ndarray, "occasions alternatives"],
    counts: Bool[np.ndarray, " occasions"],
    draws: int | None,
) -> pd.Series:
    """The occasions that do not count are each person's first."""
    lasts = np.add.reduceat(1 * counts, design.firsts)
    logs, total = result._logliks(grid, history, draws, lasts), design.weights @ lasts
    cells = design.available * design.inside * (design.weights[design.person] * counts)[:, None]
    squared = np.average((design.bought - expected) ** 2, weights=cells)
    series = pd.Series({"log_score": design.weights @ logs / total, "squared_error": squared})
    series.attrs["simulation_error"] = logs.attrs["simulation_error"] * design.weights.max() / total
    return series
