"""Transcripts in tables: CSV, TSV, `ID|text` lines, and JSON objects with a text."""

import csv
import io
import json
import logging
import re
from collections.abc import Sequence
from itertools import takewhile
from typing import Any, NamedTuple

from latgen.errors import InputError, StrPath

_log = logging.getLogger(__name__)

Row = tuple[int, list[str]]  # the line's number, and its cells

_DELIMITERS = ",;\t|"
_DELIMITERS_BY_SUFFIX = {".csv": "\t;,", ".tsv": "\t"}  # prose has more of the later ones
# Columns' names, of which the earlier is preferred.
_TEXT = "text transcript transcription sentence normalizedtext rawtext wrd words content caption"
_IDS = "filename file path audiofilepath wavfilename audiopath filepath audio wav recording"
_TEXT_NAMES = [*_TEXT.split(), "reference", "hypothesis", "dialogue", "utterance", "word"]
_ID_NAMES = ["id", "uttid", "utteranceid", "utt", "key", *_IDS.split()]
_OTHER_NAMES = frozenset([*_ID_NAMES, "start", "starttime", "end", "speaker", "time"])
_TITLE_LINES = 5  # a header may stand below so many others
_LONGEST_NAME = 30
_AUDIO_SUFFIX = r"\.(?i:wav|flac|mp3|ogg|opus|m4a|mp4|sph|webm)"
_UNLIKE_A_WORD = re.compile(r"[0-9_/\\]|\.(wav|flac|mp3|ogg|opus|png|jpg)$")
_BEFORE_BAR = re.compile(rf"\s*([^\s|]+|[^|]*{_AUDIO_SUFFIX})(?:\||\s\|(?!.*\|))")
_AFTER_ID = re.compile(r"(?=[^\W\d][\w./-]{0,200}[\d_])[\w./-]++([,;])\S")
_LABEL = re.compile(r"\d+[.,]\d+\t\d+[.,]\d+\t")  # Audacity's
_NUMBER_OR_TIME = re.compile(r"[-+\d.,: ]*")


class Entry(NamedTuple):
    line: int
    id: str | None
    text: str


def look_like_ids(fields: Sequence[str]) -> bool:
    """Whether most have a digit, an underscore or a part of a file's name."""
    return 2 * sum(bool(_UNLIKE_A_WORD.search(field)) for field in fields) > len(fields)


def recording_id(name: str) -> str:
    """The ID of the recording that a list names by its path."""
    return "_".join(re.sub(rf".*[/\\]|{_AUDIO_SUFFIX}$", "", name).split())


def table_delimiter(head: str, suffix: str) -> str | None:
    """None unless the file, of which this is the start, is a table."""
    lines = [line for line in head.split("\n") if line.strip() and not line.startswith("# ")]
    is_named = suffix in _DELIMITERS_BY_SUFFIX
    for line in lines[: _TITLE_LINES if is_named else 1]:
        delimiter = max(_DELIMITERS, key=line.count)
        if _is_header(line.split(delimiter), is_named):
            return delimiter
    names = [found[1] for line in lines if (found := _BEFORE_BAR.match(line))]
    if 2 * len(set(names)) > len(lines):
        return "|"
    marks = [found[1] for line in lines if (found := _AFTER_ID.match(line))]
    if len(marks) == len(lines) > 1 and len(set(marks)) == 1:
        return marks[0]
    if lines and all(map(_LABEL.match, lines)):
        return "\t"
    counts = {x: sum(x in line for line in lines) for x in _DELIMITERS_BY_SUFFIX.get(suffix, "")}
    best = max(counts, key=counts.__getitem__, default=None)
    return best if best and 2 * counts[best] > len(lines) else None


def _name(cell: str) -> str:
    return re.sub(r"[\W_]", "", cell.lower())


