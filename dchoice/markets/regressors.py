"""What a specification's names stand for on a panel."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from dchoice.data.endogeneity import Copula, sides_of
from dchoice.data.formula.terms import Terms, matching
from dchoice.data.markets.design import Columns, MarketDesign
from dchoice.data.markets.matches import Shifts
from dchoice.errors import DchoiceError, listing, unknown
from dchoice.estimation.inference.covariance import sum_by
from dchoice.io.spelling import find
from dchoice.io.values import as_label
from dchoice.markets.specification import Specification

Matrix = Float[np.ndarray, "rows columns"]
_MOST_SWEEPS = 10_000


@dataclasses.dataclass(frozen=True, eq=False)
class Regressors:
    """The blocks of columns that a model reads from one panel.

    Attributes:
        exogenous: The places of the formula's exogenous columns.
        fitted: If given, it stands in utility for the left side of the price equation.
    """

    model: Specification
    design: MarketDesign
    exogenous: Sequence[int] = ()
    fitted: Float[np.ndarray, " rows"] | None = None

    def as_estimated(self, price_fit: list[float] | None) -> Self:
        """The columns that the likelihood sees: under `FittedPrices`, not the true ones."""
        if price_fit is None:
            return self
        return dataclasses.replace(self, fitted=self.instruments.matrix @ price_fit)

    @functools.cached_property
    def formula(self) -> Columns:
        """The formula's columns."""
        constants = Terms(self.model.formula).has_constant and not self.model.absorb
        x = self.design.columns(self.model.formula, constants)
        if self.fitted is None:
            return x
        is_price = np.isin(range(len(x.labels)), matching(self.price.labels[0], *x[1:]))
        return x._replace(matrix=np.where(is_price, self.fitted[:, None], x.matrix))

    @property
    def distributions(self) -> dict[str, str]:
        """Those of the random tastes, by label. A single label overrides its family."""
        given = self.model.random
        given = given if isinstance(given, Mapping) else dict.fromkeys(given, "normal")
        named = {name: self.design.named([name], self.formula).labels for name in given}
        by_label = dict.fromkeys(self.design.named(given, self.formula).labels, "")
        for name in sorted(given, key=lambda name: -len(named[name])):
            by_label |= dict.fromkeys(named[name], given[name])
        return by_label

    @functools.cached_property
    def means(self) -> Columns:
        """The columns of mean utility: the formula's, but for tastes that are not normal."""
        shaped = {label for label, name in self.distributions.items() if name != "normal"}
        kept = [k for k, label in enumerate(self.formula.labels) if label not in shaped]
        return self.formula.take(kept) if shaped else self.formula

    @functools.cached_property
    def shifts(self) -> Shifts:
        """The model's, with the terms that also read the product set apart."""
        return Shifts.of(self.model.shifts, self.design.coding.matched)

    @property
    def tastes(self) -> Columns:
        """The columns whose worth differs between consumers; the random ones come first."""
        pieces = (text for _, match in self.shifts.matches for text in match.products)
        return self.design.named([*self.model.random, *self.shifts.traits, *pieces], self.formula)

    def check_matches(self) -> None:
        """Refuse a term of consumer and product that has no value for some of them."""
        for _, match in self.shifts.matches:
            for _ in self.design.matched(match):
                pass

    @property
    def columns(self) -> Columns:
        """All of utility's columns, beginning with `tastes`."""
        return self.tastes.beside(self.means)

    @property
    def shifters(self) -> Columns:
        """The columns that move the shocks' log variance."""
        return self.design.columns(self.model.shock_variance or "")

    @property
    def price(self) -> Columns:
        """The endogenous term, as the model names it."""
        endogenous = self.model.endogenous
        return self.design.columns("" if endogenous is None else sides_of(endogenous)[0])

    @property
    def explained(self) -> Columns:
        """The left side of the price equation: that term, or under a copula its normal scores."""
        price = self.price
        if not isinstance(self.model.endogenous, Copula):
            return price
        return price._replace(matrix=self.design.scored(price.matrix[:, 0])[:, None])

    @property
    def instruments(self) -> Columns:
        """Demand's exogenous columns, and then the others."""
        if (endogenous := self.model.endogenous) is None:
            return self.formula.take([])
        z, text = self.formula.take(self.exogenous), sides_of(endogenous)[1]
        has_level = self.model._is_gmm or {"asc", "constant"} & set(z.families)
        if Terms(text).has_constant and not has_level:
            z = z.beside(self.design.columns("constant"))
        return z.beside(self.design.columns(text))

    @property
    def costs(self) -> Columns:
        """The columns of marginal cost."""
        if (supply := self.model.supply) is None:
            return self.design.columns("")
        constant = "constant" * (Terms(supply.costs).has_constant and not supply.absorb)
        return self.design.columns(constant).beside(self.design.columns(supply.costs))

    @property
    def cost_shifters(self) -> Columns:
        """The columns of marginal cost that do not depend on sales."""
        costs, roles = self.costs, self.design.markets.roles
        owner = Terms(self.model.supply.costs if self.model.supply else "").owner
        sales = roles.share or roles.quantity or ""
        kept = (k for k, name in enumerate(costs.labels) if not find(sales, owner(name).variables))
        return costs.take(kept)

    @property
    def cost_instruments(self) -> Columns:
        """The instruments of the cost equation."""
        text = self.model.supply.instruments if self.model.supply else None
        others = self.instruments if text is None else self.design.columns(text)
        return self.cost_shifters.beside(others)

    def nests(self, known: list[str]) -> Float[np.ndarray, "rows nests"]:
        """Each row's nest, one-hot: among the `known` ones, or if none, among its market's."""
        design = self.design
        if self.model.nests is None:
            return np.zeros((len(design.period), 0))
        codes, labels = self.nest_codes
        if not known:
            codes = pd.Series(codes).groupby(design.period).rank("dense").to_numpy(int) - 1
            return np.eye(codes.max() + 1)[codes]
        if (places := pd.Index(known).get_indexer(labels)).min() < 0:
            raise unknown(
                "nest", labels[places.argmin()], known, "The fit has no `nest_rho` for it."
            )
        return np.eye(len(known))[places[codes]]

    @property
    def nest_codes(self) -> tuple[Int[np.ndarray, " rows"], list[str]]:
        """Each row's nest, and the nests' names."""
        codes, labels = self.design.groups(str(self.model.nests), "nests")
        return codes, [str(as_label(label)) for label in labels]

    @property
    def within_nests(self) -> Columns:
        """Each product's log share of its nest, which is endogenous; by nest if each has a rho."""
        if self.model.nests is None:
            return self.design.columns("")
        (codes, names), shares = self.nest_codes, self.design.markets.observed()
        totals = pd.Series(shares).groupby([self.design.period, codes]).transform("sum")
        logs, label = np.log(shares / totals.to_numpy())[:, None], "log(share of nest)"
        if not self.model.rho_by_nest:
            return Columns(logs, [label], [label])
        labels = [f"{label}[{name}]" for name in names]
        return Columns(logs * np.eye(len(names))[codes], labels, labels)

    @property
    def logit_utilities(self) -> Float[np.ndarray, " rows"]:
        """The mean utilities that a plain logit would have."""
        period, shares = self.design.period, self.design.markets.observed()
        return np.log(shares) - np.log1p(-np.bincount(period, shares))[period]

    def priced(self, places: Sequence[int]) -> Columns:
        """The formula's endogenous columns, and the tastes' at these places."""
        left = self.formula.take(np.setdiff1d(range(len(self.formula.labels)), self.exogenous))
        return left.beside(self.tastes.take(places))

    def endogenous(self, places: Sequence[int]) -> Columns:
        """Those, and any shares within nests."""
        return self.priced(places).beside(self.within_nests)

    def absorbed(self, matrix: Matrix, side: int = 0) -> tuple[Matrix, list[Matrix]]:
        """Sweep out demand's fixed effects, or on `side` 1 those of cost; also return the effects.

        Several take alternating projections.
        """
        names = self.model.supply.absorb if side and self.model.supply else self.model.absorb
        groups = [self.design.groups(name, "absorb")[0] for name in names]
        effects = [np.zeros((codes.max() + 1, matrix.shape[1])) for codes in groups]
        tolerance = 1e-14 * np.abs(matrix).max(axis=0, initial=0)
        for _ in range(_MOST_SWEEPS):
            settled = True
            for codes, effect in zip(groups, effects, strict=True):
                means = sum_by(codes, matrix, len(effect)) / np.bincount(codes)[:, None]
                matrix = matrix - means[codes]
                effect[...] += means
                settled &= not (np.abs(means) > tolerance).any()
            if settled or len(groups) == 1:
                return matrix, effects
        raise DchoiceError(
            f"The effects of {listing(names)} could not be told apart. Absorb one of "
            "them, and put the others in the formula with C(...)."
        )
