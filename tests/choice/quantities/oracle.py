"""Made-up baskets, and the economics of a budget in NumPy, apart from the package."""

import numpy as np
import pandas as pd

import dchoice as dc

GOODS = list("abc")


def shelves(people=30, trips=3, seed=0, ragged=True):
    """Good c is sometimes missing, and some people leave early."""
    rng = np.random.default_rng(seed)
    index = pd.MultiIndex.from_product([range(people), range(trips), GOODS])
    rows = index.to_frame(index=False, name=["id", "trip", "brand"])
    rows = rows.assign(price=rng.uniform(1, 3, len(rows)), feat=rng.integers(2, size=len(rows)))
    rows = rows.assign(income=rng.uniform(20, 40, people)[rows.id])
    rows = rows.assign(age=rng.normal(size=people)[rows.id])
    if ragged:
        is_missing = (rows.brand == "c") & (rng.random(len(rows)) < 0.2)
        rows = rows[~is_missing & ((rows.id % 3 > 0) | (rows.trip < trips - 1))]
    return rows.reset_index(drop=True)


def baskets(rows, **options):
    return dc.ChoicePanel.from_long(rows, "quantity", response="quantities", **options)


def drawn(model, truth, rows, seed=0, **options):
    """The rows with simulated quantities."""
    empty = dc.ChoicePanel.from_long(rows, None, **options)
    return model.simulate(truth, empty, seed).to_long().drop(columns="chosen")


def pinjari_bhat(psi, gamma, price, budget, psi_0, alpha):
    """Their algorithm for a common alpha: add goods by psi / price while the next one is wanted."""
    power, ratios, bought = 1 / (1 - alpha), psi / price, np.zeros(len(psi), bool)

    def money():
        pull = psi_0**power + (price * gamma * ratios**power)[bought].sum()
        return (pull / (budget + (price * gamma)[bought].sum())) ** (1 / power)

    for good in np.argsort(-ratios):
        bought[good] = ratios[good] > money()
    return bought * gamma * ((ratios / money()) ** power - 1)


def bisected(rising, target, shape):
    """The log marginal utility of money at which a function that falls in it meets a target."""
    low, high = np.full(shape, -30.0), np.full(shape, 30.0)
    for _ in range(55):
        is_above = rising(middle := (low + high) / 2) > target
        low, high = np.where(is_above, middle, low), np.where(is_above, high, middle)
    return low


class Consumer:
    """Goods lie along the last axis. `psi_0` is zero without a numeraire."""

    def __init__(self, psi, gamma, alpha, price, psi_0, alpha_0):
        self.psi, self.gamma, self.alpha, self.price = psi, gamma, alpha + 1e-9, price
        self.psi_0, self.alpha_0, self.shape = psi_0, alpha_0 + 1e-9, (*psi.shape[:-1], 1)

    def at(self, log_money):
        ratios = self.psi / self.price / np.exp(log_money)
        units = self.gamma * (np.maximum(ratios, 1) ** (1 / (1 - self.alpha)) - 1)
        return units, (self.psi_0 / np.exp(log_money)) ** (1 / (1 - self.alpha_0))

    def spending(self, log_money):
        units, rest = self.at(log_money)
        return (self.price * units).sum(axis=-1, keepdims=True) + rest

    def utility(self, log_money):
        units, rest = self.at(log_money)
        parts = self.gamma * self.psi * np.expm1(self.alpha * np.log1p(units / self.gamma))
        last = self.psi_0 * np.expm1(self.alpha_0 * np.log(rest + 1e-300)) / self.alpha_0
        return (parts / self.alpha).sum(axis=-1, keepdims=True) + last

    def demand(self, budget):
        return self.at(bisected(self.spending, budget, self.shape))[0]

    def best(self, budget):
        return self.utility(bisected(self.spending, budget, self.shape))

    def expenditure(self, level):
        return self.spending(bisected(self.utility, level, self.shape))


def gumbels(dimensions, power=14):
    from scipy.stats import qmc

    return -np.log(-np.log(qmc.Sobol(dimensions, seed=0).random_base2(power)))
