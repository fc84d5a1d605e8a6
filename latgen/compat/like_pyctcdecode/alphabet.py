"""A model's labels, in the form in which pyctcdecode keeps and saves them."""

import json
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from latgen.errors import InputError, StrPath, examples
from latgen.formats.text.settings import parse_json
from latgen.vocabulary.boundaries import UNMARKED
from latgen.vocabulary.tokens import Tokens

_PADDING = re.compile(r"[<\[]pad[>\]]", re.IGNORECASE)
_UNKNOWN = re.compile(r"[<\[]unk[>\]]", re.IGNORECASE)
_SPECIAL = re.compile(r"[<\[].+[>\]]")
_UNKNOWN_LETTER, _UNKNOWN_PIECE = "⁇", "▁⁇▁"


class Alphabet:
    """The label of each column. The blank is "", and " " or a leading "▁" parts words."""

    def __init__(self, labels: Sequence[str], is_bpe: bool) -> None:
        self._labels, self._is_bpe = list(labels), is_bpe

    @property
    def labels(self) -> list[str]:
        return list(self._labels)

    @property
    def is_bpe(self) -> bool:
        return self._is_bpe

    @classmethod
    def build_alphabet(cls, labels: Sequence[str]) -> "Alphabet":
        """The blank is "", a padding token or "_", or else an extra last column."""
        names = list(labels)
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise InputError(f"the labels list some tokens twice ({examples(repeated)})")
        marks_insides = any(name.startswith("##") for name in names)
        is_bpe = marks_insides or any(name.startswith("▁") for name in names)
        names = [standard_label(name, is_bpe) for name in names]
        # Among pieces, "_" is an ordinary one unless it stands where blanks do.
        if "" not in names and "_" in (names[:1] if is_bpe else names):
            names[names.index("_")] = ""
        if "" not in names:
            names.append("")
        if marks_insides:
            names = list(map(_with_marked_start, names))
        if not is_bpe and "|" in names and " " not in names:
            names[names.index("|")] = " "
        return cls(names, is_bpe)

    def dumps(self) -> str:
        return json.dumps({"labels": self._labels, "is_bpe": self._is_bpe})

    @classmethod
    def loads(cls, s: str) -> "Alphabet":
        return alphabet_from(parse_json(s, "the alphabet"), "the alphabet")


def alphabet_from(fields: Any, path: StrPath) -> Alphabet:
    labels = fields.get("labels") if isinstance(fields, dict) else None
    if not isinstance(labels, list) or not all(isinstance(name, str) for name in labels):
        raise InputError('must give "labels" as a list of strings', path)
    if not isinstance(fields.get("is_bpe"), bool):
        raise InputError('must give "is_bpe" as true or false', path)
    return Alphabet(labels, fields["is_bpe"])


def standard_label(name: str, is_bpe: bool) -> str:
    """pyctcdecode has its own names for the padding token and for the unknown token."""
    if _UNKNOWN.fullmatch(name):
        return _UNKNOWN_PIECE if is_bpe else _UNKNOWN_LETTER
    return "" if _PADDING.fullmatch(name) else name


def _with_marked_start(piece: str) -> str:
    """From WordPiece's convention to SentencePiece's."""
    if piece in ("", "▁", _UNKNOWN_PIECE) or _SPECIAL.fullmatch(piece):
        return piece
    return piece[2:] if piece.startswith("##") else f"▁{piece}"


def tokens_of(alphabet: Alphabet) -> Tokens:
    names = ["<unk>" if x in (_UNKNOWN_LETTER, _UNKNOWN_PIECE) else x for x in alphabet.labels]
    if "" not in names:
        raise InputError('the alphabet has no blank, ""; make it with Alphabet.build_alphabet')
    tokens = Tokens(tuple(names), names.index(""))
    # pyctcdecode joins labels that mark no word boundary, whatever they are.
    return replace(tokens, boundary=UNMARKED) if tokens.word_boundary == UNMARKED else tokens
