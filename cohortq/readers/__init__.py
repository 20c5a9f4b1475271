"""From a file or a DataFrame to a typed table.

1. `files` picks a reader, which gives a `RawTable`: text, and whatever columns the format has declared a type for.
2. `typing` settles each column's one type: as declared, from all of its own cells, or by [data.types].
3. `stored` keeps the `Table`, with those types, as Parquet.
"""
