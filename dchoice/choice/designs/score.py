"""`score_design`: what a model would learn from some tasks, and from how many respondents."""

import numbers
from collections.abc import Mapping
from typing import Any, final

import numpy as np
import pandas as pd
from jaxtyping import Float

from dchoice import runtime
from dchoice.choice.analysis.population import Population
from dchoice.choice.analysis.willingness import Consumers
from dchoice.choice.designs.information import Information, information_of, inverted
from dchoice.choice.designs.setting import PriorGiven, Setting, check_model, setting_of
from dchoice.choice.designs.tables import balance_of, cards_of
from dchoice.choice.models.base import ChoiceModel
from dchoice.data.choices.grid import Grid
from dchoice.data.choices.panel import ChoicePanel, grid_of
from dchoice.decisions.design_file import write_cards
from dchoice.errors import (
    DchoiceError,
    check_count,
    check_seed,
    collected_warnings,
    kept_warnings,
    listing,
    unknown,
    warn,
)
from dchoice.estimation.inference.intervals import is_ruled_by_few, wald_table
from dchoice.results.storage import PathLike
from dchoice.tables import Report, Summary, number, summary_of

# The most draws from a table, from a fit or a posterior, and from either with random tastes.
_GIVEN, _DRAWN, _SIMULATED = 5000, 500, 32
# With fewer choices for each parameter, a sample's errors are not yet those of a large one.
_FEWEST_CHOICES = 30

ByDraw = Float[np.ndarray, "draws rows"]


