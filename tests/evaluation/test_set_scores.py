import random

from latgen.evaluation.config import Scoring
from latgen.evaluation.set_scores import score_set


def errors(said, heard, **settings):
    found = score_set("t", {"u": said.split()}, {"u": heard.split()}, Scoring(**settings))
    return found.errors["u"].errors


def test_punctuation_counts_only_if_asked_for():
    assert errors("No one, save him.", "no one save him") == 0
    assert errors("no one save him", "No one, save him.") == 0
    assert errors("No one, save him.", "no one save him", normalize=False) == 2


def test_a_corpus_without_it_is_scored_as_it_stands(caplog):
    assert errors("a. u.s. well-known", "a. u.s. well known") == 2
    assert "causes 2 of the 2 errors; 'scoring: {normalize: true}'" in caplog.text


def test_score_agrees(tmp_path, run):
    rng = random.Random(0)
    said, heard = (
        {f"u{i}": rng.choices("abcdefg", k=rng.randint(1, 12)) for i in range(200)} for _ in "ab"
    )
    for name, texts in (("ref", said), ("hyp", heard)):
        (tmp_path / name).write_text("".join(f"{u} {' '.join(x)}\n" for u, x in texts.items()))
    counts = score_set("t", said, heard, Scoring()).errors.values()
    printed = run("score", tmp_path / "ref", tmp_path / "hyp").out
    assert f"[ {sum(x.errors for x in counts)} / " in printed
    assert f" {sum(x.substitutions for x in counts)} sub" in printed
