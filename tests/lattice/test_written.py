"""Written forms beside plain words."""

from dataclasses import replace

import pytest
import torch

import latgen
from latgen.lattice.combining import concatenate
from tests.support.attention import scripted


def lattice_of(sentence, name="0"):
    return scripted({sentence: 1})(torch.zeros(1, 30, 1), ids=[name])


@pytest.mark.parametrize(
    "tokens, plain, written",
    [
        ('▁He ▁said , ▁" Well - known ."', "he said well known", ["He", "said,", '"Well-known."']),
        ("▁¿ Qué ▁- ▁no ▁?", "qué no", ["¿Qué", "-", "no", "?"]),
        ("▁It ’s ▁$ 3 . 50 !", "it's $3.50", ["It’s", "$3.50!"]),
        ("我们 好 。 你", "我们 好 你", ["我们", "好。", "你"]),
    ],
)
def test_a_path_has_plain_words_and_written_ones(tokens, plain, written):
    best = lattice_of(tokens).best_path()
    assert best.texts == [plain]
    assert [word.text for word in best.as_written().words[0]] == written
    assert best.as_written()[0].texts == [tokens.replace(" ", "").replace("▁", " ").strip()]


def test_forms_last_through_joining_determinizing_rescoring_and_a_file(tmp_path):
    bare = replace(lattice_of("▁So , ▁plain", "c"), attributes={}, written_forms=())
    batch = concatenate([lattice_of("▁The ▁cat .", "a"), lattice_of("▁A ▁Cat ?", "b"), bare])
    batch = latgen.Rescorer(latgen.load_lm("default"))(batch.determinize())
    latgen.write_lattices(tmp_path / "lat", batch)
    (again,) = latgen.read_lattices(tmp_path / "lat")
    assert again.best_path().as_written().texts == ["The cat.", "A Cat?", "so plain"]
    assert again.posterior_scale == 1


def test_a_file_whose_forms_are_not_listed_is_refused(tmp_path):
    latgen.write_lattices(tmp_path / "lat", replace(lattice_of("▁A ▁b"), written_forms=("",)))
    with pytest.raises(latgen.InputError, match="a written form is not among those listed"):
        list(latgen.read_lattices(tmp_path / "lat"))
