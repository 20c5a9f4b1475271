"""A table as Parquet. This is a stored format: `from_parquet` must read every released one.

The types stand in the file's metadata, with a digest of each column. The first format had none: its columns are
numbers or text, and its hash is of them all at once.
"""

import hashlib
import io
import json
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from cohortq.common.arrays import Floats
from cohortq.readers.table import Column, Table, Words, hash_of

_KEY = b"cohortq"


class Damaged(Exception):
    """The content is not that which its hash was made of."""


def to_parquet(table: Table, recipe: Any = None) -> bytes:
    """An exported file also says how its table was made, in `recipe`."""
    arrays = {name: _array(column.values) for name, column in table.columns.items()}
    described = {
        "columns": {name: column.meaning for name, column in table.columns.items()},
        "digests": table.digests,
    }
    if recipe is not None:
        described["recipe"] = recipe
    buffer = io.BytesIO()
    pyarrow.parquet.write_table(
        pa.table(arrays, metadata={_KEY: json.dumps(described)}), buffer, compression="zstd"
    )
    pa.default_memory_pool().release_unused()
    return buffer.getvalue()


def _array(values: Floats | Words) -> pa.Array:
    if isinstance(values, Words):
        return values.as_text()
    return pa.array(values)


def from_parquet(content: bytes, content_hash: str, wanted: Collection[str] | None = None) -> Table:
    """With `wanted`, other columns are not unpacked, where the format allows that."""
    try:
        return _unpacked(content, content_hash, wanted)
    except MemoryError:
        raise
    except (pa.ArrowException, OSError):
        raise Damaged from None


def _unpacked(content: bytes, content_hash: str, wanted: Collection[str] | None) -> Table:
    file = pyarrow.parquet.ParquetFile(pa.BufferReader(content))
    described = _described(file.metadata)
    columns = {}
    for k, name in enumerate(file.schema_arrow.names):  # one at a time, so that none is held twice
        if described is None:
            values = _values(file.reader.read_column(k))
            columns[name] = Column("text" if isinstance(values, Words) else "number", values)
        elif wanted is None or name in wanted:
            columns[name] = Column(values=_values(file.reader.read_column(k)), **described["columns"][name])
    pa.default_memory_pool().release_unused()
    table = Table(columns, file.metadata.num_rows)
    if described is None:
        whole = _first_formats_hash(table) == content_hash
        table = replace(table, stored_as=content_hash)
    else:
        whole = (
            hash_of(described["digests"]) == content_hash
            and table.digests.items() <= described["digests"].items()
        )
    if not whole:
        raise Damaged
    return table


def from_export(content: bytes) -> tuple[Table, Any]:
    """With its recipe."""
    try:
        described = _described(pyarrow.parquet.read_metadata(pa.BufferReader(content)))
        table = from_parquet(content, hash_of(described["digests"]))
        if table.digests != described["digests"]:
            raise Damaged
        return table, described["recipe"]
    except (pa.ArrowException, OSError, KeyError, TypeError, ValueError, AttributeError):
        raise Damaged from None


def is_of_first_format(end: bytes) -> bool:
    return _described(pyarrow.parquet.read_metadata(pa.BufferReader(end))) is None


def length_of_tail(end: bytes) -> int:
    """How many of a file's last bytes hold its metadata. Its last eight say so."""
    return int.from_bytes(end[-8:-4], "little") + 12


def value_labels(tail: bytes) -> dict[str, dict[str, float]]:
    """Of each column that has any, from the end of the file, which holds its metadata."""
    described = _described(pyarrow.parquet.read_metadata(pa.BufferReader(tail)))
    columns = {} if described is None else described["columns"]
    return {name: meaning["value_labels"] for name, meaning in columns.items() if meaning["value_labels"]}


def _described(metadata: Any) -> Any:
    text = (metadata.metadata or {}).get(_KEY)
    return None if text is None else json.loads(text)


def _values(array: pa.ChunkedArray) -> Floats | Words:
    if pa.types.is_floating(array.type):
        return np.array(array.to_numpy())  # our own memory, which the kernels can use as it is
    codes, labels = pd.factorize(array.to_pandas(), sort=True)
    return Words(codes.astype(np.int64), list(labels))


def _first_formats_hash(table: Table) -> str:
    digest = hashlib.sha256()
    for name, column in table.columns.items():
        values = column.values
        digest.update(json.dumps([name, table.size, getattr(values, "labels", None)]).encode())
        digest.update(
            (values.codes.astype("<i8") if isinstance(values, Words) else values.astype("<f8")).tobytes()
        )
    return digest.hexdigest()
