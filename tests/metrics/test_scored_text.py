"""latgen score on text as people have it: TRN, plain lines, odd spaces and punctuation."""

import random
import subprocess
import sys

import pytest

from latgen.metrics.alignment import Token, align
from latgen.metrics.normalization import bare_words
from latgen.metrics.word_errors import count_errors


@pytest.fixture
def score(tmp_path, run):
    def score(references, hypotheses, *flags):
        (tmp_path / "ref").write_text(references, encoding="utf-8")
        (tmp_path / "hyp").write_text(hypotheses, encoding="utf-8")
        return run("score", tmp_path / "ref", tmp_path / "hyp", *flags)

    return score


def test_nists_trn_files_give_sclites_counts(shared, run):
    folder = shared / "formats/more/transcripts"
    done = run("score", folder / "csrnab.ref", folder / "csrnab.hyp")
    assert done.lines == ["%WER 12.02 [ 169 / 1406, 26 ins, 12 del, 131 sub ]"]


@pytest.mark.parametrize(
    ("references", "hypotheses", "counts"),
    [
        ("the cat (s1-1)\na dog (s1-2)\n", "uh dog (S1-2)\nthe cat (s1-1)\n", "1 / 4"),
        (";; note\n{ a / the } { @ / big } cat (u1)\n", "the cat(u1)\n", "0 / 2"),
        ("a cat (u1)\nthe dog (u2)\n", "a cat (u1 -4021)\n(u2 0)\n", "2 / 4"),
        ("a cat (u1)\n", "u1 a bat\n", "1 / 2"),
        ("u1 a (aside)\nu2 b (aside)\n", "u1 a\nu2 b\n", "2 / 4"),
        ("u1\xa0it\u202fwas\u3000a\u2009day\n", "u1 it was a day\n", "0 / 4"),
        ("f 1 s 0.0 9.0 it\xa0was so\n", "f 1 0.1 0.1 it\nf 1 0.2 0.1 was\xa0so\n", "0 / 3"),
        ("u1 die Maße\n", "u1 die masse\n", "1 / 2"),
        ("u1 İstanbul ΟΔΟΣ GROẞ\n", "u1 istanbul οδος groß\n", "0 / 3"),
    ],
)
def test_forms_that_need_no_flag(score, references, hypotheses, counts):
    done = score(references, hypotheses)
    assert f"[ {counts}," in done.out and not done.err


def test_other_counts_of_errors_keep_sharp_s_too():
    assert count_errors({"u": ["Maße", "Die"]}, {"u": ["masse", "die"]}).errors == 1


@pytest.mark.parametrize(
    ("references", "hypotheses", "counts", "warning"),
    [
        ("the cat\nthe dog\n", "the cat\nthe fog\n", "1 / 4", "paired in order"),
        ("a cat\nthe dog\n", "uh cat\nthe dog\n\n", "1 / 4", "paired in order"),
        ("a cat\nthe dog\nmy hat\n", "a cat\n\nmy hat\n", "2 / 6", "paired in order"),
        ("yes\nno\n", "no\nyes\n", "2 / 2", "paired in order"),
        ("a cat\nthe dog\n", "a cat\nthe fog\n", "1 / 2", "('a', 'the') is taken as its ID"),
    ],
)
def test_lines_with_no_ids(score, references, hypotheses, counts, warning):
    done = score(references, hypotheses)
    assert f"[ {counts}," in done.out and warning in done.err


@pytest.mark.parametrize(
    ("ids", "counts"), [("first", "1 / 2"), ("last", "1 / 2"), ("none", "1 / 3")]
)
def test_the_flag_settles_where_ids_are(score, ids, counts):
    done = score("a cat (b)\n", "a bat (b)\n", "--ids", ids)
    assert f"[ {counts}," in done.out and not done.err


@pytest.mark.parametrize(
    ("references", "hypotheses", "message"),
    [
        ("the cat\nthe dog\n", "the cat\n", "hyp: has 1 lines, and"),
        ("u1 a cat\n", "a cat\n", "hyp: none of its IDs ('a')"),
        ("u1 a\nu1 b\n", "u1 a\n", "ref:2: the ID 'u1' is used twice"),
        ("a (u1)\nb (u2)\nc\n", "a (u1)\n", "ref:3: expected 'word word ... (ID)'"),
        ("a (u1)\nb (u2)\nc (U1)\n", "a (u1)\n", "ref:3: the ID 'U1' is used twice"),
        ("{ a / b (u1)\n", "a (u1)\n", "ref:1: a { is not closed"),
    ],
)
def test_what_cannot_be_paired_is_refused(score, references, hypotheses, message):
    done = score(references, hypotheses)
    assert done.status == 1 and message in done.err


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("“Well—it\u2019s 'U.S.-made', no...really?”", "Well it's US made no really"),
        ("3.5% of 1,000 at 10:30.", "3.5% of 1,000 at 10:30"),
        ("¿Qué? 你好\uff0c世界。 co\xadop नमस्ते।", "Qué 你好 世界 coop नमस्ते"),
    ],
)
def test_punctuation_is_left_out(text, words):
    assert bare_words(text) == words.split()


