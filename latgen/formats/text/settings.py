"""YAML and JSON settings into dataclasses, with every key and type checked."""

import difflib
import json
import re
import reprlib
import types
import unicodedata
from collections import Counter
from dataclasses import MISSING, asdict, fields, is_dataclass
from typing import Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

import yaml

from latgen.errors import InputError, StrPath, first_line
from latgen.formats.text.reading import read_text

Settings = TypeVar("Settings")

_LARGEST_YAML, _DEEPEST, _MOST_KEYS = 1 << 20, 50, 10_000
_TYPE_NAMES = {
    dict: "'key: value' entries",
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text",
}


def read_yaml(path: StrPath, kind: type[Settings]) -> Settings:
    return parse_settings(load_yaml(path), kind, path)


class _Loader(yaml.SafeLoader):
    """Refuses a repeated key, of which YAML would keep the last, and nesting without end. A key is
    text as it was written, where YAML would make false of `no`, and 7 of `007`."""

    _depth = 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        self._depth += 1
        if self._depth > _DEEPEST:
            raise _refusal(f"it is nested over {_DEEPEST} deep", self.get_mark())
        node = super().compose_node(parent, index)
        self._depth -= 1
        return node

    def flatten_mapping(self, node: Any) -> None:
        keys = Counter(key.value for key, _ in node.value if isinstance(key.value, str))
        if not hasattr(node, "is_flat"):
            for key, _ in node.value[::-1]:
                if isinstance(key.value, str) and keys[key.value] > 1:
                    raise _refusal(f"the key {key.value} is given twice", key.start_mark)
        node.is_flat = True
        super().flatten_mapping(node)
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                key.tag = self.DEFAULT_SCALAR_TAG
        if len(node.value) > _MOST_KEYS:
            raise _refusal(f"a section has over {_MOST_KEYS:,} keys", node.start_mark)


def _refusal(problem: str, mark: Any) -> Exception:
    return yaml.MarkedYAMLError(problem=problem, problem_mark=mark)


def load_yaml(path: StrPath) -> Any:
    text = read_text(path, _LARGEST_YAML, composed=False)  # it may name files
    try:
        # YAML forbids tabs in more places than people expect. Those that indent stay an error.
        return yaml.load(re.sub(r"(?<=\S) *\t[ \t]*", " ", text), _Loader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else None
        cause = (
            "it is indented with a tab; use spaces"
            if "'\\t'" in str(error.problem)
            else error.problem
        )
        raise InputError(f"is not valid YAML: {cause}", path, line) from None
    except (yaml.YAMLError, RecursionError, ValueError, LookupError, AttributeError) as error:
        raise InputError(f"is not valid YAML: {first_line(error)}", path) from None


def load_json(path: StrPath) -> Any:
    return parse_json(read_text(path, composed=False), path)


def parse_json(text: str, path: StrPath) -> Any:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        entries = {unicodedata.normalize("NFC", key): value for key, value in pairs}
        if len(entries) < len(pairs):
            ((key, _),) = Counter(unicodedata.normalize("NFC", x) for x, _ in pairs).most_common(1)
            raise ValueError(f"the key {key!r} is given twice")
        return entries

    try:
        return json.loads(text, object_pairs_hook=without_repeats)
    except json.JSONDecodeError as error:
        raise InputError(f"is not valid JSON: {error.msg}", path, error.lineno) from None
    except RecursionError:
        raise InputError("is not valid JSON: it is nested too deep", path) from None
    except ValueError as error:
        raise InputError(f"is not valid JSON: {first_line(error)}", path) from None


def parse_settings(
    content: Any, kind: type[Settings], path: StrPath, section: str = ""
) -> Settings:
    try:
        settings: Settings = _convert(content, kind, section)
    except ValueError as error:
        raise InputError(str(error), path) from None
    return settings


def _convert(value: Any, kind: Any, name: str) -> Any:
    origin, arguments = get_origin(kind), get_args(kind)
    if is_dataclass(kind):
        return _convert_section({} if value is None else value, kind, name)
    if origin in (Union, types.UnionType):  # only ever `X | None`, or `tuple[str, ...] | str`
        if str in arguments and isinstance(value, str):
            return value
        return None if value is None else _convert(value, arguments[0], name)
    if origin is tuple and isinstance(value, list | tuple):
        return tuple(_convert(item, arguments[0], name) for item in value)
    if origin is dict and isinstance(value, dict):
        return {str(key): _convert(x, arguments[1], f"{name}.{key}") for key, x in value.items()}
    if (origin is Literal and value in arguments) or type(value) is kind:
        return value
    if kind is float and type(value) in (int, str):  # YAML 1.1 takes 1e-3 for text
        try:
            return float(value)
        except ValueError:
            pass
    wanted = (
        " or ".join(arguments) if origin is Literal else _TYPE_NAMES.get(origin or kind, "a list")
    )
    raise ValueError(f"{name} must be {wanted}, not {reprlib.repr(value)}")


def _convert_section(content: Any, kind: Any, name: str) -> Any:
    if not isinstance(content, dict):
        raise ValueError(f"{name or 'the file'} must hold 'key: value' entries")
    hints, prefix = get_type_hints(kind), f"{name}." if name else ""
    for key in content:
        if key not in hints:
            nearest = difflib.get_close_matches(str(key), hints, 1, cutoff=0)[0]
            raise ValueError(f"{prefix}{key} is not a setting; the nearest is {prefix}{nearest}")
    for field in fields(kind):
        if field.name not in content and field.default is field.default_factory is MISSING:
            raise ValueError(f"{prefix}{field.name} is missing")
    for field in fields(kind):  # a section that is given in part keeps this parent's defaults
        if is_dataclass(field.default) and isinstance(content.get(field.name), dict):
            content = content | {field.name: asdict(field.default) | content[field.name]}  # type: ignore[arg-type]
    values = {key: _convert(value, hints[key], prefix + key) for key, value in content.items()}
    try:
        return kind(**values)
    except ValueError as error:
        raise ValueError(f"{name}: {error}" if name else error) from None
