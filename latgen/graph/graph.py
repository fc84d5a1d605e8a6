"""The compiled graph that the search reads, and its file."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from latgen import storage
from latgen.errors import InputError, StrPath
from latgen.graph.checks import check_graph
from latgen.graph.layout import ARC_COLUMNS, STATE_COLUMNS, GraphTables
from latgen.lm.ngram import NGram, is_flat, ngram_from_tensors, ngram_tensors
from latgen.lm.text_lm import TextLm
from latgen.vocabulary.boundaries import are_plainly_joined
from latgen.vocabulary.kinds import PLAIN, Defaults
from latgen.vocabulary.tokenizer import Tokenizer
from latgen.vocabulary.tokens import Tokens
from latgen.vocabulary.vocabulary import Vocabulary

FORMAT_VERSION = 2  # a graph that version 1 describes in full is still written as that


class Graph(GraphTables):
    """A token-to-word transducer, and the LM to apply on the fly unless the graph is static.

    `latgen.compile_graph` makes one. `GraphTables` documents its tables.
    """

    def __repr__(self) -> str:
        return f"Graph(states={self.num_states}, arcs={self.num_arcs}, lm={self.lm})"

    def __deepcopy__(self, memo: dict[int, Any]) -> "Graph":
        return self  # it never changes, and a copy would no longer share the mapped file

    def to(self, device: torch.device | str) -> "Graph":
        lm = self.lm.to(device) if self.lm else None
        return replace(self, _states=self._states.to(device), _arcs=self._arcs.to(device), lm=lm)

    def to_k2(self) -> Any:
        """A `k2.Fsa` for `k2.intersect_dense_pruned`: columns as `labels`, words as `aux_labels`,
        and no epsilons. An LM that is applied on the fly is in it only as unigrams."""
        from latgen.graph.k2_graphs import to_k2  # numba is slow to import

        return to_k2(self)

    @staticmethod
    def from_k2(fsa: Any, tokens: Sequence[str], words: Sequence[str], blank: int = 0) -> "Graph":
        """From a decoding graph such as icefall's HLG. `tokens` name its labels, and `words` its
        `aux_labels`."""
        from latgen.graph.k2_graphs import from_k2

        return from_k2(Graph, fsa, Tokens(tuple(tokens), blank), tuple(words))

    def save(self, path: StrPath, *, packed: bool = False) -> None:
        """A `packed` file is a tenth the size, rounds the LM's scores and takes seconds to load.
        A graph that is adapted to a text is never packed."""
        vocabulary = self.vocabulary
        packed = packed and not vocabulary.text  # packing would lose the levels of its mixed LM
        fields, tensors = _vocabulary_fields(vocabulary), _tables(self)
        fields |= {
            "start": self._start,
            "lm_order": self.lm.order if self.lm else None,
            "packed": packed,
            "has_topology": self.has_topology,
        }
        if packed:
            from latgen.lm.packing import pack_ngram  # numba is slow to import

            tensors = {name: storage.deflate(table) for name, table in tensors.items()}
            tensors |= pack_ngram(self.lm.to("cpu")) if self.lm else {}
        elif self.lm:
            tensors |= ngram_tensors(self.lm)
        if vocabulary.text:
            tensors |= vocabulary.text.tensors()
        if self.tokens.tokenizer:
            content = bytearray(self.tokens.tokenizer.content)
            tensors["tokenizer"] = torch.frombuffer(content, dtype=torch.uint8)
        is_plain = vocabulary.defaults == PLAIN and not vocabulary.rewrites_words
        version = 1 if is_plain and are_plainly_joined(vocabulary.word_boundary, self.words) else 2
        storage.save_record(path, storage.Record("graph", version, fields, tensors))

    @classmethod
    def load(cls, path: StrPath) -> "Graph":
        """Map a graph file into memory; processes that load the same file share it."""
        record = storage.load_record(path, "graph", FORMAT_VERSION)
        fields, tensors = record.fields, record.tensors
        try:
            if fields["packed"]:
                tensors = _unpacked(tensors, fields["lm_order"])
            words = storage.unpack_strings(tensors["words"])
            order = fields["lm_order"]
            lm = None if order is None else ngram_from_tensors(words, order, tensors)
            vocabulary = _stored_vocabulary(record, words, lm, path)
            tables = int(fields["start"]), tensors["states"], tensors["arcs"]
            graph = cls(vocabulary, *tables, lm, bool(fields.get("has_topology")))
            check_graph(graph)
        except (LookupError, OSError, TypeError, ValueError) as error:
            raise InputError(f"is not a valid graph: {error}", path) from None
        return graph


def stored_token_names(path: StrPath) -> tuple[str, ...]:
    """Those of a graph's file, which is not unpacked for it."""
    return tuple(storage.load_record(path, "graph", FORMAT_VERSION).fields.get("tokens", ()))


