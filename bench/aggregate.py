"""Aggregate demand: the tuna replication, and speed beside PyBLP and plain NumPy.

python -m bench.aggregate [tuna nevo timing gradient scaling]
"""

import time
import warnings
from typing import Any

import numpy as np

from bench.harness import best_time, data_file, dispatch, fresh

_NEVO_SIGMA = [0.3302, 2.4526, 0.0163, 0.2441]
_NEVO_PI = [
    [5.4819, 0, 0.2037, 0],
    [15.8935, -1.2, 0, 2.6342],
    [-0.2506, 0, 0.0511, 0],
    [1.265, 0, -0.8091, 0],
]
_TRAITS = ["income", "income_squared", "age", "child"]


def tuna_model(control: bool = True) -> tuple[Any, Any]:
    import dchoice as dc

    price = dc.ControlFunction("log(price) ~ log(cost) * promo") if control else None
    model = dc.AggregateLogit("promo + log(price)", ["log(price)"], "all", "lent", price, 1000)
    return model, dc.MarketPanel.from_long(data_file("dominicks_tuna.csv"))


def tuna_case() -> dict[str, Any]:
    model, markets = tuna_model()
    fit = model.fit(markets, progress=False)
    return {"loglik": fit.loglik, "error": fit.std_errors["log(price)"]}


def nevo_dchoice_case() -> dict[str, Any]:
    from bench import peer_markets

    model, markets, options = peer_markets.cereal()
    fit = model.fit(markets, progress=False, **options)
    found = fit.diagnostics["objective"], fit.params["prices"], fit.std_errors["prices"]
    return {"found": found}


def nevo_in_pyblp() -> Any:
    import pandas as pd
    import pyblp

    pyblp.options.verbose = False
    problem = pyblp.Problem(
        (
            pyblp.Formulation("0 + prices", absorb="C(product_ids)"),
            pyblp.Formulation("1 + prices + sugar + mushy"),
        ),
        pd.read_csv(pyblp.data.NEVO_PRODUCTS_LOCATION),
        pyblp.Formulation("0 + " + " + ".join(_TRAITS)),
        pd.read_csv(pyblp.data.NEVO_AGENTS_LOCATION),
    )
    search = pyblp.Optimization("bfgs", {"gtol": 1e-5})
    return problem.solve(np.diag(_NEVO_SIGMA), _NEVO_PI, optimization=search, method="1s")


def nevo_pyblp_case() -> dict[str, Any]:
    fit = nevo_in_pyblp()
    return {"found": [each.item() for each in (fit.objective, fit.beta, fit.beta_se)]}


def gradient_dchoice_case(path: str) -> dict[str, Any]:
    import jax

    jax.config.update("jax_enable_x64", True)
    model, markets = tuna_model()
    likelihood = model.likelihood(markets)
    likelihood._precompile(hessian=False)

    def gradient() -> np.ndarray:
        return np.asarray(likelihood.terms_and_scores(np.asarray(likelihood.start))[1]).sum(axis=0)

    found, first = gradient(), time.time()
    z, _, weights = likelihood.inverter.solver.agents.consumers
    arrays = likelihood.series._asdict() | {"shares": likelihood.inverter.parts[0].shares}
    np.savez(path, theta=likelihood.start, z=z[0, 0], weights=weights[0], **arrays)
    return {"gradient": found.tolist(), "each": best_time(gradient), "first": first}


def gradient_numpy_case(path: str) -> dict[str, Any]:
    """Central differences of the paper's own algorithm, on the same draws."""
    data = dict(np.load(path))
    shares, x, price = data["shares"], data["x"], data["price"]

    def loglik(theta: np.ndarray) -> float:
        state, sd, walk, shock, tau, rho, gamma, price_sd = np.split(
            theta, np.cumsum([6, 1, 6, 4, 1, 4, 7])
        )
        odds = np.exp(price[..., None] * sd * data["z"])
        delta, change = np.log(shares / (1 - shares.sum(axis=1, keepdims=True))), 1.0
        while change > 1e-14:
            each = np.exp(delta)[..., None] * odds
            each /= 1 + each.sum(axis=1, keepdims=True)
            step = np.log(shares / (each @ data["weights"]))
            delta, change = delta + step, np.abs(step).max()
        slopes = shares[..., None] * np.eye(4) - (each * data["weights"]) @ each.swapaxes(1, 2)
        surprise = (price - data["instruments"] @ gamma) / np.exp(price_sd)
        total = -np.linalg.slogdet(slopes)[1].sum() - (price_sd + surprise**2 / 2).sum()
        spread, rho = np.exp(shock + data["shifters"] @ tau / 2), np.tanh(rho)
        y, covariance = delta - rho * spread * surprise, np.zeros((6, 6))
        for t, steps in enumerate(data["steps"]):
            covariance = covariance + steps * np.diag(walk**2)
            variance = x[t] @ covariance @ x[t].T + np.diag((1 - rho**2) * spread[t] ** 2)
            error, inverse = y[t] - x[t] @ state, np.linalg.inv(variance)
            gain = covariance @ x[t].T @ inverse
            state, covariance = state + gain @ error, covariance - gain @ x[t] @ covariance
            total -= (np.linalg.slogdet(variance)[1] + error @ inverse @ error) / 2
        return total

    theta, began = data["theta"], time.perf_counter()
    found = [(loglik(theta + h) - loglik(theta - h)) / 2e-6 for h in 1e-6 * np.eye(len(theta))]
    return {"gradient": found, "each": time.perf_counter() - began}


