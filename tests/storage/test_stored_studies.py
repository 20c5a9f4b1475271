"""What users stored with a released schema must open, whole, after migration.

Each file of `released/` has the rows of a filled database, and the exports that it gave then. To add one after
a change of schema: python tests/storage/test_stored_studies.py
"""

import base64
import gzip
import io
import json
import sys
import tempfile
import warnings
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sqlalchemy import LargeBinary, MetaData

from cohortq_db import schema
from cohortq_db.database import Database
from cohortq_service import Client

RELEASED = Path(__file__).with_name("released")
READS = {
    "results": lambda client: client.results("cohort"),
    "replicates": lambda client: client.results("cohort", replicates=True, time=3),
    "coefficients": lambda client: client.coefficients("cohort"),
    "simulated": lambda client: client.simulated("cohort"),
    "simulation": lambda client: client.results("small"),
    "failures": lambda client: client.failures("small"),
    "studies": lambda client: client.list(),
}


def exports(url):
    with Client(url) as client, warnings.catch_warnings(action="ignore"):
        return {name: read(client).to_csv(index=False) for name, read in READS.items()}


def tables(connection):
    reflected = MetaData()
    reflected.reflect(connection)
    return [table for table in reflected.sorted_tables if table.name != schema.VERSION_TABLE]


@pytest.mark.parametrize("path", sorted(RELEASED.glob("*.json.gz")), ids=lambda path: path.name[:4])
def test_a_released_database_opens(empty_url, path):
    stored = json.loads(gzip.decompress(path.read_bytes()))
    with closing(Database(empty_url)) as database:
        schema.upgrade(database, path.name[:4])
        with database.write() as connection:
            for table in tables(connection):
                binary = [column.name for column in table.columns if isinstance(column.type, LargeBinary)]
                for row in stored["tables"][table.name]:
                    connection.execute(
                        table.insert(), row | {name: base64.b64decode(row[name]) for name in binary}
                    )
        schema.upgrade(database)
        with database.read() as connection:
            notes = connection.exec_driver_sql("SELECT message, level FROM notes").all()
    written = [(row["message"], row.get("level", "warning")) for row in stored["tables"]["note_rows"]]
    assert sorted(map(tuple, notes)) == sorted(written) != []
    for name, text in exports(empty_url).items():
        then, now = (pd.read_csv(io.StringIO(t), dtype=str) for t in (stored["exports"][name], text))
        pd.testing.assert_frame_equal(now[then.columns], then)
    assert_resample_is_of_the_stored_rows(empty_url, stored["tables"]["dataset_parts"])
    assert_a_rerun_gives_the_stored_estimates(empty_url)


def assert_a_rerun_gives_the_stored_estimates(url):
    with closing(Database(url)) as database, database.write() as connection:
        for table in () if database.sqlite else ("studies", "chunks"):  # their rows came with their ids
            connection.exec_driver_sql(f"SELECT setval('{table}_id_seq', (SELECT max(id) FROM {table}))")
    with Client(url) as client, warnings.catch_warnings(action="ignore"):
        new = client.rerun(1, here=True, workers=1, overrides={"description": "again"})
        wide, _ = client.compare(1, new, analysis="cox", quantity=["hr", "log_hr"])
    assert len(wide) == 2
    np.testing.assert_allclose(
        wide[["estimate_1", "lower_1"]], wide[[f"estimate_{new}", f"lower_{new}"]], rtol=1e-8
    )


def assert_resample_is_of_the_stored_rows(url, parts):
    content = b"".join(base64.b64decode(part["content"]) for part in parts)
    rows = pd.read_parquet(io.BytesIO(content)).set_index(["id", "t"])
    with Client(url) as client, warnings.catch_warnings(action="ignore"):
        drawn = client.replay("cohort", 1)[1].drop(columns="id").set_index(["original_id", "t"])
    assert len(drawn) > 100
    assert drawn.to_numpy().tolist() == rows.loc[drawn.index, drawn.columns].to_numpy().tolist()


def test_the_current_schema_has_its_fixture():
    assert (RELEASED / f"{schema.HEAD}.json.gz").exists()


def write_fixture(url):
    from support.studies import PERIODS, SIMULATION, workers

    variables = [{"name": "a", "type": "binary", "model": "lag(a) + site"}]
    analyses = {
        "g": {
            "method": "gformula",
            "variables": variables,
            "outcomes": [{"name": "event", "model": "a + z"}],
            "keep": 3,
        },
        "cox": {"method": "cox", "event": "event", "model": "a + t"},
    }
    with Client(url) as client, warnings.catch_warnings(action="ignore"):
        client.run(
            {"name": "cohort", "data": PERIODS, "bootstrap": {"replicates": 5}, "analyses": analyses},
            data=workers(60),
        )
        client.run(SIMULATION, overrides={"simulation.parameters.n": 10})
        client.cancel(client.submit(SIMULATION, overrides={"name": "cancelled"}))
    with closing(Database(url)) as database, database.read() as connection:
        rows = {
            table.name: [dict(row) for row in connection.execute(table.select()).mappings()]
            for table in tables(connection)
        }
    text = json.dumps(
        {"tables": rows, "exports": exports(url)}, default=lambda value: base64.b64encode(value).decode()
    )
    (RELEASED / f"{schema.HEAD}.json.gz").write_bytes(gzip.compress(text.encode(), mtime=0))


if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).parents[1]))
    with tempfile.TemporaryDirectory() as folder:
        write_fixture(f"sqlite:///{folder}/filled.db")
