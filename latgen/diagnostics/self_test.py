"""Small whole jobs, to show that an installation and a device work."""

import logging
from collections.abc import Callable, Iterator
from importlib import import_module
from itertools import product
from types import ModuleType

import torch
from torch import Tensor

from latgen.consensus.pivot import confusion_network
from latgen.graph import Graph
from latgen.lattice import Lattice
from latgen.lm.build import build_ngram
from latgen.lm.estimate import estimate
from latgen.lm.lstm import LSTM
from latgen.lm.lstm_network import LstmConfig, LstmNetwork
from latgen.lm.vocabulary import Vocabulary
from latgen.loading.compile_graph import compile_graph
from latgen.rescore import Rescorer
from latgen.robust.search import PhoneSearch
from latgen.search import Decoder
from latgen.search.core.graph_search import shuffle_of, shuffle_threads
from latgen.search.core.stream import collect_garbage_now
from latgen.search.transducer_decoder import TransducerDecoder
from latgen.vocabulary.lexicon import Lexicon, Pronunciation
from latgen.vocabulary.tokens import Tokens

_KERNEL_MODULES = (
    "search.ctc.serial",
    "search.ctc.parallel",
    "search.core.trace_kernel",
    "search.core.mark",
    "search.transducer.kernels",
    "robust.kernels",
    "rescore.kernels",
    "lm.kernels",
    "lm.neural_kernels",
    "fsa.kernels",
    "consensus.kernels",
)
_TOKENS = Tokens(("-", "n", "o", "t"), 0)
_TOLERANCE = 1e-3  # float32 sums may round differently


def kernel_modules() -> list[ModuleType]:
    return [import_module(f"latgen.{name}") for name in _KERNEL_MODULES]


def _graph() -> Graph:
    words = ["".join(x) for size in (2, 3) for x in product("not", repeat=size)]
    choices = torch.randint(len(words), (300, 5), generator=torch.Generator().manual_seed(0))
    logging.disable(logging.INFO)  # that so small a text gives no discounts is no news to the user
    try:
        lm = build_ngram(
            *estimate(([words[i] for i in row] for row in choices.tolist()), (1, 1, 1))
        )
    finally:
        logging.disable(logging.NOTSET)
    lexicon = Lexicon([Pronunciation(x, tuple(map(_TOKENS.ids.__getitem__, x))) for x in words])
    return compile_graph(tokens=_TOKENS, lexicon=lexicon, lm=lm)


def try_decoding(device: torch.device) -> None:
    """Compile a small graph and decode a word on the device. Raises if anything is amiss."""
    texts = Decoder(_graph()).to(device)(20 * torch.eye(4)[None, [1, 2, 0, 3]]).best_path().texts
    if texts != ["not"]:
        raise RuntimeError(f"decoded {texts[0]!r} in place of 'not'")


def self_test(device: torch.device) -> Iterator[tuple[str, str | None]]:
    """Each check's name, and what went wrong. The device runs the GPU's schedule, with its threads'
    work shuffled, and the CPU's own schedule gives the expected values."""
    graph, generator = _graph(), torch.Generator().manual_seed(0)
    batch = [
        (3 * torch.randn(frames, 4, generator=generator)).log_softmax(1)
        for frames in (90, 0, 35, 60)
    ]
    for name, check in _CHECKS.items():
        reference, tried = Decoder(graph, lattice_beam=3), Decoder(graph, lattice_beam=3).to(device)
        shuffle_threads(tried, 7)
        try:
            expected, found = check(reference, batch), check(tried, [x.to(device) for x in batch])
            agrees = all(
                a.shape == b.shape and a.double().allclose(b.cpu().double(), 0, _TOLERANCE)
                for a, b in zip(expected, found, strict=True)
            )
            yield name, None if agrees else "its results differ from the CPU's"
        except Exception as error:  # whatever it is, the report should hold it
            yield name, f"{type(error).__name__}: {error}"


