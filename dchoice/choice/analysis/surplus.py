"""Consumer surplus: the expected best utility, in money (Small and Rosen 1981)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from dchoice.choice.analysis.gains import is_crossed
from dchoice.choice.analysis.money import Money
from dchoice.choice.analysis.sample import Measure, Members, Rows, Sample, Unit
from dchoice.choice.analysis.sums import Aggregator
from dchoice.choice.demand import Demand, DemandAt
from dchoice.choice.part import ChoiceSets
from dchoice.data.formula.archetypes import Archetypes
from dchoice.data.formula.increments import prices_of
from dchoice.errors import DchoiceError, listing, warn
from dchoice.results.quantity import Quantity, Totals, Values, typical

# Totals over the tastes that go with the past, and then over the population's.
_SEEN, _GAIN, _MEAN, _SHARE, _MONEY, _BELOW, _ABOVE, _RIVALS = range(8)


def _surplus(
    unit: Unit, inputs: tuple, movers: Array, is_change: Array, forgets: bool
) -> Float[Array, "classes 8"]:
    """The inputs are the slopes in price, the rows' shares in their mean, and the scenario.

    If tastes follow the past, it `forgets` that to find the population's. Each mover takes the
    slope of its own utility, in its own price.
    """
    sets, (slopes, shares, changed) = unit.sets, inputs

    def money_in(curve: DemandAt) -> tuple[Demand, Array, Array]:
        demand, along = jax.linearize(lambda x: curve(sets._replace(x=x)), sets.x)
        change = jax.vmap(lambda moves: along(moves * slopes).utilities)(movers) * shares[..., None]
        is_own = movers[:, None, None]
        return demand, -(change * is_own).sum(axis=(0, 3)), (change != 0).any((0, 3), where=~is_own)

    def totals(demand: Demand, *fields: Array | int) -> list[Array]:
        weights = demand.weights * unit.weights[:, None]
        return [(weights * field).sum(axis=(1, 2)) for field in (1, *fields)]

    curve = unit.after(sets)
    before, money, rivals = money_in(curve)
    gain = curve(changed).expected_best - is_change * before.expected_best
    gains = totals(before, gain, gain / jnp.where(money == 0, 1, money))
    if forgets:
        before, money, rivals = money_in(unit.after(sets._replace(chosen=None)))
    return jnp.stack(gains + totals(before, money, money <= 0, money >= 0, rivals), axis=1)


def _compensation(
    unit: Unit, changed: ChoiceSets | None, withdraws: bool
) -> Float[Array, "classes 2"]:
    """Under a budget: each class's weight, and its compensating variation.

    That is what could be taken from the budget after the change, shock by shock, to leave utility
    as it was. Without a scenario, the change is from having no goods. Where a good is withdrawn, a
    loss is what would be paid to avoid it.
    """
    curve, sets = unit.after(unit.sets), unit.sets
    old = sets if changed else sets._replace(available=jnp.zeros_like(sets.available))
    before, after = curve(old), curve(new := changed or sets)
    least = before.expected_best
    if withdraws:
        is_short = (old.available & ~new.available).any(axis=1, keepdims=True)
        least = jnp.where(is_short & (after.expected_best < least), after.expected_best, least)

    def spare(offers: ChoiceSets, at: Demand) -> Array:
        whole, needed = (curve(offers, level).expenditure for level in (at.expected_best, least))
        return whole - needed  # type: ignore[operator]

    gains = spare(new, after) - (spare(old, before) if withdraws else 0)
    weights = after.weights * unit.weights[:, None]
    return jnp.stack([(weights * field).sum(axis=(1, 2)) for field in (1, gains)], axis=1)


def _under_budget(
    sample: Sample,
    changed: Callable[[Members], ChoiceSets] | None,
    labels: list[str],
    withdraws: bool,
) -> Quantity:
    def finish(totals: Totals) -> Values:
        groups = np.concatenate([totals.sum(axis=1, keepdims=True), totals], axis=1)
        return (groups[..., 1] / groups[..., 0])[:, : len(labels)]

    def inputs(members: Members, _: Rows) -> tuple:
        return (changed and changed(members),)

    if withdraws:
        warn(
            "What would make up for a withdrawn good has so long a tail that it seldom has a mean. "
            "So on those occasions a loss is the equivalent variation: what would be paid to keep "
            "the good. Report it as that."
        )
    measure = Measure(_compensation, withdraws=withdraws)
    sums = Aggregator(sample, "Consumer surplus", measure, inputs, 4 + 2 * withdraws)
    return Quantity(pd.Index(labels), sums.total, finish, is_simulated=sample.is_checked)


def consumer_surplus(
    sample: Sample,
    changed: Callable[[Members], ChoiceSets] | None,
    price: str,
    received: bool | None,
    by_class: bool = False,
    withdraws: bool = False,
) -> Quantity:
    """The mean gain on an occasion from the `changed` choice sets; see docs/analysis.md."""
    variables, model = sample.variables, sample.model
    labels = ["consumer_surplus"]
    labels += [f"consumer_surplus[{name}]" for name in sample.class_names if by_class]
    if not model.has_best:
        raise DchoiceError(
            "This model's rule gives no utility of the answer, so it has no surplus in money. "
            "Compare what it predicts instead."
        )
    if model.has_budget:
        return _under_budget(sample, changed, labels, withdraws)
    slopes, priced = prices_of(variables, price)
    moved = np.asarray(slopes.any(axis=(0, 1)))
    money = Money(price, received, model.tastes, model.involved(moved))
    movers = sample.movers(False) if is_crossed(model, moved) else np.ones((1, 1), bool)
    # An occasion with nothing priced on offer takes the mean row's marginal utility.
    if (bare := ~priced.any(axis=1)).any():
        archetypes = Archetypes(variables, sample.weights, np.ones(len(sample.lengths)), price)
        means = [archetypes.mean(table, priced) for table in archetypes.slopes(price, slopes)]
        slopes[bare] = (archetypes.mixtures[variables.person[bare]] @ means)[:, None]
    priced[bare] = variables.on_grid(np.ones(len(variables.products), bool)).any(axis=0)
    shares = priced / priced.sum(axis=1, keepdims=True)
    names = np.array(sample.class_names or ["people"])

    def inputs(members: Members, rows: Rows) -> tuple:
        scenario = sample.unit(members)[0] if changed is None else changed(members)
        return ((slopes[rows], shares[rows], scenario),)

    def finish(totals: Totals) -> Values:
        usual = typical(totals)
        sign = money.settle(usual[:, _MONEY].sum())
        perverse = usual[:, _BELOW if sign > 0 else _ABOVE] / usual[:, _SHARE].sum()
        wrong = sign * usual[:, _MONEY] <= 0
        if usual[:, _RIVALS].any():
            warn(
                f"A term makes utility depend on a rival's {price!r}, so the expected best utility "
                "is no measure of welfare: a rise in every price may leave it as it is. Report "
                "shares or willingness to pay instead."
            )
        lacks_mean = np.append(perverse.any(), perverse > 0) | money.may_vanish
        if not (is_usual := sign * usual[:, _MONEY].sum() > 0) or lacks_mean[0]:
            who = f", such as those in {listing(names[wrong])}," if wrong.any() else ""
            warn(money.without_mean(perverse.sum(), is_usual, who))
        groups = np.concatenate([totals.sum(axis=1, keepdims=True), totals], axis=1)
        # Importance weights need not sum to one, and stand for everyone all the same.
        groups[:, 0, _SEEN] = sample.weights.sum()
        pooled = groups[..., _GAIN] * groups[..., _SHARE] / groups[..., _MONEY]
        values = np.where(lacks_mean, pooled, groups[..., _MEAN])
        exists = sign * typical(groups)[:, _MONEY] > 0
        return np.where(exists, sign * values / groups[..., _SEEN], np.nan)[:, : len(labels)]

    is_change = np.bool_(changed is not None)
    measure = Measure(_surplus, movers[..., None], is_change, forgets=sample.follows_past)
    sums = Aggregator(sample, "Consumer surplus", measure, inputs, 2 + len(movers))
    return Quantity(pd.Index(labels), sums.total, finish, is_simulated=sample.is_checked)
