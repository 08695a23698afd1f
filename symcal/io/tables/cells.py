"""A file as rows of cells: find its delimiter, its header, its units row and its first data row."""

from __future__ import annotations

import csv
import io
import itertools
import re
import statistics
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from symcal.errors import InputError
from symcal.files import MEGABYTE, StrPath, read_bytes
from symcal.io import units
from symcal.io.encoding import decode
from symcal.io.tables import numerals
from symcal.runtime.base.arrays import Floats, Ints

MAX_SIZE = 400 * MEGABYTE
MAX_ROWS, MAX_COLUMNS, MAX_LINE = 2_000_000, 2_000, 100_000
_SAMPLE = 200  # rows from which the layout is judged
_BLOCK = 20_000
_COMMENT = re.compile(rf"\s*(?!{numerals.SPREADSHEET_ERROR})(?:#|//|%)+\s*")
_WORD = re.compile(r'"[^"]*"|[^\s"]+(?: [\[(][^\])]*[\])])?')

Record = tuple[int, list[str]]  # the line, and its cells


@dataclass(frozen=True)
class Column:
    index: int
    header: str  # as written; empty where the file has no header
    name: str  # without its unit
    unit: str | None

    def __str__(self) -> str:
        return repr(self.header[:60]) if self.header else f"column {self.index + 1}"


