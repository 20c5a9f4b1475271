"""A report as a LaTeX document, whose figures are PDF files in a folder beside it."""

from collections.abc import Iterator, Mapping

from cohortq_service.report.blocks import Block, Code, Folded, Heading, Items, Paragraph, Picture, Table
from cohortq_service.report.numbers import MINUS

_PREAMBLE = r"""% Compile with pdflatex, or with lualatex if any name has letters outside Western European ones.
\documentclass[a4paper]{article}
\usepackage{iftex}
\ifPDFTeX\usepackage[T1]{fontenc}\fi
\usepackage[margin=2cm]{geometry}
\usepackage{lmodern,array,booktabs,longtable,graphicx,float}
\setlength{\parindent}{0pt}
\setlength{\parskip}{6pt}
\setlength{\tabcolsep}{3pt}
\setlength{\LTcapwidth}{\linewidth}
\sloppy
\begin{document}
"""
_ESCAPES = str.maketrans(
    {letter: "\\" + letter for letter in "&%$#{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "_": r"\_\allowbreak{}",
    }
    | {
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",
        "`": r"\textasciigrave{}",
    }
    | {MINUS: "$-$", "∞": r"$\infty$", "ψ": r"$\psi$", "≤": r"$\leq$", "≥": r"$\geq$", "μ": r"$\mu$"}
    | dict.fromkeys(map(chr, (*range(32), 127)), " ")
)
_HEADINGS = {1: r"{\LARGE\bfseries ", 2: r"\section*{", 3: r"\subsection*{"}
_TEXT_INCHES = 6.6


def latex_document(blocks: list[Block], figure_files: Mapping[Picture, str]) -> str:
    lines = [line for block in blocks for line in (*_written(block, figure_files), "")]
    return _PREAMBLE + "\n".join(lines) + "\\end{document}\n"


def _text(text: str) -> str:
    return text.translate(_ESCAPES)


def _written(block: Block, figure_files: Mapping[Picture, str]) -> Iterator[str]:
    match block:
        case Heading(text, level):
            yield _HEADINGS[level] + _text(text) + "}"
        case Paragraph(text, style):
            yield rf"\textbf{{{_text(text)}}}" if style == "warning" else _text(text)
        case Items(lines, style):
            kind = "enumerate" if style == "references" else "itemize"
            yield from (
                rf"\begin{{{kind}}}",
                *(rf"\item {_text(line)}" for line in lines),
                rf"\end{{{kind}}}",
            )
        case Table():
            yield from _table(block)
        case Picture():
            width = min(1.0, block.figure.get_figwidth() / _TEXT_INCHES)
            yield r"\begin{figure}[H]\centering"
            size = rf"width={width:.2f}\linewidth,height=0.9\textheight,keepaspectratio"
            yield rf"\includegraphics[{size}]{{{figure_files[block]}}}"
            yield rf"\caption{{{_text(block.caption)}.}}\end{{figure}}"
        case Code(text):  # not verbatim, which a user's text could end
            yield r"{\ttfamily\footnotesize\raggedright\setlength{\parskip}{0pt}"
            for line in text.splitlines():
                yield rf"\hspace*{{{(len(line) - len(line.lstrip())) / 2}em}}{_text(line.lstrip())}\par"
            yield "}"
        case Folded(_, content):
            yield from _written(content, figure_files)


def _table(block: Table) -> Iterator[str]:
    columns = "".join(
        rf">{{\ragged{'left' if numeric else 'right'}\arraybackslash}}p{{\dimexpr{share:.3f}\linewidth-7pt}}"
        for (_, numeric), share in zip(block.columns, block.shares_of_width(), strict=True)
    )
    headings = " & ".join(_text(heading) for heading, _ in block.columns)
    yield rf"{{\footnotesize\begin{{longtable}}{{{columns}}}"
    yield rf"\caption{{{_text(block.caption)}.}}\\"
    yield from (rf"\toprule {headings} \\ \midrule \end{head}" for head in ("firsthead", "head"))
    yield from (" & ".join(map(_text, row)) + r" \\" for row in block.rows)
    yield rf"\bottomrule\end{{longtable}}{_text(block.footnote)}\par}}"
