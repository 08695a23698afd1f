"""`inspect`: a measurement or its error Jacobian in closed form."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from sympy import Expr, ImmutableMatrix, Symbol

from symcal.compiler.interpreter import Interpreter
from symcal.compiler.kernels import Program
from symcal.compiler.optimise import unlink
from symcal.compiler.symbolic import printing
from symcal.compiler.symbolic.closed_form import to_sympy
from symcal.errors import InputError, unknown
from symcal.loading import ModelOptions, describe
from symcal.runtime.base.formatting import Printable, figure, table
from symcal.runtime.kinematics.evaluator import Evaluator
from symcal.runtime.observability.rank import free_columns
from symcal.runtime.observability.task import task_effect

if TYPE_CHECKING:
    from symcal.loading import Source


@dataclass(frozen=True, repr=False, eq=False)
class ClosedForm(Printable):
    """A matrix in SymPy. Print it, or ask for `latex()` or `python()`.

    Attributes
    ----------
    matrix : ImmutableMatrix
        In plain symbols named after the joints, the parameters and the `definitions`.
    definitions : list of (Symbol, Expr)
        In order. A small model has none.
    rows, columns : tuple of str
        The measurement itself has no `columns`.
    effects : dict
        For each parameter among the columns, how far one prior sigma of it moves the tool: the
        root mean square over the workspace, in metres.
    """

    title: str
    matrix: ImmutableMatrix
    definitions: list[tuple[Symbol, Expr]]
    rows: tuple[str, ...]
    columns: tuple[str, ...]
    joints: tuple[Symbol, ...]
    parameters: tuple[Symbol, ...]
    effects: dict[str, float]

    def __str__(self) -> str:
        tidy = not self.definitions
        lines = (" = ".join(printing.text_of(pair, tidy)) for pair in self.definitions)
        entries = [printing.text_of(row, tidy) for row in self.matrix.tolist()]
        parts = self.title, "\n".join(lines), self._laid_out(entries), self.sparsity()
        return "\n\n".join(filter(None, parts))

    def _laid_out(self, entries: list[list[str]]) -> str:
        """As a grid if that fits a page's width, and else one entry a line."""
        rows = list(zip(self.rows, entries, strict=True))
        if not self.columns:
            return "\n".join(f"{row} = {entry}" for row, (entry,) in rows)
        header = ("", *self.columns)
        grid = table([header, *((row, *line) for row, line in rows)], "<" * len(header))
        if max(map(len, grid.splitlines())) <= 100:
            return grid
        return "\n".join(
            f"J[{row}, {column}] = {line[j]}"
            for j, column in enumerate(self.columns)
            for row, line in rows
            if line[j] != "0"
        )

    def sparsity(self) -> str:
        """Which entries are not zero, and each parameter's effect at the tool."""
        lines = [("", *self.rows, "mm per sigma at the tool")]
        for j, column in enumerate(self.columns):
            marks = ("." if entry == 0 else "#" for entry in self.matrix[:, j])
            effect = figure(1e3 * self.effects[column]) if column in self.effects else ""
            lines.append((column, *marks, effect))
        return table(lines) if self.columns else ""

    def latex(self) -> str:
        title, inputs = "J" if self.columns else "f", [*self.joints, *self.parameters]
        return printing.latex_of(title, self.definitions, self.matrix, inputs)

    def python(self) -> str:
        """Source code of `jacobian(q, p)` or `value(q, p)`, for one pose and all the parameters."""
        name = "jacobian" if self.columns else "value"
        return printing.python_of(name, self.definitions, self.matrix, self.joints, self.parameters)

    def _repr_mimebundle_(self, **_: Any) -> dict[str, str | None]:
        """Typesetting pages of definitions would stall a notebook, so a long form comes as text."""
        if len(self.definitions) <= 30:
            return {"text/plain": str(self), "text/latex": f"$${self.latex()}$$"}
        return {"text/plain": str(self)}

    _repr_html_ = None  # type: ignore[assignment]


