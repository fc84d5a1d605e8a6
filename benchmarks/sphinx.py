"""PocketSphinx with its own English model, a process per core. Prints `ID word word ...`.

Usage: python -m benchmarks.sphinx FOLDER_OF_16_KHZ_WAV_FILES
"""

import sys
from functools import cache
from multiprocessing import Pool
from pathlib import Path

import pocketsphinx
import soundfile


@cache
def _decoder() -> pocketsphinx.Decoder:
    return pocketsphinx.Decoder(loglevel="FATAL")


def transcribe(path: Path) -> str:
    decoder = _decoder()
    decoder.start_utt()
    decoder.process_raw(soundfile.read(path, dtype="int16")[0].tobytes(), full_utt=True)
    decoder.end_utt()
    return f"{path.stem} {decoder.hyp().hypstr if decoder.hyp() else ''}"


if __name__ == "__main__":
    with Pool() as pool:
        print(*pool.imap(transcribe, sorted(Path(sys.argv[1]).glob("*.wav"))), sep="\n")
