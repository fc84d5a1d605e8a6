"""Exports beside the packages that define their layouts."""

import shutil

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from latgen.acoustic.long_audio import score_recordings
from latgen.acoustic.onnx.features import NemoMel
from latgen.acoustic.onnx.session import Session
from latgen.families.registry import family_of
from latgen.formats.audio.files import read_audio
from latgen.loading.onnx_folder import load_onnx_model
from tests.support import beeps
from tests.support.greedy_transducer import greedy_pieces, greedy_text
from tests.support.onnx_models import KINDS, network, onnx_model, peer_tokens, set_metadata

CPU = torch.device("cpu")
TRANSDUCERS = [kind for kind in KINDS if not kind.endswith("ctc")]


def babble(seconds=4, seed=0):
    """Noise whose loudness and colour keep changing, down to where logarithms are floored."""
    rng, parts = np.random.default_rng(seed), []
    for _ in range(10 * seconds):
        noise = np.convolve(rng.normal(size=1600), rng.normal(size=8), "same")
        parts.append(noise * 10 ** rng.uniform(-4.5, -1))
    return np.concatenate(parts).astype(np.float32)


def hear(model, samples):
    return model([torch.as_tensor(samples)])[0]


@pytest.mark.parametrize("kind", KINDS)
def test_trained_models_give_the_words_and_the_peers_pieces(kind):
    folder, text = onnx_model(kind), "CAT BAT AT TAB"
    model, samples = load_onnx_model(folder), beeps.speak(text)
    frames = hear(model, samples)
    assert greedy_text(model, frames) == text
    assert greedy_pieces(model, frames) == peer_tokens(kind, folder, samples)
    assert model.frame_seconds == 0.04
    assert getattr(model, "durations", ()) == ((0, 1, 2, 3, 4) if kind.endswith("tdt") else ())


@pytest.mark.parametrize("kind", KINDS)
def test_untrained_models_give_the_peers_pieces(kind):
    folder = onnx_model(kind, trained=False)
    model, samples = load_onnx_model(folder), babble()
    pieces = greedy_pieces(model, hear(model, samples))
    assert len(pieces) > 20 and len(set(pieces)) > 1
    assert pieces == peer_tokens(kind, folder, samples)


@pytest.mark.parametrize("kind", ["nemo-ctc", "nemo-rnnt"])
def test_metadata_can_turn_normalization_off(kind, tmp_path):
    folder = shutil.copytree(onnx_model(kind, trained=False), tmp_path / "model")
    set_metadata(folder / ("model.onnx" if "ctc" in kind else "encoder.onnx"), normalize_type="")
    model, samples = load_onnx_model(folder), babble()
    assert greedy_pieces(model, hear(model, samples)) == peer_tokens(kind, folder, samples)


@pytest.mark.parametrize("bins", [80, 128])
def test_nemo_features_are_those_of_onnx_asr(bins):
    from onnx_asr.preprocessors.numpy_preprocessor import NemoPreprocessorNumpy

    samples = babble(2)[:-77]
    theirs, (length,) = NemoPreprocessorNumpy(f"nemo{bins}")(samples[None], np.array([31_923]))
    np.testing.assert_allclose(NemoMel(bins)(samples), theirs[0].T[:length], atol=2e-3)


def test_the_published_zipformer_gives_sherpas_pieces(shared):
    folder = shared / "zipformer"
    model = load_onnx_model(folder)
    samples = read_audio(shared / "librispeech/dev/1272/128104/1272-128104-0000.opus", 16_000)
    frames = hear(model, samples)
    assert "MIDDLE CLASSES" in greedy_text(model, frames)
    kind = "streaming-zipformer-transducer"
    assert greedy_pieces(model, frames) == peer_tokens(kind, folder, samples.numpy())


@pytest.mark.parametrize("kind", TRANSDUCERS)
def test_a_batch_of_rows_equals_the_torch_network(kind):
    model = load_onnx_model(onnx_model(kind, trained=False))
    reference = network(model.context_size is None, trained=False)
    generator = torch.Generator().manual_seed(0)
    histories = torch.randint(8, (5, 3), generator=generator)
    frames = torch.randn(5, 32, generator=generator)
    if model.context_size is None:
        order = torch.tensor([3, 1, 4, 0, 2])  # as a search reorders its states
        _, state = model.predictor(histories[order.argsort(), 0], None)
        _, state = model.predictor(histories[:, 1], tuple(part[order] for part in state))
        rows, _ = model.predictor(histories[:, 2], state)
        wanted = reference.lstm(reference.embedding(histories))[0][:, -1]
    else:
        rows, wanted = (
            model.predictor(histories[:, 1:]),
            reference.predict_stateless(histories[:, 1:]),
        )
    logits = reference.join(frames, wanted)[:, : 8 + len(model.durations)]
    torch.testing.assert_close(model.joiner(frames, rows), logits, atol=1e-4, rtol=0)


