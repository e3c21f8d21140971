"""A sweep's store: a folder of JSON files, each of which is written whole or not at all.

`sweep.json` holds {"format": "dchoice-sweep", "version": n, "about": ..., "fingerprint": ...},
and under "reads" the digests of each of the `Dependencies`: a second, if the sweep itself moves it.
Each `chunk-*.json` holds a list of records; see `studies.study.record`.
"""

import dataclasses
import json
import uuid
from pathlib import Path
from typing import Any, Self

import numpy as np

from dchoice._version import __version__
from dchoice.errors import DchoiceError, collected_warnings, listing, warn
from dchoice.io.files import as_path
from dchoice.io.writing import replacing
from dchoice.results.storage import PathLike, check_version, damage_reported
from dchoice.studies.dependencies import Dependencies
from dchoice.studies.fingerprint import digest, is_digest
from dchoice.studies.replications import VALUES, Record, Sweep

VERSION = 1
LOST = "The worker died on every try, perhaps for lack of memory."
_MANIFEST = "sweep.json"


@dataclasses.dataclass(frozen=True)
class Store:
    """A folder and its manifest."""

    folder: Path
    manifest: dict[str, Any]
    # A sweep's parts, and the digests of their dependencies when it began to run.
    parts: dict[str, Any] = dataclasses.field(default_factory=dict)
    digests: dict[str, str] = dataclasses.field(default_factory=dict)

    @classmethod
    def read(cls, path: PathLike) -> Self:
        """An existing store."""
        file = as_path(path) / _MANIFEST
        with damage_reported(file):
            manifest = json.loads(file.read_bytes())
            check_version(path, manifest, "dchoice-sweep", VERSION)
            for name in ("fingerprint", "about", *["reads"] * ("reads" in manifest)):
                if not isinstance(manifest[name], dict):
                    raise ValueError(f"its {name} is no mapping")
        return cls(as_path(path), manifest)

    @classmethod
    def open(cls, path: PathLike, about: dict[str, Any], parts: dict[str, Any]) -> Self:
        """The store of the sweep with these parts, which is begun if the folder is new or empty."""
        folder, reads = as_path(path), Dependencies(parts)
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
            header |= {"reads": {name: [value] for name, value in reads.digests.items()}}
            _write(folder / _MANIFEST, header | {"about": about, "fingerprint": fingerprint})
            return cls(folder, cls.read(folder).manifest, parts, reads.digests)
        store = cls.read(folder)
        # An earlier release had one precision, and did not record it.
        stored = {"dtype": digest("float64")} | store.manifest["fingerprint"]
        changed = [k for k, value in stored.items() if not is_digest(value, parts.get(k))]
        known = store.manifest.get("reads", {})
        moved = [k for k, now in reads.digests.items() if now not in known.get(k, [now])]
        unsure = [k for k in moved if k in reads.unsure or len(known[k]) > 1]
        if changed := changed or [k for k in moved if k not in unsure]:
            raise DchoiceError(
                f"{str(path)!r} holds a different sweep: its {listing(changed)} differed. "
                "Give `store` a new folder; dc.load still reads the old one."
            )
        doubts = [*reads.unseen, *(f"{name!r}, which is not as it was" for name in unsure)]
        if reads.is_deep and not known:
            doubts.append("what your code reads or calls, which an earlier release did not record")
        if doubts and any(folder.glob("chunk-*.json")):
            warn(
                f"dchoice cannot tell whether the results in {str(path)!r} are still this sweep's, "
                f"since it cannot check {'; nor '.join(dict.fromkeys(doubts))}. They are used. If "
                "anything has changed, give `store` a new folder."
            )
        return cls(folder, store.manifest, parts, reads.digests)

    def note_changes(self) -> None:
        """Record what running the sweep has changed, such as a log or a cache, which is no edit."""
        begun = {name: [value] for name, value in self.digests.items()}
        reads = begun | self.manifest.get("reads", {})
        for name, now in Dependencies(self.parts).digests.items():
            if now != self.digests.get(name):
                reads[name] = [reads.get(name, [""])[0], now]
        if reads != self.manifest.get("reads"):
            self.manifest["reads"] = reads
            _write(self.folder / _MANIFEST, self.manifest)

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
                for record in list(map(self._checked, json.loads(file.read_bytes()))):
                    key = record["design"], record["replication"], record["estimator"]
                    if key not in records or not is_lost(record):
                        records[key] = record
            except Exception:
                warn(f"{str(file)!r} is damaged, so it is passed over. Delete it, and sweep again.")
        return list(records.values())

    def _checked(self, record: Record) -> Record:
        about, labels = self.manifest["about"], record["parameters"]
        texts = [
            *labels,
            *record["warnings"],
            "" if record["failure"] is None else record["failure"],
        ]
        values = np.array(record["values"], float)
        if not (
            all(isinstance(text, str) for text in texts)
            and values.shape == ((len(labels), len(VALUES)) if labels else (0,))
            and all(type(record[k]) is int and record[k] >= 0 for k in ("design", "replication"))
            and record["design"] < len(about["designs"])
            and record["estimator"] in about["estimators"]
        ):
            raise ValueError("not a record of this sweep")
        return record

    def result(self) -> Sweep:
        """What has been finished so far."""
        with damage_reported(self.folder / _MANIFEST):
            result = Sweep(self.records(), **self.manifest["about"])
            with collected_warnings():  # Whatever the manifest lacks shows now.
                result.summary()
            return result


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
