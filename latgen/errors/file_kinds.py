"""Tells what a file is from its first bytes, so that an error can say what to give instead."""

import bz2
import gzip
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable
from os import PathLike
from typing import Any, NamedTuple

_HEAD_BYTES = 1024
_FST = rb"\xd6\xfd\xb2\x7e"
_KALDI = rb"(\0B)?"
_TEXT = rb"(\xef\xbb\xbf)?\s*"
_GIVE_A_MODEL = "as a model, give a CTC or transducer model from Hugging Face, torch or ONNX"
_GIVE_A_GRAMMAR = "as a grammar, give an acceptor of words in OpenFst's text or binary form"
# How readers say that a file is not of their format, as opposed to a fault inside it.
_MISMATCH = re.compile(
    r"is (not?|neither) |expected |cannot (read|be read|be loaded)|is cut off or|holds weights"
)
_UNPACK = "unpack it, and give the file or the folder inside"
_OPENERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZ": bz2.open,
    b"\xfd7": lzma.open,
}
_DAMAGE = "^is cut off|^cannot be"


class FileKind(NamedTuple):
    """`pattern` matches a file's start. For a kind that latgen reads somewhere, `own_errors`
    matches the causes that come from that reader; they need no explaining."""

    pattern: bytes
    name: str
    advice: str
    own_errors: str | None = None


ARPA = FileKind(
    rb"([^\0]*\n)?" + _TEXT + rb"\\data\\\s",
    "an ARPA file",
    "give it as --lm",
    r"^expected (a log|\\|counts|the count)|^cannot be read",
)
_CTRANSLATE2 = FileKind(
    rb"[\x02-\x20]\0\0\0.\0\w+Spec\0",
    "a CTranslate2 model",
    "give the Hugging Face model that it was converted from, if that is a CTC model or a causal LM",
)
_KALDI_MODEL = FileKind(
    _KALDI + rb"<(TransitionModel|Nnet3?|DiagGMM)> ",
    "a Kaldi model",
    "for --pdfs, give the output of Kaldi's show-transitions; to decode, give the model's scores,"
    " as nnet3-compute writes them",
)
_SPHINX_MODEL = FileKind(
    rb"BMDF[\0\1]|s3\n.*endhdr\n|.*\b0\.3\n\d+ n_base", "a Sphinx acoustic model", _GIVE_A_MODEL
)

