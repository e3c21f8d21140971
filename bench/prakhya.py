"""Prakhya's (2005) six models on real panels, and Hotz-Miller beside the full solution.

python -m bench.prakhya [ketchup tuna catsup growth]
"""

import time
import warnings
from typing import Any

import numpy as np

from bench.harness import best_time, dispatch


def six_models(base: str, estimator: str) -> dict[int, Any]:
    import dchoice as dc

    def forward(updates: int, horizon: int, **options: Any) -> Any:
        return dc.ForwardLookingLogit(
            "price", base, updates, horizon, estimator=estimator, **options
        )

    return {
        1: dc.Logit("price", base),
        2: dc.Logit("price", base, dc.Smoothed()),
        3: forward(3, 1),
        4: forward(1, 2),
        5: forward(1, 3),
        6: forward(3, 2, probabilities="kernel"),
    }


def sample(name: str) -> Any:
    """The top four brands, and the households with five or more purchases of them."""
    import dchoice as dc

    rows = dc.datasets.table(name)
    brands = list(rows.choice.value_counts().index[:4])
    rows = rows[rows.choice.isin(brands)]
    rows = rows[rows.groupby("id").id.transform("size") >= 5]
    return dc.ChoicePanel.from_wide(
        rows[["id", "choice", *(f"price.{b}" for b in brands)]], alternatives=brands
    )


def ladder(name: str) -> None:
    panel = sample(name)
    print(panel)
    for estimator, first in (("hotz-miller", 1), ("full", 4)):
        for number, model in list(six_models(panel.alternatives[-1], estimator).items())[
            first - 1 :
        ]:
            began = time.perf_counter()
            with warnings.catch_warnings(action="ignore"):
                fit = model.fit(panel, progress=False)
            seconds, errors = time.perf_counter() - began, fit.std_errors
            loose = errors.index[errors.isna() | (errors > 1)].str.split("[").str[0].value_counts()
            print(
                f"{number} {estimator * (number > 3)}: {fit.loglik:.1f}, BIC {fit.bic:.0f}, price "
                f"{fit.params['price']:.2f}, {seconds:.1f} s, converged {fit.converged}; of "
                f"{fit.n_params}, no error or one above 1: {loose.to_dict()}",
                flush=True,
            )


def growth() -> None:
    """One evaluation of the terms and scores on 500 households of 10 choices."""
    import jax
    import pandas as pd

    import dchoice as dc

    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    for brands, horizon in ((4, 2), (4, 6), (8, 4), (8, 6)):
        table = pd.DataFrame(rng.uniform(1, 2, (5000, brands))).add_prefix("price.")
        table = table.assign(id=np.arange(5000) // 10, choice=rng.integers(brands, size=5000))
        panel, line = dc.ChoicePanel.from_wide(table), f"{brands} brands, horizon {horizon}:"
        for estimator in ("full", "hotz-miller", "simulation"):
            began = time.perf_counter()
            model = dc.ForwardLookingLogit("price", horizon=horizon, estimator=estimator)
            try:
                likelihood = model.likelihood(panel)
            except dc.DchoiceError:
                line += f" {estimator} too large;"
                continue
            setup, theta = time.perf_counter() - began, np.asarray(likelihood.start)
            seconds = best_time(lambda own=likelihood, at=theta: own.terms_and_scores(at), 2)
            line += f" {estimator} {1000 * seconds:.1f} ms (set-up {setup:.1f} s);"
        print(line, flush=True)


if __name__ == "__main__":
    dispatch(
        {},
        {
            "ketchup": lambda: ladder("ketchup"),
            "tuna": lambda: ladder("tuna"),
            "catsup": lambda: ladder("catsup"),
            "growth": growth,
        },
    )
