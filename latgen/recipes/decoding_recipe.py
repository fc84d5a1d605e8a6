"""From someone else's model and some labelled speech to a tuned bundle, in stages that resume."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import torch
from torch import Tensor

from latgen import storage
from latgen.acoustic.long_audio import score_recordings
from latgen.acoustic.model import AcousticModel
from latgen.atomic import write_text
from latgen.errors import InputError
from latgen.evaluation import tuning
from latgen.evaluation.config import EvaluationConfig
from latgen.evaluation.labelled_speech import read_set
from latgen.evaluation.run import evaluate
from latgen.families.family import ModelSource
from latgen.families.registry import family_of
from latgen.formats.audio.sources import load_ahead
from latgen.formats.text.reading import read_text
from latgen.lattice import Lattice
from latgen.lm.lstm import LSTM
from latgen.loading.bundle import (
    LSTM_FILE,
    Bundle,
    Rescoring,
    file_in_bundle,
)
from latgen.loading.models import GraphFlags, load_model
from latgen.loading.saving import save_bundle
from latgen.recipes.ledger import Ledger
from latgen.recipes.ngram_training import estimate_arpa, read_sentences
from latgen.rescore import Rescorer
from latgen.storage import file_checksum

_log = logging.getLogger(__name__)

_MIN_COUNTS = (1, 1, 2, 2)
_ILM_SCALES = (0.1, 0.2, 0.3, 0.4)
_STEP = 0.5  # of the usual grid of scales, since a model of subwords takes a small LM scale
_FRAMES_VERSION = 1


@dataclass(frozen=True)
class DecodingRecipe:
    """The LM is `lm`, or else is estimated from the `texts`. The sets are as for `evaluate`."""

    model: str
    dev: Path
    tests: Mapping[str, Path]
    folder: Path
    device: torch.device
    texts: Sequence[Path] = ()
    lm: Path | None = None
    lstm: str | None = None  # a file or a bundle

    def run(self) -> str:
        """Leaves the bundle in `folder`/bundle, and returns its results on the test sets."""
        self.folder.mkdir(parents=True, exist_ok=True)
        outputs = ["dev-frames", "bundle", "results.txt", *([] if self.lm else ["lm.arpa"])]
        ledger, lstm = Ledger(self.folder, outputs), self._lstm_file()
        dev = [(x.source.id, x.seconds, x.words) for x in read_set(self.dev)]
        model_files = sorted(Path(self.model).rglob("*")) or [Path(self.model)]
        model = [self.model, [file_checksum(x) for x in model_files if x.is_file()]]
        stages = {
            "lm": (self._estimate_lm, [file_checksum(x) for x in (*self.texts, self.lm)], ()),
            "encode": (self._encode_dev, [model, dev], ()),
            "tune": (self._tune, file_checksum(lstm), ("lm", "encode")),
        }
        for name, (work, inputs, needs) in stages.items():
            ledger.run(name, work, ledger.mark_of(inputs, needs))
        if not self.tests:
            return ""
        mark = ledger.mark_of(dict(self.tests), ("tune",))
        ledger.run("score", lambda: self._score(mark), mark)
        return read_text(self.folder / "results.txt")

    def _lstm_file(self) -> Path | None:
        return file_in_bundle(self.lstm, LSTM_FILE, "LSTM") if self.lstm else None

    def _load(self, lm: Path | None) -> Bundle[AcousticModel]:
        bundle = load_model(ModelSource(self.model), GraphFlags(lm))
        bundle.model.to(self.device)
        return bundle

    def _estimate_lm(self) -> None:
        if self.lm is None:
            sentences = read_sentences(self.texts, lower=True)
            estimate_arpa(self.folder / "lm.arpa", sentences, _MIN_COUNTS, None, "the LM's text")

    @torch.no_grad()
    def _encode_dev(self) -> None:
        """The network is the slow part, so it sees dev only once."""
        model, frames = self._load(None).model, {}
        sources = [utterance.source for utterance in read_set(self.dev)]
        for source, samples in load_ahead(sources, model.sample_rate, threads=1, ahead=2):
            if isinstance(samples, InputError):
                raise samples
            frames[source.id] = score_recordings(model, [samples], self.device)[0].cpu()
        record = storage.Record("frames", _FRAMES_VERSION, {}, frames)
        storage.save_record(self.folder / "dev-frames", record)

    @torch.no_grad()
    def _tune(self) -> None:
        bundle = self._load(self.lm or self.folder / "lm.arpa")
        references = {x.source.id: x.words for x in read_set(self.dev)}
        stored = storage.load_record(self.folder / "dev-frames", "frames", _FRAMES_VERSION).tensors
        frames = {name: stored[name] for name in references}
        candidates = [bundle]
        if "ilm_scale" in bundle.decoding.own():
            settings = [replace(bundle.decoding, ilm_scale=x) for x in _ILM_SCALES]  # type: ignore[call-arg]
            candidates = [replace(bundle, decoding=x) for x in settings]
        tuned = [self._with_best_scales(x, frames, references) for x in candidates]
        bundle, lattice = min(tuned, key=lambda x: tuning.errors_of(x[1], references).errors)
        bundle = replace(bundle, calibration=tuning.calibrate(lattice, references))
        _log.info(f"first pass on dev: {tuning.errors_of(lattice, references)}")

        if lstm := self._lstm_file():
            rescorer = Rescorer(LSTM.load(lstm))
            lattice = tuning.tune_rescorer(rescorer, lattice, references)
            rescoring = Rescoring(
                weight=rescorer.options.weight,
                interpolation=rescorer.options.interpolation,
                lm_scale=lattice.scales.lm_scale,
                word_penalty=lattice.scales.word_penalty,
                calibration=tuning.calibrate(lattice, references),
            )
            bundle = replace(bundle, rescoring=rescoring, lstm=lstm)
        errors = tuning.errors_of(lattice, references)
        card = (
            f"# {self.folder.resolve().name}\n\nA latgen bundle of `{Path(self.model).name}` with"
            f" an n-gram, tuned and calibrated on a set where it gives `{errors}`."
            " State the licences of the model and of the text before you share it.\n"
        )
        save_bundle(self.folder / "bundle", bundle, None, card)
        _log.info(f"wrote {self.folder / 'bundle'}: {asdict(bundle.decoding)}, {errors} on dev")

    def _with_best_scales(
        self, bundle: Bundle, frames: Mapping[str, Tensor], references: Mapping[str, list[str]]
    ) -> tuple[Bundle, Lattice]:
        """A lattice is only fair to scales near its own, so the search is run again with those."""

        def search(own: Bundle) -> Lattice:
            decoder = family_of(own.model).make_decoder(own.graph, **asdict(own.decoding))
            return decoder.to(self.device)(list(frames.values()), ids=list(frames))

        scales = tuning.best_nearby_scales(search(bundle), references, _STEP)
        changes = dict(lm_scale=scales.lm_scale, word_penalty=scales.word_penalty)
        bundle = replace(bundle, decoding=replace(bundle.decoding, **changes))
        return bundle, search(bundle)

    def _score(self, mark: str) -> None:
        """Another bundle gets another folder, since an evaluation resumes only its own work."""
        config = EvaluationConfig(
            sets={name: str(path) for name, path in self.tests.items()},
            output=str(self.folder / f"evaluation-{mark}"),
            model=str(self.folder / "bundle"),
        )
        lines, _ = evaluate(config, self.device, lambda share: None)
        write_text(self.folder / "results.txt", "".join(f"{line}\n" for line in lines))
