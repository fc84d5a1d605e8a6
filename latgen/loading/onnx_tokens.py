"""The tokens of an exported model, with its SentencePiece model if the folder has that."""

import logging
from dataclasses import replace
from pathlib import Path

from latgen.errors import InputError, examples
from latgen.formats.text.tokenizers import read_tokenizer
from latgen.formats.text.tokens import read_tokens
from latgen.loading.onnx_files import OnnxFiles
from latgen.vocabulary.tokens import Tokens

_log = logging.getLogger(__name__)

_BLANK_NAMES = ("<blk>", "<blank>")


def load_tokens(files: OnnxFiles, blank_is_last: bool) -> Tokens:
    """The blank's place belongs to the family: it is first in icefall and last in NeMo."""
    tokens = read_tokens(files.tokens, 0)
    named = next((i for i, name in enumerate(tokens.names) if name in _BLANK_NAMES), None)
    if blank_is_last:
        tokens = read_tokens(files.tokens, "last" if named is None else len(tokens.names) - 1)
    if named not in (None, tokens.blank):
        place = "last" if blank_is_last else "first"
        cause = f"has its blank at {named}, but that of {files.encoder.name} is the {place} token"
        raise InputError(cause, files.tokens)
    return _with_tokenizer(tokens, files.tokens.parent)


def check_width(tokens: Tokens, width: int, part: Path) -> None:
    if len(tokens.names) != width:
        cause = f"lists {len(tokens.names)} tokens with the blank, but {part.name} has {width}"
        raise InputError(f"{cause}, so they are not of one model", tokens.path)


def _with_tokenizer(tokens: Tokens, folder: Path) -> Tokens:
    """Decoding works without one, so one that does not fit is only warned of."""
    for path in sorted(folder.glob("[!.]*.model")):
        try:
            tokenizer = read_tokenizer(path)
            pieces = tokenizer.vocabulary()
        except InputError as error:
            _log.warning(f"{path}: is not used: it {error.cause}")
            continue
        if not (missing := [name for name in tokens.spelling_ids if name not in pieces]):
            return replace(tokens, tokenizer=tokenizer)
        _log.warning(f"{path}: is not used: it lacks the model's tokens {examples(missing)}")
    return tokens