def scaling_case(weeks: int) -> dict[str, Any]:
    import pandas as pd

    import dchoice as dc

    model, markets = tuna_model()
    rows = markets.to_long()
    turn = rows.week.rank(method="dense").astype(int)
    copies = [rows.assign(week=turn + 337 * k) for k in range(-(-weeks // 337))]
    markets = dc.MarketPanel.from_long(pd.concat(copies).query(f"week <= {weeks}"))
    fit = model.fit(markets, progress=False)
    first, began = time.time(), time.perf_counter()
    model.fit(markets, progress=False)
    second = time.perf_counter() - began
    return {"first": first, "second": second, "iterations": fit.diagnostics["iterations"]}


def tuna() -> None:
    import pandas as pd

    plain, control = (
        model.fit(markets, progress=False) for model, markets in map(tuna_model, (False, True))
    )
    tables = {"none": plain.tidy().iloc[:, :2], "control function": control.tidy().iloc[:, :2]}
    print(control.first_stage(), pd.concat(tables, axis=1).round(3).to_string(), sep="\n")
    for fit in (plain, control):
        print(f"demand + Jacobian {fit.loglik_parts.iloc[:2].sum():.2f}, joint {fit.loglik:.2f}")
    print(control.endogeneity_test())
    markets = tuna_model()[1]
    first = markets.select(markets.periods[:300])
    highest = first.to_long().groupby("brand").price.max()
    for bounds in (None, (None, highest)):
        with warnings.catch_warnings(action="ignore"):
            policies = {
                name: fit.optimal_prices(first, shocks=False, bounds=bounds)
                for name, fit in (("control function", control), ("none", plain))
            }
        print(*policies.values(), control.compare_prices(policies, first, shocks=False), sep="\n")


def nevo() -> None:
    theirs = fresh(__spec__.name, "nevo_pyblp")
    ours = fresh(__spec__.name, "nevo_dchoice", repeats=3)
    for name, run in (("PyBLP", theirs), ("dchoice", ours)):
        print(f"{name}: {run['wall']:.1f} s; objective, price, s.e. {np.round(run['found'], 4)}")
    print(f"{theirs['wall'] / ours['wall']:.1f} times faster")


def timing() -> None:
    run = fresh(__spec__.name, "tuna", repeats=3)
    print(f"{run['wall']:.1f} s, {run['mb']:.0f} MB, log-likelihood {run['loglik']:.2f}")


def gradient() -> None:
    import tempfile

    with tempfile.TemporaryDirectory() as folder:
        ours = fresh(__spec__.name, "gradient_dchoice", f"{folder}/data.npz")
        theirs = fresh(__spec__.name, "gradient_numpy", f"{folder}/data.npz")
    cold = ours["wall"] - (ours["ended"] - ours["first"])
    gap = np.abs(np.subtract(ours["gradient"], theirs["gradient"])).max()
    print(f"the first from launch: {cold:.1f} s against {theirs['wall']:.1f} s; gap {gap:.1g}")
    print(f"each later one: {ours['each']:.3f} s against {theirs['each']:.1f} s")


def scaling() -> None:
    for weeks in (337, 3370):
        run = fresh(__spec__.name, "scaling", weeks)
        cold = run["wall"] - (run["ended"] - run["first"])
        print(f"{weeks} weeks, {run['iterations']} steps: {cold:.1f} s, then {run['second']:.1f} s")


if __name__ == "__main__":
    cases = {
        name.removesuffix("_case"): f for name, f in globals().items() if name.endswith("_case")
    }
    dispatch(cases, {f.__name__: f for f in (tuna, nevo, timing, gradient, scaling)})
