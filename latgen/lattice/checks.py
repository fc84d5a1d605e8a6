"""What a lattice from a file must satisfy before any kernel sees it."""

import math

import torch

from latgen.fsa.fsa import check_splits
from latgen.lattice.base import WRITTEN, LatticeBase


def check_lattice(lattice: LatticeBase) -> None:
    """Raises ValueError unless the parts fit together."""
    lattice.fsa.check()
    arcs, states = len(lattice.fsa.arcs), len(lattice.fsa.arc_splits) - 1
    shapes = {
        "acoustic": (arcs,),
        "lm": (arcs,),
        "frames": (arcs, 2),
        "state_frames": (states,),
    }
    for name, shape in shapes.items():
        if getattr(lattice, name) is not None and getattr(lattice, name).shape != shape:
            raise ValueError(f"{name} must have the shape {list(shape)}")
    if any(x.shape[:1] != (arcs,) for x in lattice.attributes.values()):
        raise ValueError("an attribute must have one value per arc")
    if not len(lattice.ids) == len(lattice.partial) == len(lattice):
        raise ValueError("every lattice needs one id and one partial flag")
    if (lattice.fsa.labels >= len(lattice.words)).any():
        raise ValueError("a label is not among the words")
    if (forms := lattice.attributes.get(WRITTEN)) is not None:
        is_listed = (forms >= 0) & (forms < len(lattice.written_forms))
        if forms.dtype != torch.int32 or forms.dim() != 1 or not is_listed.all():
            raise ValueError("a written form is not among those listed")
    texts = (*lattice.ids, *lattice.written_forms)
    texts += lattice.alignment.tokens if lattice.alignment else ()
    if lattice.word_boundary == "" or not all(
        isinstance(x, str)
        for x in (*texts, "" if lattice.word_boundary is None else lattice.word_boundary)
    ):
        raise ValueError("ids, tokens, written forms and the word boundary must be text")
    numbers = (
        *vars(lattice.scales).values(),
        0 if lattice.frame_seconds is None else lattice.frame_seconds,
        0 if lattice.posterior_scale is None else lattice.posterior_scale,
    )
    if not all(math.isfinite(x) for x in numbers):
        raise ValueError("the scales and the frame length must be finite numbers")
    if not all(
        x.is_floating_point() and not x.isnan().any() for x in (lattice.acoustic, lattice.lm)
    ):
        raise ValueError("scores must be floats, and not NaN")
    if any(
        x is not None and x.dtype != torch.int32 for x in (lattice.frames, lattice.state_frames)
    ):
        raise ValueError("times must be int32")
    if lattice.alignment:
        spans, tokens = lattice.alignment.spans, lattice.alignment.tokens
        if (
            spans.dtype != torch.int32
            or spans.shape[1:] != (3,)
            or (tokens and ((spans[:, 0] < 0) | (spans[:, 0] >= len(tokens))).any())
        ):
            raise ValueError("the alignment's spans must be int32 rows of a token and two frames")
        check_splits("alignment splits", lattice.alignment.splits, len(lattice.alignment.spans))
        if len(lattice.alignment.splits) != arcs + 1:
            raise ValueError("the alignment must have one row per arc")
