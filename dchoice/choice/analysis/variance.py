"""Where the variance of normal errors comes from (Keane 1997, section 5)."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from dchoice.choice.analysis.people import People
from dchoice.choice.analysis.sample import Measure, Unit
from dchoice.choice.analysis.sums import Aggregator
from dchoice.choice.coded import CodedModel
from dchoice.choice.demand import ChoiceDemand
from dchoice.choice.part import Theta
from dchoice.choice.rules.base import basis_points
from dchoice.choice.rules.probit import NormalErrors
from dchoice.choice.tastes.covariances import Factors
from dchoice.data.choices.grid import Grid
from dchoice.errors import DchoiceError


def error_covariances(
    coded: CodedModel, theta: Theta, grid: Callable[[], Grid]
) -> dict[str, pd.DataFrame]:
    """The covariance of utility less the base's, by source. Only random slopes need the panel."""
    model = coded.composition
    if not isinstance(errors := model.rule, NormalErrors) or coded.class_names:
        raise DchoiceError(
            "Only a probit has normal errors to decompose. Fit dc.Probit, without classes."
        )
    roots, base = errors.roots(theta), errors.base
    slopes = np.zeros((errors.rivals,) * 2)
    if model.tastes.random:
        design = coded.design(grid())
        people = People(coded, None, design, "population", 0, points=2)
        x = Aggregator(people, "Loadings", Measure(_loadings)).by_occasion(theta[None])
        both = np.delete(design.available & design.available[:, [base]], base, axis=1)
        gaps = np.delete(x - x[:, [base]], base, axis=1) * both[..., None]
        weights = design.weights[design.person]
        pairs = np.einsum("n,nj,nk->jk", weights, both, both)
        slopes = np.einsum("n,njr,nkr->jk", weights, gaps, gaps) / np.where(pairs, pairs, np.nan)
    parts = {
        "unique_effect": roots.unique_effect @ roots.unique_effect.T,
        "common_effect": roots.common_effect @ roots.common_effect.T,
        "random_slopes": slopes,
        "unique_shock": roots.stationary(roots.unique_shock),
        "common_shock": roots.stationary(roots.common_shock),
    }
    rivals = coded.coding.rivals
    return {name: pd.DataFrame(part, rivals, rivals) for name, part in parts.items()}


def _loadings(unit: Unit[ChoiceDemand]) -> Float[Array, "occasions alternatives latent"]:
    """What each normal variable of the tastes adds to utility."""
    model, theta, sets = unit.function.model, unit.theta, unit.sets
    points = basis_points(model.tastes.normal.latent, theta.dtype)
    utility = model.observed(theta, sets, model.weights(theta, sets, points)).utility
    return utility[..., 1:] - utility[..., :1]


def positions(coded: CodedModel, theta: Theta) -> pd.DataFrame:
    """Each alternative's loadings on the common factors."""
    columns = {}
    if isinstance(errors := coded.composition.rule, NormalErrors):
        kinds, parts = (errors.effects, errors.passing), errors.raw_parts(theta)[1:3]
        columns = {
            f"{name} {k + 1}": errors.basis(float) @ loadings[:, k]
            for name, kind, loadings in zip(("effect", "shock"), kinds, parts, strict=True)
            if isinstance(kind, Factors)
            for k in range(kind.k)
        }
    if not columns:
        raise DchoiceError("A market map needs a probit with factors, such as dc.Factors(1).")
    return pd.DataFrame(columns, coded.coding.alternatives)
