"""The published whisper-tiny, on a few clips."""

import json
import shutil
from dataclasses import replace
from difflib import SequenceMatcher

import numpy as np
import pytest
import soundfile
import torch

import latgen
from latgen import pretrained
from latgen.formats.audio.files import read_audio
from latgen.shipped import samples_folder
from latgen.text.plain_words import plain_words

transformers = pytest.importorskip("transformers")

RATE = 16_000
SAMPLE = samples_folder() / "synthetic.flac"
SAID = (samples_folder() / "synthetic.txt").read_text().split()


@pytest.fixture(scope="module")
def tiny(hub):
    return hub("openai/whisper-tiny")


@pytest.fixture(scope="module")
def recognizer(tiny):
    return latgen.Recognizer.load(tiny)


@pytest.fixture(scope="module")
def sample():
    return read_audio(SAMPLE, RATE)


def edited_copy(tiny, folder, file, **changes):
    shutil.copytree(pretrained.local_folder(tiny), folder)
    settings = json.loads((folder / file).read_text()) | changes
    (folder / file).write_text(json.dumps({x: y for x, y in settings.items() if y is not None}))
    return folder


@pytest.mark.parametrize("language, prompt", [(None, ""), ("German", "Turner und Tizian.")])
def test_at_beam_1_the_text_is_transformers_own(tiny, shared, language, prompt):
    model = transformers.WhisperForConditionalGeneration.from_pretrained(tiny)
    processor = transformers.WhisperProcessor.from_pretrained(tiny)
    clips = [read_audio(x, RATE) for x in sorted((shared / "clips" / "audio").iterdir())[1:3]]
    features = processor([x.numpy() for x in clips], sampling_rate=RATE, return_tensors="pt")
    own = {"prompt_ids": processor.get_prompt_ids(prompt, return_tensors="pt")} if prompt else {}
    tokens = model.generate(features.input_features, language=language, task="transcribe", **own)
    wanted = [x.strip() for x in processor.batch_decode(tokens, skip_special_tokens=True)]
    ours = latgen.Recognizer.load(tiny, beam=1, language=language, prompt=prompt)
    assert [x.text for x in ours.transcribe(clips, RATE)] == wanted


def test_the_shared_cache_scores_as_transformers_does_in_any_batch(tiny, sample, device):
    recognizer = latgen.Recognizer.load(tiny, language="en", word_penalty=0.0)
    recognizer.acoustic.allows_rounding = False
    audio = [sample[:RATE], sample, sample[: 2 * RATE]]
    found = recognizer.to(device).transcribe(audio, RATE)[1]
    alone = recognizer.transcribe(sample, RATE)
    assert [replace(x, confidence=0, alternatives=()) for x in found.words] == [
        replace(x, confidence=0, alternatives=()) for x in alone.words
    ]
    assert found.lattice.n_best(9).texts == alone.lattice.n_best(9).texts

    model = transformers.WhisperForConditionalGeneration.from_pretrained(tiny)
    processor = transformers.WhisperProcessor.from_pretrained(
        tiny, language="en", task="transcribe"
    )
    inputs = processor(sample.numpy(), sampling_rate=RATE, text=f" {found.text}")
    tokens = torch.tensor([inputs.labels])
    with torch.no_grad():
        features = torch.tensor(np.array(inputs.input_features))
        logits = model(features, decoder_input_ids=tokens[:, :-1]).logits[0, 3:]
    unfiltered = logits.log_softmax(1).gather(1, tokens[0, 4:, None]).sum()
    scorer = recognizer.decoder.scorer(recognizer.acoustic([sample.to(device)]))
    assert float(scorer.score_sentences([found.text.split()])) == pytest.approx(
        float(unfiltered), abs=0.02
    )
    logits[:, list(recognizer.acoustic.suppressed)] = -torch.inf
    logits[0, model.generation_config.begin_suppress_tokens] = -torch.inf
    wanted = logits.log_softmax(1).gather(1, tokens[0, 4:, None]).sum()
    assert float(found.lattice.best_path().scores) == pytest.approx(float(wanted), abs=2e-3)


