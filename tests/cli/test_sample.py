from pathlib import Path

import pytest


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_sample_is_copied_and_may_be_asked_for_again(run, pytestconfig):
    for _ in range(2):
        done = run("sample")
        assert (done.status, done.lines) == (0, ["samples/synthetic.flac", "samples/synthetic.txt"])
        for name in done.lines:
            assert Path(name).read_bytes() == (pytestconfig.rootpath / name).read_bytes()


def test_a_users_file_of_the_same_name_is_kept(run):
    own = Path("samples/synthetic.txt")
    own.parent.mkdir()
    own.write_text("mine")
    done = run("sample")
    assert done.status == 1 and str(own) in done.err
    assert list(own.parent.iterdir()) == [own] and own.read_text() == "mine"


def test_a_file_in_the_folders_place_is_an_error(run):
    Path("samples").write_text("mine")
    assert run("sample").status == 1
    assert Path("samples").read_text() == "mine"
