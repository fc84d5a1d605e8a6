"""From a corpus to a bundle, in stages that resume. The scripts in `egs/` say where the data is."""

import json
import logging
import os
import subprocess
import sys
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import chain
from pathlib import Path
from typing import Any

import torch
import yaml

from latgen.acoustic.model import OwnModel
from latgen.atomic import write_text
from latgen.consensus import Calibration
from latgen.defaults import STAGES
from latgen.errors import InputError
from latgen.evaluation.tuning import calibrate, tune_beam, tune_prior, tune_rescorer, tune_scales
from latgen.families.family import Decoding
from latgen.formats.text.lexicon import read_lexicon, read_units, read_vocabulary
from latgen.formats.text.reading import read_text
from latgen.formats.text.settings import read_yaml
from latgen.formats.text.tokens import read_tokens, write_tokens
from latgen.formats.text.transcripts import read_transcripts, text_line
from latgen.graph import Graph
from latgen.inference.recognizer import recognizer_of
from latgen.lm.lstm import LSTM
from latgen.lm.word_forms import lower_case, shared_case, upper_case
from latgen.loading.bundle import WEIGHTS, Bundle, Rescoring
from latgen.loading.compile_graph import compile_graph
from latgen.loading.ngrams import load_ngram
from latgen.loading.saving import save_bundle
from latgen.metrics.word_errors import count_errors
from latgen.recipes.acoustic_training import train
from latgen.recipes.config import RecipeConfig
from latgen.recipes.corpus import read_corpus
from latgen.recipes.finetune_stage import finetune
from latgen.recipes.hybrid_stage import train_hybrid
from latgen.recipes.ledger import Ledger
from latgen.recipes.lstm_training import MODEL_NAME, train_lstm
from latgen.recipes.ngram_training import estimate_arpa, read_sentences
from latgen.recipes.robust_stage import train_robust
from latgen.recipes.speech_sets import references_of, scores_of
from latgen.rescore import Rescorer
from latgen.search import Decoder
from latgen.storage import file_checksum
from latgen.training import checkpoint
from latgen.training.batches import words_of
from latgen.training.cuts import read_cuts, store_features, write_cuts
from latgen.vocabulary.tokens import Tokens

_log = logging.getLogger(__name__)

_OUTPUTS = [
    "data/tokens.txt",
    "data/train.txt",
    "data/dev.txt",
    "data/lstm.yaml",
    "graph",
    "lstm",
    "tuned.json",
    "decoded",
    "results.txt",
    "bundle",
    "finetune",
    "hybrid",
    "robust",
]
_CUTS_FOR_PRIOR = 200
_LEAST_PRIOR = 1e-4  # or a token that was never seen would get a huge bonus


@dataclass(frozen=True)
class Corpus:
    """Folders in LibriSpeech's layout. Without a lexicon, the tokens are letters. The LM is `arpa`,
    or else is estimated from the `texts` and the training transcripts."""

    train: Sequence[Path]
    dev: Sequence[Path]
    tests: Mapping[str, Path]
    lexicon: Path | None = None
    texts: Sequence[Path] = ()
    arpa: Path | None = None
    rules: Path | None = None


@dataclass(frozen=True)
class _Tuned:
    decoding: Decoding
    token_bonuses: tuple[float, ...]
    calibration: Calibration | None = None
    rescoring: Rescoring | None = None


