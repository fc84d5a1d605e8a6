"""A file of a known kind, given where it does not belong, is named as what it is."""

import gzip
import io
import struct
import tarfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import safetensors.numpy
import soundfile
import torch

import latgen
from latgen import InputError
from latgen.atomic import check_writable
from latgen.errors.file_kinds import identify
from latgen.inputs import protecting
from tests.support.toy import say

BINARY = bytes(range(256))
UNIGRAMS = b"\\data\\\nngram 1=2\n\\1-grams:\n0 <s>\n0 </s>\n\\end\\\n"


def fst_of(kind):
    names = b"".join(struct.pack("<i", len(name)) + name for name in (kind, b"standard"))
    return b"\xd6\xfd\xb2\x7e" + names + bytes(40)


def tar_of(*names):
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w") as archive:
        for name in names:
            archive.addfile(tarfile.TarInfo(name))
    return packed.getvalue()


def written(write):
    stream = io.BytesIO()
    write(stream)
    return stream.getvalue()


NEVER_READ = {
    "a GGUF model": b"GGUF\3\0\0\0" + BINARY,
    "a GGML model": b"lmgg\x99\xca\0\0" + BINARY,
    "a CTranslate2 model": b"\6\0\0\0\x0c\0WhisperSpec\0" + BINARY,
    "a TensorFlow Lite model": b"\x1c\0\0\0TFL3" + BINARY,
    "a NeMo archive": tar_of("./", "./model_config.yaml"),
    "a tar archive": gzip.compress(tar_of("lm.arpa")),
    "a Kaldi model": b"\0B<TransitionModel> <Topology> " + BINARY,
    "a Kaldi decision tree": b"ContextDependency 3 1 ToPdf TE 1 49 ( NULL )\n",
    "Kaldi's G.carpa": b"\0B<ConstArpaLm> <LmInfo> " + BINARY,
    "a Sphinx binary LM": gzip.compress(b"\x11\0\0\0Darpa Trigram LM\0" + BINARY),
    "an SRILM binary LM": b"SRILM_BINARY_NGRAM_002\nmaxorder 3\n" + BINARY,
    "an LM in a format of IRSTLM's": b"iARPA\n\n" + UNIGRAMS,
    "a JSGF grammar": b"#JSGF V1.0;\ngrammar pets;\npublic <pet> = cat | bat;\n",
    "an SRGS grammar": b'<?xml version="1.0"?>\n<grammar root="pets">\n</grammar>\n',
    "a look-ahead FST": fst_of(b"olabel_lookahead"),
    "an n-gram or compact FST": fst_of(b"ngram"),
    "a Git LFS pointer": b"version https://git-lfs.github.com/spec/v1\noid sha256:4d7a\nsize 12\n",
    "a web page": b"<!DOCTYPE html>\n<html lang='en'>\n<p>Not found</p>\n",
}
# Each with the places where it does belong.
READ_ELSEWHERE = {
    "audio or video": (
        written(lambda x: soundfile.write(x, np.zeros(160), 16_000, format="WAV")),
        {"audio"},
    ),
    "an ONNX model": (b"\x08\x08\x12\x07pytorch" + BINARY, {"model"}),
    "a safetensors file": (safetensors.numpy.save({"weight": np.ones(3)}), {"emissions"}),
    "a PyTorch file": (
        written(lambda x: torch.save({"u": torch.ones(3)}, x)),
        {"model", "emissions", "fst"},
    ),
    "a NumPy file": (written(lambda x: np.savez(x, u=np.ones(3))), {"emissions"}),
    "an OpenFst file": (fst_of(b"vector"), {"grammar", "fst", "lattices"}),
    "a binary Kaldi archive": (b"u \0BFM " + BINARY, {"emissions", "lattices"}),
    "a KenLM binary": ((Path(__file__).parent / "lm/kenlm/trie.bin").read_bytes(), {"lm"}),
}
COMMANDS = {
    "lm": "compile --tokens {tokens} --lm {bad} -o {out}",
    "tokens": "compile --tokens {bad} --lm {arpa} -o {out}",
    "lexicon": "compile --tokens {tokens} --lexicon {bad} --lm {arpa} -o {out}",
    "grammar": "compile --tokens {tokens} --grammar {bad} -o {out}",
    "fst": "compile --tokens {tokens} --fst {bad} --words {words} -o {out}",
    "graph": "decode {bad} {emissions}",
    "emissions": "decode {graph} {bad}",
    "lattices": "best-path {bad}",
    "model": "transcribe {audio} --model {bad} --tokens {tokens}",
    "audio": "transcribe {bad} --model {bundle}",
}