class RawTable:
    def __init__(
        self, path: StrPath, sheet: str | None = None, content: bytes | None = None
    ) -> None:
        self.source = str(path)
        content = read_bytes(path, MAX_SIZE) if content is None else content
        self._spaced = False  # then an empty cell shifts those after it
        if content.startswith(b"PK\x03\x04"):
            from symcal.io.tables.xlsx import read_sheet

            rows = read_sheet(content, self.source, sheet, MAX_ROWS, MAX_COLUMNS)
            self._records: Callable[[], Iterator[Record]] = lambda: iter(rows)
        else:
            self._records = self._text_records(content)
        sample = list(itertools.islice(self._filled(), _SAMPLE))
        self._first, header, stated = self._layout(sample)
        self._header = header
        self._marks = numerals.decimal_marks(
            cell for line, cells in sample[:60] if line >= self._first for cell in cells
        )
        self.has_header = any(header)
        self.columns = []
        for index, text in enumerate(header):
            name, unit = units.split_unit(text.removeprefix("'"))
            below = stated[index].strip("[](){} ") if index < len(stated) else ""
            self.columns.append(Column(index, text, name, unit or below.strip("-") or None))

    def read(
        self, numbers: Sequence[Column], texts: Sequence[Column] = ()
    ) -> tuple[Ints, Floats, list[list[str]]]:
        """Each data row's line, its `numbers` with NaN where empty, and each column of `texts`."""
        needed = max((column.index for column in [*numbers, *texts]), default=-1) + 1
        rows, lines, blocks = self._rows(needed), [], []
        words: list[list[str]] = [[] for _ in texts]
        while block := list(itertools.islice(rows, _BLOCK)):
            lines += [line for line, _ in block]
            values = [self._numbers(block, column) for column in numbers]
            blocks.append(np.array(values).reshape(len(numbers), len(block)).T)
            for found, column in zip(words, texts, strict=True):
                found += [cells[column.index].strip().removeprefix("'") for _, cells in block]
        return np.array(lines, np.intp), np.vstack(blocks), words

    def _numbers(self, block: list[Record], column: Column) -> list[float]:
        cells = [cells[column.index] for _, cells in block]
        joined = "".join(cells)
        try:  # nearly every file takes this way
            if self._marks == {","} and "." not in joined and "_" not in joined:
                return [float(cell.replace(",", ".")) for cell in cells]
            if "," not in self._marks and "_" not in joined:
                return list(map(float, cells))
        except ValueError:
            pass
        return [self._number(line, cells[column.index], column) for line, cells in block]

    def _number(self, line: int, cell: str, column: Column) -> float:
        found = numerals.parse_number(cell)
        if len({repr(value) for value in found.values()}) == 1:
            return next(iter(found.values()))
        if found and len(self._marks) == 1:
            return found[next(iter(self._marks))]
        problem = (
            "may have a decimal mark or a thousands mark; write all numbers with a decimal point"
            if found
            else "is not a number; correct it, or start the line with # to skip it"
        )
        raise InputError(f"{self.source}, line {line}, {column}: {cell.strip()[:40]!r} {problem}")

    def _rows(self, needed: int) -> Iterator[Record]:
        width, header = len(self.columns), _stripped(self._header)
        for line, cells in self._filled():
            if line < self._first or _is_comment(cells):
                continue
            if self.has_header and cells[0] == self._header[0] and _stripped(cells) == header:
                continue  # files that were joined repeat their header
            short = len(cells) < (width if self._spaced else needed)
            if short or (len(cells) > width and any(cell.strip() for cell in cells[width:])):
                raise InputError(
                    f"{self.source}, line {line}: {len(cells)} cells where the table has {width}; "
                    "correct it, or start the line with # to skip it"
                )
            yield line, cells

    def _filled(self) -> Iterator[Record]:
        return (record for record in self._records() if any(map(str.strip, record[1])))

    def _layout(self, sample: list[Record]) -> tuple[int, list[str], list[str]]:
        """The line at which the data starts, the header, and the units row."""
        plain = [(line, cells) for line, cells in sample if not _is_comment(cells)]
        counts = [sum(map(numerals.is_number, cells)) for _, cells in plain]
        if not any(counts):
            raise InputError(f"{self.source}: no row of numbers was found; is it the right file?")
        # Titles and metadata hold a number or two at most; data rows hold about as many as any.
        usual = statistics.median_high([count for count in counts if 2 * count > max(counts)])
        first = next(i for i, count in enumerate(counts) if 2 * count > usual)
        width = max(len(_stripped(cells)) for _, cells in plain[first : first + 20])
        if width > MAX_COLUMNS:
            raise InputError(f"{self.source}: past the limit of {MAX_COLUMNS} columns; drop some")

        above = [record for record in sample if record[0] < plain[first][0]]
        stated: list[str] = []
        start = plain[first][0]
        for line, given in sorted(above, key=lambda r: (_is_comment(r[1]), -r[0])):
            cells = _uncommented(given, self._spaced)
            named = [cell for cell in cells if cell and cell != "-"]
            if _is_comment(given) and (len(cells) != width or len(named) < width - 1):
                continue
            if named and 2 * sum(map(units.is_unit, named)) > len(named) and not stated:
                stated, start = cells, min(start, line + 1) if _is_comment(given) else line + 1
            elif any(map(numerals.is_number, named)) and len(given) >= width > 2:
                start = line  # a data row with gaps or slips, which must not be lost
            elif 2 * len(named) > width:
                return start, cells + [""] * (width - len(cells)) * (not self._spaced), stated
            elif len(named) > 3 and not self._spaced:
                raise InputError(
                    f"{self.source}, line {line}: {len(cells)} names over rows of {width} cells; "
                    "name every column, and use semicolons between decimal commas"
                )
        return start, [""] * width, stated

    def _text_records(self, content: bytes) -> Callable[[], Iterator[Record]]:
        if content.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError(
                f"{self.source}: an old or encrypted Excel file; save it as .xlsx or CSV"
            )
        if content.count(b"\n") > MAX_ROWS + _SAMPLE:
            raise InputError(f"{self.source}: past the limit of {MAX_ROWS:,} rows; thin it out")
        lines = decode(content[: 10 * MEGABYTE]).split("\n", 2 * _SAMPLE)[: 2 * _SAMPLE]
        if max(map(len, lines)) > MAX_LINE:
            raise InputError(
                f"{self.source}: a line is past the limit of {MAX_LINE:,} characters; "
                "is it a table with one row per line?"
            )
        head = "\n".join([x for x in lines if x.strip() and not _COMMENT.match(x)][:60])[:MAX_LINE]

        def coverage(delimiter: str) -> int:
            try:
                cells = [cell.strip() for _, row in _split(head, delimiter) for cell in row]
            except csv.Error:
                return 0
            return sum(len(cell) for cell in cells if numerals.is_number(cell))

        delimiter = max((each for each in ";\t,|" if each in head), key=coverage, default=" ")
        self._spaced = delimiter == " " or coverage(" ") > 1.2 * coverage(delimiter)
        text = decode(content)

        def records() -> Iterator[Record]:
            line = 0
            try:
                for line, cells in _split(text, " " if self._spaced else delimiter):
                    yield line, cells
            except csv.Error:
                raise InputError(
                    f"{self.source}, after line {line}: a quote is not closed, or this is not text"
                ) from None

        return records


def _split(text: str, delimiter: str) -> Iterator[Record]:
    lines = io.StringIO(text)
    if delimiter == " ":
        for number, line in enumerate(lines, start=1):
            yield number, [word.strip('"') for word in _WORD.findall(line[:MAX_LINE])]
        return
    # A lone quote in a comment must not swallow the rows below it.
    tame = (line.replace('"', "") if _COMMENT.match(line) else line for line in lines)
    reader = csv.reader(tame, delimiter=delimiter, skipinitialspace=True)
    previous = 0
    for cells in reader:
        if reader.line_num - previous > 20:
            raise csv.Error
        previous = reader.line_num
        yield previous, cells


def _is_comment(cells: list[str]) -> bool:
    return bool(_COMMENT.match(cells[0]))


def _stripped(cells: list[str]) -> list[str]:
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _uncommented(cells: list[str], spaced: bool) -> list[str]:
    """NumPy and others write the header as a comment."""
    mark = _COMMENT.match(cells[0])
    first = cells[0][mark.end() :] if mark else cells[0]
    return _stripped([first] * bool(first or not spaced) + cells[1:])
