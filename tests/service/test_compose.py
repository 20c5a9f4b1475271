"""The Compose file's own commands, settings and health checks, run as plain processes on loopback."""

import os
import re
import shutil
import socket
from contextlib import closing

import pytest
import yaml

from cohortq_service.up.valkey import valkey_program
from support import ROOT
from support.servers import Postgres, eventually, fetch, flower_tasks, free_port

TEXT = (ROOT / "docker-compose.yml").read_text()
SERVICES = yaml.safe_load(TEXT)["services"]


def test_nothing_is_open_to_the_network_or_has_a_built_in_password():
    assert all(
        port.startswith("127.0.0.1:") for service in SERVICES.values() for port in service.get("ports", [])
    )
    assert set(re.findall(r"\$\{\w*(?:PASSWORD|LOGIN)(..)", TEXT)) == {":?"}
    assert all("healthcheck" in service for service in SERVICES.values() if "restart" in service)
    assert not SERVICES["worker"].keys() & {"ports", "container_name"}  # either would stop it from scaling
    assert re.findall(r"^USER (\w+)", (ROOT / "Dockerfile").read_text(), re.MULTILINE) == ["cohortq"]


def test_cli_runs_the_image_that_was_last_built_and_can_write_as_its_user(passwords):
    ours = [service for service in SERVICES.values() if service["image"].startswith("cohortq")]
    assert SERVICES["cli"] in ours and len({service["image"] for service in ours}) == 1
    (builder,) = (service for service in ours if "build" in service)
    assert "profiles" not in builder  # or `up --build` would pass it over
    assert not any(volume.endswith(":ro") for volume in SERVICES["cli"]["volumes"])
    assert "CLI_USER" in SERVICES["cli"]["user"] and passwords["CLI_USER"] == f"{os.getuid()}:{os.getgid()}"


@pytest.fixture
def passwords(shell):
    shutil.copy(ROOT / "Makefile", shell.folder)
    shell.run(["make", ".env"])
    assert (shell.folder / ".env").stat().st_mode & 0o077 == 0
    return dict(line.split("=") for line in (shell.folder / ".env").read_text().split())


@pytest.mark.long
def test_the_services_run_a_study(shell, study, passwords):
    account = SERVICES["postgres"]["environment"]
    with (
        closing(Postgres(account["POSTGRES_USER"], passwords["POSTGRES_PASSWORD"])) as postgres,
        closing(shell),
    ):
        postgres.new_database(account["POSTGRES_DB"])
        ports = {"5432": postgres.port, "6379": free_port(), "5555": free_port()}
        text = re.sub(
            r"@(postgres|redis):|0\.0\.0\.0", lambda m: "@127.0.0.1:" if m[1] else "127.0.0.1", TEXT
        )
        text = re.sub("|".join(ports), lambda m: str(ports[m[0]]), text)
        text = re.sub(r"\$\{\w+:-([^}]*)\}", r"\1", text).replace(": /tmp", f": {shell.folder}")
        shell.environment.setdefault(
            "XDG_CACHE_HOME", os.path.expanduser("~/.cache")
        )  # to compile nothing again
        services = yaml.safe_load(re.sub(r"\$\{(\w+):\?[^}]*\}", lambda m: passwords[m[1]], text))["services"]
        shell.environment["PATH"] += f":{postgres.programs}"

        def command(name, *more):
            """A variable without a value is the host's own, if it has one."""
            given = {key: value for key, value in services[name]["environment"].items() if value is not None}
            return shell(*services[name].get("command", []), *more, **given)

        def healthy(name):
            check = services[name]["healthcheck"]["test"][1:]
            return shell.run(check, expect=None, **services[name]["environment"]).returncode == 0

        assert healthy("postgres")
        shell.start(*services["redis"]["command"][1:], "--bind", "127.0.0.1", program=valkey_program())
        eventually(
            lambda: socket.create_connection(("127.0.0.1", ports["6379"])).close() is None, 60, OSError
        )
        command("migrate")
        for name in ("flower", "reconciler", "worker"):
            assert not healthy(name)
            shell.start(*services[name]["command"], **services[name]["environment"])
            eventually(lambda name=name: healthy(name))

        command("cli", "submit", study, "--wait")
        assert "weighted" in command("cli", "results", "cohort").stdout
        assert (shell.folder / command("cli", "report", "cohort").stdout.strip()).exists()
        assert fetch(f"http://127.0.0.1:{ports['5555']}/tasks")[0] == 401
        assert flower_tasks(ports["5555"], passwords["FLOWER_LOGIN"])[0]["name"] == "cohort"
