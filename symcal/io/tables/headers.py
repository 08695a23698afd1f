"""Which column of a table plays which role. A role is a column's name in a clean file."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from symcal.errors import InputError, listing, unknown
from symcal.io import units
from symcal.io.tables.cells import Column, RawTable

_JOINT_STEMS = ("q", "j", "joint", "axis", "theta")
_OTHER_NAMES = {
    "temperature": ("temp",),
    "time": ("timestamp", "stamp"),
    **{f"q{axis}": (f"quat{axis}", f"quaternion{axis}") for axis in "xyzw"},
    **{f"t{axis}": (f"m{axis}",) for axis in "xyz"},
}
_MEASURED = re.compile(r"meas|actual|real|track|mocap|observ")


def plain(name: str) -> str:
    """A name without case, spaces or punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


@dataclass(frozen=True)
class ColumnRef:
    grid: RawTable
    column: Column

    def in_unit(self, unit: str | None) -> ColumnRef:
        return replace(self, column=replace(self.column, unit=unit or self.column.unit))


class Columns:
    """The columns of one table, or of several that are matched by row."""

    def __init__(self, grids: Sequence[RawTable]) -> None:
        self.grids = grids
        self.source = " + ".join(grid.source for grid in grids)
        self._all = [ColumnRef(grid, column) for grid in grids for column in grid.columns]
        self._assigned: dict[str, ColumnRef] = {}

    @property
    def unnamed(self) -> list[ColumnRef]:
        """The columns of files without a header that have no role yet."""
        free = _without(self._all, self._assigned.values())
        return [x for x in free if not (x.grid.has_header or x.column.header)]

    def assign(self, role: str, found: ColumnRef) -> None:
        self._assigned[role] = found

    def reserve(self, taken: Sequence[ColumnRef]) -> None:
        """Keep these columns from every role that is looked for later."""
        self._all = _without(self._all, taken)

    def set_header(self, found: ColumnRef, header: str) -> None:
        name, unit = units.split_unit(header)
        column = Column(found.column.index, header.strip() or "_", name, unit or found.column.unit)
        self._all[self._all.index(found)] = ColumnRef(found.grid, column)

    def has_header(self, header: str) -> bool:
        return any(x.column.header == header.strip() for x in self._all)

    def named(self, given: str) -> ColumnRef:
        """The column that a user names, by its header or its number, perhaps with a unit."""
        if len(exact := [x for x in self._all if x.column.header == given.strip()]) == 1:
            return exact[0]
        name, unit = units.split_unit(given)
        found = self.headed(name)
        number = int(name) if name.isdecimal() and len(name) < 6 else 0
        if found is None and 1 <= number <= len(self._all):
            found = self._all[number - 1]
        if found is None:
            headers = [x.column.header for x in self._all if x.column.header]
            if not headers:
                raise InputError(f"{self.source}: without a header, number the columns")
            raise InputError(f"{self.source}: {unknown('column', name, headers)}")
        return found.in_unit(unit)

    def find(self, role: str) -> ColumnRef | None:
        if role in self._assigned:
            return self._assigned[role]
        candidates = (self.headed(name) for name in (role, *_OTHER_NAMES.get(role, ())))
        return next(filter(None, candidates), None)

    def assigned(self, role: str) -> ColumnRef | None:
        return self._assigned.get(role)

    def find_all(self, roles: Sequence[str]) -> list[ColumnRef] | None:
        found = [self.find(role) for role in roles]
        return None if None in found else [x for x in found if x]

    def numbered_joints(self, names: Sequence[str]) -> list[ColumnRef] | None:
        """From 1 or from 0."""
        for stem in _JOINT_STEMS:
            first = 0 if self.find(f"{stem}0") else 1
            numbered = [f"{stem}{first + i}" for i in range(len(names) + 1)]
            found = self.find_all(numbered[:-1])
            if found and self.find(numbered[-1]):
                raise InputError(
                    f"{self.source}: has a column {numbered[-1]}, but the robot has {len(names)} "
                    f"joints ({listing(names)}); check --tip, or name the columns after the joints"
                )
            if found:
                return found
        return None

    def triples(self) -> list[list[str]]:
        """Sets of three headers that differ only in x, y and z, such as goal_x, goal_y, goal_z."""
        by_name = {x.column.name.casefold(): x.column.name for x in self._all}
        sets = []
        for name in by_name:
            for match in re.finditer(r"(?<![a-z])x(?![a-z])|^x|x$", name):
                three = [name[: match.start()] + axis + name[match.end() :] for axis in "xyz"]
                if all(each in by_name for each in three) and not re.search("sigma|std", name):
                    sets.append([by_name[each] for each in three])
        return sets

    def rival_of_xyz(self) -> list[str] | None:
        """Columns that call themselves measured, beside which plain x, y, z may be commanded."""
        return next((x for x in self.triples() if _MEASURED.search(x[0].casefold())), None)

    def headed(self, name: str, but: Sequence[ColumnRef] = ()) -> ColumnRef | None:
        """The column of this very name, or else of this name in any case and punctuation."""
        for key in (str.strip, plain):
            matches = [
                x
                for x in _without(self._all, but)
                if key(name)
                and key(name) in (key(x.column.name), key(x.column.header.removeprefix("'")))
            ]
            if len(matches) > 1:
                places = listing(x.column.index + 1 for x in matches)
                raise InputError(
                    f"{self.source}: columns {places} are all called {name!r}; rename one, or "
                    "choose by number with --columns"
                )
            if matches:
                return matches[0]
        return None


def _without(columns: Iterable[ColumnRef], others: Iterable[ColumnRef]) -> list[ColumnRef]:
    taken = {(id(x.grid), x.column.index) for x in others}
    return [x for x in columns if (id(x.grid), x.column.index) not in taken]
