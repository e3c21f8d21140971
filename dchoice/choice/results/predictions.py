"""What any estimate of a model of a `ChoicePanel` predicts of each person and occasion."""

import functools
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool

from dchoice.choice.analysis import prediction
from dchoice.choice.analysis.people import People, scenario_of, warn_of_unknown_past
from dchoice.choice.analysis.population import Population
from dchoice.choice.analysis.willingness import Consumers
from dchoice.choice.coded import CodedModel
from dchoice.data.choices.grid import Grid
from dchoice.data.choices.panel import ChoicePanel, grid_of
from dchoice.data.coding.design import Design
from dchoice.data.computed.links import Links
from dchoice.errors import DchoiceError, check_option
from dchoice.results.result import Result, in_own_precision


class Predictions(Result):
    """Where `panel` is left out, it is the estimation sample."""

    _coded: CodedModel

    @in_own_precision
    def predict(
        self,
        panel: ChoicePanel | None = None,
        *,
        conditional: bool = False,
        history: ChoicePanel | None = None,
        baseline: ChoicePanel | None = None,
    ) -> pd.DataFrame:
        """Choice probabilities: a row an occasion, a column an alternative.

        Loyalty follows the panel's own earlier choices, or those of `baseline`.

        Args:
            panel: Any panel with the model's columns.
            conditional: Whether each person's tastes are updated on their earlier choices. By
                default they are the population's.
            history: Occasions of the same people that came before the panel's, such as the
                estimation sample before a holdout. It implies `conditional`.
            baseline: The panel that `panel` is a scenario of. States and tastes are then those
                that its choices, made from its own choice sets, lead to.

        Examples:
            >>> panel = dc.datasets.catsup()
            >>> fit = dc.Logit("price").fit(panel)
            >>> fit.predict(panel.without("hunts32")).mean().round(2).to_dict()
            {'heinz28': 0.34, 'heinz32': 0.58, 'heinz41': 0.07, 'hunts32': 0.0}
        """
        self._check_scenario(grid := self._grid(panel), baseline)
        return self._predicted(grid, conditional, history, baseline)[0]

    def score(
        self, panel: ChoicePanel | None = None, *, history: ChoicePanel | None = None
    ) -> pd.Series:
        """The mean `log_score` and the `hit_rate` of the choices' conditional predictions."""
        return scored(self, self._own_or(panel), history)

    @in_own_precision
    def held_out_loglik(
        self, panel: ChoicePanel, *, history: ChoicePanel | None = None
    ) -> pd.Series:
        """The log probability of each person's answers, with their tastes integrated out.

        A posterior averages the probability over its draws. With a `history` of the same people,
        it is conditional on their answers there. The values are not weighted.
        """
        coded, grid = self._coded, grid_of(panel)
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
        people = self._people(grid, design, "person", summed=False, passes=self._passes / 2)
        logs = prediction.logliks(people, self._thetas, design.lengths - grid.occasions.lengths)
        return pd.Series(logs, grid.occasions.people, name="loglik")

    @in_own_precision
    def tastes(self, panel: ChoicePanel | None = None, statistic: str = "mean") -> pd.DataFrame:
        """Each person's random coefficients given their choices: the posterior "mean" or "sd"."""
        check_option("`statistic`", statistic, ("mean", "sd"))
        if not (labels := prediction.random_labels(self._coded)):
            remedy = "each class's" if self._coded.class_names else "everyone's"
            raise DchoiceError(f"This model has no random tastes, so {remedy} are `fit.params`.")
        _, means, sds = self._posteriors(grid := self._grid(panel))
        return pd.DataFrame(means if statistic == "mean" else sds, grid.occasions.people, labels)

    def _grid(self, panel: ChoicePanel | None) -> Grid:
        return grid_of(self._own_or(panel))

    @functools.cached_property
    def _links(self) -> Links | None:
        """Those among the estimation sample's columns, if it is at hand."""
        return None if self._data is None else self._coded.formulas.links(self._grid(None))

    def _check_scenario(self, grid: Grid, baseline: ChoicePanel | None) -> None:
        """Warn if a scenario has left behind a column that was computed from another."""
        before = (grid.before or grid) if baseline is None else grid_of(baseline)
        (self._links or self._coded.formulas.links(before)).warn_of_scenario(grid)

    @property
    def _passes(self) -> int:
        """What divides the number of points. Errors average out over the thetas, though slowly."""
        return max(1, len(self._thetas) // 4)

    def _people(self, grid: Grid, design: Design, whose: str | None, **options: Any) -> People:
        options = {"seed": self._sample["seed"], "passes": self._passes} | options
        return People(self._coded, grid, design, whose, **options)

    def _consumers(self, panel: ChoicePanel | None) -> Consumers:
        coded, grid = self._coded, self._grid(panel)
        design, places = coded.design(grid), np.arange(len(coded.parameters.labels))
        named = coded.columns.labels, coded.class_names, places
        population = Population.of(coded.composition, design.traits, design.weights, *named)
        weights = coded.demand_weights(design)
        return Consumers(population, coded.variables(grid, design), weights, design)

    def _posteriors(self, grid: Grid) -> list[np.ndarray]:
        grid.choices()
        people = self._people(grid, self._coded.design(grid), "person", summed=False)
        return prediction.posteriors(people, self._thetas)

    def _predicted(
        self, grid: Grid, conditional: bool, history: Any, baseline: Any
    ) -> tuple[pd.DataFrame, Bool[np.ndarray, " occasions"]]:
        """The table of `predict`, and the occasions whose choices the model takes as given."""
        coded, ours = self._coded, np.ones(len(grid.occasions), bool)
        if baseline is None:
            designs = [coded.design(grid)]
        else:
            designs = [*scenario_of(coded, grid_of(baseline), grid)]
        warn_of_unknown_past(coded, designs[0])
        if history is not None:
            designs, ours = prediction.continued(coded, grid_of(history), grid, designs)
        conditional = conditional or history is not None or baseline is not None
        whose = "person" if conditional else "population"
        people = self._people(grid, designs[0], whose, summed=False)
        changed = functools.partial(people.model.choice_sets, designs[1]) if designs[1:] else None
        table = prediction.probabilities(people, self._thetas, changed)[ours]
        given = coded.composition.given(designs[0])[ours]
        return pd.DataFrame(table, grid.occasions.index, people.outcomes), given


@in_own_precision
def scored(
    result: Predictions, panel: ChoicePanel, history: ChoicePanel | None = None, among: Any = True
) -> pd.Series:
    """`result.score`, over the occasions that the mask `among` selects."""
    coded, grid = result._coded, grid_of(panel)
    grid.choices()
    design, (predicted, given) = coded.design(grid), result._predicted(grid, True, history, None)
    table = predicted[design.alternatives].to_numpy()
    taken = design.chosen[:, None] == np.arange(table.shape[1])
    if design.answers is not None and coded.coding.response == "counts":
        taken = design.answers
    weights = taken * (design.weights[design.person] * among * ~given)[:, None]
    rows, chosen = cells = np.nonzero(weights)
    scores = {"log_score": np.log(table[cells]), "hit_rate": table.argmax(axis=1)[rows] == chosen}
    return pd.Series({name: np.average(k, weights=weights[cells]) for name, k in scores.items()})
