"""What a report is made of, whichever kind of file it goes into. All text is plain: each writer escapes it."""

import io
from collections.abc import Sequence
from dataclasses import dataclass

import matplotlib
from matplotlib.figure import Figure

from cohortq_service.report.drawing import SETTINGS

_LETTERS_A_LINE = 100
_PADDING = 4  # letters


@dataclass(frozen=True)
class Heading:
    text: str
    level: int = 2


@dataclass(frozen=True)
class Paragraph:
    text: str
    style: str = ""  # or "quiet", or "warning"


@dataclass(frozen=True)
class Items:
    lines: Sequence[str]
    style: str = ""  # or "information", or "references", which are numbered


@dataclass(frozen=True)
class Table:
    caption: str
    columns: Sequence[tuple[str, bool]]  # each one's heading, and whether it holds numbers
    rows: Sequence[Sequence[str]]
    footnote: str = ""

    def without_empty_columns(self) -> "Table":
        kept = [k for k in range(len(self.columns)) if any(row[k] for row in self.rows)]
        rows = [[row[k] for k in kept] for row in self.rows]
        return Table(self.caption, [self.columns[k] for k in kept], rows, self.footnote)

    def shares_of_width(self) -> list[float]:
        """For a page. A number or a word is never broken, and text wraps in what room is left."""
        needed = []
        wanted = []
        for k, (heading, numeric) in enumerate(self.columns):
            cells = [row[k] for row in self.rows]
            unbroken = cells if numeric else " ".join(cells).split()
            needed.append(_PADDING + min(max(map(len, [*unbroken, *heading.split()]), default=0), 30))
            wanted.append(max(needed[-1], _PADDING + max(map(len, cells))))
        room = max(_LETTERS_A_LINE - sum(needed), 0)
        granted = min(1.0, room / max(sum(wanted) - sum(needed), 1))
        widths = [least + granted * (most - least) for least, most in zip(needed, wanted, strict=True)]
        return [width / max(sum(widths), _LETTERS_A_LINE) for width in widths]


@dataclass(frozen=True)
class Picture:
    analysis: str
    name: str
    caption: str
    figure: Figure

    def rendered(self, kind: str) -> bytes:
        buffer = io.BytesIO()
        with matplotlib.rc_context(SETTINGS):
            self.figure.savefig(
                buffer, format=kind, dpi=200, metadata={"Date": None} if kind == "svg" else None
            )
        return buffer.getvalue()


@dataclass(frozen=True)
class Code:
    text: str


@dataclass(frozen=True)
class Folded:
    """What a web page shows on request. On paper it is simply there."""

    summary: str
    content: Table | Code
    is_open: bool = False


Block = Heading | Paragraph | Items | Table | Picture | Code | Folded
