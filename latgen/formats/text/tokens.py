"""Token lists, in the forms in which toolkits save them."""

import logging
import re
import unicodedata
from collections import Counter
from dataclasses import replace
from itertools import pairwise

from latgen.atomic import write_text
from latgen.errors import InputError, StrPath
from latgen.formats.compression import READ_ERRORS, open_input
from latgen.formats.text import json_tokens
from latgen.formats.text.damaged_tokens import with_word_marks
from latgen.formats.text.reading import read_blocks, split_fields
from latgen.formats.text.tokenizers import LARGEST_FILE, is_sentencepiece
from latgen.vocabulary.tokenizer import Tokenizer
from latgen.vocabulary.tokens import PADDING_NAMES, Tokens

_log = logging.getLogger(__name__)

# In order of preference: the later ones are ordinary tokens in some models.
_SURE_BLANK_NAMES = ("<blk>", "<blank>", "<ctc_blank>", "<b>", "")
_BLANK_NAMES = (*_SURE_BLANK_NAMES, *PADDING_NAMES, "<eps>")
_END_BLANK_NAMES = ("-", "_")  # these are blanks only as the first or the last token
_FAIRSEQ_FIRST = ("<s>", "<pad>", "</s>", "<unk>")  # its CTC models use <s> as the blank
_DISAMBIGUATOR = re.compile(r"#\d+")
_NUMBERED = re.compile(r"(.*?)[ \t]+([0-9]{1,9})[ \t]*")
_COUNTED = re.compile(r"([^ \t]+)[ \t]+([0-9]{1,18})[ \t]*")
_SCORED = re.compile(r"([^ \t]+)[ \t]+(-?0|-[0-9.]+(?:e[-+]?[0-9]+)?)[ \t]*")
_SPREADSHEET_ROW = re.compile(r"[^ \t]+[,;]-?[0-9][0-9.]*")
_COMMENT = re.compile(r"#.*[ \t]+[^0-9 \t]")
_JSON_START = re.compile(r'\s*(\[\s*"|\{\s*")')

_Line = tuple[int, str]
_Entry = tuple[str, int, int | None]  # (name, id, line)


def read_tokens(
    path: StrPath, blank: str | int | None = None, language: str | None = None
) -> Tokens:
    """Read tokens and find the blank.

    `blank` is its name or index, or "first" or "last" for a blank that the file does not list.
    `language` chooses among the tables of a `vocab.json` that has one for each.
    """
    content = _read_content(path)
    entries: list[_Entry]
    tokenizer = content if isinstance(content, Tokenizer) else None
    lines = [] if isinstance(content, Tokenizer) else _lines_of(content)
    if isinstance(content, str) and _is_json(lines):
        parsed = json_tokens.parse_tokens(content, path)
        if json_tokens.is_tokenizer(parsed):
            tokenizer = Tokenizer("tokenizers", content.encode(), path)
        else:
            entries = [(*pair, None) for pair in json_tokens.token_ids(parsed, path, language)]
            language = None
    elif alphabet := _alphabet_entries(lines):
        entries, blank = alphabet, "last" if blank is None else blank
    elif dictionary := _fairseq_entries(lines):
        entries, blank = dictionary, 0 if blank is None else blank
    else:
        entries = _scored_entries(lines) or _text_entries(path, lines)
    if language is not None:
        raise InputError("has no table for each language, so it takes no --language", path)
    if tokenizer:
        entries = [(name, i, None) for name, i in sorted(tokenizer.vocabulary().items())]
    if not entries:
        raise InputError("lists no tokens", path)

    if not tokenizer:
        marked = with_word_marks([name for name, _, _ in entries], path)
        entries = [(name, *entry[1:]) for name, entry in zip(marked, entries, strict=True)]
    names = _in_order(path, entries)
    if tokenizer:
        return replace(find_blank(names, blank, path), tokenizer=tokenizer)
    while len(names) > 1 and _DISAMBIGUATOR.fullmatch(names[-1]):
        names.pop()
    if [name.lower() for name in names[:2]] in (["<eps>", "<blk>"], ["<eps>", "<blank>"]):
        del names[0]  # an FST's symbol table, whose labels are columns plus one
    return find_blank(_composed(names), blank, path)


def _read_content(path: StrPath) -> str | Tokenizer:
    """The file is opened once, so that it may be a pipe."""
    too_large = InputError(f"is larger than {LARGEST_FILE >> 20} MB, the limit for its kind", path)
    with open_input(path) as stream:
        try:
            if is_sentencepiece(stream.peek(300)):
                model = stream.read(LARGEST_FILE + 1)
                if len(model) > LARGEST_FILE:
                    raise too_large
                return Tokenizer("sentencepiece", model, path)
        except InputError:
            raise
        except (*READ_ERRORS, EOFError) as error:
            raise InputError(f"cannot be read: {error}", path) from None
        whole = bytearray()
        for _, block in read_blocks(path, stream=stream, composed=False):
            whole += block
            if len(whole) > LARGEST_FILE:
                raise too_large
    return whole.decode()


def _lines_of(text: str) -> list[_Line]:
    return [(number, line) for number, line in enumerate(text.split("\n"), 1) if line]


def _composed(names: list[str]) -> list[str]:
    """Accents are composed, as in other files, unless that would make two tokens the same."""
    composed = [unicodedata.normalize("NFC", name) if name[1:] else name for name in names]
    counts = Counter(composed)
    return [new if counts[new] == 1 else old for old, new in zip(names, composed, strict=True)]


def write_tokens(path: StrPath, tokens: Tokens) -> None:
    write_text(path, "".join(f"{name} {i}\n" for i, name in enumerate(tokens.names) if name))


