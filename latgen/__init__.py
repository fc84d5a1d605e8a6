"""Word lattices from an acoustic model's scores.

The public interface is the names in `__all__` here, in `latgen.fsa` and in `latgen.compat`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from latgen.consensus import Calibration, ConfusionNetwork
    from latgen.consensus.keywords import KeywordIndex
    from latgen.consensus.pivot import confusion_network
    from latgen.errors import InputError
    from latgen.formats.lattices import read_lattices, write_lattices
    from latgen.formats.mesh import read_meshes, write_meshes
    from latgen.graph import Graph
    from latgen.lattice import Lattice, Transcript
    from latgen.lm import NGram, Scorer
    from latgen.lm.hugging_face import HuggingFaceLM
    from latgen.lm.interpolation import Interpolated
    from latgen.pipeline.compiling import compile_graph
    from latgen.pipeline.importing import import_graph
    from latgen.pipeline.language_models import load_lm
    from latgen.pipeline.recognizer import Recognizer
    from latgen.pipeline.robust import RobustDecoder
    from latgen.pipeline.spotting import PhoneIndex
    from latgen.rescore import Rescorer
    from latgen.search import Decoder
    from latgen.training.sequence_losses import MMILoss, MWERLoss

__version__ = "0.1.0"

__all__ = [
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
    "Transcript",
    "compile_graph",
    "confusion_network",
    "import_graph",
    "load_lm",
    "read_lattices",
    "read_meshes",
    "write_lattices",
    "write_meshes",
]

# Imported on first use, so that `latgen --help` does not wait for torch.
_HOMES = {
    "Calibration": "consensus",
    "ConfusionNetwork": "consensus",
    "HuggingFaceLM": "lm.hugging_face",
    "Interpolated": "lm.interpolation",
    "KeywordIndex": "consensus.keywords",
    "RobustDecoder": "pipeline.robust",
    "PhoneIndex": "pipeline.spotting",
    "Rescorer": "rescore",
    "confusion_network": "consensus.pivot",
    "read_meshes": "formats.mesh",
    "write_meshes": "formats.mesh",
    "Decoder": "search",
    "Graph": "graph",
    "InputError": "errors",
    "Lattice": "lattice",
    "MMILoss": "training.sequence_losses",
    "MWERLoss": "training.sequence_losses",
    "NGram": "lm",
    "Recognizer": "pipeline.recognizer",
    "Scorer": "lm",
    "Transcript": "lattice",
    "compile_graph": "pipeline.compiling",
    "import_graph": "pipeline.importing",
    "load_lm": "pipeline.language_models",
    "read_lattices": "formats.lattices",
    "write_lattices": "formats.lattices",
}


def __getattr__(name: str) -> Any:
    if name in ("compat", "fsa"):
        return import_module(f"latgen.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'latgen' has no attribute {name!r}")
    return getattr(import_module(f"latgen.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
