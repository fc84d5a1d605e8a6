"""latgen transcribe -"""

import argparse
import sys
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import TYPE_CHECKING, Any

from latgen.cli import console, lattice_files
from latgen.errors import InputError

if TYPE_CHECKING:
    from latgen import Recognizer, Transcript

_NAME = "stdin"


def listen(args: argparse.Namespace, recognizer: "Recognizer", hotwords: Any) -> int:
    """Prints each utterance as it ends."""
    from latgen.formats.text.recognized import stream_lines

    with lattice_files.output(args.lattices, bool) as write_lattice:

        def written() -> Iterator["Transcript"]:
            for transcript in _utterances(args, recognizer, hotwords):
                write_lattice(transcript.lattice)
                if args.format == "text":  # the utterance's ID names its channel already
                    yield replace(transcript, channel=None)
                else:
                    yield transcript if args.format == "json" else replace(transcript, id=_NAME)

        for line in stream_lines(written(), args.format):
            console.print_lines([line])
    return console.DONE


def _utterances(
    args: argparse.Namespace, recognizer: "Recognizer", hotwords: Any
) -> Iterator["Transcript"]:
    from latgen.formats.audio.crosstalk import Crosstalk
    from latgen.formats.audio.raw import NAME, read_pipe

    if sys.stdin.isatty():
        raise console.UsageError("standard input is a terminal; pipe audio into it")
    channels: list[_Channel] = []
    crosstalk, fault = Crosstalk(NAME), None
    try:
        for rate, block in read_pipe(sys.stdin.buffer, args.input_rate):
            if not channels:
                numbers = range(1, block.shape[1] + 1) if args.split else [None]
                channels = [_Channel(recognizer, rate, number, hotwords) for number in numbers]
            for channel in channels:
                channel.feed(block)
            if not args.split:
                crosstalk.add(rate, block)
            recognizer.advance([channel.stream for channel in channels])
            yield from _in_order(channel.take() for channel in channels)
            for channel in channels if args.partials else ():
                channel.show_partial()
    except KeyboardInterrupt:  # how a microphone's stream ends; its last words still count
        pass
    except InputError as error:  # so do those before a damaged place
        fault = error
    yield from _in_order(channel.finish() for channel in channels)
    if fault:
        raise fault
    crosstalk.warn()


def _in_order(channels: Iterable[list["Transcript"]]) -> list["Transcript"]:
    return sorted(chain.from_iterable(channels), key=lambda x: x.words[0].start)


class _Channel:
    """The stream of the channel with this `number`, or with None that of their mix."""

    def __init__(
        self, recognizer: "Recognizer", rate: int, number: int | None, hotwords: Any
    ) -> None:
        from latgen.lattice.transcript import channel_id

        self.stream = recognizer.stream(rate, id=channel_id(_NAME, number), hotwords=hotwords)
        self._number, self._shown = number, ""

    def feed(self, block: Any) -> None:
        """[samples, channels]."""
        self.stream.feed(block if self._number is None else block[:, self._number - 1])

    def take(self) -> list["Transcript"]:
        return [replace(x, channel=self._number) for x in self.stream.take()]

    def finish(self) -> list["Transcript"]:
        return [replace(x, channel=self._number) for x in self.stream.finish()]

    def show_partial(self) -> None:
        partial = self.stream.partial()
        unsure = partial.text[len(partial.stable_text) :].strip()
        line = f"{partial.stable_text} [{unsure}]".strip()
        if partial.words and line != self._shown:
            self._shown = line
            print(f"{self._number}: {line}" if self._number else line, file=sys.stderr, flush=True)
