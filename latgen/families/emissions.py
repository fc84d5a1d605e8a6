"""A CTC model's scores of a recording."""

import torch
from torch import Tensor

from latgen.acoustic.long_audio import score_recordings
from latgen.acoustic.model import AcousticModel
from latgen.errors import InputError
from latgen.families.registry import family_of
from latgen.formats.audio.sources import Recording, one_recording
from latgen.search.ctc.blank_column import BlankColumn
from latgen.search.ctc.emissions import bad_frame, check_shape


def score_audio(
    model: AcousticModel, audio: Recording, sample_rate: int | None, device: torch.device
) -> Tensor:
    """One recording -> float32 log-probabilities [frames, tokens], on the model's `device`."""
    family_of(model).require_emissions("computing emissions")
    source = one_recording(audio, sample_rate)
    return score_samples(model, source.load(model.sample_rate), device, source.origin)


@torch.no_grad()
def score_samples(
    model: AcousticModel, samples: Tensor, device: torch.device, origin: str
) -> Tensor:
    """As `score_audio`, from [samples] at the model's rate. `origin` names them in messages."""
    logits = score_recordings(model, [samples], device)[0].float()
    try:
        logits = check_shape(BlankColumn().fit(model.tokens, logits), len(model.tokens.names))
        if len(bad := (~logits.amax(1).isfinite()).nonzero()):
            raise bad_frame(logits, int(bad[0]))
    except InputError as error:
        raise InputError(f"the model's output {error.cause}", origin) from None
    return logits.log_softmax(1)
