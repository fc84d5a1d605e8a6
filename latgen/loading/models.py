"""Works out what `--model` names, and gives its acoustic model, graph and decoding settings."""

import logging
import re
from dataclasses import dataclass, replace
from pathlib import Path

from latgen.acoustic.model import AcousticModel
from latgen.errors import InputError, StrPath
from latgen.families.family import ModelSource
from latgen.families.registry import FAMILIES, family_of
from latgen.formats.text.tokens import read_tokens
from latgen.graph import Graph
from latgen.graph.layout import with_vocabulary
from latgen.lm import NGram
from latgen.lm.word_forms import shared_case
from latgen.loading.bundle import (
    GRAPH,
    MODEL_FOLDER,
    Bundle,
    Config,
    bundle_around,
    bundle_named,
    load_bundle,
    load_config,
    load_graph,
)
from latgen.loading.folder_lm import pyctcdecode_model
from latgen.loading.onnx_folder import is_onnx_folder, load_onnx_model
from latgen.loading.unspelled import graph_with_lm
from latgen.pretrained import is_pretrained
from latgen.vocabulary.lexicon import FEW_WORDS, Lexicon, Pronunciation, ordinary_words

_log = logging.getLogger(__name__)

_PIPELINE_NAME = re.compile(r"[A-Z0-9]+(_[A-Z0-9]+)+")


@dataclass(frozen=True)
class GraphFlags:
    """What a user has said of the graph, as for `compile_graph`."""

    lm: StrPath | NGram | None = None
    lexicon: StrPath | None = None
    separator: str | None = None
    unknown_penalty: float | None = None


_NO_FLAGS = GraphFlags()


def load_model(source: ModelSource, flags: GraphFlags = _NO_FLAGS) -> Bundle[AcousticModel]:
    folder = bundle_named(source.model)
    path = folder or Path(source.model)
    takes_flags = path.is_file() and not is_onnx_folder(path)
    if not takes_flags and (source.tokens, source.blank, source.sample_rate) != (None,) * 3:
        cause = "has its own tokens, blank and sample rate; only a torch model in a file takes them"
        raise InputError(cause, path)
    if folder is None:
        return _with_graph(_load_foreign(source), source, flags)
    if (flags.separator, source.language) != (None, None):
        raise InputError("is a bundle, which takes no separator or language", path)
    config = load_config(folder)
    if config.source:
        return _foreign_bundle(folder, config, _within(folder, config.source), flags)
    bundle = load_bundle(folder)
    if flags == _NO_FLAGS:
        return bundle
    graph = _recompile(bundle.graph, flags)
    if flags.lm is None:
        return replace(bundle, graph=graph)
    # The second pass and the calibration were tuned for the bundle's own LM.
    return Bundle(bundle.model, graph, bundle.decoding, licences=bundle.licences)


def _foreign_bundle(
    folder: Path, config: Config, source: ModelSource, flags: GraphFlags
) -> Bundle[AcousticModel]:
    acoustic = _load_foreign(source)
    if flags != _NO_FLAGS:
        return _with_graph(acoustic, source, replace(flags, lm=flags.lm or folder / GRAPH))
    graph = load_graph(folder / GRAPH)
    if graph.tokens.names != acoustic.tokens.names:
        raise InputError("lists other tokens than the bundle's model has", folder / GRAPH)
    return replace(bundle_around(acoustic, graph, config, folder), source=source)


def _within(folder: Path, source: ModelSource) -> ModelSource:
    """With the paths of the copies in a bundle's folder."""
    if Path(source.model).parts[:1] != (MODEL_FOLDER,):
        return source
    tokens = source.tokens and str(folder / source.tokens)
    return replace(source, model=str(folder / source.model), tokens=tokens)


