"""From a recording's scores and its transcript to timed words."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from latgen.acoustic.model import AcousticModel
from latgen.alignment import viterbi
from latgen.alignment.band import find_band
from latgen.alignment.boundaries import sound_levels, widen
from latgen.alignment.frames import FILLER, FIRST_TOKEN, Frames, read_frames
from latgen.alignment.spellings import ANY_SPEECH, SpelledWord, quiet_tokens, spell_text
from latgen.errors import InputError, examples
from latgen.families.emissions import score_samples
from latgen.families.registry import family_of
from latgen.formats.audio.sources import Recording, one_recording
from latgen.fsa.fsa import to_numpy
from latgen.graph.graph import Graph
from latgen.lattice.aligned_text import AlignedText, AlignedToken, AlignedWord
from latgen.vocabulary.lexicon import Lexicon

_log = logging.getLogger(__name__)

_NO_TOKEN = -1


class _Spikes(NamedTuple):
    """The runs of frames in which the path has a token, each field [spikes]."""

    starts: np.ndarray
    ends: np.ndarray
    owners: np.ndarray  # the word, or -1 - w for speech that is passed over before word w
    tokens: np.ndarray  # `_NO_TOKEN` where the text gives none


def align_audio(
    model: AcousticModel,
    graph: Graph,
    audio: Recording,
    text: str,
    sample_rate: int | None = None,
    lexicon: Lexicon | None = None,
    device: torch.device | str = "cpu",
) -> AlignedText:
    """Aligns one recording. The model is on `device`; the search runs on the CPU."""
    family_of(model).require_emissions("alignment")
    source = one_recording(audio, sample_rate)
    words = spell_transcript(text, graph, lexicon, source.id)
    samples = source.load(model.sample_rate)
    return align_scores(
        score_samples(model, samples, torch.device(device), source.origin),
        words,
        graph,
        model.frame_seconds,
        name=source.id,
        duration=len(samples) / model.sample_rate,
        levels=sound_levels(samples, model.sample_rate),
    )


def spell_transcript(
    text: str, graph: Graph, lexicon: Lexicon | None = None, name: str = "audio"
) -> list[SpelledWord]:
    """Refuses a transcript that cannot be meant for these tokens. `name` is the recording's."""
    if not isinstance(text, str):
        raise InputError(f"the transcript must be the text itself, not {type(text).__name__}")
    words = spell_text(text, graph, lexicon, set(quiet_tokens(graph)))
    count = sum(bool(word.written.readings) for word in words)
    unspelled = [x.written.text for x in words if x.spellings == [ANY_SPEECH]]
    shown = examples(dict.fromkeys(unspelled))
    if not count:
        raise InputError(f"the transcript of {name} has no words")
    if 2 * len(unspelled) > count:
        advice = "" if graph.tokens.are_written else "; give their phones with --lexicon"
        raise InputError(
            f"the model's tokens cannot spell {len(unspelled):,} of the {count:,} words in the"
            f" transcript of {name} ({shown}){advice}"
        )
    if unspelled:
        _log.warning(
            f"{name}: words that the model's tokens cannot spell ({shown}) are placed by their"
            " neighbours, with a score of 0"
        )
    return words


def align_scores(
    log_probs: Tensor,
    words: Sequence[SpelledWord],
    graph: Graph,
    frame_seconds: float,
    *,
    name: str = "audio",
    duration: float | None = None,
    levels: np.ndarray | None = None,
) -> AlignedText:
    """`log_probs` are [frames, tokens], and `levels` the audio's `sound_levels`."""
    duration = len(log_probs) * frame_seconds if duration is None else duration
    said = [word for word in words if word.written.readings]
    spikes = _find_spikes(log_probs, words, quiet_tokens(graph))
    seconds = spikes.starts * frame_seconds, spikes.ends * frame_seconds
    last = int(1000 * duration) / 1000  # so that no rounded time lies past the audio
    starts, ends = (x.round(3).tolist() for x in widen(*seconds, spikes.owners, last, levels))
    probabilities = _peak_probabilities(log_probs, spikes)

    placed: dict[int, AlignedWord] = {}
    untranscribed = []
    firsts = np.flatnonzero(np.diff(spikes.owners, prepend=len(said))).tolist()
    for first, end in zip(firsts, [*firsts[1:], len(starts)], strict=False):
        owner = int(spikes.owners[first])
        if owner < 0:
            untranscribed.append((starts[first], ends[end - 1]))
            continue
        written = said[owner].written
        placed[written.start] = AlignedWord(
            text=written.text,
            start=starts[first],
            end=ends[end - 1],
            score=round(float(probabilities[first:end].mean()), 4),
            spoken=True,
            offset=written.start,
            tokens=tuple(
                AlignedToken(graph.tokens.names[token], starts[i], ends[i])
                for i, token in enumerate(spikes.tokens[first:end].tolist(), first)
                if token != _NO_TOKEN
            ),
        )
    return AlignedText(
        id=name, words=_with_the_rest(placed, words), duration=duration, untranscribed=untranscribed
    )


