"""Moves whole FSTs between flat arrays and kaldifst, which offers only per-arc calls and files."""

import struct
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import kaldifst
import numpy as np

# OpenFst's const format, version 2: unaligned, so the tables follow the header directly.
_SIGNATURE = struct.pack("<ii5si8si", 2125659606, 5, b"const", 8, b"standard", 2)
_HEADER = struct.Struct("<iQqqq")  # flags, properties, start, states, arcs
_EXPANDED = 1  # the one property that we claim; OpenFst works out the others
CONST_STATE = np.dtype([("cost", "<f4"), ("first", "<u4"), ("arcs", "<u4"), ("epsilons", "<u4", 2)])
CONST_ARC = np.dtype([("input", "<i4"), ("output", "<i4"), ("cost", "<f4"), ("destination", "<i4")])


class FlatFst(NamedTuple):
    """Scores are natural logs, higher is better. Arrays are [arcs], but `finals` is [states]."""

    start: int
    finals: np.ndarray
    sources: np.ndarray
    destinations: np.ndarray
    inputs: np.ndarray
    outputs: np.ndarray
    scores: np.ndarray


def extended(fst: FlatFst, finals: Sequence[float], arcs: Sequence[Sequence[Any]]) -> FlatFst:
    """With more states, and more arcs as (source, destination, input, output, score)."""
    columns = zip(*arcs, strict=True) if arcs else [()] * len(fst[2:])
    joined = (
        np.r_[old, np.array(new, old.dtype)] for old, new in zip(fst[2:], columns, strict=True)
    )
    return FlatFst(fst.start, np.r_[fst.finals, np.array(finals, np.float32)], *joined)


def with_arc_rows(fst: FlatFst, rows: Sequence[Sequence[Any]]) -> FlatFst:
    """As `extended`, but each row is many arcs: its fields are arrays, or one value for all."""
    columns = zip(fst[2:], *(np.broadcast_arrays(*row) for row in rows), strict=True)
    joined = (np.concatenate(parts, dtype=parts[0].dtype, casting="unsafe") for parts in columns)
    return FlatFst(fst.start, fst.finals, *joined)


def to_kaldifst(fst: FlatFst) -> Any:
    size = len(fst.finals)
    states = np.zeros(size, CONST_STATE)
    states["cost"], states["arcs"] = -fst.finals, np.bincount(fst.sources, minlength=size)
    states["first"] = states["arcs"].cumsum() - states["arcs"]
    for side, labels in enumerate((fst.inputs, fst.outputs)):
        states["epsilons"][:, side] = np.bincount(fst.sources[labels == 0], minlength=size)
    arcs = np.empty(len(fst.sources), CONST_ARC)
    arcs["input"], arcs["output"] = fst.inputs, fst.outputs
    arcs["cost"], arcs["destination"] = -fst.scores, fst.destinations
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "fst")
        with open(path, "wb") as stream:
            stream.write(_SIGNATURE + _HEADER.pack(0, _EXPANDED, fst.start, size, len(arcs)))
            states.tofile(stream)
            arcs[np.argsort(fst.sources, kind="stable")].tofile(stream)
        return kaldifst.StdVectorFst(kaldifst.StdConstFst.read(str(path)))


def from_kaldifst(fst: Any) -> FlatFst:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "fst")
        if not kaldifst.StdConstFst(fst).write(str(path)):
            raise OSError(f"cannot write a temporary FST in {folder}")
        with open(path, "rb") as stream:
            signature, header = stream.read(len(_SIGNATURE)), stream.read(_HEADER.size)
            flags, _, start, num_states, num_arcs = _HEADER.unpack(header)
            if signature != _SIGNATURE or flags:
                raise RuntimeError("kaldifst wrote an FST in an unexpected layout")
            states = np.fromfile(stream, CONST_STATE, num_states)
            arcs = np.fromfile(stream, CONST_ARC, num_arcs)
    sources = np.repeat(np.arange(num_states, dtype=np.int32), states["arcs"])
    labels = arcs["input"], arcs["output"]
    return FlatFst(start, -states["cost"], sources, arcs["destination"], *labels, -arcs["cost"])
