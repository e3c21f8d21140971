"""From a coded model and its kernel to the likelihood of a panel."""

import itertools
from collections.abc import Callable
from typing import Any, TypeGuard

import jax
import numpy as np

from dchoice import runtime
from dchoice.choice.coded import CodedModel
from dchoice.choice.likelihood.linear_logit import LinearLikelihood
from dchoice.choice.likelihood.person import ChoiceKernel, ClassKernel, Members
from dchoice.choice.likelihood.screening import Screen
from dchoice.choice.likelihood.starts import starting_point
from dchoice.choice.rules.extreme_value import Logit
from dchoice.choice.shortcuts.gap_kernel import GapKernel
from dchoice.choice.shortcuts.open_form.likelihood import OpenLikelihood, width_for
from dchoice.data.coding.design import Design
from dchoice.estimation.likelihood import Likelihood
from dchoice.estimation.panel import PanelLikelihood, Person
from dchoice.runtime.batches import steady_batch
from dchoice.runtime.grouping import group_by_length
from dchoice.runtime.memory import bytes_of

# The work, in units of a logit's array element, below which optimising the code does not pay.
_LIGHT = 2e5
# The work up to which a GPU's Hessian moves a few GB, which is little beside the host's step.
_BRIEF_HESSIAN = 3e7
# The work from which a start on few draws repays its program: a shared one, or the model's own.
_COARSE_SHARED, _COARSE_OWN = 1e6, 3e7


def whole_kernel(coded: CodedModel, kernel: ChoiceKernel, design: Design) -> ChoiceKernel:
    """The kernel of all the classes on a design, from that of one."""
    kernel, classes = kernel.suited_to(design), coded.composition.classes
    return kernel if classes is None else ClassKernel(kernel, classes)


def panel_likelihood(
    coded: CodedModel,
    kernel: ChoiceKernel,
    design: Design,
    screened: Screen,
    seed: int,
    batch: int | None,
    devices: int | None = 1,
) -> PanelLikelihood:
    """The likelihood before any centring of its draws. `kernel` is that of one class."""
    kernel = whole_kernel(coded, kernel, design)
    cost, layout = kernel.cost(len(design.alternatives)), kernel.layout(design)
    usable = runtime.devices_for(len(design.chosen) * cost.evaluation, devices)
    lengths = design.lengths
    members: list[np.ndarray] = []
    for whole in group_by_length(lengths, cost.evaluation):
        shares = -(-_parts(kernel, layout, whole, lengths) // len(usable)) * len(usable)
        members += np.array_split(whole, min(shares, len(whole)))
    groups = []
    for who, device in zip(members, itertools.cycle(usable if len(usable) > 1 else [None])):
        data = layout(who)
        person = Person(data, kernel.draw(data, who, seed), kernel.blank_proposal(data))
        groups.append(jax.device_put(person, device))
    batches = [
        steady_batch(len(who), cost.footprint(lengths[who].max()), batch, cost.fewest)
        for who in members
    ]
    padded = sum(len(who) * int(lengths[who].max()) for who in members)
    work = int(padded * cost.centring), int(padded * cost.evaluation + len(lengths) * cost.overhead)
    start, scale, weights = jax.device_put(
        runtime.in_precision([*starting_point(coded, screened), design.weights])
    )
    widenings = tuple(cost.widening(len(start), int(lengths[who].max())) for who in members)
    is_fused = _is_simple_logit(kernel) and kernel.is_fused
    return PanelLikelihood(
        kernel=jax.device_put(runtime.in_precision(kernel)),
        groups=tuple(groups),
        members=jax.device_put(tuple(who.astype(np.int32) for who in members)),
        seed=jax.device_put(np.uint32(seed)),
        start=start,
        scale=scale,
        weights=weights,
        batches=tuple(batches),
        widenings=widenings,
        one_program=is_fused and work[1] * max(widenings) <= _BRIEF_HESSIAN,
        light=(work[0] < _LIGHT, work[1] < _LIGHT),
        parameters=coded.parameters,
    )


def _parts(kernel: ChoiceKernel, layout: Callable, who: Members, lengths: Members) -> int:
    """Into how many parts a group is cut, so that each one's data leave a program room to work."""
    if not runtime.plan().is_accelerator:
        return 1
    longest = who[lengths[who].argmax(keepdims=True)]
    recipe = kernel.recipe(int(lengths[longest[0]]))
    each = bytes_of((layout(longest), recipe and recipe.on_host(longest, 0)))
    return -(-len(who) * each // (runtime.plan().budget // 2))


def quickest_logit(
    coded: CodedModel, kernel: ChoiceKernel, design: Design, screened: Screen, seed: int
) -> Likelihood | None:
    """A plain logit in NumPy, a small mixed one in its open form, or else None."""
    model = coded.composition
    if runtime.plan().is_accelerator or not _is_simple_logit(kernel):
        return None
    start, scale = starting_point(coded, screened)
    is_plain = model.utility.money is None and not model.tastes.random
    if is_plain and len(coded.parameters.labels) == model.tastes.means.size:
        if runtime.working_dtype() != np.float64:
            return None
        own: Any = design.person, start, scale, design.weights, coded.parameters
        return LinearLikelihood(screened.logit, *own)  # type: ignore[arg-type]
    # A sweep repeats one model often enough to repay a program of its own.
    if runtime.is_confined() or not width_for(kernel, design):
        return None
    return OpenLikelihood.of(kernel, design, seed, start, scale, coded.parameters)


def starts_coarse(coded: CodedModel, kernel: ChoiceKernel, design: Design) -> bool:
    """Whether to begin on a few of the draws.

    The path of a search slightly moves where its draws end up centred, so this depends on the
    model and the data alone, and not on the form or the device that a fit takes.
    """
    method, is_single = coded.integration, coded.composition.classes is None
    if method is None or kernel.integration != "simulation" or method.size < 128:
        return False
    is_shared = is_single and _is_simple_logit(kernel) and width_for(kernel, design)
    work = len(design.chosen) * kernel.cost(len(design.alternatives)).evaluation
    return work >= (_COARSE_SHARED if is_shared else _COARSE_OWN)


def _is_simple_logit(kernel: ChoiceKernel) -> TypeGuard[GapKernel]:
    is_gaps = isinstance(kernel, GapKernel) and kernel.first_state is None
    return is_gaps and isinstance(kernel.model.rule, Logit)  # type: ignore[attr-defined]
