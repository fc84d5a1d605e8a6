"""Runs Warp kernels on torch tensors, without copies.

Beyond Warp's documented interface, this assumes that:
- a struct lists its fields in order in `vars`;
- a kernel has its `module`, with its `options`;
- a launch takes an array as an `array_t`;
- two threads may load different modules at once;
- its library has a policy of restoring the current CUDA context, which Python does not bind;
- its default cache is where its copy of `appdirs` says;
- views of one type differ only in their `ptr`, `shape`, `size` and `capacity`;
- an array accepts a further attribute, which keeps its tensor alive.
"""

import ctypes
import logging
import os
import tempfile
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import torch
import warp as wp
from torch import Tensor
from warp._src import context
from warp._src.thirdparty.appdirs import user_cache_dir
from warp._src.types import array_t

from latgen.native import caches
from latgen.native.devices import check_cpu, warp_device
from latgen.native.direct_calls import DirectKernel

_log = logging.getLogger(__name__)
_CPU = torch.device("cpu")
_PATIENCE_SECONDS = 3.0  # loading from the cache takes less
_NO_DRIVER = b"Could not find or load the NVIDIA CUDA driver"

_configuring = threading.Lock()  # Warp's settings are the whole process's
_has_started = threading.Event()
_loaded: set[tuple[Any, torch.device, int]] = set()
_module_locks: dict[Any, threading.Lock] = {}
_direct_kernels: dict[Any, DirectKernel] = {}
_wanted_soon: deque[Any] = deque()


def start() -> None:
    """Start Warp without its greeting, which would land among results on standard output, and with
    a cache that can be written."""
    if _has_started.is_set():
        return
    with _configuring:
        if _has_started.is_set():
            return
        wp.config.log_level = max(wp.config.log_level, wp.LOG_WARNING)
        wp.config.cuda_output = wp.config.cuda_output or "cubin"  # what is compiled ahead of time
        if wp.config.kernel_cache_dir is None:
            default = Path(user_cache_dir("warp", "NVIDIA"))
            wp.config.kernel_cache_dir = str(caches.usable_folder("WARP_CACHE_PATH", default))
        with _without_notice_of_no_driver():
            wp.init()
        # Or a launch on cuda:1 would leave that device current, and torch's next tensor go there.
        context.runtime.core.wp_cuda_set_context_restore_policy(ctypes.c_bool(True))
        _has_started.set()


@contextmanager
def _without_notice_of_no_driver() -> Iterator[None]:
    """Warp writes it from C, even on a machine with no GPU. All other lines are passed on."""
    with ExitStack() as stack:
        with suppress(OSError):  # standard error may be closed
            standard_error = stack.enter_context(open(os.dup(2), "wb"))
            held = stack.enter_context(tempfile.TemporaryFile())

            @stack.callback
            def restore() -> None:
                os.dup2(standard_error.fileno(), 2)
                held.seek(0)
                standard_error.writelines(
                    line for line in held if _NO_DRIVER not in line or torch.cuda.is_available()
                )

            os.dup2(held.fileno(), 2)
        yield


def view(tensor: Tensor, dtype: Any) -> Any:
    """A contiguous tensor as a flat Warp array; each row of a table is one struct.

    The array keeps the tensor alive.
    """
    start()
    if not tensor.is_contiguous():
        raise ValueError("only contiguous tensors can be viewed as Warp arrays")
    capacity = tensor.numel() * tensor.element_size()
    size = capacity // _size_of(dtype)
    array: Any
    if size == 0:
        return wp.empty(0, dtype=dtype, device=warp_device(tensor.device))
    if tensor.device.type == "cpu":  # a copy is several times quicker to make than a new array
        array = object.__new__(wp.array)
        own = dict(ptr=tensor.data_ptr(), shape=(size,), size=size, capacity=capacity)
        array.__dict__ = _cpu_array_attributes(dtype) | own
    else:
        device = warp_device(tensor.device)
        array = wp.array(ptr=tensor.data_ptr(), dtype=dtype, shape=(size,), device=device)
    array.owner_tensor = tensor
    return array


@cache
def _size_of(dtype: Any) -> int:
    return int(wp.types.type_size_in_bytes(dtype))


@cache
def _cpu_array_attributes(dtype: Any) -> dict[str, Any]:
    return dict(vars(wp.array(ptr=1, dtype=dtype, shape=(1,), device="cpu")))


def views(tensors: list[Tensor]) -> list[Any]:
    """Vectors of scalars as Warp arrays. One that is written to must be contiguous already."""
    return [view(tensor.contiguous(), wp.dtype_from_torch(tensor.dtype)) for tensor in tensors]


