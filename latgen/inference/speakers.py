"""Adapts latgen's own network to a speaker, from the recognizer's own words."""

from itertools import accumulate, islice

from torch import Tensor

from latgen.acoustic.adaptation import adapt
from latgen.acoustic.model import OwnModel
from latgen.errors import InputError
from latgen.formats.audio.sources import Source
from latgen.inference.pipeline import GROUP_SECONDS, Pipeline
from latgen.stopwatch import Stopwatch


def adapted_model(pipeline: Pipeline, sources: list[Source]) -> OwnModel:
    """It learns from the first ten minutes or so. Bad audio is passed over."""
    model = pipeline.family.model
    if not isinstance(model, OwnModel):
        raise InputError("only a bundle of latgen's own network can be adapted to a speaker")
    clips: list[Tensor] = []
    targets: list[list[int]] = []
    for group in pipeline.load_groups(sources, lambda error: None):
        lattice, sizes = pipeline.search(group, Stopwatch())
        lengths = (int(model.frame_samples) * frames for frames in lattice.lengths.tolist())
        for (_, samples), size in zip(group, sizes, strict=True):
            ends = list(accumulate(islice(lengths, size)))
            clips += samples.tensor_split(ends)[:-1]
        paths, alignment = lattice.best_path(), lattice.alignment
        assert alignment is not None
        targets += [alignment.select(paths[i].arcs).spans[:, 0].tolist() for i in range(len(paths))]
        if sum(map(len, clips)) >= GROUP_SECONDS * model.sample_rate:
            break
    return adapt(model, clips, targets)
