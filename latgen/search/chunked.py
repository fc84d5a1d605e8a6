"""Decodes whole utterances through streams, to show what a stream would give."""

from collections.abc import Callable, Sequence

from torch import Tensor

from latgen.errors import InputError
from latgen.graph.hotwords import Hotwords
from latgen.lattice import Lattice
from latgen.lattice.combining import concatenate
from latgen.search.ctc.emissions import check_shape
from latgen.search.decoder import Decoder


def decode_in_chunks(
    decoder: Decoder,
    chunk_frames: int,
    utterances: Sequence[Tensor],
    *,
    ids: Sequence[str],
    hotwords: Hotwords,
    on_error: Callable[[InputError], object],
) -> Lattice:
    """As `Decoder.forward`, through a stream for each utterance. Endpoints are not acted on."""
    streams, errors = {}, dict[str, InputError]()
    for name, scores in zip(ids, utterances, strict=True):
        try:
            check_shape(decoder._fit(scores), len(decoder.graph.tokens.names))
            chunks = scores.split(chunk_frames) if len(scores) else ()
            streams[decoder.stream(id=name, hotwords=hotwords)] = chunks
        except InputError as error:
            errors[name] = InputError(f"utterance {name} {error.cause}")
    for place in range(max(map(len, streams.values()), default=0)):
        going = [x for x, chunks in streams.items() if place < len(chunks) and x.id not in errors]
        for stream in going:
            try:
                stream.feed(streams[stream][place])
            except InputError as error:
                errors[stream.id] = error
        decoder.advance(going)
    for name in filter(errors.__contains__, ids):
        on_error(errors[name])
    lattices = [stream.finish() for stream in streams if stream.id not in errors]
    return concatenate(lattices) if lattices else decoder([])