def _with_graph(
    acoustic: AcousticModel, source: ModelSource, flags: GraphFlags
) -> Bundle[AcousticModel]:
    from latgen.loading.compile_graph import cached_graph

    family = family_of(acoustic)
    if not family.needs_spellings:
        if replace(flags, lm=None) != _NO_FLAGS:
            cause = "writes words by itself, so it takes no lexicon, separator or unknown penalty"
            raise InputError(cause, source.model)
        graph = graph_with_lm(acoustic.tokens, flags.lm)
        return Bundle(acoustic, graph, family.default_settings(graph), source=source)
    own = pyctcdecode_model(source.model) if flags.lm is None else None
    graph = cached_graph(
        acoustic.tokens,
        own.lm if own else flags.lm,
        flags.lexicon,
        separator=acoustic.separator if flags.separator is None else flags.separator,
        unknown_penalty=flags.unknown_penalty,
    )
    decoding = family.default_settings(graph, own.weights if own else None)
    return Bundle(acoustic, graph, decoding, source=source)


def _load_foreign(source: ModelSource) -> AcousticModel:
    from latgen.acoustic import adapters
    from latgen.acoustic.hugging_face import from_hugging_face

    for family in FAMILIES:
        if (model := family.load(source)) is not None:
            return model
    name, path, language = source.model, Path(source.model), source.language
    if is_onnx_folder(path):
        if language is not None:
            raise InputError("is an ONNX export, which takes no language", path)
        return load_onnx_model(path)
    if path.is_file():
        if source.tokens is None:
            raise InputError("a model in a file needs its tokens too (--tokens)", path)
        tokens = read_tokens(source.tokens, source.blank, language)
        return adapters.from_file(path, tokens, source.sample_rate or 16_000)
    if path.is_dir() and not (path / "config.json").exists():
        cause = "has no config.yaml of a bundle, no config.json of Hugging Face, and no .onnx file"
        raise InputError(cause, path)
    if is_pretrained(name):
        return from_hugging_face(name, language)
    if _PIPELINE_NAME.fullmatch(name):
        if language is not None:
            raise InputError("is a torchaudio pipeline, which takes no language", name)
        return adapters.from_torchaudio(name)
    raise InputError("is no file or folder, torchaudio pipeline or Hugging Face name", name)


def _recompile(graph: Graph, flags: GraphFlags) -> Graph:
    """The bundle's graph with another LM, another lexicon or both."""
    from latgen.formats.text.lexicon import read_lexicon, read_vocabulary
    from latgen.graph.recovery import lexicon_of
    from latgen.loading.compile_graph import compile_graph
    from latgen.loading.ngrams import with_listed_words

    lm, lexicon = flags.lm, flags.lexicon
    if graph.lm is None and (lm is None or lexicon is None):
        raise InputError("this bundle's graph is static, so give both an LM and a lexicon")
    known = read_vocabulary(lexicon) if lexicon else graph.words
    ngram = with_listed_words(lm, words=known) if lm else graph.lm
    assert ngram is not None
    spellings: Lexicon | None = None  # a model of letters spells the LM's words itself
    if lexicon or graph.vocabulary.separator is None:
        spellings = read_lexicon(lexicon, graph.tokens) if lexicon else lexicon_of(graph)
        spellings = spellings.recased(shared_case(ngram.words) or str)
        if lexicon:
            _warn_if_few(spellings, ngram)
        else:
            spellings = _with_guesses(spellings, ngram, graph)
    compiled = compile_graph(
        tokens=graph.tokens, lm=ngram, lexicon=spellings, unknown_penalty=flags.unknown_penalty
    )
    return with_vocabulary(compiled, letter_to_sound=graph.vocabulary.letter_to_sound)


def _warn_if_few(lexicon: Lexicon, lm: NGram) -> None:
    if len(lexicon.pronunciations) < FEW_WORDS * len(ordinary_words(lm.words)):
        _log.warning(
            f"{lexicon.path} replaces the whole lexicon; to add to it, give --pronunciations"
        )


def _with_guesses(lexicon: Lexicon, lm: NGram, graph: Graph) -> Lexicon:
    """Pronounces the LM's words that the bundle's lexicon lacks, in any letter case."""
    from latgen.graph.recovery import spell_new_words

    listed = {entry.word for entry in lexicon.pronunciations}
    missing = [x for x in ordinary_words(lm.words) if x not in listed and x[0] not in "<[!"]
    guesses = [
        Pronunciation(word, *spelling)
        for word, spellings in spell_new_words(graph, missing).items()
        for spelling in spellings
    ]
    return Lexicon([*lexicon.pronunciations, *guesses], lexicon.path)
