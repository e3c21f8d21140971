"""The command line."""

import argparse
import time
from pathlib import Path

from bench import calibration
from bench.calibration import sampler, tables, trials
from bench.calibration.families import FAMILIES
from bench.calibration.store import Study
from bench.harness import ROOT, machine

NAMES = [*FAMILIES, *sampler.SAMPLERS]


def studies_of(name: str, folder: Path) -> dict[str, Study]:
    """By kind, the studies of a family or a sampler, with the shortest first."""
    if name in sampler.SAMPLERS:
        design, kinds = sampler.SAMPLERS[name], [sampler.ranks]
    else:
        design = FAMILIES[name]
        kinds = [trials.seeds] * design.simulates + [trials.coverage]
    return {k.__name__: Study(folder / f"{name}-{k.__name__}.jsonl", k, design) for k in kinds}


def main() -> None:
    layout = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=calibration.__doc__, formatter_class=layout)
    parser.add_argument("names", nargs="*", help=", ".join(NAMES))
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--seeds", type=int, default=30, help="fits of one sample on other draws")
    parser.add_argument("--minutes", type=float, default=60, help="the limit for each name")
    parser.add_argument("--store", type=Path, default=ROOT / "bench.calibration")
    parser.add_argument("--tables", action="store_true", help="run nothing")
    parser.add_argument("--details", action="store_true", help="also print a row a parameter")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"{', '.join(sorted(unknown))} is none of {', '.join(NAMES)}")

    kept: dict[str, dict[str, list[trials.Record]]] = {"coverage": {}, "seeds": {}, "ranks": {}}
    for name in arguments.names or NAMES:
        now, limit = time.monotonic(), 60 * arguments.minutes
        for kind, study in studies_of(name, arguments.store).items():
            if not arguments.tables and kind == "seeds":
                study.extend(arguments.seeds, now + limit / 4)
            elif not arguments.tables:
                study.extend(arguments.replications, now + limit)
            if records := study.records():
                kept[kind][study.design.title] = records

    sections = [
        ("Coverage of 95% intervals", tables.coverage, kept["coverage"]),
        ("By parameter", tables.details, arguments.details and kept["coverage"]),
        ("Simulation error", tables.simulation_errors, kept["seeds"]),
        ("The sampler's ranks", tables.ranks, kept["ranks"]),
    ]
    print(machine())
    for title, table, studies in sections:
        if studies:
            print(f"\n### {title}\n\n{table(studies)}")


if __name__ == "__main__":
    main()
