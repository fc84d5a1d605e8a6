"""One HTML page that shows lattices, and needs nothing else."""

import base64
import hashlib
import io
from collections.abc import Iterator, Sequence
from importlib.resources import files
from typing import NamedTuple

import soundfile
from torch import Tensor

from latgen.consensus import SlotWord
from latgen.lattice.drawing import escaped
from latgen.metrics.alignment import Step
from latgen.metrics.comparison import errors_in

AUDIO_RATE = 16_000
_MP3_BLOCK = 1 << 16


class Section(NamedTuple):
    """One utterance. `steps` align its `words` with a reference."""

    name: str
    words: Sequence[SlotWord]
    steps: Sequence[Step] | None
    network_svg: str
    lattice_svg: str
    samples: Tensor | None


class Summary(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]


def page_parts(
    title: str, sections: Iterator[Section], summaries: Sequence[Summary] = ()
) -> Iterator[str]:
    """The page piece by piece, so that a long one is never in memory."""
    script, style = (
        files("latgen.formats.report").joinpath(name).read_text("utf-8")
        for name in ("page.js", "page.css")
    )
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = (
        "default-src 'none'; style-src 'unsafe-inline'; media-src data:; img-src data:;"
        f" script-src 'sha256-{digest}'"
    )
    yield (
        '<!DOCTYPE html>\n<html lang="en"><meta charset="utf-8"><meta'
        f' http-equiv="Content-Security-Policy" content="{policy}">'
        '<meta name="viewport" content="width=device-width"><link rel="icon" href="data:,">'
        f"<title>{escaped(title)}</title><style>{style}</style><body>\n"
    )
    items, steps = [], list[Step]()
    if summaries:
        yield f'<template id="u0">{"".join(_table(x) for x in summaries if x.rows)}</template>\n'
    for i, section in enumerate(sections, 1 if summaries else 0):
        yield f'<template id="u{i}">{"".join(_section(section))}</template>\n'
        errors = errors_in(section.steps or ()).errors
        doubt = sum(1 - word.confidence for word in section.words) / max(len(section.words), 1)
        text = escaped(" ".join([section.name, *(word.text for word in section.words)]))
        count = "" if section.steps is None else f"<small>{errors}</small>"
        items.append(
            f'<li data-text="{text}" data-errors="{errors}" data-doubt="{doubt:.3f}"><a'
            f' href="#{i}">{escaped(section.name)}{count}</a></li>'
        )
        steps += section.steps or ()
    summary = f"{len(items):,} utterance{'s' * (len(items) != 1)}" + (
        f", WER {errors_in(steps).percent:.2f}" if steps else ""
    )
    if summaries:
        summary = f"{len(items):,} utterances shown"
        items.insert(
            0, '<li data-text="" data-errors="1e9" data-doubt="9"><a href="#0">Summary</a></li>'
        )
    by_errors = '<option value="errors">most errors first</option>' * bool(steps)
    yield (
        f'<nav><b>{summary}</b><input type="search" placeholder="find a name or words"'
        ' aria-label="find">'
        '<select aria-label="order"><option value="">in order</option><option'
        f' value="doubt">least sure first</option>{by_errors}</select>'
        f"<ol>{''.join(items)}</ol></nav><main></main><script>{script}</script></html>\n"
    )


def _table(summary: Summary) -> str:
    rows = [("th", summary.header), *(("td", row) for row in summary.rows)]
    cells = ("".join(f"<{tag}>{escaped(cell)}</{tag}>" for cell in row) for tag, row in rows)
    return f"<h1>{escaped(summary.title)}</h1><table><tr>{'</tr><tr>'.join(cells)}</tr></table>"


def _section(section: Section) -> Iterator[str]:
    yield f"<h1>{escaped(section.name)}</h1>"
    if section.samples is not None and len(section.samples):
        yield f'<audio controls src="data:audio/mpeg;base64,{_mp3(section.samples)}"></audio>'
    words, parts = iter(section.words), []
    for kind, said, heard in section.steps or ():
        parts += [_word(next(words), kind)] if heard else []
        parts += [f"<ins>{escaped(said.text)}</ins>"] if said and kind != "correct" else []
    parts += [_word(word, "") for word in words]
    key = "The deeper the orange, the less sure."
    if section.steps is not None:
        key += " Errors are underlined, and what was said follows in brackets."
    if section.samples is not None:
        key += " Click a word to hear it."
    yield f'<p class="transcript">{" ".join(parts) or "(no words)"}</p><p class="key">{key}</p>'
    yield (
        '<div class="timeline"><div><h2>Confusion'
        f" network</h2>{section.network_svg}<h2>Lattice</h2>{section.lattice_svg}</div></div>"
    )


def _word(word: SlotWord, kind: str) -> str:
    times = (
        "" if word.start is None else f' data-start="{word.start:.2f}" data-end="{word.end:.2f}"'
    )
    others = "".join(f"\n{x.text or '(no word)'} {x.posterior:.2f}" for x in word.alternatives)
    hint = escaped(f"{word.text} {word.confidence:.2f}{others}")
    colour = f"rgba(255,140,0,{0.9 * (1 - word.confidence):.2f})"
    return (
        f'<span class="{kind}"{times} title="{hint}"'
        f' style="background:{colour}">{escaped(word.text)}</span>'
    )


def _mp3(samples: Tensor) -> str:
    """Every browser plays it. At a constant rate, seeking is exact."""
    data = io.BytesIO()
    with soundfile.SoundFile(
        data, "w", AUDIO_RATE, 1, format="MP3", compression_level=0.85, bitrate_mode="CONSTANT"
    ) as sound:
        for block in samples.clamp(-1, 1).split(_MP3_BLOCK):
            sound.write(block.numpy())
    return base64.b64encode(data.getvalue()).decode()
