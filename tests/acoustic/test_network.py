import pytest
import torch
import torchaudio

from latgen.acoustic import features
from latgen.acoustic.long_audio import score_recordings
from latgen.acoustic.model import OwnModel
from latgen.acoustic.network import Network, NetworkConfig
from latgen.vocabulary.tokens import Tokens

SMALL = dict(front_channels=4, width=16, blocks=2, feed_forward=16)


@pytest.fixture(
    params=[{}, dict(heads=2, macaron=True, attention_left=9)], ids=["convolutions", "conformer"]
)
def model(request, device):
    torch.manual_seed(0)
    network = Network(NetworkConfig(**SMALL, **request.param), 3)
    model = OwnModel(network, Tokens(("-", "a", "b"), 0))
    model.allows_rounding = False  # its rounding would hide small leaks
    return model.to(device).eval().requires_grad_(False)


def babble(samples, device="cpu"):
    return (0.1 * torch.randn(samples) * (torch.arange(samples) / 900).sin()).to(device)


def test_features_follow_kaldis_filterbank():
    samples = babble(16000)
    theirs = torchaudio.compliance.kaldi.fbank(
        samples[None],
        num_mel_bins=80,
        low_freq=40,
        snip_edges=False,
        window_type="hanning",
        remove_dc_offset=False,
    )
    differences = (features.log_mel(samples) - theirs)[2:-2]
    assert differences.abs().median() < 0.02


def test_batching_and_loudness_change_nothing(model, device):
    waveforms = [babble(n, device) for n in (9000, 0, 16321, 100, 3333)]
    for waveform, together in zip(waveforms, model(waveforms), strict=True):
        torch.testing.assert_close(model([waveform])[0], together, atol=1e-4, rtol=0)
        torch.testing.assert_close(model([waveform / 20])[0], together, atol=1e-3, rtol=0)


def test_context_is_bounded(model, device):
    waveform, frame, (left, right) = babble(640 * 400, device), 300, model.context_frames
    altered = 5 * babble(len(waveform), device)
    seen = slice(640 * (frame - left), 640 * (frame + 1 + right))
    altered[seen] = waveform[seen]
    differences = (model([waveform])[0] - model([altered])[0]).abs().amax(1)
    assert differences[frame] < 1e-5 < differences[frame + right]


@pytest.mark.parametrize("samples", [640 * 900, 640 * 751 + 17])
def test_windows_give_the_scores_of_the_whole(model, device, samples):
    waveform, model.window_frames = babble(samples, device), 100
    windowed = score_recordings(model, [waveform[:5000], waveform], device)[1]
    torch.testing.assert_close(windowed, model([waveform])[0], atol=1e-4, rtol=0)
