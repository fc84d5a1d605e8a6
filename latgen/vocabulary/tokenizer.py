"""A model's own tokenizer, which decides what its tokens mean and how words are split."""

import json
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

from latgen.errors import InputError, StrPath, first_line
from latgen.vocabulary import boundaries


@dataclass(frozen=True)
class Tokenizer:
    """`content` is a SentencePiece model or a `tokenizer.json`. `path` names it in messages."""

    library: Literal["sentencepiece", "tokenizers"]
    content: bytes = field(repr=False)
    path: StrPath | None = field(default=None, compare=False)

    @cached_property
    def _loaded(self) -> Any:
        import sentencepiece
        import tokenizers

        try:
            if self.library == "sentencepiece":
                processor = sentencepiece.SentencePieceProcessor()
                processor.LoadFromSerializedProto(self.content)
                return processor
            loaded = tokenizers.Tokenizer.from_buffer(self.content)
            loaded.no_padding()
            return loaded
        except BaseException as error:  # a panic in Rust is no Exception
            if isinstance(error, KeyboardInterrupt | SystemExit):
                raise
            raise self._refusal(error) from None

    def _refusal(self, error: BaseException) -> InputError:
        if self.library == "sentencepiece":
            return InputError("is not a SentencePiece model", self.path)
        return InputError(f"is not a tokenizer that works: {first_line(error)}", self.path)

    def vocabulary(self) -> dict[str, int]:
        """Each token's id, added tokens included."""
        loaded = self._loaded
        if self.library == "tokenizers":
            return dict(loaded.get_vocab())
        try:
            return {loaded.IdToPiece(i): i for i in range(loaded.GetPieceSize())}
        except UnicodeError as error:
            raise self._refusal(error) from None

    @cached_property
    def word_boundary(self) -> str | None:
        """The one that its decoder follows, or None if it does not say."""
        if self.library == "sentencepiece":
            are_bytes = boundaries.guess_boundary(self.vocabulary()) == boundaries.BYTE_PIECES
            return boundaries.BYTE_PIECES if are_bytes else boundaries.WORD_MARKER
        decoder = json.loads(self._loaded.to_str())["decoder"] or {}
        for step in decoder.get("decoders", [decoder]):
            match step:
                case {"type": "ByteLevel"}:
                    return boundaries.BYTE_LEVEL
                case {"type": "WordPiece", "prefix": "##"}:
                    return boundaries.WORDPIECE
                case (
                    {"type": "Metaspace", "replacement": mark}
                    | {"type": "BPEDecoder", "suffix": mark}
                    | {"type": "CTC", "word_delimiter_token": mark}
                    | {"type": "Replace", "pattern": {"String": mark}, "content": " "}
                ):
                    return str(mark) or None
        return None

    def split(self, word: str) -> list[str]:
        """The names of the tokens that it makes of a word inside a sentence."""
        loaded = self._loaded
        try:
            if self.library == "sentencepiece":
                is_coded = self.word_boundary == boundaries.BYTE_PIECES
                return list(
                    loaded.EncodeAsPieces(boundaries.in_byte_code(word) if is_coded else word)
                )
            text = f" {word}" if self.word_boundary == boundaries.BYTE_LEVEL else word
            return list(loaded.encode(text, add_special_tokens=False).tokens)
        except Exception:  # one that has no unknown token fails on a letter that it lacks
            return []
