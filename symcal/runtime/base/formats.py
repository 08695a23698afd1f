"""The versions of a stored format, and the chain of migrations from each to the next."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from symcal.errors import InputError
from symcal.runtime.base.serialization import damaged

Plain = dict[str, Any]


class Format:
    """`migrations[0]` takes format 1 to format 2, and so on. A released one is never changed."""

    def __init__(self, *migrations: Callable[[Plain], Plain]) -> None:
        self._migrations = migrations
        self.version = len(migrations) + 1

    def stamped(self, data: Plain) -> Plain:
        return {"format": self.version, **data}

    def upgraded(self, data: object, path: object) -> Plain:
        """The content of a file of any earlier version, as this version would store it."""
        version = data.get("format") if isinstance(data, dict) else None
        if not isinstance(data, dict) or type(version) is not int or version < 1:
            raise damaged(f"{path}:", "states no format number")
        if version > self.version:
            raise InputError(
                f"{path}: has format {version}, and this symcal reads up to format "
                f"{self.version}; upgrade symcal"
            )
        content = {key: value for key, value in data.items() if key != "format"}
        try:
            for migrate in self._migrations[version - 1 :]:
                content = migrate(content)
        except (LookupError, TypeError, AttributeError):
            raise damaged(f"{path}:", f"lacks a part of format {version}") from None
        return content


def renamed(data: Plain, **new_names: str) -> Plain:
    return {new_names.get(key, key): value for key, value in data.items()}
