"""Cut and altered files end in a result or in our own error."""

import faulthandler
import gzip
import os
import random
import re
import subprocess
import sys
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
import warp as wp
from hypothesis import given, settings

import latgen
from latgen import InputError, storage
from latgen.formats.text.tokens import read_tokens
from latgen.vocabulary.letter_to_sound import LetterToSound
from latgen.vocabulary.spelling import Speller
from tests.support.reference import seeds
from tests.support.samples import TEXTS, best_paths, emissions
from tests.support.tokenizers import sentencepiece_model
from tests.support.toy import say

STORED = Path(__file__).parents[1] / "stored" / "v1"
NUMBERS = (0, 1, 2, 3, 7, -1, -2, 255, 2**20, 2**31 - 1, -(2**31))
FIELDS = (
    *map(str, NUMBERS),
    "",
    "nan",
    "-inf",
    "1e999",
    "9" * 30,
    "²",
    "<s>",
    "</s>",
    "[",
    "{",
    '"',
    "=",
    "\n",
    "null",
)
MANY = settings(max_examples=int(os.environ.get("LATGEN_TEST_EXAMPLES", 60)))

if os.environ.get("NUMBA_BOUNDSCHECK"):
    wp.config.mode = "debug"


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("damaged") / "x"


def survives(read, path):
    faulthandler.dump_traceback_later(300, exit=True, file=sys.__stderr__)  # a hang ends the run
    try:
        with suppress(InputError):
            read(path)
    finally:
        faulthandler.cancel_dump_traceback_later()


def altered_bytes(data, rng):
    data, place = bytearray(data), rng.randrange(len(data))
    if rng.random() < 0.2:
        return bytes(data[:place])
    for _ in range(rng.randint(1, 3)):
        change = rng.choice(
            [rng.randbytes(1), rng.choice(NUMBERS).to_bytes(4, "little", signed=True)]
        )
        data[place : place + len(change)] = change
        place = rng.randrange(len(data))
    return bytes(data)


@MANY
@given(seed=seeds)
@pytest.mark.parametrize("kind", TEXTS)
def test_text(kind, path, seed):
    rng, (text, read, _) = random.Random(seed), TEXTS[kind]
    pieces = re.findall(r"[-\w.]+|.", text, re.S) if rng.random() < 0.8 else text.splitlines(True)
    for _ in range(rng.randint(1, 3)):
        pieces[rng.randrange(len(pieces))] = rng.choice(rng.choice([FIELDS, pieces]))
    data = "".join(pieces).encode()
    path.write_bytes(altered_bytes(text.encode(), rng) if rng.random() < 0.2 else data)
    survives(read, path)


@pytest.fixture(scope="module")
def binaries(tmp_path_factory, toy):
    folder = tmp_path_factory.mktemp("binaries")
    lattice = latgen.Decoder(toy.graph)([say("cat-at", sureness=3)])
    for kind in ("latgen", "kaldi", "kaldi-expanded", "openfst", "openfst-const"):
        latgen.write_lattices(folder / kind, lattice, to=kind)
    np.savez_compressed(folder / "npz", a=np.ones((2, 3)))
    np.save(folder / "npy", np.ones((2, 3)))
    found = {
        file.name.partition(".")[0]: (
            file if file.is_file() else next(file.glob("*.fst"))
        ).read_bytes()
        for file in folder.iterdir()
        if file.suffix != ".txt"
    }
    matrices = (
        b"a \0BFM \4\1\0\0\0\4\2\0\0\0"
        + bytes(8)
        + b"b \0BCM "
        + bytes(8)
        + b"\2\0\0\0\1\0\0\0"
        + bytes(10)
    )
    return found | {"ark": matrices, "gz": gzip.compress(found["kaldi"], mtime=0)}


