"""Outputs appear whole, and a kill leaves nothing behind for good."""

import _pyio
import errno
import io
import os
import signal
import subprocess
import sys
from contextlib import contextmanager

import pytest

from latgen import atomic
from latgen.atomic import atomic_path, write_text
from latgen.errors import describe
from latgen.folders import atomic_folder

WRITER = """
import sys
from latgen.atomic import atomic_path
from latgen.folders import atomic_folder
with atomic_path(sys.argv[1] + "/file") as file, atomic_folder(sys.argv[1] + "/folder") as folder:
    file.write_text("half")
    (folder / "part").write_text("half")
    print(flush=True)
    sys.stdin.read()
"""


@contextmanager
def writer_in(folder):
    command = [sys.executable, "-c", WRITER, folder]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        assert len(os.listdir(folder)) == 2
        yield process


def test_a_terminated_process_cleans_up(tmp_path):
    with writer_in(tmp_path) as process:
        process.terminate()
        assert process.wait() == -signal.SIGTERM
    assert os.listdir(tmp_path) == []


def test_the_next_writer_cleans_up_after_a_killed_one(tmp_path):
    with writer_in(tmp_path) as process:
        process.kill()
        process.wait()
    assert len(os.listdir(tmp_path)) == 2
    atomic.write_text(tmp_path / "other", "whole")
    assert os.listdir(tmp_path) == ["other"]


def test_a_living_writer_is_left_alone(tmp_path):
    with writer_in(tmp_path) as process:
        atomic.write_text(tmp_path / "file", "first")
    assert process.returncode == 0 and (tmp_path / "file").read_text() == "half"
    assert sorted(os.listdir(tmp_path)) == ["file", "folder"]


def test_other_machines_files_go_only_when_old(tmp_path):
    old = [".a.00000000-1-0123abcd.partial", ".b.0123abcd.partial", ".mine.partial"]
    recent = ".c.00000000-999999999-0123abcd.partial"
    for name in (*old, recent):
        (tmp_path / name).touch()
    for name in old:
        os.utime(tmp_path / name, (0, 0))
    atomic.write_text(tmp_path / "x", "")
    assert sorted(os.listdir(tmp_path)) == [recent, ".mine.partial", "x"]


@pytest.mark.parametrize("writing", [atomic_path, atomic_folder])
@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "No space"), OSError("9 requested")])
def test_a_failed_write_names_its_file(tmp_path, writing, error):
    with pytest.raises(OSError) as caught, writing(tmp_path / "out"):
        raise type(error)(*error.args)
    assert describe(caught.value).startswith(f"{tmp_path / 'out'}: ")
    assert not list(tmp_path.iterdir())


def test_a_file_in_a_folder_is_named_and_an_input_keeps_its_name(tmp_path):
    with (
        pytest.raises(OSError) as caught,
        atomic_folder(tmp_path / "out") as fresh,
        atomic_path(fresh / "graph"),
    ):
        raise OSError(errno.EFBIG, "Too large")
    assert caught.value.filename == str(tmp_path / "out/graph")
    with pytest.raises(OSError) as caught, atomic_path(tmp_path / "out"):
        (tmp_path / "input").read_bytes()
    assert caught.value.filename == str(tmp_path / "input")


def test_lines_end_alike_on_windows(tmp_path, monkeypatch):
    """Python's own version of `open` follows `os.linesep`, as the built-in one does on Windows."""
    monkeypatch.setattr(os, "linesep", "\r\n")
    monkeypatch.setattr(io, "open", _pyio.open)
    write_text(tmp_path / "a", "x\n")
    assert (tmp_path / "a").read_bytes() == b"x\n"
