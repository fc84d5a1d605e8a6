"""A smallest whole job, to show that an installation works."""

import numpy as np
import torch

from latgen.graph import Lexicon, Pronunciation, Tokens
from latgen.graph.compiler import build_graph
from latgen.lm.build import Section, build_ngram
from latgen.search import Decoder


def try_decoding(device: torch.device) -> None:
    """Compile a two-word graph and decode "no on" on the device. Raises if anything is amiss."""
    words = ("<eps>", "<s>", "</s>", "<unk>", "no", "on")
    ids = np.arange(1, len(words), dtype=np.int32)[:, None]
    unigrams = Section(ids, np.full(len(ids), -1, np.float32), np.zeros(len(ids), np.float32))
    lexicon = Lexicon([Pronunciation("no", (1, 2)), Pronunciation("on", (2, 1))])
    graph = build_graph(Tokens(("-", "n", "o"), 0), lexicon, build_ngram(words, [unigrams]))
    emissions = 8 * torch.eye(3)[[1, 2, 0, 2, 1]]
    texts = Decoder(graph).to(device)(emissions[None]).best_path().texts
    if texts != ["no on"]:
        raise RuntimeError(f"decoded {texts[0]!r} in place of 'no on'")
