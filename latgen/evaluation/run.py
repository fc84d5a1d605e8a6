"""Runs `latgen evaluate`: in one process, or in each of those that torchrun starts."""

import heapq
import logging
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from itertools import islice
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, distributed

from latgen.errors import InputError, describe
from latgen.evaluation.config import EvaluationConfig
from latgen.evaluation.folder import Batch, EvaluationFolder
from latgen.evaluation.labelled_speech import read_set
from latgen.evaluation.report import write_report
from latgen.formats.audio.sources import Source, load_ahead
from latgen.formats.lattice.files import write_lattices
from latgen.formats.text.hotwords import read_hotwords
from latgen.inference.pipeline import Pipeline
from latgen.inference.recognizer import Recognizer, pipeline_of
from latgen.lattice.combining import concatenate
from latgen.stopwatch import Stopwatch
from latgen.training.processes import process_group, rank_and_ranks

_log = logging.getLogger(__name__)


def evaluate(
    config: EvaluationConfig, device: torch.device, on_batch: Callable[[float], object]
) -> tuple[list[str], int]:
    """In the first process, returns the summary's lines and the number of failed recordings.

    `on_batch` is told the share of this process's work that is done.
    """
    with process_group(device) as device:
        rank, ranks = rank_and_ranks()
        folder = EvaluationFolder(Path(config.output))
        sets = {name: read_set(Path(path)) for name, path in config.sets.items()}
        recognizer, hotwords = _load(config).to(device), config.first_pass.hotwords
        pipeline = pipeline_of(recognizer, read_hotwords(hotwords) if hotwords else None)

        def begin() -> list[int]:
            folder.open(config, sets)
            folder.write_config(_resolved(config, recognizer))
            folder.file_of(0).parent.mkdir(exist_ok=True)
            total = len(folder.batches())
            waiting = [number for number in range(total) if not folder.file_of(number).exists()]
            if len(waiting) < total:
                _log.info(f"resuming: {total - len(waiting):,} of {total:,} batches are done")
            return waiting

        waiting, batches = _from_first_process(begin), folder.batches()
        by_id = {name: {x.source.id: x for x in utterances} for name, utterances in sets.items()}
        members = {i: [by_id[batches[i].set][name] for name in batches[i].ids] for i in waiting}
        own = _deal({i: sum(x.seconds for x in members[i]) for i in waiting}, ranks)[rank]
        loaded = load_ahead(
            [x.source for number in own for x in members[number]],
            recognizer.acoustic.sample_rate,
            torch.get_num_threads(),
            ahead=max((len(members[number]) for number in own), default=0),  # the next batch
        )
        for done, number in enumerate(own, 1):
            watch = Stopwatch(device)
            with watch("waiting for audio"):
                audio = list(islice(loaded, len(members[number])))
            _run_batch(pipeline, audio, watch, config, folder, number, batches[number])
            on_batch(done / len(own))
        if ranks > 1:
            distributed.barrier()
    return write_report(folder, config, sets) if rank == 0 else ([], 0)


def _load(config: EvaluationConfig) -> Recognizer:
    first, second = config.first_pass, config.rescoring
    return Recognizer.load(
        config.model,
        lm=first.lm,
        lexicon=first.lexicon,
        text=first.texts,
        text_weight=first.text_weight,
        pronunciations=first.pronunciations,
        rescore=second.enabled,
        rescore_lm=second.lms if second.enabled else (),
        rescore_weight=second.weights if second.enabled else (),
        consensus=config.consensus,
        **first.search_options,
    )


def _resolved(config: EvaluationConfig, recognizer: Recognizer) -> EvaluationConfig:
    used = {
        name: x
        for name, x in asdict(recognizer.decoder.options).items()
        if hasattr(config.first_pass, name)
    }
    sets = {name: str(Path(path).resolve()) for name, path in config.sets.items()}
    return replace(
        config,
        sets=sets,
        model=config.model or "default",
        first_pass=replace(config.first_pass, **used),
    )


def _deal(seconds: Mapping[int, float], ranks: int) -> list[list[int]]:
    """Each process's batches: the longest that is left goes to whichever has least to do."""
    hands: list[list[int]] = [[] for _ in range(ranks)]
    loads = [(0.0, rank) for rank in range(ranks)]
    for number in sorted(seconds, key=lambda i: -seconds[i]):
        load, rank = loads[0]
        hands[rank].append(number)
        heapq.heapreplace(loads, (load + seconds[number], rank))
    return [sorted(hand) for hand in hands]


def _from_first_process(work: Callable[[], list[int]]) -> list[int]:
    """Its error is raised in every process, so that none is left waiting."""
    outcome: list[Any] = [None]
    if rank_and_ranks()[0] == 0:
        try:
            outcome[0] = work()
        except (InputError, OSError) as error:
            outcome[0] = describe(error)
    if distributed.is_initialized():
        distributed.broadcast_object_list(outcome)
    if isinstance(outcome[0], str):
        raise InputError(outcome[0])
    return outcome[0]


def _run_batch(
    pipeline: Pipeline,
    audio: list[tuple[Source, Tensor | InputError]],
    watch: Stopwatch,
    config: EvaluationConfig,
    folder: EvaluationFolder,
    number: int,
    batch: Batch,
) -> None:
    results: dict[str, dict] = {}

    def fail(source: Source, error: object) -> None:
        _log.error(error)
        results[source.id] = {"error": str(error)}

    for source, samples in audio:
        if isinstance(samples, InputError):
            fail(source, samples)
    usable = [(source, samples) for source, samples in audio if isinstance(samples, Tensor)]
    transcripts = pipeline.recognize(usable, watch, fail) if usable else []
    for transcript in transcripts:
        words = [[x.text, x.start, x.end, x.confidence] for x in transcript.words]
        results[transcript.id] = {"seconds": transcript.duration, "words": words}
    if kept := [x.lattice for x in transcripts if config.lattices or x.id in batch.shown]:
        write_lattices(folder.file_of(number, ".lat"), concatenate(kept))
    folder.write_results(number, results, watch.seconds)
