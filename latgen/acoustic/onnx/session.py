"""One ONNX file in onnxruntime."""

import logging
import re
from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from latgen.errors import InputError, StrPath, first_line
from latgen.inputs import note_inputs

_log = logging.getLogger(__name__)

_CPU, _CUDA = "CPUExecutionProvider", "CUDAExecutionProvider"
_FATAL_ONLY = 4  # onnxruntime would print each error as well as raise it
_DTYPES = {
    "tensor(float)": np.float32,
    "tensor(float16)": np.float16,
    "tensor(int32)": np.int32,
    "tensor(int64)": np.int64,
    "tensor(bool)": np.bool_,
}
_ERROR_CODE = re.compile(r"\[ONNXRuntimeError\] : \d+ : \w+ : ")


def import_extra(package: str, model: StrPath | None = None) -> Any:
    try:
        return import_module(package)
    except (ImportError, OSError) as error:
        cause = f"an ONNX model needs {package}, which does not load ({first_line(error)})"
        raise InputError(f"{cause}; pip install 'latgen[onnx]'", model) from None


class Session(nn.Module):
    """Inputs and outputs go by position, since their names vary between exports. The module follows
    `.to(device)`, and has as many threads as torch had when it was made."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path, self.device = path, torch.device("cpu")
        note_inputs(path)
        self._runtime = import_extra("onnxruntime", path)
        self._threads, self._takes_chunks = torch.get_num_threads(), False
        self._open([_CPU])
        self.metadata: dict[str, str] = dict(self._session.get_modelmeta().custom_metadata_map)
        inputs = self._session.get_inputs()
        self.input_names: list[str] = [x.name for x in inputs]
        self.output_names: list[str] = [x.name for x in self._session.get_outputs()]
        # None stands for an axis of any size.
        self.input_shapes: list[list[int | None]] = [
            [size if isinstance(size, int) and size >= 0 else None for size in x.shape]
            for x in inputs
        ]
        self._dtypes = [_DTYPES.get(x.type) for x in inputs]

    def run(self, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
        feed = {
            name: np.ascontiguousarray(array, dtype)
            for name, array, dtype in zip(self.input_names, inputs, self._dtypes, strict=True)
        }
        return self._call(self._session.run, self.output_names, feed)

    @property
    def runs_on_cpu(self) -> bool:
        return self._providers == [_CPU]

    def bind(
        self, inputs: Sequence[np.ndarray], outputs: Sequence[np.ndarray]
    ) -> Callable[[], object]:
        """A run that reads and writes these arrays in place, which the caller must keep alive. It
        is only for the CPU: another provider would copy the inputs once, now."""
        binding = self._session.io_binding()
        for name, x in zip(self.input_names, inputs, strict=True):
            binding.bind_input(name, "cpu", 0, x.dtype.type, x.shape, x.ctypes.data)
        for name, x in zip(self.output_names, outputs, strict=True):
            binding.bind_output(name, "cpu", 0, x.dtype.type, x.shape, x.ctypes.data)
        return partial(self._call, self._session.run_with_iobinding, binding)

    def zeros(self, index: int) -> np.ndarray:
        """An input that is all zeros, for a batch of one."""
        shape = [1 if size is None else size for size in self.input_shapes[index]]
        return np.zeros(shape, self._dtypes[index])

    def tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(array, np.float32)).to(self.device)

    def tune_for_chunks(self) -> None:
        """For many calls on inputs that are too small to share between threads."""
        self._threads, self._takes_chunks = 1, True
        self._open(self._providers)

    def _call(self, method: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return method(*arguments)
        except Exception as error:  # onnxruntime's errors share no base class
            raise InputError(f"fails in onnxruntime: {_cause(error)}", self.path) from None

    def _open(self, providers: list[Any]) -> None:
        options = self._runtime.SessionOptions()
        options.intra_op_num_threads, options.inter_op_num_threads = self._threads, 1
        options.log_severity_level = _FATAL_ONLY
        # Threads that spin between calls would take the cores from the search.
        options.add_session_config_entry("session.intra_op.allow_spinning", "0")
        if self._takes_chunks:  # both are faster on a streaming Zipformer, with the same bits
            options.enable_mem_reuse = False
            options.execution_order = self._runtime.ExecutionOrder.PRIORITY_BASED
        try:
            self._session = self._runtime.InferenceSession(
                str(self.path), options, providers, enable_fallback=False
            )
        except Exception as error:
            raise InputError(f"does not load in onnxruntime: {_cause(error)}", self.path) from None
        self._providers = providers

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> "Session":
        """torch moves a module by this method, whichever of `to`, `cuda` and `cpu` was called."""
        self._move(fn(torch.zeros(0, device=self.device)).device)
        return self

    def _move(self, device: torch.device) -> None:
        providers: list[Any] = [_CPU]
        if device.type == "cuda" and _CUDA in self._runtime.get_available_providers():
            # By default cuDNN times all its algorithms again for each new length of input.
            options = {"device_id": device.index or 0, "cudnn_conv_algo_search": "HEURISTIC"}
            providers.insert(0, (_CUDA, options))
        if providers != self._providers:
            self._open(providers)
        is_new, self.device = device != self.device, device
        if is_new and device.type == "cuda" and _CUDA not in self._session.get_providers():
            _log.warning(
                f"{self.path}: runs on the CPU, since this onnxruntime cannot use CUDA;"
                " install onnxruntime-gpu in its place"
            )


def _cause(error: Exception) -> str:
    return first_line(RuntimeError(_ERROR_CODE.sub("", " ".join(str(error).split()))))
