"""A survey's own rows: each respondent's market, traits and choice."""

import dataclasses
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Int

from dchoice.data.markets.panel import with_period
from dchoice.data.markets.table import OUTSIDE, MarketTable
from dchoice.errors import DchoiceError
from dchoice.io import values
from dchoice.io.tables import column, read_table


class Respondents(NamedTuple):
    """The markets that have some, with them as `agents`; and where each stands in those."""

    markets: MarketTable
    period: Int[np.ndarray, " respondents"]
    # Zero for buying nothing, and then the period's products in order.
    choice: Int[np.ndarray, " respondents"]
    agent: Int[np.ndarray, " respondents"]

    @classmethod
    def of(cls, table: Any, markets: MarketTable) -> Self:
        """Read a table that has the panel's columns of period and product."""
        roles, keys = markets.roles, markets.keys
        frame = with_period(read_table(table, (*keys, roles.product)).frame, keys, None)
        remedy = "It holds each respondent's choice, and is empty for buying nothing."
        chosen = column(frame, roles.product, "respondents", remedy)
        stamps = frame[roles.period]
        if (period := markets.periods.get_indexer(stamps)).min() < 0:
            raise DchoiceError(
                f"The fit has no {roles.period} {values.period_text(stamps[period.argmin()])}, "
                "which some respondents have. Drop them."
            )
        labels = list(markets.products)
        is_buyer = (chosen.notna() & ((chosen != OUTSIDE) | (OUTSIDE in labels))).to_numpy(bool)
        places = {k: values.place_of("product", k, labels) for k in chosen[is_buyer].unique()}
        slots = markets.wide(1.0 + pd.Series(markets.period).groupby(markets.period).cumcount())
        choice = np.zeros(len(frame))
        choice[is_buyer] = slots.to_numpy()[period[is_buyer], [places[k] for k in chosen[is_buyer]]]
        if (absent := np.isnan(choice)).any():
            row = int(absent.argmax())
            raise DchoiceError(
                f"The respondent of {values.table_row(row)} chose {str(chosen[row])!r}, which is "
                f"not on sale in {markets.when(period[row])}. Correct the row, or drop it."
            )
        rows, agents = (
            markets.rows[np.isin(markets.period, period)],
            frame.drop(columns=chosen.name),
        )
        own = MarketTable(rows, dataclasses.replace(roles, agent_weight=None), agents)
        agent = pd.Series(period).groupby(period).cumcount().to_numpy()
        return cls(own, np.unique(period, return_inverse=True)[1], choice.astype(int), agent)
