"""`dchoice info`."""

import argparse
import platform
from importlib import metadata

import jax

import dchoice as dc
from dchoice import runtime

_PACKAGES = ("jax", "jaxlib", "numpy", "pandas", "numpyro", "matplotlib", "arviz", "distributed")


def facts() -> dict[str, str]:
    """The devices, the precision and the versions."""
    devices = runtime.devices()
    is_accelerator, memory = runtime.plan()
    report = {
        "dchoice": dc.__version__,
        "Python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        "backend": jax.default_backend(),
        "devices": ", ".join(f"{device} ({device.device_kind})" for device in devices),
        "threads": str(runtime.core_count()),
        "plan": "accelerator" if is_accelerator else "CPU",
        "device memory": f"{memory / 2**30:.1f} GB" if is_accelerator else "that of the host",
        "precision": f"float64 in fits by default; JAX's own is {runtime.working_dtype()}",
    }
    for name in _PACKAGES:
        try:
            report[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            report[name] = "not installed"
    return report


def run(_: argparse.Namespace) -> int:
    """Print them."""
    for name, value in facts().items():
        print(f"{name + ':':<15}{value}")
    return 0
