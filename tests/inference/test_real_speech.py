"""The shipped models on real speech."""

import numpy as np
import pytest
import torch

import latgen
from latgen.formats.audio.files import read_audio
from latgen.formats.text.transcripts import read_transcripts
from latgen.inference.recognizer import pipeline_of
from latgen.metrics.word_errors import count_errors


@pytest.fixture(scope="module")
def recognizer():
    return latgen.Recognizer.load(rescore=False)


def test_the_lstm_lowers_the_error_rate_of_another_models_lattices(shared, recognizer):
    references = dict(list(read_transcripts(shared / "bench/dev.txt").items())[::6])
    with np.load(shared / "bench/dev.npz") as archive:
        lattice = latgen.Decoder(recognizer.decoder.graph)([archive[x] for x in references])
    before, after = (
        count_errors(
            references, dict(zip(references, map(str.split, x.best_path().texts), strict=True))
        ).errors
        for x in (lattice, latgen.Rescorer(latgen.load_lm("default"))(lattice))
    )
    assert after < 0.92 * before


def test_adapting_makes_a_speakers_words_likelier_and_leaves_the_model_alone(shared, recognizer):
    files = sorted((shared / "librispeech/dev/84").rglob("*.opus"))[:6]
    waveforms = [read_audio(file, 16_000) for file in files]

    def score(model):
        with torch.no_grad():
            return model.decoder(model.acoustic(waveforms)).best_path().scores.sum().item()

    before = score(recognizer)
    assert score(recognizer.adapted(files)) > before + 1 and score(recognizer) == before


def test_an_adapted_recognizer_keeps_its_settings_and_its_speaker(pytestconfig, tmp_path):
    sample = pytestconfig.rootpath / "samples/synthetic.flac"
    plain = latgen.Recognizer.load(rescore=False, consensus=True)
    adapted = plain.adapted(sample)
    beams = [pipeline_of(x, ["river"]).decoder.beam for x in (plain, adapted)]
    assert adapted.uses_consensus and beams[0] == beams[1] > plain.decoder.beam
    adapted.save(tmp_path / "saved")
    saved = latgen.Recognizer.load(tmp_path / "saved")
    assert saved.emissions(sample).equal(adapted.emissions(sample))
    assert not saved.emissions(sample).equal(plain.emissions(sample))
