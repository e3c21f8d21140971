"""Designs: idefix's two D-errors from launch, and how often other seeds meet them."""

from typing import Any

import pandas as pd

from bench.harness import data_file, dispatch, fresh

LEVELS = {name: [1, 2, 3] for name in "abc"}
LABELS = [f"C({name})[T.{level}]" for name in LEVELS for level in (2, 3)]
# Those of idefix's own search, for 8 tasks of 2.
TARGETS = {"values": 1.178126, "draws": 1.722186}
SEEDS = 50


def searched(kind: str, seed: int) -> dict[str, Any]:
    import dchoice as dc

    model = dc.Logit("0 + C(a) + C(b) + C(c)")
    prior: Any = dict(zip(LABELS, [-1, -1.5, -1, -1.5, 0.5, 1], strict=True))
    if kind == "draws":
        prior = pd.read_csv(data_file("idefix_prior_draws.csv")).set_axis(LABELS, axis=1)
    panel = dc.design(model, prior, LEVELS, tasks=8, alternatives=2, seed=seed)
    return {"d_error": dc.score_design(model, prior, panel).d_error}


def idefix() -> None:
    for kind, target in TARGETS.items():
        run = fresh("bench.designs", "searched", kind, 0, repeats=3)
        print(
            f"  a prior of {kind}: D-error {run['d_error']:.6f}, where idefix has {target}; "
            f"{run['wall']:.1f} s from launch, {run['mb']:.0f} MB",
            flush=True,
        )


def seeds() -> None:
    for kind, target in TARGETS.items():
        errors = pd.Series([searched(kind, seed)["d_error"] for seed in range(SEEDS)])
        print(
            f"  a prior of {kind}: {(errors <= target).sum()} of {SEEDS} seeds meet {target}; "
            f"D-errors from {errors.min():.6f} to {errors.max():.6f}",
            flush=True,
        )


if __name__ == "__main__":
    dispatch({"searched": searched}, {"idefix": idefix, "seeds": seeds})