@pytest.fixture(scope="module")
def streaming():
    return load_onnx_model(onnx_model("streaming-zipformer-transducer", trained=False))


@given(cuts=st.lists(st.integers(0, 20_000), max_size=8), length=st.integers(0, 20_000))
def test_a_stream_gives_the_frames_of_the_whole(streaming, cuts, length):
    samples, stream = torch.tensor(babble(2)[:length]), streaming.open_stream()
    frames = [stream.feed(part) for part in samples.tensor_split(sorted(cuts))]
    whole = hear(streaming, samples)
    assert torch.equal(torch.cat([*frames, stream.finish()]), whole)
    assert len(whole) * streaming.frame_samples >= length
    assert len(stream.finish()) == 0


def test_caches_give_the_same_in_threads_and_unbound(streaming, monkeypatch):
    waveforms = [torch.tensor(babble(1, seed)) for seed in range(4)]
    alone = [hear(streaming, x) for x in waveforms]
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    assert all(map(torch.equal, streaming(waveforms), alone))
    monkeypatch.setattr(Session, "runs_on_cpu", False)
    assert all(map(torch.equal, streaming(waveforms), alone))


@pytest.mark.parametrize("kind", KINDS)
def test_silence_and_scraps_give_no_words(kind):
    model = load_onnx_model(onnx_model(kind))
    for samples in (torch.zeros(0), torch.zeros(1), torch.zeros(50 * 16_000)):
        assert greedy_text(model, score_recordings(model, [samples], CPU)[0]) == ""
    assert hear(model, babble()[:3]).isfinite().all()


@pytest.mark.parametrize(
    "kind", ["zipformer-transducer", "streaming-zipformer-transducer", "nemo-tdt", "onnx-asr-ctc"]
)
def test_long_recordings_lose_no_word(kind):
    model = load_onnx_model(onnx_model(kind))
    model.window_frames, model.context_frames = 61, (10, 10)
    text = " ".join(np.random.default_rng(0).choice(beeps.WORDS, 60))
    samples = torch.tensor(beeps.speak(text, pause=3))
    assert len(samples) > 8 * model.window_frames * model.frame_samples
    assert greedy_text(model, score_recordings(model, [samples], CPU)[0]) == text


def test_digital_silence_keeps_a_transducers_time():
    model = load_onnx_model(onnx_model("zipformer-transducer"))
    model.window_frames, model.context_frames = 60, (10, 10)
    said = torch.tensor(beeps.speak("CAT TAB"))
    samples = torch.cat([said, torch.zeros(15 * 16_000), said])
    frames = score_recordings(model, [samples], CPU)[0]
    assert greedy_text(model, frames) == "CAT TAB CAT TAB"
    assert len(frames) == pytest.approx(len(samples) / model.frame_samples, abs=1)


def test_a_transducers_frames_are_cut_between_words():
    model = load_onnx_model(onnx_model("streaming-zipformer-transducer"))
    text = " ".join(np.random.default_rng(0).choice(beeps.WORDS, 90))
    parts = family_of(model).cut(hear(model, beeps.speak(text, pause=12)), None)
    assert len(parts) > 2 and max(map(len, parts)) * model.frame_seconds <= 35
    assert " ".join(greedy_text(model, part) for part in parts) == text


@pytest.mark.parametrize("kind", ["streaming-zipformer-transducer", "nemo-rnnt", "onnx-asr-tdt"])
def test_tensors_stay_on_the_models_device(kind, device):
    model = load_onnx_model(onnx_model(kind)).to(device)
    frames = hear(model, torch.tensor(beeps.speak("CAT")).to(device))
    assert frames.device == model.blank_log_probs(frames).device == device


def test_cuda_is_asked_for_where_onnxruntime_has_it(pretend, monkeypatch, caplog):
    import onnxruntime

    model, asked = load_onnx_model(onnx_model("onnx-asr-rnnt")), []
    real = onnxruntime.InferenceSession

    def session(path, options, providers, **others):
        asked.append((providers[0], options.intra_op_num_threads))
        return real(path, options, ["CPUExecutionProvider"])

    monkeypatch.setattr(onnxruntime, "InferenceSession", session)
    monkeypatch.setattr(onnxruntime, "get_available_providers", lambda: ["CUDAExecutionProvider"])
    model.to("cuda:0")
    options = {"device_id": 0, "cudnn_conv_algo_search": "HEURISTIC"}
    assert asked == [(("CUDAExecutionProvider", options), torch.get_num_threads())] * 2
    assert "runs on the CPU" in caplog.text  # since the provider did not start