def _find_spikes(log_probs: Tensor, words: Sequence[SpelledWord], quiet: list[int]) -> _Spikes:
    """Owners count only the words that have a reading."""
    spellings, begins_sentence, has_begun = [], [], False
    for word in words:
        has_begun |= word.begins_sentence
        if word.written.readings:
            spellings.append(word.spellings)
            begins_sentence.append(has_begun)
            has_begun = False
    tokens = sorted({token for own in spellings for row in own for token in row})
    column_of = {token: column for column, token in enumerate(tokens, FIRST_TOKEN)}
    frames = read_frames(log_probs, tokens, quiet)
    states = viterbi.build_states(
        [[[column_of[token] for token in row] for row in own] for own in spellings], begins_sentence
    )
    band = find_band(frames, [own[0] for own in spellings])
    path, _ = viterbi.best_path(states, frames.costs, *band)
    return _spikes_on(path, states, frames, np.array([_NO_TOKEN] * FIRST_TOKEN + tokens))


def _spikes_on(
    path: np.ndarray, states: viterbi.States, frames: Frames, token_of_column: np.ndarray
) -> _Spikes:
    is_passed_over = (path == states.splits[states.words[path]] + 1) & (frames.greedy >= 0)
    in_spike = (states.flags[path] & viterbi.IS_TOKEN > 0) | is_passed_over
    runs = np.where(in_spike, path, -1)
    starts = np.flatnonzero(in_spike & (np.diff(runs, prepend=-1) != 0))
    ends = np.flatnonzero(in_spike & (np.diff(runs, append=-1) != 0)) + 1
    owners, columns = states.words[path[starts]], states.columns[path[starts]]
    owners = np.where(columns == FILLER, -1 - owners, owners)
    return _Spikes(starts, ends, owners, token_of_column[columns])


def _peak_probabilities(log_probs: Tensor, spikes: _Spikes) -> np.ndarray:
    """[spikes]: each token's highest probability within its spike, or 0 where there is no token."""
    lengths = spikes.ends - spikes.starts
    rows = np.repeat(np.arange(len(lengths)), lengths)
    frames = np.arange(len(rows)) + (spikes.ends - lengths.cumsum())[rows]
    places = (torch.from_numpy(x).to(log_probs.device) for x in (frames, spikes.tokens[rows]))
    peaks = np.zeros(len(lengths))
    np.maximum.at(peaks, rows, to_numpy(log_probs[tuple(places)].float().exp()))
    return np.where(spikes.tokens == _NO_TOKEN, 0.0, peaks)


def _with_the_rest(
    placed: dict[int, AlignedWord], words: Sequence[SpelledWord]
) -> list[AlignedWord]:
    """Adds the words that nobody spoke, and the marks, to those `placed` at their offsets."""
    aligned: list[AlignedWord] = []
    time = 0.0
    for word in words:
        text, offset = word.written.text, word.written.start
        aligned.append(placed.get(offset) or AlignedWord(text, time, time, 0.0, False, offset))
        time = aligned[-1].end
    # A mark goes with the word before it, or at a sentence's start with the word after it.
    leading: list[int] = []
    for i, word in enumerate(words):
        if word.written.readings:
            for mark in leading:
                aligned[mark] = _beside(aligned[mark], aligned[i], aligned[i].start)
            leading = []
        elif word.begins_sentence or leading:
            leading.append(i)
        else:
            aligned[i] = _beside(aligned[i], aligned[i - 1], aligned[i - 1].end)
    return aligned


def _beside(mark: AlignedWord, word: AlignedWord, time: float) -> AlignedWord:
    return replace(mark, start=time, end=time, score=word.score, spoken=word.spoken)
