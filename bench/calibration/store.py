"""A study's replications, in a file that gains a line of JSON as each one ends."""

import dataclasses
import hashlib
import json
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from bench.calibration.trials import Record
from dchoice.errors import DchoiceError, collected_warnings


@dataclasses.dataclass(frozen=True)
class Study:
    """`trial(design, replication)` gives a record."""

    file: Path
    trial: Callable[[Any, int], Record]
    design: Any

    def records(self) -> list[Record]:
        """Those that are kept. A line that an interruption cut short is passed over."""
        lines = self.file.read_text().splitlines() if self.file.exists() else []
        records = {}
        for line in lines:
            try:
                record = json.loads(line)
            except ValueError:
                continue
            if record["design"] != self._digest:
                sys.exit(f"{self.file} is of another design. Delete it, or give another --store.")
            records[record["replication"]] = record
        return [records[replication] for replication in sorted(records)]

    def extend(self, replications: int, deadline: float) -> None:
        """Run those that are lacking, and begin none after the `deadline` of `time.monotonic`."""
        self.file.parent.mkdir(parents=True, exist_ok=True)
        done = {record["replication"] for record in self.records()}
        for replication in sorted(set(range(replications)) - done):
            if time.monotonic() > deadline:
                return
            began = time.process_time()
            with collected_warnings() as warnings:
                try:
                    record = self.trial(self.design, replication)
                except DchoiceError as error:
                    record = {"converged": False, "error": str(error)}
            record |= {"replication": replication, "design": self._digest, "warnings": warnings}
            with self.file.open("a") as file:
                file.write("\n" + json.dumps(record))
            note = record.get("error", "" if record["converged"] else "did not converge")
            spent = time.process_time() - began
            print(f"{self.file.stem} {replication}: {spent:.1f} CPU s {note}", file=sys.stderr)

    @property
    def _digest(self) -> str:
        return hashlib.sha256(repr(self.design).encode()).hexdigest()[:12]
