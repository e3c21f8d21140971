"""Measure dchoice on a card, within nine minutes and without a network.

python -m bench.gpu [PART or STAGE ...] [--out FILE] [--minutes M] [--list]

The parts are `electricity`, `families`, `targets` and `choices`. Each stage is a fresh process with
a time limit of its own and an empty cache of programs. Whatever it has measured goes into the JSON
file at once, so a stage that fails or is stopped loses only its own remainder. With no names, the
command runs the stages that the file still lacks for this card, so repeat it until none is left.

Without an accelerator it rehearses: the CPU follows the accelerator's plan on small samples. Such
records say "rehearsal", and their times mean nothing.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from bench.harness import ROOT

Record = dict[str, Any]
MINUTES = 9
# The seconds that are kept for stopping and reporting, and the fewest for which a stage is begun.
_SPARE, _SHORTEST = 5, 20


class Stage(NamedTuple):
    """A function of `bench.gpu_stages`, its arguments, and the seconds that it may take."""

    part: str
    name: str
    limit: float
    function: str
    arguments: tuple = ()


_FAMILIES = ["mixed logit", "probit", "hierarchical", "aggregate", "gmm", "sweep", "latent class"]
_FAMILIES += ["nested logit", "learning", "forward-looking"]
_TARGETS = {
    "20,000 by 50": 90,
    "model 16": 150,
    "a million households": 180,
    "a million choices": 120,
}
# For each job, what is tried in place of dchoice's own choice, which is the first.
_CHOICES = {
    "electricity": ["as it is", "with the softmax pass", "with Triton products"],
    "long logit": ["as it is", "not fused", "a budget of 40 GB"],
    "model 16's derivatives": ["as it is", "with graphs of loops", "one gap at a time"],
    "hierarchical": ["as it is", "with graphs of loops"],
    "aggregate": ["as it is", "with graphs of loops"],
}
STAGES = [
    Stage("electricity", "plain draws", 60, "electricity", (1500, "card")),
    Stage("electricity", "xlogit", 120, "xlogit", (1500,)),
    Stage("electricity", "defaults", 40, "electricity", (None, "chosen")),
    Stage("electricity", "defaults on the cpu", 40, "electricity", (None, "cpu")),
    Stage("electricity", "defaults on the card", 60, "electricity", (None, "card")),
    *(Stage("families", name, 120, "family", (name,)) for name in _FAMILIES),
    *(Stage("targets", name, limit, "target", (name,)) for name, limit in _TARGETS.items()),
    Stage("targets", "1,000 replications", 180, "sweep"),
    *(
        Stage("choices", f"{job}, {variant}", 90, "choice", (job, variant))
        for job, variants in _CHOICES.items()
        for variant in variants
    ),
    *(
        Stage("choices", f"cpu or card, {n:,} people", 90, "crossover", (n,))
        for n in (1500, 15_000, 60_000)
    ),
]


def findings(stage: Stage, limit: float) -> Iterator[Record]:
    """What the stage's process reports, as it comes, and then how it ended."""
    command = [sys.executable, "-m", "bench.gpu_stages", stage.function]
    command += map(json.dumps, stage.arguments)
    began = time.time()
    environment = os.environ | {"DCHOICE_CACHE": "off", "BENCH_LAUNCHED": repr(began)}
    with tempfile.TemporaryFile("w+", errors="replace") as errors:
        pipes: dict[str, Any] = {"stdout": subprocess.PIPE, "stderr": errors, "text": True}
        with subprocess.Popen(command, cwd=ROOT, env=environment, **pipes) as child:
            (timer := threading.Timer(limit, child.kill)).start()
            try:
                yield from (json.loads(line) for line in child.stdout if line.startswith('{"'))
                child.wait()
            finally:
                timer.cancel()
                child.kill()
        errors.seek(0)
        seconds = time.time() - began
        status = "stopped" if seconds >= limit else "failed"
        ending = {"status": status, "error": errors.read()[-2000:]}
    yield {"seconds": round(seconds, 1)} | (ending if child.returncode else {"status": "done"})


def run(stages: list[Stage], path: Path, minutes: float, resume: bool) -> bool:
    """Add the stages' records to the file, and say whether none failed."""
    deadline = time.time() + 60 * minutes - _SPARE
    records = json.loads(path.read_text()) if path.exists() else []
    machine: Record = {}
    for found in findings(Stage("", "", 0, "machine"), min(60, deadline - time.time())):
        machine |= found
    if machine.pop("status") != "done":
        sys.exit(f"dchoice does not start here.\n{machine['error']}")
    del machine["seconds"]
    print(_line(machine), flush=True)
    ended = {(r["part"], r["stage"]) for r in records if r["machine"] == machine and _is_over(r)}
    left, is_sound = [], True
    for stage in stages:
        if resume and (stage.part, stage.name) in ended:
            continue
        # A rehearsal's small samples leave compiling, which takes longer on few cores.
        limit = min(stage.limit * (1 + machine["rehearsal"]), deadline - time.time())
        if limit < min(stage.limit, _SHORTEST):
            left.append(stage)
            continue
        record = {"part": stage.part, "stage": stage.name, "machine": machine, "status": "begun"}
        records.append(record)
        for found in findings(stage, limit):
            record |= found
            if record["status"] == "stopped" and limit < stage.limit:
                record["status"] = "out of time"
                left.append(stage)
            _write(path, records)
        is_sound &= record["status"] in ("done", "out of time") and record.get("agrees", True)
        shown = {k: v for k, v in record.items() if k not in ("part", "stage", "machine", "error")}
        print(f"{stage.part} / {stage.name}: {_line(shown)}", flush=True)
        if record["status"] == "failed":
            print(record["error"][-600:], flush=True)
    if left:
        print(f"No time was left for: {'; '.join(stage.name for stage in left)}. Run it again.")
    return is_sound


def _is_over(record: Record) -> bool:
    return record["status"] in ("done", "stopped", "failed")


def _write(path: Path, records: list[Record]) -> None:
    draft = path.with_name(path.name + ".draft")
    draft.write_text(json.dumps(records, indent=1))
    draft.replace(path)


def _line(record: Record) -> str:
    shown = {k: f"{v:.3g}" if isinstance(v, float) else v for k, v in record.items()}
    return ", ".join(f"{name} {value}" for name, value in shown.items())


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m bench.gpu", description=__doc__.partition("\n")[0])
    parser.add_argument("names", nargs="*", help="parts or stages; by default all that are left")
    parser.add_argument("--out", type=Path, default=Path("gpu.json"), help="default: gpu.json")
    parser.add_argument("--minutes", type=float, default=MINUTES, help=f"default: {MINUTES}")
    parser.add_argument("--list", action="store_true", help="name the stages, and run none")
    arguments = parser.parse_args(argv)
    names = set(arguments.names)
    if unknown := names - {name for stage in STAGES for name in stage[:2]}:
        parser.error(f"no part or stage is called {sorted(unknown)}; see --list")
    stages = [stage for stage in STAGES if not names or names & set(stage[:2])]
    if arguments.list:
        print("\n".join(f"{s.part:12} {s.name:48} at most {s.limit:.0f} s" for s in stages))
        return 0
    return 0 if run(stages, arguments.out, arguments.minutes, resume=not names) else 1


if __name__ == "__main__":
    sys.exit(main())
