"""What the first bytes of a file tell, without the wait for numba that reading it takes."""

import os

from latgen.errors import StrPath
from latgen.formats.compression import READ_ERRORS, open_input

_MAGIC = b"mmap lm "
_FINISHED = b" format version 5\n"
_HAS_WORDS = 100  # the place of this flag in the header


def is_kenlm(path: StrPath) -> bool:
    return _first_bytes(path).startswith(_MAGIC)


def lacks_words(path: StrPath) -> bool:
    """Whether it is a KenLM binary that has only its words' hashes, as from `build_binary -v`."""
    start = _first_bytes(path)
    return start.startswith(_MAGIC) and _FINISHED in start and start[_HAS_WORDS:] == b"\0"


def _first_bytes(path: StrPath) -> bytes:
    if path == "-" or not os.path.isfile(path):  # peeking at a pipe would eat its first bytes
        return b""
    try:
        with open_input(path) as stream:
            return stream.read(_HAS_WORDS + 1)
    except READ_ERRORS:  # the ARPA reader says what is wrong
        return b""
