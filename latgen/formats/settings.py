"""YAML and JSON settings into dataclasses, with every key and type checked."""

import difflib
import types
from dataclasses import MISSING, asdict, fields, is_dataclass
from typing import Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

import yaml

from latgen.errors import InputError, StrPath, first_line
from latgen.formats.text import read_text

Settings = TypeVar("Settings")

_TYPE_NAMES = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


def read_yaml(path: StrPath, kind: type[Settings]) -> Settings:
    return parse_settings(load_yaml(path), kind, path)


def load_yaml(path: StrPath) -> Any:
    try:
        return yaml.safe_load(read_text(path))
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else None
        raise InputError(f"is not valid YAML: {error.problem}", path, line) from None
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(f"is not valid YAML: {first_line(error)}", path) from None


def parse_settings(content: Any, kind: type[Settings], path: StrPath) -> Settings:
    try:
        settings: Settings = _convert(content, kind, "")
    except ValueError as error:
        raise InputError(str(error), path) from None
    return settings


def _convert(value: Any, kind: Any, name: str) -> Any:
    origin, arguments = get_origin(kind), get_args(kind)
    if is_dataclass(kind):
        return _convert_section({} if value is None else value, kind, name)
    if origin in (Union, types.UnionType):  # only ever `X | None`
        return None if value is None else _convert(value, arguments[0], name)
    if origin is tuple and isinstance(value, list | tuple):
        return tuple(_convert(item, arguments[0], name) for item in value)
    if (origin is Literal and value in arguments) or type(value) is kind:
        return value
    if kind is float and type(value) in (int, str):  # YAML 1.1 takes 1e-3 for text
        try:
            return float(value)
        except ValueError:
            pass
    wanted = " or ".join(arguments) if origin is Literal else _TYPE_NAMES.get(kind, "a list")
    raise ValueError(f"{name} must be {wanted}, not {value!r}")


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
