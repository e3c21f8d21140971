"""Made-up markets, and an aggregate logit written apart from the package to check it against."""

import functools

import numpy as np
import pandas as pd
from scipy import special, stats

import dchoice as dc
from tests.support import BRANDS, fit

CONTROL = dc.ControlFunction("log(price) ~ log(cost)")
MODEL = dc.AggregateLogit(
    "promo + log(price)",
    random=["log(price)"],
    varying=["asc", "log(price)"],
    shock_variance="lent",
    endogenous=CONTROL,
    draws=24,
    integration="quadrature",
)
TRUTH = {"promo": 0.4, "log(price)": -5.0, "sd[log(price)]": 1.2, "walk_sd[log(price)]": 0.1}
TRUTH |= {"tau[lent]": 0.8, "first_stage[promo]": -0.1, "first_stage[log(cost)]": 0.7}
for place, brand in enumerate(BRANDS):
    TRUTH |= {
        f"asc[{brand}]": -4 - place / 2,
        f"walk_sd[asc[{brand}]]": 0.06,
        f"shock_sd[{brand}]": 0.2 + place / 10,
        f"rho[{brand}]": 0.5 - place / 4,
        f"first_stage[asc[{brand}]]": 0.2,
        f"first_stage_sd[{brand}]": 0.15 + place / 20,
    }


def shelves(weeks, seed=0):
    """Costs and promotions, with a gap in the calendar and a brand that enters late."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(
        [
            (t, b)
            for t in range(1, weeks + 1)
            for b in BRANDS
            if (t not in (5, 6) and (t, b) > (3, "b")) or (t < 4 and b != "c")
        ],
        columns=["week", "brand"],
    )
    return rows.assign(
        cost=np.exp(rng.uniform(-1.2, -0.1, len(rows))),
        promo=rng.binomial(1, 0.3, len(rows)),
        lent=(rows.week % 10 < 2).astype(int),
        customers=1e5 + 100 * rows.week,
    )


@functools.cache
def simulated(weeks=200):
    design = dc.MarketPanel.from_long(shelves(weeks).assign(units=1.0))
    return MODEL.simulate(TRUTH, design, seed=1)


@functools.cache
def fitted():
    return fit(MODEL, simulated())


def logit_shares(delta, mu, weights):
    utility = np.vstack([delta[:, None] + mu, np.zeros(mu.shape[1])])
    each = special.softmax(utility, axis=0)[:-1]
    return each @ weights, np.diag(each @ weights) - (each * weights) @ each.T


def dense_parts(rows, p):
    """The three parts of `MODEL`'s likelihood, with all the demand shocks as one Gaussian."""
    nodes, weights = special.roots_hermitenorm(60)
    log_price, deltas, jacobian = np.log(rows.price.to_numpy()), [], 0.0
    for _, week in rows.groupby("week"):
        shares, delta = (week.units / week.customers).to_numpy(), np.zeros(len(week))
        mu = np.outer(np.log(week.price), p["sd[log(price)]"] * nodes)
        for _ in range(200):
            model, slopes = logit_shares(delta, mu, weights / weights.sum())
            delta += np.log(shares / model)
        deltas.append(delta)
        jacobian -= np.linalg.slogdet(slopes)[1]

    def own(label):
        return np.array([p[label.format(brand)] for brand in rows.brand])

    residual = log_price - own("first_stage[asc[{}]]") - p["first_stage[promo]"] * rows.promo
    residual -= p["first_stage[log(cost)]"] * np.log(rows.cost)
    sd, rho = own("shock_sd[{}]") * np.exp(p["tau[lent]"] * rows.lent / 2), own("rho[{}]")
    mean = own("asc[{}]") + p["promo"] * rows.promo + p["log(price)"] * log_price
    mean += rho * sd * residual / own("first_stage_sd[{}]")
    week, brand = rows.week.to_numpy(), rows.brand.to_numpy()
    step = (brand[:, None] == brand) * own("walk_sd[asc[{}]]") ** 2
    step += np.outer(log_price, log_price) * p["walk_sd[log(price)]"] ** 2
    covariance = np.minimum.outer(week, week) * step + np.diag((1 - rho**2) * sd**2)
    demand = stats.multivariate_normal(mean, covariance).logpdf(np.concatenate(deltas))
    return demand, jacobian, stats.norm.logpdf(residual, scale=own("first_stage_sd[{}]")).sum()


def logit_utilities(rows):
    shares = rows.units / rows.customers
    return np.log(shares / (1 - shares.groupby(rows.week).transform("sum"))).to_numpy()
