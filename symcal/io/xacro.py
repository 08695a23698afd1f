"""Expand xacro to URDF with the xacro library, keeping its expressions to plain calculation."""

from __future__ import annotations

import types
from typing import Any
from unittest import mock

from symcal.errors import InputError
from symcal.io.xml import Document

# Through these, an expression could reach the interpreter's internals.
_REFLECTION = ("_", "gi_", "cr_", "ag_", "f_back", "f_builtins", "f_globals", "f_locals", "tb_")


def expand(content: bytes, source: str) -> bytes:
    try:
        import xacro
        import xacrodoc
    except ModuleNotFoundError:
        raise InputError(
            f"{source}: reading xacro needs xacrodoc; install it (symcal's extra `xacro`), "
            "or expand the file to a URDF first"
        ) from None
    Document(content, source)  # for its limits, and its refusal of entities
    try:
        xacrodoc.packages.walk_up_from(source)  # finds $(find package) without ROS
        with (
            mock.patch.object(xacro, "eval", _calculate, create=True),
            mock.patch.object(xacro.substitution_args, "eval", _calculate, create=True),
        ):
            return bytes(xacro.process_file(source).toprettyxml(indent="  ", encoding="utf-8"))
    except Exception as error:  # the library passes on whatever an expression raises
        reason = " ".join(str(error).split())[:300]
        raise InputError(f"{source}: xacro cannot expand it: {reason}") from None


def _calculate(expression: str | types.CodeType, names: dict[str, Any], local: Any = None) -> Any:
    """Stands in for xacro's own evaluation, which checks only the outermost names."""
    code = (
        compile(expression.strip(), "<xacro>", "eval")
        if isinstance(expression, str)
        else expression
    )
    pending = [code]
    while pending:
        part = pending.pop()
        pending += [x for x in part.co_consts if isinstance(x, types.CodeType)]
        for name in part.co_names:
            if name.startswith(_REFLECTION) or name in ("vars", "type", "mro", "format_map"):
                raise ValueError(f"{name!r} is not allowed in an expression")
    names["__builtins__"] = {}
    return eval(code, names, local)