def inspect(
    model: Source,
    kind: str | None = None,
    *,
    value: bool = False,
    rows: Sequence[str] | None = None,
    columns: Sequence[str] | None = None,
    general: bool = False,
    tip: str | None = None,
    base: str | None = None,
    instrument_link: str | None = None,
    convention: str | None = None,
    length_unit: str | None = None,
    angle_unit: str | None = None,
) -> ClosedForm:
    """The error Jacobian of a measurement in closed form. Nothing is compiled.

    Parameters
    ----------
    model, tip, base, instrument_link, convention, length_unit, angle_unit
        As for `load`.
    kind : str, optional
        By default, the model's first measurement.
    value : bool
        Give the measurement itself instead.
    rows, columns : names, optional
        A part of it. Columns are parameters or joints.
    general : bool
        Keep the parameters whose nominal value is zero. By default those errors are zero, as in
        a textbook; the other parameters stay symbols either way.

    Examples
    --------
    >>> import symcal
    >>> symcal.inspect("one_link").matrix
    Matrix([
    [-r*sin(theta), cos(theta)],
    [ r*cos(theta), sin(theta)]])
    """
    options = ModelOptions(tip, convention, length_unit, angle_unit, base, instrument_link)
    description = describe(model, options)[0]
    robot = Evaluator(description, Interpreter(description))
    measurement = robot.measurement(kind or robot.kinds[0])
    program = Program(description)
    kernel = program.kernel(robot.kinds.index(measurement.name), derivatives=not value)
    graph, variables = kernel.values[0].graph, (*robot.parameter_names, *robot.joint_names)

    row_names = measurement.columns if value else measurement.row_names
    chosen_rows = _places("row", rows, row_names)
    chosen = [] if value else _places("parameter or joint", columns, variables)
    if columns is None and not value:
        chosen = free_columns(robot, measurement.name, None).tolist()
    zero = graph.constant(0)
    if value:
        entries = [kernel.values[i] for i in chosen_rows]
    else:
        entries = [kernel.jacobian.get((j, i), zero) for i in chosen_rows for j in chosen]

    idle = [] if general else np.flatnonzero(robot.nominal == 0).tolist()
    labels = {
        name: program.nodes[i]
        for name, i in description.labels.items()
        if 0 <= i < len(program.nodes)
    }
    nodes = unlink([*entries, *labels.values()], {graph.leaf("parameter", i): zero for i in idle})
    joints = tuple(map(Symbol, robot.joint_names))
    parameters = tuple(map(Symbol, robot.parameter_names))
    definitions, expressions = to_sympy(
        nodes[: len(entries)],
        {"input": joints, "parameter": parameters},
        dict(zip(labels, nodes[len(entries) :], strict=True)),
    )
    title = f"{robot.name}: {'' if value else 'Jacobian of '}{measurement.name}"
    return ClosedForm(
        f"{title}, with the parameters of nominal value zero at zero" if idle else title,
        ImmutableMatrix(len(chosen_rows), len(chosen) or 1, expressions),
        definitions,
        tuple(row_names[i] for i in chosen_rows),
        tuple(variables[j] for j in chosen),
        joints,
        parameters,
        _effects(robot, [j for j in chosen if j < len(parameters)]),
    )


def _effects(robot: Evaluator, columns: list[int]) -> dict[str, float]:
    if not columns:
        return {}
    sizes = np.linalg.norm(task_effect(robot, None, np.array(columns), robot.nominal), axis=0)
    names = (robot.parameter_names[j] for j in columns)
    return dict(zip(names, sizes.round(14).tolist(), strict=True))


def _places(what: str, chosen: Sequence[str] | None, names: Sequence[str]) -> list[int]:
    wanted = names if chosen is None else [chosen] if isinstance(chosen, str) else chosen
    for name in wanted or [""]:
        if name not in names:
            raise InputError(unknown(what, name, names))
    return [names.index(name) for name in wanted]
