"""A batch of word lattices."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from latgen import defaults
from latgen.errors import InputError
from latgen.fsa import distances
from latgen.lattice.base import LatticeBase
from latgen.lattice.paths import Paths
from latgen.lm.word_forms import fold_case

if TYPE_CHECKING:
    from latgen.lattice.intersecting import WordGrammar


class Lattice(LatticeBase):
    """Arcs are labelled with indexes into `words`; `words[0]` is epsilon.

    acoustic, lm: float32 or float64 [arcs], unscaled natural logs. `lm` is the whole graph score,
        and the arcs into the final state carry that of the sentence's end.
    ids: each utterance's name.
    partial: whether it stopped mid-word, so that each path's last word is a guess.
    frames: int32 [arcs, 2], from the first token of the arc's word to just past its last.
    state_frames: int32 [states]. An arc's acoustic score covers the frames between its two
        states: the word, and the pause after it.
    word_boundary: None if labels are words. After a search with no lexicon they are tokens, which
        paths join into words; this says how, as `latgen.vocabulary.boundaries` describes.
    written_forms: how a model such as Whisper wrote its words, with capitals, punctuation and the
        space before. The attribute "written" indexes them, and `Paths.as_written` reads them.
    posterior_scale: what multiplies paths' scores for posteriors, if not the usual default.
    attributes: further values [arcs], which follow the arcs. "pronunciation" is the part of `lm`
        that is not the LM's, and that rescoring keeps. "spelling" is the part that spelling out a
        word cost, and is kept only under an LM that lacks the word too. "unknown_floor" is what the
        graph raised the unigram of `<unk>` to for such a word; an n-gram is raised likewise.
    metadata: by ID, what else is known of an utterance, such as its speaker; values as in JSON.
    Lattices from elsewhere may lack the times and the alignment, and may have epsilon arcs.

    Methods import what needs numba only when called, since it is slow to import.
    """

    def best_path(self) -> "Paths[Lattice]":
        return Paths(self, *distances.best_paths(self.fsa, self.arc_scores()))

    def n_best(self, size: int) -> "Paths[Lattice]":
        """Each lattice's `size` best paths with distinct words, best first, lattice by lattice."""
        from latgen.lattice.nbest import n_best

        return n_best(self, size)

    def determinize(
        self, beam: float = math.inf, *, max_megabytes: float = defaults.DETERMINIZE_MEGABYTES
    ) -> "Lattice":
        """One path for each word sequence within `beam`, with its best scores. A lattice that needs
        more memory gets a narrower beam, with a warning. Times become approximate, and the
        alignment and gradients are lost."""
        from latgen.lattice.determinizing import determinize

        return determinize(self, beam, max_megabytes)

    def expand(self, order: int) -> "Lattice":
        """The same paths, with states split so that each has one context of `order` - 1 words."""
        from latgen.lm.expansion import expand_context

        if order < 1:
            raise ValueError(f"order must be at least 1, not {order}")
        return self.mapped(*expand_context(self.fsa, order))

    def intersect(self, other: "Lattice | WordGrammar", *, weight: float = 1.0) -> "Lattice":
        """Only the paths whose words `other` has too, whatever their letter case: one for each pair
        of such paths. `other` is from `load_grammar`, or is lattices with these utterances' IDs.

        `weight` times its score is added to a path's, in `lm`; a grammar's is scaled by `lm_scale`
        too. Times and alignments stay these lattices' own, and gradients reach both sides.
        """
        from latgen.lattice.intersecting import intersect

        return intersect(self, other, weight)

    @staticmethod
    def union(systems: Sequence["Lattice"], weights: Sequence[float] | None = None) -> "Lattice":
        """Several systems' lattices of the same utterances as one batch. Each system's paths sum
        to its share of the `weights`."""
        from latgen.lattice.combining import union

        return union(systems, weights)

    def to_dot(self, member: int = 0) -> str:
        """One utterance for Graphviz."""
        from latgen.lattice.drawing import dot

        return dot(self[member])

    def to_svg(self, member: int = 0) -> str:
        """One utterance's words on a time axis."""
        from latgen.lattice.drawing import lattice_svg

        return lattice_svg(self[member])

    def _repr_svg_(self) -> str | None:
        return self.to_svg() if len(self) else None

    def to_k2(self) -> Any:
        """A `k2.Fsa` of words, with the same arcs. Its `scores` are `arc_scores()`, and it has
        `acoustic`, `lm`, `start_frame` and `end_frame`. Gradients pass through."""
        from latgen.lattice.k2_lattices import to_k2

        return to_k2(self)

    @staticmethod
    def from_k2(fsa: Any, words: Sequence[str], ids: Sequence[str] | None = None) -> "Lattice":
        """From `to_k2`, or from k2's decoders: then `aux_labels` are the `words`' indexes, each
        arc is a frame, and `lm_scores` is the LM's part of the scores. Gradients pass through."""
        from latgen.lattice.k2_lattices import from_k2

        return from_k2(Lattice, fsa, tuple(words), ids)

    def oracle_path(
        self, references: Sequence[str], *, case_sensitive: bool = False
    ) -> "Paths[Lattice]":
        """Each lattice's path with the fewest word errors; of several, the best scoring."""
        from latgen.lattice.oracle import oracle_paths

        if self.word_boundary is not None:
            raise InputError(
                "lattices made with no lexicon hold tokens, so they have no word oracle"
            )
        if len(references) != len(self):
            raise ValueError(f"{len(references)} references for {len(self)} lattices")
        fold = str if case_sensitive else fold_case
        found = oracle_paths(self.fsa, self.arc_scores(), self.words, references, fold)
        return Paths(self, *found)
