"""The saved-file format: a zip archive of one JSON document and NumPy arrays, with no pickle.

`contents.json` holds {"format": "dchoice", "version": n, "kind": ..., "body": ...}. In the body,
{"__array__": name} stands for the member `name`, an .npy file, and {"__float__": "nan"} for a
number that JSON lacks. {"__frame__": columns} is a table; see `_plain_column`.
"""

import contextlib
import datetime
import json
import math
import os
import re
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import pandas as pd

from dchoice._version import __version__
from dchoice.errors import DchoiceError
from dchoice.io.files import as_path

VERSION = 1
PathLike = str | os.PathLike[str]
_DAMAGE = zipfile.BadZipFile, zlib.error, OSError, EOFError, LookupError, TypeError, ValueError


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it has been written whole."""
    target = as_path(path)
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex}.part")
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise DchoiceError(f"Cannot write {str(target)!r}: {error.strerror or error}.") from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def write(path: PathLike, kind: str, body: Any) -> None:
    """Save nested dictionaries and lists of plain values and arrays."""
    arrays: dict[str, np.ndarray] = {}

    def encode(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            name = f"arrays/{len(arrays)}.npy"
            arrays[name] = value
            return {"__array__": name}
        if isinstance(value, pd.DataFrame):
            return {"__frame__": [encode(_plain_column(column)) for _, column in value.items()]}
        if isinstance(value, dict):
            return {key: encode(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [encode(item) for item in value]
        value = value.item() if isinstance(value, np.generic) else value
        if isinstance(value, float) and not math.isfinite(value):
            return {"__float__": str(value)}
        return value

    header = {"format": "dchoice", "version": VERSION, "written_by": __version__, "kind": kind}
    try:
        document = json.dumps(header | {"body": encode(body)}, indent=1, allow_nan=False)
    except TypeError as error:
        raise DchoiceError(
            f"Cannot save this result, which holds more than plain data: {error}"
        ) from error
    with replacing(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("contents.json", document)
        for name, array in arrays.items():
            with archive.open(name, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read(path: PathLike) -> tuple[str, Any]:
    """The kind and the body of a saved file."""
    with damage_reported(path), zipfile.ZipFile(as_path(path)) as archive:
        text = archive.read("contents.json")
        header = json.loads(text)
        check_version(path, header, "dchoice", VERSION)

        def decode(value: dict[str, Any]) -> Any:
            if set(value) == {"__array__"}:
                with archive.open(value["__array__"]) as member:
                    return np.lib.format.read_array(member, allow_pickle=False)
            if set(value) == {"__frame__"}:
                return pd.concat([_column(**plain) for plain in value["__frame__"]], axis=1)
            return float(value["__float__"]) if set(value) == {"__float__"} else value

        return header["kind"], json.loads(text, object_hook=decode)["body"]


def check_version(path: PathLike, header: dict[str, Any], kind: str, latest: int) -> None:
    """Refuse another format, or a later version of this one."""
    if header["format"] != kind:
        raise ValueError("another format")
    if header["version"] > latest:
        raise DchoiceError(
            f"{str(path)!r} has format version {header['version']}, from a later dchoice; this one "
            f"reads up to version {latest}. Upgrade dchoice."
        )


def _plain_column(column: pd.Series) -> dict[str, Any]:
    """Numbers, flags and dates as an array; labels as their codes and a list."""
    kind, plain = column.dtype, {"name": column.name}
    if isinstance(kind, np.dtype) and kind.kind != "O":
        return plain | {"values": column.to_numpy()}
    if isinstance(kind, pd.PeriodDtype | pd.DatetimeTZDtype):
        return plain | {"values": column.array.asi8, "dtype": str(kind)}
    codes, labels = pd.factorize(column)
    if isinstance(kind, pd.CategoricalDtype):
        codes = column.cat.codes.to_numpy()
        labels = kind.categories
        plain["dtype"] = "ordered" if kind.ordered else "category"
    listed = [v if isinstance(v, str | int | float | bool) else str(v) for v in labels.tolist()]
    return plain | {"values": codes, "labels": listed}


def _column(name: str, values: np.ndarray, dtype: str = "", labels: Any = None) -> pd.Series:
    if labels is None:
        kind = pd.api.types.pandas_dtype(_with_named_zone(dtype)) if dtype else None
        if isinstance(kind, pd.PeriodDtype):
            return pd.Series(pd.PeriodIndex.from_ordinals(values, freq=kind.freq), name=name)
        return pd.Series(values, name=name, dtype=kind)
    if dtype:
        return pd.Series(pd.Categorical.from_codes(values, labels, dtype == "ordered"), name=name)
    return pd.Series(np.array([*labels, None], object)[values], name=name).infer_objects()


def _with_named_zone(dtype: str) -> str:
    """A type whose zone is dateutil's, as pandas can read it; UTC, if the zone has no name."""
    if not (parts := re.fullmatch(r"(datetime64\[\w+, )(tz\w+\(.*\))\]", dtype)):
        return dtype
    zone = "UTC"
    if offset := re.fullmatch(r"tzoffset\(.*, (-?\d+)\)", parts[2]):
        zone = str(datetime.timezone(datetime.timedelta(seconds=int(offset[1]))))
    elif file := re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?([A-Za-z][\w/+-]*)'\)", parts[2]):
        zone = f"dateutil/{file[1]}"
    return f"{parts[1]}{zone}]"


@contextlib.contextmanager
def damage_reported(path: PathLike) -> Iterator[None]:
    """Turn whatever a missing, foreign or damaged file raises into one clear error."""
    try:
        yield
    except DchoiceError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise DchoiceError(f"Cannot read {str(path)!r}: {error.strerror}.") from error
    except _DAMAGE as error:
        raise DchoiceError(
            f"{str(path)!r} is not a saved dchoice result, or is truncated or damaged ({error}). "
            "Restore it from a copy, or fit and save again."
        ) from error
