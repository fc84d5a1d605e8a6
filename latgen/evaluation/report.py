"""Gathers an evaluation's batches into hypotheses, error rates and the HTML page."""

import json
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, replace
from typing import Any

from latgen.atomic import write_text
from latgen.evaluation.config import EvaluationConfig
from latgen.evaluation.folder import FORMAT_VERSION, EvaluationFolder
from latgen.evaluation.labelled_speech import Utterance
from latgen.evaluation.lattice_views import sections_of
from latgen.evaluation.set_scores import score_set
from latgen.formats.compression import open_output
from latgen.formats.lattice.files import read_lattices
from latgen.formats.report.page import Summary, page_parts
from latgen.formats.text.transcripts import ctm_line, text_line
from latgen.lattice import Lattice
from latgen.metrics.word_errors import WordErrors

_COLUMNS = ["WER", "Words", "Insertions", "Deletions", "Substitutions"]


def write_report(
    folder: EvaluationFolder, config: EvaluationConfig, sets: Mapping[str, list[Utterance]]
) -> tuple[list[str], int]:
    """The summary's lines, and the number of failed recordings, whose words count as deleted."""
    found: dict[str, dict[str, Any]] = {name: {} for name in sets}
    seconds: Counter[str] = Counter()
    for batch, results in folder.results():
        found[batch.set] |= results["utterances"]
        seconds.update(results["seconds"])
    totals, speakers, references = {}, {}, dict[str, list[str]]()
    for name, utterances in sets.items():
        timed = {x.source.id: found[name][x.source.id].get("words", []) for x in utterances}
        said, heard, errors = score_set(
            name,
            {x.source.id: x.words for x in utterances},
            {key: [word[0] for word in words] for key, words in timed.items()},
            config.scoring,
        )
        for suffix, texts in ((".hyp", heard), (".ref", said)):
            write_text(
                folder.path / f"{name}{suffix}",
                "".join(f"{text_line(key, ' '.join(x))}\n" for key, x in texts.items()),
            )
        write_text(
            folder.path / f"{name}.ctm",
            "".join(f"{ctm_line(key, *word)}\n" for key, words in timed.items() for word in words),
        )
        by_speaker: dict[str, list[WordErrors]] = {}
        for utterance in utterances:
            by_speaker.setdefault(utterance.speaker, []).append(errors[utterance.source.id])
        speakers[name] = {key: _total(by_speaker[key]) for key in sorted(by_speaker)}
        totals[name] = _total(errors.values())
        references |= {f"{name}/{key}": words for key, words in said.items()}
    failed = [
        [name, key, x["error"]]
        for name, own in found.items()
        for key, x in own.items()
        if "error" in x
    ]
    audio = sum(x.get("seconds", 0) for own in found.values() for x in own.values())
    content = {
        "version": FORMAT_VERSION,
        "sets": {
            name: _entry(x) | {"speakers": {key: _entry(y) for key, y in speakers[name].items()}}
            for name, x in totals.items()
        },
        "failed": [dict(zip(("set", "id", "error"), row, strict=True)) for row in failed],
        "audio_seconds": round(audio, 3),
        "stage_seconds": {stage: round(x, 3) for stage, x in seconds.items()},
    }
    write_text(
        folder.path / "results.json", json.dumps(content, indent=1, ensure_ascii=False) + "\n"
    )
    tables = [
        Summary("Sets", ["Set", *_COLUMNS], [[name, *_cells(x)] for name, x in totals.items()]),
        Summary("Failed recordings, counted as errors", ["Set", "ID", "Cause"], failed),
        Summary(
            f"Time of all processes, for {audio / 3600:.2f} hours",
            ["Stage", "Seconds"],
            [[key, f"{x:.1f}"] for key, x in seconds.items()],
        ),
        Summary(
            "Speakers",
            ["Set", "Speaker", *_COLUMNS],
            [[name, key, *_cells(x)] for name, own in speakers.items() for key, x in own.items()],
        ),
    ]
    sections = sections_of(
        _shown(folder), None, references, None, str, uses_consensus=config.consensus
    )
    with open_output(folder.path / "report.html") as page:
        page.writelines(
            part.encode() for part in page_parts(folder.path.resolve().name, sections, tables)
        )
    losses = Counter(row[0] for row in failed)
    notes = {name: f", with {count:,} failed recordings" for name, count in losses.items()}
    return [f"{name} {x}{notes.get(name, '')}" for name, x in totals.items()], len(failed)


def _total(errors: Iterable[WordErrors]) -> WordErrors:
    return WordErrors(*map(sum, zip(*(vars(x).values() for x in errors), strict=True)))


def _entry(errors: WordErrors) -> dict[str, Any]:
    return {"wer": round(errors.percent, 4) if errors.words else None, **asdict(errors)}


def _cells(errors: WordErrors) -> list[str]:
    return [f"{errors.percent:.2f}", *(f"{x:,}" for x in vars(errors).values())]


def _shown(folder: EvaluationFolder) -> Iterator[Lattice]:
    for number, batch in enumerate(folder.batches()):
        if batch.shown and folder.file_of(number, ".lat").exists():
            for lattice in read_lattices(folder.file_of(number, ".lat")):
                chosen = lattice[[i for i, name in enumerate(lattice.ids) if name in batch.shown]]
                yield replace(chosen, ids=tuple(f"{batch.set}/{name}" for name in chosen.ids))
