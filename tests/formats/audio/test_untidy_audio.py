"""Wrong headers, pipes, folders, and recordings with several channels or tracks."""

import io
import shutil
import struct
import subprocess

import numpy as np
import pytest
import soundfile
import torch

from latgen import InputError
from latgen.formats.audio.files import convert_array, read_audio
from latgen.formats.audio.raw import read_pipe
from latgen.formats.audio.sources import audio_files, list_sources, split_sources
from tests.formats.audio.test_audio import chirp, likeness, needs_ffmpeg

RATE = 16_000


def encoded(samples, kind="WAV", subtype="PCM_16"):
    content = io.BytesIO()
    soundfile.write(content, samples, RATE, subtype, format=kind)
    return content.getvalue()


def stating(content, size, chunk=b"data", order="<"):
    place = content.index(chunk) + 4
    return content[:place] + struct.pack(f"{order}I", size) + content[place + 4 :]


def ffmpeg(*arguments):
    subprocess.run(["ffmpeg", "-v", "error", "-nostdin", *map(str, arguments)], check=True)


@pytest.mark.parametrize("size", [0, 24_000])
@pytest.mark.parametrize(
    ("kind", "subtype"),
    [("WAV", "PCM_16"), ("WAV", "ULAW"), ("WAV", "FLOAT"), ("WAVEX", "PCM_24"), ("AIFF", "PCM_16")],
)
def test_a_header_that_understates_its_size(tmp_path, caplog, kind, subtype, size):
    content, path = encoded(np.outer(chirp(RATE), [1, 1]), kind, subtype), tmp_path / "a"
    path.write_bytes(content)
    whole = read_audio(path, RATE)
    assert not caplog.text
    if kind == "AIFF":
        path.write_bytes(stating(content, size + 8, b"SSND", ">"))
    else:
        path.write_bytes(stating(stating(content, size), size + 36, b"RIFF"))
    assert torch.equal(read_audio(path, RATE), whole)
    assert "more follow" in caplog.text
    assert torch.equal(read_audio(path, RATE, 1, 2), whole[RATE : 2 * RATE])


@pytest.mark.parametrize("tag", [b"LIST" + struct.pack("<I", 9000), b"ID3\4\0\0\0\0"])
def test_metadata_after_the_samples_is_no_sound(tmp_path, tag):
    content = encoded(chirp(RATE)) + tag + b"x" * 9000
    (tmp_path / "a.wav").write_bytes(content)
    assert len(read_audio(tmp_path / "a.wav", RATE)) == len(piped(content)) == 3 * RATE


class Trickle(io.BytesIO):
    def read(self, size=-1):
        return super().read(min(size, 1001))


def piped(content, rate=RATE):
    blocks = list(read_pipe(Trickle(content), rate))
    return convert_array(np.concatenate([x for _, x in blocks]), blocks[0][0], RATE, "a")


@pytest.mark.parametrize("size", [0, 1000, 2**32 - 1])
@pytest.mark.parametrize("subtype", ["PCM_U8", "PCM_16", "PCM_24", "FLOAT", "ALAW"])
def test_piped_wav_needs_no_ffmpeg(monkeypatch, subtype, size):
    monkeypatch.setattr(shutil, "which", lambda _: None)
    content = encoded(np.outer(chirp(RATE), [1, 1, 1]), "WAVEX", subtype)
    assert likeness(piped(stating(content, size), 8000)) > 0.999


def test_a_piped_container_without_ffmpeg(monkeypatch):
    monkeypatch.setattr(shutil, "which", lambda _: None)
    assert likeness(piped(encoded(chirp(RATE), "FLAC"))) > 0.999
    with pytest.raises(InputError, match="^standard input: .*with ffmpeg installed"):
        piped(b"\0\0\0\x20ftypM4A " + bytes(99))


