"""What every posterior has: its draws, their tables and their diagnostics."""

import copy
from collections.abc import Callable
from typing import Any, Protocol

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from dchoice.errors import DchoiceError, require, warn
from dchoice.estimation.inference.intervals import as_numbers, of_medians, posterior_table
from dchoice.estimation.sampling.diagnostics import DIVERGENT
from dchoice.results.layout import Column
from dchoice.results.result import Result
from dchoice.runtime.progress import waiting
from dchoice.tables import Notes, Summary, number, summary_of


class Chains(Protocol):
    """Draws of labelled values."""

    @property
    def labels(self) -> list[str]:
        """Those of the values."""

    @property
    def values(self) -> Float[np.ndarray, "chains draws labels"]:
        """On their natural scale."""

    @property
    def diverging(self) -> Float[np.ndarray, "chains draws"]:
        """The share of each draw's moves that diverged."""


class SampledResult(Result):
    """A result of draws. Its facts have the `diagnostics`, `method`, `warmup` and `thinning`."""

    _header = "Mean", "Std. dev."
    _sampled: Chains

    @property
    def params(self) -> pd.Series:
        """The posterior means, or the median where a few draws rule the mean."""
        return posterior_table(self.draws, 0.95)["estimate"]

    @property
    def std_errors(self) -> pd.Series:
        """The posterior standard deviations, or with a median half the central 68% interval."""
        return posterior_table(self.draws, 0.95)["std_error"]

    @property
    def converged(self) -> bool:
        """Whether all R-hats are within 1.05, effective sizes reach 100, and moves are stable."""
        return self._sample["diagnostics"]["converged"]

    @property
    def diagnostics(self) -> dict[str, Any]:
        """`r_hat` and `effective_draws` by label, `divergences` and `warnings`."""
        return copy.deepcopy(self._sample["diagnostics"])

    @property
    def draws(self) -> pd.DataFrame:
        """The parameters' draws, by chain and draw."""
        values = self._sampled.values
        index = pd.MultiIndex.from_product(map(range, values.shape[:2]), names=["chain", "draw"])
        return pd.DataFrame(np.concatenate(values), index, self._sampled.labels)

    def vcov(self) -> pd.DataFrame:
        """The posterior covariance."""
        return self.draws.cov()

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Equal-tailed credible intervals, in columns `lower` and `upper`."""
        return self.tidy(level)[["lower", "upper"]]

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """By label: `estimate`, `std_error`, `lower`, `upper`, `r_hat` and `effective_draws`."""
        checks = {k: pd.Series(self.diagnostics[k]) for k in ("r_hat", "effective_draws")}
        return posterior_table(self.draws, level).assign(**checks).rename_axis("parameter")

    def derived(self, function: Callable[[pd.Series], Any], level: float = 0.95) -> pd.DataFrame:
        """The posterior of a function from a series like `params` to numbers."""
        rows, draws = [], self.draws
        with jax.enable_x64(True), waiting("Draws", len(draws)) as advance:
            for _, row in draws.iterrows():
                rows.append(as_numbers(function(row)))
                advance(1)
        return warned(posterior_table(pd.DataFrame(rows), level))

    def summary(self) -> Summary:
        """The posterior as a report: print it, or leave it as a notebook cell's value."""
        sample, (chains, draws) = self._sample, self._sampled.diverging.shape
        facts = self._facts()
        facts["Sampler"] = (
            f"{sample['method']}, {chains} chains of {draws:,} draws, thinned by "
            f"{sample['thinning']} after a warm-up of {sample['warmup']:,}"
        )
        facts["Divergences"] = f"{sample['diagnostics']['divergences']:,}"
        facts["Converged"] = "yes" if self.converged else "NO"
        return summary_of(self._title, facts, self._cells(), self._notes)

    def to_arviz(self) -> Any:
        """The draws for ArviZ."""
        return self._for_arviz({})

    def _for_arviz(self, groups: dict[str, Any], **axes: Any) -> Any:
        arviz, sampled = require("arviz", "bayes"), self._sampled
        # A slash would begin a group in ArviZ's files.
        names = (label.replace("/", "\N{DIVISION SLASH}") for label in sampled.labels)
        groups = groups | {
            "posterior": dict(zip(names, np.moveaxis(sampled.values, -1, 0), strict=True)),
            "sample_stats": {"diverging": sampled.diverging > DIVERGENT[self._sample["method"]]},
        }
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, **axes)
        return arviz.from_dict(groups, **axes)

    def _facts(self) -> dict[str, str]:
        """Those of the model and the sample, for a summary's head."""
        return self._coded.describe()[1] | self._sample_facts()

    def _cells(self) -> pd.DataFrame:
        """A summary's table."""
        table = self.tidy()
        cells = table.iloc[:, :4].map(number).set_axis(["mean", "sd", "2.5%", "97.5%"], axis=1)
        cells["R-hat"] = table["r_hat"].map("{:.3f}".format)
        cells["effective"] = table["effective_draws"].map("{:.0f}".format)
        return cells

    def _column(self, level: float, kind: str | None) -> Column:
        if kind is not None:
            raise DchoiceError("A posterior has no `kind` of standard error. Leave it out.")
        notes = ["Posterior means, with standard deviations in brackets.", *self._sample_notes]
        return Column(self.tidy(level), {}, self._counts, [*notes, *self._notes])

    @property
    def _model_notes(self) -> Notes:
        return self._coded.describe()[2]

    @property
    def _notes(self) -> Notes:
        medians = self.tidy().attrs.get("medians")
        warnings = self.diagnostics["warnings"] + [of_medians(medians or [])] * bool(medians)
        texts = (f"Warning: {text}" for text in dict.fromkeys(warnings))
        return [*self._model_notes, *self._sample.get("notes", []), *texts]


def warned(table: pd.DataFrame) -> pd.DataFrame:
    """A `posterior_table`, after a warning of any rows that are medians."""
    if medians := table.attrs.get("medians"):
        warn(of_medians(medians))
    return table
