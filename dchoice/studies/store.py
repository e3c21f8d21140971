"""A sweep's store: a folder of JSON files, each of which is written whole or not at all.

`sweep.json` holds {"format": "dchoice-sweep", "version": n, "about": ..., "fingerprint": ...}.
Each `chunk-*.json` holds a list of records; see `studies.study.record`.
"""

import dataclasses
import json
import uuid
from pathlib import Path
from typing import Any, Self

from dchoice._version import __version__
from dchoice.errors import DchoiceError, collected_warnings, listing, warn
from dchoice.io.files import as_path
from dchoice.results.storage import PathLike, check_version, damage_reported, replacing
from dchoice.studies.fingerprint import digest, is_digest
from dchoice.studies.replications import Record, Sweep

VERSION = 1
LOST = "The worker died on every try, perhaps for lack of memory."
_MANIFEST = "sweep.json"


@dataclasses.dataclass(frozen=True)
class Store:
    """A folder and its manifest."""

    folder: Path
    manifest: dict[str, Any]

    @classmethod
    def read(cls, path: PathLike) -> Self:
        """An existing store."""
        file = as_path(path) / _MANIFEST
        with damage_reported(file):
            manifest = json.loads(file.read_bytes())
            check_version(path, manifest, "dchoice-sweep", VERSION)
        return cls(as_path(path), manifest)

    @classmethod
    def open(cls, path: PathLike, about: dict[str, Any], parts: dict[str, Any]) -> Self:
        """The store of the sweep with these parts, which is begun if the folder is new or empty."""
        folder = as_path(path)
        if not (folder / _MANIFEST).exists():
            try:
                folder.mkdir(parents=True, exist_ok=True)
                taken = any(not file.name.startswith(".") for file in folder.iterdir())
            except OSError as error:
                raise DchoiceError(
                    f"Cannot make the folder {str(path)!r}: {error.strerror}."
                ) from error
            if taken:
                raise DchoiceError(f"{str(path)!r} holds other files. Give `store` a new folder.")
            header = {"format": "dchoice-sweep", "version": VERSION, "written_by": __version__}
            fingerprint = {name: digest(part) for name, part in parts.items()}
            _write(folder / _MANIFEST, header | {"about": about, "fingerprint": fingerprint})
            return cls.read(folder)
        store = cls.read(folder)
        # An earlier release had one precision, and did not record it.
        stored = {"dtype": digest("float64")} | store.manifest["fingerprint"]
        if changed := [k for k, value in stored.items() if not is_digest(value, parts.get(k))]:
            raise DchoiceError(
                f"{str(path)!r} holds a different sweep: its {listing(changed)} differed. "
                "Give `store` a new folder; dc.load still reads the old one."
            )
        return store

    def add(self, records: list[Record]) -> None:
        """Keep a finished chunk."""
        first = records[0]
        name = f"chunk-{first['design']}-{first['replication']}-{uuid.uuid4().hex[:8]}.json"
        _write(self.folder / name, records)

    def records(self) -> list[Record]:
        """Every stored record, once."""
        records: dict[tuple, Record] = {}
        for file in sorted(self.folder.glob("chunk-*.json")):
            try:
                for record in json.loads(file.read_bytes()):
                    key = record["design"], record["replication"], record["estimator"]
                    if key not in records or not is_lost(record):
                        records[key] = record
            except (ValueError, LookupError, TypeError):
                warn(f"{str(file)!r} is damaged, so it is passed over. Delete it, and sweep again.")
        return list(records.values())

    def result(self) -> Sweep:
        """What has been finished so far."""
        with damage_reported(self.folder / _MANIFEST):
            return Sweep(self.records(), **self.manifest["about"])


def stored_truth(path: PathLike) -> dict[str, float]:
    """The true values that a store's records have, by label; none if it has not begun."""
    if not (as_path(path) / _MANIFEST).exists():
        return {}
    with collected_warnings():
        records = Store.read(path).records()
    rows = (row for k in records for row in zip(k["parameters"], k["values"], strict=True))
    return {label: values[-1] for label, values in rows if values[-1] is not None}


def is_lost(record: Record) -> bool:
    """Whether it failed for the cluster's reasons, and so runs again when the sweep resumes."""
    return record["failure"] == LOST


def _write(path: Path, value: Any) -> None:
    with replacing(path) as file:
        file.write(json.dumps(value).encode())
