"""A report as a Word document, whose tables are Word's own."""

import io
import re
from itertools import count
from typing import Any

import docx
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Inches, Pt

from cohortq_service.report.blocks import Block, Code, Folded, Heading, Items, Paragraph, Picture, Table
from cohortq_service.report.contents import Report

_TEXT_INCHES = 6.7
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def word_document(report: Report) -> bytes:
    writer = _Writer(report.title)
    for block in report.blocks():
        writer.add(block)
    buffer = io.BytesIO()
    writer.document.save(buffer)
    return buffer.getvalue()


def _clean(text: str) -> str:
    return _NOT_IN_XML.sub(" ", text)


def _element(name: str, **attributes: str) -> Any:
    return OxmlElement(f"w:{name}", {qn(f"w:{key}"): value for key, value in attributes.items()})


class _Writer:
    def __init__(self, title: str) -> None:
        self.document = docx.Document()
        self._tables = count(1)
        self._figures = count(1)
        properties = self.document.core_properties
        properties.title = _clean(title)
        properties.author = properties.comments = ""
        (section,) = self.document.sections
        section.left_margin = section.right_margin = Inches(0.9)

    def add(self, block: Block) -> None:
        match block:
            case Heading(text, level):
                self.document.add_heading(_clean(text), level - 1)
            case Paragraph(text, style):
                self.document.add_paragraph().add_run(_clean(text)).bold = style == "warning"
            case Items(lines, style):
                for line in lines:
                    self.document.add_paragraph(
                        _clean(line), "List Number" if style == "references" else "List Bullet"
                    )
            case Table():
                self._table(block)
            case Picture():
                self._caption(f"Figure {next(self._figures)}. {block.caption}.")
                width = Inches(min(_TEXT_INCHES, block.figure.get_figwidth()))
                self.document.add_picture(io.BytesIO(block.rendered("png")), width=width)
            case Code(text):
                self._small(self.document.add_paragraph(), text).font.name = "Consolas"
            case Folded(summary, content):
                if isinstance(content, Code):
                    self._caption(summary)
                self.add(content)

    def _caption(self, text: str) -> None:
        self.document.add_paragraph(_clean(text), "Caption").paragraph_format.keep_with_next = True

    def _small(self, paragraph: Any, text: str) -> Any:
        run = paragraph.add_run(_clean(text))
        run.font.size = Pt(8)
        return run

    def _table(self, block: Table) -> None:
        """Ruled as journals rule them: above and below, and under the headings, which repeat on each page."""
        self._caption(f"Table {next(self._tables)}. {block.caption}.")
        table: Any = self.document.add_table(0, len(block.columns))
        table.autofit = False
        margins = _element("tblCellMar")
        margins.extend(_element(side, w="50", type="dxa") for side in ("left", "right"))
        table._tbl.tblPr.find(qn("w:tblLook")).addprevious(margins)
        for column, share in zip(table.columns, block.shares_of_width(), strict=True):
            column.width = Inches(share * _TEXT_INCHES)
        for k, texts in enumerate([[heading for heading, _ in block.columns], *block.rows]):
            row = table.add_row()
            row._tr.get_or_add_trPr().append(_element("tblHeader" if k == 0 else "cantSplit"))
            sides = ["top"] * (k == 0) + ["bottom"] * (k in (0, len(block.rows)))
            for cell, text, (_, numeric) in zip(row.cells, texts, block.columns, strict=True):
                (paragraph,) = cell.paragraphs
                paragraph.paragraph_format.space_after = Pt(2)
                paragraph.alignment = WD_ALIGN_PARAGRAPH.RIGHT if numeric else None
                self._small(paragraph, text).bold = k == 0
                if sides:
                    borders = _element("tcBorders")
                    borders.extend(_element(side, val="single", sz="6") for side in sides)
                    cell._tc.get_or_add_tcPr().append(borders)
        self._small(self.document.add_paragraph(), block.footnote)
