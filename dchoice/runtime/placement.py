"""Choose between the CPU and an accelerator by the amount of work."""

import contextlib
from typing import TypeAlias

import jax

from dchoice.errors import DchoiceError, unknown
from dchoice.runtime.plans import forced
from dchoice.runtime.settings import devices

# A kind of device, or one device.
Device: TypeAlias = str | jax.Device | None
# The elements of one evaluation from which a few fits of ten parameters repay a GPU's compilation.
# Below that, a CPU takes a few seconds, and its quick forms compile little or nothing.
WORTH_AN_ACCELERATOR = 5e7
# A fit goes through its elements about so many times.
PASSES = 30
_PLATFORMS = ("cpu", "gpu", "tpu")


def placed(device: Device, work: float) -> contextlib.AbstractContextManager:
    """Compute on the user's `device`; without one, on the CPU if there is little `work`.

    A device that was set by `jax.default_device` is the user's choice too.
    """
    if device is not None:
        return jax.default_device(_checked(device))
    is_open = jax.config.values["jax_default_device"] is None and forced.value is None
    if is_open and work < WORTH_AN_ACCELERATOR and devices()[0].platform != "cpu":
        return on_host()
    return contextlib.nullcontext()


def on_host() -> contextlib.AbstractContextManager:
    """Compute on the CPU, unless JAX was started without it."""
    return jax.default_device("cpu") if _has("cpu") else contextlib.nullcontext()


def fit_work(elements: float, parameters: int) -> float:
    """The `work` of a fit, from that of one evaluation. More parameters take more steps."""
    return elements * max(1, parameters / 10)


def device_name() -> str:
    """That of the device in use, for a result's diagnostics: "cpu", or the name of a card."""
    device = devices()[0]
    return "cpu" if device.platform == "cpu" else device.device_kind


def _checked(device: str | jax.Device) -> str | jax.Device:
    if isinstance(device, jax.Device):
        return device
    if not isinstance(device, str):
        raise DchoiceError(
            f"`device` must be 'cpu', 'gpu', 'tpu' or one of jax.devices(), not {device!r}. To "
            "share a fit between several, give their number as `devices`."
        )
    if device not in _PLATFORMS:
        is_card = device.casefold().startswith(("cuda", "rocm"))
        raise unknown("`device`", device, _PLATFORMS, "For that card, write 'gpu'." * is_card)
    if not _has(device):
        remedy = {"cpu": "Add it to JAX_PLATFORMS", "gpu": "Install the `cuda13` or `cuda` extra"}
        raise DchoiceError(
            f"`device` is {device!r}, and JAX has none here. "
            f"{remedy.get(device, 'Install the `tpu` extra')}, or leave `device` out; "
            "`dchoice info` shows what there is."
        )
    return device


def _has(platform: str) -> bool:
    try:
        return bool(jax.local_devices(backend=platform))
    except RuntimeError:
        return False
