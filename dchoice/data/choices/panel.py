"""`ChoicePanel`: people, their choice occasions, and what was on offer."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self, Unpack, final

import numpy as np
import pandas as pd

from dchoice.data.choices.answers import Asked, as_columns, with_answers
from dchoice.data.choices.grid import Grid
from dchoice.data.choices.layouts import Roles, arrange_long
from dchoice.data.choices.patterns import candidates
from dchoice.data.choices.quantities import QUANTITIES, in_units
from dchoice.data.choices.ranks import firsts_of, shared_firsts
from dchoice.data.choices.scenarios import assigned
from dchoice.data.choices.wide import arrange_wide
from dchoice.data.description import describe_choices
from dchoice.data.matching import Matcher, is_mask, numbered
from dchoice.data.purchases.log import Log
from dchoice.data.purchases.occasions import Tables, arrange_purchases
from dchoice.errors import DchoiceError, check_option, check_part, warn_of_ignored
from dchoice.io.columns import visible
from dchoice.io.spelling import find
from dchoice.io.tables import Reading, of_any_table, read_table
from dchoice.io.values import Label, as_label, as_labels, place_of


@final
class ChoicePanel:
    """An immutable panel of choices. Build one with `from_wide`, `from_long` or `from_purchases`.

    People, occasions and alternatives are sorted, so nothing depends on the order of the rows.
    """

    def __init__(self, grid: Grid) -> None:
        if not isinstance(grid, Grid):
            raise DchoiceError("Build a panel with dc.ChoicePanel.from_wide or from_long.")
        self._grid = grid
        if (empty := ~grid.available.any(axis=1)).any():
            where = grid.occasions.where(int(empty.argmax()))
            raise DchoiceError(f"No alternative is available for {where}. Drop the occasion.")
        _ = grid.weights  # Faulty ones are refused now.

    @classmethod
    def from_wide(
        cls,
        table: Any,
        choice: str | Sequence[str] | None = "choice",
        person: str | None = "id",
        occasion: str | None = None,
        sep: str | None = None,
        alternatives: Sequence[Any] | Mapping[Any, Any] | None = None,
        available: str | None = None,
        weight: str | None = None,
        outside: Any = None,
        *,
        columns: str | None = None,
        missing: Any = None,
        response: str = "choice",
        worst: str | None = None,
        **reading: Unpack[Reading],
    ) -> Self:
        """Read a table with a row an occasion and columns such as `price.heinz` or `CAR_TT`.

        Args:
            table: A pandas or polars frame, or the path of a file.
            choice: The column of chosen labels; None for data that is only predicted or simulated.
                A list names the columns of the labels that are ranked first, second and so on.
            person: The column of ids; None for a cross-section.
            occasion: The column that orders a person's rows; None if they are in time order.
            sep: What stands between an attribute and an alternative. By default it is recognised.
            alternatives: Their labels and order, or a mapping to those from the choices' codes. By
                default they are read from the table.
            available: The attribute of yes-or-no columns; an alternative without one is always
                offered.
            weight: A column with one weight a person.
            outside: The label of a no-purchase option of utility zero, which needs no columns.
            columns: The headers' pattern, such as "{alternative}_{attribute}", in place of `sep`.
            missing: A choice that means no answer, or a list of them. Those rows are dropped, and
                so are any whose choice is empty. In any later answer, it is a blank.
            response, worst: As for `from_long`. Ranks and counts are an attribute, such as `rank`
                for the columns `rank.heinz`, ...; `worst` is a column of labels.
            reading: `encoding`, `decimal`, `sheet` or `dayfirst`, to settle an ambiguous table; or
                `numbers`, the columns whose labels, such as "4 GB", are to be numbers.

        Examples:
            >>> table = dc.datasets.table("catsup")  # id, choice, price.heinz41, ...
            >>> dc.ChoicePanel.from_wide(table, choice="choice", person="id").alternatives
            ('heinz28', 'heinz32', 'heinz41', 'hunts32')
        """
        outside = None if outside is None else as_label(outside)
        asked = Asked.of(choice, response, worst)
        roles = Roles(asked.first, person, occasion, None, available, weight, outside)
        read = read_table(table, (*asked.labelled, person, occasion), **reading)
        grid = arrange_wide(read, roles, candidates(sep, columns), alternatives, missing)
        return cls._observed(with_answers(grid, asked, alternatives, missing), roles, choice)

    @classmethod
    def from_long(
        cls,
        table: Any,
        choice: str | None = "chosen",
        alternative: str | None = "brand",
        occasion: str = "trip",
        person: str | None = "id",
        available: str | None = None,
        weight: str | None = None,
        outside: Any = None,
        *,
        response: str = "choice",
        worst: str | None = None,
        **reading: Unpack[Reading],
    ) -> Self:
        """Read a table with a row for each alternative on offer; a missing row is unavailable.

        Args:
            table: A pandas or polars frame, or the path of a file.
            choice: A yes-or-no column, or one that repeats the chosen label; None for no choices.
            alternative: The column of labels. With None, or with over 1,000 labels, alternatives
                are the places 1, 2, ... of an occasion's rows, and have no constants unless the
                formula starts "1 +".
            occasion: The column that tells a person's occasions apart and orders them.
            person: The column of ids; None for a cross-section.
            available: A yes-or-no column, for rows that are present but not on offer.
            weight: A column with one weight a person.
            outside: The label of a no-purchase option of utility zero. It needs no rows: an
                occasion on which no row is chosen chose it.
            response: What `choice` holds, if not one choice: "ranks", with 1 for the best and a
                blank or 0 for the unranked, and any ties; "counts" of choices from one set;
                "shares" of any total, such as points out of 100; "quantities" that were bought,
                of any number of the alternatives; or without a column `worst`, "best-worst" or
                "maxdiff" as 1, -1 and 0.
            worst: A column like `choice` for the worst alternative, which is picked after the best
                ("best-worst"), or with response="maxdiff" together with it.
            reading: As for `from_wide`.

        Examples:
            >>> rows = dc.datasets.catsup().to_long()
            >>> dc.ChoicePanel.from_long(rows, "chosen", "alternative", "occasion").n_occasions
            2798
        """
        outside = None if outside is None else as_label(outside)
        asked = Asked.of(choice, response, worst)
        roles = Roles(asked.first, person, occasion, alternative, available, weight, outside)
        read = read_table(table, (*asked.labelled, alternative, occasion, person), **reading)
        return cls._observed(with_answers(arrange_long(read, roles), asked), roles, choice)

    @classmethod
    def from_purchases(
        cls,
        purchases: Any,
        person: str = "id",
        time: str = "date",
        product: str = "brand",
        quantity: str | None = "quantity",
        spend: str = "spend",
        store: str | None = None,
        trips: Any = None,
        *,
        products: int | Sequence[Any] = 8,
        other: Any = None,
        size: str | None = None,
        week: str | float | None = None,
        min_purchases: int = 0,
        outside: Any = "none",
        item: str | None = None,
        shelves: Any = None,
        attributes: Any = None,
        traits: Any = None,
        fill: Mapping[str, Any] | None = None,
        response: str = "choice",
        **reading: Unpack[Reading],
    ) -> Self:
        """Build the occasions and their prices from a log with a row for each line of a receipt.

        The panel has a `price` for one unit, the `units` bought on the trip, and each price's
        `price_source`. Every price, the chosen product's too, is what other households paid: in
        the same store and week, or else that week in any store, or else in the nearest week. An
        alternative that pools items has an index of their prices, with fixed weights. Printing the
        panel reports how much each rule filled, which keys did not match, and what became of
        returns and of mixed baskets.

        Args:
            purchases: The category's lines, as a frame or the path of a file.
            person, time, product, store: Their columns. A trip is one person at one time.
            quantity: The column of packs; None if each line is one.
            spend: The column of what the whole line cost.
            trips: A table of all shopping trips, with the same `person`, `time` and `store`. Those
                without a purchase choose the `outside` option.
            products: How many of the most often bought to keep, or their labels.
            other: A label under which to pool the rest. By default a trip that has only those is
                left out.
            size: A column with the contents of a pack, so that prices are for an ounce, say.
            week: The period of prices: a column, or a length in days or in the units of `time`.
                By default it is the calendar week of a date, and any other time itself.
            min_purchases: Households with fewer are left out, though their prices are used.
            outside: The label of buying nothing, if there are `trips`.
            item: The column that tells a product's packs apart, such as a bar code.
            shelves: A table, or a list of them, by any of the log's store, week, product and item.
                Its `price` is that of one pack, `available` says what was on offer, and other
                columns, such as displays or costs, join the panel.
            attributes: A table by product or item, such as one of brands and sizes.
            traits: A table with a row for each person.
            fill: By column of those tables, the value where they have none, as in {"display": 0}.
            response: "choice", or "quantities" for the `units` of the product as the answer.
            reading: As for `from_wide`.

        Examples:
            >>> import pandas as pd
            >>> log = pd.DataFrame({"id": [1, 2, 3, 4], "date": 1, "brand": list("aabb")})
            >>> panel = dc.ChoicePanel.from_purchases(log.assign(quantity=2, spend=[4, 5, 6, 8]))
            >>> panel.to_long().price[:2].tolist()  # what the first household faced
            [2.5, 3.5]
        """
        warn_of_ignored(
            "there are no `trips`", outside=trips is None and outside not in ("none", None)
        )
        outside = None if trips is None else as_label(outside)
        check_option("`response`", response, ("choice", QUANTITIES))
        check_part("fill", fill, Mapping, "{'display': 0}")
        options = products, other, outside, min_purchases, reading.get("dayfirst")
        log = Log(person, time, product, quantity, spend, store, item, size, week, *options)
        listed = shelves if isinstance(shelves, list | tuple) else [shelves]
        beside = [*(("shelves", table) for table in listed), ("attributes", attributes)]
        is_alone = all(table is None for table in (trips, traits, shelves, attributes))
        keys = *log.keys, product, item

        def read(table: Any) -> Any:
            if table is not None:
                return read_table(table, (*keys, "week"), False, **of_any_table(reading)).frame

        lines = read_table(purchases, keys, is_alone, **reading).frame
        named = [(name, read(table)) for name, table in beside if table is not None]
        grid = arrange_purchases(Tables(lines, read(trips), named, read(traits), fill or {}), log)
        available = find("available", grid.columns) if named else None
        roles = Roles("chosen", person, time, "product", available, None, outside)
        return cls._observed(in_units(grid) if response == QUANTITIES else grid, roles, "chosen")

    @property
    def alternatives(self) -> tuple[Label, ...]:
        """The alternatives' labels, with the outside option last."""
        return self._grid.alternatives

    @property
    def outside(self) -> Label | None:
        """The label of the no-purchase option, if there is one."""
        return self._grid.outside

    @property
    def people(self) -> pd.Index:
        """The ids, in the order of a likelihood's terms."""
        return self._grid.occasions.people

    @property
    def n_people(self) -> int:
        """The number of people."""
        return len(self.people)

    @property
    def n_occasions(self) -> int:
        """The number of choice occasions."""
        return len(self._grid.occasions)

    @property
    def choices(self) -> pd.Series:
        """The chosen label on each occasion: of richer answers, the first, best or commonest.

        It is missing where the first rank is tied.
        """
        labels = pd.Index(self.alternatives)[self._grid.choices(possible=False)]
        return pd.Series(labels, index=self._grid.occasions.index, name="choice").mask(
            shared_firsts(self._grid)
        )

    def assign(self, **columns: Any | Callable[[pd.DataFrame], Any]) -> Self:
        """A copy with columns added or replaced, each computed from the frame of `to_long`.

        For example `panel.assign(price=lambda rows: rows.price * 1.1)`. The columns of weights and
        of choices take effect, and that of availability withdraws the rows that it marks 0.

        A series may come from `to_long` or from the panel's own table, or have an index that is
        named after columns, such as that of people. An array has the order of `to_long`.
        """
        grid, rows = self._grid, self._long(True)
        table = grid.table and grid.table._replace(places=grid.table.places[grid.available])
        products = pd.Index(grid.alternatives)[np.nonzero(grid.available)[1]]
        earlier = {count: places[grid.available] for count, places in grid.earlier.items()}
        matcher = Matcher(rows, table, products, earlier)
        return type(self)(assigned(grid, rows.assign(**matcher.columns(columns))[list(columns)]))

    def without(self, *alternatives: Any) -> Self:
        """A scenario in which these alternatives are never on offer, with the same past choices."""
        if any(map(is_mask, alternatives)):
            raise DchoiceError(
                "`without` takes labels. To withdraw rows, `assign` the column of availability."
            )
        offered = self._grid.available.copy()
        for label in (label for given in alternatives for label in as_labels(given)):
            offered[:, place_of("alternative", label, self.alternatives)] = False
        if not (offered & self._grid.inside).any():
            raise DchoiceError(
                "That withdraws every alternative. Keep one; against an outside option, "
                "`consumer_surplus()` without a scenario is the worth of them all."
            )
        return type(self)(dataclasses.replace(self._grid.to_be_cut(), available=offered))

    def select(self, people: Iterable[Any]) -> Self:
        """The panel of some people only, given by id."""
        if is_mask(people):
            raise DchoiceError("`select` takes ids, as in panel.select(panel.people[mask]).")
        ids = pd.Index(as_labels(people))
        if ((places := self.people.get_indexer(ids)) < 0).any():
            raise DchoiceError(f"There is no person {ids[int(places.argmin())]} in this panel.")
        if not len(places):
            raise DchoiceError("`people` is empty. Select at least one person.")
        return type(self)(self._grid.to_be_cut().of_people(np.unique(places)))

    def to_long(self) -> pd.DataFrame:
        """A frame with a row for each available alternative, and `chosen` as 1 or 0.

        Richer answers are in a column `rank`, `worst`, `count`, `share` or `quantity`.
        """
        return self._long(False)

    def _long(self, with_hidden: bool) -> pd.DataFrame:
        grid = self._grid
        cells = np.flatnonzero(grid.available)
        occasion = cells // len(grid.alternatives)
        frame = grid.occasions.index[occasion].to_frame(index=False)
        for name in [*grid.columns, *visible(grid.hidden) * with_hidden]:
            if name not in frame:
                frame[name] = grid.at(name, cells)
                if name in grid.of_trips and len(grid.columns[name]) == len(grid.occasions):
                    frame[name] = frame[name].where(grid.inside.flat[cells])
        if grid.chosen is not None:
            frame["chosen"] = firsts_of(grid).flat[cells].astype(int)
        answers = {name: table.flat[cells] for name, table in as_columns(grid).items()}
        return numbered(frame.assign(**answers))

    def __repr__(self) -> str:
        return describe_choices(self._grid)

    @classmethod
    def _observed(cls, grid: Grid, roles: Roles, choice: Any) -> Self:
        if grid.chosen is not None:
            grid.choices()
        named = {role: name for role, name in roles._asdict().items() if role != "outside"}
        named["choice"] = roles.choice or choice
        return cls(dataclasses.replace(grid, roles={**grid.roles, **named}))


def grid_of(panel: Any) -> Grid:
    """The contents of what a user passed as a panel."""
    if not isinstance(panel, ChoicePanel):
        raise DchoiceError(
            f"Expected a ChoicePanel, not {type(panel).__name__}. Build one with "
            "dc.ChoicePanel.from_wide, from_long or from_purchases."
        )
    return panel._grid