def bare_view(tensor: Tensor) -> Any:
    """A contiguous tensor of scalars, for a prepared launch's `set_param_at_index_from_ctype`. This
    is quicker than `view`, but the caller must keep the tensor alive."""
    return array_t(tensor.data_ptr(), 0, 1, (tensor.numel(),), (tensor.element_size(),))


def columns(struct: Any) -> int:
    """How many int32 columns a table of this Warp struct has."""
    return _size_of(struct) // 4


def fields(struct: Any) -> dict[str, Any]:
    """A Warp struct's fields in order, with their types."""
    return {name: variable.type for name, variable in struct.vars.items()}


def column(struct: Any, field: str) -> int:
    """The column of a field, in a struct whose fields all have 32 bits."""
    return list(fields(struct)).index(field)


def launch(
    kernel: Any,
    threads: int | tuple[int, int],
    arguments: list[Any],
    device: torch.device,
    *,
    block_dim: int | None = None,
    has_barriers: bool = False,
) -> None:
    """Run a kernel, in order with torch's own work on the device."""
    prepared = prepare(
        kernel,
        threads,
        arguments,
        device,
        block_dim=block_dim,
        has_barriers=has_barriers,
        is_fixed=True,
    )
    if prepared is not None:
        prepared.launch(stream=current_stream(device))


def prepare(
    kernel: Any,
    threads: int | tuple[int, int],
    arguments: list[Any],
    device: torch.device,
    *,
    block_dim: int | None = None,
    has_barriers: bool = False,
    is_fixed: bool = False,
) -> Any:
    """A launch with its arguments packed, to be run many times; None if it has no threads.

    On a GPU, a block has `block_dim` threads. The default is the module's option of that name,
    which is also what is compiled ahead of time. A CPU runs one thread after another, but for a
    kernel that `has_barriers` it runs each block's threads as fibers. A launch that `is_fixed`
    is quicker to make, but can only be run and not altered.
    """
    may_be_direct = is_fixed and device.type == "cpu" and not has_barriers
    if may_be_direct and isinstance(threads, int) and (direct := _direct_kernels.get(kernel)):
        call = direct.prepare(threads, arguments)
        if call is not None:
            return call
    start()
    target = warp_device(device)
    block_dim = block_dim or kernel.module.options["block_dim"]
    if target.is_cpu and not has_barriers:
        block_dim = 1
    if (kernel.module, device, block_dim) not in _loaded:
        _load(kernel.module, device, block_dim)
    with _allowing_blocks():
        recorded = wp.launch(
            kernel, threads, arguments, device=target, block_dim=block_dim, record_cmd=True
        )
    if may_be_direct and isinstance(threads, int) and recorded and kernel not in _direct_kernels:
        _direct_kernels[kernel] = DirectKernel(recorded, arguments)
    return recorded


def load_in_background(names: Sequence[str]) -> None:
    """Start to load these modules for the CPU, in order. Their kernels must have no barriers. A
    thread that would wait for one of them takes on the others meanwhile."""
    start()
    _wanted_soon.extend(map(wp.get_module, names))
    # It is no daemon, because a process that ends while the compiler runs may crash.
    threading.Thread(target=_load_wanted, name="latgen-compiler").start()


def _load_wanted() -> None:
    while threading.main_thread().is_alive():
        try:
            module = _wanted_soon.popleft()
        except IndexError:
            return
        with suppress(Exception):  # whoever launches it will meet the fault again
            _load_alone(module, _CPU, 1)


def _load(module: Any, device: torch.device, block_dim: int) -> None:
    if _lock_of(module).locked():
        _load_wanted()
    if block_dim == 1:
        _load_alone(module, device, block_dim)
    else:
        with _allowing_blocks():
            _load_alone(module, device, block_dim)


def _load_alone(module: Any, device: torch.device, block_dim: int) -> None:
    with _lock_of(module):
        if (module, device, block_dim) in _loaded:
            return
        if device.type == "cpu":
            check_cpu()
        notice = f"compiling {module.name} for {device}; later runs load it from the cache"
        timer = threading.Timer(_PATIENCE_SECONDS, _log.info, [notice])
        timer.start()
        try:
            wp.load_module(module, warp_device(device), block_dim=block_dim)
        finally:
            timer.cancel()
        _loaded.add((module, device, block_dim))


def _lock_of(module: Any) -> threading.Lock:
    return _module_locks.setdefault(module, threading.Lock())


@contextmanager
def _allowing_blocks() -> Iterator[None]:
    with _configuring:
        users_setting, wp.config.enable_cpu_blocks = wp.config.enable_cpu_blocks, True
        try:
            yield
        finally:
            wp.config.enable_cpu_blocks = users_setting


def current_stream(device: torch.device) -> Any:
    return wp.stream_from_torch(device) if device.type == "cuda" else None
