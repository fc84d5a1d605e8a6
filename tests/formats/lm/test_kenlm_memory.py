import pytest

import latgen
from latgen import InputError
from latgen.formats.lm.kenlm import memory, probing, reader, trie
from latgen.loading.ngrams import load_ngram
from tests.formats.lm.test_kenlm import FOLDER, log10_scores, sentences_for
from tests.formats.lm.test_kenlm_without_words import without_words


@pytest.mark.parametrize("name", ["trie-pruned", "trie-quantized-compressed", "probing-pruned"])
def test_the_size_of_the_pieces_changes_nothing(monkeypatch, name):
    path, sentences = FOLDER / f"{name}.bin", sentences_for(name)
    expected = log10_scores(path, sentences)
    monkeypatch.setattr(trie, "PIECE_ROWS", 3)
    monkeypatch.setattr(probing, "PIECE_ROWS", 3)
    assert log10_scores(path, sentences) == expected


@pytest.mark.parametrize("name", ["trie", "probing"])
def test_what_will_not_fit_is_refused_before_any_work(monkeypatch, name):
    monkeypatch.setattr(memory, "free_memory", lambda: 2000)
    monkeypatch.delattr(trie.Trie, "prepare")
    monkeypatch.delattr(probing.HashTables, "prepare")
    with pytest.raises(InputError, match=f"{name}.bin.*needs about .* GB of memory"):
        latgen.load_lm(FOLDER / f"{name}.bin")


def test_only_the_given_words_need_to_fit(monkeypatch, tmp_path):
    path = without_words("trie", tmp_path / "lm")
    monkeypatch.setattr(memory, "free_memory", lambda: 2000)
    assert load_ngram(path, words=["cat", "at"]).knows(["cat"]) == [True]
    monkeypatch.setattr(memory, "free_memory", lambda: 100)
    monkeypatch.delattr(reader, "build_in_pieces")
    with pytest.raises(InputError, match="GB of memory"):
        load_ngram(path, words=["cat", "at"])


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/", {"memory.max": "max", "memory.current": "5", "memory.stat": ""}, 10240),
        (
            "0::/pod/box",
            {
                "pod/box/memory.max": "max",
                "pod/memory.max": "900",
                "pod/memory.current": "700",
                "pod/memory.stat": "anon 400\nfile 300\nactive_file 100\ninactive_file 50",
            },
            350,
        ),
        (
            "5:cpu,cpuacct:/docker/1\n4:memory:/docker/1",
            {
                "memory/memory.limit_in_bytes": "900",
                "memory/memory.usage_in_bytes": "700",
                "memory/memory.stat": "inactive_file 20\ntotal_inactive_file 50",
            },
            250,
        ),
    ],
)
def test_a_containers_limit_counts(tmp_path, groups, files, expected):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    files |= {"proc/self/cgroup": groups, "proc/meminfo": "MemFree: 1 kB\nMemAvailable:   10 kB"}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert memory.free_memory(tmp_path) == expected