def test_the_transcript_is_written_and_the_lattices_commands_see_plain_words(tiny, run, tmp_path):
    lattices, references = tmp_path / "lat", tmp_path / "ref"
    references.write_text(f"synthetic {' '.join(SAID)}\n")
    (tmp_path / "bad.wav").write_text("no audio")
    (tmp_path / "hot").write_text("The Children\nC#\n")
    flags = "--model", tiny, "--lattices", lattices, "--hotwords", tmp_path / "hot"
    done = run("transcribe", tmp_path / "bad.wav", SAMPLE, "--format", "json", *flags)
    assert done.status == 1 and "bad.wav" in done.err and "Traceback" not in done.err
    assert done.err.index("cannot write ('C#')") < done.err.index("bad.wav")
    result = json.loads(done.out)
    assert plain_words(result["text"]) == SAID
    assert result["text"].startswith("It ") and result["text"].endswith("water.")
    assert " The Children " in result["text"]

    written = [f"synthetic {result['text']}"]
    assert run("best-path", lattices).lines == written
    assert run("rescore", lattices, "--lm", "default").lines == written
    assert run("nbest", lattices, "-n", 3).lines[0] == written[0].replace(" ", "-1 ", 1)
    assert run("oracle", lattices, references).out == references.read_text()
    assert run("consensus", lattices).out == references.read_text()
    assert run("show", lattices, "-o", tmp_path / "page.html").status == 0
    (lattice,) = latgen.read_lattices(lattices)
    assert len(latgen.KeywordIndex.build(lattice).search("at the water").ids) == 1


def long_recording(sample):
    """Speech with long noises, a chord and silence between; and where each sentence starts."""
    noise = 0.05 * torch.randn(8 * RATE, generator=torch.Generator().manual_seed(0))
    seconds = torch.arange(8 * RATE) / RATE
    chord = sum(0.1 * torch.sin(2 * torch.pi * x * seconds) for x in (262, 330, 392))
    pieces = [noise, sample, chord, sample, torch.zeros(40 * RATE), sample, noise]
    starts = np.cumsum([0, *map(len, pieces)])[1::2][:3] / RATE
    return torch.cat(pieces), starts


def test_long_audio_has_its_words_in_place_and_none_in_the_gaps(recognizer, sample):
    audio, starts = long_recording(sample)
    alone, whole, noise, empty = recognizer.transcribe(
        [sample, audio, audio[: 7 * RATE], audio[:0]], RATE
    )
    assert plain_words(whole.text) == SAID * 3 and noise.text == empty.text == ""
    wanted = [start + word.end for start in starts for word in alone.words]
    assert [word.end for word in whole.words] == pytest.approx(wanted, abs=0.2)


def test_no_word_is_lost_or_doubled_at_a_cut(recognizer, shared):
    files = sorted((shared / "clips" / "audio").iterdir())[2:9]
    audio = torch.cat([read_audio(file, RATE) for file in files])
    assert len(audio) > 35 * RATE
    apart = [x for own in recognizer.transcribe(files) for x in plain_words(own.text)]
    joined = plain_words(recognizer.transcribe(audio, RATE).text)
    # Compounds and names may be written otherwise, so it is the letters that are counted.
    for _, a, b, c, d in SequenceMatcher(None, apart, joined, autojunk=False).get_opcodes():
        assert abs(len("".join(apart[a:b])) - len("".join(joined[c:d]))) <= 4
    assert len(apart) > 100


