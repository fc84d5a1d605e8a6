"""The steps of `latgen rescore` and `latgen tune`, from the files that they name."""

import logging
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from torch import Tensor

from latgen.errors import InputError, StrPath
from latgen.formats.emissions.files import read_utterances
from latgen.graph import Graph
from latgen.lattice import Lattice
from latgen.lattice.base import PRONUNCIATION
from latgen.lattice.combining import concatenate
from latgen.lm import NGram
from latgen.loading.ngrams import load_ngram_for_scoring
from latgen.precision import mixed_precision
from latgen.rescore import Rescorer
from latgen.rescore.arc_scorer import check_coverage
from latgen.search import Decoder

_log = logging.getLogger(__name__)

_ARCS_PER_BATCH = 150_000
_ACOUSTIC_BEAM = 60.0  # wide, since the words may not suit the second model


def in_large_batches(
    lattices: Iterable[Lattice], most_arcs: float = _ARCS_PER_BATCH
) -> Iterator[Lattice]:
    """Push-forward takes as many steps for a batch as for its longest utterance."""

    def kind(x: Lattice) -> tuple:
        return (
            x.scales,
            x.frame_seconds,
            x.frames is None,
            x.alignment and x.alignment.tokens,
            x.word_boundary,
        )

    waiting: list[Lattice] = []
    for lattice in lattices:
        if waiting and (
            kind(lattice) != kind(waiting[0])
            or sum(x.num_arcs for x in waiting) + lattice.num_arcs > most_arcs
        ):
            yield concatenate(waiting)
            waiting = []
        waiting.append(lattice)
    if waiting:
        yield concatenate(waiting)


def recording_of(name: str) -> str:
    """An utterance's ID without its last number, or its last two if they are a span of time."""
    return re.sub(r"[-_](\d{5,}[-_]\d{5,}|[^-_]*)$", "", name) or name


@dataclass(eq=False)
class SecondPass:
    """Acoustics first, then pronunciations, expansion and the LMs. `on_error` is told of each
    utterance that the acoustic pass cannot do, which is then left out."""

    rescorers: Sequence[Rescorer]
    on_error: Callable[[object], object]
    old_lm: StrPath | None = None
    acoustics: tuple[Graph, StrPath] | None = None
    pronunciations: StrPath | None = None
    expansion: int | None = None
    recordings: Callable[[str], str] | None = None
    _emissions: dict[str, Tensor] = field(default_factory=dict)
    _scores: dict | None = None
    _is_first: bool = True

    @cached_property
    def _old_lm(self) -> NGram | None:
        return load_ngram_for_scoring(self.old_lm) if self.old_lm else None

    def __call__(self, lattice: Lattice) -> Lattice:
        return self.finish(self.prepare(lattice))

    def prepare(self, lattice: Lattice) -> Lattice:
        """All but the LMs."""
        if self._old_lm:
            from latgen.rescore.exact import with_old_lm_apart

            if self._is_first:
                check_coverage(lattice, self._old_lm, str(self.old_lm))
            lattice = with_old_lm_apart(lattice, self._old_lm.to(lattice.device))
        is_kaldis = (
            lattice.alignment
            and not lattice.alignment.tokens
            and PRONUNCIATION not in lattice.attributes
        )
        if self._is_first and is_kaldis and any(x.options.weight == 1 for x in self.rescorers):
            _log.warning(
                "a Kaldi lattice's whole graph score is replaced; name its LM with --old-lm"
                " to keep the rest"
            )
        self._is_first = False
        if self.acoustics:
            lattice = self._with_new_acoustics(lattice, self.acoustics[0])
        if self.pronunciations and lattice.num_arcs:
            from latgen.formats.text.lexicon import read_lexicon
            from latgen.rescore import pronunciations as spoken

            tokens = spoken.tokens_of(lattice)
            self._scores = self._scores or spoken.scores_of(
                read_lexicon(self.pronunciations, tokens), tokens
            )
            lattice = spoken.rescore_pronunciations(lattice, self._scores)
        return lattice.expand(self.expansion) if self.expansion else lattice

    def finish(self, lattice: Lattice) -> Lattice:
        for rescorer in self.rescorers:
            with mixed_precision(lattice.device):
                lattice = rescorer(
                    lattice, self.recordings and list(map(self.recordings, lattice.ids))
                )
        return lattice

    @cached_property
    def _utterances(self) -> Iterator[tuple[Any, str, Tensor]]:
        return read_utterances([self.acoustics[1]] if self.acoustics else [], self.on_error)

    def _with_new_acoustics(self, lattice: Lattice, graph: Graph) -> Lattice:
        """Emissions are read as far as needed, so files in the same order stream."""
        for name in lattice.ids:
            while name not in self._emissions and (found := next(self._utterances, None)):
                self._emissions[found[1]] = found[2]
            if name not in self._emissions:
                self.on_error(InputError(f"there are no emissions for utterance {name}"))
        lattice = lattice[[i for i, name in enumerate(lattice.ids) if name in self._emissions]]
        decoder = Decoder(graph, beam=_ACOUSTIC_BEAM, **vars(lattice.scales)).to(lattice.device)
        emissions = [self._emissions.pop(name) for name in lattice.ids]
        return decoder.rescore(lattice, emissions, on_error=self.on_error) if emissions else lattice
