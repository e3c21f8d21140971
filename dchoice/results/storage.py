"""The saved-file format: a zip archive of one JSON document and NumPy arrays, with no pickle.

`contents.json` holds {"format": "dchoice", "version": n, "kind": ..., "body": ...}. In the body,
{"__array__": name} stands for the member `name`, an .npy file, and {"__float__": "nan"} for a
number that JSON lacks. {"__frame__": columns} is a table; see `_plain_column`.
"""

import contextlib
import dataclasses
import datetime
import json
import math
import os
import re
import zipfile
from collections.abc import Callable, Iterator
from typing import Any, get_args

import numpy as np
import pandas as pd

from dchoice import limits
from dchoice._version import __version__
from dchoice.errors import DchoiceError
from dchoice.io.files import as_path
from dchoice.io.writing import replacing

VERSION = 1
_CONTENTS = "contents.json"
PathLike = str | os.PathLike[str]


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
        archive.writestr(_CONTENTS, document)
        for name, array in arrays.items():
            with archive.open(name, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read(path: PathLike, check: Callable[[str, Any], None]) -> tuple[str, Any]:
    """The kind and the body of a saved file.

    First they go to `check`, with arrays that have their shapes but take no memory, and with such
    an array of its length for each table.
    """
    with damage_reported(path), zipfile.ZipFile(as_path(path)) as archive:
        size, remedy = archive.getinfo(_CONTENTS).file_size, "It is damaged, or is no saved result."
        limits.check(size, limits.DOCUMENT_BYTES, f"{str(path)!r} has {{}} bytes of text", remedy)
        with archive.open(_CONTENTS) as member:
            text = member.read(size)
        header, sizes = json.loads(text), []
        check_version(path, header, "dchoice", VERSION)

        def outline(value: dict[str, Any]) -> Any:
            if set(value) == {"__array__"}:
                sizes.append((array := _outlined(archive, value["__array__"])).nbytes)
                return array
            if set(value) == {"__frame__"}:
                if len({plain["values"].shape for plain in value["__frame__"]}) != 1:
                    raise ValueError("a table's columns differ in length")
                return value["__frame__"][0]["values"]
            return value

        def decode(value: dict[str, Any]) -> Any:
            if set(value) == {"__array__"}:
                with archive.open(value["__array__"]) as member:
                    return np.lib.format.read_array(member, allow_pickle=False)
            if set(value) == {"__frame__"}:
                return pd.concat([_column(**plain) for plain in value["__frame__"]], axis=1)
            return float(value["__float__"]) if set(value) == {"__float__"} else value

        check(header["kind"], json.loads(text, object_hook=outline)["body"])
        remedy = "Open it on a larger machine."
        limits.check_memory(f"The arrays of {str(path)!r}", remedy, sum(sizes), each=1)
        return header["kind"], json.loads(text, object_hook=decode)["body"]


def _outlined(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """An array like a member's. It must end where the member does, which is checksummed there."""
    with archive.open(name) as member:
        if np.lib.format.read_magic(member) != (1, 0):
            raise ValueError(f"{name} is another kind of array")
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        if member.tell() + math.prod(shape) * dtype.itemsize != archive.getinfo(name).file_size:
            raise ValueError(f"{name} is not of the size that it states")
    return np.broadcast_to(np.empty((), dtype), shape)


def check_shapes(kind: type, fields: dict[str, Any], **axes: int) -> None:
    """Refuse the fields of a dataclass unless its arrays are as annotated, on these `axes`."""
    for field in dataclasses.fields(kind):
        forms = [k for k in (field.type, *get_args(field.type)) if hasattr(k, "dim_str")]
        if not forms or (value := fields.get(field.name, field.default)) is None is field.default:
            continue
        names = forms[0].dim_str.split()
        for array in value.values() if isinstance(value, dict) else [value]:
            pairs = zip(names, array.shape, strict=False)
            agree = all(axes.setdefault(name, length) == length for name, length in pairs)
            if not agree or array.ndim != len(names) or array.dtype.kind not in "biuf":
                raise ValueError(f"its {field.name} is {array.dtype} of the shape {array.shape}")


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
    except (DchoiceError, ImportError):
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise DchoiceError(f"Cannot read {str(path)!r}: {error.strerror}.") from error
    except Exception as error:
        raise DchoiceError(
            f"{str(path)!r} is not a saved dchoice result, or is truncated or damaged ({error}). "
            "Restore it from a copy, or fit and save again."
        ) from error
