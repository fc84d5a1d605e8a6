"""Lets long work say how far it is, without knowing who shows that.

The state is the whole process's, so that worker threads can report. It is meant for a command,
which runs one job at a time. While nobody listens, nothing here has any effect.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass


@dataclass
class _Task:
    size: float  # in the listener's units
    done: float = 0.0


_lock = threading.Lock()
_listeners: list[Callable[[float], object]] = []
_tasks: list[_Task] = []  # each is a stage of the one before


@contextmanager
def listening(listener: Callable[[float], object]) -> Iterator[None]:
    """The listener is told each further amount of a `job` that is done."""
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.pop()


@contextmanager
def job(size: float) -> Iterator[None]:
    """Work of this size. What it has not reported counts as done when it ends without an error."""
    if not _listeners:
        yield
        return
    _tasks.append(_Task(size))
    try:
        yield
        advance(1.0)
    finally:
        _tasks.pop()


@contextmanager
def stage(share: float) -> Iterator[None]:
    """Work that makes up this share of the job that is under way, if there is one."""
    with job(share * _tasks[-1].size if _tasks else 0.0):
        yield


def advance(share: float) -> None:
    """A further share of the innermost stage is done."""
    with _lock:
        if not _tasks:
            return
        amount = min(share * _tasks[-1].size, _tasks[-1].size - _tasks[-1].done)
        for task in _tasks:
            task.done += amount
        if amount > 0:
            _listeners[-1](amount)
