"""Version 3 of lattices, which holds written forms, and of bundles, with an attention model."""

from pathlib import Path

import pytest

import latgen
from latgen.shipped import samples_folder

V3 = Path(__file__).parent / "v3"


def test_lattices_of_whisper():
    (lattice,) = latgen.read_lattices(V3 / "lattices")
    best = lattice.best_path()
    assert best.texts[0].startswith("it was a fine morning and")
    assert best.as_written().texts[0].startswith("It was a fine morning")
    assert best.as_written().texts[0].endswith("the water.")
    assert lattice.posterior_scale == 1


def test_a_bundle_with_an_attention_model_and_a_text():
    pytest.importorskip("transformers")
    recognizer = latgen.Recognizer.load(V3 / "attention-bundle", max_tokens=13)
    assert recognizer.decoder.beam == 3
    assert "cx" in recognizer.decoder.graph.vocabulary.text.lm.words
    assert recognizer.transcribe(samples_folder() / "synthetic.flac").words
