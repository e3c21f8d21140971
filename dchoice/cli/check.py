"""`dchoice check`: each family's results and times on an accelerator, beside the CPU's."""

import argparse
import time
from typing import Any

import jax
import numpy as np
import pandas as pd

import dchoice as dc
from dchoice.cli import info
from dchoice.errors import check_count, collected_warnings
from dchoice.runtime import plans
from dchoice.studies.study import Fits

# The largest difference that passes, in standard errors. Two posteriors differ by chance.
_ALLOWED, _BY_CHANCE = {"float64": 0.02, "float32": 0.15}, 0.5
_DIFFERENT = 3
_FORMULA = "0 + price + size + feat"
_TASTES = {"price": -1.0, "size": 0.8, "feat": 0.5}
_SPREADS = {"sd[price]": 0.6, "sd[size]": 0.8, "sd[feat]": 0.5}


def cases(people: int) -> dict[str, tuple[Any, Any]]:
    """A model of each family, with simulated data of about this size."""
    rng = np.random.default_rng(0)
    table: dict[str, Any] = {
        f"{x}.{j}": rng.normal(size=10 * people) for x in _TASTES for j in "abcd"
    }
    table["id"] = np.arange(people).repeat(10)
    mixed = dc.MixedLogit(_FORMULA, random=dict.fromkeys(_TASTES, "normal"))
    offers = dc.ChoicePanel.from_wide(pd.DataFrame(table), choice=None)
    rows = pd.DataFrame({"week": np.arange(3 * people) // 3, "brand": [1, 2, 3] * people})
    weeks = dc.MarketPanel.from_long(rows.assign(price=rng.uniform(1, 2, len(rows))), quantity=None)
    aggregate = dc.AggregateLogit("price", ("price",), ("price",), draws=64, pooled=True)
    truth = {"price": -2, "sd[price]": 1.0, "walk_sd[price]": 0.05, "shock_sd": 0.2}
    markets = aggregate.simulate(truth | {f"asc[{k}]": 0 for k in (1, 2, 3)}, weeks)
    choices = mixed.simulate(_TASTES | _SPREADS, offers)
    return {
        "mixed logit": (mixed, choices),
        "latent class": (dc.LatentClass(dc.Logit(_FORMULA)), choices),  # type: ignore[call-arg, arg-type]
        "probit": (dc.Probit(_FORMULA, random={"price": "normal"}, draws=64), choices),
        "hierarchical": (dc.HierarchicalLogit(_FORMULA), choices),
        "aggregate": (aggregate, markets),
    }


def run(arguments: argparse.Namespace) -> int:
    """Print the comparison. The status is 3 if any result differs."""
    check_count("--people", arguments.people, least=20)
    info.run(arguments)
    cpu, is_real = jax.devices("cpu")[0], jax.default_backend() != "cpu"
    if not is_real:
        print("\nJAX has no accelerator here, so the CPU follows its plan. The times mean little.")
    with jax.default_device(cpu), plans.forced(plans.CPU):
        known = cases(arguments.people)
    print(f"\n{'seconds':14}{'CPU: first':>11}{'again':>8}{'device: first':>15}{'again':>8}  gap")
    status = 0
    for name in arguments.families or [*known, "sweep"]:
        case = known.get(name, known["mixed logit"])
        with jax.default_device(cpu), plans.forced(plans.CPU):
            usual, before = _timed(*case, "float64", name == "sweep")
        with plans.forced(None if is_real else plans.ACCELERATOR):
            found, after = _timed(*case, arguments.dtype, name == "sweep")
        gaps = (found - usual)[["estimate", "std_error"]].abs().div(usual["std_error"], axis=0)
        gap = float(np.max(gaps.to_numpy()))
        is_same = gap <= (_BY_CHANCE if name == "hierarchical" else _ALLOWED[arguments.dtype])
        status = status if is_same else _DIFFERENT
        print(
            f"{name:14}{before[0]:11.1f}{before[1]:8.1f}{after[0]:15.1f}{after[1]:8.1f}  "
            f"{gap:.1g} s.e., {'agrees' if is_same else 'DIFFERS'}",
            flush=True,
        )
    return status


def _timed(model: Fits, data: Any, dtype: str, repeated: bool) -> tuple[pd.DataFrame, list[float]]:
    """The estimates of a fit, or of a sweep of bootstrap fits, and the times of two runs."""
    seconds = []
    with collected_warnings():
        first = model.fit(data, progress=False, dtype=dtype) if repeated else None
        for _ in range(2):
            began = time.perf_counter()
            if first is None:
                table = model.fit(data, progress=False, dtype=dtype).tidy()
            else:
                table = dc.bootstrap(first, 16, progress=False).replications
            seconds.append(time.perf_counter() - began)
    return table[["estimate", "std_error"]], seconds


def add_arguments(check: argparse.ArgumentParser) -> None:
    """Declare its flags."""
    names = "mixed logit", "latent class", "probit", "hierarchical", "aggregate", "sweep"
    add = check.add_argument
    add("--dtype", choices=tuple(_ALLOWED), default="float64", help="on the accelerator")
    add("--people", type=int, default=1000, help="in the simulated data (default: 1000)")
    add("--families", nargs="+", choices=names, metavar="NAME", help=f"of: {', '.join(names)}")
