"""Works out what `--lm` names."""

from collections.abc import Sequence
from pathlib import Path

from latgen import storage
from latgen.errors import StrPath
from latgen.formats.text.reading import Progress
from latgen.graph.graph import stored_token_names
from latgen.lm import Scorer, lstm
from latgen.lm.hugging_face import HuggingFaceLM, is_gguf
from latgen.loading.bundle import (
    GRAPH,
    LSTM_FILE,
    bundle_named,
    file_in_bundle,
    load_config,
)
from latgen.loading.ngrams import load_ngram_for_scoring
from latgen.pretrained import HUB_PREFIX, is_hub_name, is_pretrained


def load_lm(path: StrPath, *, progress: Progress | None = None) -> Scorer:
    """An n-gram from an ARPA file, a KenLM binary, a compiled LM or a graph. An LSTM from
    its file or a bundle; "default" is the shipped one. A Hugging Face causal LM from its folder,
    a GGUF file, or its name on the hub. `progress` is told the bytes of an n-gram as they are read.
    """
    if bundle_named(path):
        return lstm.LSTM.load(
            file_in_bundle(path, LSTM_FILE, "LSTM; for its n-gram, name its graph")
        )
    if is_causal_lm(path):
        return HuggingFaceLM.load(path)
    if path != "-" and storage.kind_of(path) == lstm.KIND:
        return lstm.LSTM.load(path)
    return load_ngram_for_scoring(path, progress=progress)


def is_causal_lm(name: StrPath) -> bool:
    """Whether `load_lm` takes it for one. A missing file in a folder that exists is a mistyped
    path, though it may look like a name on the hub."""
    if is_hub_name(name):
        return str(name).startswith(HUB_PREFIX) or not Path(name).parent.is_dir()
    return is_pretrained(name) or is_gguf(name)


def tuned_mixing(name: StrPath, tokens: Sequence[str]) -> dict[str, object]:
    """The weight and the interpolation that a bundle's LSTM was tuned with. They hold only for a
    model with the bundle's own `tokens`, since a stronger model needs less of any LM."""
    bundle = bundle_named(name)
    tuned = load_config(bundle).rescoring if bundle else None
    if not (bundle and tuned and stored_token_names(bundle / GRAPH) == tuple(tokens)):
        return {}
    return {"weight": tuned.weight, "interpolation": tuned.interpolation}
