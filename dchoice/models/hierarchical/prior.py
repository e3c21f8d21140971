"""`Prior`: the settings of a hierarchical logit's conjugate prior."""

import numbers
from collections.abc import Mapping
from typing import Any, final

import equinox as eqx
import numpy as np
from jaxtyping import Float

from dchoice.errors import DchoiceError
from dchoice.parts.tastes.means import Columns
from dchoice.spec import Spec, own_copy

Vector = Float[np.ndarray, " columns"]


@final
class Prior(Spec):
    """The defaults are those of bayesm's `rhierMnlRwMixture`, whose names are in brackets.

    Args:
        mean: The centre of each component's mean, at the sample's mean traits (mubar): a number,
            or one by label or family.
        mean_precision: The households' worth of information that it has (Amu).
        df: The degrees of freedom of each covariance's inverse-Wishart (nu); by default, three
            more than there are coefficients.
        sd: The coefficients' typical spread, a number or by label; V is df * diag(sd^2).
        shift_precision: One over the variance of each shift, which is centred on zero (Ad).
        concentration: The Dirichlet parameter of the components' shares (a).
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
    concentration: float = 5.0
    standardize: bool = False
    nest_sd: float = eqx.field(default=1.0, kw_only=True)

    def __check_init__(self) -> None:
        numeric = "mean_precision", "df", "shift_precision", "concentration", "nest_sd"
        for name in ("mean", "sd", *numeric):
            given = getattr(self, name)
            by_label = name in ("mean", "sd") and isinstance(given, Mapping)
            for value in given.values() if by_label else [] if given is None else [given]:
                is_number = isinstance(value, numbers.Real) and np.isfinite(float(value))
                if not is_number or (name != "mean" and value <= 0):
                    kind = "a number" if name == "mean" else "a positive number"
                    raise DchoiceError(f"The prior's `{name}` must be {kind}, not {value!r}.")

    def _settings(
        self, columns: Columns, units: Vector, traits: Vector, components: int
    ) -> dict[str, Any]:
        """The fields of a `Hierarchy`. `units` and `traits` are the standardising factors."""
        size = len(columns.labels)
        df = size + 3 if self.df is None else self.df
        if df <= size - 1:
            raise DchoiceError(
                f"With {size} coefficients, the prior's `df` must exceed {size - 1}."
            )
        if not self.standardize:
            units = np.ones_like(units)
            traits = np.ones_like(traits)
        shifts = np.array([units[column] * traits[trait] for column, trait in columns.means.shifts])
        return {
            "mean": _by_column(self.mean, 0.0, columns) * units,
            "mean_precision": self.mean_precision,
            "df": df,
            "scale": df * (_by_column(self.sd, 1.0, columns) * units) ** 2,
            "concentration": np.full(components, self.concentration),
            "shift_precision": self.shift_precision / shifts**2,
        }


def _by_column(value: Any, default: float, columns: Columns) -> Vector:
    if not isinstance(value, Mapping):
        return np.full(len(columns.labels), float(value))
    return np.array([default if each == "" else each for each in columns.assign(value, "prior")])
