"""Devices, precision, threads, batches and compilation. It knows no statistics."""

from dchoice.runtime.compilation import compiled
from dchoice.runtime.placement import PASSES, Device, device_name, fit_work, on_host, placed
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
    check_wanted,
    core_count,
    fill_in_slices,
    in_background,
    in_thread,
    map_in_threads,
    map_on_cores,
    thread_count,
)
