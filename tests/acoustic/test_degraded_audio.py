"""Quiet speech, narrow bands and pauses, for ONNX models."""

import numpy as np
import pytest
import soxr
import torch
from hypothesis import given
from hypothesis import strategies as st

import latgen
from latgen.acoustic.loudness import LevelStream, levelled
from latgen.acoustic.onnx.bands import BandFiller, DecayingPeaks
from latgen.acoustic.onnx.pauses import PauseFinder
from latgen.formats.audio.files import read_audio

RATE = 16_000
cuts = st.lists(st.integers(0, 200), max_size=6).map(sorted)


def noise(seconds, decibels, seed=0):
    samples = np.random.default_rng(seed).normal(0, 10 ** (decibels / 20), round(seconds * RATE))
    return torch.from_numpy(samples).float()


def syllables(seconds, decibels):
    """Bursts of 0.3 s at this level, with gaps of 0.2 s that are 30 dB weaker."""
    samples = noise(seconds, decibels)
    return samples * torch.where(torch.arange(len(samples)) % 8000 < 4800, 1, 0.03)


def level(samples):
    return 10 * np.log10(np.quantile(samples.reshape(-1, 1600).var(1), 0.8))


def streamed(samples, rate):
    return LevelStream(rate).feed(samples, is_last=True)


@pytest.mark.parametrize("adjust", [levelled, streamed])
class TestLevel:
    def test_usual_speech_and_its_long_pauses_keep_their_samples(self, adjust):
        samples = torch.cat([noise(6, -60), syllables(3, -25), noise(20, -60), syllables(2, -12)])
        assert torch.equal(adjust(samples, RATE), samples)

    @pytest.mark.parametrize("decibels", [-40, -70, 70])
    def test_other_speech_gets_the_usual_level_from_its_start(self, adjust, decibels):
        result = adjust(syllables(6, decibels), RATE)
        assert [level(x) for x in result.split(RATE)] == pytest.approx([-20] * 6, abs=1)

    def test_a_click_or_a_loud_speaker_does_not_decide_for_all(self, adjust):
        samples = torch.cat([syllables(3, -15), syllables(14, -60), syllables(1, -15)])
        samples[12 * RATE] = 1
        result = adjust(samples, RATE)
        assert level(result[11 * RATE : 13 * RATE]) == pytest.approx(-20, abs=1)
        assert level(result[-RATE:]) < -7

    def test_nothing_and_silence(self, adjust):
        for length in (0, 1, 5 * RATE):
            assert torch.equal(adjust(torch.zeros(length), RATE), torch.zeros(length))


@given(cuts)
def test_a_streams_level_does_not_depend_on_its_chunks(cuts):
    samples, stream = torch.cat([noise(1, -90), syllables(3.03, -55)]), LevelStream(RATE)
    parts = [stream.feed(x) for x in samples.tensor_split([331 * cut for cut in cuts])]
    assert torch.equal(torch.cat([*parts, stream.feed(samples[:0], True)]), streamed(samples, RATE))


def test_a_stream_holds_nothing_back_once_it_has_heard_speech():
    samples = torch.cat([noise(5, -60), syllables(0.5, -20)])
    assert len(LevelStream(RATE).feed(samples)) == len(samples)


@given(cuts)
def test_peaks_and_pauses_against_plain_loops(cuts):
    rng = np.random.default_rng(len(cuts))
    frames = rng.normal(size=(200, 3)) + np.repeat(rng.choice([0, -12], 10), 20)[:, None]
    parts = [part for part in np.split(frames, cuts) if len(part)]
    peaks = [np.max([frames[i] - 0.1 * (t - i) for i in range(t + 1)], 0) for t in range(200)]
    np.testing.assert_allclose(np.concatenate([*map(DecayingPeaks(0.1), parts)]), peaks)
    peak, quiet, pauses = -np.inf, 0, []
    for frame in frames:
        peak = max(peak - 0.002, frame.max())
        quiet = quiet + 1 if frame.max() < peak - 8 else 0
        pauses.append(quiet >= 16)
    assert np.concatenate([*map(PauseFinder(), parts)]).tolist() == pauses


@pytest.mark.parametrize(("first_empty", "is_filled"), [(61, True), (70, True), (78, False)])
def test_only_a_wide_empty_band_is_filled(first_empty, is_filled):
    frames = np.full((5, 80), -3, np.float32)
    frames[:, first_empty:] = -15.9
    expected = np.maximum(frames, -9) if is_filled else frames
    np.testing.assert_array_equal(BandFiller()(frames), expected)


@pytest.fixture(scope="module")
def zipformer(shared):
    return latgen.Recognizer.load(shared / "zipformer")


def clip(shared, name):
    return read_audio(shared / f"clips/audio/{name}.flac", RATE).numpy()


def both_ways(recognizer, samples, rate):
    """The text of a file, and that of a stream."""
    stream = recognizer.stream(rate)
    stream.feed(samples)
    return recognizer.transcribe(samples, rate).text, " ".join(x.text for x in stream.finish())


@pytest.mark.parametrize(("rate", "gain"), [(8000, 1), (16_000, 1), (8000, 0.02)])
def test_narrow_band_speech_even_at_16_khz(zipformer, shared, rate, gain):
    narrow = soxr.resample(gain * clip(shared, "260-123286-0009"), RATE, 8000)
    samples = (32768 * soxr.resample(narrow, 8000, rate)).round().astype(np.int16)
    for text in both_ways(zipformer, samples, rate):
        assert "MY ANSWER" in text and "LIPS WITH IMPATIENCE" in text


def test_a_quiet_copy_gives_the_same_words(zipformer, shared):
    samples = clip(shared, "4970-29093-0007")
    wanted = zipformer.transcribe(samples, RATE).text
    assert both_ways(zipformer, (327.68 * samples).round().astype(np.int16), RATE) == (wanted,) * 2


@pytest.mark.parametrize("silence", [0, 2 * RATE])
@pytest.mark.parametrize(
    ("name", "last"), [("1284-1180-0003", "LIVED"), ("2830-3980-0069", "SINS")]
)
def test_no_word_is_found_after_the_end(zipformer, shared, name, last, silence):
    texts = both_ways(zipformer, np.pad(clip(shared, name), (0, silence)), RATE)
    assert [text.split()[-1] for text in texts] == [last] * 2
