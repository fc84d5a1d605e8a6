"""Word lattices from an acoustic model's scores.

The public interface is the names in `__all__` here, in `latgen.fsa` and in `latgen.compat`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

import latgen.native  # noqa: F401  (numba needs its cache before any of our loops is defined)

if TYPE_CHECKING:
    from latgen.consensus import Calibration, ConfusionNetwork, SlotWord
    from latgen.consensus.keywords import KeywordIndex
    from latgen.consensus.pivot import confusion_network
    from latgen.errors import InputError
    from latgen.formats.lattice.files import read_lattices, write_lattices
    from latgen.formats.lattice.mesh import read_meshes, write_meshes
    from latgen.graph import Graph
    from latgen.inference.recognizer import Recognizer
    from latgen.lattice import Alternative, Lattice, TimedWord, Transcript, Word
    from latgen.lattice.aligned_text import AlignedText, AlignedWord
    from latgen.lm import NGram, Scorer
    from latgen.lm.hugging_face import HuggingFaceLM
    from latgen.lm.interpolation import Interpolated
    from latgen.loading.compile_graph import compile_graph
    from latgen.loading.grammars import load_grammar
    from latgen.loading.import_graph import import_graph
    from latgen.loading.language_models import load_lm
    from latgen.loading.phone_index import PhoneIndex
    from latgen.loading.robust_decoder import RobustDecoder
    from latgen.rescore import Rescorer
    from latgen.search import Decoder
    from latgen.search.attention_decoder import AttentionDecoder
    from latgen.search.transducer_decoder import TransducerDecoder
    from latgen.training.sequence_losses import MMILoss, MWERLoss

__version__ = "0.1.0"

__all__ = [
    "AlignedText",
    "AlignedWord",
    "Alternative",
    "AttentionDecoder",
    "Calibration",
    "ConfusionNetwork",
    "Decoder",
    "Graph",
    "HuggingFaceLM",
    "InputError",
    "Interpolated",
    "KeywordIndex",
    "Lattice",
    "MMILoss",
    "MWERLoss",
    "NGram",
    "PhoneIndex",
    "Recognizer",
    "Rescorer",
    "RobustDecoder",
    "Scorer",
    "SlotWord",
    "TimedWord",
    "Transcript",
    "TransducerDecoder",
    "Word",
    "compile_graph",
    "confusion_network",
    "import_graph",
    "load_grammar",
    "load_lm",
    "read_lattices",
    "read_meshes",
    "write_lattices",
    "write_meshes",
]

# Imported on first use, so that `latgen --help` does not wait for torch.
_HOMES = {
    "AlignedText": "lattice.aligned_text",
    "AlignedWord": "lattice.aligned_text",
    "Alternative": "lattice",
    "AttentionDecoder": "search.attention_decoder",
    "Calibration": "consensus",
    "ConfusionNetwork": "consensus",
    "Decoder": "search",
    "Graph": "graph",
    "HuggingFaceLM": "lm.hugging_face",
    "InputError": "errors",
    "Interpolated": "lm.interpolation",
    "KeywordIndex": "consensus.keywords",
    "Lattice": "lattice",
    "MMILoss": "training.sequence_losses",
    "MWERLoss": "training.sequence_losses",
    "NGram": "lm",
    "PhoneIndex": "loading.phone_index",
    "Recognizer": "inference.recognizer",
    "Rescorer": "rescore",
    "RobustDecoder": "loading.robust_decoder",
    "Scorer": "lm",
    "SlotWord": "consensus",
    "TimedWord": "lattice",
    "Transcript": "lattice",
    "TransducerDecoder": "search.transducer_decoder",
    "Word": "lattice",
    "compile_graph": "loading.compile_graph",
    "confusion_network": "consensus.pivot",
    "import_graph": "loading.import_graph",
    "load_grammar": "loading.grammars",
    "load_lm": "loading.language_models",
    "read_lattices": "formats.lattice.files",
    "read_meshes": "formats.lattice.mesh",
    "write_lattices": "formats.lattice.files",
    "write_meshes": "formats.lattice.mesh",
}


def __getattr__(name: str) -> Any:
    if name in ("compat", "fsa"):
        return import_module(f"latgen.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'latgen' has no attribute {name!r}")
    return getattr(import_module(f"latgen.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
