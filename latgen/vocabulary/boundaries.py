"""The ways in which tokens show where words begin and end.

A *word boundary* is a short string that names the way. It is a separator token's name, a mark that
stands for the space inside pieces, or one of the names in plus signs below. Given it, each token
has a *piece*: the UTF-8 bytes that it adds to the text, with a space wherever words part.
"""

import re
import unicodedata
from collections.abc import Collection

from latgen.defaults import MORPHEMES
from latgen.text.scripts import stands_alone

WORD_MARKER = "▁"  # SentencePiece's stand-in for the space before a word
END_OF_WORD = "</w>"
SPACE_MARKS = (WORD_MARKER, END_OF_WORD, "_", " ")
WORDPIECE = "+wordpiece+"  # ##ed continues a word
RUN_ON = "+run-on+"  # walk@@ runs on into the next piece
BYTE_LEVEL = "+byte-level+"  # GPT-2's: a character stands for a byte, and Ġ for the space
BYTE_PIECES = "+byte-pieces+"  # icefall's: another code for bytes, in SentencePiece's pieces
UNMARKED = "+unmarked+"  # no token parts words
NAMED_BOUNDARIES = (WORDPIECE, RUN_ON, BYTE_LEVEL, BYTE_PIECES, UNMARKED)
BYTE_CODES = (BYTE_LEVEL, BYTE_PIECES)  # the tokens' names are a code, and no text

SEPARATOR_NAMES = ("|", " ", "<space>", "<wb>", "<SPACE>", "[SPACE]", "<spc>", WORD_MARKER)

_BYTE_TOKEN = re.compile(r"<0x([0-9A-Fa-f]{2})>")
_SPECIAL = re.compile(r"<.+>|\[.+\]|")
_SYMBOLS = frozenset("{}\\^~@#<>=")  # a model that writes these also writes | and _ as themselves
_LEAST_UNDERSCORED = 0.1  # of the tokens; a few may be noises, such as _sil

# GPT-2 shows printable Latin-1 bytes as themselves, and the others in order from U+0100.
_PRINTABLE = [*range(0x21, 0x7F), *range(0xA1, 0xAD), *range(0xAE, 0x100)]
_BYTE_OF = {chr(byte): byte for byte in _PRINTABLE} | {
    chr(0x100 + i): byte for i, byte in enumerate(sorted(set(range(256)) - set(_PRINTABLE)))
}

# icefall shows printable ASCII as itself, and the other bytes in order from U+0100. It passes over
# the characters that SentencePiece would normalize.
_STABLE = [x for x in map(chr, range(0x100, 0x1A7)) if unicodedata.is_normalized("NFKC", x)]
_ICEFALL_BYTE_OF = {
    **{chr(byte): byte for byte in range(0x20, 0x7F)},
    **dict(zip(_STABLE, [*range(0x20), *range(0x7F, 0x100)], strict=True)),
    WORD_MARKER: 0x20,
}
_ICEFALL_CODE = {byte: x for x, byte in _ICEFALL_BYTE_OF.items() if x != WORD_MARKER}
_FEWEST_CODED_BYTES = 32  # an alphabet has fewer of those characters, or others beside them


def is_byte_token(name: str) -> bool:
    """Whether it is one of SentencePiece's fallbacks, such as `<0xC3>`."""
    return bool(_BYTE_TOKEN.fullmatch(name))


def is_special(name: str) -> bool:
    """Whether a token is `<s>`, `[UNK]` or their like, and so no part of a word."""
    return bool(_SPECIAL.fullmatch(name)) and not (is_byte_token(name) or END_OF_WORD in name)


