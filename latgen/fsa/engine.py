"""The one place that chooses who runs compose, intersect and prune: k2, or latgen itself."""

import logging
import os
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from latgen.errors import InputError, first_line

_log = logging.getLogger(__name__)

VARIABLE = "LATGEN_ENGINE"


@cache
def load_k2() -> tuple[Any, str]:
    """The module, or None and why not."""
    if not find_spec("k2"):
        return None, "k2 is not installed"
    try:
        return import_module("k2"), ""
    except Exception as error:  # a build for another torch fails in many ways
        reason = f"k2 is installed but does not load: {first_line(error)}"
        _log.warning(f"{reason}; latgen's own engine is used")
        return None, reason


def require_k2() -> Any:
    k2, reason = load_k2()
    if k2 is None:
        raise ImportError(f"{reason}; `latgen doctor` says how to get it for this torch")
    return k2


def engine_name() -> str:
    """ "k2" where it loads, else "latgen". The variable LATGEN_ENGINE insists on one of them."""
    asked = os.environ.get(VARIABLE, "")
    if asked not in ("", "k2", "latgen"):
        raise InputError(f"{VARIABLE} must be k2 or latgen, not {asked!r}")
    if asked == "k2" and load_k2()[0] is None:
        raise InputError(f"{VARIABLE} is k2, but {load_k2()[1]}")
    return asked or ("k2" if load_k2()[0] else "latgen")


def uses_k2() -> bool:
    return engine_name() == "k2"