def graph_tensors(graph: Graph) -> dict[str, Tensor]:
    """Its words, its tables and its LM's."""
    return _tables(graph) | (ngram_tensors(graph.lm) if graph.lm else {})


def _tables(graph: Graph) -> dict[str, Tensor]:
    words = storage.pack_strings(graph.words)
    return {"words": words, "states": graph._states, "arcs": graph._arcs}


def _vocabulary_fields(vocabulary: Vocabulary) -> dict[str, Any]:
    tokens = vocabulary.tokens
    fields = {
        "tokens": tokens.names,
        "blank": tokens.blank,
        "token_boundary": tokens.boundary,
        "blank_is_guessed": tokens.blank_is_guessed,
        "tokenizer": tokens.tokenizer and tokens.tokenizer.library,
        "word_boundary": vocabulary.word_boundary,
        "separator": vocabulary.separator,
        "spells_unknown": vocabulary.spells_unknown,
        "unknown_lift": vocabulary.unknown_lift,
        "any_case": vocabulary.any_case,
        "reads_marks": vocabulary.reads_marks,
        "defaults": vocabulary.defaults._asdict(),
    }
    return fields | {"text": vocabulary.text.fields()} if vocabulary.text else fields


def _stored_vocabulary(
    record: storage.Record, words: tuple[str, ...], lm: NGram | None, path: StrPath
) -> Vocabulary:
    """Version 1 lacks the fields that are read with `get`."""
    fields = record.fields
    return Vocabulary(
        _stored_tokens(record, path),
        words,
        has_lm=lm is None or not is_flat(lm),
        word_boundary=fields["word_boundary"],
        separator=fields["separator"],
        spells_unknown=fields["spells_unknown"],
        unknown_lift=float(fields.get("unknown_lift", 0)),
        any_case=bool(fields.get("any_case")),
        reads_marks=bool(fields.get("reads_marks")),
        defaults=Defaults(**fields.get("defaults", {})),
        text=TextLm.from_stored(fields["text"], record.tensors) if fields.get("text") else None,
    )


def _stored_tokens(record: storage.Record, path: StrPath) -> Tokens:
    fields, tokenizer = record.fields, None
    names, boundary = tuple(fields["tokens"]), fields.get("token_boundary")
    if "token_boundary" not in fields and fields["separator"] is not None:
        boundary = names[fields["separator"]]
    if library := fields.get("tokenizer"):
        tokenizer = Tokenizer(library, record.tensors["tokenizer"].numpy().tobytes(), path)
    is_guessed = bool(fields.get("blank_is_guessed"))
    return Tokens(names, int(fields["blank"]), None, boundary, tokenizer, is_guessed)


def _unpacked(packed: Mapping[str, Tensor], lm_order: int | None) -> dict[str, Tensor]:
    from latgen.lm.packing import unpack_ngram

    tensors = {
        "words": storage.inflate(packed["words"], torch.uint8, 1).reshape(-1),
        "states": storage.inflate(packed["states"], torch.int32, STATE_COLUMNS),
        "arcs": storage.inflate(packed["arcs"], torch.int32, ARC_COLUMNS),
    }
    if lm_order is None:
        return tensors
    words = storage.unpack_strings(tensors["words"])
    return tensors | ngram_tensors(unpack_ngram(words, lm_order, packed))
