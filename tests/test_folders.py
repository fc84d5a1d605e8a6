"""In a folder that latgen writes as a whole, it replaces and removes only what it wrote."""

import json
from pathlib import Path

import pytest

from latgen import InputError
from latgen.folders import FILE_LIST, atomic_folder


def write(folder, files, **options):
    with atomic_folder(folder, **options) as fresh:
        put(fresh, files)


def put(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def content(folder):
    files = (x for x in folder.rglob("*") if x.is_file() and x.name != FILE_LIST)
    return {x.relative_to(folder).as_posix(): x.read_text() for x in files}


def test_the_users_files_stay_and_our_old_ones_go(tmp_path):
    out, mine = tmp_path / "out", {"notes": "m", "deep/mine": "m", ".hidden": "m"}
    write(out, {"kept": "1", "old": "1", "deep/old": "1", "gone/old": "1"})
    put(out, mine)
    write(out, {"kept": "2", "new/new": "2"})
    assert content(tmp_path / "out") == mine | {"kept": "2", "new/new": "2"}
    assert not (out / "gone").exists() and list(tmp_path.iterdir()) == [out]


@pytest.mark.parametrize("mine", [{"a": "edited"}, {"b": "edited"}, {"c": "m"}, {"d": "m"}])
def test_nothing_changes_if_a_users_file_is_in_the_way(tmp_path, mine):
    write(tmp_path, {"a": "1", "b": "1"})
    put(tmp_path, mine)
    before = content(tmp_path)
    with pytest.raises(InputError, match=f"{next(iter(mine))}: is not as latgen wrote it"):
        write(tmp_path, {"a": "2", "c": "2", "d/e": "2"})
    assert content(tmp_path) == before


def test_a_link_is_not_followed(tmp_path):
    write(tmp_path / "out", {"part/a": "1"})
    (tmp_path / "out/part").rename(tmp_path / "elsewhere")
    (tmp_path / "out/part").symlink_to(tmp_path / "elsewhere")
    with pytest.raises(InputError, match="part: is not as latgen wrote it"):
        write(tmp_path / "out", {"b": "2"})
    assert content(tmp_path / "elsewhere") == {"a": "1"}


def test_an_error_leaves_the_old_files(tmp_path):
    write(tmp_path, {"a": "1"})
    with pytest.raises(KeyError), atomic_folder(tmp_path) as fresh:
        put(fresh, {"a": "2"})
        raise KeyError
    assert content(tmp_path) == {"a": "1"}


def test_a_broken_exchange_is_no_whole_and_can_be_done_again(tmp_path, monkeypatch):
    write(tmp_path, dict.fromkeys("abc", "1"), last="a")
    real = Path.replace
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Path, "replace", lambda x, to: 1 / 0 if x.name == "c" else real(x, to))
        write(tmp_path, dict.fromkeys("abc", "2"), last="a")
    assert content(tmp_path) == {"b": "2", "c": "1"}
    write(tmp_path, dict.fromkeys("abc", "3"), last="a")
    assert content(tmp_path) == dict.fromkeys("abc", "3")


def test_a_list_cannot_name_a_file_outside(tmp_path):
    write(tmp_path / "out", {"a": "1"})
    put(tmp_path, {"a": "1"})
    listed = json.loads((tmp_path / "out" / FILE_LIST).read_text())
    listed["files"]["../a"] = listed["files"]["a"]
    (tmp_path / "out" / FILE_LIST).write_text(json.dumps(listed))
    with pytest.raises(InputError, match="outside its folder"):
        write(tmp_path / "out", {"b": "2"})
    assert (tmp_path / "a").exists()
