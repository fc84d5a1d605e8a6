"""The robust decoder, from the files that it is given."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from latgen import storage
from latgen.atomic import write_text
from latgen.errors import InputError, StrPath
from latgen.formats.text.rules import read_rules
from latgen.formats.text.settings import load_json
from latgen.graph import Graph
from latgen.loading.bundle import ERRORS_FILE, file_in_bundle
from latgen.robust.errors import ErrorModel
from latgen.robust.search import Mode, PhoneSearch

_ERRORS_VERSION = 1


class RobustDecoder(PhoneSearch):
    """Decodes phone lattices into word lattices. Further keywords are those of `Decoder`.

    mode: "baseline" needs the lexicon's very phones. With "filler", any phone may stand between
        words. "indels" allows insertions and deletions. "single-error" allows a substitution,
        an insertion or a deletion wherever a correct phone is on both sides of it.
    errors: a file or a bundle with trained costs; "default" is the shipped one.
    rules: a file of pronunciation rules.
    """

    def __init__(
        self,
        graph: Graph,
        *,
        mode: Mode = "single-error",
        errors: StrPath | None = None,
        rules: StrPath | None = None,
        **options: Any,
    ) -> None:
        model = None if errors is None else read_errors(errors)
        if model and not {x.casefold() for x in model.phones} & {
            x.casefold() for x in graph.tokens.ids
        }:
            raise InputError("has costs for none of the graph's phones", errors)
        super().__init__(
            graph, mode, model, read_rules(rules, graph.tokens) if rules else (), **options
        )


def write_errors(path: Path, model: ErrorModel) -> None:
    rows = ",\n".join(json.dumps([round(x, 2) for x in row]) for row in model.costs.tolist())
    head = f'"latgen_errors": {_ERRORS_VERSION}, "phones": {json.dumps(model.phones)}'
    write_text(path, f'{{{head}, "costs": [\n{rows}\n]}}\n')


def read_errors(name: StrPath) -> ErrorModel:
    path = file_in_bundle(name, ERRORS_FILE, "error model")
    content = load_json(path)
    try:
        version = int(content["latgen_errors"])
        phones = tuple(map(str, content["phones"]))
        costs = np.array(content["costs"], np.float32)
    except (ValueError, LookupError, TypeError, OverflowError):
        raise InputError("is not an error model of latgen's", path) from None
    storage.check_version("error model", version, _ERRORS_VERSION, path)
    if costs.shape != (len(phones) + 1,) * 2 or not (costs >= 0).all():
        raise InputError(
            "needs costs of 0 or more, in one more row and column than it has phones", path
        )
    return ErrorModel(phones, costs)
