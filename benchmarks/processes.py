"""Times a whole Python process. Its peak memory counts from its parent's size, so stay small."""

import os
import resource
import subprocess
import sys
import tempfile
import time
from typing import NamedTuple

_ADDRESS_SPACE_LIMIT = 20 << 30


class Timed(NamedTuple):
    seconds: float
    peak_megabytes: float
    output: str


def run_python(arguments: list, **environment: str) -> Timed:
    limit = (_ADDRESS_SPACE_LIMIT, _ADDRESS_SPACE_LIMIT)
    with tempfile.TemporaryFile("w+") as output:
        started = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, *arguments],
            env=os.environ | environment,
            stdout=output,
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, limit),
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
        if status:
            raise SystemExit(f"failed: python {' '.join(map(str, arguments))}")
        output.seek(0)
        return Timed(seconds, usage.ru_maxrss * 1024 / 1e6, output.read())
