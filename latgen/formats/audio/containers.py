"""Tells audio and video from their first bytes, and their metadata from samples."""

import re
from pathlib import Path

HEAD_BYTES = 4096

# Bytes for each sample, in the encodings whose samples can be read from any place on.
SAMPLE_BYTES = {
    **{"PCM_S8": 1, "PCM_U8": 1, "ULAW": 1, "ALAW": 1},
    **{"PCM_16": 2, "PCM_24": 3, "PCM_32": 4, "FLOAT": 4, "DOUBLE": 8},
}
UNKNOWN_SIZE = 0x7F00_0000  # a program that writes to a pipe puts a size about this large

_STARTS = {
    "WAV": rb"(RIFF|RIFX|RF64|BW64)....WAVE|riff\x2e\x91",
    "AVI": rb"RIFF....AVI ",
    "Ogg": rb"OggS",
    "FLAC": rb"fLaC",
    "MP3": rb"ID3[\x02-\x04]",
    "AIFF": rb"FORM....AIF",
    "SPHERE": rb"NIST_1A",
    "AU": rb"\.snd\0\0",
    "CAF": rb"caff\0\x01",
    "Matroska": rb"\x1aE\xdf\xa3",
    "MP4": rb"....(ftyp(?!hei|avi|mif1)|moov|mdat|wide)",  # those others are still images
    "ASF": rb"\x30\x26\xb2\x75\x8e\x66",
    "FLV": rb"FLV\x01",
    "AMR": rb"#!AMR",
    "WavPack": rb"wvpk",
    "Monkey's Audio": rb"MAC .[\x0f\x10]",
    "TTA": rb"TTA1",
    "RealMedia": rb"\.RMF",
    "VOC": rb"Creative Voice File",
    "an MPEG program stream": rb"\0\0\x01\xba.{8,14}\0\0\x01",
    "an MPEG transport stream": rb"(G.{187}){8}|(....G.{187}){8}",
}
# These have no header. Each frame starts with the same two bytes, which could be a sample too.
_FRAME_STARTS = {
    "MP3": rb"\xff[\xe2\xe3\xf2-\xf5\xfa-\xfd]",
    "AAC": rb"\xff[\xf0\xf1\xf8\xf9]",
    "AC-3": rb"\x0b\x77",
}
_FEWEST_FRAMES = 3
_CHUNK_HEADER = re.compile(rb"\0?(?!RIFF)[A-Za-z_][\w ]{3}(.{4})", re.DOTALL)
_LARGEST_METADATA = 1 << 26


def container_of(head: bytes) -> str | None:
    """The name of the format that begins with these `HEAD_BYTES`, if there is one."""
    for name, pattern in _STARTS.items():
        if re.match(pattern, head, re.DOTALL):
            return name
    for name, pattern in _FRAME_STARTS.items():
        if re.match(pattern, head) and head.count(head[:2]) >= _FEWEST_FRAMES:
            return name
    return None


def looks_like_media(path: Path) -> bool:
    if not path.is_file():  # a look at a pipe would eat its bytes
        return False
    try:
        with open(path, "rb") as stream:
            return container_of(stream.read(HEAD_BYTES)) is not None
    except OSError:
        return False


def is_metadata(head: bytes, byte_order: str = "little") -> bool:
    """Whether the bytes after a file's stated samples begin a chunk or a tag, and so no samples."""
    if head.removeprefix(b"\0").startswith((b"ID3", b"TAG", b"APETAGEX")):
        return True
    header = _CHUNK_HEADER.match(head)
    size = header and int.from_bytes(header[1], "big" if byte_order == "big" else "little")
    return size is not None and size < _LARGEST_METADATA
