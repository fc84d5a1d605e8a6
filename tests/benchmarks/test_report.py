import re

import pytest

from benchmarks import pages, report
from benchmarks.measure import Result

OURS = [Result("ours", 10, seconds=1, wer=22), Result("ours", 12, seconds=4, wer=20)]


@pytest.mark.parametrize(("wer", "seconds"), [(25, 1), (21, 2), (20, 4), (19, None)])
def test_time_is_read_off_the_curve_and_never_beyond_it(wer, seconds):
    assert report.seconds_to_reach(OURS, wer) == seconds


def test_ratio_is_a_geometric_mean():
    theirs = [Result("theirs", 10, seconds=4, wer=21), Result("theirs", 12, seconds=32, wer=20)]
    assert report.speed_ratio(OURS, theirs) == "**4.0** (2.00, 8.00)"
    assert report.speed_ratio(OURS, [Result("theirs", 9, seconds=1, wer=5)]).startswith("undefined")


def test_only_the_marked_part_of_a_page_is_replaced(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("before\n<!-- x: begin -->\nold\n<!-- x: end -->\nafter\n")
    pages.write_section(page, "x", "new")
    assert page.read_text() == "before\n<!-- x: begin -->\nnew\n<!-- x: end -->\nafter\n"


def test_the_interval_widens_when_few_utterances_decide_the_ratio():
    def point(beam, seconds, errors):
        return Result("", beam, seconds=seconds, errors=errors, words=[10] * len(errors))

    alike = [point(10, 1, [3] * 20), point(12, 4, [1] * 20)]
    assert report.ratio_interval(alike, [point(10, 8, [2] * 20)]) == "4.0 to 4.0"
    low, high = report.ratio_interval(alike, [point(10, 8, [1, 3] * 10)]).split(" to ")
    assert 2.5 < float(low) < 3.5 and 4.5 < float(high) < 6
    assert "of draws" in report.ratio_interval(alike, [point(10, 8, [0, 2] * 10)])


def test_oracles_are_compared_only_at_a_wer_that_the_curve_passes():
    curve = [Result("", 10, wer=22, oracle_wer=9), Result("", 12, wer=20, oracle_wer=4)]
    assert [report.oracle_at(curve, wer) for wer in (23, 21, 19)] == [None, pytest.approx(6), None]


def test_the_extra_time_for_lattices_is_a_range_over_the_beams():
    with_lattices = [Result("", 10, seconds=1.3), Result("", 12, seconds=4.2)]
    assert report.extra_time_row(OURS, with_lattices) == [
        "Extra time for lattices, over beams 10 to 12",
        "5% to 30%",
    ]


def test_every_script_writes_to_a_page_that_has_its_marks_and_its_command():
    """A table whose marks are missing would be added at the page's end, away from its method."""
    scripts_of = {page.name: [] for page in pages.RESULTS.glob("*.md")}
    for script in pages.RESULTS.parent.glob("*.py"):
        source = script.read_text()
        for name in set(re.findall(r'"([\w/-]+\.md)"', source)):
            text = (pages.RESULTS / name).read_text()
            assert f"python -m benchmarks.{script.stem}" in text
            call = r'(?:publish|write_section)\(\s*[^,()]+,\s*"([\w ]+)"'
            for mark in re.findall(call, source):
                assert text.count(f"<!-- {mark}: begin -->") == 1, (script.name, mark)
                assert text.count(f"<!-- {mark}: end -->") == 1, (script.name, mark)
            scripts_of[name].append(source)
    for name, sources in scripts_of.items():
        for mark in re.findall(r"<!-- (.*): begin -->", (pages.RESULTS / name).read_text()):
            assert any(f'"{mark}"' in source for source in sources), f"nothing writes {mark}"


def test_the_index_lists_every_page_of_results():
    index = (pages.RESULTS / "README.md").read_text()
    names = {page.name for page in pages.RESULTS.glob("*.md")} - {"README.md"}
    assert [name for name in names if f"]({name})" not in index] == []
