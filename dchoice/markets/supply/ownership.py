"""Who sets which prices, and with what costs."""

import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple, Self, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from dchoice.data.formula.terms import Terms
from dchoice.data.markets.design import MarketDesign
from dchoice.errors import DchoiceError, check_part, listing, warn
from dchoice.io.values import as_label
from dchoice.kernels.pricing import Owners
from dchoice.spec import Spec, as_names


def _conduct(value: Any) -> float | dict[str, dict[str, float]]:
    def number(given: Any) -> float:
        if not isinstance(given, numbers.Real) or not np.isfinite(float(given)):
            raise DchoiceError(
                "`conduct` is a number, or gives for each firm its weights on other firms' "
                f"profits, as in {{'a': {{'b': 0.3}}}}; got {given!r}."
            )
        return float(given)

    value = value.fillna(0).to_dict("index") if isinstance(value, pd.DataFrame) else value
    if not isinstance(value, Mapping) or not all(isinstance(k, Mapping) for k in value.values()):
        return number(value)
    table = {
        str(as_label(firm)): {str(as_label(k)): number(v) for k, v in row.items()}
        for firm, row in value.items()
    }
    if odd := [firm for firm, row in table.items() if row.get(firm, 1) != 1]:
        raise DchoiceError(
            f"In `conduct`, the weight of {listing(odd)} on its own profit must be 1. Divide its "
            "weights by that one."
        )
    return table


@final
class Bertrand(Spec):
    """Firms that set prices to maximise profit, each given the others'.

    As a model's `supply` it adds the moments of marginal cost, whose coefficients are `cost[term]`.
    A fit's outcomes take it in place of a column of firms, for its `conduct`.

    Args:
        firms: The column of firms.
        costs: The formula of marginal cost. It has a constant, unless it starts "0 +".
        instruments: Those besides the formula's own terms; by default, all of demand's.
        log: Whether the formula is that of the logarithm of cost.
        floor: The least cost. An implied cost below it is raised to it.
        absorb: Columns whose fixed effects replace the constant.
        price: The column of prices, if it is not the endogenous one.
        conduct: The weight that a firm gives to its rivals' profits: 0 competes, and 1 colludes.
            A frame, or a mapping of mappings, has a row of weights for each firm.
        shock_covariance: That of the shocks to demand and to cost, if it is known; usually 0. It
            is one more moment, which can take the place of an instrument for price.
    """

    firms: str
    costs: str = "1"
    instruments: str | None = None
    log: bool = eqx.field(default=False, kw_only=True)
    floor: float | None = eqx.field(default=None, kw_only=True)
    absorb: tuple[str, ...] = eqx.field(default=(), kw_only=True, converter=as_names)
    price: str | None = eqx.field(default=None, kw_only=True)
    conduct: Any = eqx.field(default=0.0, kw_only=True, converter=_conduct)
    shock_covariance: float | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        if not isinstance(self.firms, str) or not self.firms:
            raise DchoiceError(f"`firms` must name a column, like 'firm_ids', not {self.firms!r}.")
        check_part("log", self.log, bool, "True")
        check_part("floor", self.floor, numbers.Real, "0.001")
        known = 0 if self.shock_covariance is None else self.shock_covariance
        if (
            isinstance(known, bool)
            or not isinstance(known, numbers.Real)
            or not np.isfinite(float(known))
        ):
            raise DchoiceError(f"`shock_covariance` is a number, such as 0, not {known!r}.")
        check_part("price", self.price, str, "'price'")
        for name, text in (("costs", self.costs), ("instruments", self.instruments)):
            check_part(name, text, str, "'wage + log(weight)'")
            Terms(text or "")
        if self.log and self.floor is not None and not self.floor > 0:
            raise DchoiceError(f"The `floor` of log costs must be positive, not {self.floor!r}.")


class Ownership(NamedTuple):
    """Each row's firm and its place in the table of weights on rivals, and that table."""

    firms: Int[Any, "rows 2"]
    conduct: Float[Any, "kinds kinds"]

    @classmethod
    def of(cls, design: MarketDesign, given: Bertrand | None) -> Self:
        """That of a specification; for None, of one firm."""
        if given is None:
            return cls(np.zeros((len(design.period), 2), np.int32), np.zeros((1, 1)))
        codes, labels = design.groups(given.firms, "firms")
        if not isinstance(given.conduct, Mapping):
            firms = np.column_stack([codes, 0 * codes]).astype(np.int32)
            return cls(firms, np.full((1, 1), given.conduct))
        named = pd.Index(sorted({k for firm, row in given.conduct.items() for k in (firm, *row)}))
        known = [str(as_label(label)) for label in labels]
        if strays := [name for name in named if name not in known]:
            warn(
                f"`conduct` names {listing(strays)}, which is not in column {given.firms!r} and so "
                f"has no effect. Its firms are {listing(known)}."
            )
        table = pd.DataFrame(given.conduct, named, named, float).T.fillna(0).to_numpy()
        firms = np.column_stack([codes, named.get_indexer(known)[codes] + 1])
        return cls(firms.astype(np.int32), np.pad(table, (1, 0)))

    def owners(self) -> Owners:
        """On the device, for one market's rows."""
        firm, kind = self.firms.T
        same = firm[:, None] == firm
        rivals = self.conduct if self.conduct.size == 1 else self.conduct[kind][:, kind]
        return Owners(jnp.where(same, 1, rivals), same)
