"""A model that can be designed for, coded on some cards, with draws from its prior."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float

from dchoice import limits
from dchoice.choice.coded import CodedModel
from dchoice.choice.hierarchical.posterior import Posterior
from dchoice.choice.models.base import ChoiceModel
from dchoice.choice.results.fit import ChoiceFit
from dchoice.data.choices.grid import Grid
from dchoice.data.coding.design import Design
from dchoice.errors import DchoiceError, collected_warnings, listing, warn
from dchoice.estimation.parameters import complex_step
from dchoice.results.quantity import Thetas

PriorGiven: TypeAlias = Mapping[str, Any] | pd.Series | pd.DataFrame | ChoiceFit | Posterior
_APART = "makes each task depend on the earlier ones"
# By the properties of `choice.combinations`.
_REFUSED = {
    "normal errors": "has no closed form for its information",
    "classes": "hides each respondent's class, which the information here does not sum over",
    "written rule": "is no logit, whose information the search rests on",
    "indicators": "has indicators too, which the information here leaves out",
    "screening": "hides each respondent's screens, which the information here does not sum over",
    "controls": "corrects for prices that an experiment sets itself",
    **dict.fromkeys(("loyalty", "memory", "updated", "normals", "values", "plans"), _APART),
}


class Setting(NamedTuple):
    """`thetas` are the prior's draws."""

    coded: CodedModel
    design: Design
    thetas: Thetas

    @property
    def jacobians(self) -> Float[np.ndarray, "draws size size"]:
        """The slopes of the reported values in theta."""
        return np.stack([complex_step(self.coded.parameters.natural, k) for k in self.thetas])


def check_model(model: ChoiceModel) -> None:
    """Refuse a model whose information is not that of logit tasks which share only tastes."""
    if not isinstance(model, ChoiceModel):
        raise DchoiceError(f"`model` must be a choice model such as dc.Logit, not {model!r}.")
    kinds = model._kinds
    if getattr(model, "components", 1) > 1:
        kinds = kinds | {"classes": "`components`"}
    for kind in (kind for kind in _REFUSED if kind in kinds):
        _refuse(kinds[kind], _REFUSED[kind])
    if model._formulas.has_history:
        _refuse("a term such as lag()", _APART)


def _refuse(part: str, reason: str) -> None:
    raise DchoiceError(
        f"There are no designs for a model with {part}, which {reason}. Design for a logit or a "
        "mixed logit without it, and try your own model on that design with dc.sweep."
    )


def setting_of(
    model: ChoiceModel, prior: PriorGiven, grid: Grid, draws: tuple[int, int], seed: int
) -> Setting:
    """The model on a grid, with at most so many `draws`: without random tastes, and with them."""
    coded, design = model._encode(grid)
    most = draws[bool(coded.composition.tastes.random)]
    for part in (part for part in coded.composition.terms if part.pin and part.has_state):
        _refuse(f"the state of {part.pin and part.pin.name}", _APART)
    if (size := len(coded.parameters.labels)) > limits.DESIGN_PARAMETERS:
        raise DchoiceError(
            f"The model has {size:,} parameters, above a design's limit of "
            f"{limits.DESIGN_PARAMETERS}. Use fewer terms or levels."
        )
    if isinstance(prior, ChoiceFit | Posterior):
        coded = _in_units_of(prior._coded, coded, model)
        design, prior = coded.design(grid), _draws_of(prior, coded, most, seed)
    rows = _rows(prior, most, seed)
    thetas = np.stack([coded.parameters.unconstrained(row, argument="prior") for row in rows])
    values = np.stack([coded.parameters.natural(theta) for theta in thetas])
    if (is_zero := (values == 0).any(axis=0) & coded.parameters.spreads()).any():
        raise DchoiceError(
            f"In `prior`, {listing(coded.parameters.named(is_zero))} is zero, where no design has "
            "any information on it. Give it a positive value, or take it out of `random`."
        )
    return Setting(coded, design, thetas)


def _rows(prior: Any, most: int, seed: int) -> list[Any]:
    """Values by label, for each of at most so many draws."""
    if isinstance(prior, Mapping) and any(map(np.ndim, prior.values())):
        try:
            prior = pd.DataFrame({k: np.asarray(v)[()] for k, v in prior.items()})
        except ValueError:
            raise DchoiceError("In `prior`, each label's draws must be equally many.") from None
    if isinstance(prior, Mapping | pd.Series):
        return [prior]
    if not isinstance(prior, pd.DataFrame) or prior.empty or prior.columns.has_duplicates:
        raise DchoiceError(
            "`prior` must be values by label, such as {'price': -1.0}; a frame of draws with one "
            "column for each label; or a choice model's fit or posterior."
        )
    return (prior.sample(most, random_state=seed) if len(prior) > most else prior).to_dict(
        "records"
    )


def _in_units_of(fitted: CodedModel, coded: CodedModel, model: ChoiceModel) -> CodedModel:
    """The model with the centres, scales and knots of a fit, whose coefficients must be its own."""

    def meanings(coded: CodedModel) -> set[tuple]:
        labels, composition = coded.columns.labels, coded.composition
        is_money = composition.utility.money is not None
        pairs = zip(labels, composition.tastes.distributions, strict=True)
        return {(label, name or "normal", is_money) for label, name in pairs}

    if differing := sorted({label for label, *_ in meanings(fitted) ^ meanings(coded)}):
        raise DchoiceError(
            f"The fit in `prior` and the model on this design do not have {listing(differing)} "
            "alike. Use the fit's formula, distributions, categories and alternatives, or give "
            "`prior` as values by label."
        )
    learned = [
        k for part in fitted.coding.parts for k in part.get("transforms", {}).get("pairs", [])
    ]
    parts = [part | {"transforms": {"pairs": learned}} for part in coded.coding.parts]
    return model._compose(dataclasses.replace(coded.coding, parts=parts)) if learned else coded


def _draws_of(
    result: ChoiceFit | Posterior, coded: CodedModel, count: int, seed: int
) -> pd.DataFrame:
    """A result's draws, less the spreads of any tastes that the model holds fixed."""
    fitted, remedy = result._coded, "Check it, or give `prior` as values by label."
    if isinstance(result, Posterior):
        draws = result.draws
    else:
        with collected_warnings():
            thetas = result._theta_draws(count, seed)
        values = [fitted.parameters.natural(theta) for theta in thetas]
        draws = pd.DataFrame(values or [result.params], columns=result.params.index)
        if not values:
            warn(f"The fit in `prior` has no valid errors, so it counts as certain. {remedy}")
    if not result.converged:
        warn(f"The estimation behind `prior` did not converge. {remedy}")
    spare = set(fitted.composition.tastes.about.labels) - set(coded.parameters.labels)
    return draws.drop(columns=list(spare), errors="ignore")