@final
class DesignScore(Report):
    """The result of `dc.score_design`.

    Attributes:
        d_error: det(information)^(-1 / parameters) of one respondent, as a mean over the prior.
        warnings: Its doubts, in words.
    """

    def __init__(self, setting: Setting, grid: Grid, information: Information) -> None:
        self._setting, self._grid, self._jacobians = setting, grid, setting.jacobians
        self._covariances, logs, self._is_lost = inverted(information)
        errors = np.exp((2 * np.linalg.slogdet(self._jacobians)[1] - logs) / information.shape[1])
        self.d_error: float = float(errors.mean())
        self.warnings: list[str] = []
        self._by_price: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {}
        if lost := setting.coded.parameters.named(self._is_lost.max(axis=0)):
            warn(
                f"These tasks do not identify {listing(lost)}, so the D-error is infinite. They "
                "need more tasks or other levels, unless `prior` leaves no choice in doubt."
            )
        elif len(errors) >= _SIMULATED and is_ruled_by_few(errors[:, None]).any():
            warn(
                f"A few of the prior's draws rule the mean D-error; its median is "
                f"{np.median(errors):.4g}. At those draws, most choices are nearly certain."
            )

    @property
    def cards(self) -> pd.DataFrame:
        """What respondents see: a row for each block, task and alternative but the opt-out."""
        return cards_of(self._grid)

    @property
    def balance(self) -> pd.DataFrame:
        """By attribute and level: its `share` of the cards shown, and its `overlap`.

        That is the share of tasks in which all the cards have it.
        """
        return balance_of(self._grid, self._setting.coded.formulas.variables)

    def tidy(
        self, respondents: int = 100, price: str | None = None, *, chance: float = 0.5
    ) -> pd.DataFrame:
        """What a fit is expected to give: `estimate`, `std_error`, and a 95% `lower` and `upper`.

        Args:
            respondents: How many people answer, over all the blocks.
            price: The column of money. With it, the rows are those of `fit.willingness_to_pay`.
            chance: The share of the prior under which an error is no larger than the one given.
        """
        check_count("respondents", respondents)
        values, variances = self._of_one(price, chance)
        table = wald_table(values, np.sqrt(variances.to_numpy() / respondents), 0.95)
        return table.drop(columns=["z", "p_value"])

    def respondents(
        self,
        std_error: float | Mapping[str, float],
        price: str | None = None,
        *,
        chance: float = 0.5,
    ) -> int:
        """The fewest people who give a standard error: by label, or one for all rows of `tidy`."""
        variances = self._of_one(price, chance)[1]
        wanted: dict[str, Any] = dict.fromkeys(variances.index, std_error)
        if isinstance(std_error, Mapping | pd.Series):
            wanted = dict(std_error.items())
        if not wanted or not all(
            isinstance(k, numbers.Real) and float(k) > 0 for k in wanted.values()
        ):
            raise DchoiceError(
                f"`std_error` must be positive, or such by label, not {std_error!r}."
            )
        for label in (label for label in wanted if label not in variances):
            raise unknown("label in `std_error`:", label, variances.index)
        needed = variances[list(wanted)] / pd.Series(wanted) ** 2
        if len(lost := needed.index[~np.isfinite(needed)]):
            raise DchoiceError(f"No number of people gives {listing(lost)} a finite error.")
        count, (_, design, thetas) = max(1, int(np.ceil(needed.max()))), self._setting
        if count * design.lengths.mean() < _FEWEST_CHOICES * thetas.shape[1]:
            warn(
                f"{count} respondents give under {_FEWEST_CHOICES} choices for each parameter, too "
                "few for a large sample's errors to hold. Check that number with dc.sweep."
            )
        return count

    def save(self, path: PathLike) -> None:
        """Write `cards` for a survey tool, as .csv or, with the `io` extra, as .xlsx."""
        write_cards(self.cards, path)

    def summary(self) -> Summary:
        """The score as a report: print it, or leave it as a notebook cell's value."""
        coded, design, thetas = self._setting
        facts = {
            "Tasks a respondent": f"{np.average(design.lengths, weights=design.weights):.4g}",
            "Prior": f"{len(thetas):,} draws" if len(thetas) > 1 else "one value",
            "D-error": number(self.d_error)
            + " (simulated)" * bool(coded.composition.tastes.random),
        }
        cells = self.tidy()[["estimate", "std_error"]].set_axis(["prior", "std. error"], axis=1)
        note = "Errors are for 100 respondents." + " Both columns are medians." * (len(thetas) > 1)
        notes = [note, *(f"Warning: {text}" for text in self.warnings)]
        return summary_of(f"Design: {coded.title}", facts, cells.map(number), notes)

    def _of_one(self, price: str | None, chance: float) -> tuple[pd.Series, pd.Series]:
        """Each row's median over the prior, and a quantile of its variance from one respondent."""
        if not isinstance(chance, numbers.Real) or not 0 < chance < 1:
            raise DchoiceError(f"`chance` must lie between 0 and 1, such as 0.9, not {chance!r}.")
        parameters, thetas = self._setting.coded.parameters, self._setting.thetas
        index, slopes = pd.Index(parameters.labels, name="parameter"), self._jacobians
        values = np.stack([parameters.natural(theta) for theta in thetas])
        if price is not None:
            index, values, slopes = self._money_values(price)
        variances = np.einsum("dkp,dpq,dkq->dk", slopes, self._covariances, slopes)
        variances[((slopes != 0) & self._is_lost[:, None]).any(axis=2)] = np.inf
        quantiles = np.quantile(variances, chance, axis=0, method="inverted_cdf")
        return pd.Series(np.median(values, axis=0), index), pd.Series(quantiles, index)

    def _money_values(
        self, price: str
    ) -> tuple[pd.Index, ByDraw, Float[np.ndarray, "_ rows size"]]:
        """Their labels, and at each draw their values and their slopes in theta."""
        coded, design, thetas = self._setting
        named = coded.columns.labels, coded.class_names, np.arange(thetas.shape[1])
        population = Population.of(coded.composition, design.traits, design.weights, *named)
        variables = coded.variables(self._grid, design)
        consumers = Consumers(population, variables, coded.demand_weights(design), design)
        with runtime.placed(None, 0), runtime.precision("float64"):
            quantity = consumers.willingness_to_pay(price, None, None)
            quantity.with_slopes(
                np.median(thetas, axis=0)
            )  # The prior's centre gives the warnings.
            if price not in self._by_price:
                with collected_warnings():
                    self._by_price[price] = [quantity.with_slopes(theta) for theta in thetas]
        values, slopes = map(np.stack, zip(*self._by_price[price], strict=True))
        return quantity.index, values, slopes


def score_design(
    model: ChoiceModel, prior: PriorGiven, panel: ChoicePanel, *, seed: int = 0
) -> DesignScore:
    """A design's D-error, balance, expected errors and sample sizes, and its file.

    Args:
        model, prior: As for `dc.design`. Here the model may also read people's traits.
        panel: Any tasks: those of `dc.design`, of another program, or of a past study. Its people
            stand for the respondents, with their weights, and its choices are not read.
        seed: That of the draws from a prior, and of a mixed logit's simulated respondents.

    Examples:
        >>> model, prior = dc.Logit("0 + price"), {"price": -1.5}
        >>> score = dc.score_design(model, prior, dc.datasets.catsup())
        >>> score.respondents({"price": 0.05})
        193
    """
    check_model(model)
    grid, seed = grid_of(panel), check_seed(seed)
    if grid.response != "choice":
        raise DchoiceError(f"Designs are for single choices, and this panel has {grid.response}.")
    with kept_warnings() as messages:
        most = _GIVEN if isinstance(prior, Mapping | pd.DataFrame) else _DRAWN
        setting = setting_of(model, prior, grid, (most, _SIMULATED), seed)
        work = setting.thetas.size * setting.design.available.size
        with runtime.placed(None, work), runtime.precision("float64"):
            score = DesignScore(setting, grid, information_of(setting, seed))
    score.warnings = messages
    return score
