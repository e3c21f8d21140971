"""The panel GHK simulator: its speed beside bayesm's `ghkvec`, and the variance of its weights.

Every case has Keane's Model 16 error structure: 7 brands, so 6 dimensions an occasion. The peer
needs R with bayesm (on Debian, r-cran-bayesm).
"""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import jax
import numpy as np

import dchoice as dc
from bench.harness import best_time, dispatch
from bench.keane_design import MODEL_16, model_16_panel, specification

DRAWS = 200
GHKVEC = """
arguments <- commandArgs(TRUE)
lower <- as.matrix(read.table(arguments[1])); upper <- scan(arguments[2], quiet = TRUE)
run <- function() bayesm::ghkvec(lower, rep(upper, 50), rep(1, length(upper)), 200, HALTON = FALSE)
cat(min(replicate(5, system.time(run())[["elapsed"]])) / 50, mean(run()))
"""


def _setup(people: int, occasions: int, **options: object) -> tuple:
    panel = model_16_panel(0, np.full(people, occasions))
    likelihood = specification(16, **options).likelihood(panel)
    theta = likelihood.parameters.unconstrained(MODEL_16)
    return likelihood.adapt(theta), theta


def _dense(
    likelihood: dc.estimation.Likelihood, theta: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The first person's bounds and Cholesky factor, rebuilt from the filter."""
    data = jax.tree.map(lambda leaf: leaf[0], likelihood.groups[0].data)
    # Offer the late brand throughout, so that all 180 dimensions count.
    data = data._replace(available=data.available | True)
    chain = jax.device_get(jax.jit(likelihood.kernel._chain)(theta, data))
    rivals, size = chain.sds.shape[1], chain.sds.size
    effects, rows = np.zeros((chain.rows.shape[-1], size)), []
    for turn, (own, gains) in enumerate(zip(chain.rows, chain.gains, strict=True)):
        effects[:, turn * rivals : (turn + 1) * rivals] = gains.T
        rows.append(own @ effects)
        effects *= chain.persistence[turn, :, None]
    return -chain.rows[..., -1].ravel(), np.tril(np.vstack(rows))


def _bayesm(upper: np.ndarray, lower: np.ndarray) -> float:
    if not shutil.which("Rscript"):
        print("  Rscript was not found, so bayesm is left out.")
        return np.nan
    with tempfile.TemporaryDirectory() as folder:
        files = [str(Path(folder, name)) for name in ("lower", "upper", "ghk.R")]
        np.savetxt(files[0], lower), np.savetxt(files[1], upper), Path(files[2]).write_text(GHKVEC)
        done = subprocess.run(
            ["Rscript", files[2], *files[:2]], capture_output=True, text=True, check=True
        )
    return float(done.stdout.split()[0])


def speed() -> None:
    people = 400
    plain, theta = _setup(people, 30, integration="ghk")
    upper, lower = _dense(plain, theta)
    peer, each = _bayesm(upper, lower), 1e9 / (180 * DRAWS)
    print(f"  ns a dimension and draw in 180 dimensions; {len(os.sched_getaffinity(0))} core(s)")
    print(f"  bayesm ghkvec        {peer * each:6.1f}")
    draws = np.random.default_rng(0).random((40, 180, DRAWS))
    dense = jax.jit(jax.vmap(dc.kernels.ghk_log_prob, (None, None, 0)))
    taken = best_time(lambda: dense(upper, lower, draws).block_until_ready()) / len(draws)
    print(f"  dense ghk_log_prob   {taken * each:6.1f} ({peer / taken:.1f}x)")
    for name, likelihood in (("panel, plain", plain), ("panel, tilted", _setup(people, 30)[0])):
        value = best_time(lambda own=likelihood: own(theta)) / people
        both = best_time(lambda own=likelihood: own.terms_and_scores(theta)) / people
        print(
            f"  {name:20} {value * each:6.1f} ({peer / value:.1f}x); with the gradient "
            f"{both * each:.1f}, {both / value:.1f} times the value"
        )


def length() -> None:
    times = []
    for occasions in (20, 200):
        likelihood, theta = _setup(160, occasions)
        calls = (likelihood, likelihood.terms_and_scores)
        times.append([best_time(lambda call=call, theta=theta: call(theta), 3) for call in calls])
    value, both = np.divide(times[1], times[0])
    print(f"  200 occasions over 20: {value:.1f} times for the value, {both:.1f} with the gradient")


def variance() -> None:
    people, seeds = 40, 12

    def measure(occasions: int, **options: object) -> tuple[float, float, float]:
        likelihood, theta = _setup(people, occasions, **options)
        terms = np.array([likelihood._redraw(seed)(theta) for seed in range(seeds)])
        return (
            terms.var(axis=0, ddof=1).mean(),
            terms.mean(),
            best_time(lambda: likelihood(theta), 3),
        )

    print("  variance and mean of one person's simulated log-likelihood, 200 draws")
    for occasions in (30, 100):
        plain, tilted = measure(occasions, integration="ghk"), measure(occasions)
        print(
            f"  {occasions:3} occasions: plain {plain[0]:.3g} (mean {plain[1]:.2f}), "
            f"tilted {tilted[0]:.3g} (mean {tilted[1]:.2f})"
        )
    draws = round(DRAWS * tilted[2] / plain[2])
    equal = measure(100, integration="ghk", draws=draws)
    print(
        f"  plain with {draws} draws takes {equal[2] / tilted[2]:.2f} times as long as "
        f"tilted, and has {equal[0] / tilted[0]:.0f} times its variance"
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    dispatch({}, {each.__name__: each for each in (speed, length, variance)})
