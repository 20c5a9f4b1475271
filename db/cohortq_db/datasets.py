"""Data sets, each stored once under the hash of its content, so that workers need no shared disk."""

from collections.abc import Collection
from contextlib import suppress
from itertools import count

from sqlalchemy import insert, select
from sqlalchemy.exc import IntegrityError

from cohortq.errors import ServiceError
from cohortq.readers import stored
from cohortq.readers.table import Table
from cohortq_db.database import Database
from cohortq_db.models import Dataset, DatasetPart

_PART = 16 << 20


def store_dataset(database: Database, table: Table) -> None:
    key = table.content_hash
    with database.read() as connection:
        if connection.scalar(select(Dataset.hash).where(Dataset.hash == key)):
            return
    content = stored.to_parquet(table)
    with suppress(IntegrityError), database.write() as connection:  # another submitter may get there first
        connection.execute(insert(Dataset).values(hash=key, row_count=table.size))
        for position, start in enumerate(range(0, len(content), _PART)):
            part = content[start : start + _PART]
            connection.execute(insert(DatasetPart).values(hash=key, position=position, content=part))


def load_dataset(database: Database, key: str, columns: Collection[str] | None = None) -> Table:
    """With `columns`, no others need be unpacked."""
    parts = select(DatasetPart.content).where(DatasetPart.hash == key).order_by(DatasetPart.position)
    with database.read() as connection:
        content = b"".join(connection.scalars(parts))
    try:
        return stored.from_parquet(content, key, columns)
    except stored.Damaged:
        raise ServiceError(
            f"the stored data set {key[:12]} is damaged. Restore the database from a backup."
        ) from None


def row_count(database: Database, key: str) -> int:
    with database.read() as connection:
        return connection.scalar(select(Dataset.row_count).where(Dataset.hash == key)) or 0


def value_labels(database: Database, key: str) -> dict[str, dict[str, float]]:
    """Of each column that has any."""
    return stored.value_labels(_tail(database, key))


def is_untyped(database: Database, key: str) -> bool:
    """Whether it was read by the first release, which stored no types."""
    return stored.is_of_first_format(_tail(database, key))


def _tail(database: Database, key: str) -> bytes:
    """The end of the file, which describes it. Its rows are not fetched."""
    backwards = (
        select(DatasetPart.content).where(DatasetPart.hash == key).order_by(DatasetPart.position.desc())
    )
    tail = b""
    with database.read() as connection:
        for skipped in count():
            part = connection.scalar(backwards.offset(skipped).limit(1))
            tail = (part or b"") + tail
            if part is None or len(tail) >= stored.length_of_tail(tail):
                break
    return tail