def test_normalizing_is_offered_where_it_would_help(score):
    texts = "u1 Well, it\u2019s a well-known cat .\n", "u1 well it's a well known bat\n"
    assert "causes 4 of the 5 errors; --normalize" in score(*texts).err
    done = score(*texts, "--normalize")
    assert "[ 1 / 6," in done.out and not done.err
    assert "[ 2 / 6," in score(*texts, "--normalize", "--case-sensitive").out
    assert not score("u1 it's a cat.\n", "u1 its a cat.\n").err


def test_the_search_gives_the_same_compiled_or_not():
    rng = random.Random(0)

    def items(depth):
        return [
            [items(depth - 1) for _ in range(rng.randint(1, 3))]
            if depth and rng.random() < 0.2
            else Token(rng.choice("abc"), optional=rng.random() < 0.1)
            for _ in range(rng.randint(0, 6))
        ]

    for _ in range(200):
        pair = items(2), items(1)
        assert align(*pair, str, compiled=False) == align(*pair, str, compiled=True)


def test_small_files_wait_for_no_large_library(tmp_path):
    (tmp_path / "text").write_text("u1 a cat\n")
    script = (
        "import sys; from latgen.cli.main import main; main(['score', 'text', 'text', '--cer']);"
        " print({'torch', 'numba', 'warp'} & set(sys.modules))"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert printed.startswith("%WER 0.00") and printed.endswith("set()\n")


CUES = (
    "1\n00:00:01,000 --> 00:00:02,000\n<i>a big</i>\n\n2\n00:00:02,000 --> 00:00:03,000\nred cat\n"
)


@pytest.mark.parametrize(
    ("references", "hypotheses"),
    [
        (CUES, "WEBVTT\n\n00:01.500 --> 00:03.000\na big red hat\n"),
        (CUES, "talk_01 a big red hat\n"),
        (CUES, "talk a big red hat\n"),
        (CUES, "a big\nred hat\n"),
        (CUES, "u1 x\nref a big red hat\nu2 y\n"),
        ("a big\nred cat\n", "talk_01 a big red hat\n"),
        ("a big\nred cat\n", "a big red hat\n"),
        ("a big red cat\n", "talk_01 a big red hat\n"),
        ("a\nbig red\ncat\n", "a big\nred hat\n"),
        (
            "a big\nred cat\n",
            "".join(f"f 1 0.{i} 0.1 {x}\n" for i, x in enumerate(["a", "big", "red", "hat"])),
        ),
        ("a|a big\nb|red cat\n", "b red hat\na a big\n"),
        (
            'path,text\nx/u1.wav,"a big"\nx/u2.wav,red cat\n',
            '{"id": "u2", "text": "red hat"}\n{"id": "u1", "text": "a big"}',
        ),
    ],
    ids=range(12),
)
def test_documents_and_tables(score, references, hypotheses):
    assert "[ 1 / 4, 0 ins, 0 del," in score(references, hypotheses).out


def test_one_text_is_not_scored_against_many_utterances(score):
    assert "hyp: has 2 utterances" in score(CUES, "u1 a big\nu2 red cat\n").err


def test_what_captions_only_show_is_left_out(score):
    shown = "u1 ♪ <i>row</i> ♫ >>The [door slams] ﬁne (Applause) boat.[27] 😀 (for 5°)\n"
    assert "[ 0 / 6," in score(shown, "u1 row the fine boat for 5°\n", "--normalize").out


def test_an_id_never_makes_a_comment(score):
    from latgen.formats.text.transcripts import ctm_line, stm_line

    heard = f"{ctm_line('a', 'x', 0, 1)}\n{ctm_line(';;b', 'y', 0, 1)}\n"
    for said in ("a x\n;;b y\n", f"{stm_line('a', 'x', 1)}\n{stm_line(';;b', 'y', 1)}\n"):
        assert "[ 0 / 2," in score(said, heard).out