_KINDS = (
    # Kinds that latgen does not read.
    FileKind(
        rb"GGUF[\0-\x10]\0\0",
        "a GGUF model",
        "as an LM, give an ARPA file or a KenLM binary, or rescore with this file; "
        f"{_GIVE_A_MODEL}",
    ),
    FileKind(rb"lmgg.*\0", "a GGML model, as whisper.cpp uses", _GIVE_A_MODEL),
    _CTRANSLATE2,
    FileKind(rb"...\0TFL3", "a TensorFlow Lite model", _GIVE_A_MODEL),
    FileKind(rb"\x89HDF\r\n", "an HDF5 file", "save scores as .npz, and export a model to ONNX"),
    FileKind(
        rb"(?=.{257}ustar)[^\0]*(model_config\.yaml|model_weights\.ckpt)|"
        rb"(?=.{257}ustar)\./\0.{509}[^\0]*(model_config\.yaml|_tokenizer\.|_vocab\.)",
        "a NeMo archive",
        "export the model to ONNX with NeMo, or give its scores",
    ),
    FileKind(rb".{257}ustar(\0|  \0)", "a tar archive", _UNPACK),
    FileKind(rb"7z\xbc\xaf\x27\x1c|Rar!\x1a\x07", "an archive", _UNPACK),
    _KALDI_MODEL,
    FileKind(
        _KALDI + rb"ContextDependency \S",
        "a Kaldi decision tree",
        "give the HCLG.fst that was built with it, and the output of show-transitions as --pdfs",
    ),
    FileKind(rb"\0B<ConstArpaLm> ", "Kaldi's G.carpa", "give the ARPA file that it was built from"),
    FileKind(
        rb"Trie Language Model[\x01-\x08]|....Darpa Trigram LM",
        "a Sphinx binary LM",
        "convert it with 'sphinx_lm_convert -i FILE -o lm.arpa -ofmt arpa'",
    ),
    _SPHINX_MODEL,
    FileKind(
        rb"SRILM_BINARY_NGRAM",
        "an SRILM binary LM",
        "convert it with 'ngram -order N -lm FILE -write-lm lm.arpa'",
    ),
    FileKind(
        rb"Q?blmtI? +\d|\s*[iq]ARPA\s",
        "an LM in a format of IRSTLM's own",
        "convert it with 'compile-lm --text=yes FILE lm.arpa'",
    ),
    FileKind(
        _TEXT + rb"#JSGF\s",
        "a JSGF grammar",
        f"{_GIVE_A_GRAMMAR}, which 'sphinx_jsgf2fsg -jsgf FILE -fsm OUT -symtab WORDS' writes",
    ),
    FileKind(_TEXT + rb"(#[^\n]*\n\s*)?FSG_BEGIN\s", "a Sphinx FSG grammar", _GIVE_A_GRAMMAR),
    FileKind(_TEXT + rb"(#ABNF\s|(<[?!].*)?<grammar\s)", "an SRGS grammar", _GIVE_A_GRAMMAR),
    FileKind(
        _FST + rb".\0\0\0(arc|ilabel|olabel)_lookahead",
        "a look-ahead FST, such as Vosk's HCLr.fst",
        "give a whole HCLG.fst, as Kaldi's mkgraph.sh builds it",
    ),
    FileKind(
        _FST + rb".\0\0\0(ngram|compact)",
        "an n-gram or compact FST",
        "convert it with 'fstconvert --fst_type=vector', or as an LM give its ARPA file",
    ),
    FileKind(
        rb"\x5c\xf3\xb2\x7e|\x5c\x51\x56\0", "an OpenFst archive", "unpack it with farextract"
    ),
    FileKind(
        rb"version \S+git-lfs\S+\s+oid ",
        "a Git LFS pointer that stands for a large file",
        "fetch the file itself with 'git lfs pull'",
    ),
    FileKind(
        _TEXT + rb"(?i:<!doctype html|<html)",
        "a web page",
        "if it was downloaded in place of a file, download the raw file",
    ),
    FileKind(rb"%PDF-\d", "a document in PDF", "save it as text"),
    FileKind(rb"\{\\rtf1", "a document in RTF", "save it as text"),
    FileKind(
        rb"PK\x03\x04.{26}(\[Content_Types]|_rels/|docProps/|word/|xl/|mimetype)|\xd0\xcf\x11\xe0",
        "a document in a format of Office, OpenDocument or EPUB",
        "save it as text, or a spreadsheet as CSV",
    ),
    # Kinds that latgen reads, but not everywhere.
    ARPA,
    FileKind(rb"mmap lm ", "a KenLM binary", "give it as --lm", f"KenLM|{_DAMAGE}"),
    FileKind(
        rb"(RIFF|RF64)....WAVE|fLaC.\0|OggS\0|ID3[\x02-\x04]|NIST_1A\n|FORM....AIF|"
        rb"\0...ftyp|\x1aE\xdf\xa3",
        "audio or video",
        "give it to 'latgen transcribe'",
        f"audio|sound|{_DAMAGE}",
    ),
    FileKind(
        rb"\x08[\x03-\x0f][\x12\x1a\x22\x28\x32\x3a\x42]",
        "an ONNX model",
        "give its folder as --model",
        "(?i)onnx",
    ),
    FileKind(
        rb'....\0\0\0\0\{\s*"',
        "a safetensors file",
        "if it holds a model's weights, give the model's folder",
        f"(?i)safetensors|header|weights|{_DAMAGE}",
    ),
    FileKind(
        rb"PK\x03\x04.{26}[^\0]*?(data\.pkl|/data/|/version)|\x80\x02\x8a\x0a",
        "a PyTorch file",
        "give a model as --model, scores as the emissions, and k2's graph to 'latgen compile'",
        f"(?i)torch|k2|tensor|checkpoint|{_DAMAGE}",
    ),
    FileKind(
        rb"\x93NUMPY|PK\x03\x04.{26}[^\0]*?\.npy",
        "a NumPy file",
        "give scores as the emissions of 'latgen decode'",
        f"(?i)numpy|array|npz|{_DAMAGE}",
    ),
    FileKind(
        _FST,
        "an OpenFst file",
        "give a graph or a grammar to 'latgen compile'",
        f"FST|{_DAMAGE}",
    ),
    FileKind(
        rb"\n.\n.(<unk>|<pad>|<blk>|<blank>|<s>)\x15",
        "a SentencePiece model",
        "give it as --tokens",
        f"SentencePiece|{_DAMAGE}",
    ),
    FileKind(
        rb"[!-~]+ (\0B([FD][MV] |CM)|\xd6\xfd\xb2\x7e)",
        "a binary Kaldi archive",
        "give it as emissions or as lattices",
        "Kaldi|^(?!is not)",
    ),
    FileKind(
        rb"\x89latgen\n",
        "a graph, an LM or another file of latgen's own",
        "give it to the command that takes its kind",
        f"latgen|valid|{_DAMAGE}",
    ),
)
_ZIPPED_MODEL = FileKind(rb"PK", "a zip archive", _UNPACK)
_MODEL_PART = re.compile(r"\.(onnx|safetensors|mdl)$|(^|/)(config\.yaml|pytorch_model\.bin)$")
# The files that give a model's folder away.
_FOLDERS = {
    "model.bin": _CTRANSLATE2,
    "final.mdl": _KALDI_MODEL,
    "am/final.mdl": _KALDI_MODEL,
    "mdef": _SPHINX_MODEL,
}


