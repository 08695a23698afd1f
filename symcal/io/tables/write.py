"""Write a table as CSV."""

from __future__ import annotations

import csv
import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np


def table_text(columns: Sequence[str], rows: Any, comments: Sequence[str] = ()) -> str:
    """CSV at full precision. Text that a spreadsheet would run as a formula gets an apostrophe."""

    def cell(value: object) -> object:
        if isinstance(value, str) and value.lstrip().startswith(tuple("=+-@#%'")):
            return f"'{value}"
        return "" if isinstance(value, float) and math.isnan(value) else value

    text = io.StringIO()
    text.writelines(f"# {' '.join(comment.split())}\n" for comment in comments)
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(cell, columns))
    clean = isinstance(rows, np.ndarray) and not np.isnan(rows).any()
    listed = rows.tolist() if isinstance(rows, np.ndarray) else rows
    writer.writerows(listed if clean else ([cell(x) for x in row] for row in listed))
    return text.getvalue()
