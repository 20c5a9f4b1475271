import pytest

from support.studies import people

SPEC = """
name = "cohort"
seed = 4
data = { path = "people.csv", id = "id", exit = "time" }
bootstrap.replicates = 40

[analyses.weighted]
method = "cox"
event = "event"
model = "a"
weights = [{ exposure = "a", model = "z", numerator = "1" }]

[analyses.curves]
method = "standardization"
event = "event"
model = "a + z + t"
strategies = { never = { a = 0 } }
"""


@pytest.fixture
def study(tmp_path):
    people().to_csv(tmp_path / "people.csv", index=False)
    (tmp_path / "study.toml").write_text(SPEC)
    return tmp_path / "study.toml"


@pytest.fixture
def cluster(shell, postgres, valkey):
    """A shell whose commands use a migrated PostgreSQL database and a broker."""
    shell.environment |= {"COHORTQ_DATABASE_URL": postgres.new_database(), "COHORTQ_BROKER_URL": valkey.url}
    shell("db", "upgrade")
    return shell
