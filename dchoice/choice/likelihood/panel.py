"""From a coded model and its kernel to the likelihood of a panel."""

import itertools
from collections.abc import Callable

import jax
import numpy as np

from dchoice import runtime
from dchoice.choice.coded import CodedModel
from dchoice.choice.likelihood.ghk import ProbitKernel
from dchoice.choice.likelihood.person import ChoiceKernel, PlainKernel, WholeKernel
from dchoice.choice.likelihood.signals import SignalKernel
from dchoice.choice.likelihood.starts import Screen, starting_point
from dchoice.choice.likelihood.tastes import TasteKernel
from dchoice.choice.rules.probit import NormalErrors
from dchoice.data.coding.design import Design
from dchoice.estimation.panel import PanelLikelihood, Person
from dchoice.runtime.batches import steady_batch
from dchoice.runtime.grouping import group_by_length
from dchoice.runtime.memory import bytes_of

# The work, in units of a logit's array element, below which optimising the code does not pay.
LIGHT = 2e5
# The work up to which a GPU's Hessian moves a few GB, which is little beside the host's step.
_BRIEF_HESSIAN = 3e7

AnyKernel = ChoiceKernel | WholeKernel


def person_likelihood(coded: CodedModel, centres_signals: bool = True) -> ChoiceKernel:
    """That of one class, with the proposal that suits what it must integrate over."""
    model, method = coded.composition.of_one_class(), coded.integration
    if method is None:
        return PlainKernel(model, None)
    if isinstance(model.rule, NormalErrors):
        return ProbitKernel(model, method)
    if not model.lasting_normals:
        return TasteKernel(model, method, method.grid())
    has_signals = centres_signals and any(part.term._has_signals for part in model.terms)
    has_signals &= not (model.counts_units or model.has_indicators)
    return (SignalKernel if has_signals and method.is_adaptive else PlainKernel)(model, method)


def whole_kernel(coded: CodedModel, kernel: ChoiceKernel, design: Design) -> AnyKernel:
    """The kernel of all the classes and any penalty on a design, from that of one class."""
    model = coded.composition
    share = np.asarray(1 / design.weights.sum()) if model.has_penalty else None
    return kernel if model.classes is None and share is None else WholeKernel(kernel, model, share)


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
    kernel = kernel.suited_to(design)
    whole = whole_kernel(coded, kernel, design)
    cost, layout = whole.cost(len(design.alternatives)), kernel.layout(design)
    usable = runtime.devices_for(len(design.chosen) * cost.evaluation, devices)
    lengths = design.lengths
    members: list[np.ndarray] = []
    for group in group_by_length(lengths, cost.evaluation):
        shares = -(-_parts(kernel, layout, group, lengths) // len(usable)) * len(usable)
        members += np.array_split(group, min(shares, len(group)))
    groups = []
    for who, device in zip(members, itertools.cycle(usable if len(usable) > 1 else [None])):
        data = layout(who)
        person = Person(data, kernel.draw(data, who, seed), whole.blank_proposal(data))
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
    has_quick_hessian = whole is kernel and kernel.has_quick_hessian
    return PanelLikelihood(
        kernel=jax.device_put(runtime.in_precision(whole)),
        groups=tuple(groups),
        members=jax.device_put(tuple(who.astype(np.int32) for who in members)),
        seed=jax.device_put(np.uint32(seed)),
        start=start,
        scale=scale,
        weights=weights,
        batches=tuple(batches),
        widenings=widenings,
        one_program=has_quick_hessian and work[1] * max(widenings) <= _BRIEF_HESSIAN,
        by_differences=isinstance(kernel, ProbitKernel)
        and kernel.prefers_differences(start, work[1], int(lengths.max())),
        light=(work[0] < LIGHT, work[1] < LIGHT),
        parameters=coded.parameters,
    )


def _parts(kernel: ChoiceKernel, layout: Callable, who: np.ndarray, lengths: np.ndarray) -> int:
    """Into how many parts a group is cut, so that each one's data leave a program room to work."""
    if not runtime.plan().is_accelerator:
        return 1
    longest = who[lengths[who].argmax(keepdims=True)]
    recipe = kernel.recipe(int(lengths[longest[0]]))
    size = bytes_of((layout(longest), recipe and recipe.on_host(longest, 0)))
    return -(-len(who) * size // (runtime.plan().budget // 2))
