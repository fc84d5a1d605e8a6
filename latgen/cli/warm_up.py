"""Compiles the shipped recognizer's kernels while its graph is unpacked, in a first run."""

import torch

from latgen.consensus import kernels as consensus_kernels
from latgen.fsa import kernels as fsa_kernels
from latgen.lm import byte_kernels, neural_kernels
from latgen.native import acoustic_steps, warp_bridge
from latgen.rescore import kernels as rescore_kernels
from latgen.search.ctc import serial


def warm_up(model: object, device: torch.device, rescores: bool) -> None:
    """`model` is as for `Recognizer.load`. Others may need other kernels, so they get none."""
    if model not in (None, "default") or device.type != "cpu":
        return
    modules = [serial, acoustic_steps, fsa_kernels, consensus_kernels]  # the slowest is first
    modules += [rescore_kernels, neural_kernels, byte_kernels] if rescores else []
    warp_bridge.load_in_background([module.__name__ for module in modules])
