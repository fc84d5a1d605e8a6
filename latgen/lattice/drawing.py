"""Pictures of one lattice, as SVG and as Graphviz's DOT."""

import html
import re
from collections.abc import Iterator
from typing import NamedTuple

import torch

from latgen.fsa.distances import best_paths
from latgen.fsa.fsa import sum_by
from latgen.lattice.base import LatticeBase
from latgen.lattice.times import approximate_locations

_PIXELS_PER_SECOND, _PIXELS_PER_WORD, _USUAL_FRAME_SECONDS = 230.0, 90.0, 0.01
_ROW, _BOX, _MARGIN, _AXIS, _LETTER = 24, 18, 8, 22, 7.0
_MOST_BOXES, _MOST_IN_SLOT = 400, 6
_UNPRINTABLE = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


class _Box(NamedTuple):
    text: str
    posterior: float
    left: float
    right: float
    row: int
    seconds: tuple[float, float] | None


def escaped(text: str) -> str:
    """For HTML and XML, which cannot hold control characters at all."""
    return html.escape(_UNPRINTABLE.sub("\ufffd", text))


def dot(lattice: LatticeBase) -> str:
    """Arcs are labelled with their word and its posterior."""

    def quoted(text: str) -> str:
        return '"' + escaped(text).replace("\\", "\\\\") + '"'  # Graphviz reads entities in labels

    lines = [f"digraph {quoted(lattice.ids[0])} {{", "  rankdir=LR; node [shape=circle];"]
    for state, frame in enumerate(
        [] if lattice.state_frames is None else lattice.state_frames.tolist()
    ):
        time = f"{frame * lattice.frame_seconds:.2f}" if lattice.frame_seconds else frame
        lines.append(f'  {state} [label="{state}\\n{time}"];')
    lines += [f"  {lattice.fsa.num_states - 1} [shape=doublecircle];"] * bool(lattice.num_arcs)
    for (source, destination, label), share in zip(
        lattice.fsa.arcs.tolist(), lattice.arc_posteriors().tolist(), strict=True
    ):
        text = f"{lattice.words[label] if label > 0 else 'ε'} {share:.2g}"
        lines.append(f"  {source} -> {destination} [label={quoted(text)}];")
    return "\n".join([*lines, "}", ""])


def _pixels_per_frame(lattice: LatticeBase) -> float:
    return _PIXELS_PER_SECOND * (lattice.frame_seconds or _USUAL_FRAME_SECONDS)


def _seconds(lattice: LatticeBase, start: float, end: float) -> tuple[float, float] | None:
    length = lattice.frame_seconds
    return (start * length, end * length) if length and lattice.frames is not None else None


