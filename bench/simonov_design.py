"""The design of Simonov, Dubé, Hitsch and Rossi (2019), eq. 11, simulated apart from dchoice.

Their prices are not public. Ours are a Markov chain on 100 price states, near the level at which
the four brands and buying nothing get the shares that they report.
"""

import numpy as np
import pandas as pd

import dchoice as dc

MEANS = np.array([-1.71, 0.44, -1.37, -0.91, -1.23, 1.0])
VARIANCES = np.array([10.37, 10.49, 8.24, 17.22, 1.9, 1.0])
SHARES = (0.14, 0.22, 0.16, 0.17, 0.31)
_LEVELS = np.array([1.04, 2.24, 0.8, 2.2])
_BURN_IN = 100


def price_chain() -> tuple[np.ndarray, np.ndarray]:
    """The price states and their transitions: half the time one stays, or else a near one comes."""
    moves = np.random.default_rng(0).normal(size=(100, 4))
    nearness = np.exp(-0.25 * ((moves[:, None] - moves) ** 2).sum(axis=-1))
    forward = 0.5 * np.eye(100) + 0.5 * nearness / nearness.sum(axis=1, keepdims=True)
    return _LEVELS * np.exp(0.15 * moves), forward


def _trips(
    seed: int, households: int, trips: int, loyal: bool, variances: np.ndarray = VARIANCES
) -> pd.DataFrame:
    rng, (prices, forward) = np.random.default_rng(seed), price_chain()
    tastes = MEANS + np.sqrt(variances) * rng.normal(size=(households, 6))
    offer, state = rng.integers(100, size=households), rng.integers(4, size=households)
    tables = []
    for trip in range(-_BURN_IN, trips):
        offer = (rng.random((households, 1)) > forward.cumsum(axis=1)[offer, :-1]).sum(axis=1)
        utility = tastes[:, :4] + tastes[:, [4]] * prices[offer]
        utility += loyal * tastes[:, [5]] * np.eye(4)[state]
        choice = (np.pad(utility, ((0, 0), (0, 1))) + rng.gumbel(size=(households, 5))).argmax(1)
        state = np.where(choice < 4, choice, state)
        if trip >= 0:
            table = pd.DataFrame(prices[offer], columns=[f"price.{brand}" for brand in "abcd"])
            labels = np.array([*"abcd", "none"])[choice]
            tables.append(table.assign(id=np.arange(households), trip=trip, choice=labels))
    return pd.concat(tables, ignore_index=True)


def panel(
    seed: int,
    households: int = 2000,
    trips: int = 30,
    loyal: bool = True,
    variances: np.ndarray = VARIANCES,
) -> dc.ChoicePanel:
    """Trips after a burn-in; without `loyal`, nobody has state dependence."""
    rows = _trips(seed, households, trips, loyal, variances)
    return dc.ChoicePanel.from_wide(rows, occasion="trip", outside="none")


def balanced(seed: int, purchases: int, households: int = 500) -> dc.ChoicePanel:
    """Their Table 3: each household's trips up to so many purchases, if 900 trips reach that."""
    rows = _trips(seed, households, 900, True)
    bought = rows.choice != "none"
    earlier = bought.groupby(rows.id).cumsum() - bought
    kept = (earlier < purchases) & (bought.groupby(rows.id).transform("sum") >= purchases)
    return dc.ChoicePanel.from_wide(rows[kept], occasion="trip", outside="none")
