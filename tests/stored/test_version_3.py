"""Version 3 of bundles, which may hold a speaker's transform and any LMs for the second pass, and
version 1 of a saved folder's list of files."""

import shutil
from pathlib import Path

import latgen

STORED = Path(__file__).parent
BUNDLE = STORED / "v3/bundle"


def test_a_bundle_with_a_speaker_and_a_second_lm():
    recognizer = latgen.Recognizer.load(BUNDLE)
    assert recognizer.acoustic.change.abs().max() > 0
    assert recognizer.rescorer.options.weight == 0.25
    audio = STORED / "v1/yesno.flac"
    first = latgen.Recognizer.load(STORED / "v1/bundle")
    assert recognizer.transcribe(audio).text == first.transcribe(audio).text


def test_its_list_of_files_lets_it_be_saved_over(tmp_path):
    folder = shutil.copytree(BUNDLE, tmp_path / "bundle")
    (folder / "rescoring/mine").write_text("mine")
    latgen.Recognizer.load(STORED / "v1/bundle").save(folder)
    assert [x.name for x in (folder / "rescoring").iterdir()] == ["mine"]
