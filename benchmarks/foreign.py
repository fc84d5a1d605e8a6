"""Other people's models and a model of letters: latgen beside greedy decoding, pyctcdecode,
ctc-beam-decoder, NeMo and Kaldi. benchmarks/nemo_search.py says how to install NeMo."""

import argparse
import json
import string
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import ctc_beam_decoder
import numpy as np
import pyctcdecode
import torch

import latgen
from benchmarks import kaldi_graph, nemo_search, pages, peers, report, text_decoders
from benchmarks import measure as m
from benchmarks.bench_sets import graph_of, parse_arguments
from benchmarks.builds import Files
from benchmarks.text_decoders import Settings, TextDecoder
from latgen.formats.text.tokens import read_tokens
from latgen.formats.text.transcripts import read_transcripts
from latgen.metrics.comparison import paired_bootstrap
from latgen.metrics.word_errors import WordErrors, count_errors
from latgen.vocabulary.tokens import Tokens

_PAGE = "published-models.md"
_GREEDY, _NEMO = "Greedy decoding", "NeMo"
_SLOW = (m.PYCTCDECODE, _NEMO)
# A step of n takes every n-th utterance.
_TUNING_STEP, _NEMO_TUNING_STEP = 6, 2  # of `dev`, and of what that leaves
_TEST_STEPS = {"subword": (1, 12), "letters": (6, 36)}  # without the slow peers, and with them
_BEAMS, _KALDI_BEAMS, _ROUNDS = (6, 7, 8, 9, 10, 11, 12, 13, 14, 16, 18), (10, 12, 14), 2


@dataclass(frozen=True)
class Utterances:
    references: dict[str, list[str]]  # in upper case
    scores: dict[str, np.ndarray]

    @classmethod
    def read(cls, scores: Path, references: Path, name: str) -> "Utterances":
        said = read_transcripts(references / f"{name}.txt")
        with np.load(scores / f"{name}.npz") as archive:
            emissions = {x: archive[x].astype(np.float32) for x in said}
        return cls({x: [word.upper() for word in said[x]] for x in said}, emissions)

    def every(self, step: int) -> "Utterances":
        return Utterances(dict(list(self.references.items())[::step]), self.scores)


class Entrants:
    """Makes a model's entrants, and keeps their tuned settings in the cache."""

    def __init__(self, args: argparse.Namespace, model: str, dev: Utterances) -> None:
        self._path, self._dev = args.cache / f"foreign-{model}.json", dev

    def tuned(self, system: str, decoder: TextDecoder) -> Settings:
        kept = json.loads(self._path.read_text()) if self._path.exists() else {}
        if system not in kept:
            references = self._dev.every(_NEMO_TUNING_STEP if system == _NEMO else 1).references
            batch = [decoder.prepare(self._dev.scores[name]) for name in references]

            def wer(settings: Settings) -> float:
                words = (text.upper().split() for text in decoder.build(settings)(batch))
                return count_errors(references, dict(zip(references, words, strict=True))).percent

            kept[system] = text_decoders.tune(decoder, wer)
            self._path.write_text(json.dumps(kept, indent=1))
        return kept[system]

    def of(self, system: str, decoder: TextDecoder, test: Utterances) -> Iterator[m.Entrant]:
        yield _entrant(system, "defaults" if decoder.defaults else "", decoder, {}, test)
        if system == m.LATGEN:
            opposite = {"sum_alignments": not decoder.defaults["sum_alignments"]}
            yield _entrant(system, _described(opposite), decoder, opposite, test)
        if decoder.choices:
            tuned = self.tuned(m.CTC_BEAM_DECODER if system == m.PYCTCDECODE else system, decoder)
            changed = {x: value for x, value in tuned.items() if value != decoder.defaults[x]}
            yield _entrant(system, f"tuned: {_described(changed)}", decoder, changed, test)


def _described(settings: Settings) -> str:
    return ", ".join(f"`{name}={value}`" for name, value in settings.items()) or "the defaults"


