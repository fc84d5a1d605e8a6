"""The accuracy that the benchmark reports. Nothing here is timed."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import latgen
from latgen.formats.text.transcripts import read_transcripts
from latgen.lm.ngram import flat_ngram
from latgen.metrics.word_errors import count_errors
from tests.support.reference import contents
from tests.support.schedules import gpu_schedule


@pytest.fixture(scope="module")
def bench(shared, bench_lms):
    folder = shared / "bench"
    graph = latgen.compile_graph(
        tokens=folder / "tokens.txt", lexicon=folder / "lexicon.txt", lm=bench_lms / "large.arpa"
    )
    references = read_transcripts(folder / "test.txt")
    with np.load(folder / "test.npz") as archive:
        return SimpleNamespace(
            graph=graph, references=references, emissions=[archive[name] for name in references]
        )


def test_word_error_rates(bench, device):
    def wer(paths):
        hypotheses = dict(zip(bench.references, map(str.split, paths.texts), strict=True))
        return count_errors(bench.references, hypotheses).percent

    texts = [" ".join(words) for words in bench.references.values()]
    lattice = latgen.Decoder(bench.graph).to(device)(bench.emissions)
    full = latgen.Decoder(bench.graph, full_lattices=True).to(device)(bench.emissions)
    best, oracle = wer(lattice.best_path()), wer(lattice.oracle_path(texts))
    assert best <= 20.0 and oracle <= 0.55 * best
    assert oracle - wer(full.oracle_path(texts)) <= 0.2


def test_lm_total_is_kenlms(bench):
    total = bench.graph.lm.score_sentences(list(bench.references.values())).sum() / np.log(10)
    assert total.item() == pytest.approx(-22832.44, abs=0.02)


def test_graph_size(bench, tmp_path):
    bench.graph.save(tmp_path / "graph")
    assert (tmp_path / "graph").stat().st_size <= 200e6


def test_gpu_schedule(bench, device):
    expected = contents(latgen.Decoder(bench.graph)(bench.emissions[:12]))
    with gpu_schedule(shuffle=11):
        assert contents(latgen.Decoder(bench.graph).to(device)(bench.emissions[:12])) == expected


def test_flat_scores_narrow_the_lattice_beam_aloud(bench, caplog):
    lattice = latgen.Decoder(bench.graph, lattice_beam=14, full_lattices=True)([np.zeros((60, 40))])
    assert lattice.best_path().scores.isfinite().all()
    assert "too dense" in caplog.text


def test_a_unigrams_default_lattices_rescore_as_well_as_full_ones(bench):
    lm = bench.graph.lm
    unigram = flat_ngram(lm.words, lm.device)
    unigram.unigrams.copy_(lm.unigrams)
    wers = []
    for full_lattices in (False, True):
        options = dict(beam=16, lattice_beam=10, full_lattices=full_lattices)
        lattice = latgen.Decoder(replace(bench.graph, lm=unigram), **options)(bench.emissions)
        texts = latgen.Rescorer(lm)(lattice).best_path().texts
        heard = dict(zip(bench.references, map(str.split, texts), strict=True))
        wers.append(count_errors(bench.references, heard).percent)
    assert wers[0] <= min(wers[1] + 0.2, 20.1)
