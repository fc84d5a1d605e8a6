"""Finds words and phrases in lattices, through an index of their arcs."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from latgen import storage
from latgen.consensus.pivot import default_scale
from latgen.errors import InputError, StrPath
from latgen.fsa.fsa import check_splits, sum_by, to_numpy
from latgen.lattice import Lattice
from latgen.lattice.times import approximate_locations
from latgen.lattice.token_words import word_lattice
from latgen.lm.word_forms import fold_case, without_punctuation
from latgen.metrics.keywords import FALSE_ALARM_COST
from latgen.text.scripts import split_unspaced

FORMAT_VERSION = 1
KIND = "keyword index"

_LEAST_POSTERIOR = 1e-6
USUAL_FRAME_SECONDS, _SECONDS_PER_WORD = 0.01, 0.4
_FILLER = re.compile(r"<(?!unk>).*>|\[.*\]|!SIL", re.IGNORECASE)  # may stand inside a phrase
# Columns of the integer tables and of the float ones. Hits have the first of each.
_UTTERANCE, _SOURCE, _DESTINATION = range(3)
_START, _END, _POSTERIOR, _ONWARD = range(4)


class Hits(NamedTuple):
    """Arrays [hits], in the order of the utterances and of time. Times are in seconds.

    A hit is worth reporting if its posterior is above the `threshold`, which depends on how
    often the keyword is expected (Miller et al. 2007). `unknown` are its words that no lattice
    could have.
    """

    ids: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    posteriors: np.ndarray
    threshold: float
    unknown: tuple[str, ...] = ()

    @property
    def scores(self) -> np.ndarray:
        """The posteriors, bent so that every keyword's threshold is 0.5 (Wang and Metze 2014)."""
        return self.posteriors ** (np.log(0.5) / np.log(np.clip(self.threshold, 1e-9, 1 - 1e-9)))


def thresholded_hits(
    ids: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    posteriors: np.ndarray,
    seconds: float,
) -> Hits:
    expected = float(posteriors.sum())
    trials = seconds + (FALSE_ALARM_COST - 1) * expected
    threshold = FALSE_ALARM_COST * expected / trials if expected else 1.0
    return Hits(ids, starts, ends, posteriors, min(threshold, 1 - 1e-6))


def no_hits(unknown: tuple[str, ...]) -> Hits:
    return Hits(np.zeros(0, object), np.zeros(0), np.zeros(0), np.zeros(0), 1.0, unknown)


def words_in(keyword: str) -> list[str]:
    if not keyword.split():
        raise InputError("a keyword needs a word")
    return unicodedata.normalize("NFC", keyword).split()


