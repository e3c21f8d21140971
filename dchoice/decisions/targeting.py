"""Which offer each household should get, and what that gains over one offer for all."""

import dataclasses
from typing import Any, final

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import optimize, sparse

from dchoice.decisions.buyers import Demand
from dchoice.decisions.offers import NONE, Offers
from dchoice.estimation.inference.intervals import draws_table, wald_table
from dchoice.tables import Report, Summary, number, summary_of

# The scoring draws are cut into so many runs, whose spread gives the simulation error.
_BLOCKS = 8


@final
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Targeting(Report):
    """Offers for households. Money is summed over them, and profit is net of all that offers cost.

    Attributes:
        households: By person and offer: the incremental profit with its interval, and the expected
            `spending` on fees and on price cuts.
        assignment: Each person's offer, or "none".
        uniform: The best offer to make to all, or to as many as the budget allows at random.
        profit: The incremental profit of the `targeted` and the `uniform` policy, and the `gain`
            between them, with their `spending`. They are scored on draws that did not choose them.
        simulation_error: The largest standard error that the draws leave in a `profit`.
        notes: What the summary says below the table, with any warnings.
    """

    households: pd.DataFrame
    assignment: pd.Series
    uniform: Any
    profit: pd.DataFrame
    simulation_error: float
    notes: list[str]

    def summary(self) -> Summary:
        """The policies' profits, and how many get each offer."""
        counts = self.assignment.value_counts(sort=False)
        facts = {"Assigned": ", ".join(f"{k} to {count:,}" for k, count in counts.items())}
        facts["Best uniform offer"] = str(self.uniform)
        facts["Simulation"] = f"error of {self.simulation_error:.2g} in a profit"
        return summary_of("Targeting", facts, self.profit.map(number), self.notes)


def assigned(
    gains: Float[np.ndarray, "people offers"], spending: np.ndarray, budget: float | None
) -> Int[np.ndarray, " people"]:
    """The offers that earn most in all, with 0 for none and 1 for the first: a knapsack."""
    best = np.pad(gains, [(0, 0), (1, 0)]).argmax(axis=1)
    if (
        budget is None
        or np.pad(spending, [(0, 0), (1, 0)])[np.arange(len(best)), best].sum() <= budget
    ):
        return best
    person, offer = np.nonzero((gains > 0) | (spending < 0))
    one_each = sparse.csr_array((np.ones(len(person)), (person, np.arange(len(person)))))
    unit = np.abs(spending).max()
    limits = [
        (one_each, 0, 1),
        (spending[person, offer][None] / unit, -np.inf, max(budget / unit - 1e-6, 0)),
    ]
    taken = (
        optimize.milp(
            -gains[person, offer] / gains.max(),
            integrality=1,
            bounds=(0, 1),
            constraints=[optimize.LinearConstraint(*limit) for limit in limits],
            options={"mip_rel_gap": 1e-4, "node_limit": 1000},
        ).x
        > 0.5
    )
    return np.bincount(person[taken], 1 + offer[taken], len(gains)).astype(int)


def targeted(
    demand: Demand, planned: Offers, people: pd.Series, budget: float | None, level: float
) -> Targeting:
    """Choose on the first half of the draws, and score on the second. `people` has weights."""
    (gains, spending), offers = planned.effects(demand, len(people)), planned.labels
    weights, costs = people.to_numpy()[:, None], spending.mean(axis=0)
    choosing, scoring = gains[: len(gains) // 2].mean(axis=0), gains[len(gains) // 2 :]
    picks = assigned(weights * choosing, weights * costs, budget)
    totals = (weights * costs).sum(axis=0)
    reached = (
        np.ones(len(offers))
        if budget is None
        else np.where(totals > budget, budget / np.maximum(totals, 1e-300), 1)
    )
    best = np.append(0, reached * (weights * choosing).sum(axis=0)).argmax()
    each = np.eye(len(offers) + 1)[:, 1:]
    policies = weights * np.stack([each[picks], np.tile(each[best] * reached, (len(picks), 1))])
    policies = np.concatenate([policies, policies[:1] - policies[1:]])
    scores = pd.DataFrame(
        np.einsum("dno,pno->dp", scoring, policies), columns=["targeted", "uniform", "gain"]
    )
    profit = wald_table(scores.mean(), scores.std(), level).drop(columns=["z", "p_value"])
    means = [k.mean(axis=0) for k in np.array_split(scores.to_numpy(), min(_BLOCKS, len(scores)))]
    error = float(np.std(means, axis=0, ddof=1).max() / len(means) ** 0.5)
    profit["spending"] = np.einsum("no,pno->p", costs, policies)
    index = pd.MultiIndex.from_product([people.index, offers])
    households = draws_table(pd.DataFrame(gains.reshape(len(gains), -1), columns=index), level)
    labels = pd.Index([NONE, *offers], dtype=object)
    assignment = pd.Series(pd.Categorical.from_codes(picks, labels), people.index, name="offer")
    flattered = (policies[2] * choosing).sum()
    about = [f"On the draws that chose the offers, the gain would have seemed {number(flattered)}."]
    if best and reached[best - 1] < 1:
        about.append(f"The budget lets the uniform offer reach {reached[best - 1]:.0%} of them.")
    households["spending"] = costs.ravel()
    warnings = [f"Warning: {message}" for message in [*demand.notes, *planned.notes]]
    return Targeting(households, assignment, labels[best], profit, error, [*about, *warnings])
