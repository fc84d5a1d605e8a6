"""Finds Warp's device for torch's, and says why where Warp cannot use a GPU that torch can.

This assumes that Warp compiles for F16C on every x86 CPU, and keeps a list of the CPU's features.
"""

import platform
from typing import Any

import torch
import warp as wp
from warp._src import context

from latgen.errors import InputError

_FIRST_DRIVERS = {12: 525, 13: 580}  # of NVIDIA's series, by CUDA's major version
_OTHER_BUILDS = "Warp's builds for other versions of CUDA are among its releases on GitHub"


def warp_device(device: torch.device) -> Any:
    """Warp must have started."""
    try:
        found = wp.device_from_torch(device)
    except IndexError:
        raise InputError(f"torch sees {device}, but Warp does not: {_obstacle()}") from None
    if found.is_cuda and found.arch < (oldest := min(wp.get_cuda_supported_archs(), default=0)):
        raise InputError(
            f"{device} is an sm_{found.arch} GPU, and this Warp needs sm_{oldest} or later;"
            f" {_OTHER_BUILDS}"
        )
    return found


def check_cpu() -> None:
    """Refuses a CPU on which a kernel would be an illegal instruction. Warp must have started."""
    features = context._get_cpu_feature_set()  # empty if they cannot be found out
    is_x86 = platform.machine().lower() in ("x86_64", "amd64")
    # F16C brings AVX's encoding of all instructions with it, and latgen's kernels need no more.
    if is_x86 and features and "avx" not in features:
        raise InputError(
            "this CPU has no AVX, which the kernels that Warp compiles need. A virtual machine may"
            " only hide it: give it the host's type of CPU. On a Mac, use a Python for arm64"
        )


def _obstacle() -> str:
    toolkit, driver = wp.get_cuda_toolkit_version(), wp.get_cuda_driver_version()
    if torch.version.hip:
        return "this torch is built for ROCm, and Warp runs only on NVIDIA's GPUs"
    if toolkit is None:
        return "this Warp is built without CUDA"
    series = _FIRST_DRIVERS.get(toolkit[0])
    need = f"it is built for CUDA {toolkit[0]}"
    need += f", which needs NVIDIA's driver {series} or later" if series else ""
    if driver is None:
        return f"{need}, and it could start no driver"
    if driver[0] < toolkit[0]:
        return (
            f"{need}, and this driver is for CUDA {driver[0]}.{driver[1]}. Update the driver, or"
            f" change Warp: {_OTHER_BUILDS}"
        )
    return (
        f"it found {wp.get_cuda_device_count()} GPUs when it started; set CUDA_VISIBLE_DEVICES"
        " before Python starts"
    )
