"""The one place that opens users' text files: compression, encodings and line ends."""

import codecs
import io
import os
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from latgen.errors import InputError, StrPath
from latgen.formats.compression import COMPRESSORS, READ_ERRORS, open_input

Progress = Callable[[int], object]

_BLOCK_BYTES = 1 << 20
_LONGEST_LINE, _LARGEST_TEXT = 64 << 20, 1 << 30
# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKED_ENCODINGS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_FIELD = re.compile(r"[^ \t\n\r\f\v]+")


def split_fields(line: str) -> list[str]:
    """Split at ASCII white space only: a no-break or ideographic space can be part of a word."""
    return _FIELD.findall(line)


def as_id(name: str) -> str:
    """A name as one field of UTF-8 text, even if it is a file's name in another encoding."""
    return (
        "_".join(unicodedata.normalize("NFC", name).encode(errors="replace").decode().split())
        or "_"
    )


def stem_of(path: StrPath) -> str:
    """A file's name as an ID, without its suffix and that of its compression."""
    file = Path(path)
    return as_id(Path(file.stem).stem if file.suffix in COMPRESSORS else file.stem)


def is_marked(head: bytes) -> bool:
    """Whether a file's first bytes say that it is text."""
    return head.startswith((codecs.BOM_UTF8, *_MARKED_ENCODINGS))


def as_utf8(head: bytes) -> bytes:
    """A file's first bytes without their byte-order mark, for telling its format."""
    return head.decode(_encoding_of(head), "ignore").encode() if is_marked(head) else head


def _encoding_of(head: bytes) -> str:
    return next(
        (name for mark, name in _MARKED_ENCODINGS.items() if head.startswith(mark)), "utf-8-sig"
    )


def named_file(name: str, folder: Path) -> Path:
    """A file that a list in `folder` names. Reading the list composed its accents; the disk may
    not."""
    forms = name, unicodedata.normalize("NFD", name)
    return next(
        (x for form in forms for x in (Path(form), folder / form) if os.path.exists(x)), Path(name)
    )


def read_blocks(
    path: StrPath, progress: Progress | None = None, stream: Any = None, *, composed: bool = True
) -> Iterator[tuple[int, bytes]]:
    """(First line's number, UTF-8 bytes) for blocks of whole lines, each ending in a line feed.

    `-` is standard input. `progress` is told the size of each block. `stream` is the file if it
    is open already. Accents are `composed`, so that words match however they were typed; settings,
    which name files, keep them as they are.
    """
    line, rest = 1, ""
    for text in _decode(path, stream):
        whole, line_feed, rest = (rest + text).rpartition("\n")
        if len(rest) > _LONGEST_LINE:
            raise InputError(f"the line is longer than {_LONGEST_LINE >> 20} MB", path, line)
        if line_feed:
            block = _encode(whole + line_feed, path, line, composed)
            yield line, block
            line += block.count(b"\n")
            if progress:
                progress(len(block))
    if rest:
        yield line, _encode(rest + "\n", path, line, composed)


def read_lines(
    path: StrPath, progress: Progress | None = None, stream: Any = None
) -> Iterator[tuple[int, str]]:
    """(Line number, line without its end), blank lines included."""
    for first, block in read_blocks(path, progress, stream):
        yield from enumerate(block.decode().split("\n")[:-1], first)


def read_text(path: StrPath, most_bytes: int = _LARGEST_TEXT, *, composed: bool = True) -> str:
    return joined_blocks((x for _, x in read_blocks(path, composed=composed)), path, most_bytes)


def joined_blocks(blocks: Iterable[bytes], path: StrPath, most_bytes: int = _LARGEST_TEXT) -> str:
    whole = bytearray()
    for block in blocks:
        whole += block
        if len(whole) > most_bytes:
            raise InputError(
                f"is larger than {most_bytes >> 20:,} MB, the limit for its kind", path
            )
    return whole.decode()


def read_fields(path: StrPath, progress: Progress | None = None) -> Iterator[tuple[int, list[str]]]:
    """(Line number, fields) for each line that is not blank."""
    for number, line in read_lines(path, progress):
        if fields := split_fields(line):
            yield number, fields


def _encode(text: str, path: StrPath, first_line: int, composed: bool) -> bytes:
    try:
        if "\0" not in text:
            return (_composed(text) if composed else text).encode()
        position, cause = text.index("\0"), "it is binary, or UTF-16 with no byte-order mark"
    except UnicodeEncodeError as error:
        text, position = error.object, error.start
        cause = f"it has the byte 0x{ord(text[position]) & 0xFF:02x}; save it as UTF-8"
    line = first_line + text.count("\n", 0, position)
    raise InputError(f"is not UTF-8 text: {cause}", path, line)


def _composed(text: str) -> str:
    """NFC, except that a character which is a whole field is never replaced by its twin. Both may
    be tokens, and so words of an LM."""
    composed = unicodedata.normalize("NFC", text)
    if composed == text:
        return text
    twins = "".join(x for x in set(text) if not unicodedata.is_normalized("NFC", x))
    if not twins:
        return composed
    parts = re.split(f"(?<![^ \t\n])([{twins}])(?![^ \t\n])", text)
    parts[::2] = [unicodedata.normalize("NFC", part) for part in parts[::2]]
    return "".join(parts)


def _decode(path: StrPath, stream: Any) -> Iterator[str]:
    """Pieces of text with line feeds for line ends, and bad bytes kept as surrogates."""
    lines = 0
    with ExitStack() as files:
        stream = stream or files.enter_context(open_input(path))
        try:
            characters = codecs.getincrementaldecoder(_encoding_of(stream.peek(4)))(
                "surrogateescape"
            )
            decoder = io.IncrementalNewlineDecoder(characters, translate=True)
            while data := stream.read1(_BLOCK_BYTES):
                text = decoder.decode(data)
                lines += text.count("\n")
                yield text
            yield decoder.decode(b"", final=True)
        except EOFError:
            raise InputError("the compressed file is cut off", path, lines + 1) from None
        except (*READ_ERRORS, UnicodeError) as error:
            raise InputError(f"cannot be read: {error}", path, lines + 1) from None
