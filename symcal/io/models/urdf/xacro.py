"""Expand xacro to URDF with the xacro library, calculating its expressions without running them."""

from __future__ import annotations

from typing import Any
from unittest import mock
from xml.dom import minidom

from symcal.errors import InputError
from symcal.files import read_bytes
from symcal.io.models.urdf.document import Document
from symcal.io.models.urdf.expressions import calculate


def expand(source: str, most_bytes: int) -> bytes:
    try:
        import xacro
        import xacrodoc
    except ModuleNotFoundError:
        raise InputError(
            f"{source}: reading xacro needs xacrodoc; install it (symcal's extra `xacro`), "
            "or expand the file to a URDF first"
        ) from None

    def parse(_: None, filename: str) -> Any:
        """Each file, included ones too, is decoded and held to the limits as a URDF is."""
        document = Document(read_bytes(filename, most_bytes), filename)
        return minidom.parseString(document.body.decode())

    try:
        xacrodoc.packages.walk_up_from(source)  # finds $(find package) without ROS
        with (
            mock.patch.object(xacro, "parse", parse),
            mock.patch.object(xacro, "safe_eval", calculate),
            mock.patch.object(xacro.substitution_args, "eval", _substitute, create=True),
            # Through these two, an expression could reach the interpreter's internals.
            mock.patch.dict(xacro._global_symbols["python"], type=None, vars=None),  # noqa: SLF001
        ):
            return bytes(xacro.process_file(source).toprettyxml(indent="  ", encoding="utf-8"))
    except Exception as error:  # the library passes on whatever an expression raises
        reason = " ".join(str(error).split())[:300]
        raise InputError(f"{source}: xacro cannot expand it: {reason}") from None


def _substitute(text: str, _: object, names: Any) -> Any:
    """Stands in for `eval` in $(eval ...)."""
    return calculate(text, names)
