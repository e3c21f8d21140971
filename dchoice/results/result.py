"""What every estimator's result has: its model, its file, and a table for a paper."""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self, TypeVar, Unpack, cast

import numpy as np
import pandas as pd

from dchoice import runtime
from dchoice.errors import DchoiceError, check_level, check_option, check_part, collected_warnings
from dchoice.estimation.inference.intervals import estimates_only
from dchoice.results import storage
from dchoice.results.exhibit import Exhibit
from dchoice.results.layout import Arranger, Column, Layout
from dchoice.results.protocols import CodedSpec, HasTastes
from dchoice.results.quantity import Quantity, Thetas, with_simulation_error
from dchoice.spec import Spec, completed, from_plain, to_plain
from dchoice.tables import Report

Method = TypeVar("Method", bound=Callable[..., Any])


def in_own_precision(method: Method) -> Method:
    """Make a result's method compute in the precision that it was estimated in.

    What was small enough to estimate on the CPU is analysed there too.
    """

    @functools.wraps(method)
    def placed(self: "Result", *arguments: Any, **options: Any) -> Any:
        work = 0 if self._setting.get("device") == "cpu" else np.inf
        with runtime.placed(None, work), runtime.precision(self._setting.get("dtype", "float64")):
            return method(self, *arguments, **options)

    return cast(Method, placed)


class Result(Report):
    """A model coded on its sample, facts about that sample, and perhaps the data."""

    _kinds: ClassVar[dict[str, type["Result"]]] = {}
    # Where its file has the arrays, and the dataclass that they are the fields of.
    _arrays: ClassVar[tuple[str, type]]
    # What a table calls an estimate and its spread.
    _header: ClassVar[tuple[str, str]] = "Estimate", "Std. error"

    def __init_subclass__(cls) -> None:
        Result._kinds.setdefault(cls.__name__, cls)

    def __init__(self, coded: CodedSpec, sample: dict[str, Any], data: Any) -> None:
        self._coded = coded
        self._sample = sample
        self._data = data

    @property
    def model(self) -> Any:
        """The specification that was fitted."""
        return self._coded.model

    @property
    @abc.abstractmethod
    def converged(self) -> bool:
        """Whether the estimator reached an answer that can be trusted."""

    @in_own_precision
    def willingness_to_pay(
        self,
        price: str = "price",
        panel: Any = None,
        level: float | None = 0.95,
        *,
        method: str = "delta",
        statistic: str | float | Sequence[float] | None = None,
        received: bool | None = None,
    ) -> pd.DataFrame:
        """What a unit of each term is worth in units of `price`, at mean traits and attributes.

        Classes have a row each too. The table's `columns.name` says which statistic it holds.

        Args:
            price: The column of money.
            panel: The rows and people to average over; by default the estimation sample.
            level: The intervals' coverage. With None, only the estimates are worked out.
            method: As for `Fit.derived`. A posterior always uses its draws.
            statistic: Over people: "median", "mean", a probability or a list of them. By default
                it is the median over continuous tastes, and the mean of that over classes.
            received: Whether the money is paid to the person, like a wage.

        Examples:
            >>> fit = dc.Logit("price + feat").fit(dc.datasets.catsup())
            >>> worth = fit.willingness_to_pay("price")
            >>> worth.loc[["feat"], ["estimate", "lower", "upper"]].round(2)
                  estimate  lower  upper
            feat      0.69   0.54   0.84
        """
        values = self._consumers(panel).willingness_to_pay(price, received, statistic)
        return self._table(values, level, method)

    @in_own_precision
    def taste_moments(self, panel: Any = None, level: float | None = 0.95) -> pd.DataFrame:
        """The mean and sd over people of each coefficient that varies, on its own scale."""
        return self._table(self._consumers(panel).taste_moments(), level)

    def save(self, path: storage.PathLike) -> None:
        """Write the result, without its data, to one file that `dc.load` reads.

        Examples:
            >>> fit = dc.Logit("price + feat").fit(dc.datasets.catsup())
            >>> fit.save("ketchup.fit")
            >>> dc.load("ketchup.fit").params.equals(fit.params)
            True
        """
        storage.write(path, type(self).__name__, self._body())

    def to_html(self, digits: int = 3, kind: str | None = None, **layout: Unpack[Layout]) -> str:
        """The estimates and their notes in HTML. `layout` is as for `dc.compare`."""
        return self._exhibit(digits, kind, layout).summary()._repr_html_()

    def to_latex(self, digits: int = 3, kind: str | None = None, **layout: Unpack[Layout]) -> str:
        """The same as a booktabs tabular."""
        return self._exhibit(digits, kind, layout).latex()

    def to_word(
        self,
        path: storage.PathLike,
        digits: int = 3,
        kind: str | None = None,
        **layout: Unpack[Layout],
    ) -> None:
        """Write the same to a .docx file. It needs the `io` extra.

        Examples:
            >>> fit = dc.Logit("price + feat").fit(dc.datasets.catsup())
            >>> fit.to_word("table.docx", stars=True, rename={"asc": "Constant"})
        """
        self._exhibit(digits, kind, layout).write_word(path)

    def to_excel(
        self,
        path: storage.PathLike,
        digits: int = 3,
        kind: str | None = None,
        **layout: Unpack[Layout],
    ) -> None:
        """Write the same to an .xlsx file, with numbers as numbers. It needs the `io` extra."""
        self._exhibit(digits, kind, layout).write_excel(path)

    @property
    @abc.abstractmethod
    def _thetas(self) -> Thetas:
        """What predictions average over: the estimate, or some of a posterior's draws."""

    @abc.abstractmethod
    def _theta_draws(self, count: int, seed: int) -> Thetas:
        """Draws of theta from its sampling or posterior distribution."""

    @abc.abstractmethod
    def _uncertain(self, quantity: Quantity, level: float, method: str | None) -> pd.DataFrame:
        """A table like `tidy`. Without a `method`, only its estimates are wanted."""

    @property
    def _setting(self) -> dict[str, Any]:
        """What records the estimation's "dtype" and "device". Older files may lack them."""
        return self._sample

    def _table(
        self, quantity: Quantity, level: float | None, method: str = "delta"
    ) -> pd.DataFrame:
        """Without a `level`, the table has only the estimates filled in."""
        check_level(0.95 if level is None else level)
        check_option("`method`", method, ("delta", "simulation"))
        plain, errors = quantity.watched()
        table = self._uncertain(plain, level or 0.95, method if level else None)
        if quantity.is_simulated:
            with_simulation_error(table, errors, table["estimate"], table["std_error"].to_numpy())
        table = estimates_only(table) if level is None else table
        return table.rename_axis(columns=quantity.statistic and quantity.statistic())

    def _consumers(self, panel: Any) -> HasTastes:
        """The people of a panel."""
        raise DchoiceError("Only you know this model's tastes and money. Use `fit.derived`.")

    @classmethod
    @abc.abstractmethod
    def _from_body(cls, coded: Any, body: dict[str, Any]) -> Self:
        """The inverse of `_body`."""

    def _body(self) -> dict[str, Any]:
        return {"model": to_plain(self.model), "state": self._coded.state(), "sample": self._sample}

    def _sample_facts(self) -> dict[str, str]:
        return {"Observations": f"{self._sample['observations']:,.0f}"}

    def _own_or(self, data: Any) -> Any:
        if data is None and self._data is None:
            raise DchoiceError("A loaded fit does not hold its data. Pass the panel.")
        return self._data if data is None else data

    def _exhibit(self, digits: int, kind: str | None, layout: Layout) -> Exhibit:
        column = self._column(0.95, kind)
        rows = Arranger(column.table.index, layout)
        body = [[rows.name(label), *rows.cells(column, label, digits)] for label in rows.labels]
        sections = body, rows.facts([column], 3)
        return Exhibit(self._title, ["", *self._header], sections, rows.notes({"": column}))

    @property
    def _title(self) -> str:
        formula = getattr(self.model, "formula", None)
        return self._coded.describe()[0] + f": {formula}" * (formula is not None)

    @abc.abstractmethod
    def _column(self, level: float, kind: str | None) -> Column:
        """What a table for a paper takes of it."""

    @property
    def _sample_notes(self) -> list[str]:
        """What a table must say that a summary has in its head."""
        return []

    @property
    def _counts(self) -> dict[str, float]:
        """Observations, people and convergence, for a table's foot."""
        sample = self._sample
        people = {"People": sample["people"]} if "people" in sample else {}
        return {"Observations": sample["observations"], "Converged": self.converged} | people