def _entrant(
    system: str, setting: str, decoder: TextDecoder, changes: Settings, test: Utterances
) -> m.Entrant:
    decode = decoder.build(decoder.defaults | changes)
    scores = {name: decoder.prepare(test.scores[name]) for name in test.references}

    def run(names: list[str]) -> tuple[list[str], None]:
        return [text.upper() for text in decode([scores[name] for name in names])], None

    return m.Entrant(m.Result(system, 0, setting), run, rounds=1)


def _table(results: list[m.Result], caption: str) -> str:
    """Each row is compared with latgen at its defaults."""

    def counts(result: m.Result) -> list[WordErrors]:
        pairs = zip(result.words, result.errors, strict=True)
        return [WordErrors(words, substitutions=errors) for words, errors in pairs]

    base = report.of_system(results, m.LATGEN)[0]
    rows = []
    for result in results:
        difference = paired_bootstrap(counts(base), counts(result))
        interval = "" if result is base else f"{difference.low:+.2f} to {difference.high:+.2f}"
        seconds = f"{result.seconds:.2f}"
        rows.append([result.system, result.setting, f"{result.wer:.2f}", interval, seconds])
    header = ["Decoder", "Setting", "WER", "Above latgen's defaults, 95% interval", "Seconds"]
    size = f"{len(base.words)} utterances, {sum(base.words):,} words"
    return f"{caption} ({size}):\n\n{pages.table(header, rows)}"


@cache
def _small_lm(data: Path, cache_folder: Path) -> latgen.NGram:
    return graph_of(argparse.Namespace(data=data, cache=cache_folder), "small").lm


def _compile(args: argparse.Namespace, tokens: Tokens, lexicon: Path | None = None) -> latgen.Graph:
    return latgen.compile_graph(tokens=tokens, lexicon=lexicon, lm=_small_lm(args.data, args.cache))


def _text_decoders(args: argparse.Namespace, tokens: Tokens) -> dict[str, TextDecoder]:
    arpa, books = Files(args.data, args.cache, "small").arpa, args.data.parent / "text/books.txt.xz"
    return {
        m.LATGEN: text_decoders.ours(_compile(args, tokens)),
        _GREEDY: text_decoders.greedy(tokens),
        m.CTC_BEAM_DECODER: text_decoders.prefix_search(ctc_beam_decoder, tokens, arpa),
        m.PYCTCDECODE: text_decoders.prefix_search(pyctcdecode, tokens, arpa),
        _NEMO: text_decoders.nemo(tokens, books, args.cache),
    }


def _race(entrants: Entrants, decoders: dict[str, TextDecoder], test: Utterances) -> list[m.Result]:
    field = [x for system, decoder in decoders.items() for x in entrants.of(system, decoder, test)]
    return m.race(field, test.references, rounds=1)


def _speech(args: argparse.Namespace, model: str) -> Iterator[str]:
    folder = getattr(args, model)
    dev, test = (Utterances.read(folder, args.data, name) for name in ("dev", "test"))
    entrants = Entrants(args, model, dev.every(_TUNING_STEP))
    decoders = _text_decoders(args, read_tokens(folder / "tokens.txt"))
    quick = {system: decoder for system, decoder in decoders.items() if system not in _SLOW}
    for field, step in zip((quick, decoders), _TEST_STEPS[model], strict=True):
        caption = "All of `test`" if step == 1 else f"One utterance in {step} of `test`"
        yield _table(_race(entrants, field, test.every(step)), caption)


def _in_english(utterances: Utterances, tokens: Tokens) -> tuple[Utterances, Tokens]:
    """Add up each letter's two cases, and drop the characters that the LM's words do not have."""
    names = ["<blk>", " ", "'", *string.ascii_uppercase]
    groups = [[tokens.blank], tokens.separators]
    groups += [sorted({tokens.ids[name], tokens.ids[name.lower()]}) for name in names[2:]]

    def folded(scores: np.ndarray) -> np.ndarray:
        columns = [torch.from_numpy(scores[:, group]).logsumexp(1) for group in groups]
        return torch.stack(columns, 1).log_softmax(1).numpy()

    scores = {name: folded(x) for name, x in utterances.scores.items()}
    return Utterances(utterances.references, scores), Tokens(tuple(names), 0)