def piece_of(name: str, boundary: str) -> bytes:
    """What the token adds to the text."""
    if name == boundary:
        return b" "
    if byte := _BYTE_TOKEN.fullmatch(name):
        return bytes.fromhex(byte[1])
    if boundary == BYTE_LEVEL and all(x in _BYTE_OF for x in name):
        return b" ".join(re.split(rb"\s", bytes(_BYTE_OF[x] for x in name)))
    if boundary == BYTE_PIECES and all(x in _ICEFALL_BYTE_OF for x in name):
        return bytes(_ICEFALL_BYTE_OF[x] for x in name)
    if boundary in SPACE_MARKS:
        name = name.replace(boundary, " ")
    elif boundary == WORDPIECE and name not in (".", ",", "!", "?"):
        name = name[2:] if name.startswith("##") and name[2:] else f" {name}"
    elif boundary == RUN_ON:
        name = name[:-2] if name.endswith("@@") and name[:-2] else f"{name} "
    elif boundary == MORPHEMES:
        name = (name[1:] if name.startswith("+") else f" {name}").removesuffix("+")
    return name.encode(errors="replace")


def characters_apart(text: str) -> str:
    """icefall makes each Chinese character a word before it splits a text into pieces of bytes."""
    return re.sub(" +", " ", "".join(f" {x} " if stands_alone(x) else x for x in text)).rstrip()


def in_byte_code(text: str) -> str:
    """The text as icefall gives it to a SentencePiece model of bytes."""
    return "".join(_ICEFALL_CODE[byte] for byte in characters_apart(text).encode(errors="replace"))


def are_plainly_joined(boundary: str | None, labels: Collection[str]) -> bool:
    """Whether version 1 of the graph and lattice formats can say how these labels join."""
    if boundary is None:
        return True
    return boundary not in NAMED_BOUNDARIES and not any(map(is_byte_token, labels))


def describe_boundary(boundary: str, are_pieces: bool) -> str:
    """For messages."""
    named = {
        WORDPIECE: "'##' continues a word",
        RUN_ON: "'@@' runs on into the next piece",
        BYTE_LEVEL: "they are byte-level, with 'Ġ' for the space",
        BYTE_PIECES: "they are icefall's pieces of bytes",
        UNMARKED: "there is no separator",
    }
    plain = (
        f"{boundary!r} marks word boundaries" if are_pieces else f"the separator is {boundary!r}"
    )
    return named.get(boundary, plain)


def separators_among(names: Collection[str]) -> list[str]:
    """The tokens that are named like a separator, the likeliest first."""
    found = [name for name in SEPARATOR_NAMES if name in names]
    writes_symbols = len(_SYMBOLS.intersection(names)) > len(_SYMBOLS) / 2
    if writes_symbols:
        return [name for name in found if name != "|"] or found
    if not found and "_" in names:
        return ["_"]
    return found


def _are_byte_pieces(names: Collection[str]) -> bool:
    characters = set("".join(name for name in names if not is_special(name)))
    return (
        WORD_MARKER in characters
        and characters <= _ICEFALL_BYTE_OF.keys()
        and len(characters.intersection(_STABLE)) >= _FEWEST_CODED_BYTES
    )


def guess_boundary(names: Collection[str]) -> str:
    """The word boundary that the names of these tokens point to."""
    longer = [name for name in names if len(name) > 1 and not is_special(name)]
    if _are_byte_pieces(names):
        return BYTE_PIECES
    if any(name.startswith("Ġ") for name in longer):
        return BYTE_LEVEL
    if any(WORD_MARKER in name for name in longer):
        return WORD_MARKER
    if any(name.endswith(END_OF_WORD) for name in longer):
        return END_OF_WORD
    if any(name.endswith("@@") and name.strip("@") for name in longer):
        return RUN_ON
    if any(name.startswith("##") and name.strip("#") for name in longer):
        return WORDPIECE
    if any(name.startswith(" ") and name.strip() for name in longer):
        return " "
    if sum(name.startswith("_") for name in longer) >= max(2, _LEAST_UNDERSCORED * len(names)):
        return "_"
    return next(iter(separators_among(names)), UNMARKED)
