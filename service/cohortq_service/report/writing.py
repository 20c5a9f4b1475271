"""Writing a report, in the kind of file that its name calls for."""

import hashlib
import re
import zipfile
from contextlib import suppress
from pathlib import Path

from cohortq.errors import InputError
from cohortq_service.report.contents import Report

_WORD_MARK = b"Written by cohortq"  # a comment on the archive, which a word processor drops when it saves


def write_report(report: Report, path: Path, figures: Path | None = None, figure_kind: str = "svg") -> None:
    """`figures` is a folder that also gets each figure as a file."""
    kind = path.suffix.lower()
    if kind not in (".html", ".htm", ".docx", ".tex"):
        raise InputError(f"{path}: end the name in .html, .docx or .tex.")
    try:
        if kind in (".docx", ".tex") and path.exists() and not _is_untouched(path):
            raise InputError(
                f"{path} exists, and may be your own writing. Choose another name, or remove it."
            )
        if kind == ".docx":
            from cohortq_service.report.as_word import word_document

            path.write_bytes(word_document(report))
            with zipfile.ZipFile(path, "a") as archive:
                archive.comment = _WORD_MARK
        elif kind == ".tex":
            _write_latex(report, path)
        else:
            from cohortq_service.report.as_html import html_page

            path.write_text(html_page(report), encoding="utf-8")
        if figures is not None:
            figures.mkdir(parents=True, exist_ok=True)
            for name, picture in report.pictures.items():
                (figures / f"{name}.{figure_kind}").write_bytes(picture.rendered(figure_kind))
    except OSError as error:
        raise InputError(
            f"{error.filename} cannot be written ({error.strerror}). Choose another place."
        ) from None


def _write_latex(report: Report, path: Path) -> None:
    """LaTeX takes few letters in a file's name."""
    from cohortq_service.report.as_latex import latex_document

    folder = re.sub(r"[^A-Za-z0-9-]", "-", path.stem) + "-figures"
    files = {picture: f"{folder}/figure-{k}.pdf" for k, picture in enumerate(report.pictures.values(), 1)}
    text = latex_document(report.blocks(), files)
    path.write_text(text + _seal(text), encoding="utf-8", newline="\n")
    for picture, name in files.items():
        (path.parent / folder).mkdir(exist_ok=True)
        (path.parent / name).write_bytes(picture.rendered("pdf"))


def _seal(text: str) -> str:
    return f"% Written by cohortq: {hashlib.sha256(text.encode()).hexdigest()[:16]}\n"


def _is_untouched(path: Path) -> bool:
    """Whether it is a report just as cohortq wrote it. These are files that people go on to edit."""
    if path.suffix.lower() == ".tex":
        text, _, last_line = (
            path.read_text(encoding="utf-8", errors="replace").removesuffix("\n").rpartition("\n")
        )
        return _seal(text + "\n") == last_line + "\n"
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return archive.comment == _WORD_MARK
    return False
