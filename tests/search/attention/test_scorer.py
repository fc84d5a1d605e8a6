"""An attention decoder as the second pass of a CTC model."""

import pytest
import torch

import latgen
from latgen.vocabulary.tokens import Tokens
from tests.support.attention import END, RandomDecoder, every_text, random_frames

NAMES = [END, "▁a", "▁b", "a", "b"]


@pytest.fixture(scope="module")
def lattice(tmp_path_factory):
    lexicon = tmp_path_factory.mktemp("scorer") / "lexicon.txt"
    lexicon.write_text("A a\nB b\nAB a b\n")
    graph = latgen.compile_graph(tokens=Tokens(("-", "a", "b"), 0), lexicon=lexicon)
    scores = torch.randn(3, 4, 3, generator=torch.Generator().manual_seed(0)).log_softmax(2)
    return latgen.Decoder(graph, lattice_beam=20)(scores, ids=["x", "y", "z"])


# With little memory, the rescorer takes the utterances one at a time.
@pytest.mark.parametrize("megabytes", [1000, 0.3])
def test_push_forward_finds_the_path_that_both_models_like_best(lattice, megabytes, device):
    network, frames = RandomDecoder(len(NAMES), 1), random_frames(1, 5, 8, 6)
    wanted = []
    for i, own in enumerate(frames):
        texts, paths = dict(every_text(network, NAMES, own, 4)), lattice[i].n_best(1000)
        second = [texts[f" {x.lower()}".rstrip()] for x in paths.texts]
        wanted.append(float((paths.scores + 0.5 * torch.tensor(second)).max()))

    decoder = latgen.AttentionDecoder(NAMES, network, start=[0], end=0).to(device)
    scorer = decoder.scorer(frames[::-1], ids=["z", "y", "x"], write=str.lower)
    options = dict(weight=0.5, interpolation="log-linear", beam=100.0, max_megabytes=megabytes)
    best = latgen.Rescorer(scorer, **options)(lattice.to(device)).best_path()
    assert best.scores.tolist() == pytest.approx(wanted, abs=1e-4)
    assert best.texts != lattice.best_path().texts


def test_an_utterance_that_it_has_not_heard_is_named(lattice):
    decoder = latgen.AttentionDecoder(NAMES, RandomDecoder(len(NAMES), 1), start=[0], end=0)
    with pytest.raises(latgen.InputError, match="no encoder output of utterance y"):
        latgen.Rescorer(decoder.scorer(random_frames(0, 4), ids=["x"]))(lattice)