def test_speech_that_the_model_skips_is_heard_again(tiny, sample):
    audio = torch.cat([sample, torch.zeros(RATE // 2), sample])
    recognizer = latgen.Recognizer.load(tiny, language="en", max_tokens=19)  # one sentence's
    words = recognizer.transcribe(audio, RATE).words
    assert plain_words(" ".join(word.text for word in words)) == SAID * 2
    shifts = [b.start - a.start for a, b in zip(words, words[len(SAID) :], strict=False)]
    assert np.median(shifts) == pytest.approx(len(sample) / RATE + 0.5, abs=0.05)


def test_a_stream_gives_a_result_at_each_endpoint(recognizer, sample):
    audio, starts = long_recording(sample)
    stream, results, delays = recognizer.stream(), [], []
    for i, chunk in enumerate(audio.split(RATE // 4), 1):
        stream.feed(chunk)
        results += stream.take()
        delays += [i / 4 - x.words[-1].end for x in results[len(delays) :]]
    assert not stream.finish() and max(delays) < 1.6
    assert [plain_words(x.text) for x in results] == [SAID] * 3
    assert [x.words[0].start for x in results] == pytest.approx(starts, abs=0.5)


def test_a_saved_model_keeps_its_text_its_prompt_and_its_language(tiny, run, tmp_path):
    (tmp_path / "text").write_text("The children went down to the river with the dog.\n")
    flags = "--text", tmp_path / "text", "--prompt", "lower case", "--language", "en", "--beam", 3
    saved = tmp_path / "saved"
    first = run("transcribe", SAMPLE, "--model", tiny, "--save-model", saved, *flags)
    again = latgen.Recognizer.load(saved)
    result = again.transcribe(SAMPLE)
    assert first.lines == [f"synthetic {result.text}"] and result.lattice.lm.max() > 0
    assert (again.decoder.beam, again.decoder.prompt) == (3, "lower case")
    assert again.decoder.start[-3] == 50259


def test_a_grammar_restricts_the_output(tiny, tmp_path):
    commands = [[*SAID[:3], "cold", *SAID[4:]], ["lights", "on"]]
    lines = []
    for number, words in enumerate(commands):
        states = [0, *range(100 * number + 1, 100 * number + len(words) + 1)]
        lines += [f"{a} {b} {x} {x}" for a, b, x in zip(states, states[1:], words, strict=False)]
        lines.append(str(states[-1]))
    (tmp_path / "g.txt").write_text("\n".join(lines) + "\n")
    recognizer = latgen.Recognizer.load(tiny, grammar=tmp_path / "g.txt")
    result = recognizer.transcribe(SAMPLE)
    assert plain_words(result.text) == commands[0]
    assert min(result.words, key=lambda x: x.confidence).text == "cold"
    with pytest.raises(latgen.InputError, match="holds no grammar"):
        recognizer.save(tmp_path / "saved")


def test_a_distilled_model_with_its_teachers_heads_and_its_own_language(tiny, sample, tmp_path):
    changes = dict(alignment_heads=[[25, 3]], language="french", lang_to_id=None)
    folder = edited_copy(tiny, tmp_path / "m", "generation_config.json", **changes)
    recognizer = latgen.Recognizer.load(folder, max_tokens=30)
    assert recognizer.decoder.start == (50258, 50265, 50359, 50363)
    assert recognizer.transcribe(sample, RATE).words[-1].end > 1


@pytest.mark.parametrize(
    "flags, cause",
    [
        (["--language", "klingon"], "has no language 'klingon'"),
        (["--beam", "2.5"], "a whole number of hypotheses"),
        (["--max-active", "9"], "max-active is no setting of an attention model"),
        (["--unknown-penalty", "1"], "writes words by itself"),
    ],
)
def test_bad_settings_are_named_before_any_audio_is_read(tiny, run, tmp_path, flags, cause):
    (tmp_path / "bad.wav").write_text("no audio")
    done = run("transcribe", tmp_path / "bad.wav", "--model", tiny, *flags)
    assert done.status and cause in done.err and "bad.wav" not in done.err


def test_an_english_only_model_takes_no_language(tiny, tmp_path):
    folder = edited_copy(tiny, tmp_path / "m", "generation_config.json", is_multilingual=False)
    with pytest.raises(latgen.InputError, match="knows only English"):
        latgen.Recognizer.load(folder, language="de")


def test_other_families_refuse_a_prompt(run):
    done = run("transcribe", SAMPLE, "--prompt", "Hello.")
    assert done.status and "only attention models take a prompt" in done.err


def test_evaluate_and_score_take_50_for_fifty(tiny, run, tmp_path):
    (tmp_path / "ref").write_text("a MISTER GRAY HAS FIFTY TWO COLOURS\n")
    (tmp_path / "hyp").write_text("a Mr. Gray has 52 colors.\n")
    done = run("score", tmp_path / "ref", tmp_path / "hyp", "--normalize-english")
    assert "WER 0.00" in done.out and "/ 5" in done.out

    (tmp_path / "set").mkdir()
    soundfile.write(tmp_path / "set" / "a.wav", read_audio(SAMPLE, RATE).numpy(), RATE)
    (tmp_path / "set" / "a.txt").write_text(" ".join(["um", *SAID]))
    config = dict(sets={"one": str(tmp_path / "set")}, output=str(tmp_path / "out"), model=tiny)
    config["scoring"] = {"normalize_english": True}
    (tmp_path / "config.yaml").write_text(json.dumps(config))
    assert "WER 0.00" in run("evaluate", tmp_path / "config.yaml").out
