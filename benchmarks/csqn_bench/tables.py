"""Tables as Markdown and CSV, in which text stays text."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Mapping, Sequence

Cell = str | int | float | None


def escape(text: object) -> str:
    """For Markdown: no markup, no HTML, and no end of a cell or line."""
    return re.sub(r"([\\`*_\[\]<>|&!#~$])", r"\\\1", " ".join(str(text).split()))


def markdown(rows: Sequence[Mapping[str, Cell]]) -> str:
    """Padded, so that it reads in a terminal too."""
    names = list(dict.fromkeys(name for row in rows for name in row))
    cells = [names] + [
        ["" if row.get(n) is None else escape(row[n]) for n in names] for row in rows
    ]
    widths = [max(3, *(len(line[i]) for line in cells)) for i in range(len(names))]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in cells)


def comma_separated(rows: Sequence[Mapping[str, Cell]]) -> str:
    """A leading apostrophe keeps a spreadsheet from running a text as a formula."""

    def inert(cell: Cell) -> Cell:
        if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")):
            return "'" + cell
        return round(cell, 4) if isinstance(cell, float) else cell

    stream = io.StringIO()
    writer = csv.DictWriter(stream, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows({name: inert(cell) for name, cell in row.items()} for row in rows)
    return stream.getvalue()
