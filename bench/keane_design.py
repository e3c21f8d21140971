"""Keane's (1997) nineteen specifications, and panels simulated from his Model 16.

His Nielsen sample is not public. The choice sets here are made up to match what he reports: the
brands and mean prices of Table 1, and the numbers of purchases of Table 8.
"""

import numpy as np
import pandas as pd

import dchoice as dc

BRANDS = ["hunts", "delmonte", "heinz40", "heinz64", "heinz14", "heinz28", "heinz32"]
ATTRIBUTES = {
    "is_hunts": [1, 0, 0, 0, 0, 0, 0],
    "is_delmonte": [0, 1, 0, 0, 0, 0, 0],
    "plastic": [0.5, 0, 1, 1, 0, 1, 0],
    "ounces": [32, 32, 40, 64, 14, 28, 32],
    "ounces2": [10.24, 10.24, 16, 40.96, 1.96, 7.84, 10.24],
}
MEAN_PRICES = [1.10, 1.10, 1.35, 1.32, 1.52, 1.28, 1.12]
# How many households have a first, second, ... purchase.
AT_LEAST = [1150, 906, 700, 550, 426, 329, 258, 198, 159, 131, 104, 91, 62, 54, 39]
AT_LEAST += [35, 30, 20, 17, 14, 12, 10, 9, 8, 7, 5, 3, 3, 3, 3]
FORMULA = "0 + " + " + ".join([*ATTRIBUTES, "price", "line", "display", "major"])


def _by_brand(pattern: str, values: list[float]) -> dict[str, float]:
    return {pattern.format(brand): value for brand, value in zip(BRANDS[:-1], values, strict=True)}


MODEL_16 = {
    **dict(zip(ATTRIBUTES, [-0.465, -0.692, 0.572, -0.042, -0.015], strict=True)),
    **{"price": -2.355, "line": 0.582, "display": 0.800, "major": 1.042},
    **_by_brand("size[{}]", [-0.041, -0.009, -0.012, 0.143, -0.607, -0.073]),
    **{"loyalty": 1.346, "price:income": 0.023, "price:size": -0.206, "loyalty_decay": 0.909},
    "kappa": 0.549,
    **_by_brand("effect_loading[{},1]", [0.090, 0.303, 1.857, 2.454, -1.959, 1.285]),
    **_by_brand("shock_loading[{},1]", [0.276, 1.280, 2.796, 2.543, -0.902, 2.804]),
    **{"rho": 0.134, "sd[price]": 1.818**0.5},
}


def specification(
    number: int, formula: str = FORMULA, base: str = "heinz32", **options: object
) -> dc.Probit:
    """Model `number`. Model 19 is Model 16 on the households with six purchases or more."""
    # Models 11 to 16 are 5 to 10 with loyalty, and the last three vary Model 16.
    rung = min(number - 6, 10) if number > 10 else number
    factors = 2 if number == 18 else int(rung == 4 or rung >= 6)
    parts = {
        "person_effects": dc.Factors(factors)
        if factors
        else dc.Independent()
        if rung > 1
        else None,
        "shocks": dc.Factors(1) if rung >= 5 else None,
        "ar1": "by_alternative" if number == 17 else rung >= 7,
        "shifts": {"price": "income + size"} if rung >= 9 else None,
        "random": {"price": "normal"} if rung >= 10 else None,
        "loyalty": dc.Smoothed() if number in (1, 3, 4) or number > 10 else None,
    }
    return dc.Probit(formula + " | size" * (rung >= 8), base, **parts | options)


def choice_sets(seed: int, lengths: np.ndarray | None = None) -> dc.ChoicePanel:
    """Households and what they face, without choices. The 40-ounce Heinz arrives late."""
    rng = np.random.default_rng(seed)
    if lengths is None:
        lengths = (np.arange(AT_LEAST[0])[:, None] < AT_LEAST).sum(axis=1)
    who = np.repeat(np.arange(len(lengths)), lengths)
    progress = (pd.Series(who).groupby(who).cumcount() + rng.random(len(who))) / lengths[who]
    table = {
        "id": who,
        "size": rng.integers(1, 6, len(lengths))[who],
        "income": rng.gamma(4, 7.5, len(lengths))[who],
        "offered.heinz40": progress > 0.1,
    }
    for j, brand in enumerate(BRANDS):
        table |= {f"{name}.{brand}": values[j] for name, values in ATTRIBUTES.items()}
        table[f"price.{brand}"] = MEAN_PRICES[j] * rng.lognormal(0, 0.15, len(who))
        for name, rate in (("line", 0.03), ("display", 0.08), ("major", 0.08)):
            table[f"{name}.{brand}"] = rng.binomial(1, rate, len(who))
    frame = pd.DataFrame(table)
    return dc.ChoicePanel.from_wide(frame, choice=None, alternatives=BRANDS, available="offered")


def model_16_panel(seed: int, lengths: np.ndarray | None = None) -> dc.ChoicePanel:
    """A panel whose choices come from his estimates."""
    return specification(16).simulate(MODEL_16, choice_sets(seed, lengths), seed)
