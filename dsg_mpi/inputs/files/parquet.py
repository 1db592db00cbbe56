"""Parquet files."""

from base64 import b64decode
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from dsg_mpi.inputs.files.messages import listed, quoted
from dsg_mpi.inputs.files.stream import check_size, first_bytes, open_seekable, reporting_damage


def is_parquet(path: Path) -> bool:
    return first_bytes(path).startswith(b"PAR1\x15")  # the signature, and the first byte of a page or a footer


def read_parquet(path: Path, notes: list[str]) -> list[tuple[str, Any]]:
    """Return each column's name and simplified Arrow array. An index that pandas saved is not a column."""
    from pyarrow.parquet import ParquetFile

    from dsg_mpi.inputs.files.arrow import simplified

    with open_seekable(path) as stream, reporting_damage(path):
        file = ParquetFile(stream, pre_buffer=False)
        check_size(path, 8 * file.metadata.num_rows * file.metadata.num_columns)
        table = file.read(use_threads=False)
        index = (table.schema.pandas_metadata or {}).get("index_columns", [])
        if named := [name for name in table.column_names if name in index and not name.startswith("__index_level")]:
            notes.append(f"{path}: left out the data frame's index, {listed(map(quoted, named))}")
        categorical = _categorical_columns(file)
        return [
            (name, simplified(column.dictionary_encode() if name in categorical else column))
            for name, column in zip(table.column_names, table.columns, strict=True)
            if name not in index
        ]


def _categorical_columns(file: Any) -> set[str]:
    """Return the columns that were saved as categories.

    pyarrow restores that type only for text, and not for numbers.
    """
    import pyarrow as pa

    described = (file.schema_arrow.pandas_metadata or {}).get("columns", [])
    names = {column.get("field_name") for column in described if column.get("pandas_type") == "categorical"}
    if saved := (file.metadata.metadata or {}).get(b"ARROW:schema"):
        schema = pa.ipc.read_schema(pa.py_buffer(b64decode(saved)))
        names |= {field.name for field in schema if pa.types.is_dictionary(field.type)}
    return names


def parquet_rows(path: Path, notes: list[str]) -> Iterator[tuple[int, list[str]]]:
    """Yield the number and cells of each row that is not empty. Row 0 has the names, unless all are numbers."""
    from dsg_mpi.inputs.files.arrow import as_column

    columns = read_parquet(path, notes)
    if not all(name.isdecimal() for name, _ in columns):
        yield 0, [name.strip() for name, _ in columns]
    for number, cells in enumerate(zip(*(as_column(array).cells() for _, array in columns), strict=True), 1):
        if any(cells):
            yield number, list(cells)
