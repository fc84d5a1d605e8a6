"""What the HTML page shows of each lattice."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping

from latgen.consensus.pivot import confusion_network, default_scale
from latgen.errors import InputError, describe, examples
from latgen.formats.audio.sources import Source
from latgen.formats.report.page import AUDIO_RATE, Section
from latgen.lattice import Lattice, drawing
from latgen.lm.word_forms import fold_case
from latgen.metrics.alignment import Token, align
from latgen.metrics.word_errors import Transcripts

_log = logging.getLogger(__name__)


def sections_of(
    lattices: Iterable[Lattice],
    scale: float | None,
    references: Transcripts | None,
    audio: Mapping[str, Source] | None,
    on_error: Callable[[str], object],
    *,
    uses_consensus: bool = False,
) -> Iterator[Section]:
    """The transcript is the best path, or the consensus. An utterance whose audio is bad is shown
    without it."""
    lacking: dict[str, list[str]] = {"reference": [], "audio": []}
    for lattice in lattices:
        own_scale = default_scale(lattice) if scale is None else scale
        network = confusion_network(lattice, posterior_scale=own_scale)
        sentences = network.consensus() if uses_consensus else network.along(lattice.best_path())
        slots = network.to_lattice()
        for i, (name, words) in enumerate(zip(lattice.ids, sentences, strict=True)):
            steps = samples = None
            if references is not None and name in references:
                steps = align(
                    list(map(Token, references[name])), [Token(x.text) for x in words], fold_case
                )
            try:
                samples = audio[name].load(AUDIO_RATE) if audio and name in audio else None
            except (InputError, OSError) as error:
                on_error(describe(error))
            for kind, given in (("reference", references), ("audio", audio)):
                if given is not None and name not in given:
                    lacking[kind].append(name)
            pictures = drawing.network_svg(slots[i]), drawing.lattice_svg(lattice[i], own_scale)
            yield Section(name, words, steps, *pictures, samples)
    for kind, names in lacking.items():
        if names:
            _log.warning(f"{len(names):,} utterances have no {kind} ({examples(names)})")