class _Table(NamedTuple):
    """Rows grouped by label: `splits` [words + 1], and integer and float columns [columns,
    rows]."""

    splits: np.ndarray
    integers: np.ndarray
    floats: np.ndarray

    def of(self, labels: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        parts = [slice(self.splits[x], self.splits[x + 1]) for x in labels]
        if len(parts) == 1:
            return self.integers[:, parts[0]], self.floats[:, parts[0]]
        integers, floats = (np.concatenate([x[:, part] for part in parts], 1) for x in self[1:])
        order = np.argsort(integers[min(_SOURCE, len(integers) - 1)], kind="stable")
        return integers[:, order], floats[:, order]


@dataclass(frozen=True, eq=False, repr=False)
class KeywordIndex:
    """Make one with `build` or `load`. It holds each word's arcs, in the order of their states, and
    its hits. `seconds` is the length of all the lattices."""

    words: tuple[str, ...]
    ids: tuple[str, ...]
    seconds: float
    _arcs: _Table
    _hits: _Table

    def __repr__(self) -> str:
        return f"KeywordIndex(utterances={len(self.ids)}, seconds={self.seconds:.0f})"

    @classmethod
    def build(
        cls, lattices: Lattice | Iterable[Lattice], *, posterior_scale: float | None = None
    ) -> "KeywordIndex":
        """Frames of unknown length count as 0.01 s. With no times, a word counts as 0.4 s."""
        index, ids, seconds, states = {"": 0}, list[str](), 0.0, 0
        parts = [(np.zeros(0, np.int32), np.zeros((3, 0), np.int32), np.zeros((4, 0), np.float32))]
        known = None
        for lattice in [lattices] if isinstance(lattices, Lattice) else lattices:
            scale = default_scale(lattice) if posterior_scale is None else posterior_scale
            if lattice.word_boundary is not None:
                lattice, scale = word_lattice(lattice, scale), 1.0
            if lattice.words is not known:
                known = lattice.words
                numbers = np.array(
                    [
                        0,
                        *(
                            0 if _FILLER.fullmatch(x) else index.setdefault(x, len(index))
                            for x in known[1:]
                        ),
                    ],
                    np.int32,
                )
            labels, integers, floats, length = _rows(lattice.to("cpu"), scale)
            parts.append(
                (
                    numbers[labels],
                    (integers + [[len(ids)], [states], [states]]).astype(np.int32),
                    floats,
                )
            )
            ids += lattice.ids
            seconds += length
            states += lattice.fsa.num_states
        labels, integers, floats = (np.concatenate(x, -1) for x in zip(*parts, strict=True))
        order, bounds = np.argsort(labels, kind="stable"), np.arange(len(index) + 1)
        labels, integers, floats = labels[order], integers[:, order], floats[:, order]
        arcs = _Table(np.searchsorted(labels, bounds).astype(np.int32), integers, floats)
        groups = (
            (np.diff(labels, prepend=0) != 0) | (np.diff(integers[_UTTERANCE], prepend=0) != 0)
        ).cumsum()
        rows, merged = merge_overlaps(groups, floats)
        hits = _Table(
            np.searchsorted(labels[rows], bounds).astype(np.int32), integers[:1, rows], merged
        )
        return cls(tuple(index), tuple(ids), seconds, arcs, hits)

    @cached_property
    def _labels(self) -> dict[str, list[int]]:
        labels: dict[str, list[int]] = {}
        for label, word in enumerate(self.words):
            for form in {word, without_punctuation(word)}:
                labels.setdefault(fold_case(form), []).append(label)
        return labels

    def _labels_of(self, word: str, case_sensitive: bool) -> list[int]:
        return [
            x
            for x in self._labels.get(fold_case(word), [])
            if not case_sensitive or word in (self.words[x], without_punctuation(self.words[x]))
        ]

    @cached_property
    def _names(self) -> np.ndarray:
        return np.array(self.ids, object)

    def search(
        self, keyword: str, *, case_sensitive: bool = False, seconds: float | None = None
    ) -> Hits:
        """A word or a phrase. Overlapping occurrences are one hit, with their summed posterior.
        `seconds` is the audio's length for the threshold, if not the lattices'."""
        labels, unknown = list[list[int]](), list[str]()
        for word in words_in(keyword):
            own = [self._labels_of(word, case_sensitive)]
            if not own[0]:  # a script without spaces may be indexed character by character
                own = [self._labels_of(part, case_sensitive) for part in split_unspaced(word)]
            labels += own
            unknown += [] if all(own) else [word]
        if unknown:
            return no_hits(tuple(unknown))
        integers, floats = self._hits.of(labels[0]) if len(labels) == 1 else self._phrases(labels)
        if len(labels) > 1 or len(labels[0]) > 1:
            rows, floats = merge_overlaps(integers[_UTTERANCE].astype(np.int64), floats)
            integers = integers[:, rows]
        starts, ends, posteriors = floats.astype(np.float64)
        return thresholded_hits(
            self._names[integers[_UTTERANCE]], starts, ends, posteriors, seconds or self.seconds
        )

    def _phrases(self, labels: list[list[int]]) -> tuple[np.ndarray, np.ndarray]:
        """Every run of arcs that spells the words, with epsilons between them."""
        lists, epsilons = [self._arcs.of(own) for own in labels], self._arcs.of([0])
        integers, floats = lists[0]
        rarest = min((x[_UTTERANCE] for x, _ in lists), key=len)
        if 4 * len(rarest) < integers.shape[1]:  # look only in the utterances that have that word
            utterances = rarest[np.diff(rarest, prepend=-1) != 0]
            _, rows = _matches(utterances, integers[_UTTERANCE], utterances + 1)
            integers, floats = integers[:, rows], floats[:, rows]
        origins, states = np.arange(integers.shape[1]), integers[_DESTINATION]
        ends, posteriors = floats[_END], floats[_POSTERIOR]
        for following, values in lists[1:]:
            reached = [(origins, states, posteriors)]
            while epsilons[0].size and len(reached[-1][0]):
                origins, states, posteriors = reached[-1]
                mine, theirs = _matches(states, epsilons[0][_SOURCE], states + 1)
                pairs, places = np.unique(
                    origins[mine] << 32 | epsilons[0][_DESTINATION][theirs], return_inverse=True
                )
                sums = np.bincount(
                    places, posteriors[mine] * epsilons[1][_ONWARD][theirs], len(pairs)
                )
                reached.append((pairs >> 32, (pairs & 0xFFFFFFFF).astype(np.int32), sums))
            origins, states, posteriors = map(np.concatenate, zip(*reached, strict=True))
            mine, theirs = _matches(states, following[_SOURCE], states + 1)
            origins = origins[mine]
            states = following[_DESTINATION][theirs]
            ends = values[_END][theirs]
            posteriors = posteriors[mine] * values[_ONWARD][theirs]
        return integers[:1, origins], np.stack([floats[_START][origins], ends, posteriors])

    def save(self, path: StrPath) -> None:
        tensors = {"words": storage.pack_strings(self.words), "ids": storage.pack_strings(self.ids)}
        for name, table in (("arcs", self._arcs), ("hits", self._hits)):
            tensors |= {
                f"{name}/{part}": torch.from_numpy(x) for part, x in table._asdict().items()
            }
        storage.save_record(
            path, storage.Record(KIND, FORMAT_VERSION, {"seconds": self.seconds}, tensors)
        )

    @classmethod
    def load(cls, path: StrPath) -> "KeywordIndex":
        """Maps the file into memory."""
        record = storage.load_record(path, KIND, FORMAT_VERSION)
        try:
            words, ids = (storage.unpack_strings(record.tensors[name]) for name in ("words", "ids"))
            tables = []
            for name, columns in (("arcs", (3, 4)), ("hits", (1, 3))):
                splits, integers, floats = (
                    record.tensors[f"{name}/{part}"] for part in _Table._fields
                )
                if (
                    (integers.dtype, floats.dtype) != (torch.int32, torch.float32)
                    or not floats.isfinite().all()
                    or floats.dim() + integers.dim() != 4
                ):
                    raise ValueError("its tables are not of int32 and of finite float32")
                check_splits("its splits", splits, floats.shape[1])
                storage.check_range("its utterances are", integers[_UTTERANCE], 0, len(ids))
                if (len(splits) - 1, len(integers), len(floats), integers.shape[1]) != (
                    len(words),
                    *columns,
                    floats.shape[1],
                ):
                    raise ValueError("its tables do not fit together")
                tables.append(_Table(splits.numpy(), integers.numpy(), floats.numpy()))
            if (tables[0].integers[_DESTINATION] <= tables[0].integers[_SOURCE]).any():
                raise ValueError("an arc leads backwards")
            return cls(words, ids, float(record.fields["seconds"]), *tables)
        except (LookupError, TypeError, ValueError) as error:
            raise InputError(f"is not a valid keyword index: {error}", path) from None


def _rows(lattice: Lattice, scale: float) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """The labels and columns of the arcs that matter, and the lattices' length."""
    fsa = lattice.fsa
    posteriors = lattice.arc_posteriors(scale).detach()
    (sources, destinations), length = fsa.ends, lattice.frame_seconds or USUAL_FRAME_SECONDS
    if lattice.frames is None or lattice.state_frames is None:
        words = sum_by(posteriors * (fsa.labels > 0), fsa.owners, len(lattice))
        times = (
            approximate_locations(fsa)
            * words.repeat_interleave(fsa.state_splits.diff().long())
            * _SECONDS_PER_WORD
        )
        spans = torch.stack([times[sources], times[destinations]])
    else:
        times, spans = lattice.state_frames.double() * length, lattice.frames.T.double() * length
    visits = sum_by(posteriors, sources, fsa.num_states)
    kept = (fsa.labels >= 0) & (posteriors > _LEAST_POSTERIOR)
    floats = torch.stack([*spans, posteriors, posteriors / visits[sources]]).float()
    total = float(times[fsa.state_splits[1:][fsa.state_splits.diff() > 0].long() - 1].sum())
    return (
        to_numpy(fsa.labels[kept]),
        to_numpy(torch.stack([fsa.owners, sources, destinations])[:, kept]),
        to_numpy(floats[:, kept]),
        total,
    )


def _matches(
    lows: np.ndarray, keys: np.ndarray, highs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """All pairs (i, j) with `lows[i] <= keys[j] < highs[i]`, for sorted keys."""
    firsts = keys.searchsorted(lows)
    some = np.flatnonzero(keys.take(firsts, mode="clip") < highs) if len(keys) else firsts[:0]
    counts = keys.searchsorted(highs[some]) - firsts[some]
    return np.repeat(some, counts), np.arange(counts.sum()) + np.repeat(
        firsts[some] - counts.cumsum() + counts, counts
    )


def merge_overlaps(groups: np.ndarray, floats: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In each group, the likeliest occurrence takes in those that half overlap it, and so on.

    Returns the row of each hit's likeliest, by group and time, and (start, end, posterior).
    """
    starts, ends, posteriors = floats[:3].astype(np.float64)
    offsets = groups * (np.ceil(ends.max(initial=0)) + 1)  # lays the groups end to end
    waiting = np.argsort(offsets + starts, kind="stable")
    sums, order = np.zeros(len(groups)), waiting
    while len(waiting):
        first = (offsets + starts)[waiting]
        end = (offsets + ends)[waiting]
        share = posteriors[waiting]
        begins = np.r_[True, first[1:] >= np.maximum.accumulate(np.maximum(end, first + 1e-3))[:-1]]
        runs, bounds = begins.cumsum() - 1, np.flatnonzero(begins)
        peaks = np.flatnonzero(share == np.maximum.reduceat(share, bounds)[runs])
        leaders = peaks[np.diff(runs[peaks], prepend=-1) != 0]
        own = leaders[runs]
        shared = np.minimum(end, end[own]) - np.maximum(first, first[own])
        is_taken = 2 * shared >= np.minimum(end - first, (end - first)[own]) - 1e-4
        is_taken[leaders] = True
        sums[waiting[leaders]] = np.add.reduceat(share * is_taken, bounds)
        waiting = waiting[~is_taken]
    rows = order[sums[order] > 0]
    return rows, np.stack([starts[rows], ends[rows], sums[rows].clip(max=1)]).astype(np.float32)
