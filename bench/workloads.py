"""The large jobs that a GPU is measured on. All but Electricity are simulated."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import dchoice as dc
from bench import keane_design
from bench.harness import DATA
from bench.mixed_logit import ATTRIBUTES, simulated_panel


class Job(NamedTuple):
    """A model, its data, and the parameters behind them if they are known."""

    model: Any
    data: Any
    truth: dict[str, float] | None = None


def electricity_rows() -> tuple[pd.DataFrame, bool]:
    """Train's table; or where that is absent a made-up one of its shape. The flag says which."""
    if (path := DATA / "electricity_long.csv").exists():
        return pd.read_csv(path), True
    rng, count = np.random.default_rng(0), 361 * 12 * 4
    rows = pd.DataFrame(rng.normal(size=(count, 6)), columns=ATTRIBUTES)
    rows = rows.assign(id=rows.index // 48, chid=rows.index // 4, alt=rows.index % 4)
    utility = (rows[ATTRIBUTES] * rng.normal(0.5, 0.7, (361, 6))[rows.id]).sum(axis=1)
    utility += rng.gumbel(size=count)
    return rows.assign(choice=1 * (utility == utility.groupby(rows.chid).transform("max"))), False


def electricity(plain_draws: int | None = None) -> Job:
    """Six normal tastes, at the defaults or on so many plain draws."""
    rows = electricity_rows()[0]
    panel = dc.ChoicePanel.from_long(rows, choice="choice", alternative="alt", occasion="chid")
    draws = {"draws": plain_draws, "integration": "frequency"} if plain_draws else {}
    random = dict.fromkeys(ATTRIBUTES, "normal")
    return Job(dc.MixedLogit("0 + " + " + ".join(ATTRIBUTES), random=random, **draws), panel)


def mixed_logit(people: int, choices: int, draws: int) -> Job:
    """Five alternatives, four constants and three random tastes."""
    return Job(*simulated_panel(people, choices, draws))


def plain_logit(choices: int) -> Job:
    """Twelve alternatives and twelve attributes, which with the constants are 23 parameters."""
    rng, attributes = np.random.default_rng(0), [f"x{k}" for k in range(12)]
    table = {f"{x}.{j}": rng.normal(size=choices) for x in attributes for j in "abcdefghijkl"}
    panel = dc.ChoicePanel.from_wide(pd.DataFrame(table), choice=None, person=None)
    model = dc.Logit(" + ".join(attributes))
    labels = model.labels(panel.select(panel.people[:1]))
    truth = dict(zip(labels, np.linspace(-0.5, 0.5, len(labels)).tolist(), strict=True))
    return Job(model, model.simulate(truth, panel), truth)


def model_16(households: int = 1150) -> Job:
    """Keane's probit; fewer households have the same mix of lengths."""
    ranks = np.linspace(0, 1149, households).round()
    lengths = (ranks[:, None] < keane_design.AT_LEAST).sum(axis=1)
    panel = keane_design.model_16_panel(0, lengths)
    return Job(keane_design.specification(16), panel, keane_design.MODEL_16)
