"""The addresses that cohortq adds to Flower."""

import asyncio
import json
import re
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

from flower import urls
from flower.views import BaseHandler
from flower.views.monitor import Metrics
from tornado import template, web

from cohortq.errors import CohortqError, InputError
from cohortq_db.models import ACTIVE
from cohortq_service.dashboard.contents import Contents
from cohortq_service.dashboard.metrics import exposition
from cohortq_service.service import Service
from cohortq_service.text import duration
from cohortq_workers.settings import Settings

T = TypeVar("T")
_TEMPLATES = Path(__file__).with_name("templates")
_ENDED_SHOWN = 200
_THIS_MACHINE = re.compile(r"localhost|127(\.\d+){3}|\[::1\]")
# The event loop must never wait for the database. One thread draws, since Matplotlib is not safe in several.
_READING = ThreadPoolExecutor(2, "studies")
_SUMMARISING = ThreadPoolExecutor(1, "reports")


class _Templates(template.Loader):
    """Flower's own, with one more tab in its navigation, and ours."""

    def _create_template(self, name: str) -> template.Template:
        folder = _TEMPLATES if (_TEMPLATES / name).exists() else Path(self.root)
        text = (folder / name).read_text(encoding="utf-8")
        if name == "navbar.html":
            text = re.sub(r"<ul[^>]*navbar-nav[^>]*>", r"\g<0>{% include studies_tab.html %}", text, count=1)
        return template.Template(text, name=name, loader=self)


class _Handler(BaseHandler):  # type: ignore[misc]
    def initialize(self, contents: Contents) -> None:
        self.contents = contents

    def prepare(self) -> None:
        """Without a login, a web page could have its own name lead here, and so read the results."""
        options = self.application.options
        if not (options.basic_auth or options.auth or _THIS_MACHINE.fullmatch(self.request.host_name)):
            self.refuse(403, "Open this page as localhost, or set COHORTQ_FLOWER_LOGIN.")

    def refuse(self, status: int, message: str) -> None:
        self.set_status(status)
        self.set_header("Content-Type", "text/plain; charset=utf-8")
        raise web.Finish(message)

    async def fetch(self, pool: ThreadPoolExecutor, read: Callable[..., T], *arguments: Any) -> T:
        try:
            return await asyncio.get_running_loop().run_in_executor(pool, read, *arguments)
        except CohortqError as error:
            self.refuse(404 if isinstance(error, InputError) else 503, f"Error: {error}")
            raise

    def show(self, part: str, heading: str, **values: Any) -> None:
        """The page asks for its changing `part` alone when it refreshes itself."""
        self.set_header("Cache-Control", "no-store")
        page = part if self.get_argument("part", None) else "studies_frame.html"
        self.render(page, part=part, heading=heading, values=values | {"duration": duration})


class StudiesPage(_Handler):
    @web.authenticated
    async def get(self) -> None:
        records = await self.fetch(_READING, self.contents.records)
        shown = records[: sum(record["state"] in ACTIVE for record in records) + _ENDED_SHOWN]
        self.show("studies.html", "Studies", studies=shown, left_out=len(records) - len(shown))


class StudyPage(_Handler):
    @web.authenticated
    async def get(self, study: str) -> None:
        details = await self.fetch(_SUMMARISING, self.contents.details, int(study))
        self.show("study.html", f"Study {study}: {details['study']['name']}", **details)


class ReportPage(_Handler):
    @web.authenticated
    async def get(self, study: str) -> None:
        self.write(await self.fetch(_SUMMARISING, self.contents.report, int(study)))


class StudiesJson(_Handler):
    @web.authenticated
    async def get(self) -> None:
        records = await self.fetch(_READING, self.contents.records)
        self.set_header("Content-Type", "application/json")
        self.write(json.dumps(records))


class MetricsWithStudies(Metrics):  # type: ignore[misc]
    def initialize(self, contents: Contents) -> None:
        self.contents = contents

    async def get(self) -> None:
        try:
            records = await asyncio.get_running_loop().run_in_executor(_READING, self.contents.records)
        except CohortqError:
            records = None
        await super().get()
        self.write(exposition(records))


def add_to_flower(settings: Settings) -> None:
    """Flower reads these when it starts. The first address that matches wins."""
    shared = {"contents": Contents(Service(settings))}
    urls.handlers[:0] = [
        web.url(r"/studies", StudiesPage, shared, "studies"),
        web.url(r"/studies/([0-9]{1,18})", StudyPage, shared, "study"),
        web.url(r"/studies/([0-9]{1,18})/report", ReportPage, shared, "report"),
        web.url(r"/api/studies", StudiesJson, shared),
        web.url(r"/metrics", MetricsWithStudies, shared),
    ]
    urls.settings["template_loader"] = _Templates(urls.settings["template_path"])
