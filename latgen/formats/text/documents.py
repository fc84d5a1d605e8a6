"""The one reader of text as people have it. It tells the kind of a file, and gives its words."""

import codecs
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

from latgen.errors import InputError, StrPath
from latgen.formats.compression import COMPRESSORS, READ_ERRORS, open_input
from latgen.formats.text import markup, tables
from latgen.formats.text.cues import CLOCK, Subtitles, parse_subtitles, spoken_texts
from latgen.formats.text.reading import Progress, is_marked, joined_blocks, read_blocks
from latgen.formats.text.tiers import textgrid_phrases
from latgen.text.pasted import Mended
from latgen.text.prose import Span, is_punctuated

PLAIN = "plain"

_HEAD_BYTES = 1 << 16
_KINDS_BY_SUFFIX = {
    **dict.fromkeys([".html", ".htm", ".xhtml"], "html"),
    **dict.fromkeys([".md", ".markdown"], "markdown"),
}
# How each kind starts. It counts before the name, since files get renamed and pipes have none.
_KINDS_BY_START = {
    "vtt": r"WEBVTT\b",
    "srt": rf"(?:.*\n\s*){{0,3}}?{CLOCK}[ \t]*-->|\d+\s+{CLOCK}\s*-+>",
    "ass": r"\[Script Info\]",
    "textgrid": r'File\s+type\s*=\s*"ooTextFile',
    "html": r"(?is:(?:<\?xml[^>]*>\s*|<!--.*?-->\s*){0,3}+"
    r"<(?:!doctype\s+)?(?:html|head|body|meta)\b)",
    "json": r'(?://.*\n\s*)?(?:\[\s*)?\{\s*"[^"\n]*"\s*:|\[\s*"[^"\n]*"\s*[,\]]',
}
_UNREADABLE = {
    "a document in RTF": r"\{\\rtf",
    "a document in PDF": r"%PDF-\d",
    "a document in LaTeX": r"(?:%.*\n\s*)*+\\documentclass",
    "a document in XML": r"<\?xml|<tt\s",
    "subtitles in SBV": rf"{CLOCK},{CLOCK}\s",
    "subtitles in SAMI": r"(?i:<sami>)",
    "subtitles in MicroDVD": r"\{\d+\}\{\d+\}",
    "an ARPA file": r"\\data\\\s",
}
_HTML_FRAGMENT = re.compile(r"\s*<(?:p|div|h[1-6]|ul|ol|table|article|section|span)[\s>]")
_MARKDOWN = re.compile(r"\]\((?:https?://|data:)|^```", re.MULTILINE)
_FENCED = re.compile(rb"\s*```\w*(\n(?:(?!```).*\n)*+)```\s*")  # as copied from a chat
_CHARSET = re.compile(rb"""(?i)<(?:meta[^>]*charset|\?xml[^>]*encoding)\s*=\s*["']?([\w-]+)""")


@dataclass(frozen=True)
class Document:
    """`text` is its prose, with no markup. A table also has `entries`. With `subtitles`, `spans`
    say where each cue's words are in the text."""

    kind: str
    text: str
    entries: Sequence[tables.Entry] = ()
    subtitles: Subtitles | None = None
    spans: Sequence[Span] = ()

    @property
    def has_ids(self) -> bool:
        return bool(self.entries) and all(entry.id for entry in self.entries)

    def words(self) -> list[str]:
        return Mended(self.text).text.split()

    def by_id(self) -> dict[str, tables.Entry]:
        """The rows of one ID are joined, since they are the parts of its recording."""
        parts: dict[str, list[tables.Entry]] = {}
        for entry in self.entries:
            parts.setdefault("_".join((entry.id or "").split()), []).append(entry)
        return {
            name: own[0]._replace(text=_joined([x.text for x in own])[0])
            for name, own in parts.items()
        }


def read_document(path: StrPath) -> Document:
    kind, blocks = _open(path, None)
    return _parse(kind, joined_blocks(blocks, path), path)


def read_passages(path: StrPath, progress: Progress | None = None) -> Iterator[str]:
    """Its prose, mended. Plain text comes a block at a time, so it may be of any size."""
    kind, blocks = _open(path, progress)
    if kind == PLAIN:
        yield from (Mended(block.decode()).text for block in blocks)
    else:
        yield Mended(_parse(kind, joined_blocks(blocks, path), path).text).text