@pytest.fixture
def files(toy, tmp_path):
    np.savez(tmp_path / "emissions.npz", u=say("cat").numpy())
    (tmp_path / "words").write_text("<eps> 0\ncat 1\n")
    stored = Path(__file__).parents[1] / "stored/v1"
    return SimpleNamespace(
        tokens=toy.tokens,
        arpa=toy.arpa,
        graph=toy.graph_path,
        words=tmp_path / "words",
        emissions=tmp_path / "emissions.npz",
        audio=stored / "yesno.flac",
        bundle=stored / "bundle",
        bad=tmp_path / "given",
        out=tmp_path / "out",
    )


@pytest.mark.parametrize("place", COMMANDS)
def test_each_kind_is_named_in_each_place(files, run, place):
    misplaced = {name: data for name, (data, homes) in READ_ELSEWHERE.items() if place not in homes}
    unnamed = {}
    for name, data in (NEVER_READ | misplaced).items():
        files.bad.write_bytes(data)
        done = run(*(part.format(**vars(files)) for part in COMMANDS[place].split()))
        if done.status != 1 or name not in done.err:
            unnamed[name] = done.err
    assert not unnamed


def test_python_gets_the_same_words(files):
    files.bad.write_bytes(NEVER_READ["a Sphinx binary LM"])
    with pytest.raises(InputError, match="given: is a Sphinx binary LM, .* 'sphinx_lm_convert"):
        latgen.load_lm(files.bad)
    with pytest.raises(InputError, match="is not an n-gram .*ARPA.* but a NumPy file"):
        latgen.load_lm(files.emissions)
    with pytest.raises(InputError, match="It is an ARPA file; give it as --lm"):
        latgen.Graph.load(files.arpa)


@pytest.mark.parametrize(
    ("name", "kind"), [("model.bin", "a CTranslate2 model"), ("am/final.mdl", "a Kaldi model")]
)
def test_a_models_folder_is_named(files, run, name, kind):
    (files.bad / "am").mkdir(parents=True)
    (files.bad / name).write_bytes(NEVER_READ[kind])
    if name == "model.bin":
        (files.bad / "config.json").write_text('{"alignment_heads": []}')
    assert f"It holds {kind}" in run("transcribe", files.audio, "--model", files.bad).err


def test_a_fault_inside_a_file_in_its_right_place_keeps_its_cause(files, run):
    files.bad.write_bytes(files.graph.read_bytes()[:-9])
    assert run("decode", files.bad, files.emissions).err.count("given: is cut off: it has") == 1
    files.bad.write_text(files.arpa.read_text().replace("\\2-grams:", "\\7-grams:"))
    with pytest.raises(InputError, match=r"given:\d+: expected \\2-grams:, found '\\7-grams:'$"):
        latgen.load_lm(files.bad)


def test_an_output_is_not_judged_by_what_it_would_replace(files):
    files.bad.write_bytes(NEVER_READ["a web page"])
    with pytest.raises(InputError, match="is also an input"), protecting([files.bad]):
        check_writable(files.bad)


@pytest.mark.parametrize("text", ["", "GGUF G G U F\n", "s3\ns4\n", "fLaC 1\n", "RF64 a cat\n"])
def test_ordinary_text_is_of_no_kind(tmp_path, text):
    (tmp_path / "text").write_text(text)
    assert identify(tmp_path / "text") is None
