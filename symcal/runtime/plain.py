"""Dataclasses to and from plain JSON data, checked against their annotations."""

from __future__ import annotations

import dataclasses
import functools
import json
import sys
import types
import typing
from typing import Any, Literal, TypeVar

import numpy as np

from symcal.errors import InputError

T = TypeVar("T")
_hints = functools.cache(typing.get_type_hints)


def to_plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        return {f.name: to_plain(getattr(value, f.name)) for f in dataclasses.fields(value)}
    if isinstance(value, dict):
        return {key: to_plain(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return [to_plain(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def from_plain(kind: type[T], data: object, where: str, **given: object) -> T:
    """Build a `kind` from `data` and the `given` fields. Unknown keys are skipped."""
    if given and isinstance(data, dict):
        return typing.cast(T, _restore_fields(kind, data, where, given))
    return typing.cast(T, _restore(kind, data, where))


def json_text(value: Any, depth: int = 0) -> str:
    """JSON with one record a line, such as a parameter or a graph node, so that it diffs."""
    keyed = isinstance(value, dict)
    items = list(value.values()) if keyed else value
    nested = isinstance(items, list) and any(isinstance(item, dict | list) for item in items)
    if not nested or depth > 2:
        return json.dumps(value, allow_nan=False)
    lines = [json_text(item, depth + 1) for item in items]
    if keyed:
        lines = [f"{json.dumps(key)}: {line}" for key, line in zip(value, lines, strict=True)]
    opening, closing = ("{", "}") if keyed else ("[", "]")
    return "\n".join([opening, ",\n".join(lines), closing]) + "\n" * (not depth)


def _restore(kind: Any, data: Any, where: str) -> Any:
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):  # only ever `X | None`
        return None if data is None else _restore(arguments[0], data, where)
    if dataclasses.is_dataclass(kind) and isinstance(data, dict):
        return _restore_fields(kind, data, where, {})
    if origin is tuple and isinstance(data, list):
        return tuple(_restore(arguments[0], item, f"{where}[{i}]") for i, item in enumerate(data))
    if origin is dict and isinstance(data, dict):
        return {key: _restore(arguments[1], item, f"{where}.{key}") for key, item in data.items()}
    if origin is np.ndarray and isinstance(data, list):
        return _restore_array(data, where)
    if kind is float and type(data) in (int, float) and abs(data) <= sys.float_info.max:
        return float(data)
    if origin is Literal and data in arguments:
        return data
    if kind is not float and type(data) is (origin or kind):
        return data
    raise damaged(where, f"holds {str(data)[:40]!r}, which does not belong there")


def _restore_fields(kind: Any, data: dict[str, Any], where: str, given: dict[str, Any]) -> Any:
    values = dict(given)
    for field in (each for each in dataclasses.fields(kind) if each.name not in given):
        if field.name in data:
            hint = _hints(kind)[field.name]
            values[field.name] = _restore(hint, data[field.name], f"{where}.{field.name}")
        elif field.default is dataclasses.MISSING and field.default_factory is dataclasses.MISSING:
            raise damaged(where, f"lacks {field.name!r}")
    return kind(**values)


def _restore_array(data: list[Any], where: str) -> Any:
    try:
        array = np.array(data)
    except ValueError:
        raise damaged(where, "has rows of unequal length") from None
    if array.dtype.kind not in "if" or not np.isfinite(array).all():
        raise damaged(where, "holds something other than finite numbers")
    return array.astype(np.float64)


def require_format(found: object, known: int, path: object) -> None:
    if found != known:
        raise InputError(
            f"{path}: has format {found!r}, and this symcal reads format {known}; upgrade symcal"
        )


def damaged(where: str, problem: str) -> InputError:
    return InputError(f"{where} {problem}; the file is damaged: restore it, or make it again")
