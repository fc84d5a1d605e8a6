"""Decodes files of emissions batch by batch. A bad utterance or file fails alone."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice

import torch

from latgen.errors import InputError, StrPath
from latgen.formats.emissions.files import read_utterances
from latgen.graph.hotwords import Hotwords
from latgen.lattice import Paths
from latgen.passes.pruning import pruned_by_engine
from latgen.search import Decoder
from latgen.search.chunked import decode_in_chunks


@dataclass
class Statistics:
    utterances: int = 0
    failed: int = 0
    partial: int = 0
    frames: int = 0
    lattice_arcs: int = 0
    search_seconds: float = 0.0  # from emissions in memory to words and lattices in memory


def decode_files(
    decoder: Decoder,
    sources: Sequence[StrPath],
    batch_size: int,
    statistics: Statistics,
    on_error: Callable[[str], object],
    hotwords: Hotwords = (),
    chunk_frames: int | None = None,
) -> Iterator[Paths]:
    """Each batch's best paths, which hold its lattices, in the files' order."""

    def fail(message: str) -> None:
        statistics.failed += 1
        on_error(message)

    utterances = read_utterances(sources, fail)
    is_warm = False
    while batch := list(islice(utterances, batch_size)):
        if not is_warm:  # loading the kernels is no part of the search
            decoder(
                torch.zeros(1, 0, len(decoder.graph.tokens.names)), hotwords=hotwords
            ).best_path()
            is_warm = True
        names = [name for _, name, _ in batch]
        errors: list[InputError] = []
        started = time.perf_counter()
        search = partial(decode_in_chunks, decoder, chunk_frames) if chunk_frames else decoder
        lattice = search(
            [x for _, _, x in batch], ids=names, hotwords=hotwords, on_error=errors.append
        )
        lattice = pruned_by_engine(lattice, decoder.options.lattice_beam)
        paths = lattice.best_path()
        statistics.utterances += len(paths.texts)
        statistics.search_seconds += time.perf_counter() - started

        done = set(lattice.ids)
        for file, error in zip(
            (f for f, name, _ in batch if name not in done), errors, strict=True
        ):
            fail(f"{file}: {error}")
        statistics.frames += sum(len(scores) for _, name, scores in batch if name in done)
        statistics.partial += sum(lattice.partial)
        statistics.lattice_arcs += lattice.num_arcs
        yield paths
