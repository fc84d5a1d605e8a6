"""From several n-gram files to one ARPA file."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from latgen.errors import InputError, StrPath
from latgen.formats.lm.arpa_writer import write_arpa
from latgen.lm.build import list_ngrams
from latgen.lm.mixing import fit_weights, mix_ngrams, word_probabilities
from latgen.lm.ngram import NGram
from latgen.lm.word_forms import fold_case, shared_case
from latgen.loading.ngrams import load_ngram
from latgen.recipes.ngram_training import read_prose, read_sentences, warning_if_raw
from latgen.vocabulary.lexicon import ordinary_words

_log = logging.getLogger(__name__)

_LEAST_WEIGHT = 1e-6  # so that no model's words become impossible


def mix_into_arpa(
    output: StrPath,
    paths: Sequence[StrPath],
    weights: Sequence[float] | None,
    text: StrPath | None = None,
    is_prose: bool = False,
) -> None:
    """The weights are fitted on the `text` if there is one, and otherwise equal unless given."""
    models = [load_ngram(path) for path in paths]
    models[1:] = [_in_case_of(models[0], *x) for x in zip(models[1:], paths[1:], strict=True)]
    shares = np.array(weights or [1.0] * len(models))
    if text is not None:
        shares = np.maximum(_fitted(models, text, is_prose), _LEAST_WEIGHT)
    shares /= shares.sum()
    try:
        mixed = mix_ngrams(models, shares.tolist())
    except ValueError as error:
        raise InputError(str(error), ", ".join(map(str, paths))) from None
    sections = list_ngrams(mixed)
    write_arpa(output, mixed.words, sections)
    sizes = ", ".join(f"{len(x.words):,} {n}-grams" for n, x in enumerate(sections, 1))
    _log.info(f"wrote {output}: {sizes}, with the weights {','.join(f'{x:.3g}' for x in shares)}")


def _in_case_of(first: NGram, lm: NGram, path: StrPath) -> NGram:
    """LMs in capitals and in lower case would otherwise share no word."""
    wanted, own = shared_case(first.words), shared_case(lm.words)
    if wanted is None or own is None or wanted is own:
        return lm
    words = tuple(x if x.startswith(("<", "[", "!")) else wanted(x) for x in lm.words)
    if len(set(words)) < len(words):
        raise InputError("is in another letter case than the first LM", path)
    _log.info(f"the words of {path} are put into the first LM's letter case")
    return replace(lm, words=words)


def _fitted(models: Sequence[NGram], text: StrPath, is_prose: bool) -> np.ndarray:
    listed = {word for lm in models for word in ordinary_words(lm.words)}
    lines = read_prose([text], listed) if is_prose else warning_if_raw(read_sentences([text]), text)
    folded = {fold_case(word): word for word in sorted(listed)}
    sentences = [
        [word if word in listed else folded.get(fold_case(word), word) for word in words]
        for words in lines
    ]
    if not any(word in listed for words in sentences for word in words):
        raise InputError("has none of the LMs' words", text)
    return fit_weights(np.stack([word_probabilities(lm, sentences) for lm in models]))
