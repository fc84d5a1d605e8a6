"""SRILM's word meshes. A file may hold several, each starting with its name."""

import math
from collections.abc import Iterable, Iterator
from itertools import count

from latgen.consensus import ConfusionNetwork
from latgen.consensus.network import entry_seconds, network_of_slots
from latgen.errors import InputError, StrPath
from latgen.formats.compression import open_output
from latgen.formats.text.reading import as_id, read_fields, stem_of
from latgen.formats.text.symbols import is_id
from latgen.lattice import Alternative
from latgen.lm.ngram import EPSILON

NO_WORD = "*DELETE*"
_NOT_WORDS = (NO_WORD, EPSILON, "<s>", "</s>", "-pau-")
_FRAME_SECONDS, _LONGEST_SECONDS = 0.001, 1e6

Row = tuple[int, list[str]]


def mesh_lines(network: ConfusionNetwork) -> Iterator[str]:
    seconds, entries = entry_seconds(network), count()
    for name, slots in zip(network.ids, network.slots, strict=True):
        yield from (f"name {name}", f"numaligns {len(slots)}", "posterior 1")
        for i, slot in enumerate(slots):
            yield f"align {i} " + " ".join(f"{x.text or NO_WORD} {x.posterior:.8g}" for x in slot)
            for word, entry in zip(slot, entries, strict=False):
                if word.text and seconds:
                    start, length = seconds[entry]
                    yield f"info {i} {word.text} {start:.3f} {length:.3f} 0 0 : :"


def write_meshes(path: StrPath, networks: ConfusionNetwork | Iterable[ConfusionNetwork]) -> None:
    with open_output(path) as stream:
        for network in [networks] if isinstance(networks, ConfusionNetwork) else networks:
            stream.write("".join(f"{line}\n" for line in mesh_lines(network)).encode())


def read_meshes(path: StrPath) -> Iterator[ConfusionNetwork]:
    """One network at a time. Each slot's posteriors are scaled to sum to 1."""
    return parse_meshes(read_fields(path), path)


def parse_meshes(rows: Iterable[Row], path: StrPath) -> Iterator[ConfusionNetwork]:
    block: list[Row] = []
    for row in rows:
        if block and (
            row[1][0] == "name" or (row[1][0] == "numaligns" and block[-1][1][0] != "name")
        ):
            yield _parse(block, path)
            block = []
        if not row[1][0].startswith("##"):
            block.append(row)
    if block:
        yield _parse(block, path)


def _amount(text: str, limit: float = math.inf) -> float:
    if not 0 <= float(text) < limit:
        raise ValueError
    return float(text)


def _parse(rows: list[Row], path: StrPath) -> ConfusionNetwork:
    name = stem_of(path)
    size = None
    slots = dict[int, dict[str, float]]()
    times = dict[tuple[int, str], list[int]]()
    for line, (key, *fields) in rows:
        try:
            if key == "name":
                name = as_id(" ".join(fields))
            elif key == "numaligns":
                size = int(fields[0])
            elif key == "align" and is_id(fields[0]) and int(fields[0]) < (size or 0):
                slot = slots[int(fields[0])] = {}
                for word, posterior in zip(fields[1::2], fields[2::2], strict=True):
                    word = "" if word in _NOT_WORDS else word
                    slot[word] = slot.get(word, 0) + _amount(posterior)
                _amount(str(1 / sum(slot.values())))
            elif key == "info":
                start, length = (_amount(x, _LONGEST_SECONDS) / _FRAME_SECONDS for x in fields[2:4])
                times[int(fields[0]), fields[1]] = [round(start), round(start + length)]
            elif key not in ("posterior", "reference", "hyps", "transposterior", "time"):
                raise ValueError
        except (ValueError, IndexError, ZeroDivisionError):
            raise InputError(
                f"utterance {name}: {' '.join([key, *fields])[:60]!r} is no valid line of a mesh",
                path,
                line,
            ) from None
    if size != len(slots):
        raise InputError(
            f"utterance {name} is cut off or miscounted: it has {len(slots)} slots, not {size}",
            path,
            rows[-1][0],
        )
    ranked = [_ranked(slots[i]) for i in range(len(slots))]
    keys = [(i, entry.text) for i, slot in enumerate(ranked) for entry in slot]
    is_timed = bool(times) and all((i, word) in times for i, word in keys if word)
    frames = [times.get(key, [0, 0]) for key in keys] if is_timed else None
    return network_of_slots(name, ranked, frames, _FRAME_SECONDS)


def _ranked(slot: dict[str, float]) -> list[Alternative]:
    """The likeliest first, and scaled to sum to 1."""
    total = sum(slot.values())
    entries = (Alternative(word, posterior / total) for word, posterior in slot.items())
    return sorted(entries, key=lambda entry: -entry.posterior)


def is_mesh(path: StrPath) -> bool:
    """Of a regular file. One that cannot be read as text is none."""
    try:
        first = [fields for _, (_, fields) in zip(range(2), read_fields(path), strict=False)]
    except (InputError, OSError):
        return False
    return any(len(fields) == 2 and fields[0] == "numaligns" for fields in first)
