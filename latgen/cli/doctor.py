"""latgen doctor"""

import argparse
import os
import platform
from importlib import import_module
from typing import Any

import latgen
from latgen.cli import flags
from latgen.cli.console import DONE, FAILED, UsageError, start_kernels

# Import name -> the name that pip knows.
_PACKAGES = {
    "torch": "torch",
    "warp": "warp-lang",
    "numpy": "numpy",
    "numba": "numba",
    "kaldifst": "kaldifst",
    "kaldialign": "kaldialign",
    "sentencepiece": "sentencepiece",
    "soundfile": "soundfile",
    "soxr": "soxr",
    "safetensors": "safetensors",
    "yaml": "pyyaml",
    "tqdm": "tqdm",
}
_BENCHMARK_SECONDS = 600  # as much as `transcribe` takes in one batch


def register(commands: Any) -> None:
    parser = flags.add_command(commands, "doctor", "check the installation and each device", run)
    parser.add_argument(
        "--self-test",
        action="store_true",
        help="run every kernel on each device, and compare with the CPU",
    )
    parser.add_argument(
        "--benchmark",
        nargs="?",
        const=_BENCHMARK_SECONDS,
        type=flags.count,
        metavar="SECONDS",
        help="time each stage on each device, on so much synthetic input, and compare the words"
        " (default: %(const)s)",
    )
    parser.add_argument(
        "--compile-for",
        type=lambda text: [flags.count(part) for part in text.split(",")],
        metavar="ARCH,...",
        help="fill the kernel cache for GPUs that are not here, as in 80,90",
    )


def _show(name: str, value: object) -> None:
    print(f"{name:<14} {value}", flush=True)


def run(args: argparse.Namespace) -> int:
    _show("latgen", latgen.__version__)
    _show("python", f"{platform.python_version()} on {platform.system()} {platform.machine()}")
    _show("cores", os.cpu_count())
    loaded = [_check_package(module, package) for module, package in _PACKAGES.items()]
    if not all(loaded):
        return FAILED
    import torch
    import warp

    from latgen.diagnostics.self_test import kernel_modules, self_test, try_decoding

    start_kernels()
    _show("kernel cache", warp.config.kernel_cache_dir)
    gpus = [f"cuda:{i}" for i in range(torch.cuda.device_count())]
    _show_cuda_versions(torch, warp)
    _show_engine(torch.__version__, ["cpu", *gpus])
    status = DONE
    for name in ["cpu", *gpus]:
        try:
            try_decoding(torch.device(name))
            _show(name, "ok: compiled a graph and decoded a test utterance")
        except Exception as error:  # whatever it is, the report should hold it
            _show(name, f"FAILED: {error}")
            status = FAILED
        for check, fault in self_test(torch.device(name)) if args.self_test else ():
            _show(name, f"FAILED: {check}: {fault}" if fault else f"ok: {check}")
            status = FAILED if fault else status
    if args.compile_for:
        if unknown := sorted(set(args.compile_for) - set(warp.get_cuda_supported_archs())):
            raise UsageError(f"--compile-for: Warp knows no architecture {unknown[0]}")
        for module in kernel_modules():
            warp.compile_aot_module(module, arch=args.compile_for, use_ptx=False)
        _show("compiled for", ", ".join(f"sm_{arch}" for arch in args.compile_for))
    if not gpus:
        reason = "torch sees no GPU" if torch.version.cuda else "this torch is built for CPUs only"
        _show("cuda", f"not available: {reason}")
    if args.benchmark:
        from latgen.cli.benchmark import print_benchmark

        status = status if print_benchmark(["cpu", *gpus], args.benchmark) else FAILED
    return status


def _show_cuda_versions(torch: Any, warp: Any) -> None:
    def dotted(version: tuple[int, int] | None) -> str:
        return ".".join(map(str, version)) if version else "none"

    _show(
        "CUDA versions",
        f"torch's {torch.version.cuda or 'none'}, Warp's {dotted(warp.get_cuda_toolkit_version())},"
        f" the driver's {dotted(warp.get_cuda_driver_version())}",
    )


def _show_engine(torch_version: str, devices: list[str]) -> None:
    from latgen.fsa import engine

    for device in devices:
        _show(
            "engine", f"{engine.engine_name(device)} runs compose, intersect and prune on {device}"
        )
    k2, reason = engine.load_k2()
    if k2 is None:
        _show("k2", f"optional; {reason}. Each build fits one torch, and PyPI's needs 1.13.1.")
        _show(
            "",
            f"Take the wheel for torch {torch_version} and Python {platform.python_version()} from",
        )
        _show("", "https://k2-fsa.github.io/k2/installation/from_wheels.html")
    else:
        version = getattr(k2, "__dev_version__", "of an unknown version")
        _show("k2", f"{version}, built {'with CUDA' if k2.with_cuda else 'for CPUs only'}")


def _check_package(module: str, package: str) -> bool:
    try:
        _show(package, getattr(import_module(module), "__version__", "installed"))
    except Exception as error:  # a broken binary package can raise anything
        _show(package, f"FAILED: {error}; try: pip install --force-reinstall {package}")
        return False
    return True
