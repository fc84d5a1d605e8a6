"""From another tool's decoding graph to latgen's."""

import numpy as np
import torch

from latgen.errors import InputError, StrPath
from latgen.formats import graphs
from latgen.formats.lattice.from_foreign import WordTable
from latgen.formats.text.symbols import read_symbols
from latgen.formats.text.tokens import read_tokens
from latgen.fsa.fsa import splits_of
from latgen.graph import Graph
from latgen.graph.foreign import adopt_graph
from latgen.graph.k2_graphs import adopt_k2_layout
from latgen.vocabulary.tokens import Tokens


def import_graph(
    fst: StrPath,
    *,
    words: StrPath | None = None,
    tokens: StrPath | None = None,
    pdfs: StrPath | None = None,
    blank: str | int | None = None,
) -> Graph:
    """Do what `latgen compile --fst` does; the arguments are its flags."""
    if (tokens is None) == (pdfs is None):
        raise InputError(
            "needs either its tokens (--tokens) or its transition ids' pdfs (--pdfs)", fst
        )
    table = WordTable(read_symbols(words) if words else None, words)
    columns = None if pdfs is None else graphs.read_pdfs(pdfs)
    units = (
        Tokens.numbered(int(columns.max()) + 1)
        if columns is not None
        else read_tokens(tokens or "", blank)
    )
    try:
        if graphs.is_torch_file(fst):
            if pdfs:
                raise ValueError("k2's graphs read tokens, not transition ids")
            fsa, scores, splits, ids = graphs.read_k2_graph(fst)
            labels = table.labels(ids.numpy(), None)
            splits = splits_of(torch.from_numpy(labels > 0))[splits.long()]
            return adopt_k2_layout(
                Graph, fsa, scores, splits, torch.from_numpy(labels[labels > 0]), units, table.words
            )
        stored = graphs.read_fst(fst)
        if stored.state_names is not None and stored.input_names:
            raise ValueError("its input labels must be numbers; print it with no input symbols")
        flat = graphs.as_flat(stored, table, fst)
        del stored
        if columns is not None:
            mapped = np.append(columns, np.int32(-1))[flat.inputs.clip(max=len(columns))] + 1
            if (missing := (mapped == 0) & (flat.inputs > 0)).any():
                raise ValueError(
                    f"it has the transition id {flat.inputs[missing][0]}, which is not in {pdfs}"
                )
            flat = flat._replace(inputs=mapped * (flat.inputs > 0))
        return adopt_graph(Graph, flat, units, table.words)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(str(error), fst) from None
