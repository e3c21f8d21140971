"""`Prior`: the settings of a hierarchical logit's conjugate prior."""

import numbers
from collections.abc import Mapping
from typing import Any, final

import equinox as eqx
import numpy as np
from jaxtyping import Float

from dchoice.choice.coded import CodedModel
from dchoice.choice.hierarchical.places import Places
from dchoice.choice.likelihood.starts import Screen, class_start, means_from
from dchoice.choice.tastes.distributions import range_of
from dchoice.choice.tastes.means import CoefficientNames
from dchoice.data.coding.design import Design
from dchoice.errors import DchoiceError
from dchoice.spec import Spec, given, own_copy

# The log odds of a uniform share, such as a decay or an allocation, have about this sd.
_LOG_ODDS_SD = 1.7
SPARSE, _MOST_SPARSE = "sparse", 0.1
# The mean of the exponential prior of a learned concentration, summed over the components.
_MEAN_TOTAL = 0.05

Vector = Float[np.ndarray, " columns"]


@final
class Prior(Spec):
    """The defaults are those of bayesm's `rhierMnlRwMixture`, whose names are in brackets.

    With a lognormal taste, a prior that is left wholly at its defaults is bayesm's for `SignRes`.
    A `common` coefficient has the law that a population's mean would have at the spread `sd`.

    Args:
        mean: The centre of each component's mean, at the sample's mean traits (mubar): a number,
            or one by label or family.
        mean_precision: The households' worth of information that it has (Amu).
        df: The degrees of freedom of each covariance's inverse-Wishart (nu); by default, three
            more than there are coefficients.
        sd: The coefficients' typical spread, a number or by label; V is df * diag(sd^2).
        shift_precision: One over the variance of each shift, which is centred on zero (Ad).
        concentration: The Dirichlet parameter of the components' shares (a). With "sparse" it is
            small and learned, so that the data settle how many of the `components` have
            households. A number up to 0.1 makes a sparse mixture too.
        standardize: Whether `mean`, `sd` and the shifts are for variables scaled to a standard
            deviation of one, which frees the posterior of their units. Constants and loyalty are
            left as they are.
        nest_sd: The sd of the logarithm of each `nest_scale`, which is centred on zero.
    """

    mean: float | Mapping[str, float] = eqx.field(default=0.0, converter=own_copy)
    mean_precision: float = 0.01
    df: float | None = None
    sd: float | Mapping[str, float] = eqx.field(default=1.0, converter=own_copy)
    shift_precision: float = 0.01
    concentration: float | str = 5.0
    standardize: bool = False
    nest_sd: float = eqx.field(default=1.0, kw_only=True)

    def __check_init__(self) -> None:
        numeric = ["mean_precision", "df", "shift_precision", "nest_sd"]
        numeric += ["concentration"] * (self.concentration != SPARSE)
        for name in ("mean", "sd", *numeric):
            given = getattr(self, name)
            by_label = name in ("mean", "sd") and isinstance(given, Mapping)
            for value in given.values() if by_label else [] if given is None else [given]:
                is_number = isinstance(value, numbers.Real) and np.isfinite(float(value))
                if not is_number or (name != "mean" and value <= 0):
                    kind = "a number" if name == "mean" else "a positive number"
                    kind += " or 'sparse'" * (name == "concentration")
                    raise DchoiceError(f"The prior's `{name}` must be {kind}, not {value!r}.")

    def _settings(self, coded: CodedModel, design: Design, screened: Screen) -> dict[str, Any]:
        """The fields of a `Hierarchy`."""
        model, columns, coding = coded.composition, coded.columns, coded.coding
        places, (first, units) = Places.of(model), means_from(model, screened)
        random, count, names = places.means, len(columns.labels), model.tastes.distributions
        df = len(random) + 3 if self.df is None else self.df
        if df <= len(random) - 1:
            raise DchoiceError(
                f"With {len(random)} coefficients, the prior's `df` must exceed {len(random) - 1}."
            )
        is_logged = np.array([name.endswith("lognormal") for name in names])
        is_pure = np.isin(columns.families, ("asc", "loyalty")) & (model.utility.money is None)
        is_pure |= np.array([not self.standardize or bool(range_of(name)) for name in names])
        # A logarithm takes a change of units in its mean.
        origins = np.log(np.where(is_logged & ~is_pure, screened.scale[:count], 1))
        units = np.where(is_pure, 1, units[:count])
        traits = np.array([(sd or 1.0) ** -float(self.standardize) for sd in coding.trait_sds])
        targets, sources = np.array(columns.means.shifts, int).reshape(-1, 2).T
        mean = _by_column(self.mean, 0.0, columns) * units + origins
        sd = _by_column(self.sd, 1.0, columns) * units
        # The prior of everything as if it were common.
        is_real = ~np.isfinite(coded.own.limits()[1])
        sds = np.where(is_real, 1.0, _LOG_ODDS_SD)
        sds[[label.startswith("nest_scale[") for label in coded.own.labels]] = self.nest_sd
        sds[:count] = sd / np.sqrt(self.mean_precision)
        sds[count : len(first)] = units[targets] * traits[sources] / np.sqrt(self.shift_precision)
        start, scale = class_start(coded, screened)
        start[: len(first)] = first
        centres = np.zeros(places.size)
        for part in model.parts:
            if part.about.prior is not None:
                part.own(centres)[:] = np.asarray(part.about.prior[0]) * (part.about.scale or 1)
                part.own(sds)[part.own(is_real)] = part.about.prior[1]
            part.own(sds)[:] *= part.own(scale)
        precision = self.mean_precision
        if is_logged.any() and given(self) in ({}, {"concentration": SPARSE}):
            mean, sd = mean + 2 * is_logged, np.where(is_logged, 0.2**0.5, 1)
            precision, df = 0.1, len(random) + 15
        moved = places.shifts - count
        return {
            "mean": mean[random],
            "mean_precision": precision,
            "df": df,
            "scale": df * sd[random] ** 2,
            **self._mixing(len(coded.memberships) or 1),
            "shift_precision": sds[places.shifts] ** -2,
            "targets": np.eye(count)[random][:, targets[moved]],
            "traits": (design.traits - coding.trait_means).T[sources[moved]],
            "common_sd": sds[places.common],
            "common_mean": np.append(mean, centres[count:])[places.common],
            "common_start": start[places.common],
        }

    def _mixing(self, count: int) -> dict[str, Any]:
        """The fields that describe the shares of so many components."""
        if not isinstance(self.concentration, str):
            is_sparse = count > 1 and self.concentration <= _MOST_SPARSE
            sparse = [[self.concentration], [0.0]] if is_sparse else None
            return {"concentration": np.full(count, self.concentration), "sparse": sparse}
        if count == 1:
            raise DchoiceError(
                "A sparse mixture needs more components than the data fill. Pass components=10."
            )
        # Evenly spaced logarithms stand for the whole range.
        ratios = np.geomspace(1e-4, 1e2, 64)
        sparse_grid = np.stack([ratios * _MEAN_TOTAL / count, np.log(ratios) - ratios])
        return {"concentration": np.full(count, _MEAN_TOTAL / count), "sparse": sparse_grid}


def _by_column(value: Any, default: float, columns: CoefficientNames) -> Vector:
    if not isinstance(value, Mapping):
        return np.full(len(columns.labels), float(value))
    return np.array([default if k == "" else k for k in columns.assign(value, "prior")])