def lattice_svg(lattice: LatticeBase, scale: float = 1.0) -> str:
    """A box for each word and time, likelier ones higher, and lines to the words that follow.

    Arcs that differ only in their history share a box. A large lattice shows its likeliest.
    """
    fsa = lattice.fsa
    words = len(best_paths(fsa, lattice.arc_scores())[1])
    spans, unit = lattice.frames, _pixels_per_frame(lattice)
    if spans is None:
        places = approximate_locations(fsa) * words * _PIXELS_PER_WORD
        spans, unit = torch.stack([places[states] for states in fsa.ends], 1).int(), 1.0
    arcs = (fsa.labels > 0).nonzero()[:, 0]
    if not len(arcs):
        return _svg([], [], lattice, "")
    distinct, owners = torch.cat([fsa.labels[arcs, None], spans[arcs]], 1).unique(
        dim=0, return_inverse=True
    )
    posteriors = lattice.arc_posteriors(scale).detach()[arcs]
    sums, order = sum_by(posteriors, owners, len(distinct)).sort(descending=True)
    limit, boxes, rows = max(_MOST_BOXES, 3 * words), dict[int, _Box](), list[set[int]]()
    for i, share, (label, start, end) in zip(
        order[:limit].tolist(), sums.tolist(), distinct[order[:limit]].tolist(), strict=False
    ):
        text, left = lattice.words[label], start * unit
        right = max(end * unit - 2, left + _LETTER * len(text) + 6)
        cells = set(range(int(left) // 2, int(right) // 2 + 1))
        row = next((k for k, taken in enumerate(rows) if taken.isdisjoint(cells)), len(rows))
        if row == len(rows):
            rows.append(set())
        rows[row] |= cells
        boxes[i] = _Box(text, share, left, right, row, _seconds(lattice, start, end))
    entering: dict[int, set[int]] = {}
    shown = [
        (i, a, b)
        for i, (a, b, _) in zip(owners.tolist(), fsa.arcs[arcs].tolist(), strict=True)
        if i in boxes
    ]
    for i, _, destination in shown:
        entering.setdefault(destination, set()).add(i)
    pairs = {(before, i) for i, source, _ in shown for before in entering.get(source, ())}
    links = sorted(
        ((boxes[a], boxes[b]) for a, b in pairs), key=lambda x: -x[0].posterior * x[1].posterior
    )
    note = f"the {limit:,} likeliest of {len(distinct):,} words" if len(distinct) > limit else ""
    return _svg(list(boxes.values()), links[: 2 * limit], lattice, note)


def network_svg(lattice: LatticeBase) -> str:
    """Of a confusion network as a lattice. A column is at its words' time, if there is room."""
    slots: list[list[tuple[str, float, list[int]]]] = [
        [] for _ in range(lattice.fsa.num_states - 2)
    ]
    frames = [[0, 0]] * lattice.num_arcs if lattice.frames is None else lattice.frames.tolist()
    for (source, _, label), score, span in zip(
        lattice.fsa.arcs.tolist(), lattice.lm.exp().tolist(), frames, strict=True
    ):
        if label >= 0 and score >= 0.005:
            slots[source].append((lattice.words[label] if label else "", score, span))
    boxes, right, unit = [], -2.0, _pixels_per_frame(lattice)
    for slot in (x[:_MOST_IN_SLOT] for x in slots if any(text for text, _, _ in x)):
        start, end = next(span for text, _, span in slot if text)
        left = max(start * unit, right + 2)
        right = max(end * unit - 2, left + _LETTER * max(len(text) for text, _, _ in slot) + 6)
        boxes += [
            _Box(
                text or "–",
                share,
                left,
                right,
                row,
                _seconds(lattice, *(span if text else (start, end))),
            )
            for row, (text, share, span) in enumerate(slot)
        ]
    return _svg(boxes, [], lattice, "")


def _svg(boxes: list[_Box], links: list[tuple[_Box, _Box]], lattice: LatticeBase, note: str) -> str:
    width = max((box.right for box in boxes), default=0) + 2 * _MARGIN
    height = _AXIS + _ROW * (max((box.row for box in boxes), default=0) + 1 + bool(note))
    curves = "".join(
        f"M{a.right:.0f} {_top(a) + 9}C{a.right + 9:.0f} {_top(a) + 9} {b.left - 9:.0f}"
        f" {_top(b) + 9} {b.left:.0f} {_top(b) + 9}"
        for a, b in links
    )
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width:.0f}" height="{height}"'
        f' viewBox="{-_MARGIN} 0 {width:.0f} {height}"'
        ' font-family="sans-serif" font-size="11">',
        f'<rect x="{-_MARGIN}" width="100%" height="100%" fill="#fff"/>',
        *(_axis(width, height) if boxes and boxes[0].seconds else ()),
        f'<path d="{curves}" fill="none" stroke="#8a96a8" stroke-opacity=".45"/>',
        *map(_box, boxes),
        f'<text y="{height - 8}" fill="#667">{note}</text></svg>',
    ]
    return "".join(parts)


def _top(box: _Box) -> int:
    return _AXIS + _ROW * box.row


def _axis(width: float, height: int) -> Iterator[str]:
    for second in range(int(width / _PIXELS_PER_SECOND) + 1):
        x = second * _PIXELS_PER_SECOND
        yield (
            f'<path d="M{x:.0f} 4V{height}" stroke="#e3e6ec"/><text x="{x + 3:.0f}" y="13"'
            f' fill="#667">{second} s</text>'
        )


def _box(box: _Box) -> str:
    times = ' data-start="{:.2f}" data-end="{:.2f}"'.format(*box.seconds) if box.seconds else ""
    fill = "#{:02x}{:02x}{:02x}".format(
        *(
            round(a + (b - a) * min(box.posterior, 1))
            for a, b in ((243, 130), (246, 180), (252, 250))
        )
    )
    text = escaped(box.text)
    return (
        f"<g{times}><title>{text} {box.posterior:.3f}</title>"
        f'<rect x="{box.left:.0f}" y="{_top(box)}" width="{box.right - box.left:.0f}"'
        f' height="{_BOX}" rx="3" fill="{fill}" stroke="#9db4d6"/>'
        f'<text x="{box.left + 3:.0f}" y="{_top(box) + 13}">{text}</text></g>'
    )
