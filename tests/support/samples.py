"""A small file of each text format, and how to read it into something comparable."""

from dataclasses import asdict
from pathlib import Path

import latgen
from latgen.evaluation.config import EvaluationConfig
from latgen.evaluation.labelled_speech import read_set
from latgen.evaluation.scoring import References
from latgen.formats.audio.commands import excerpt_of
from latgen.formats.emissions.files import read_emissions
from latgen.formats.graphs import read_grammar, read_pdfs
from latgen.formats.text import keywords
from latgen.formats.text.documents import read_document
from latgen.formats.text.hotwords import read_hotwords
from latgen.formats.text.lexicon import read_lexicon
from latgen.formats.text.reading import read_lines
from latgen.formats.text.rules import read_rules
from latgen.formats.text.settings import read_yaml
from latgen.formats.text.symbols import read_symbols
from latgen.formats.text.tied_states import read_tied_states
from latgen.formats.text.tokens import read_tokens
from latgen.formats.text.transcripts import read_segments, read_transcripts
from latgen.loading.bundle import read_config
from latgen.loading.robust_decoder import read_errors
from latgen.recipes.ngram_training import read_prose
from latgen.vocabulary.spelling import Speller
from latgen.vocabulary.tokens import Tokens

TOKENS = Tokens(("<blk>", "k", "é", "中"), 0)


def best_paths(path):
    found = [x.best_path() for x in latgen.read_lattices(path)]
    return [(x.ids, x.texts, x.scores.tolist()) for x in found]


def emissions(path):
    found = []
    for name, scores in read_emissions(path):
        if isinstance(scores, Exception):
            raise scores
        found.append((name, scores[:9].tolist()))
    return found


def _scored(path):
    return References(path).pair_with(path)


def _document(path):
    return read_document(path).words()


def _test_set(path):
    return [(x.source.id, x.speaker, x.words, x.part) for x in read_set(Path(path))]


def _commands(path):
    return [excerpt_of(text.strip()) for _, text in read_lines(path) if text.strip()]


def _ngram(path):
    return latgen.load_lm(path).score_sentences([["café", "中文"], ["x"]]).tolist()


def _grammar(path):
    grammar = read_grammar(Path(path), None, None)
    return grammar.words, grammar.fsa.arcs.tolist()


