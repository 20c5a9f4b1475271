import os
from contextlib import closing

import pytest
from hypothesis import HealthCheck, settings

from cohortq_db import schema
from cohortq_db.database import Database
from support.servers import Postgres, Valkey
from support.shell import Shell

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_make_parametrize_id(val, argname):
    """Keep a file's bytes out of a test's name: they may hold the time, and every process needs the same names."""
    return argname if isinstance(val, bytes) else None


@pytest.fixture(autouse=True)
def own_settings(monkeypatch, tmp_path):
    """No test may reach a database or a broker of whoever runs it."""
    for name in [name for name in os.environ if name.startswith(("COHORTQ_", "SLURM_"))]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("COHORTQ_HOME", str(tmp_path / ".cohortq"))


@pytest.fixture(scope="session")
def postgres():
    with closing(Postgres()) as server:
        yield server


@pytest.fixture
def valkey():
    with closing(Valkey()) as server:
        yield server


@pytest.fixture(params=["sqlite", "postgresql"])
def empty_url(request, tmp_path):
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path}/test.db"
    return request.getfixturevalue("postgres").new_database()


@pytest.fixture
def database(empty_url):
    with closing(Database(empty_url)) as opened:
        schema.upgrade(opened)
        yield opened


@pytest.fixture
def shell(tmp_path):
    with closing(Shell(tmp_path)) as opened:
        yield opened