def _open(path: StrPath, progress: Progress | None) -> tuple[str, Iterator[bytes]]:
    """The file's kind, and its blocks in UTF-8. It is read only once, since it may be a pipe."""
    blocks, head = _blocks(path, progress), b""
    for block in blocks:
        head += block
        if len(head) > _HEAD_BYTES:
            break
    is_whole = len(head) <= _HEAD_BYTES
    if is_whole and (fenced := _FENCED.fullmatch(head)):
        head = fenced[1]
    start = head[:_HEAD_BYTES].decode(errors="ignore")
    kind = _kind_of(start if is_whole else start.rpartition("\n")[0] or start, is_whole, path)
    return kind, chain([head], blocks)


def _blocks(path: StrPath, progress: Progress | None) -> Iterator[bytes]:
    with open_input(path) as stream:
        try:
            head = stream.peek(_HEAD_BYTES)
            declared = _CHARSET.search(head) if head.lstrip().startswith(b"<") else None
            if declared and not is_marked(head):
                stream = io.BufferedReader(
                    io.BytesIO(_in_utf8(stream.read(), declared[1].decode()))
                )
        except READ_ERRORS as error:
            raise InputError(f"cannot be read: {error}", path) from None
        yield from (block for _, block in read_blocks(path, progress, stream))


def _in_utf8(page: bytes, declared: str) -> bytes:
    """An editor that saves a web page as UTF-8 leaves its old declaration, so UTF-8 comes first."""
    for encoding in ("utf-8", declared):
        try:
            # As in browsers, Latin-1 stands for Windows' code page.
            is_latin = codecs.lookup(encoding).name == "iso8859-1"
            return page.decode("cp1252" if is_latin else encoding).encode()
        except (LookupError, UnicodeError):
            continue
    return page


def _suffix(path: StrPath) -> str:
    file = Path(path)
    return (Path(file.stem) if file.suffix in COMPRESSORS else file).suffix.lower()


def _kind_of(head: str, is_whole: bool, path: StrPath) -> str:
    """A table's kind is its delimiter."""
    start, suffix = head.lstrip(), _suffix(path)
    for kind, pattern in _KINDS_BY_START.items():
        if re.match(pattern, start):
            return kind
    for name, pattern in _UNREADABLE.items():
        if re.match(pattern, start):
            raise InputError(f"is {name}, which latgen cannot read; save it as text", path)
    if suffix in _KINDS_BY_SUFFIX:
        return _KINDS_BY_SUFFIX[suffix]
    if suffix in (".srt", ".vtt") and re.search(rf"{CLOCK}\s*-+>", head):
        return "srt"
    if delimiter := tables.table_delimiter(head, suffix):
        return delimiter
    if _HTML_FRAGMENT.match(head):
        return "html"
    # One link does not make Markdown of a large corpus.
    return "markdown" if is_whole and _MARKDOWN.search(head) else PLAIN


def _parse(kind: str, source: str, path: StrPath) -> Document:
    if kind == PLAIN:
        return Document(kind, source)
    if kind == "html":
        return Document(kind, markup.html_text(source))
    if kind == "markdown":
        return Document(kind, markup.markdown_text(source))
    if kind == "textgrid":
        return Document(kind, _joined(textgrid_phrases(source, path))[0])
    if kind in ("srt", "vtt", "ass"):
        subtitles = parse_subtitles(source, kind, path)
        text, spans = _joined(spoken_texts(subtitles))
        return Document("subtitles", text, subtitles=subtitles, spans=spans)
    if kind == "json":
        entries = tables.json_entries(re.sub(r"\A\s*?//.*", "", source), path)
    else:
        entries = tables.table_entries(source, kind, path)
    texts = [entry.text for entry in entries]
    are_utterances = len({entry.id for entry in entries}) > 1
    return Document("table", "\n\n".join(texts) if are_utterances else _joined(texts)[0], entries)


def _joined(pieces: Sequence[str]) -> tuple[str, list[Span]]:
    """Cues or rows as one text, and where each is. If they are punctuated, a sentence may run on
    from one into the next. Otherwise each is a line."""
    runs_on = is_punctuated("\n".join(filter(None, pieces)))
    parts, spans, position = [], [], 0
    for piece in pieces:
        spans.append((position, position + len(piece)))
        if piece:
            parts += [piece, " " if runs_on and piece[-1] not in ".!?" else "\n"]
            position += len(piece) + 1
    return "".join(parts), spans
