"""Made-up shoppers, and their demand written apart from the package."""

import functools

import numpy as np
import pandas as pd
from scipy import optimize, special

import dchoice as dc
from tests.support import held_at

SHELF = pd.DataFrame({"price": 2.5, "feat": 0.0}, ["a", "b"])
BASE = {"asc[a]": 1.0, "asc[b]": 0.5, "price": -1.0}
LOYAL = dc.Logit("price", loyalty=dc.LastChoice())


@functools.cache
def trips(people=120, occasions=6, brands="ab"):
    rng, names = np.random.default_rng(0), ["id", "week", "brand"]
    index = pd.MultiIndex.from_product([range(people), range(occasions), [*brands]], names=names)
    rows = index.to_frame(index=False).assign(price=rng.uniform(0.5, 5, len(index)))
    rows["feat"], rows["cost"] = (
        1.0 * (rng.random(len(rows)) < 0.3),
        rows.price + rng.normal(size=len(rows)),
    )
    rows["rich"] = 1.0 * (rows.id % 3 == 0)
    return dc.ChoicePanel.from_long(rows, None, "brand", "week", "id", outside="none")


def known(model, truth, **shape):
    """A fit whose parameters are those that drew its panel."""
    panel = model.simulate(truth, trips(**shape))
    return held_at(model, panel, truth), panel


def purchases(panel):
    """People by occasions by brands."""
    rows = panel.to_long().query("brand != 'none'").sort_values(["id", "week", "brand"])
    return rows.chosen.to_numpy(float).reshape(panel.n_people, -1, rows.brand.nunique())


def logit(utility):
    """The brands' probabilities against nothing, along a last axis."""
    return special.softmax(np.pad(utility, [(0, 0)] * (utility.ndim - 1) + [(0, 1)]), -1)[..., :-1]


class Memory:
    """Utility is `base - slope * price + gain(state)`, and `moved` takes a one-hot purchase."""

    def __init__(self, base, slope, gain, moved, first):
        self.base, self.slope, self.gain, self.moved, self.first = base, slope, gain, moved, first

    def today(self, panel):
        bought = purchases(panel)
        return functools.reduce(self.moved, bought.swapaxes(0, 1), self.first + 0 * bought[:, 0])

    def chances(self, states, prices):
        return logit(self.base - self.slope * prices + self.gain(states))

    def shares(self, states, path):
        """Periods by people by brands, summed over every sequence of choices."""
        states, weights, shares = states[None], np.ones((1, len(states))), []
        for prices in path:
            chances = self.chances(states, prices)
            shares.append((weights[..., None] * chances).sum(axis=0))
            every = np.concatenate([chances, 1 - chances.sum(axis=-1, keepdims=True)], axis=-1)
            weights = np.concatenate(weights * np.moveaxis(every, -1, 0))
            outcomes = np.eye(len(prices) + 1, len(prices))
            states = np.concatenate([self.moved(states, k + 0 * states) for k in outcomes])
        return np.array(shares)

    def simulated(self, states, path, seed=0):
        """Periods by brands, with one drawn sequence for each of the states."""
        rng, shares = np.random.default_rng(seed), []
        for prices in path:
            chances = self.chances(states, prices)
            shares.append(chances.mean(axis=0))
            picks = (rng.random((len(states), 1)) > chances.cumsum(axis=1)).sum(axis=1)
            states = self.moved(states, np.eye(len(prices) + 1, len(prices))[picks])
        return np.array(shares)


def loyalty(p, decay=0.0):
    def moved(states, bought):
        return np.where(
            bought.any(-1, keepdims=True), decay * states + (1 - decay) * bought, states
        )

    base = np.array([v for k, v in p.items() if k.startswith("asc[")])
    return Memory(base, -p["price"], lambda states: p["loyalty"] * states, moved, 0.0)


def inventory(p):
    def moved(stock, bought):
        return (stock + bought.sum(axis=-1, keepdims=True)) * np.exp(-np.exp(p["log_use_rate"]))

    base = np.array([p["asc[a]"], p["asc[b]"]])
    return Memory(base, -p["price"], lambda k: p["inventory"] * k, moved, p["first_stock"])


def nash(profit, start, owners):
    """Best replies in turn. `profit(prices)` is by product, and `owners` lists each firm's."""
    prices = np.array(start, float)
    for _ in range(1 if len(owners) == 1 else 25):
        for own in owners:

            def loss(values, own=own):
                prices[..., own] = values.reshape(prices[..., own].shape)
                return -profit(prices)[own].sum()

            loss(optimize.minimize(loss, prices[..., own].ravel(), jac="3-point", tol=1e-9).x)
    return prices


def estimates(table):
    """A result's column, with any periods along a first axis."""
    values = table["estimate"].to_numpy()
    return values.reshape(table.index[-1][0], -1) if table.index.nlevels > 1 else values


def delta_errors(fit, function):
    """Standard errors of a function of natural values, by central differences."""
    steps = 1e-2 * np.diag(fit.std_errors)
    sides = [[np.ravel(function(dict(fit.params + k * step))) for k in (1, -1)] for step in steps]
    slopes = np.array([up - down for up, down in sides]).T / (2 * np.diag(steps))
    return np.sqrt(np.diag(slopes @ fit.vcov().to_numpy() @ slopes.T))
