"""The lattices that commands read and write."""

import argparse
from collections.abc import Callable, Container, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from itertools import chain, islice
from typing import TYPE_CHECKING, Any

from latgen import defaults
from latgen.cli import console, flags
from latgen.cli.paths import OutputFile, OutputLattices

if TYPE_CHECKING:
    from latgen.lattice import Lattice

_OUT_HELP = "latgen's own format, unless named .slf, .ark, .gz, .txt or .fst"


def add_input(parser: Any, *, several: bool = False) -> None:
    parser.add_argument(
        "lattices",
        metavar="LATTICES",
        help="a file or a folder of latgen's, Kaldi's, HTK's or OpenFst's",
        **({"nargs": "+"} if several else {}),
    )
    parser.add_argument("--words", metavar="FILE", help="symbol table, for lattices that hold ids")
    flags.add_scale_flags(parser, "those stored in the file")


def add_side_output(parser: Any, *names: str) -> None:
    parser.add_argument(
        "--lattices",
        *names,
        type=OutputLattices,
        metavar="OUT",
        help=f"also write lattices: {_OUT_HELP}",
    )


def add_output(parser: Any, *names: str, **options: Any) -> None:
    """`names` are those of the argument, which ends up as `output`."""
    parser.add_argument(*names, type=OutputLattices, metavar="OUT", help=_OUT_HELP, **options)
    kinds = defaults.LATTICE_FORMATS
    parser.add_argument("--to", choices=kinds, metavar="FORMAT", help=", ".join(kinds))
    parser.add_argument(
        "--scp", type=OutputFile, metavar="FILE", help="also write a Kaldi archive's script file"
    )


class Input:
    """The batches that the flags of `add_input` name. A bad lattice is reported and left out."""

    def __init__(self, args: argparse.Namespace, path: str | None = None) -> None:
        self._args, self.path, self.status = args, path or args.lattices, console.DONE
        self.count = 0
        self._batches = self._read()

    def fail(self, error: object) -> None:
        console.report_error(str(error))
        self.status = console.FAILED

    def __iter__(self) -> Iterator["Lattice"]:
        return self._batches

    def tokens(self) -> tuple[str, ...]:
        """Those of the model that made the first batch, if it names them. The batch is kept."""
        first = list(islice(self._batches, 1))
        self._batches = chain(first, self._batches)
        return first[0].alignment.tokens if first and first[0].alignment else ()

    def _read(self) -> Iterator["Lattice"]:
        from latgen.formats.lattice.files import read_lattices

        console.start_kernels()
        args = self._args
        with console.progress_bar("lattices", " lattices") as bar:
            for lattice in read_lattices(self.path, words=args.words, on_error=self.fail):
                yield self._with_frame_length(
                    lattice.with_scales(**flags.given(args, *flags.SCALES))
                )
                bar.update(len(lattice))
                self.count += len(lattice)

    def with_references(self, batch: "Lattice", references: Container[str], path: str) -> "Lattice":
        """An utterance with no reference fails."""
        for name in batch.ids:
            if name not in references:
                self.fail(f"{path}: there is no reference for utterance {name}")
        return batch[[i for i, name in enumerate(batch.ids) if name in references]]

    def _with_frame_length(self, lattice: "Lattice") -> "Lattice":
        """A file that gives seconds, as SLF does, is not stretched by the flag."""
        if lattice.frame_seconds and not lattice.alignment:
            return lattice
        return replace(
            lattice,
            frame_seconds=getattr(self._args, "frame_seconds", None) or lattice.frame_seconds,
        )


@contextmanager
def output(
    path: str | None, has_failed: Callable[[], object], **options: Any
) -> Iterator[Callable[["Lattice"], None]]:
    """Opens the file late, so that a run in which everything fails keeps the old one."""
    from latgen.formats.lattice.files import lattice_writer

    unopened = lattice_writer(path, **options) if path else None
    with ExitStack() as files:
        writer = None

        def write(lattice: "Lattice") -> None:
            nonlocal writer
            if unopened and len(lattice):
                writer = writer or files.enter_context(unopened)
                writer(lattice)

        yield write
        if unopened and not writer and not has_failed():
            files.enter_context(unopened)


def chosen_output(args: argparse.Namespace, *inputs: Input) -> Any:
    """The `output` that the flags of `add_output` name."""
    return output(
        args.output,
        lambda: any(x.status for x in inputs),
        **flags.given(args, "to", "words", "scp"),
    )


def transform(args: argparse.Namespace, change: Callable[["Lattice"], "Lattice"]) -> int:
    """Write each batch of the input, changed."""
    lattices = Input(args)
    with chosen_output(args, lattices) as write:
        for lattice in lattices:
            write(change(lattice))
    return lattices.status
