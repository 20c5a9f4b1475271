"""Tables and figures for a terminal."""

import math
import os
import textwrap
from collections.abc import Sequence
from functools import partial
from itertools import groupby
from typing import Any, TextIO

Rows = Sequence[Sequence[str]]


def terminal_width(stream: TextIO) -> int | None:
    """None for a file or a pipe, where a line may be of any length."""
    try:
        return os.get_terminal_size(stream.fileno()).columns or None
    except (OSError, ValueError):
        return None


def wrapped(text: str, width: int | None, indent: str = "  ") -> str:
    """Broken at spaces only."""
    if width is None:
        return text
    fill = partial(
        textwrap.fill, width=width, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )
    return "\n".join(line if len(line) <= width else fill(line) for line in text.split("\n"))


def aligned(header: Sequence[str], rows: Rows, right: Sequence[str] = (), width: int | None = None) -> str:
    """A table as plain text. Columns with nothing in them are left out.

    One that is wider than `width` gives up columns from the left, which become headings above their rows.
    So the terminal never has to break a line, as it would in the middle of a number.
    """
    kept = [k for k in range(len(header)) if not rows or any(row[k] for row in rows)]
    widths = {k: max(len(row[k]) for row in (header, *rows)) for k in kept}
    lifted: list[int] = []
    while width is not None and len(kept) > 1 and sum(widths[k] + 2 for k in kept) - 2 > width:
        lifted.append(kept.pop(0))

    def line(row: Sequence[str]) -> str:
        cells = (row[k].rjust(widths[k]) if header[k] in right else row[k].ljust(widths[k]) for k in kept)
        return "  ".join(cells).rstrip()

    lines = [line(header), line(["-" * widths.get(k, 0) for k in range(len(header))])]
    for heading, of_heading in groupby(
        rows, lambda row: ", ".join(f"{header[k]}: {row[k]}" for k in lifted if row[k])
    ):
        if lifted:
            lines += ["", *wrapped(heading, width).split("\n")]
        lines += map(line, of_heading)
    return "\n".join("".join(c if c.isprintable() else "?" for c in text) for text in lines)


def figure(value: Any) -> str:
    """Four decimals, unless that would hide a small number or stretch a large one."""
    if value is None or math.isnan(value):
        return ""
    if value and not 1e-4 <= abs(value) < 1e7:
        return f"{value:.2e}"
    return f"{value:.{4 if abs(value) < 100 else 1}f}"


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{math.ceil(seconds)} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"
