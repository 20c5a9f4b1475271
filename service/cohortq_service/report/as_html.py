"""A report as one web page that needs no network."""

import base64
from pathlib import Path

import jinja2

from cohortq_service.report.blocks import Picture
from cohortq_service.report.contents import Report


def _embedded(picture: Picture) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(picture.rendered("svg")).decode()


def html_page(report: Report) -> str:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"embedded": _embedded, "kind": lambda block: type(block).__name__}
    return environment.get_template("page.html").render(title=report.title, blocks=report.blocks())
