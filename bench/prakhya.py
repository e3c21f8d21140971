"""Prakhya's (2005) six models on real panels, and Hotz-Miller beside the full solution.

python -m bench.prakhya [ketchup tuna causes growth]
"""

import itertools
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


def ladder(category: str) -> None:
    """The top four brands of The Complete Journey, and its households with five purchases."""
    import dchoice as dc

    panel = dc.datasets.complete_journey(category, trips=False)
    print(repr(panel).partition("\n")[0])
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


def causes() -> None:
    """Model 4 on five panels: his estimator, the solved plan, and each under his constraints."""
    import dchoice as dc

    panels = {k: dc.datasets.complete_journey(k, trips=False) for k in ("CATSUP", "TUNA")}
    panels |= {k: getattr(dc.datasets, k)() for k in ("catsup", "cracker", "yogurt")}
    for name, panel in panels.items():
        line = name
        for estimator, is_signed in itertools.product(("hotz-miller", "full"), (False, True)):
            model = dc.ForwardLookingLogit("price", estimator=estimator)
            signs = {k: (0, None) for k in model.labels(panel) if is_signed and "reward" in k}
            with warnings.catch_warnings(action="ignore"):
                fit = model.fit(panel, progress=False, bounds=signs or None)
            line += f"; {estimator}{' signed' * is_signed} {fit.loglik:.1f} {fit.converged}"
            line += f" ({len(fit.diagnostics['at_bounds'])} at zero)" if is_signed else ""
        print(line, flush=True)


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
            "ketchup": lambda: ladder("CATSUP"),
            "tuna": lambda: ladder("TUNA"),
            "causes": causes,
            "growth": growth,
        },
    )
