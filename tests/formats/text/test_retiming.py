from itertools import pairwise

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from latgen.formats.text.aligned import aligned_lines
from latgen.formats.text.cues import parse_subtitles
from latgen.formats.text.documents import read_document
from latgen.lattice.aligned_text import AlignedText, AlignedWord


@pytest.fixture
def retime(tmp_path):
    def retime(source, starts, kind):
        """Each word of `starts` is heard for half a second."""
        (tmp_path / "old").write_text(source)
        document = read_document(tmp_path / "old")
        words = [
            AlignedWord(word, start, start + 0.5, 1.0, True, document.text.index(word))
            for word, start in starts.items()
        ]
        aligned = AlignedText(id="a", words=words, duration=60, untranscribed=[])
        return "\n".join(aligned_lines(aligned, document, kind))

    return retime


def test_only_the_times_change(retime):
    form = (
        "WEBVTT\n\nNOTE kept\n\nintro\n{} line:0\n<v Ann>Tom &amp;\n<i>Jerry</i>\n\n"
        "{}\n[music]\n\n{}\nran <{}>off.\n"
    )
    old = "00:01.000 --> 00:02.000", "00:03.000 --> 00:04.000", "00:05.000 --> 00:07.000"
    found = retime(
        form.format(*old, "00:06.000"), {"Tom": 10, "Jerry": 11, "ran": 20, "off.": 21.1}, "vtt"
    )
    assert found == form.format(
        "00:00:10.000 --> 00:00:11.900",
        "00:00:18.000 --> 00:00:19.000",
        "00:00:20.000 --> 00:00:22.000",
        "00:00:21.000",
    )


def test_into_the_other_kind(retime):
    source = "7\n00:00:01,000 --> 00:00:02,000\n{\\an8}<I>Tom & <font x>Jerry</font></I>\n1 < 2\n"
    found = retime(source, {"Tom": 3}, "vtt")
    cue = "00:00:03.000 --> 00:00:03.900\n<i>Tom &amp; Jerry</i>\n1 &lt; 2\n"
    assert found == f"WEBVTT\n\n1\n{cue}"
    assert retime(found, {"Tom": 3}, "srt").endswith("03,900\n<i>Tom & Jerry</i>\n1 < 2\n")


@settings(deadline=None, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.none() | st.floats(0.6, 5), min_size=1, max_size=9))
def test_every_cue_stays_in_order_and_over_its_word(retime, gaps):
    source = "".join(
        f"{i}\n00:00:{3 * i:02},0 --> 00:00:{3 * i + 2:02},0\nw{i}\n\n" for i in range(len(gaps))
    )
    starts = {f"w{i}": sum(filter(None, gaps[: i + 1])) for i, gap in enumerate(gaps) if gap}
    cues = parse_subtitles(retime(source, starts, "srt"), "srt", "new").cues
    assert [cue.text for cue in cues] == [f"w{i}" for i in range(len(gaps))]
    assert all(cue.start < cue.end <= 60 for cue in cues)
    assert all(a.end <= b.start + 0.0011 for a, b in pairwise(cues))
    assert {x.text: x.start for x in cues if x.text in starts} == pytest.approx(starts, abs=0.001)