@MANY
@given(seed=seeds)
@pytest.mark.parametrize(
    "kind",
    ["latgen", "kaldi", "kaldi-expanded", "openfst", "openfst-const", "gz", "npz", "npy", "ark"],
)
def test_binary(kind, binaries, path, seed):
    path.write_bytes(altered_bytes(binaries[kind], random.Random(seed)))
    survives(emissions if kind in ("npz", "npy", "ark") else best_paths, path)


@pytest.fixture(scope="module")
def sentencepiece():
    return sentencepiece_model(normalization_rule_name="identity")


@MANY
@given(seed=seeds)
def test_sentencepiece_model(sentencepiece, path, seed):
    path.write_bytes(altered_bytes(sentencepiece, random.Random(seed)))
    survives(lambda x: Speller(read_tokens(x))("cat"), path)


def decode(path):
    graph = latgen.Graph.load(path)
    scores = torch.randn(20, len(graph.tokens.names), generator=torch.Generator().manual_seed(0))
    return latgen.Decoder(graph)([3 * scores]).best_path().words


def use_lattices(path):
    for lattice in latgen.read_lattices(path):
        latgen.confusion_network(lattice.prune(5)).consensus()
        lattice.n_best(3)


USES = {
    "graph": decode,
    "../v2/graph": decode,
    "../v2/lattices": use_lattices,
    "static-graph": decode,
    "packed-graph": decode,
    "lm": lambda x: latgen.load_lm(x).score_sentences([["cat", "at", "dog"]]),
    "lstm": lambda x: latgen.load_lm(x).score_sentences([["cat", "at", "dog"]]),
    "lattices": use_lattices,
    "phone-lattices": use_lattices,
    "keyword-index": lambda x: [latgen.KeywordIndex.load(x).search(y) for y in ("cat", "cat at")],
    "letter-to-sound": lambda x: LetterToSound.load(x).pronounce(["cab"]),
}


@MANY
@given(seed=seeds)
@pytest.mark.parametrize("name", USES)
def test_our_own_files_with_a_checksum_that_fits(name, path, seed):
    """Only the checks of the content stand between such a file and the kernels."""
    rng = random.Random(seed)
    record, *rest = storage.read_records(STORED / name, name)
    key, fields = rng.choice(sorted(record.tensors)), dict(record.fields)
    array = record.tensors[key].numpy().copy()
    if rng.random() < 0.15:
        fields[rng.choice(sorted(fields))] = rng.choice([*NUMBERS, None, "x", [], {}, [1], 0.5])
    elif rng.random() < 0.2 or not array.size:
        array = rng.choice(
            [array[:-1], array[:0], array.astype(np.float64), array.astype(np.int64), array[None]]
        )
    else:
        cells = array.reshape(-1).view(np.int32 if array.itemsize > 1 else np.uint8)
        cells[rng.randrange(len(cells))] = np.int64(
            rng.choice([*NUMBERS, rng.randrange(40)])
        ).astype(cells.dtype)
    path.unlink(missing_ok=True)  # the last one may still be mapped
    with open(path, "wb") as stream:
        changed = replace(
            record, fields=fields, tensors={**record.tensors, key: torch.from_numpy(array)}
        )
        for part in (changed, *rest):
            storage.write_record(stream, part)
    survives(USES[name], path)


def test_a_graph_with_a_dead_end_stops_there(toy):
    states = toy.graph._states.clone()
    states[toy.graph._start, :2] = 0
    graph = replace(toy.graph, _states=states, has_topology=True)
    assert latgen.Decoder(graph)([say("cat")]).best_path().texts == [""]


def test_all_that_again_with_bounds_checks(pytestconfig):
    checking = dict(NUMBA_BOUNDSCHECK="1", NUMBA_CACHE_DIR=str(pytestconfig.cache.mkdir("numba")))
    command = [sys.executable, "-m", "pytest", "-q", __file__, "-k", "not bounds_checks"]
    done = subprocess.run(command, env=os.environ | checking, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:]