def _contents(lattice: Lattice) -> list[Tensor]:
    return [lattice.fsa.arcs, lattice.acoustic, lattice.lm, lattice.best_path().arcs]


def _streams(decoder: Decoder, batch: list[Tensor]) -> list[Tensor]:
    streams, stable = [decoder.stream(hotwords=["toot"]) for _ in batch], []
    for first in range(0, max(map(len, batch)), 20):
        for stream, scores in zip(streams, batch, strict=True):
            stream.feed(scores[first : first + 20])
        decoder.advance(streams)
        collect_garbage_now(streams[0])
        stable.append(streams[0].partial().stable)
    return [torch.tensor(stable), *(x for stream in streams for x in _contents(stream.finish()))]


def _gradients(decoder: Decoder, batch: list[Tensor]) -> list[Tensor]:
    scores = batch[0].clone().requires_grad_()
    lattice = decoder([scores])
    total = lattice.total_scores().sum() + lattice.arc_posteriors().square().sum()
    return [total, torch.autograd.grad(total, scores)[0], *_contents(lattice.prune(1))]


def _rescoring(decoder: Decoder, batch: list[Tensor]) -> list[Tensor]:
    assert decoder.graph.lm is not None
    rescorer = Rescorer(decoder.graph.lm, method="push-forward").to(decoder.device)
    return [rescorer(decoder(batch)).best_path().scores]


def _lstm(decoder: Decoder, batch: list[Tensor]) -> list[Tensor]:
    words, sizes = ("</s>", "<unk>", "no", "not", "to"), torch.tensor([2, 3])
    network = LstmNetwork(LstmConfig(len(words), len(sizes), 6, 8), sizes)
    generator = torch.Generator().manual_seed(0)
    for weights in network.parameters():
        weights.detach().normal_(generator=generator)
    lm = LSTM(network, Vocabulary(words, sizes, sizes[:0], 1)).to(decoder.device)
    return [lm.score_sentences([["no", "to", "not"], ["no", "toot"], []])]


def _intersection(decoder: Decoder, batch: list[Tensor]) -> list[Tensor]:
    lattice = decoder(batch)
    return _contents(lattice.intersect(lattice.prune(1)))


def _networks(decoder: Decoder, batch: list[Tensor]) -> list[Tensor]:
    networks = (confusion_network(decoder(batch), use_times=x) for x in (True, False))
    return [
        torch.tensor([word.confidence for words in x.consensus() for word in words])
        for x in networks
    ]


def _phone_lattices(decoder: Decoder, batch: list[Tensor]) -> list[Tensor]:
    phones = Decoder(compile_graph(tokens=_TOKENS), lattice_beam=2).to(decoder.device)(batch)
    return _contents(PhoneSearch(decoder.graph, lattice_beam=2).to(decoder.device)(phones))


def _transducer(decoder: Decoder, batch: list[Tensor]) -> list[Tensor]:
    """The frames are the scores themselves, and the predictor discourages a token's repeat."""
    repeats = -3 * torch.eye(len(_TOKENS.names), device=decoder.device)
    repeats[_TOKENS.blank].zero_()
    search = TransducerDecoder(
        decoder.graph, lambda x: repeats[x[:, 0]], torch.add, context_size=1, lattice_beam=3
    ).to(decoder.device)
    shuffle_threads(search, shuffle_of(decoder))
    return _contents(search(batch))


_CHECKS: dict[str, Callable[[Decoder, list[Tensor]], list[Tensor]]] = {
    "search": lambda decoder, batch: _contents(decoder(batch)),
    "streams and hotwords": _streams,
    "transducers": _transducer,
    "gradients": _gradients,
    "rescoring": _rescoring,
    "the LSTM": _lstm,
    "pruning and intersection": _intersection,
    "confusion networks": _networks,
    "phone lattices": _phone_lattices,
}