@needs_ffmpeg
@pytest.mark.parametrize(
    "output",
    ["a.m4a", "a.ogg", "a.webm", "a.aac", "a.ts", "-c:a adpcm_ms a.wav", "-id3v2_version 0 a.mp3"],
)
def test_piped_containers(tmp_path, output):
    *flags, name = output.split()
    soundfile.write(tmp_path / "in.wav", chirp(RATE), RATE)
    ffmpeg("-i", tmp_path / "in.wav", *flags, tmp_path / name)
    found = piped((tmp_path / name).read_bytes())
    # Some codecs begin with a delay, so the spectra are compared.
    spectra = [np.abs(np.fft.rfft(x, 4 * RATE)) for x in (found.numpy(), chirp(RATE))]
    assert len(found) / RATE == pytest.approx(3, abs=0.2) and np.corrcoef(spectra)[0, 1] > 0.95


def test_piped_bytes_of_no_known_kind_are_refused():
    for content in (np.random.default_rng(0).bytes(3000), chirp(RATE).astype("<f4").tobytes()):
        with pytest.raises(InputError, match="standard input: holds neither"):
            piped(content)
    with pytest.raises(InputError, match="cut off or damaged before its samples"):
        piped(encoded(chirp(RATE))[:30])
    begins_like_mp3 = b"\xff\xfb" + (32767 * chirp(RATE)[1:]).astype("<i2").tobytes()
    assert likeness(piped(begins_like_mp3)) > 0.999


def test_a_folder_takes_videos_and_names_what_it_leaves_out(tmp_path, caplog):
    packets = (b"G" + bytes(187)) * 9
    files = {"a.AVI": b"", "b.ts": packets, "code.ts": b"let x", "c.dat": encoded(chirp(RATE))}
    for name, content in {**files, "a.txt": b"words"}.items():
        (tmp_path / name).write_bytes(content)
    assert [x.name for x in audio_files(tmp_path)] == ["a.AVI", "b.ts"]
    assert "left out 1 " in caplog.text and "'c.dat'" in caplog.text


def talker(seed, first, last):
    """Bursts of noise between these seconds, of six."""
    rng = np.random.default_rng(seed)
    loudness = np.repeat(rng.choice([0.003, 0.1, 0.1], 30), RATE // 5)
    loudness[: first * RATE] = loudness[last * RATE :] = 1e-4
    return loudness * rng.normal(size=6 * RATE)


@pytest.mark.parametrize(
    ("other", "hides"),
    [
        (talker(1, 1, 6), True),
        (0.05 * talker(1, 1, 6), True),
        (np.random.default_rng(1).normal(0, 0.1, 6 * RATE), True),
        (talker(1, 3, 6), False),  # They take turns.
        (0.5 * np.roll(talker(0, 0, 3), 40), False),  # A second microphone hears the same speaker.
        (np.random.default_rng(1).normal(0, 0.002, 6 * RATE), False),
        (np.zeros(6 * RATE), False),
    ],
)
def test_a_warning_comes_only_where_mixing_hides_speech(caplog, other, hides):
    convert_array(np.stack([talker(0, 0, 3), other]), RATE, RATE, "call")
    assert ("call: its channels" in caplog.text) == hides


@needs_ffmpeg
@pytest.mark.parametrize("name", ["a.mka", "a.ogg"])
def test_tracks_and_their_channels(tmp_path, caplog, name):
    soundfile.write(tmp_path / "1.wav", np.outer(chirp(RATE), [1, 0.5]), RATE)
    soundfile.write(tmp_path / "2.wav", 0.25 * chirp(RATE), RATE)
    inputs = "-i", tmp_path / "1.wav", "-i", tmp_path / "2.wav"
    ffmpeg(*inputs, "-map", 0, "-map", 1, "-c:a", "flac", tmp_path / name)
    for split, gains in (("channels", [1, 0.5, 0.25]), ("tracks", [0.75, 0.25])):
        parts = split_sources(list_sources(tmp_path / name, None), split)
        assert [x.channel for x in parts] == [1, 2, 3][: len(gains)]
        assert [float(x.load(RATE).max()) / 0.4 for x in parts] == pytest.approx(gains, abs=0.01)
    assert not caplog.text
    read_audio(tmp_path / name, RATE)
    assert "has 2 sound tracks" in caplog.text