def find_blank(names: list[str], blank: str | int | None, path: StrPath) -> Tokens:
    """`blank` is as for `read_tokens`, and `path` names the tokens in messages."""
    names = list(names)
    is_guessed = blank is None and not any(name.lower() in _SURE_BLANK_NAMES for name in names)
    if blank is None:
        blank = _guess_blank(path, names)
    if isinstance(blank, str) and blank not in names:
        if blank not in ("first", "last") and not (blank.isascii() and blank.isdigit()):
            raise InputError(f"the blank {blank!r} is not among the tokens", path)
        if blank == "first" and names[0]:
            names.insert(0, "")
        blank = 0 if blank == "first" else len(names) if blank == "last" else int(blank)
    if isinstance(blank, int) and blank < 0:
        raise InputError(f"blank is {blank}, with {len(names)} tokens", path)
    if blank == len(names):
        names.append("")
    index = names.index(blank) if isinstance(blank, str) else blank
    return Tokens(tuple(names), index, path, blank_is_guessed=is_guessed)


def _is_json(lines: list[_Line]) -> bool:
    if len(lines) > 1 and lines[1][1].strip() == '"':
        return False  # a plain list that starts with a bracket and a quotation mark
    return bool(_JSON_START.match("\n".join(line for _, line in lines[:100])))


def _alphabet_entries(lines: list[_Line]) -> list[_Entry]:
    """DeepSpeech's: a character a line, with comments after #, and \\# for that sign itself."""
    if not any(_COMMENT.match(line) for _, line in lines):
        return []
    kept = [(number, line.strip(" \t") or line[0]) for number, line in lines if line[0] != "#"]
    if any(len(split_fields(line)) > 1 for _, line in kept):
        return []
    return [("#" if x == "\\#" else x, i, number) for i, (number, x) in enumerate(kept)]


def _fairseq_entries(lines: list[_Line]) -> list[_Entry]:
    """`TOKEN COUNT` lines, the most frequent first. Four special tokens come before them."""
    matches = [
        (number, _COUNTED.fullmatch(line.strip(" \t"))) for number, line in lines if line.strip()
    ]
    rows = [(number, match[1], int(match[2])) for number, match in matches if match]
    counts = [count for _, _, count in rows]
    if len(rows) < max(len(matches), 2) or not counts[0] or any(a < b for a, b in pairwise(counts)):
        return []
    are_ids = len(set(counts)) == len(counts) and counts[0] <= len(counts)
    if are_ids or any(name.lower() in (*_BLANK_NAMES, "<s>") for _, name, _ in rows):
        return []
    first: list[_Entry] = [(name, i, None) for i, name in enumerate(_FAIRSEQ_FIRST)]
    return first + [(name, i, number) for i, (number, name, _) in enumerate(rows, len(first))]


def _scored_entries(lines: list[_Line]) -> list[_Entry]:
    """SentencePiece's `.vocab`: each piece with its score, which is at most 0."""
    matches = [
        (number, _SCORED.fullmatch(line.lstrip(" \t"))) for number, line in lines if line.strip()
    ]
    rows = [(number, match[1], match[2]) for number, match in matches if match]
    if len(rows) < len(matches) or all(score == "0" for _, _, score in rows):
        return []
    return [(name, i, number) for i, (number, name, _) in enumerate(rows)]


def _text_entries(path: StrPath, lines: list[_Line]) -> list[_Entry]:
    """A line of one space, or of white space and an id, stands for the space."""
    filled = [line for _, line in lines if split_fields(line)]
    if len(filled) > 1 and all(map(_SPREADSHEET_ROW.fullmatch, filled)):
        raise InputError("has its columns parted by commas or semicolons; use spaces or tabs", path)
    numbered = 2 * sum(len(split_fields(line)) > 1 for line in filled) >= len(filled) > 0
    entries: list[_Entry] = []
    for number, line in lines:
        match = _NUMBERED.fullmatch(line) if numbered else None
        fields = split_fields(match[1] if match else line)
        if not match and not fields and (numbered or line != " "):
            continue
        if len(fields) > 1 or (numbered and not match):
            wanted = "'TOKEN ID'" if numbered else "one token"
            raise InputError(f"expected {wanted}, found {line.strip()[:60]!r}", path, number)
        if line == " " and number == lines[-1][0]:
            _log.warning(f"{path}:{number}: the last line is a space, and counts as a token")
        name = fields[0] if fields else " "
        entries.append((name, int(match[2]) if match else len(entries), number))
    return entries


def _in_order(path: StrPath, entries: list[_Entry]) -> list[str]:
    """Names by id. One id may be left out, for a blank with no name."""
    names: dict[int, str] = {}
    seen: set[str] = set()
    for name, index, line in entries:
        if index in names:
            raise InputError(f"{name!r} has id {index}, as {names[index]!r} does", path, line)
        if name in seen:
            raise InputError(f"the token {name!r} is listed twice", path, line)
        if index > len(entries):
            cause = f"{name!r} has id {index}, but there are only {len(entries)} tokens"
            raise InputError(cause, path, line)
        names[index] = name
        seen.add(name)
    return [names.get(index, "") for index in range(max(names) + 1)]


def _guess_blank(path: StrPath, names: list[str]) -> int:
    folded = [name.lower() for name in names]
    for name in _BLANK_NAMES:
        if name in folded:
            return folded.index(name)
    for index in (0, len(names) - 1):
        if names[index] in _END_BLANK_NAMES:
            return index
    _log.warning(
        f"{path}: no token is named like a blank, so the blank is taken to be an extra last"
        f" column, {len(names)}; use --blank if it is not"
    )
    return len(names)
