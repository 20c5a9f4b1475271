"""Data sets, each stored once under the hash of its content, so that workers need no shared disk."""

from contextlib import suppress

from sqlalchemy import insert, select
from sqlalchemy.exc import IntegrityError

from cohortq.data.table import Table
from cohortq.errors import ServiceError
from cohortq_db.database import Database
from cohortq_db.models import Dataset, DatasetPart

_PART = 16 << 20


def store_dataset(database: Database, table: Table) -> None:
    key = table.content_hash
    with database.read() as connection:
        if connection.scalar(select(Dataset.hash).where(Dataset.hash == key)):
            return
    content = table.to_parquet()
    with suppress(IntegrityError), database.write() as connection:  # another submitter may get there first
        connection.execute(insert(Dataset).values(hash=key, row_count=table.size))
        for position, start in enumerate(range(0, len(content), _PART)):
            part = content[start : start + _PART]
            connection.execute(insert(DatasetPart).values(hash=key, position=position, content=part))


def load_dataset(database: Database, key: str) -> Table:
    parts = select(DatasetPart.content).where(DatasetPart.hash == key).order_by(DatasetPart.position)
    with database.read() as connection:
        content = b"".join(connection.scalars(parts))
    table = Table.from_parquet(content)
    if table.content_hash != key:
        raise ServiceError(f"the stored data set {key[:12]} is damaged. Restore the database from a backup.")
    return table
