"""What every estimator's result has: its model, its file, and a table for a paper."""

import abc
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from dchoice.errors import DchoiceError, check_level
from dchoice.results import storage
from dchoice.results.protocols import BoundModel, Theta
from dchoice.results.sweep_store import Store
from dchoice.results.tables import Report, latex_table, number
from dchoice.spec import from_plain, to_plain


class Result(Report):
    """A model bound to its sample, facts about that sample, and perhaps the data."""

    _kinds: ClassVar[dict[str, type["Result"]]] = {}

    def __init_subclass__(cls) -> None:
        Result._kinds.setdefault(cls.__name__, cls)

    def __init__(self, bound: BoundModel, sample: dict[str, Any], data: Any) -> None:
        self._bound = bound
        self._sample = sample
        self._data = data

    @property
    def model(self) -> Any:
        """The specification that was fitted."""
        return self._bound.model

    @property
    @abc.abstractmethod
    def converged(self) -> bool:
        """Whether the estimator reached an answer that can be trusted."""

    def willingness_to_pay(
        self, price: str = "price", panel: Any = None, level: float = 0.95, *, method: str = "delta"
    ) -> pd.DataFrame:
        """Each coefficient in units of `price`, for a person with average traits and median tastes.

        It is divided by the mean marginal disutility of `price` over the panel. `method` is as for
        `derived`.
        """
        worth = self._bound.money_values(lambda: self._own_or(panel), price)
        return self._derived(worth, level, method)

    def save(self, path: storage.PathLike) -> None:
        """Write the result, without its data, to one file that `dc.load` reads."""
        storage.write(path, type(self).__name__, self._body())

    @property
    @abc.abstractmethod
    def _theta(self) -> Theta:
        """What the bound model predicts at."""

    @abc.abstractmethod
    def _theta_draws(self, count: int, seed: int) -> list[Theta]:
        """Draws of theta from its sampling or posterior distribution."""

    @abc.abstractmethod
    def _derived(
        self,
        function: Callable[[Theta], Any],
        level: float,
        method: str = "delta",
        draws: int = 2000,
    ) -> pd.DataFrame:
        """A table like `tidy` for a smooth function from theta to numbers by label."""

    @classmethod
    @abc.abstractmethod
    def _from_body(cls, bound: Any, body: dict[str, Any]) -> Self:
        """The inverse of `_body`."""

    def _body(self) -> dict[str, Any]:
        return {"model": to_plain(self.model), "state": self._bound.state(), "sample": self._sample}

    def _sample_facts(self) -> dict[str, str]:
        return {"Observations": f"{self._sample['observations']:,.0f}"}

    def _own_or(self, data: Any) -> Any:
        if data is None and self._data is None:
            raise DchoiceError("A loaded fit does not hold its data. Pass the panel.")
        return self._data if data is None else data

    def _latex(
        self,
        table: pd.DataFrame,
        digits: int,
        header: Sequence[str],
        fixed: Collection[str] = (),
        foot: Sequence[list[str]] = (),
    ) -> str:
        rows = [
            [
                label,
                f"${number(value, digits)}$",
                "fixed" if label in fixed else f"(${number(error, digits)}$)",
            ]
            for label, value, error in table[["estimate", "std_error"]].itertuples()
        ]
        foot = [*foot, ["Observations", f"{self._sample['observations']:,.0f}", ""]]
        if not self.converged:
            foot.append(["Converged", "no", ""])
        return latex_table(["", *header], rows, foot)


def as_numbers(value: Any) -> pd.Series:
    """A number, or numbers by label, as a series."""
    if isinstance(value, Mapping | pd.Series) or np.ndim(value):
        return pd.Series(value, dtype=float)
    return pd.Series({"value": float(value)})


def draws_table(draws: pd.DataFrame, level: float) -> pd.DataFrame:
    """Each column's mean, standard deviation and equal-tailed interval."""
    check_level(level)
    ends = {"lower": draws.quantile((1 - level) / 2), "upper": draws.quantile((1 + level) / 2)}
    return pd.DataFrame({"estimate": draws.mean(), "std_error": draws.std(), **ends})


def load(path: storage.PathLike) -> Any:
    """Open what `save` wrote, or a sweep's store. Nothing in it is run as code."""
    if Path(path).is_dir():
        return Store.read(path).result()
    kind, body = storage.read(path)
    if kind not in Result._kinds:
        raise DchoiceError(f"This version of dchoice cannot open a {kind!r}. Upgrade dchoice.")
    with storage.damage_reported(path):
        return Result._kinds[kind]._from_body(
            from_plain(body["model"])._restore(body["state"]), body
        )
