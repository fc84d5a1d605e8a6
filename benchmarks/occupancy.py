"""Compiles the search's kernels for GPUs, and reports how many blocks fit on a multiprocessor."""

import argparse
import math
import struct
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import warp as wp

from benchmarks import pages
from latgen.native import warp_bridge
from latgen.search.core import trace_kernel
from latgen.search.ctc import parallel
from latgen.search.transducer import kernels as transducer

KERNELS = {
    "CTC: the whole search": parallel.search,
    "Transducer: `request`": transducer.request,
    "Transducer: `index_rows`": transducer.index_rows,
    "Transducer: `advance`": transducer.advance,
    "Traceback on its own": trace_kernel.trace_back,
}

# The limits of a multiprocessor (SM). The two architectures differ only in shared memory.
SHARED_BYTES = {80: 164 * 1024, 90: 228 * 1024}
_RESERVED_SHARED_BYTES = 1024  # for each block
_MOST_BLOCKS, _MOST_WARPS, _WARP_THREADS = 32, 64, 32
_PARTITIONS, _PARTITION_REGISTERS = 4, 16384
_REGISTER_UNIT = 256  # a warp gets a multiple of this

# Attributes in a cubin's section `.nv.info`. Each of these holds a symbol's index and a value.
_STACK_BYTES, _REGISTERS = 0x12, 0x2F
_SIZED_FORMAT = 4


class Resources(NamedTuple):
    registers: int  # of a thread
    stack_bytes: int  # of a thread, in local memory; spilled registers count
    shared_bytes: int  # of a block


class _Section(NamedTuple):
    size: int
    content: bytes


def blocks_per_sm(resources: Resources, block_threads: int, architecture: int) -> int:
    warps = math.ceil(block_threads / _WARP_THREADS)
    registers = math.ceil(resources.registers * _WARP_THREADS / _REGISTER_UNIT) * _REGISTER_UNIT
    fitting_warps = min(_PARTITIONS * (_PARTITION_REGISTERS // registers), _MOST_WARPS)
    by_memory = SHARED_BYTES[architecture] // (resources.shared_bytes + _RESERVED_SHARED_BYTES)
    return min(fitting_warps // warps, by_memory, _MOST_BLOCKS)


def read_resources(cubin: bytes) -> dict[str, Resources]:
    """What each kernel needs, by its symbol's name. A cubin is a 64-bit ELF file."""
    sections = _sections(cubin)
    names = [
        _string_at(sections[".strtab"].content, offset)
        for (offset,) in struct.iter_unpack("<I20x", sections[".symtab"].content)
    ]
    values: dict[int, dict[str, int]] = {_REGISTERS: {}, _STACK_BYTES: {}}
    for attribute, content in _attributes(sections[".nv.info"].content):
        if attribute in values:
            symbol, value = struct.unpack("<II", content)
            values[attribute][names[symbol]] = value
    resources = {}
    for name, stack_bytes in values[_STACK_BYTES].items():
        shared = sections.get(f".nv.shared.{name}")
        resources[name] = Resources(
            values[_REGISTERS][name], stack_bytes, shared.size if shared else 0
        )
    return resources


def _sections(elf: bytes) -> dict[str, _Section]:
    table, entry_bytes, count, names_index = struct.unpack_from("<Q10xHHH", elf, 0x28)
    headers = [struct.unpack_from("<I20xQQ", elf, table + i * entry_bytes) for i in range(count)]
    names_offset = headers[names_index][1]
    return {
        _string_at(elf, names_offset + name): _Section(size, elf[offset : offset + size])
        for name, offset, size in headers
    }


def _string_at(content: bytes, offset: int) -> str:
    return content[offset : content.index(0, offset)].decode()


def _attributes(content: bytes) -> Iterator[tuple[int, bytes]]:
    offset = 0
    while offset < len(content):
        kind, attribute, size = struct.unpack_from("<BBH", content, offset)
        size = size if kind == _SIZED_FORMAT else 0
        yield attribute, content[offset + 4 : offset + 4 + size]
        offset += 4 + size


def measure(kernel: wp.Kernel, architecture: int) -> Resources:
    """The kernel's module is compiled into Warp's cache, unless it is there already."""
    warp_bridge.start()
    (path,) = wp.compile_aot_module(kernel.module, arch=[architecture], use_ptx=False)
    resources = read_resources(Path(path).read_bytes())
    return resources[f"{kernel.get_mangled_name()}_cuda_kernel_forward"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.occupancy", description=__doc__)
    parser.add_argument("--out", type=Path, default=pages.RESULTS)
    args = parser.parse_args()
    rows = []
    for name, kernel in KERNELS.items():
        threads = kernel.module.options["block_dim"]
        for architecture in SHARED_BYTES:
            resources = measure(kernel, architecture)
            counts = threads, *resources, blocks_per_sm(resources, threads, architecture)
            rows.append([name, f"sm_{architecture}", *(f"{count:,}" for count in counts)])
    header = ["Kernel", "For", "Threads a block", "Registers a thread", "Stack bytes a thread"]
    header += ["Shared bytes a block", "Blocks per SM"]
    toolkit = ".".join(map(str, wp.get_cuda_toolkit_version()))
    summary = f"Compiled by Warp {version('warp-lang')}, with CUDA {toolkit}."
    args.out.mkdir(parents=True, exist_ok=True)
    pages.publish(args.out / "gpu.md", "occupancy", summary, pages.table(header, rows))


if __name__ == "__main__":
    main()
