"""Beside a text, an English model that has no LM gets the shipped one."""

import string

import pytest
import soundfile
import torch

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit")
LETTERS = ["<blk>", "|", *string.ascii_lowercase]
FRAME = 320  # samples


class Reader(torch.nn.Module):
    """A model whose scores are written in the first samples of each frame."""

    def forward(self, samples):
        return 20 * samples.unfold(1, 320, 320)[:, :, :28]


def doubtful(likelier, other):
    """Audio in which each letter of one spelling is a little likelier than that of the other."""
    frames = torch.zeros(2 * len(likelier), FRAME)
    frames[1::2, 0] = 0.9
    for frame, first, second in zip(frames[::2], likelier, other, strict=True):
        frame[LETTERS.index(second)] = 0.88
        frame[LETTERS.index(first)] = 0.9
    return frames.flatten().numpy()


@pytest.mark.parametrize(
    ("text", "heard"),
    [
        ("We took the boat to the island.", "many people"),
        ("Wir fuhren gestern zur Insel.", "meny peeple"),
    ],
    ids=["english", "german"],
)
def test_words_outside_an_english_text_are_spelled_as_in_english(
    run, tmp_path, monkeypatch, text, heard
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("LATGEN_CACHE", str(tmp_path / "cache"))  # No earlier graph may serve.
    torch.jit.script(Reader()).save("model.pt")
    (tmp_path / "tokens").write_text("\n".join(LETTERS))
    (tmp_path / "text").write_text(text)
    soundfile.write("a.wav", doubtful("meny|peeple", "many|people"), 16_000)
    command = "transcribe", "a.wav", "--model", "model.pt", "--tokens", "tokens"
    assert run(*command).lines == ["a meny peeple"]
    done = run(*command, "--text", "text")
    assert done.lines == [f"a {heard}"], done.err
