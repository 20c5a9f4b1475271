"""The Studies pages, in a real Flower before real workers."""

import json
import shutil
from contextlib import closing
from html import unescape

import pytest
from prometheus_client.parser import text_string_to_metric_families

from cohortq import CohortqWarning
from cohortq_service import Client
from support import trouble
from support.servers import Valkey, eventually, fetch, flower_tasks, free_port
from support.shell import Shell
from support.studies import people

LOGIN = "reader:secret"
NAME = "<script>window.ran=1</script>"
ANALYSIS = "<img src=x onerror=window.ran=1>"
SPEC = f"""
name = "{NAME}"
data = {{ path = "people.csv", id = "id", exit = "time" }}
bootstrap.replicates = 8
analyses."{ANALYSIS}" = {{ method = "cox", event = "event", model = "a + z" }}
analyses.slow = {{ method = "trouble", hold = "hold" }}
"""
HOPELESS = """
data = { path = "people.csv", id = "id", exit = "time" }
bootstrap.replicates = 4
analyses.it = { method = "trouble", does = "refuse" }
"""
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")


class Site:
    """Study 1 has its full-data estimates, and its resamples wait for the file `hold` to go. Study 2 is behind it."""

    def __init__(self, shell, url, broker):
        self.shell, self.port, self.client = shell, free_port(), Client(url)
        people().to_csv(shell.folder / "people.csv", index=False)
        (shell.folder / "study.toml").write_text(SPEC)
        (shell.folder / "hopeless.toml").write_text(HOPELESS)
        (shell.folder / "hold").touch()
        servers = {"COHORTQ_DATABASE_URL": url, "COHORTQ_BROKER_URL": broker}
        shell.environment |= {**servers, "PYTHONPATH": trouble.install(shell.folder)}
        self.client.upgrade()
        shell.start("flower", "--port", self.port, COHORTQ_FLOWER_LOGIN=LOGIN)
        shell.start("reconciler")
        shell.start("worker", "--workers=1")
        eventually(lambda: '"status": true' in self.get("/workers?json=1"))
        shell("submit", "study.toml", "--chunk-size=2", COHORTQ_USER="<b>ann")
        shell("submit", "hopeless.toml", COHORTQ_USER="bo")
        eventually(lambda: self.studies()[1]["chunks_done"] and self.studies()[1]["running"])

    def address(self, path):
        return f"http://127.0.0.1:{self.port}{path}"

    def get(self, path):
        status, text = fetch(self.address(path), LOGIN)
        assert status == 200, text
        return text

    def studies(self):
        return {study["id"]: study for study in json.loads(self.get("/api/studies"))}

    def release(self):
        (self.shell.folder / "hold").unlink(missing_ok=True)


@pytest.fixture(scope="module")
def site(tmp_path_factory, postgres):
    with closing(Valkey()) as valkey, closing(Shell(tmp_path_factory.mktemp("site"))) as shell:
        site = Site(shell, postgres.new_database(), valkey.url)
        yield site
        site.release()
        site.client.close()


def test_the_json_has_owner_progress_and_why_a_study_waits(site):
    first, second = site.studies()[1], site.studies()[2]
    assert (first["name"], first["owner"], first["state"]) == (NAME, "<b>ann", "running")
    assert first["progress"] == 1 / 6 and first["seconds_left"] > 0 and first["waiting"] is None
    assert (second["owner"], second["state"]) == ("bo", "queued")
    assert second["waiting"] == "the workers are busy with study 1."


def test_everything_but_the_metrics_is_behind_the_login(site):
    for path in ("/studies", "/studies?part=1", "/studies/1", "/studies/1/report", "/api/studies"):
        assert [fetch(site.address(path), login)[0] for login in (None, "reader:guess")] == [401, 401]
    assert fetch(site.address("/studies/99"), LOGIN)[0] == 404
    text = fetch(site.address("/metrics"))[1]
    samples = [sample for family in text_string_to_metric_families(text) for sample in family.samples]
    progress = {s.labels["study"]: s.value for s in samples if s.name == "cohortq_study_progress"}
    assert progress == {NAME: 1 / 6, "hopeless": 0} and "ann" not in text.replace("cannot", "")
    assert any(sample.name == "flower_worker_online" for sample in samples)


def test_a_page_has_the_estimates_so_far_and_users_text_stays_text(site):
    assert 'href="/studies"' in site.get("/tasks")
    pages = [site.get(path) for path in ("/studies", "/studies/1", "/studies/1/report")]
    for page in pages:
        assert NAME in unescape(page) and not any(text in page for text in (NAME, ANALYSIS, "<b>"))
    with pytest.warns(CohortqWarning):
        (estimate,) = site.client.results(1, quantity="hr", term="a").estimate
    assert f"{estimate:.4f}" in pages[1] and "Estimates so far" in pages[1] and "PARTIAL" in pages[1]


@pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed")
def test_in_a_browser_the_page_refreshes_itself_and_runs_no_name(site):
    from playwright.sync_api import expect, sync_playwright

    expect.set_options(timeout=120_000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM)
        page = browser.new_page(
            http_credentials=dict(zip(("username", "password"), LOGIN.split(":"), strict=True))
        )
        page.goto(site.address("/workers"))
        page.get_by_role("link", name="Studies").click()
        row = page.get_by_role("row").filter(has_text=NAME)
        expect(row).to_contain_text("0 of 8 replicates")
        page.evaluate("window.loadedOnce = true")
        site.release()
        expect(row).to_contain_text("done")
        assert page.evaluate("[window.loadedOnce, window.ran]") == [True, None]
        row.get_by_role("link").click()
        expect(page.locator("#estimates")).to_contain_text(ANALYSIS)
        assert page.evaluate("window.ran") is None
        page.get_by_role("link", name="Report").click()
        expect(page.locator("h1")).to_contain_text(NAME)
        browser.close()


def test_a_task_that_fails_a_study_shows_as_failed_and_watch_follows_both(site):
    site.release()
    watched = site.shell("watch", 1, 2, expect=1).stderr
    assert "Study 1 is done" in watched and "study 2 (hopeless) failed" in watched

    def summaries():
        tasks = flower_tasks(site.port, LOGIN)
        return {task["args"][:7]: task["state"] for task in tasks if task["args"].endswith("summary")}

    eventually(lambda: summaries() == {"study 1": "SUCCESS", "study 2": "FAILURE"})
    assert site.studies()[2]["failures"] == 4 and "every replicate failed" in site.get("/studies")


def test_without_a_login_or_a_database(shell, valkey):
    port = free_port()
    nowhere = f"postgresql://me:hunter2@127.0.0.1:{free_port()}/db"
    shell.start("flower", "--port", port, COHORTQ_BROKER_URL=valkey.url, COHORTQ_DATABASE_URL=nowhere)
    status, text = fetch(f"http://127.0.0.1:{port}/studies")
    assert status == 503 and "cannot be used" in text and "hunter2" not in text
    assert fetch(f"http://127.0.0.1:{port}/api/studies", Host="example.org")[0] == 403
    assert "cohortq_database_up 0" in fetch(f"http://127.0.0.1:{port}/metrics")[1]