@functools.singledispatch
def restore(model: Spec, state: dict[str, Any]) -> CodedSpec:
    """Code a saved model again from its `state`. Each family of models registers how."""
    raise TypeError(f"{model!r} is not a model")


def reopened(path: storage.PathLike, like: Spec | Result | None) -> Result:
    """The result in a saved file."""
    like = like.model if isinstance(like, Result) else like
    check_part("like", like, Spec, "the model that was fitted")
    kind, body = storage.read(path, _check_body)
    with storage.damage_reported(path):
        model = from_plain(body["model"], like)
        coded = restore(completed(model, like), body["state"])
        labels = body["estimate"]["labels"] if "estimate" in body else None
        if like is not None and labels not in (None, list(coded.parameters.labels)):
            raise DchoiceError(
                "`like` has other parameters than the saved fit. Pass its own model."
            )
        _check_body(kind, body, len(coded.parameters.labels))
        result = Result._kinds[kind]._from_body(coded, body)
        with collected_warnings():  # Whatever the file lacks shows now, and not in later use.
            result.summary()
            result._exhibit(3, None, {})
        return result


def _check_body(kind: str, body: dict[str, Any], size: int | None = None) -> None:
    """Refuse arrays that do not fit the labels, the people, each other, or the `size` of theta."""
    if kind not in Result._kinds:
        raise DchoiceError(f"This version of dchoice cannot open a {kind!r}. Upgrade dchoice.")
    key, holder = Result._kinds[kind]._arrays
    axes = {name: len(body[key][name]) for name in ("labels", "people") if name in body[key]}
    if key == "estimate" and size not in (None, axes["labels"]):
        raise ValueError("its estimates are not those of its model")
    if size := axes["labels"] if key == "estimate" else size:
        axes["size"] = size
    storage.check_shapes(holder, body[key], **axes)