def _is_header(cells: list[str], is_table: bool) -> bool:
    """Unless the file `is_table` for certain, a line of prose must not pass for one."""
    if re.search(r"\d", cells[0]) or any(len(cell) > _LONGEST_NAME for cell in cells):
        return False
    names = set(map(_name, cells))
    has_more = not names.isdisjoint(_OTHER_NAMES)
    return not names.isdisjoint(_TEXT_NAMES) and (is_table or has_more)


def split_rows(source: str, delimiter: str, path: StrPath, first_line: int = 1) -> list[Row]:
    """The rows that are not empty. Only beside commas and semicolons must quotes pair up."""
    rows: list[Row] = []
    if delimiter in "\t|":
        rows = [(i, line.split(delimiter)) for i, line in enumerate(source.split("\n"), first_line)]
    else:
        # People leave spaces after a closing quote, which the strict reader would refuse.
        source = re.sub(rf'" +(?={delimiter}"|{delimiter} "|$)', '"', source, flags=re.MULTILINE)
        reader = csv.reader(
            io.StringIO(source), delimiter=delimiter, skipinitialspace=True, strict=True
        )
        line, limit = first_line, csv.field_size_limit(max(len(source), csv.field_size_limit()))
        try:
            for cells in reader:
                rows.append((line, cells))
                line = reader.line_num + first_line
        except csv.Error:
            raise InputError(
                "the quotation marks of this CSV row do not pair up", path, line
            ) from None
        finally:
            csv.field_size_limit(limit)
    stripped = ((line, [cell.strip() for cell in cells]) for line, cells in rows)
    return [(line, cells) for line, cells in stripped if any(cells)]


def table_entries(source: str, delimiter: str, path: StrPath) -> list[Entry]:
    rows = [row for row in split_rows(source, delimiter, path) if row[1][0] != "sep="]
    for place, (_, cells) in enumerate(rows[: 1 if delimiter == "|" else _TITLE_LINES]):
        if _is_header(cells, is_table=True):
            return _named_entries(list(map(_name, cells)), rows[place + 1 :], delimiter, path)
    if rows and len(_OTHER_NAMES.intersection(map(_name, rows[0][1]))) > 1:
        raise InputError("the table has no column named text", path, rows[0][0])
    return _unnamed_entries(_without_title(rows, path), delimiter, path)


def _without_title(rows: list[Row], path: StrPath) -> list[Row]:
    """A row of one cell above wider ones is a title, unless it is an ID with no words."""
    titles = list(takewhile(lambda row: not any(row[1][1:]) and " " in row[1][0], rows))
    if not titles or len(titles) > _TITLE_LINES or 2 * len(titles) > len(rows):
        return rows
    _log.warning(f"{path}:{titles[0][0]}: the lines above the table are not read")
    return rows[len(titles) :]


def _column(names: Sequence[str], wanted: Sequence[str]) -> int | None:
    return next((names.index(name) for name in wanted if name in names), None)


def _named_entries(names: list[str], rows: list[Row], delimiter: str, path: StrPath) -> list[Entry]:
    text, key = _column(names, _TEXT_NAMES) or 0, _column(names, _ID_NAMES)
    files = _column(names, _IDS.split())
    if files is not None and key is not None:
        only_count_rows = all("".join(cells[key : key + 1]).isdecimal() for _, cells in rows)
        key = files if only_count_rows else key
    entries = []
    for line, cells in rows:
        if text == len(names) - 1:  # people leave the quotes out around a text with commas
            cells = [*cells[:text], f"{delimiter} ".join(filter(None, cells[text:]))][: len(cells)]
        if any(cells[len(names) :]) or len(cells) <= max(text, key or 0):
            cause = f"has {len(cells)} columns, where the table's header has {len(names)}"
            raise InputError(cause, path, line)
        if delimiter == "\t":
            cells = list(map(_unquoted, cells))
        entries.append(Entry(line, None if key is None else cells[key], cells[text]))
    return entries


def _unquoted(cell: str) -> str:
    is_quoted = re.fullmatch(r'"(?:[^"]|"")*+"', cell)
    return cell[1:-1].replace('""', '"') if is_quoted else cell