def identify(path: str | PathLike[str]) -> FileKind | None:
    """The kind of a file, compressed or not. A pipe is left alone: a look would eat its bytes."""
    if not os.path.isfile(path):
        return None
    try:
        with open(path, "rb") as stream:
            unpack = _OPENERS.get(stream.peek(2)[:2])
            head = (unpack(stream) if unpack else stream).read(_HEAD_BYTES)
    except (OSError, EOFError, zlib.error, lzma.LZMAError):
        return None
    if head.startswith(b"PK") and _is_zipped_model(path):
        return _ZIPPED_MODEL
    return next((kind for kind in _KINDS if re.match(kind.pattern, head, re.DOTALL)), None)


def _is_zipped_model(path: str | PathLike[str]) -> bool:
    """torch's own files are zip archives too, so only what is inside tells."""
    try:
        with zipfile.ZipFile(path) as archive:
            return any(map(_MODEL_PART.search, archive.namelist()))
    except (OSError, ValueError, NotImplementedError, zipfile.BadZipFile):
        return False


def explained(cause: str, path: str | PathLike[str]) -> str | None:
    """A better cause, if the trouble is that the file or folder is of the wrong kind."""
    if os.path.isdir(path):
        for name, wanted in _FOLDERS.items():
            if identify(os.path.join(path, name)) is wanted:
                return f"{cause}. It holds {wanted.name}, which latgen cannot read; {wanted.advice}"
    kind = identify(path)
    if kind is None or (kind.name == "a web page" and cause.startswith("is not UTF-8")):
        return None
    if kind.own_errors is None:
        return f"is {kind.name}, which latgen cannot read; {kind.advice}"
    if cause.startswith("is not UTF-8") and kind is ARPA:
        return None  # a fault inside the file, since this kind is text
    if cause.startswith(("is not UTF-8", "is not an n-gram")):
        return f"{cause.partition(': ')[0]} but {kind.name}; {kind.advice}"
    if _MISMATCH.match(cause) and not re.search(kind.own_errors, cause):
        return f"{cause}. It is {kind.name}; {kind.advice}"
    return None
