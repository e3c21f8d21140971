"""Habit, learning and inventory, simulated household by household apart from dchoice.

Three brands are each on deal a fifth of the time. Trips are 1 to 13 days apart, a purchase is of
one pack or two, and households differ in their taste for each brand.
"""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

BRANDS = ["a", "b", "c"]
MECHANISMS = {
    "habit": {"loyalty": 1.5, "loyalty_decay": 0.6},
    "learning": {
        "surprise[b]": 0.6,
        "surprise[c]": -0.4,
        "prior_sd": 1.2,
        "risk_aversion": 1.0,
        "experience_sd": 1.2,
    },
    "inventory": {"inventory": -0.9, "log_use_rate": -3.0, "first_stock": 1.5},
}
STATIC = {"asc[a]": 2.6, "asc[b]": 2.3, "asc[c]": 2.0, "price": -2.0}
STATIC |= {f"sd[asc[{brand}]]": 0.7 for brand in BRANDS}


def truth(present: Collection[str]) -> dict[str, float]:
    """The parameters of a population that has these mechanisms."""
    return STATIC | {k: v for name in present for k, v in MECHANISMS[name].items()}


def choice_sets(households: int, trips: int, seed: int) -> dict[str, np.ndarray]:
    """By trip and household: the day, the packs that a purchase would be of, and the prices."""
    rng, shape = np.random.default_rng(seed), (trips, households)
    deals = 1 - 0.3 * (rng.random((*shape, 3)) < 0.2)
    return {
        "day": rng.integers(1, 14, shape).cumsum(axis=0),
        "units": 1 + (rng.random(shape) < 0.3),
        "price": 2 * deals * np.exp(0.05 * rng.normal(size=deals.shape)),
    }


def choices(p: Mapping[str, float], offers: Mapping[str, np.ndarray], seed: int) -> np.ndarray:
    """By trip and household; 3 is buying nothing. A seed's shocks do not depend on the prices."""
    rng, (trips, households) = np.random.default_rng([seed, 1]), offers["day"].shape
    means, sds = (
        np.array([p[form.format(k)] for k in BRANDS]) for form in ("asc[{}]", "sd[asc[{}]]")
    )
    tastes = means + sds * rng.normal(size=(households, 3))
    surprises = np.array([p.get(f"surprise[{brand}]", 0.0) for brand in BRANDS])
    surprises[0] = -surprises.sum()
    prior, noise = p.get("prior_sd", 0.0) ** 2, p.get("experience_sd", 1.0)
    loyalty, belief = np.zeros((2, households, 3))
    variance, stock = (
        np.full((households, 3), prior, float),
        np.full(households, p.get("first_stock", 0.0)),
    )
    found = np.empty((trips, households), int)
    for trip in range(trips):
        utility = tastes + p["price"] * offers["price"][trip] + p.get("loyalty", 0) * loyalty
        utility += belief + p.get("risk_aversion", 0) * (prior - variance) / 2
        utility += p.get("inventory", 0) * stock[:, None]
        shocks = rng.gumbel(size=(households, 4))
        found[trip] = (np.pad(utility, ((0, 0), (0, 1))) + shocks).argmax(axis=1)
        bought, buys = found[trip, :, None] == np.arange(3), found[trip] < 3
        loyalty += buys[:, None] * (1 - p.get("loyalty_decay", 0)) * (bought - loyalty)
        gain = bought * variance / (variance + noise**2)
        belief += gain * (surprises + noise * rng.normal(size=(households, 1)) - belief)
        variance *= 1 - gain
        wait = offers["day"][min(trip + 1, trips - 1)] - offers["day"][trip]
        stock = (stock + buys * offers["units"][trip]) * np.exp(
            -np.exp(p.get("log_use_rate", 0)) * wait
        )
    return found


def table(p: Mapping[str, float], offers: Mapping[str, np.ndarray], seed: int) -> pd.DataFrame:
    """The wide table of those choices."""
    trips, households = offers["day"].shape
    rows = pd.DataFrame(offers["price"].reshape(-1, 3), columns=[f"price.{k}" for k in BRANDS])
    return rows.assign(
        id=np.tile(np.arange(households), trips),
        day=offers["day"].ravel(),
        units=offers["units"].ravel(),
        choice=np.array([*BRANDS, "none"])[choices(p, offers, seed).ravel()],
    )


def split(
    p: Mapping[str, float], offers: Mapping[str, np.ndarray], cut: float, occasion: int, copies: int
) -> pd.Series:
    """By brute force, over all the later trips: where a's gain from one price cut comes from."""
    before = {k: np.concatenate([v] * copies, axis=1) for k, v in offers.items()}
    after = before | {"price": before["price"].copy()}
    after["price"][occasion - 1, :, 0] -= cut
    counts = [
        (choices(p, each, 0)[..., None] == np.arange(4)).sum(axis=1) for each in (before, after)
    ]
    gain = (counts[1] - counts[0])[occasion - 1 :]
    lost = gain[:, 1:3].sum(), gain[:, 3].sum(), gain[1:, 0].sum()
    return -pd.Series(lost, ["switching", "category_expansion", "cannibalisation"]) / gain[0, 0]
