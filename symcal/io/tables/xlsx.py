"""The cells of one sheet of an .xlsx file, as text."""

from __future__ import annotations

import io
import warnings
import zipfile
from itertools import islice

from symcal.errors import InputError, listing, unknown
from symcal.files import MEGABYTE

MAX_UNPACKED = 300 * MEGABYTE


def read_sheet(
    content: bytes, source: str, name: str | None, max_rows: int, max_columns: int
) -> list[tuple[int, list[str]]]:
    """Rows with their numbers. Without a `name`, exactly one sheet may hold a table of numbers."""
    try:
        import openpyxl
    except ModuleNotFoundError:
        raise InputError(
            f"{source}: reading .xlsx needs openpyxl; install it, or save as CSV"
        ) from None
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED:
                raise InputError(
                    f"{source}: unpacks to more than the limit of {MAX_UNPACKED // MEGABYTE} MB; "
                    "save it as CSV"
                )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which do not matter here
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            if name is not None and name not in book.sheetnames:
                raise InputError(f"{source}: {unknown('sheet', name, book.sheetnames)}")
            tables = {}
            for sheet in book.worksheets:
                if name in (None, sheet.title):
                    sheet.reset_dimensions()  # some writers state them wrongly
                    rows = enumerate(islice(sheet.iter_rows(values_only=True), max_rows + 1), 1)
                    tables[sheet.title] = [(number, row[: max_columns + 1]) for number, row in rows]
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parts raise
        raise InputError(
            f"{source}: cannot be read as .xlsx ({type(error).__name__}); save it again, or as CSV"
        ) from None
    numeric = [
        title
        for title, rows in tables.items()
        if any(sum(isinstance(cell, int | float) for cell in row) > 1 for _, row in rows)
    ]
    if len(numeric) > 1:
        raise InputError(f"{source}: choose a sheet with --sheet: {listing(numeric)}")
    chosen = tables[numeric[0]] if numeric else next(iter(tables.values()), [])
    if len(chosen) > max_rows:
        raise InputError(f"{source}: past the limit of {max_rows:,} rows; thin it out")
    width = max((len(row) for _, row in chosen), default=0)
    return [
        (number, ["" if cell is None else str(cell) for cell in row] + [""] * (width - len(row)))
        for number, row in chosen
    ]
