"""Where recordings are cut."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from latgen.families.attention.cuts import choose_parts, speech_runs
from latgen.families.attention.voice import VoiceDetector, load_detector, speech_chances

stretches = st.lists(st.tuples(st.sampled_from([0.0, 0.3, 1.0]), st.integers(1, 400)), max_size=12)


def chances_of(stretches):
    return np.array([chance for chance, steps in stretches for _ in range(steps)])


@given(stretches)
def test_all_speech_is_in_just_one_part_and_no_long_pause_is_in_any(stretches):
    chances = chances_of(stretches)
    times_heard = np.zeros(len(chances))
    for first, end in choose_parts(chances, 300):
        assert 0 < end - first <= 300
        times_heard[first:end] += 1
    assert (times_heard <= 1).all()
    is_near = np.zeros(len(chances), bool)
    for first, end in speech_runs(chances):
        assert times_heard[first:end].all()
        is_near[max(first - 62, 0) : end + 62] = True
    assert not times_heard[~is_near].any()


def test_a_cut_falls_in_the_clearest_pause():
    chances = chances_of([(1, 130), (0, 4), (1, 60), (0, 20), (1, 40), (0, 8), (1, 150)])
    (_, cut), (again, _) = choose_parts(chances, 300)
    assert cut == again and 200 <= cut <= 207


def test_the_detector_gives_the_same_for_any_chunks_and_leaves_torchs_threads_alone():
    pytest.importorskip("onnxruntime")
    threads = torch.get_num_threads()
    load_detector()
    assert torch.get_num_threads() == threads
    samples = torch.randn(20_000, generator=torch.Generator().manual_seed(0)) / 3
    detector = VoiceDetector(16_000)
    chunked = np.concatenate([detector.feed(chunk) for chunk in samples.split(333)])
    from silero_vad import load_silero_vad

    own = load_silero_vad(sequence=True).audio_forward(samples.numpy())[:-1]
    assert chunked == pytest.approx(own, abs=1e-5)
    assert speech_chances(samples, 16_000) == pytest.approx(own, abs=1e-5)