def _ocr(args: argparse.Namespace, model: str) -> Iterator[str]:
    folder = args.data.parent / model
    tokens = read_tokens(folder / "tokens.txt")
    dev, test = (Utterances.read(folder, folder, name) for name in ("dev", "test"))
    decoders = {
        m.LATGEN: text_decoders.ours(_compile(args, tokens)),
        _GREEDY: text_decoders.greedy(tokens),
    }
    yield _table(_race(Entrants(args, model, dev), decoders, test), "The scores as they come")
    dev, _ = _in_english(dev, tokens)
    test, letters = _in_english(test, tokens)
    results = _race(Entrants(args, f"{model}-english", dev), _text_decoders(args, letters), test)
    yield _table(results, "The scores cut down to English letters of one case")


def _kaldi_for_phones(
    args: argparse.Namespace, tokens: Tokens, lexicon: Path, test: Utterances
) -> Iterator[m.Entrant]:
    """Kaldi gets only the columns that the lexicon uses, with the blank first. Its words end in
    the separator, so it gets one more frame, of that."""
    separator, entries = "<wb>", lexicon.read_text().splitlines()
    names = [separator, *sorted({phone for entry in entries for phone in entry.split()[1:]})]
    folder = args.cache / "kaldi-hama"
    folder.mkdir(exist_ok=True)
    (folder / "tokens.txt").write_text("".join(f"{name}\n" for name in ["<blk>", *names]))
    (folder / "lexicon.txt").write_text("".join(f"{entry} {separator}\n" for entry in entries))
    arpa = Files(args.data, args.cache, "small").arpa
    kaldi = peers.Kaldi(
        kaldi_graph.built(folder / "tokens.txt", folder / "lexicon.txt", arpa, folder, separator)
    )
    columns = [tokens.blank, *(tokens.ids[name] for name in names)]
    last = np.where(np.array(columns) == tokens.ids[separator], 0, -50).astype(np.float32)
    scores = {
        name: np.vstack([peers.collapse_sure_runs(x[:, columns]), last])
        for name, x in test.scores.items()
    }
    for beam in _KALDI_BEAMS:
        yield m.peer_entrant(scores, m.Result(m.KALDI, beam), kaldi.faster(beam), _ROUNDS)


def _hama(args: argparse.Namespace, model: str) -> Iterator[str]:
    folder = args.data.parent / model
    tokens, lexicon = read_tokens(folder / "tokens.txt"), folder / "lexicon.txt"
    dev, test = (Utterances.read(folder, folder, name) for name in ("dev", "test"))
    graph = _compile(args, tokens, lexicon)
    results = _race(Entrants(args, model, dev), {m.LATGEN: text_decoders.ours(graph)}, test)
    yield _table(results, "latgen alone")
    like_kaldi = {"lm_scale": 1, "word_penalty": 0, "sum_alignments": False}
    field = [
        m.latgen_entrant(test.scores, m.LATGEN, x, _ROUNDS, graph, **like_kaldi) for x in _BEAMS
    ]
    field += _kaldi_for_phones(args, tokens, lexicon, test)
    yield "Beside Kaldi, both with an LM scale of 1, no word penalty and the best alignment:"
    yield report.brief_tables(m.race(field, test.references, _ROUNDS))


def main() -> None:
    models = {"hama": _hama, "ocr": _ocr, "subword": _speech, "letters": _speech}

    def more(parser: argparse.ArgumentParser) -> None:
        add = parser.add_argument
        holds = "the folder with tokens.txt, dev.npz and test.npz"
        add("subword", type=Path, help=f"{holds} from benchmarks.subword")
        add("letters", type=Path, help=f"{holds} of the model of letters")
        add("--nemo", type=Path, required=True, help="the folder that NeMo is installed in")
        add("--only", choices=models, nargs="+", default=models)

    args = parse_arguments("foreign", __doc__, more)
    torch.set_num_threads(1)
    nemo_search.use_installation(args.nemo)
    for name in args.only:
        pages.publish(args.out / _PAGE, name, *models[name](args, name))


if __name__ == "__main__":
    main()
