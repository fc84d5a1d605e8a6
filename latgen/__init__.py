"""Word lattices from an acoustic model's scores.

The public interface is the names in `__all__` here, in `latgen.fsa` and in `latgen.compat`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from latgen.errors import InputError
    from latgen.formats.lattices import read_lattices, write_lattices
    from latgen.graph import Graph
    from latgen.lattice import Lattice, Transcript
    from latgen.lm import NGram, Scorer
    from latgen.pipeline.compiling import compile_graph, load_lm
    from latgen.pipeline.importing import import_graph
    from latgen.pipeline.recognizer import Recognizer
    from latgen.search import Decoder
    from latgen.training.sequence_losses import MMILoss, MWERLoss

__version__ = "0.1.0"

__all__ = [
    "Decoder",
    "Graph",
    "InputError",
    "Lattice",
    "MMILoss",
    "MWERLoss",
    "NGram",
    "Recognizer",
    "Scorer",
    "Transcript",
    "compile_graph",
    "import_graph",
    "load_lm",
    "read_lattices",
    "write_lattices",
]

# Imported on first use, so that `latgen --help` does not wait for torch.
_HOMES = {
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
    "load_lm": "pipeline.compiling",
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
