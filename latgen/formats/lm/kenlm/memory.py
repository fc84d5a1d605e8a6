"""How much memory a conversion may take."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

# For each version of control groups: the files of its limit and its use, and the names in
# memory.stat of cached files, which the system gives up on demand.
_VERSION_2 = "memory.max", "memory.current", "(?:in)?active_file"
_VERSION_1 = "memory.limit_in_bytes", "memory.usage_in_bytes", "total_(?:in)?active_file"


def check_memory(needed: int) -> None:
    """Linux would rather kill a process than refuse it memory, so this asks beforehand."""
    if needed > (free := free_memory()):
        raise ValueError(
            f"that needs about {needed / 1e9:,.2f} GB of memory to convert, and {free / 1e9:,.2f}"
            " GB are free; prune the model, or use a machine or a container with more"
        )


def free_memory(root: Path = Path("/")) -> float:
    """In bytes: the least that the machine and this process's control groups have left."""
    return max(min([_free_in_machine(root), *_free_in_groups(root)]), 0)


def _free_in_machine(root: Path) -> float:
    with suppress(OSError):
        if found := re.search(r"MemAvailable: *(\d+) kB", (root / "proc/meminfo").read_text()):
            return int(found[1]) * 1024
    with suppress(AttributeError, OSError, ValueError):  # macOS tells only the total
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return math.inf


def _free_in_groups(root: Path) -> Iterator[int]:
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, name = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount = root / "sys/fs/cgroup" / ("memory" if controllers else "")
        limit, usage, cached = _VERSION_1 if controllers else _VERSION_2
        # Every enclosing group limits it too, and a container sees its own group as the top one.
        group = Path(name.lstrip("/"))
        for folder in (mount / x for x in (group, *group.parents)):
            with suppress(OSError, ValueError):  # it has no such file, or its limit is "max"
                left = int((folder / limit).read_text()) - int((folder / usage).read_text())
                sizes = re.findall(rf"(?m)^{cached} (\d+)", (folder / "memory.stat").read_text())
                yield left + sum(map(int, sizes))
