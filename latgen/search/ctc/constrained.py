"""The search within given words: a transcript, or a first pass's lattice."""

import math
from collections.abc import Sequence
from dataclasses import asdict, replace

import torch
from torch import Tensor

from latgen.errors import InputError, OnError, report
from latgen.fsa import Fsa
from latgen.fsa.fsa import sum_rows
from latgen.graph.graph import Graph
from latgen.graph.hotwords import with_hotwords
from latgen.graph.labelled_fsa import LabelledFsa
from latgen.graph.layout import with_vocabulary
from latgen.graph.restriction import as_graph, missing_words, over_frames, restrict, sentence_of
from latgen.lattice.alignments import frame_tokens
from latgen.lattice.combining import concatenate
from latgen.lattice.lattice import Lattice
from latgen.lm.word_forms import without_punctuation
from latgen.search.ctc.forced_path import forced_columns
from latgen.search.ctc.gradients import as_log_probs
from latgen.search.ctc.search import CtcSearch


def align(
    decoder: CtcSearch,
    utterances: Sequence[Tensor],
    texts: Sequence[str],
    ids: Sequence[str] | None,
    on_error: OnError,
) -> Lattice:
    names = [str(i) for i in range(len(utterances))] if ids is None else ids
    if not len(utterances) == len(texts) == len(names):
        raise ValueError(
            f"{len(texts)} texts and {len(names)} ids for {len(utterances)} utterances"
        )
    graph, sentences = _with_words_of(decoder.graph, texts), {}
    for i, text in enumerate(texts):
        try:
            sentences[i] = sentence_of(graph, text)
        except InputError as error:
            report(InputError(f"utterance {names[i]} {error.cause}"), on_error)
    if not sentences:
        return decoder([])
    return search_within(
        decoder,
        [utterances[i] for i in sentences],
        [names[i] for i in sentences],
        Fsa.cat(list(sentences.values())),
        None,
        on_error,
        graph,
        beam=math.inf,
        lattice_beam=0.0,
        sum_alignments=False,
    )


def _with_words_of(graph: Graph, texts: Sequence[str]) -> Graph:
    """If the graph spells out unknown words, those of the texts become words of its own."""
    if graph.vocabulary.unknown_label is None or graph.vocabulary.joins_labels:
        return graph
    spell = graph.vocabulary.spell_as_written
    missing = missing_words(graph, [word for text in texts for word in text.split()])
    new = dict.fromkeys(without_punctuation(word, kept="") for word in missing)
    phrases = tuple((word, 0.0) for word in new if spell(word))
    return with_hotwords(graph, phrases) if phrases else graph


def search_within(
    decoder: CtcSearch,
    utterances: Sequence[Tensor],
    ids: Sequence[str],
    sentences: Fsa,
    scores: Tensor | None,
    on_error: OnError,
    graph: Graph | None = None,
    **options: float,
) -> Lattice:
    """Each utterance may spell only the paths of its automaton of the graph's words. With `scores`
    [arcs], these take the place of the LM's. `graph` and `options` override the decoder's."""
    graph, found = graph or decoder.graph, []
    restricted = restrict(graph, sentences, scores)
    like = graph if scores is None else replace(graph, lm=None)
    narrow = CtcSearch(graph, threads=1, **asdict(decoder.options) | options).to(decoder.device)
    narrow._blank_column = decoder._blank_column
    narrow._greedy_check.is_done = True  # the words are given, so they may differ from the greedy
    for i, (name, emissions) in enumerate(zip(ids, utterances, strict=True)):
        fsa, _, arc_map = restricted.fsa.select(torch.tensor([i]))
        try:
            if not len(arc_map):
                raise InputError(
                    f"utterance {name} has words that the graph cannot spell in that order"
                )
            part = restricted.mapped(fsa, arc_map)
            narrow.graph = as_graph(part, like)
            lattice = narrow([emissions], ids=[name])
            found.append(_forced(narrow, part, emissions, name) if lattice.partial[0] else lattice)
        except InputError as error:
            report(error, on_error)
    return concatenate(found) if found else decoder([])


def _forced(narrow: CtcSearch, part: LabelledFsa, emissions: Tensor, name: str) -> Lattice:
    """For words that the search has lost. Even its widest beam is finite, and a passage that nobody
    spoke costs more. So a plain Viterbi search picks each frame's token, and leaves it no other."""
    graph, options = narrow.graph, narrow.options
    scores = as_log_probs(narrow._fit(emissions)).to(narrow.device)
    fsa, arc_scores, _, _ = over_frames(part, graph)
    columns = forced_columns(fsa, arc_scores * options.lm_scale / options.acoustic_scale, scores)
    if columns is None:
        raise InputError(f"utterance {name} does not fit its words into {len(scores)} frames")
    is_other = torch.arange(scores.shape[1], device=scores.device) != columns[:, None]
    # The columns are in the tokens' order now, and must not be moved again.
    narrow.graph = with_vocabulary(graph, tokens=replace(graph.tokens, blank_is_guessed=False))
    lattice = narrow([torch.zeros_like(scores).masked_fill(is_other, -math.inf)], ids=[name])
    splits, _, frames, tokens = frame_tokens(lattice)
    return replace(lattice, acoustic=sum_rows(scores[frames, tokens], splits))
