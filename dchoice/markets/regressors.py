"""What a specification's names stand for on a panel."""

import re
from collections.abc import Mapping

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from dchoice.choice.tastes.covariances import Covariance
from dchoice.data.formula.terms import Terms, matching
from dchoice.data.markets.design import Columns, MarketDesign
from dchoice.errors import DchoiceError, listing, unknown
from dchoice.io.spelling import find
from dchoice.io.values import as_label
from dchoice.markets.endogeneity import Endogenous, Instruments
from dchoice.markets.moments.micro import MicroMoments
from dchoice.markets.supply.ownership import Bertrand
from dchoice.spec import Spec

Matrix = Float[np.ndarray, "rows columns"]
_MOST_SWEEPS = 10_000


class Specification(Spec):
    """The arguments of `AggregateLogit`."""

    formula: eqx.AbstractVar[str]
    random: eqx.AbstractVar[tuple[str, ...] | Mapping[str, str]]
    varying: eqx.AbstractVar[tuple[str, ...]]
    shock_variance: eqx.AbstractVar[str | None]
    endogenous: eqx.AbstractVar[Endogenous | None]
    draws: eqx.AbstractVar[int | None]
    covariance: eqx.AbstractVar[Covariance]
    pooled: eqx.AbstractVar[bool]
    shifts: eqx.AbstractVar[Mapping[str, str] | None]
    absorb: eqx.AbstractVar[tuple[str, ...]]
    nodes: eqx.AbstractVar[tuple[str, ...]]
    integration: eqx.AbstractVar[str]
    sequence: eqx.AbstractVar[str]
    nests: eqx.AbstractVar[str | None]
    rho_by_nest: eqx.AbstractVar[bool]
    supply: eqx.AbstractVar[Bertrand | None]
    micro: eqx.AbstractVar[tuple[MicroMoments, ...]]

    @property
    def _is_gmm(self) -> bool:
        return isinstance(self.endogenous, Instruments)

    @property
    def _price(self) -> str:
        """The supply side's price, or the one endogenous column, or one that is called price."""
        if self.supply is not None and self.supply.price:
            return self.supply.price
        left = list(Terms(self.endogenous._sides[0]).columns) if self.endogenous else []
        texts = [self.formula, *self.random, *(self.shifts or {})]
        named = [k for k in ("price", "prices") if re.search(rf"(?i)\b{k}\b", " ".join(texts))]
        if len(left) != 1 and not named:
            raise DchoiceError("Name the column of prices, with `price=`.")
        return left[0] if len(left) == 1 else named[0]


class Regressors:
    """The blocks of columns that a model reads from one panel.

    `fitted`, if given, stands in utility for the left side of the price equation.
    """

    def __init__(
        self, model: Specification, design: MarketDesign, fitted: np.ndarray | None = None
    ) -> None:
        self.model = model
        self.design = design
        self._fitted = fitted

    def as_estimated(self, exogenous: list[int], price_fit: list[float] | None) -> "Regressors":
        """The columns that the likelihood sees: under `FittedPrices`, not the true ones."""
        if price_fit is None:
            return self
        return Regressors(self.model, self.design, self.instruments(exogenous).matrix @ price_fit)

    @property
    def formula(self) -> Columns:
        """The formula's columns."""
        constants = Terms(self.model.formula).has_constant and not self.model.absorb
        own = self.design.columns(self.model.formula, constants)
        if self._fitted is None:
            return own
        is_price = np.isin(range(len(own.labels)), matching(self.price.labels[0], *own[1:]))
        return own._replace(matrix=np.where(is_price, self._fitted[:, None], own.matrix))

    @property
    def distributions(self) -> dict[str, str]:
        """Those of the random tastes, by label. A single label overrides its family."""
        given = self.model.random
        given = given if isinstance(given, Mapping) else dict.fromkeys(given, "normal")
        formula = self.formula
        found = dict.fromkeys(self.design.named(given, formula).labels, "")
        each = [(self.design.named([name], formula).labels, own) for name, own in given.items()]
        for labels, own in sorted(each, key=lambda pair: -len(pair[0])):
            found |= dict.fromkeys(labels, own)
        return found

    @property
    def means(self) -> Columns:
        """The columns of mean utility: the formula's, but for tastes that are not normal."""
        own = self.formula
        if not isinstance(self.model.random, Mapping):
            return own
        kinds = self.distributions
        return own.take(
            k for k, name in enumerate(own.labels) if kinds.get(name, "normal") == "normal"
        )

    @property
    def tastes(self) -> Columns:
        """The columns whose coefficients differ between consumers; the random ones come first."""
        return self.design.named([*self.model.random, *(self.model.shifts or {})], self.formula)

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
        """The left side of the price equation."""
        endogenous = self.model.endogenous
        return self.design.columns("" if endogenous is None else endogenous._sides[0])

    def instruments(self, exogenous: list[int]) -> Columns:
        """Demand's exogenous columns, and then the others."""
        endogenous, means = self.model.endogenous, self.formula
        if endogenous is None:
            return means.take([])
        own, text = means.take(exogenous), endogenous._sides[1]
        has_level = isinstance(endogenous, Instruments) or {"asc", "constant"} & set(own.families)
        if Terms(text).has_constant and not has_level:
            own = own.beside(self.design.columns("constant"))
        return own.beside(self.design.columns(text))

    @property
    def costs(self) -> Columns:
        """The columns of marginal cost."""
        if (supply := self.model.supply) is None:
            return self.design.columns("")
        has_constant = Terms(supply.costs).has_constant and not supply.absorb
        return self.design.columns("constant" * has_constant).beside(
            self.design.columns(supply.costs)
        )

    @property
    def cost_shifters(self) -> Columns:
        """Those of them that do not depend on sales."""
        own, roles = self.costs, self.design.markets.roles
        terms = Terms(self.model.supply.costs if self.model.supply else "")
        sales = roles.share or roles.quantity or ""
        return own.take(
            k for k, name in enumerate(own.labels) if not find(sales, terms.owner(name).variables)
        )

    def cost_instruments(self, of_demand: Columns) -> Columns:
        """The instruments of the cost equation."""
        text = self.model.supply and self.model.supply.instruments
        return self.cost_shifters.beside(
            of_demand if text is None else self.design.columns(str(text))
        )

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
                means = np.zeros_like(effect)
                np.add.at(means, codes, matrix)
                means /= np.bincount(codes)[:, None]
                matrix = matrix - means[codes]
                effect[...] = effect + means
                settled &= not (np.abs(means) > tolerance).any()
            if settled or len(groups) == 1:
                return matrix, effects
        raise DchoiceError(
            f"The effects of {listing(names)} could not be told apart. Absorb one of "
            "them, and put the others in the formula with C(...)."
        )
