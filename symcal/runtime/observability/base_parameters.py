"""The base parameters as formulas: sums of errors that a measurement sees only together.

Where the dropped columns of a Jacobian are its kept ones times C, the readings depend on the errors
only through x_kept + C x_dropped. An entry of C is often a function of the robot's lengths. It is
recognised by stretching one length at a time, as a product of powers or as a sum, and the formula
stands only if it also holds with all of them stretched at once. Otherwise it stays a number.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np

from symcal.runtime.base.arrays import Floats, Ints
from symcal.runtime.base.linalg import qr_r
from symcal.runtime.description.schema import Description
from symcal.runtime.observability.rank import spread_out, stacked_jacobian
from symcal.runtime.problem.residuals import Problem

Merged = tuple[tuple[str, str], ...]  # parameters, each with the sum for which it stands

_NO_SHARE = 1e-6  # a kept column with a smaller part in a dropped one is there by rounding
_STRETCH = 0.01  # far above rounding, and leaves most poses within reach
_STILL_DEPENDENT = 1e-5  # of a column: above what dropping the shares of rounding leaves
_PARALLEL = 1e-5  # rad: files write half a turn as 3.1416
_AGREES = 1e-7  # relatively: far below the 1e-4 by which a stretch shows a wrong formula


def shares_of(matrix: Floats, kept: Ints, dropped: Ints) -> Floats:
    """C, for some columns of `matrix`."""
    if not len(dropped):
        return np.zeros((len(kept), 0))
    shares = np.linalg.pinv(matrix[:, kept], rcond=0) @ matrix[:, dropped]
    weights = np.abs(shares) * np.linalg.norm(matrix[:, kept], axis=0)[:, None]
    return np.where(weights > _NO_SHARE * weights.max(axis=0), shares, 0)


def base_parameters(problem: Problem, values: Floats, kept: Ints, dropped: Ints) -> tuple[str, ...]:
    """One formula for each kept parameter that absorbs others. `problem` has one table."""
    if not len(dropped):
        return ()
    parameters, measurement = problem.parameters, problem.tables[0].measurement
    columns, sigma = np.concatenate([kept, dropped]), np.array([x.sigma for x in parameters])
    tables = spread_out(problem, values)
    # A stretched robot touches at other poses, which are soon found from these.
    touching = Problem.planned(problem.robot, measurement.name, tables[0].poses.q, None)

    def shares(stretch: Floats | float) -> Floats:
        """In SI. A column that no longer depends on the kept ones has NaN."""
        at = values * stretch
        poses = spread_out(touching, at) if measurement.is_contact else tables
        matrix = qr_r(stacked_jacobian(problem, poses, at, columns))
        first, second = np.split(np.arange(len(columns)), [len(kept)])
        scaled = shares_of(matrix, first, second)
        misfit = np.linalg.norm(matrix[:, first] @ scaled - matrix[:, second], axis=0)
        holds = misfit < _STILL_DEPENDENT * np.linalg.norm(matrix[:, second], axis=0)
        return np.where(holds, scaled, np.nan) * sigma[kept, None] / sigma[dropped]

    lengths = [i for i in measurement.parameters if parameters[i].unit == "m" and values[i]]
    alone = 1 + _STRETCH * np.eye(len(values))[lengths]
    nominal = shares(1)
    stretched = np.reshape([shares(each) for each in alone], (len(lengths), *nominal.shape))
    # A length on whose very value a dependence rests, like one of two equal ones, stays a number.
    free = np.isfinite(stretched).all(axis=(1, 2))
    lengths, stretched = np.array(lengths, np.intp)[free], stretched[free]
    together = np.ones(len(values))
    together[lengths] += _STRETCH * np.cos(np.arange(len(lengths)))
    check, names = shares(together), [parameters[i].name for i in lengths]

    formulas = []
    for k in np.argsort(kept):
        terms = {kept[k]: (1.0, "")}  # by parameter: its coefficient, as a number times a formula
        for d in np.flatnonzero(np.nan_to_num(nominal[k])):
            trials = nominal[k, d], stretched[:, k, d], check[k, d]
            terms[dropped[d]] = _recognised(*trials, names, values[lengths], together[lengths])
        if len(terms) > 1:
            order = sorted(terms, key=lambda i: (not _is_one(*terms[i]), i))
            formulas.append(_sum((*terms[i], parameters[i].name) for i in order))
    return tuple(formulas)


def formulas_of(kept: Sequence[str], absorbed: Mapping[str, Mapping[str, float]]) -> list[str]:
    """The same in numbers, from the shares of each absorbed parameter."""
    formulas = []
    for name in kept:
        terms = [(shares[name], "", other) for other, shares in absorbed.items() if name in shares]
        if terms:
            formulas.append(_sum([(1, "", name), *terms]))
    return formulas


def merged_offsets(description: Description, names: Collection[str]) -> Merged:
    """Along parallel axes, the model of a DH table has one d for all: those among `names`."""
    if description.dh is None:
        return ()
    links, standard = description.dh.links, description.dh.convention == "dh"
    offsets = [f"d{i}" for i, _ in enumerate(links, start=links[0].type != "fixed")]
    rows = list(zip(offsets, links, strict=True))
    declared, sums = {x.name for x in description.parameters}, {}
    waiting: list[tuple[float, str, str]] = []
    # A standard row's twist comes after its d, and a modified row's before.
    for offset, link in rows if standard else rows[::-1]:
        if offset in declared:
            if waiting and offset in names:
                terms = [*waiting, (1.0, "", offset)]
                sums[offset] = _sum(terms if standard else terms[::-1])
            waiting = []
        elif math.hypot(math.sin(link.alpha), link.beta) < _PARALLEL:
            sense = round(math.cos(link.alpha))
            waiting = [(sense * sign, "", name) for sign, _, name in [*waiting, (1, "", offset)]]
        else:
            waiting = []
    return tuple(sums.items())


def listed(formulas: Sequence[str], merged: Merged) -> str:
    lines = [*formulas, *(f"{total}, for which {name} stands" for name, total in merged)]
    note = " (lengths in parentheses are values, not errors)" if "(" in "".join(formulas) else ""
    return "\n  ".join([f"These act only together{note}:", *lines]) if lines else ""


def _recognised(
    share: float, stretched: Floats, check: float, names: list[str], values: Floats, by: Floats
) -> tuple[float, str]:
    """A number and a formula of lengths, whose product is `share`.

    It became `stretched` as each length was stretched alone, and `check` as all were, `by` so much.
    """
    slopes = (stretched - share) / (_STRETCH * values)
    slopes[np.abs(slopes * values) < _AGREES * abs(share)] = 0
    powers = np.round(slopes * values / share)
    if abs(share * np.prod(by**powers) - check) < _AGREES * abs(share):
        return share / np.prod(values**powers), _product(names, powers)
    if abs(share + slopes @ (values * (by - 1)) - check) < _AGREES * abs(share):
        terms = [(slope, "", name) for slope, name in zip(slopes, names, strict=True) if slope]
        rest = share - slopes @ values
        sign = np.sign(terms[0][0])
        terms += [(rest, "", "")] if abs(rest) > _AGREES * abs(share) else []
        return sign, _sum((sign * number, "", name) for number, _, name in terms)
    return share, ""


def _is_one(number: float, formula: str) -> bool:
    return not formula and abs(number - 1) < _NO_SHARE


def _product(names: Sequence[str], powers: Floats) -> str:
    def factors(sign: int) -> list[str]:
        raised = zip(names, sign * powers, strict=True)
        return [name if n == 1 else f"{name}**{n:.0f}" for name, n in raised if n > 0]

    return "/".join(["*".join(factors(1)) or "1", *factors(-1)]) if powers.any() else ""


def _sum(terms: Iterable[tuple[float, str, str]]) -> str:
    """Each term is a number, a formula of lengths and a name. The last two may be empty."""
    text = ""
    for number, formula, name in terms:
        size = f"{abs(number):.4g}"
        factors = ["" if size == "1" else size, formula and f"({formula})", name]
        text += (" - " if number < 0 else " + ") + ("*".join(filter(None, factors)) or "1")
    return text.removeprefix(" + ") if text.startswith(" + ") else "-" + text.removeprefix(" - ")
