"""Works out what names a graph."""

from latgen.errors import StrPath
from latgen.graph import Graph
from latgen.graph.layout import with_vocabulary
from latgen.loading.bundle import GRAPH, bundle_named, load_config, load_graph
from latgen.shipped import LETTERS_FILE


def named_graph(name: StrPath) -> tuple[Graph, dict[str, float]]:
    """The graph in a file or a bundle, and the search options that the bundle was tuned with.
    "default" is the shipped one."""
    folder = bundle_named(name)
    if folder is None:
        return Graph.load(name), {}
    graph, letters = load_graph(folder / GRAPH), folder / LETTERS_FILE
    if letters.exists():
        graph = with_vocabulary(graph, letter_to_sound=letters)
    return graph, load_config(folder).decoding.common()