def _unnamed_entries(rows: list[Row], delimiter: str, path: StrPath) -> list[Entry]:
    """With no header, the text is the column that has the most letters."""
    if all(len(cells) == 1 for _, cells in rows):
        return [Entry(line, None, cells[0]) for line, cells in rows]
    if delimiter == "|":
        rows = [(line, _bar_cells(cells, path, line)) for line, cells in rows]
    firsts = [cells[0] for _, cells in rows]
    is_time = all(re.fullmatch(r"\d+[.,:][\d.,:]+", x) for x in firsts)
    are_names = all(_BEFORE_BAR.match(f"{x}|") for x in firsts)
    has_ids = are_names and not is_time and (delimiter in "\t|" or look_like_ids(firsts))
    width = max(len(cells) for _, cells in rows)
    filled = [[*cells, *[""] * (width - len(cells))] for _, cells in rows]
    columns = list(zip(*filled, strict=True))
    others = range(1 if has_ids else 0, width)
    places = [i for i in others if not all(map(_NUMBER_OR_TIME.fullmatch, columns[i]))]
    wordy = [i for i in places if any(" " in cell for cell in columns[i])]
    is_even = len({len(cells) for _, cells in rows}) == 1
    if delimiter == "|" or (is_even and len(wordy) == 1 and (width > 2 or has_ids)):
        # LJSpeech has the text twice, and then with its numbers spelled out.
        letters = {i: sum(map(str.isalpha, "".join(columns[i]))) for i in others}
        best = max(letters, key=lambda i: (letters[i], i))
        if len(places) > 1 and delimiter != "|":
            _log.warning(f"{path} has no column named text, so column {best + 1} is read")
        texts = [cells[best] or max(cells[others.start :], key=len) for cells in filled]
    else:
        between = " " if delimiter == "\t" else f"{delimiter} "
        first = places[0] if places and not has_ids else others.start
        texts = [between.join(filter(None, cells[first:])) for cells in filled]
    return [
        Entry(line, cells[0] if has_ids else None, text)
        for (line, cells), text in zip(rows, texts, strict=True)
    ]


def _bar_cells(cells: list[str], path: StrPath, line: int) -> list[str]:
    """Quotation marks are the text's own, unless they are as only a spreadsheet writes them."""
    if len(cells) == 1:
        raise InputError("expected 'ID|text', as on the other lines", path, line)
    is_escaped = cells[0].startswith('"') or any('""' in cell for cell in cells)
    return list(map(_unquoted, cells)) if is_escaped else cells


def json_entries(source: str, path: StrPath) -> list[Entry]:
    """Of one object, a list of them or one a line, as latgen, Whisper and NeMo write them."""
    entries, decoder, position, line = [], json.JSONDecoder(), 0, 1
    while found := re.compile(r"\S").search(source, position):
        line += source.count("\n", position, found.start())
        try:
            content, position = decoder.raw_decode(source, found.start())
        except json.JSONDecodeError as error:
            raise InputError(f"is not valid JSON: {error.msg}", path, error.lineno) from None
        except (RecursionError, ValueError):
            raise InputError("is not valid JSON", path, line) from None
        if isinstance(content, dict) and "text" not in content:
            content = content.get("segments", content)
        items = content if isinstance(content, list) else [content]
        entries += [_json_entry(item, path, line) for item in items]
        line += source.count("\n", found.start(), position)
    return entries


def _json_entry(item: Any, path: StrPath, line: int) -> Entry:
    fields = item if isinstance(item, dict) else {"text": item}
    texts = {_name(key): x for key, x in fields.items() if isinstance(x, str)}
    text = next((texts[name] for name in _TEXT_NAMES if name in texts), None)
    if text is None:
        raise InputError('is JSON with no "text" that latgen can read; save it as text', path, line)
    key = next((texts[name] for name in _ID_NAMES if name in texts), None)
    return Entry(line, key, text.encode(errors="replace").decode())
