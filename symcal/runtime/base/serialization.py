"""Dataclasses to and from plain JSON or TOML data, checked against their annotations.

The names of a stored dataclass's fields are its file format: see `formats` before renaming one.
"""

from __future__ import annotations

import dataclasses
import functools
import json
import math
import sys
import types
import typing
from collections.abc import Callable
from typing import Any, Literal, TypeVar

import numpy as np

from symcal.errors import InputError

T = TypeVar("T")
Place = tuple[str | int, ...]
# Takes an annotation and a value, and returns the value as that annotation's plain data.
Converter = Callable[[Any, Any], Any]
_hints = functools.cache(typing.get_type_hints)


class Mismatch(Exception):
    """Data that does not fit its annotation. `place` leads to it from the top."""

    def __init__(self, place: Place, problem: str, missing: str | None = None) -> None:
        super().__init__(problem)
        self.place, self.problem, self.missing = place, problem, missing


def to_plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        return {f.name: to_plain(getattr(value, f.name)) for f in dataclasses.fields(value)}
    if isinstance(value, dict):
        return {key: to_plain(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return [to_plain(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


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


def from_plain(kind: type[T], data: object, where: str, **given: object) -> T:
    """Decode what symcal itself stored. The `given` fields are not looked for in `data`."""
    try:
        if given and isinstance(data, dict):
            return typing.cast(T, _decode_fields(kind, data, None, (), given))
        return typing.cast(T, decode_plain(kind, data))
    except Mismatch as error:
        steps = (f"[{step}]" if isinstance(step, int) else f".{step}" for step in error.place)
        raise damaged(where + "".join(steps), error.problem) from None


def damaged(where: str, problem: str) -> InputError:
    return InputError(f"{where} {problem}; the file is damaged: restore it, or make it again")


def decode_plain(kind: Any, data: Any, convert: Converter | None = None, place: Place = ()) -> Any:
    """Build a `kind` from `data`, or raise `Mismatch`. Unknown keys are skipped.

    `convert` sees each value first, so that what people type may be looser than what is stored.
    """
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):  # only ever `X | None`
        return None if data is None else decode_plain(arguments[0], data, convert, place)
    if convert:
        data = convert(kind, data)
    if dataclasses.is_dataclass(kind) and isinstance(data, dict):
        return _decode_fields(kind, data, convert, place, {})
    if origin is tuple and isinstance(data, list):
        kinds = arguments[:1] * len(data) if arguments[-1] is Ellipsis else arguments
        if len(kinds) == len(data):
            return tuple(
                decode_plain(kinds[i], x, convert, (*place, i)) for i, x in enumerate(data)
            )
    if origin is dict and isinstance(data, dict):
        return {k: decode_plain(arguments[1], x, convert, (*place, k)) for k, x in data.items()}
    if origin is np.ndarray and isinstance(data, list):
        return _decode_array(data, place)
    if kind is float and type(data) is int and abs(data) <= sys.float_info.max:
        return float(data)
    # Stored numbers are finite. A typed one need not be: an infinite sigma has a meaning.
    if kind is float and type(data) is float and (convert or math.isfinite(data)):
        return data
    if origin is Literal and data in arguments:
        return data
    if kind is not float and origin is not tuple and type(data) is (origin or kind):
        return data
    raise Mismatch(place, f"holds {str(data)[:40]!r}, which does not belong there")


def _decode_fields(
    kind: Any, data: dict[str, Any], convert: Converter | None, place: Place, given: dict[str, Any]
) -> Any:
    values = dict(given)
    for field in dataclasses.fields(kind):
        name = field.name
        if name in given:
            continue
        if name in data:
            values[name] = decode_plain(_hints(kind)[name], data[name], convert, (*place, name))
        elif field.default is dataclasses.MISSING and field.default_factory is dataclasses.MISSING:
            raise Mismatch(place, f"lacks {name!r}", missing=name)
    return kind(**values)


def _decode_array(data: list[Any], place: Place) -> Any:
    try:
        array = np.array(data)
    except ValueError:
        raise Mismatch(place, "has rows of unequal length") from None
    if array.dtype.kind not in "if" or not np.isfinite(array).all():
        raise Mismatch(place, "holds something other than finite numbers")
    return array.astype(np.float64)
