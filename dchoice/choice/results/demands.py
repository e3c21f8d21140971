"""How an estimate of a choice model hands its demand, and its uncertainty, to a decision."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dchoice.choice.analysis.shelf import Cases, Needs, Seen, demand_of
from dchoice.choice.results.conjoint import ConjointAnalysis
from dchoice.data.choices.panel import ChoicePanel
from dchoice.data.coding.formulas import SCREENED
from dchoice.decisions.buyers import NOISE, Demand
from dchoice.decisions.dynamic import Dynamics
from dchoice.errors import (
    DchoiceError,
    check_count,
    check_level,
    check_option,
    kept_warnings,
    warn,
    warn_of_ignored,
)
from dchoice.estimation.inference.intervals import (
    estimates_only,
    of_medians,
    posterior_table,
    wald_table,
)
from dchoice.io.spelling import find
from dchoice.limits import PARAMETER_DRAWS
from dchoice.results.quantity import Quantity, Thetas, Values

# The draws of a posterior for one occasion's prices, and for dynamic ones.
_DRAWS, _DYNAMIC_DRAWS = 200, 100
# For offers: the draws of the parameters, and with each those of a person's tastes.
_OFFER_DRAWS, _TASTE_DRAWS = 128, 2


class Setting(NamedTuple):
    """The arguments of `shares` that a decision takes too, and its own `draws`."""

    panel: ChoicePanel | None
    level: float | None
    tastes: str
    constants: Any
    outside: bool
    draws: int | None


class Demands(ConjointAnalysis):
    """A result with a `Demand` for any frame of products."""

    def _nudges(self) -> Thetas | None:
        """For a fit, a small step in each theta that has an error; a posterior has draws."""
        return None

    def _nudges_for(self, level: float | None) -> Thetas | None:
        """None of them are needed where no intervals are wanted."""
        nudges = self._nudges()
        return nudges[:0] if nudges is not None and level is None else nudges

    def _for_prices(
        self, products: Any, price: str, dynamics: Dynamics | None, setting: Setting
    ) -> Demand:
        """A steady state forgets today's states, so it needs no tastes to go with them."""
        check_option("`tastes`", setting.tastes, ("population", "individual"))
        check_count("draws", 2 if setting.draws is None else setting.draws, 2, PARAMETER_DRAWS)
        if find(price, self._coded.formulas.columns(SCREENED)) is not None:
            raise DchoiceError(
                f"People screen on {price!r}, so their demand jumps, and a search by slopes would "
                "miss those losses. Use `price_response`, or screen on levels only."
            )
        if (nudges := self._nudges_for(setting.level)) is None:
            most = _DYNAMIC_DRAWS if dynamics else None
            cases = Cases(lambda k: self._theta_draws(k or _DRAWS, 0), setting.draws, most, 1)
        else:
            warn_of_ignored("a fit's intervals come from derivatives", draws=setting.draws)
            cases = Cases(lambda _: np.vstack([self._thetas, nudges]), None, None, None)
        conditions = setting.tastes == "individual" or not dynamics or bool(dynamics.horizon)
        needs = Needs([price], bool(dynamics), conditions, self._sample["seed"])
        demand = self._demand(products, needs, cases, setting)
        if dynamics and not self._coded.formulas.is_smooth_in(price):
            demand.notes.append(
                f"Utility jumps as {price!r} changes, and dynamic prices follow slopes, so "
                "they may miss the best. Give `bounds` between two jumps, and compare."
            )
            warn(demand.notes[-1])
        return demand

    def _for_offers(
        self, products: Any, names: Sequence[str], seed: int, setting: Setting
    ) -> Demand:
        """Every person counts once, with draws of their own tastes."""
        check_count("draws", 4 if setting.draws is None else setting.draws, 4, PARAMETER_DRAWS)

        def thetas(count: int | None) -> Thetas:
            drawn = self._theta_draws(count := count or _OFFER_DRAWS, seed)
            if self._nudges() is not None:
                drawn[1::2] = 2 * self._thetas - drawn[:-1:2]  # Antithetic pairs.
            return drawn if len(drawn) else self._thetas.repeat(count, axis=0)

        grid = self._grid(setting.panel)
        setting = setting._replace(panel=ChoicePanel(grid.reweighted(np.ones(len(grid.weights)))))
        cases = Cases(thetas, setting.draws, None, _TASTE_DRAWS)
        return self._demand(products, Needs(names, True, True, seed), cases, setting)

    def _demand(self, frame: Any, needs: Needs, cases: Cases, setting: Setting) -> Demand:
        (panel, level, tastes, *rest, _), coded, price = setting, self._coded, needs.names[0]
        check_level(0.95 if level is None else level)
        if isinstance(frame, ChoicePanel):
            raise DchoiceError("A decision takes a frame of products, and the people as `panel=`.")
        if coded.formulas.has_history:
            raise DchoiceError(
                "A frame of products has no past for terms such as lag(). For a decision, write "
                "that memory as a dc.Term, or fit with `loyalty=`."
            )
        model, rule = coded.composition, coded.composition.written_rule
        is_followed = rule is None or not model.counts_units or rule._defines("_smooth_units")
        if needs.lasts and model.has_memory and not is_followed:
            raise DchoiceError(
                "Over several occasions, memory can follow the purchases of one brand at a time, "
                "as under dc.rules.Units. Price one occasion, or try a plan with `promotion`."
            )
        if find(price, coded.formulas.variables) is None:
            raise DchoiceError(f"The model does not use {price!r}. Name its column with `price=`.")
        with kept_warnings() as notes:
            products, links = self._products(frame, panel, *rest)
            links.warn_of_logarithm(price)
            links.warn_of_moving(needs.names)
            if needs.lasts:
                links.warn_of_choices()
            data = self._data or panel
            seen = Seen.of(self._grid(data), price) if data else None
            if find(price, products.frame.columns) is None and seen:
                products.frame[price] = seen.mean
            market = self._facing(products, [products.frame], panel, tastes)
            people = self._grid(panel) if products.traits else None
            people = self._counted(people, people)[0] if people and market.follows_past else people
            table = functools.partial(self._tabled, level)
            demand = demand_of(market, products, people, seen, needs, cases, table)
        return demand._replace(source=(self, *demand.source), notes=notes)

    def _tabled(
        self,
        level: float | None,
        values: Values,
        index: pd.Index,
        limits: tuple = (-np.inf, np.inf),
    ) -> pd.DataFrame:
        """See `Demand.table`. A draw without any number is left out."""
        if level is None:
            table = self._tabled_at(0.95, self._nudges_for(None), values, index, limits)
            return estimates_only(table)
        return self._tabled_at(level, self._nudges(), values, index, limits)

    def _tabled_at(
        self, level: float, nudges: Thetas | None, values: Values, index: pd.Index, limits: tuple
    ) -> pd.DataFrame:
        if nudges is None:
            kept = values[np.isfinite(values).any(axis=1) | np.isnan(values).all()]
            table = posterior_table(
                pd.DataFrame(kept, columns=index), level, np.isfinite(limits).all()
            )
            if medians := table.attrs.get("medians"):
                keys = (k if isinstance(k, tuple) else (k,) for k in medians)
                warn(of_medians([" ".join(str(k) for k in key if k != 0) for key in keys]))
            return table
        moves, noise = np.hsplit(np.nan_to_num(values[1:] - values[0]).T, [len(nudges)])
        totals = np.column_stack([values[0], moves @ (nudges / (nudges**2).sum(axis=1)[:, None])])[
            None
        ]
        errors = self._table(Quantity(index, lambda *_: totals, np.asarray), level)["std_error"]
        errors = np.hypot(errors, np.linalg.norm(noise, axis=1) / NOISE)
        errors[np.isnan(values).any(axis=0)] = np.nan
        return wald_table(pd.Series(values[0], index), errors, level, limits).drop(
            columns=["z", "p_value"]
        )
