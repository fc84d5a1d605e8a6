"""The family of encoder-decoder models."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from torch import Tensor

from latgen import defaults, pretrained
from latgen.acoustic.hugging_face import load_pretrained
from latgen.errors import InputError, StrPath
from latgen.families.attention.listener import VoiceListener
from latgen.families.attention.model import AttentionModel
from latgen.families.attention.parts import segments_of
from latgen.families.attention.recordings import Recordings
from latgen.families.attention.seq2seq import Seq2Seq
from latgen.families.attention.voice import load_detector
from latgen.families.attention.whisper import Whisper
from latgen.families.family import Decoding, Family, Listener, ModelSource
from latgen.graph import Graph
from latgen.graph.grammar import Grammar
from latgen.graph.hotwords import Phrases
from latgen.lattice import Lattice
from latgen.search.attention.options import AttentionOptions
from latgen.search.attention_decoder import AttentionDecoder
from latgen.stopwatch import Stopwatch
from latgen.vocabulary.kinds import Defaults

_SEQ2SEQ_KINDS = ("moonshine", "speech-encoder-decoder", "speech_to_text", "speecht5")
_OPTIONS = frozenset(field.name for field in fields(AttentionOptions))


@dataclass(frozen=True)
class AttentionDecoding(Decoding):
    lm_scale: float = defaults.ATTENTION_LM_SCALE
    word_penalty: float = defaults.ATTENTION_WORD_PENALTY
    beam: float = defaults.ATTENTION_BEAM
    prompt: str = ""

    def __post_init__(self) -> None:
        AttentionOptions(**self.common())


class _PromptedDecoder(AttentionDecoder):
    """It remembers its prompt as text, for a bundle to keep."""

    def __init__(self, model: AttentionModel, graph: Graph, prompt: str, **options: Any) -> None:
        start = model.start_after(prompt) if prompt.strip() else model.start
        options = {"max_tokens": model.most_tokens - len(start)} | options
        super().__init__(
            graph, model.network, start=start, end=model.end, suppress=model.suppressed, **options
        )
        self._prompt = prompt

    @property
    def prompt(self) -> str:
        return self._prompt


class Attention(Family[AttentionModel]):
    name = "attention"
    description = "an attention model, which scores a text as a whole and not frame by frame"
    model_type = AttentionModel
    settings_type = AttentionDecoding
    needs_spellings = False
    own_options = frozenset({"prompt", "grammar"})

    @classmethod
    def load(cls, source: ModelSource) -> AttentionModel | None:
        name = source.model
        if not pretrained.is_pretrained(name) or _has_only_onnx(Path(name)):
            return None
        kind = pretrained.read_config(name).get("model_type")
        if kind not in ("whisper", *_SEQ2SEQ_KINDS):
            return None
        loader = pretrained.require("transformers", name).AutoModelForSpeechSeq2Seq
        load_detector()
        # Only the plain attention gives its weights, which time the words.
        loaded = load_pretrained(loader, name, attn_implementation="eager")
        with pretrained.quiet_loading():
            return (Whisper if kind == "whisper" else Seq2Seq)(loaded, name, source.language).eval()

    def search(
        self,
        recordings: Sequence[Tensor],
        ids: Sequence[str],
        decoder: AttentionDecoder,
        hotwords: Phrases,
        watch: Stopwatch,
    ) -> tuple[Lattice, list[int]]:
        with watch("voice detector"):
            segments = [segments_of(self.model, samples, i) for i, samples in enumerate(recordings)]
        everything = [segment for own in segments for segment in own]
        lattice = Recordings(self.model, decoder, ids, hotwords, watch).search(everything)
        return lattice, [len(own) for own in segments]

    def make_decoder(self, graph: Graph, **options: Any) -> AttentionDecoder:
        prompt, grammar = options.pop("prompt", ""), options.pop("grammar", None)
        if foreign := sorted(options.keys() - _OPTIONS):
            cause = "is no setting of an attention model, whose beam counts its hypotheses"
            raise InputError(f"{foreign[0].replace('_', '-')} {cause}")
        try:
            is_greedy = AttentionOptions(**options).beam == 1
        except ValueError as error:
            raise InputError(str(error)) from None
        if is_greedy:  # rounding could make its tokens differ from transformers' own
            self.model.allows_rounding = False
        return _PromptedDecoder(self.model, graph, prompt, grammar=_read(grammar), **options)

    def listen(self, decoder: AttentionDecoder, name: str, **options: Any) -> Listener:
        return VoiceListener(self.model, decoder, name, **options)

    def default_settings(self, graph: Graph, stated: Defaults | None = None) -> Decoding:
        return AttentionDecoding()

    def settings_to_save(self, decoder: Any) -> Decoding:
        if decoder.grammar is not None:
            raise InputError("a saved model holds no grammar; give the grammar with each run")
        return super().settings_to_save(decoder)


def _has_only_onnx(folder: Path) -> bool:
    has_weights = any(folder.glob("*.safetensors")) or any(folder.glob("*.bin"))
    return not has_weights and (any(folder.glob("*.onnx")) or any(folder.glob("*/*.onnx")))


def _read(grammar: StrPath | Grammar | None) -> Grammar | None:
    if grammar is None or isinstance(grammar, Grammar):
        return grammar
    from latgen.formats.graphs import read_grammar  # numba is slow to import

    return read_grammar(grammar, None, None)
