"""Parses the command line, and turns errors into one line and an exit status."""

import argparse
import atexit
import gc
import io
import os
import sys
from collections.abc import Callable, Sequence
from importlib import import_module

import latgen
from latgen.cli.console import FAILED, WRONG_USAGE, UsageError, logging_to_stderr, report_error
from latgen.cli.paths import guarding
from latgen.errors import InputError, describe

_COMMANDS = """
    transcribe align emissions evaluate compile decode rescore robust consensus kws show best_path
    nbest oracle posteriors info prune determinize union convert score tune pronunciations lm train
    sample doctor
"""
_INTERRUPTED, _PIPE_CLOSED = 130, 141  # what a shell reports for SIGINT and SIGPIPE


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="latgen",
        description="Turn speech, or an acoustic model's scores, into words and lattices.",
        epilog="Exit status: 0 done, 1 some input failed, 2 wrong usage.",
    )
    parser.add_argument("--version", action="version", version=f"latgen {latgen.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in _COMMANDS.split():
        import_module(f"latgen.cli.{name}").register(commands)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    args = build_parser().parse_args(arguments)

    def job() -> int:
        with guarding(args.parser, args):
            return int(args.run(args))

    return run_reporting_errors(job)


def run_reporting_errors(job: Callable[[], int]) -> int:
    gc.set_threshold(100_000)  # or the collector keeps rescanning all that torch imported
    atexit.register(gc.freeze)  # and once more at the exit, which takes a second
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", newline="\n")  # as in every file of latgen's
    with logging_to_stderr():
        try:
            status = job()
            sys.stdout.flush()
            return status
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return _PIPE_CLOSED
        except UsageError as error:
            report_error(str(error))
            return WRONG_USAGE
        except (InputError, OSError) as error:
            report_error(describe(error))
        except OverflowError as error:
            report_error(f"{error}; prune them first")
        except MemoryError:
            report_error("out of memory")
        except KeyboardInterrupt:
            return _INTERRUPTED
    return FAILED
