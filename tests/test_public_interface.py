"""Whatever `public_interface.txt` lists is promised to users. Add to it; never take from it.

`python -m tests.test_public_interface` prints what there is today. A member with a leading
underscore is for its own package.
"""

import argparse
import dataclasses
import inspect
from functools import cached_property
from operator import attrgetter
from pathlib import Path

import latgen
from latgen.cli.main import build_parser
from latgen.consensus import SlotWord
from latgen.consensus.keywords import Hits
from latgen.inference.audio_stream import AudioStream
from latgen.lattice import Alternative, Paths, Scales, TimedWord
from latgen.lattice.aligned_text import AlignedText, AlignedToken, AlignedWord
from latgen.lattice.paths import Word
from latgen.rescore.options import RescoreOptions
from latgen.search import SearchOptions
from latgen.search.attention.options import AttentionOptions
from latgen.search.core.stream import Partial, Stream

# Users get these from calls, or give their fields as keywords, but never name them.
UNNAMED = (
    AlignedToken,
    AttentionOptions,
    AudioStream,
    Hits,
    Partial,
    Paths,
    RescoreOptions,
    Scales,
    SearchOptions,
    Stream,
)
# Results that `latgen` also names. Their members are listed under the bare name.
RESULTS = (AlignedText, AlignedWord, Alternative, SlotWord, TimedWord, Word)
# What the manual's examples reach through an object, and no class lists.
ATTRIBUTES = {
    "Recognizer": ("decoder", "decoder.graph", "rescorer"),
    "Decoder": ("graph", "graph.tokens.names", "graph.tokens.blank"),
    "Stream": ("frames", "start_frame"),
}
MADE_BY_CALLS = (
    "Graph",
    "NGram",
    "Lattice",
    "ConfusionNetwork",
    "KeywordIndex",
    "Recognizer",
    "Transcript",
)


def parameters(name, function):
    """A line for each, with its place if it has one."""
    yield name
    named = [
        x for x in inspect.signature(function).parameters.values() if x.name not in ("self", "cls")
    ]
    for place, x in enumerate(named):
        where = (
            f"{place}:" if x.kind is x.POSITIONAL_OR_KEYWORD else "**" * (x.kind is x.VAR_KEYWORD)
        )
        yield f"{name}({where}{x.name}{'=' * (x.default is not x.empty)})"


def members(name, kind):
    own = {
        key: x
        for base in kind.__mro__[::-1]
        if base.__module__.startswith("latgen")
        for key, x in vars(base).items()
    }
    own |= (
        {x.name: None for x in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else {}
    )
    for key, member in own.items():
        if key[0] != "_" and key != "extra_repr":  # which torch calls by that name
            is_call = callable(getattr(kind, key, None)) and not isinstance(
                member, property | cached_property
            )
            yield from (
                parameters(f"{name}.{key}", getattr(kind, key)) if is_call else [f"{name}.{key}"]
            )


def flags(name, parser):
    yield name
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            yield from (
                x for key, own in action.choices.items() for x in flags(f"{name} {key}", own)
            )
        elif action.dest != "help":
            for flag in action.option_strings or [action.metavar]:
                yield from (f"{name} {flag} {choice}".rstrip() for choice in action.choices or [""])


def attributes():
    recognizer = latgen.Recognizer.load(Path(__file__).parent / "stored/v1/bundle")
    decoder = recognizer.decoder
    for name, thing in dict(
        Recognizer=recognizer, Decoder=decoder, Stream=decoder.stream()
    ).items():
        for path in ATTRIBUTES[name]:
            attrgetter(path)(thing)
            yield f"{name}().{path}"


def interface():
    for module in (latgen, latgen.fsa, latgen.compat):
        for name in module.__all__:
            thing, full = getattr(module, name), f"{module.__name__}.{name}"
            if thing in RESULTS:
                yield full
                continue
            is_called = name not in (*MADE_BY_CALLS, "Scorer", "CycleError") and callable(thing)
            yield from parameters(full, thing) if is_called else [full]
            if inspect.isclass(thing) and name != "Fsa":
                yield from members(full, thing)
    yield from (line for kind in (*UNNAMED, *RESULTS) for line in members(kind.__name__, kind))
    yield from attributes()
    yield from flags("$ latgen", build_parser())


def test_nothing_is_lost_and_nothing_is_promised_by_accident():
    listed, found = (
        set(Path(__file__).with_name("public_interface.txt").read_text().splitlines()),
        set(interface()),
    )
    assert sorted(listed - found) == [], "users' programs rely on these"
    assert sorted(found - listed) == [], "list these, or make them private"


if __name__ == "__main__":
    print(*interface(), sep="\n")
