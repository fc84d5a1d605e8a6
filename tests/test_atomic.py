"""Outputs appear whole, and a kill leaves nothing behind for good."""

import os
import signal
import subprocess
import sys
from contextlib import contextmanager

from latgen import atomic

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
