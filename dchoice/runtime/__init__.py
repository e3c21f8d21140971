"""Devices, precision, threads, batches and compilation. It knows no statistics."""

from dchoice.runtime.compilation import compiled
from dchoice.runtime.plans import map_rows, plan
from dchoice.runtime.settings import (
    beside,
    confined,
    devices,
    devices_for,
    in_precision,
    is_confined,
    is_traced,
    precision,
    working_dtype,
)
from dchoice.runtime.threads import (
    fill_in_slices,
    in_background,
    in_thread,
    map_in_threads,
    thread_count,
)

__all__ = [
    "beside",
    "compiled",
    "confined",
    "devices",
    "devices_for",
    "fill_in_slices",
    "in_background",
    "in_precision",
    "in_thread",
    "is_confined",
    "is_traced",
    "map_in_threads",
    "map_rows",
    "plan",
    "precision",
    "thread_count",
    "working_dtype",
]
