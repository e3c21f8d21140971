"""Optimal micro moments: the scores of respondents' choices (Conlon and Gortmaker 2023).

A score is the slope of the log probability of a choice, given the person's traits, in a parameter
of heterogeneity, with the market's shares held. It is taken once, at first estimates, and is then
a statistic like any other. Its integration points are its own, so it is the same in every fit.
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dchoice import runtime
from dchoice.choice.tastes.integration import Integration
from dchoice.data.markets.respondents import Respondents
from dchoice.errors import DchoiceError, listing, unknown, warn
from dchoice.kernels.substitution import choose
from dchoice.markets.coded import CodedAggregate
from dchoice.markets.consumers import Agents, ConsumerDraws, Heterogeneity, Spread
from dchoice.markets.history import History
from dchoice.markets.inverter import Market
from dchoice.markets.moments.micro import MicroMoments
from dchoice.markets.moments.survey_terms import MicroValues, evaluated
from dchoice.markets.regressors import Regressors

Scores = Float[np.ndarray, "periods first agents spread"]
# Nodes a dimension for up to two unobserved tastes, and draws for more.
_NODES, _DRAWS = 9, 128
# The elements of the people whose scores are taken at once.
_AT_ONCE = 2**20


def optimal_survey(
    coded: CodedAggregate,
    past: Regressors,
    at: Mapping[str, float],
    free: list[str],
    table: Any,
    among: str | None,
) -> MicroMoments:
    """The mean scores of some respondents in the `free` parameters."""
    if not coded.model.shifts or not free:
        raise DchoiceError(
            "Respondents tell how tastes differ with traits, and this fit estimates no such thing. "
            "Fit a model with `shifts` first."
        )
    markets, *cell = Respondents.of(table, past.design.markets)
    theirs = coded.regressors(markets)
    traits, chances = evaluated(theirs.design, among or "1")
    shape = len(markets.periods), theirs.design.slot.max() + 2, cell[2].max() + 1
    if chances.shape[2] > 1:
        raise DchoiceError("Scores are of first choices, so `among` cannot read a second one.")
    if not (np.broadcast_to(traits * chances, shape)[*cell] > 0).all():
        raise DchoiceError(
            f"Some respondents could not be in a survey among={among!r}. Correct it, or drop them."
        )
    if cell[1].all() and chances[:, 0].any():
        warn(
            "Every respondent bought something, but the survey is taken to be of all consumers. If "
            "it asked only buyers, pass among='bought'; otherwise the estimates are biased."
        )
    means = _scores(coded, past, at, theirs)[*cell].mean(axis=0)
    values = {k: v for k, v in zip(coded.labels.spread, means, strict=True) if k in free}
    return MicroMoments(values, len(cell[0]), among=among, periods=markets.periods, scores_at=at)


def score_values(
    coded: CodedAggregate, regressors: Regressors, survey: MicroMoments
) -> dict[str, MicroValues]:
    """By label, the scores of a panel's own consumers; none for a survey of plain statistics."""
    if survey.scores_at is None:
        return {}
    labels = coded.labels.spread
    if odd := set(labels) ^ set(survey.scores_at):
        raise DchoiceError(
            f"These micro moments are the scores of another model, which differs in "
            f"{listing(sorted(odd))}. Take them from a fit of this one."
        )
    for label in set(survey.values) - set(labels):
        raise unknown("parameter of a score:", label, labels)
    scores = np.moveaxis(_scores(coded, regressors, survey.scores_at, regressors), -1, 0)
    return {k: MicroValues(v, np.ones((1, 1, 1))) for k, v in zip(labels, scores, strict=True)}


def _scores(
    coded: CodedAggregate, past: Regressors, at: Mapping[str, float], people: Regressors
) -> Scores:
    """Those of each choice by the agents of some of the past's markets."""
    design, parameters = people.design, coded.parameters
    history = History(
        coded, past, parameters.unconstrained(at, np.zeros(len(parameters.labels)), "scores_at"), 0
    )
    source = past.design.markets.index.get_indexer(design.markets.index)
    delta = np.column_stack([past.design.rows(k.delta) for k in history.solved])[source]
    weights, traits, _ = design.agents(coded.shifts.formulas)
    latent = coded.heterogeneity.part.normal.latent
    method, size = ("quadrature", _NODES) if latent <= 2 else ("frequency", _DRAWS)
    one = ConsumerDraws(np.ones((1, 0, 1)), np.ones((1, 0, 1)), np.ones((1, 1)))
    points = one.crossed(Integration.of(method, size, "sobol", latent) if latent else None, 0)
    markets = coded.market_rows(people).block(
        design, np.arange(len(design.present)), design.present.shape[1]
    )
    program, tables = runtime.compiled(_of_market, False, "heterogeneity"), []
    for period, terms in enumerate(design.grid(delta)):
        market, here = jax.tree.map(lambda k, t=period: k[t], markets), period % len(weights)
        given = coded.space.pieces(history.theta).spread, points, market, terms, traits[here]
        with jax.default_matmul_precision("highest"):
            table = program(coded.heterogeneity, *runtime.in_precision(given))
        tables.append(np.where(weights[here][:, None, None] != 0, table, 0).swapaxes(0, 1))
    return np.array(tables, float)


def _of_market(
    heterogeneity: Heterogeneity,
    spread: Spread,
    points: ConsumerDraws,
    market: Market,
    delta: Float[Array, "slots 1+spread"],
    traits: Float[Array, "agents traits"],
) -> Float[Array, "agents first spread"]:
    def log_chances(move: Spread, person: Float[Array, " traits"]) -> Float[Array, " first"]:
        alike = jnp.tile(person[None, :, None], points.weights.shape[1])
        agents = Agents(heterogeneity, points._replace(traits=alike))
        buyers = agents.buyers(spread + move, market.position, market.present)
        utility = (delta @ jnp.append(1, move))[:, None] + buyers(market.tastes)
        choices = choose(utility, market.present, agents.nesting(spread + move, market.nests))
        chances = jnp.vstack([choices.outside, choices.each]) @ buyers.weights
        return jnp.log(jnp.where(chances > 0, chances, 1))

    batch = max(1, _AT_ONCE // (delta.size * points.weights.size))
    return jax.lax.map(lambda k: jax.jacfwd(log_chances)(0 * spread, k), traits, batch_size=batch)
