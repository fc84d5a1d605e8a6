"""One model on degraded copies of the same speech, beside its usual decoder."""

import argparse
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import soundfile
import torch

import latgen
from benchmarks import pages
from latgen.evaluation.labelled_speech import read_set
from latgen.metrics.word_errors import count_errors

_TAIL_SECONDS = 0.8

# Name -> the file's suffix, and ffmpeg's flags. WAV has 16 bits unless they say otherwise.
COPIES = {
    "Clean": ("wav", "-ar 16000"),
    "8 kHz": ("wav", "-ar 8000"),
    "Mu-law": ("wav", "-af highpass=300,lowpass=3400 -ar 8000 -c:a pcm_mulaw"),
    "MP3": ("mp3", "-ar 22050 -b:a 32k"),
    "Quiet": ("wav", "-af volume=-40dB -ar 16000"),
    "Loud": ("wav", "-af volume=20dB -ar 16000"),
    "Stereo": ("wav", "-af pan=stereo|c0=c0|c1=0.3*c0 -ar 44100"),
}


class Peer(NamedTuple):
    name: str
    packages: tuple[str, ...]
    transcribe: Callable[[Path], str]
    normalize: Callable[[str], str] = str.lower


def _sherpa(model: str) -> Peer:
    import sherpa_onnx

    files = {x.name.split(".")[0]: str(x) for x in Path(model).iterdir()}
    recognizer = sherpa_onnx.OnlineRecognizer.from_transducer(
        **files, num_threads=1, decoding_method="modified_beam_search"
    )

    def transcribe(path: Path) -> str:
        samples, rate = soundfile.read(path, dtype="float32", always_2d=True)
        stream = recognizer.create_stream()
        stream.accept_waveform(rate, samples.mean(1))
        stream.accept_waveform(rate, [0.0] * round(_TAIL_SECONDS * rate))
        stream.input_finished()
        while recognizer.is_ready(stream):
            recognizer.decode_stream(stream)
        return recognizer.get_result(stream)

    return Peer("sherpa-onnx, beam 4", ("onnxruntime", "sherpa-onnx"), transcribe)


def _pipeline(model: str, **options: object) -> Peer:
    import transformers

    pipeline = transformers.pipeline("automatic-speech-recognition", model, device="cpu")

    def transcribe(path: Path) -> str:
        return pipeline(str(path), **options)["text"]

    return Peer("transformers' pipeline", ("torch", "transformers"), transcribe)


def _whisper(model: str) -> Peer:
    import transformers

    # Without timestamps, it refuses a recording of over 30 s.
    peer = _pipeline(model, return_timestamps=True)
    return peer._replace(normalize=transformers.AutoTokenizer.from_pretrained(model).normalize)


# Name -> the model, with {data} for the data's folder, and what makes its peer.
FAMILIES: dict[str, tuple[str, Callable[[str], Peer]]] = {
    "zipformer": ("{data}/zipformer", _sherpa),
    "wav2vec2": ("facebook/wav2vec2-base-960h", _pipeline),
    "whisper": ("openai/whisper-tiny", _whisper),
}


def write_copies(original: Path, folder: Path) -> None:
    """One into each of the folder's subfolders, which are numbered like `COPIES`."""
    command = ["ffmpeg", "-v", "error", "-nostdin", "-i", str(original)]
    for number, (suffix, flags) in enumerate(COPIES.values()):
        (folder / str(number)).mkdir(exist_ok=True)
        command += [*flags.split(), str(folder / str(number) / f"{original.stem}.{suffix}")]
    subprocess.run(command, check=True)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.degraded", description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with librispeech/ and zipformer/")
    parser.add_argument("family", choices=FAMILIES)
    parser.add_argument("--set", default="test", choices=("dev", "test"))
    parser.add_argument("--every", type=int, default=1, metavar="N", help="take each Nth utterance")
    parser.add_argument("--out", type=Path, default=pages.RESULTS)
    args = parser.parse_args()
    torch.set_num_threads(1)
    pattern, make_peer = FAMILIES[args.family]
    model = pattern.format(data=args.data)
    recognizer, peer = latgen.Recognizer.load(model), make_peer(model)
    utterances = read_set(args.data / "librispeech" / args.set)[:: args.every]
    said = {x.source.id: peer.normalize(" ".join(x.words)).split() for x in utterances}

    def wer(texts: dict[str, str]) -> float:
        heard = {name: peer.normalize(text).split() for name, text in texts.items()}
        return count_errors(said, heard).percent

    ours, theirs = [], []
    with tempfile.TemporaryDirectory() as name:
        for utterance in utterances:
            write_copies(Path(utterance.source.origin), Path(name))
        for number in range(len(COPIES)):
            files = sorted(Path(name, str(number)).iterdir())
            ours.append(wer({x.id: x.text for x in recognizer.transcribe(files)}))
            theirs.append(wer({file.stem: peer.transcribe(file) for file in files}))

    rows = [
        [peer.name, *(f"{x:.1f}" for x in theirs)],
        ["latgen", *(f"{x:.1f}" for x in ours)],
        ["Difference", *(f"{a - b:+.1f}" for a, b in zip(ours, theirs, strict=True))],
    ]
    caption = (
        f"`{pattern.format(data='DATA')}` on `{args.set}` with `--every {args.every}`:"
        f" {len(said)} utterances and {sum(map(len, said.values())):,} words."
        f" On one of {pages.machine(*peer.packages)}."
    )
    table = pages.table(["WER", *COPIES], rows)
    pages.publish(args.out / "degraded.md", args.family, caption, table)


if __name__ == "__main__":
    main()
