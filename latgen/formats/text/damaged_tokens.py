"""Token lists that an editor has saved in another encoding, which lacks SentencePiece's mark."""

import logging
import re

from latgen.errors import InputError, StrPath, examples
from latgen.vocabulary.boundaries import WORD_MARKER

_log = logging.getLogger(__name__)

_LOST = "?\N{REPLACEMENT CHARACTER}"  # what takes the place of a character that an encoding lacks
_LEAST_MARKED = 0.1  # of the pieces begin a word
# The mark's three bytes, where UTF-8 was taken for one of these and saved again.
_CODE_PAGES = ("cp1252", "latin-1", "cp1251", "cp1250", "cp437", "mac-roman")
_ADVICE = "take the model's own file again, and keep it in UTF-8"


def with_word_marks(names: list[str], path: StrPath) -> list[str]:
    """The names as they were, if that can be told, with a warning. Else an `InputError`."""
    if any(WORD_MARKER in name for name in names):
        return names
    least = max(2, _LEAST_MARKED * len(names))
    for page in _CODE_PAGES:
        garbled = _misread(WORD_MARKER.encode(), page)
        if sum(name.startswith(garbled) for name in names) >= least:
            return _restored([_reread(name, page, path) for name in names], garbled, path)
    for lost in (
        sign * count for count in (3, 1) for sign in _LOST
    ):  # a sign for each byte, or one
        # In another script, the letters after the mark are lost too.
        begins_word = re.compile(rf"{re.escape(lost)}([^\W_]|{re.escape(lost * 2)})")
        if sum(bool(begins_word.match(name)) for name in names) >= least:
            return _restored(_remarked(names, lost, path), lost, path)
    return names


def _misread(data: bytes, page: str) -> str:
    """Windows reads a byte that the code page lacks as the control character of that number."""
    return "".join(bytes([byte]).decode(page, "ignore") or chr(byte) for byte in data)


def _reread(name: str, page: str, path: StrPath) -> str:
    try:
        return b"".join(x.encode(page, "ignore") or x.encode("latin-1") for x in name).decode()
    except UnicodeError:
        raise InputError(
            f"is garbled by a wrong encoding, as {name!r} is; {_ADVICE}", path
        ) from None


def _remarked(names: list[str], lost: str, path: StrPath) -> list[str]:
    marked = [WORD_MARKER + x.removeprefix(lost) if x.startswith(lost) else x for x in names]
    unclear = [old for old, new in zip(names, marked, strict=True) if lost[0] in new]
    if unclear or len(set(marked)) < len(marked):
        raise InputError(
            f"has {lost!r} in place of the word mark {WORD_MARKER!r}, and perhaps of other"
            f" characters ({examples(unclear or [lost])}); {_ADVICE}",
            path,
        )
    return marked


def _restored(names: list[str], found: str, path: StrPath) -> list[str]:
    _log.warning(
        f"{path}: has {found!r} where the word mark {WORD_MARKER!r} belongs, as after saving it in"
        " another encoding; the marks are put back"
    )
    return names