class Recipe:
    def __init__(
        self, corpus: Corpus, config_path: Path, folder: Path, device: torch.device, processes: int
    ) -> None:
        self.corpus, self.config_path, self.folder = corpus, config_path, folder
        self.device, self.processes = device, processes
        self.config = read_yaml(config_path, RecipeConfig)
        self.data = folder / "data"
        self.tokens, self.arpa = self.data / "tokens.txt", corpus.arpa or folder / "lm.arpa"
        self.manifests = self.data / "train.jsonl.gz", self.data / "dev.jsonl.gz"

    def run(self, last_stage: str = "export") -> None:
        """A stage runs again when its settings change, or a stage that it needs does."""
        corpus, config = self.corpus, asdict(self.config)
        lm = config["lm"]
        acoustic = {name: config[name] for name in ("network", "training", "augmentation")}
        set_names = [[folder.name for folder in sets] for sets in (corpus.train, corpus.dev)]
        text_stamps = [file_checksum(path) for path in (*corpus.texts, corpus.arpa)]
        stages: dict[str, tuple[Any, tuple[str, ...]]] = {
            "prepare": ([set_names, corpus.lexicon and sorted(read_units(corpus.lexicon))], ()),
            "train": (acoustic, ("prepare",)),
            "lm": ([lm["min_counts"], file_checksum(corpus.lexicon), text_stamps], ("prepare",)),
            "compile": (lm["packed"], ("lm",)),
            "lstm": ([config["lstm"], text_stamps], ("prepare",)),
            "tune": (None, ("train", "compile", "lstm")),
            "decode": (list(corpus.tests), ("tune",)),
            "score": (None, ("decode",)),
            "export": (None, ("score",)),
        }
        self.data.mkdir(parents=True, exist_ok=True)
        ledger = Ledger(self.folder, _OUTPUTS if corpus.arpa else [*_OUTPUTS, self.arpa.name])
        data_mark = ledger.mark_of(*stages["prepare"])
        if ledger.marks.get("data", data_mark) != data_mark:
            raise InputError(
                "was prepared from other speech or tokens; use a new folder", self.folder
            )
        ledger.record("data", data_mark)
        for name in STAGES[: STAGES.index(last_stage) + 1]:
            ledger.run(name, getattr(self, name), ledger.mark_of(*stages[name]))

    def run_experiment(self, name: str, bundle: Path) -> str:
        """A stage that starts from a `bundle` and the prepared speech. Returns its results."""
        folder, ledger = self.folder / name, Ledger(self.folder)
        settings = [
            asdict(getattr(self.config, name)),
            file_checksum(bundle / WEIGHTS),
            list(self.corpus.tests),
            *([file_checksum(self.corpus.rules)] if name == "robust" else []),
        ]

        def work() -> None:
            train_cuts, dev_cuts = map(read_cuts, self.manifests)
            tests = {key: read_corpus([path]) for key, path in self.corpus.tests.items()}
            arguments = self.config, bundle, train_cuts, dev_cuts, tests, folder, self.device
            if name == "finetune":
                finetune(*arguments)
            elif name == "robust":
                train_robust(*arguments, self.corpus.rules)
            else:
                train_hybrid(*arguments, read_sentences(self.corpus.texts, lower=True))

        ledger.run(name, work, ledger.mark_of(settings, ("prepare",)))
        return read_text(folder / "results.txt")

    def prepare(self) -> None:
        for folders, path in zip((self.corpus.train, self.corpus.dev), self.manifests, strict=True):
            if not path.exists():
                features = self.data / f"{path.name.partition('.')[0]}-features"
                write_cuts(
                    store_features(read_corpus(folders), features, os.cpu_count() or 1), path
                )
        if self.corpus.lexicon:
            units = sorted(read_units(self.corpus.lexicon))
        else:
            spoken = chain.from_iterable(map(words_of, read_cuts(self.manifests[0])))
            units = ["|", *sorted(set("".join(spoken)) - {"|"})]
        write_tokens(self.tokens, Tokens(("<blk>", *units), 0))

    def train(self) -> None:
        output, lexicon = self.folder / "training", self.corpus.lexicon
        if self.processes == 1:
            train(self.config_path, self.manifests, self.tokens, lexicon, output, self.device)
            return
        arguments = [
            "train",
            self.config_path,
            "--train",
            self.manifests[0],
            "--dev",
            self.manifests[1],
        ]
        self._in_processes(
            [*arguments, "--tokens", self.tokens, *(["--lexicon", lexicon] if lexicon else [])],
            output,
        )

    def lstm(self) -> None:
        """On the LM's text, or on the training transcripts if there is none."""
        if not self.config.lstm:
            return
        output, spoken = self.folder / "lstm", [self.data / "train.txt", self.data / "dev.txt"]
        for path, manifest in zip(spoken, self.manifests, strict=True):
            write_text(path, "".join(f"{' '.join(words_of(cut))}\n" for cut in read_cuts(manifest)))
        texts = self.corpus.texts or spoken[:1]
        if self.processes == 1:
            train_lstm(self.config.lstm, texts, spoken[1], output, self.device)
            return
        write_text(self.data / "lstm.yaml", yaml.safe_dump(asdict(self.config.lstm)))
        self._in_processes(
            ["lm", "train-lstm", self.data / "lstm.yaml", *texts, "--dev", spoken[1]], output
        )

    def _in_processes(self, arguments: list[Any], output: Path) -> None:
        command: list[Any] = [sys.executable, "-m", "torch.distributed.run", "--standalone"]
        command += ["--local-addr", "127.0.0.1", "--nproc-per-node", self.processes, "-m", "latgen"]
        if subprocess.run(
            list(map(str, [*command, *arguments, "--device", self.device, "-o", output]))
        ).returncode:
            raise InputError("training failed; the lines above say why", output)

    def lm(self) -> None:
        if self.corpus.arpa:
            return
        transcripts = map(words_of, read_cuts(self.manifests[0]))
        sentences = chain(read_sentences(self.corpus.texts, lower=True), transcripts)
        lexicon = self.corpus.lexicon
        vocabulary = {word.lower() for word in read_vocabulary(lexicon)} if lexicon else None
        estimate_arpa(self.arpa, sentences, self.config.lm.min_counts, vocabulary, "the LM's text")

    def compile(self) -> None:
        tokens, lm = read_tokens(self.tokens), load_ngram(self.arpa)
        if shared_case(lm.words) is upper_case:
            lm = replace(lm, words=tuple(map(lower_case, lm.words)))
        lexicon = (
            read_lexicon(self.corpus.lexicon, tokens).recased(shared_case(lm.words) or str)
            if self.corpus.lexicon
            else None
        )
        graph = compile_graph(tokens=tokens, lm=lm, lexicon=lexicon)
        try:
            graph.save(self.folder / "graph", packed=self.config.lm.packed)
        except ValueError as error:
            raise InputError(
                f"cannot be packed ({error}); set lm.packed to false", self.arpa
            ) from None

    @torch.no_grad()
    def tune(self) -> None:
        model, (train_cuts, dev_cuts) = self._trained_model(), map(read_cuts, self.manifests)

        some = list(train_cuts)[:: len(train_cuts) // _CUTS_FOR_PRIOR + 1]
        prior = (
            torch.cat(scores_of(model, some, self.device))
            .exp()
            .mean(0)
            .clamp(min=_LEAST_PRIOR)
            .log()
        )
        graph, references = Graph.load(self.folder / "graph"), references_of(dev_cuts)
        scores = scores_of(model, dev_cuts, self.device)
        share = tune_prior(graph, scores, references, prior)
        dev = graph, [x - share * prior for x in scores], references
        scales = tune_scales(*dev)
        decoding = Decoding(scales.lm_scale, scales.word_penalty, tune_beam(*dev, scales))
        _log.info(f"prior share {share:g}, {decoding}")
        lattice, rescoring = Decoder(graph, **asdict(decoding))(dev[1], ids=list(references)), None
        if lstm := self._lstm():
            rescorer = Rescorer(LSTM.load(lstm))
            rescored = tune_rescorer(rescorer, lattice, references)
            mixing = rescorer.options.weight, rescorer.options.interpolation
            rescoring = Rescoring(
                *mixing,
                rescored.scales.lm_scale,
                rescored.scales.word_penalty,
                calibrate(rescored, references),
            )
        tuned = _Tuned(
            decoding, tuple((-share * prior).tolist()), calibrate(lattice, references), rescoring
        )
        write_text(self.folder / "tuned.json", json.dumps(asdict(tuned)) + "\n")

    def decode(self) -> None:
        recognizer = recognizer_of(self._bundle()).to(self.device)
        (self.folder / "decoded").mkdir(exist_ok=True)
        for name, path in self.corpus.tests.items():
            cuts = read_corpus([path])
            texts = {
                "ref": {key: " ".join(words) for key, words in references_of(cuts).items()},
                "hyp": {done.id: done.text for done in recognizer.transcribe_each(cuts)},
            }
            for kind, lines in texts.items():
                content = "".join(f"{text_line(*line)}\n" for line in lines.items())
                write_text(self.folder / "decoded" / f"{name}.{kind}", content)

    def score(self) -> None:
        lines = []
        for name in self.corpus.tests:
            pair = (
                read_transcripts(self.folder / "decoded" / f"{name}.{kind}")
                for kind in ("ref", "hyp")
            )
            lines.append(f"{name} {count_errors(*pair)}\n")
        write_text(self.folder / "results.txt", "".join(lines))

    def export(self) -> None:
        bundle, cuts = self._bundle(), read_cuts(self.manifests[0])
        model = bundle.model.cpu()
        card = (
            f"# {self.folder.resolve().name}\n\nA latgen bundle: a CTC network of"
            f" {sum(x.numel() for x in model.parameters()):,} weights, trained on"
            f" {sum(cut.duration for cut in cuts) / 3600:.1f} hours"
            f" from {len(cuts.speakers)} speakers."
            f" State its data's licences before you share it.\n\n```\n{self.results()}```\n"
        )
        save_bundle(self.folder / "bundle", bundle, self.folder / "graph", card)

    def results(self) -> str:
        return read_text(self.folder / "results.txt")

    def _tuned(self) -> _Tuned:
        return read_yaml(self.folder / "tuned.json", _Tuned)

    def _lstm(self) -> Path | None:
        return self.folder / "lstm" / MODEL_NAME if self.config.lstm else None

    def _bundle(self) -> Bundle[OwnModel]:
        tuned, graph = self._tuned(), Graph.load(self.folder / "graph")
        return Bundle(
            self._model(), graph, tuned.decoding, tuned.calibration, tuned.rescoring, self._lstm()
        )

    def _trained_model(self) -> OwnModel:
        saved = checkpoint.Checkpoint.load(self.folder / "training" / checkpoint.FILE_NAME)
        return OwnModel(saved.averaged_network(), read_tokens(self.tokens)).to(self.device)

    def _model(self) -> OwnModel:
        """As the bundle has it: with the prior in its last bias, and its weights rounded."""
        model = self._trained_model().requires_grad_(False)
        model.network.output.bias.add_(
            torch.tensor(self._tuned().token_bonuses, device=self.device)
        )
        return model.half().float()
