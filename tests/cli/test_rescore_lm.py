"""Both passes in one command, for any model and any LM."""

import shutil
from pathlib import Path

import pytest
import soundfile

import latgen
from latgen.loading.language_models import tuned_mixing
from tests.support import beeps

MODEL = Path(__file__).parents[1] / "stored/v2/bundle"


@pytest.fixture
def files(tmp_path, monkeypatch, run):
    monkeypatch.chdir(tmp_path)
    soundfile.write("u.wav", beeps.speak("CAT BAT AT"), beeps.RATE)
    Path("text").write_text("CAT BAT AT\nTAB AT\nBAT CAT\n")
    run("lm", "train", "text", "-o", "second.arpa")


def test_it_equals_the_two_commands_and_is_saved(files, run):
    def lm_score(path):
        (lattice,) = latgen.read_lattices(path)
        return lattice.lm[lattice.best_path().arcs].sum().item()

    second = "--rescore-lm", "second.arpa", "--rescore-weight", 0.7
    run("transcribe", "u.wav", "--model", MODEL, "--lattices", "first")
    run("rescore", "first", "--lm", "second.arpa", "--weight", 0.7, "-o", "apart")
    run("transcribe", "u.wav", "--model", MODEL, *second, "--lattices", "both", "--save-model", "a")
    Path("second.arpa").unlink()
    shutil.move("a", "moved")
    run("transcribe", "u.wav", "--model", "moved", "--lattices", "saved")
    run("transcribe", "u.wav", "--model", "moved", "--no-rescore", "--lattices", "skipped")
    assert lm_score("both") == lm_score("saved") == pytest.approx(lm_score("apart"), abs=1e-4)
    assert lm_score("skipped") == lm_score("first") != pytest.approx(lm_score("both"), abs=0.1)


@pytest.mark.parametrize(
    ("flags", "status", "cause"),
    [
        ("--rescore-lm second.arpa --no-rescore", 2, "cannot go with"),
        ("--rescore-weight 0.5", 2, "once for each"),
        ("--rescore-lm missing.arpa", 1, "missing.arpa"),
    ],
)
def test_what_is_refused(files, run, flags, status, cause):
    done = run("transcribe", "u.wav", "--model", MODEL, *flags.split())
    assert (done.status, cause in done.err) == (status, True)


def test_the_shipped_lstms_weight_holds_only_for_the_shipped_model():
    own = latgen.Recognizer.load(rescore=False).decoder.graph.tokens.names
    assert tuned_mixing("default", own)["weight"] > 0.5
    assert tuned_mixing("default", beeps.LABELS) == {}