# Name -> (text, reader, whether blank lines may be added).
TEXTS = {
    "tokens": ("<blk> 0\né 1\n中 2\n", lambda x: read_tokens(x).names, True),
    "tokens.json": ('{"<pad>": 0,\n"é": 1,\n"中": 2}\n', lambda x: read_tokens(x).names, True),
    "tokens.vocab": ("<unk>\t0\n▁é\t-1.5\n中\t-2\n", lambda x: read_tokens(x).names, True),
    "tokens.fairseq": ("| 90\né 50\n中 7\n", lambda x: read_tokens(x).names, True),
    "tokens.alphabet": (
        "# the letters\né\n\\#\n中\n# the end\n",
        lambda x: read_tokens(x).names,
        True,
    ),
    "tokens.languages": (
        '{"fra": {"<pad>": 0,\n"é": 1},\n"cmn": {"<pad>": 0, "中": 1}}\n',
        lambda x: read_tokens(x, language="fra").names,
        True,
    ),
    "tokenizer.json": (
        '{"decoder": {"type": "BPEDecoder", "suffix": "</w>"},\n'
        '"model": {"type": "BPE", "merges": [],\n"vocab": {"<blk>": 0, "k": 1, "中</w>": 2}}}\n',
        lambda x: Speller(read_tokens(x))("k"),
        True,
    ),
    "lexicon.mfa": (
        "café\t0.9\t0.2\t1.3\t0.9\tk é\n中文\t1\t0.1\t1.0\t1.1\t中 中\n",
        lambda x: [y[:3] for y in read_lexicon(x, TOKENS).pronunciations],
        True,
    ),
    "lexicon": (
        "café k é\n中文 0.5 中 中\n",
        lambda x: [y[:3] for y in read_lexicon(x, TOKENS).pronunciations],
        True,
    ),
    "arpa": (
        "\\data\\\nngram 1=5\nngram 2=2\n\\1-grams:\n-2 <unk>\n-99 <s> -0.3\n-0.8 </s>\n-0.7"
        " café -0.2\n"
        "-1.2 中文\n\\2-grams:\n-0.3 <s> café\n-0.2 café 中文\n\\end\\\n",
        _ngram,
        True,
    ),
    "references": ("é1 café 中文\nb\n", read_transcripts, True),
    "stm": ("é 1 ann 0 2.5 <O> café 中文\né 1 bob 3.0 4 x\n", _scored, True),
    "ctm": ("é 1 0.1 0.3 café 0.9\né 1 0.5 0.2 中文 0.5\n", _scored, True),
    "trn": ("café { 中文 / x } (é-1)\nx y (b-2)\n", _scored, True),
    "prose": (
        "Dr. Lee's café opened in 1999. It cost $3.50!\n",
        lambda x: list(read_prose([x])),
        True,
    ),
    "srt": ("1\n00:00:01,000 --> 00:00:02,000\n<i>café</i> 中文\n", _document, True),
    "vtt": ("WEBVTT\n\na\n00:01.000 --> 00:02.000 line:0\n<v A>café &amp; 中文\n", _document, True),
    "textgrid": (
        'File type = "ooTextFile"\nObject class = "TextGrid"\n\n0\n2\n<exists>\n1\n'
        '"IntervalTier"\n"a"\n0\n2\n1\n0\n2\n"café 中文"\n',
        _document,
        True,
    ),
    "html": ("<html><p>café <b>中文</b><sup>1</sup></p>\n", _document, True),
    "markdown": ("# [café](https://a.org) *中文*\n", _document, True),
    "csv": ('id,text\nu1,"café, 中文"\nu2,x\n', _document, True),
    "bars": ("u1|café 中文\nu2|x\n", _document, True),
    "hotwords.json": ('{"café": 2.5,\n"中文": 3}\n', read_hotwords, True),
    "nemo": (
        '{"audio_filepath": "é.wav", "duration": 2.5, "text": "café"}\n'
        '{"audio_filepath": "é.wav", "offset": 3, "duration": 1, "text": "x", "speaker": 7}\n',
        _test_set,
        True,
    ),
    "common-voice": (
        "client_id\tpath\tsentence\tage\nann\té.mp3\tCafé,中文!\t\nbob\tb.mp3\tYes.\tteens\n",
        _test_set,
        True,
    ),
    "wav.scp": (
        "sox é.wav -t wav -r 8000 - remix 2 trim 1 =2.5 |\n"
        "sph2pipe -f wav -c 1 -t 0:9 b.sph | sox -t wav - -t wav - |\n"
        "ffmpeg -ss 1:02 -i 'c.mp4' -af 'pan=mono|c0=c1' -f wav - |\n",
        _commands,
        True,
    ),
    "bundle-2": (
        "latgen_bundle: 2\nsource: {model: acoustic/中, blank: last, sample_rate: 8000}\n"
        "transducer: {ilm_scale: 0.2, max_active: 8}\ndecoding: {lm_scale: 0.3, beam: 9}\n"
        "calibration: {posterior_scale: 1, misfit_slope: 1.2}\n",
        lambda x: asdict(read_config(x)),
        True,
    ),
    "segments": ("é rec 0.5 2\nb 中 2 3\n", read_segments, True),
    "symbols": ("<eps> 0\ncafé 1\n中文 2\n", read_symbols, True),
    "keywords": ("café 中文\nx\n", keywords.read_keywords, True),
    "kwlist": (
        '<kwlist language="x">\n<kw kwid="1"><kwtext>café 中文</kwtext></kw>\n</kwlist>\n',
        keywords.read_keywords,
        True,
    ),
    "rttm": ("LEXEME é 1 0.5 0.3 café lex ann <NA>\n", keywords.read_rttm, True),
    "hotwords": ("café 中文 :2.5\nx y\n", read_hotwords, True),
    "rules": (
        "$v = é 中\nk k -> k : 0.5\né -> / $v _ k : 0.1\n",
        lambda x: read_rules(x, TOKENS),
        True,
    ),
    "slf": (
        "VERSION=1.0\nUTTERANCE=é\nN=3 L=3\nI=0 t=0\nI=1 t=0.5\nI=2 t=1\nJ=0 S=0 E=1 W=café"
        " a=-1 l=-2\n"
        "J=1 S=0 E=1 W=x a=-5 l=-2\nJ=2 S=1 E=2 W=中文 a=-1 l=-1\n",
        best_paths,
        True,
    ),
    "kaldi-text": (
        "é\n0 1 café 1,2,3_3\n0 1 x 4,2,5_5\n1 2 中文 1,1,7\n2 0,0,\n\n",
        best_paths,
        False,
    ),
    "openfst-text": (
        "0 1 café café 1.5\n0 1 x x 2\n1 2 中文 中文\n2 0.5\n",
        lambda x: [y[1:] for y in best_paths(x)],
        True,
    ),
    "mesh": (
        "name é\nnumaligns 2\nposterior 1\nalign 0 café 0.7 x 0.3\nalign 1 中文 0.9 *DELETE* 0.1\n",
        best_paths,
        True,
    ),
    "grammar": ("0 1 café café\n1 1 中文 中文 0.5\n1\n", _grammar, True),
    "pdfs": ("1 0\n2 0\n3 1\n", lambda x: read_pdfs(x).tolist(), True),
    "tied-states": (
        "* é * 0 1\n* 中 * 2 3\né 中 * 4 3\n",
        lambda x: read_tied_states(x)[1].tolist(),
        True,
    ),
    "kaldi-matrices": ("é [\n0 -1\n-2 0 ]\nb [\n1 2 ]\n", emissions, True),
    "emissions.json": ('{"é": [[0, -1],\n[-2, 0]]}\n', emissions, True),
    "errors.json": (
        '{"latgen_errors": 1, "phones": ["k"],\n"costs": [[0, 1], [2, 0]]}\n',
        lambda x: read_errors(x).costs.tolist(),
        True,
    ),
    "yaml": (
        "sets: {中: x}\nfirst_pass: {beam: 9}\nconsensus: true\n",
        lambda x: asdict(read_yaml(x, EvaluationConfig)),
        True,
    ),
}
