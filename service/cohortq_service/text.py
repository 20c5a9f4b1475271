"""Tables and figures for a terminal."""

import math
from collections.abc import Sequence
from typing import Any


def aligned(header: Sequence[str], rows: Sequence[Sequence[str]], right: Sequence[str] = ()) -> str:
    """Plain text that is never cut to the window's width. Columns with nothing in them are left out."""
    kept = [k for k in range(len(header)) if not rows or any(row[k] for row in rows)]
    widths = {k: max(len(row[k]) for row in (header, *rows)) for k in kept}
    rule = ["-" * widths.get(k, 0) for k in range(len(header))]

    def line(row: Sequence[str]) -> str:
        cells = (row[k].rjust(widths[k]) if header[k] in right else row[k].ljust(widths[k]) for k in kept)
        return "".join(c if c.isprintable() else "?" for c in "  ".join(cells).rstrip())

    return "\n".join(map(line, (header, rule, *rows)))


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
