"""Which tuned form a model takes, if any."""

from typing import Any

import numpy as np

from dchoice import runtime
from dchoice.choice.coded import CodedModel
from dchoice.choice.likelihood.person import ChoiceKernel
from dchoice.choice.likelihood.starts import Screen, starting_point
from dchoice.choice.shortcuts.gap_kernel import GapKernel
from dchoice.choice.shortcuts.linear import LinearLikelihood
from dchoice.choice.shortcuts.open_form.likelihood import OpenLikelihood, width_for
from dchoice.choice.shortcuts.packed import PackedLikelihood
from dchoice.data.coding.design import Design
from dchoice.estimation.likelihood import Likelihood

# The work from which a start on few draws repays its program: a shared one, or the model's own.
_COARSE_SHARED, _COARSE_OWN = 1e6, 3e7
_NAMES: dict[type, str] = {
    LinearLikelihood: "linear",
    OpenLikelihood: "open",
    PackedLikelihood: "packed",
    GapKernel: "gaps",
}


def tuned(kernel: ChoiceKernel) -> ChoiceKernel:
    """A quicker kernel for the same likelihood, or else the same one."""
    return GapKernel.of(kernel) or kernel


def for_a_fit(
    coded: CodedModel, kernel: ChoiceKernel, design: Design, screened: Screen, seed: int
) -> Likelihood | None:
    """A form for the host's maximiser on one device: packed, in NumPy, or open."""
    model = coded.composition
    if (packed := PackedLikelihood.of(coded, kernel, design, screened, seed)) is not None:
        return packed
    if runtime.plan().is_accelerator or not _is_simple_logit(coded, kernel):
        return None
    has_only_means = len(coded.own.labels) == model.tastes.means.size and not model.tastes.random
    if model.utility.money is None and has_only_means:
        start, scale = starting_point(coded, screened)
        fields: Any = screened.logit, design.person, start, scale, design.weights, coded.parameters
        is_exact = runtime.working_dtype() == np.float64
        return LinearLikelihood(*fields) if is_exact else None
    assert isinstance(kernel, GapKernel)
    # A sweep repeats one model often enough to repay a program of its own.
    if runtime.is_confined() or not width_for(kernel, design):
        return None
    return OpenLikelihood.of(coded, kernel, design, screened, seed)


def starts_coarse(coded: CodedModel, kernel: ChoiceKernel, design: Design) -> bool:
    """Whether to begin on a few of the draws.

    The path of a search slightly moves where its draws end up centred, so this depends on the
    model and the data alone, and not on the form or the device that a fit takes.
    """
    method, kernel = coded.integration, tuned(kernel)
    if method is None or kernel.integration != "simulation" or method.size < 128:
        return False
    is_open = isinstance(kernel, GapKernel) and width_for(kernel, design)
    work = len(design.chosen) * kernel.cost(len(design.alternatives)).evaluation
    return work >= (_COARSE_SHARED if is_open and _is_simple_logit(coded, kernel) else _COARSE_OWN)


def name_of(kernel: ChoiceKernel, likelihood: Likelihood | None = None) -> str:
    """A fit's `diagnostics["form"]`."""
    return _NAMES.get(type(likelihood), _NAMES.get(type(kernel), "general"))


def _is_simple_logit(coded: CodedModel, kernel: ChoiceKernel) -> bool:
    is_single = coded.composition.classes is None
    return is_single and isinstance(kernel, GapKernel) and kernel.is_simple_logit
