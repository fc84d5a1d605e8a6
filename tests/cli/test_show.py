"""The HTML page in real Chromium."""

import os
import shutil
from dataclasses import replace

import pytest
import torch

from latgen import Lattice, write_lattices
from latgen.fsa import Fsa
from latgen.lattice.times import timed_by_states
from tests.consensus.test_pivot import HOSTILE
from tests.support.automata import random_lattice

QUIET = ("background-networking", "component-update", "sync", "gpu", "quic")


@pytest.fixture(scope="module")
def browser():
    webdriver = pytest.importorskip("selenium.webdriver")
    if not (shutil.which("chromium") and shutil.which("chromedriver")):
        pytest.skip("needs Debian's chromium and chromium-driver")
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    flags = ["headless", "no-first-run", "window-size=1280,800", *(f"disable-{x}" for x in QUIET)]
    flags += ["host-resolver-rules=MAP * ~NOTFOUND , EXCLUDE localhost , EXCLUDE 127.0.0.1"]
    for flag in flags + ["no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver


@pytest.fixture
def page(browser, run, tmp_path):
    """Opens the page of some lattices, and gives a function that finds its elements."""

    def show(*arguments):
        assert run("show", *arguments, "-o", tmp_path / "page.html").status == 0
        browser.get((tmp_path / "page.html").as_uri())
        return lambda selector: browser.find_elements("css selector", selector)

    yield show
    assert browser.get_log("browser") == []
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0


def wait_for(browser, condition):
    from selenium.webdriver.support.wait import WebDriverWait

    WebDriverWait(browser, 20, 0.02).until(lambda _: browser.execute_script(f"return {condition}"))


def test_errors_are_marked_and_a_click_plays_its_word(browser, page, run, tmp_path, pytestconfig):
    audio = pytestconfig.rootpath / "samples/synthetic.flac"
    name, *words = run("transcribe", audio, "--lattices", tmp_path / "x").out.split()
    (tmp_path / "ref").write_text(" ".join([name, "zebra", *words[1:], "extra"]))
    find = page(tmp_path / "x", "--references", tmp_path / "ref", "--audio", audio)
    assert [x.text for x in find(".transcript span")] == words
    assert [x.text for x in find(".substitution, ins")] == [words[0], "zebra", "extra"]
    assert len(find(".timeline svg")) == 2
    word = find(".transcript span")[3]
    start, end = (float(word.get_attribute(f"data-{x}")) for x in ("start", "end"))
    word.click()
    wait_for(browser, f"(a => a.paused && a.currentTime >= {end})(document.querySelector('audio'))")
    played = browser.execute_script(
        "const p = document.querySelector('audio').played; return [p.start(0), p.end(0)]"
    )
    assert played[0] == pytest.approx(start, abs=0.1) and played[1] < end + 1


def test_500_utterances_with_markup_for_words(browser, page, tmp_path):
    lattice = random_lattice(1, batch=500, most_states=12)
    write_lattices(
        tmp_path / "x", replace(lattice, words=HOSTILE, ids=tuple(f"<b>{i}" for i in range(500)))
    )
    find = page(tmp_path / "x")
    assert len(find("nav li")) == 500 and len(find("body *")) < 2000
    chosen = next(i for i in range(400, 500) if "b" in lattice[i].best_path().texts[0])
    find("nav input")[0].send_keys(f"<B>{chosen}")
    (link,) = find("nav li:not([hidden]) a")
    link.click()
    wait_for(browser, f"document.querySelector('h1').textContent == '<b>{chosen}'")
    assert "</script>" in find(".transcript")[0].text and len(find("script")) == 1


def test_a_lattice_of_10000_arcs(page, tmp_path):
    arcs = torch.tensor(
        [(i, i + 1, 1 + k) for i in range(100) for k in range(100)] + [(100, 101, -1)]
    )
    scores = 6 * torch.rand(len(arcs), generator=torch.Generator().manual_seed(0)) ** 9
    fsa, words = (
        Fsa.from_arcs(torch.tensor([102]), *arcs.unbind(1))[0],
        tuple(f"w{i}" for i in range(101)),
    )
    lattice = Lattice(
        fsa=fsa,
        acoustic=scores,
        lm=scores,
        words=words,
        ids=("big",),
        partial=(False,),
        frame_seconds=0.01,
    )
    write_lattices(
        tmp_path / "x", timed_by_states(lattice, 30 * torch.arange(102, dtype=torch.int32))
    )
    find = page(tmp_path / "x")
    assert len(find(".transcript span")) == 100 and len(find("body *")) < 6000
    assert "400 likeliest of 10,000" in find("svg")[1].get_attribute("textContent")
