"""References and hypotheses, in any of the forms that `latgen score` takes."""

from dataclasses import dataclass

from latgen.errors import InputError, StrPath
from latgen.formats.text import nist
from latgen.formats.text.documents import PLAIN, read_document
from latgen.formats.text.reading import split_fields
from latgen.metrics.alignment import Item, Token
from latgen.text.pasted import Mended

_KINDS_BY_IDS = {"first": "text", "last": "trn", "none": "text"}


@dataclass(frozen=True)
class ScoredFile:
    """`kind` is as from `nist.kind_of`, or "document" for a text that has no utterances, such as
    subtitles. `lines` counts the blank ones too, which `rows` lacks."""

    path: StrPath
    kind: str
    rows: list[nist.Row]
    lines: int
    is_table: bool = False  # with a column of IDs

    @classmethod
    def read(cls, path: StrPath, ids: str | None = None) -> "ScoredFile":
        """`ids` says where lines of text have their IDs: "first", "last" or "none"."""
        document = read_document(path)
        if document.has_ids and ids != "none":
            entries = document.by_id().items()
            rows = [(entry.line, [name, *entry.text.split()]) for name, entry in entries]
            return cls(path, "text", rows, len(rows), is_table=True)
        if document.kind != PLAIN:
            words = document.words()
            return cls(path, "document", [(1, words)] if words else [], 1)
        lines = list(enumerate(document.text.split("\n")[:-1], 1))
        rows = [(number, split_fields(text)) for number, text in lines if text.strip()]
        kind = nist.kind_of(rows, path)
        if kind in ("text", "trn"):
            kind = _KINDS_BY_IDS[ids] if ids else kind
            # Any white space parts words here, a no-break space too.
            rows = [(number, text.split()) for number, text in lines if text.strip()]
        return cls(path, kind, rows, len(lines))

    @property
    def first_fields(self) -> list[str]:
        return [fields[0] for _, fields in self.rows]

    def has_as_many_lines(self, other: "ScoredFile") -> bool:
        """Blank lines at the end may be empty transcripts, or nothing."""
        last_used = max((file.rows[-1][0] for file in (self, other) if file.rows), default=0)
        return last_used <= min(self.lines, other.lines)

    def as_one_text(self) -> list[Item]:
        """All its lines, with a word that is broken between two made whole."""
        text = "\n".join(" ".join(fields) for _, fields in self.rows)
        return list(map(Token, Mended(text).text.split()))

    def by_line(self) -> dict[int, list[Item]]:
        return {line: list(map(Token, words)) for line, words in self.rows}

    def by_id(self, optional_words: bool, lower_ids: bool) -> dict[str, list[Item]]:
        """The IDs of NIST's formats are always put into lower case."""
        if self.kind == "text":
            return self._by_first_field(lower_ids)
        if self.kind == "trn":
            return nist.parse_trn(self.rows, self.path, optional_words)
        if self.kind == "ctm":
            timed = nist.parse_ctm(self.rows, self.path, optional_words)
            channels = {key: [x.item for x in words] for key, words in timed.items()}
        else:
            parts = nist.parse_stm(self.rows, self.path, optional_words)
            channels = {
                key: [x for part in own for x in part.words or []] for key, own in parts.items()
            }
        is_plain = len({name for name, _ in channels}) == len(channels)
        return {key[0] if is_plain else "-".join(key): words for key, words in channels.items()}

    def _by_first_field(self, lower_ids: bool) -> dict[str, list[Item]]:
        transcripts: dict[str, list[Item]] = {}
        for line, (field, *words) in self.rows:
            name = field.lower() if lower_ids else field
            if name in transcripts:
                cause = f"the ID {field!r} is used twice; if neither file has IDs, give --ids none"
                raise InputError(cause, self.path, line)
            transcripts[name] = list(map(Token, words))
        return transcripts
