"""Put a study's tables and plots into its page."""

from __future__ import annotations

import io
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from symcal.errors import InputError
from symcal.files import write_files


def require_draws(draws: int) -> None:
    if not 3 <= draws <= 100_000:
        raise InputError(f"--draws is from 3 to 100,000, not {draws}")


def markdown(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def panels(columns: int, rows: int = 1) -> tuple[Any, list[Any]]:
    """A figure and its axes. This needs no display, and leaves pyplot's state alone."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(max(4 * columns, 6), 3.1 * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
        each.grid(alpha=0.25)
    return figure, axes


def publish(folder: Path, name: str, tables: Mapping[str, str], plots: Mapping[str, Any]) -> str:
    """Renew the marked blocks of `name`.md, and append those that it lacks. Its prose stays."""
    page = folder / f"{name}.md"
    text = page.read_text(encoding="utf-8") if page.is_file() else f"# {name}\n"
    files: dict[Path, str | bytes] = {}
    blocks = dict(tables)
    for title, figure in plots.items():
        image, link = io.BytesIO(), f"images/{name}-{title.replace(' ', '-')}.png"
        figure.savefig(image, dpi=90, format="png", metadata={"Software": None})
        files[folder / link], blocks[title] = image.getvalue(), f"![{title}]({link})"
    for title, content in blocks.items():
        block = f"<!-- {title} -->\n{content}\n<!-- end -->"
        found = re.search(rf"<!-- {re.escape(title)} -->\n.*?<!-- end -->", text, re.DOTALL)
        text = text.replace(found[0], block) if found else f"{text}\n## {title}\n\n{block}\n"
    write_files({**files, page: text})
    return f"Wrote {page} and {len(plots)} plots"
