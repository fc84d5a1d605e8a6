"""transformers' other encoder-decoder models, through their own `forward` and cache."""

import inspect
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.nn.utils.rnn import pad_sequence

from latgen.acoustic.hugging_face import Pretrained
from latgen.errors import InputError, first_line
from latgen.families.attention.filters import Filters
from latgen.families.attention.model import AttentionModel
from latgen.search.attention.network import AttentionNetwork, DecoderState, Prediction

_LONGEST_SECONDS = 20.0  # most are trained on single utterances
_SHORTEST_SECONDS = 0.5  # less may not fill a model's first convolutions
_PROBE_SAMPLES = 7680 * 4  # a multiple of every usual frame length
_CACHE_NAMES = "cache", "past_key_values"  # transformers is changing to the first
_USUAL_POSITIONS = 448
_POSITION_LIMITS = "max_target_positions", "max_text_positions", "max_position_embeddings"


class Seq2Seq(AttentionModel):
    def __init__(self, loaded: Pretrained, name: str, language: str | None) -> None:
        super().__init__()
        module, self._extractor, _ = loaded
        if language is not None:
            raise InputError("takes no language", name)
        generation = module.generation_config
        first, ends = generation.decoder_start_token_id, generation.eos_token_id
        first = generation.bos_token_id if first is None else first
        if first is None or ends is None:
            raise InputError(
                "its generation_config lacks the token that starts or ends a text", name
            )
        forced = generation.forced_bos_token_id
        self.start = (first,) if forced is None else (first, forced)
        self.end = ends if isinstance(ends, int) else ends[0]
        self.suppressed = tuple(generation.suppress_tokens or ())
        self.name, self.longest_seconds = name, _LONGEST_SECONDS
        self.sample_rate = self._extractor.sampling_rate
        self.tokens = loaded.tokens(name, blank=self.end)
        config = getattr(module.config, "decoder", module.config)
        limits = (getattr(config, limit, None) for limit in _POSITION_LIMITS)
        self.most_tokens = next(filter(None, limits), _USUAL_POSITIONS)
        self.encoder = module.get_encoder()
        self.network = _Network(module, Filters.of(generation))
        self._try_out()

    def forward(self, waveforms: Sequence[Tensor]) -> list[Tensor]:
        return [self._encode(waveform) for waveform in waveforms]

    def _encode(self, waveform: Tensor) -> Tensor:
        """One at a time, since padding changes what many such models give."""
        shortfall = max(0, round(_SHORTEST_SECONDS * self.sample_rate) - len(waveform))
        samples = functional.pad(waveform, (0, shortfall)).cpu().numpy()
        inputs = self._extractor(samples, sampling_rate=self.sample_rate, return_tensors="pt")
        features = inputs[self._extractor.model_input_names[0]].to(waveform.device)
        return self.encoder(features).last_hidden_state[0]

    @torch.no_grad()
    def _try_out(self) -> None:
        """Finds the frames' length, and shows any fault before audio is read."""
        probe = 0.1 * torch.randn(2 * _PROBE_SAMPLES, generator=torch.Generator().manual_seed(0))
        try:
            short, long = self([probe[:_PROBE_SAMPLES], probe])
            self.frame_samples = _PROBE_SAMPLES / (len(long) - len(short))
            state, prompt = self.network.begin([short], torch.tensor([self.start]))
            state.read(prompt[:, None])
            state.select([0], prompt.new_zeros(1, 2)).read(prompt[:, None, :1].repeat(1, 2, 1))
        except Exception as error:  # the model's own code can raise anything
            cause = f"is an encoder-decoder model that latgen cannot run: {first_line(error)}"
            raise InputError(cause, self.name) from None


class _Network(AttentionNetwork):
    def __init__(self, module: Any, filters: Filters) -> None:
        super().__init__()
        self.module, self.filters = module, filters
        taken = inspect.signature(module.forward).parameters
        self.cache_name = next((x for x in _CACHE_NAMES if x in taken), _CACHE_NAMES[-1])

    def limit_frames(self, frames: Tensor, length: int) -> Tensor:
        return frames  # none is padding

    def begin(self, encoded: Sequence[Tensor], prompts: Tensor) -> tuple[DecoderState, Tensor]:
        caches = [None] * len(encoded)
        return _State(self, list(encoded), caches, prompts[:, None, :0], prompts.shape[1]), prompts


@dataclass(eq=False)
class _State(DecoderState):
    """Each utterance has its own call, since these models differ in how they mask padded frames."""

    network: _Network
    encoded: list[Tensor]
    caches: list[Any]
    tokens: Tensor  # [utterances, hypotheses, n]
    prompt_size: int

    def select(self, utterances: Sequence[int], parents: Tensor) -> DecoderState:
        caches = [self.caches[i] for i in utterances]
        for cache, own_parents in zip(caches, parents, strict=True):
            if cache is not None:
                cache.reorder_cache(own_parents)
        tokens = self.tokens[parents.new_tensor(utterances)[:, None], parents]
        encoded = [self.encoded[i] for i in utterances]
        return replace(self, encoded=encoded, caches=caches, tokens=tokens)

    def read(self, tokens: Tensor, positions: int = 1) -> Prediction:
        from transformers.modeling_outputs import BaseModelOutput

        self.tokens = torch.cat([self.tokens, tokens], 2)
        logits, attention = [], []
        for i, frames in enumerate(self.encoded):
            heard: Any = BaseModelOutput(frames.expand(tokens.shape[1], -1, -1))
            heard.attention_mask = None  # which Moonshine looks for
            output = self.network.module(
                encoder_outputs=heard,
                decoder_input_ids=tokens[i],
                use_cache=True,
                output_attentions=True,
                **{self.network.cache_name: self.caches[i]},
            )
            self.caches[i] = next(output[x] for x in _CACHE_NAMES if x in output)
            own = output.logits[:, -positions:]
            logits.append(self.network.filters.apply(own, self.tokens[i], self.prompt_size))
            upper = output.cross_attentions[len(output.cross_attentions) // 2 :]
            attention.append(torch.cat(upper, 1)[:, :, -1].mean(1).T)
        padded = pad_sequence(attention, batch_first=True)
        return Prediction(torch.stack(logits), padded.transpose(1, 2))
