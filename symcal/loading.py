"""`load` joins the layers. It imports the model and the compiler only if it must compile."""

from __future__ import annotations

import importlib.util
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from symcal import robots
from symcal.compiler.backends import find_kernels
from symcal.errors import InputError, SymcalError, listing, unknown
from symcal.files import MEGABYTE, StrPath, read_bytes, resource
from symcal.runtime.description.dh import DHTable
from symcal.runtime.description.schema import Description, Joint
from symcal.runtime.description.tree import KinematicTree
from symcal.runtime.kinematics.interface import evaluator_of
from symcal.runtime.robot import Robot
from symcal.store import cache, package

if TYPE_CHECKING:
    from symcal.model import Model

    Source = StrPath | Model | Robot

MAX_MODEL = 20 * MEGABYTE
Parsed = DHTable | tuple[str, list[Joint], KinematicTree]


class ModelOptions(NamedTuple):
    """How to read a model file. `load` explains each."""

    tip: str | None = None
    convention: str | None = None
    length_unit: str | None = None
    angle_unit: str | None = None
    base: str | None = None
    instrument_link: str | None = None


def load(
    model: Source,
    *,
    tip: str | None = None,
    base: str | None = None,
    instrument_link: str | None = None,
    convention: str | None = None,
    length_unit: str | None = None,
    angle_unit: str | None = None,
) -> Robot:
    """Load a robot, compiling its kernels unless they are built in or cached.

    Parameters
    ----------
    model : str, path or Model
        A built-in name, a `.py` model, a URDF or xacro, a DH table, a Universal Robots
        kinematics YAML, or a compiled package's folder.
    tip : str, optional
        For a URDF, the link that carries the tool, or whatever else the instrument sees.
    base : str, optional
        For a URDF, the link where the chain starts. The default is the root.
    instrument_link : str, optional
        For a URDF, the link that carries the instrument. The default is the base. With this,
        `tip` defaults to the base.
    convention : {"dh", "mdh"}, optional
        For a DH table. The default is standard DH, unless the file says otherwise.
    length_unit, angle_unit : str, optional
        For the columns of a DH table that state no unit.

    Examples
    --------
    >>> import symcal
    >>> robot = symcal.load("medrue")
    >>> values, jacobian = robot.linearize("wrench", robot.sample(100))
    >>> jacobian.shape
    (100, 6, 46)
    """
    options = ModelOptions(tip, convention, length_unit, angle_unit, base, instrument_link)
    if isinstance(model, Robot):
        _require_no_links(model.name, options)
        return model
    description, folder = describe(model, options, building=True)
    return Robot(description, find_kernels(description, folder))


def describe(
    model: Source, options: ModelOptions | None = None, building: bool = False
) -> tuple[Description, Path | None]:
    """A model as plain data, and the package that holds its kernels if there is one.

    `building` says that its kernels will be wanted next.
    """
    options = options or ModelOptions()
    if not (isinstance(model, str | os.PathLike) and _may_be_urdf(Path(model))):
        _require_no_links(getattr(model, "name", model), options)
    if isinstance(model, Robot):
        return evaluator_of(model).description, None
    if not isinstance(model, str | os.PathLike):
        return _lowered(model), None
    path = resource("generated") / str(model) if model in robots.NAMES else Path(model)
    if (path / package.DESCRIPTION).is_file():
        return package.read_description(path / package.DESCRIPTION), path.absolute()
    if not path.suffix and not path.is_file():
        raise InputError(
            f"{model}: no such file, and {unknown('built-in robot', model, robots.NAMES)}"
        )
    content = read_bytes(path, MAX_MODEL)
    if path.suffix.lower() == ".py":
        return _lowered(_run_model_file(path)), None

    if path.suffix.lower() == ".xacro":
        from symcal.io.models.urdf.xacro import expand

        content = expand(str(path), MAX_MODEL)

    def make(draft: Path) -> None:
        parsed = _parse(path, content, options)  # first, so that a bad file fails at once
        if building:
            from symcal.compiler.c.build import start_binding

            start_binding()
        description = _lowered(_declare(path, parsed))
        (draft / package.DESCRIPTION).write_text(package.serialise(description))

    key = cache.source_key(content, repr((path.name, options)))
    try:
        return package.read_description(cache.entry(key, make) / package.DESCRIPTION), None
    except InputError:
        if not cache.find(key).exists():
            raise
        cache.discard(key)  # it is the entry that is damaged, not the user's file
        return package.read_description(cache.entry(key, make) / package.DESCRIPTION), None


def _may_be_urdf(path: Path) -> bool:
    return path.suffix.lower() != ".py" and str(path) not in robots.NAMES and not path.is_dir()


def _require_no_links(model: object, options: ModelOptions) -> None:
    if options.base is not None or options.instrument_link is not None:
        raise InputError(
            f"{model}: --base and --instrument-link name links of a URDF; give one, or drop them"
        )


def _require_sympy() -> None:
    if importlib.util.find_spec("sympy") is None:
        raise InputError("compiling a model needs SymPy: install it, or import a compiled package")


def _lowered(model: object) -> Description:
    _require_sympy()
    from symcal.compiler.describe import describe
    from symcal.model import Model

    if not isinstance(model, Model):
        raise InputError(f"expected a robot's name, a file or a Model, not {type(model).__name__}")
    return describe(model)


def _parse(path: Path, content: bytes, options: ModelOptions) -> Parsed:
    from symcal.io.encoding import decode
    from symcal.io.models.dh_table import read_dh
    from symcal.io.models.ur_yaml import read_ur_yaml
    from symcal.io.models.urdf.read import Ends, read_urdf

    suffix = path.suffix.lower()
    is_yaml = suffix in (".yaml", ".yml")
    if suffix == ".urdf" or (not is_yaml and decode(content[:4096]).lstrip().startswith("<")):
        return read_urdf(
            content, str(path), Ends(options.tip, options.base, options.instrument_link)
        )
    _require_no_links(path, options)
    if is_yaml:
        return read_ur_yaml(content, str(path))
    return read_dh(content, str(path), options.convention, options.length_unit, options.angle_unit)


def _declare(path: Path, parsed: Parsed) -> Model:
    _require_sympy()
    from symcal.model.dh import DHModel
    from symcal.model.tree import from_tree

    if isinstance(parsed, DHTable):
        return DHModel(path.stem, parsed.links, parsed.convention)
    return from_tree(*parsed)


def _run_model_file(path: Path) -> Model:
    """The `model` that a Python file defines, or its only Model."""
    import runpy
    import traceback

    _require_sympy()
    from symcal.model import Model

    sys.path.insert(0, folder := str(path.absolute().parent))  # as when it is run as a script
    try:
        names = runpy.run_path(str(path), run_name="symcal_model")
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        line = lines[-1] if lines else getattr(error, "lineno", "?")
        kind = "" if isinstance(error, SymcalError) else f"{type(error).__name__}: "
        raise InputError(f"{path}, line {line}: {kind}{error}") from error
    finally:
        sys.path.remove(folder)
    models = {name: value for name, value in names.items() if isinstance(value, Model)}
    if "model" not in models and len(models) != 1:
        found = f"it has {listing(models)}" if models else "it has none"
        raise InputError(f"{path}: define one symcal Model named `model`; {found}")
    return models.get("model") or next(iter(models.values()))
