"""Arrow's typed arrays as columns.

Arrays pass to NumPy through their buffers, because pyarrow's own conversions import pandas.
"""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dsg_mpi.core.arrays import Bools
from dsg_mpi.inputs.files.column import Cells, Coded, Column, NumberColumn, TextColumn
from dsg_mpi.inputs.files.numbers import is_number
from dsg_mpi.inputs.files.text import plain_cell

# the time of day to cut from a timestamp at midnight, and zero fractions of a second
_IDLE_TIME = r"( 00:00:00)?(\.0+)?$"


def to_numpy(array: Any, dtype: type, missing: float = 0) -> Any:
    """Return the values of an array of this type, with `missing` for each null."""
    if not len(array):
        return np.zeros(0, dtype)
    validity, data = array.buffers()
    rows = slice(array.offset, array.offset + len(array))
    values: Any = np.frombuffer(data, dtype, rows.stop)[rows]
    if array.null_count:
        return np.where(np.unpackbits(np.frombuffer(validity, np.uint8), bitorder="little")[rows], values, missing)
    return values


def bitmap(flags: Bools) -> Any:
    return pa.py_buffer(np.packbits(flags, bitorder="little"))


def filtered(array: Any, rows: Bools) -> Any:
    """Return the rows of an array that a mask selects."""
    return array if rows.all() else array.filter(pa.Array.from_buffers(pa.bool_(), len(rows), [None, bitmap(rows)]))


def offsets_of(texts: Any) -> Any:
    """Return where each text starts in the array's buffer, followed by where the last one ends."""
    return np.frombuffer(texts.buffers()[1], np.int32, len(texts) + 1)


def coded(array: Any) -> Coded:
    """Return the array's different values, with None for null."""
    encoded = pc.dictionary_encode(array, null_encoding="encode")
    return Coded(encoded.dictionary.to_pylist(), to_numpy(encoded.indices, np.int32))


def simplified(column: Any) -> Any:
    """Convert a column of any type to numbers, durations, truth values, text or categories of text."""
    kind, types = column.type, pa.types
    if types.is_dictionary(kind):
        values = _whole(pa.chunked_array([simplified(part.dictionary).take(part.indices) for part in _chunks(column)]))
        return values if types.is_boolean(values.type) else pc.dictionary_encode(values.cast(pa.large_string()))
    if types.is_integer(kind) or types.is_boolean(kind) or types.is_duration(kind):
        return _whole(column)
    if types.is_floating(kind):
        return _whole(column.cast(pa.float64()))
    if types.is_decimal(kind):  # Convert through text, since a direct cast does not round correctly.
        return _whole(column.cast(pa.string()).cast(pa.float64()))
    if not isinstance(kind, pa.BaseExtensionType):
        try:
            text = _whole(column.cast(pa.large_string()))
            return pc.replace_substring_regex(text, _IDLE_TIME, "") if types.is_timestamp(kind) else text
        except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
            pass
    return pa.array([None if value is None else str(value) for value in column.to_pylist()], pa.large_string())


def _chunks(column: Any) -> list[Any]:
    return (column.chunks or [column.combine_chunks()]) if isinstance(column, pa.ChunkedArray) else [column]


def _whole(column: Any) -> Any:
    chunks = _chunks(column)
    return chunks[0] if len(chunks) == 1 else pa.concat_arrays(chunks)


def as_column(array: Any) -> Column:
    """Convert a simplified array to the column that a text file of the same values would give."""
    if pa.types.is_duration(array.type):
        return NumberColumn(as_column(array.cast(pa.int64())).numbers("."), "integer", array.type.unit)
    if pa.types.is_integer(array.type) or pa.types.is_floating(array.type):
        values = to_numpy(array.cast(pa.float64(), safe=False), np.float64, np.nan)
        return NumberColumn(values, "integer" if pa.types.is_integer(array.type) else "float")
    declared = pa.types.is_dictionary(array.type)  # Its categories may have been numbers before they were simplified.
    texts = coded(array.dictionary_decode() if declared else array)
    cells = texts.spread(["" if value is None else plain_cell(str(value)) for value in texts.values], object)
    return TextColumn([Cells(cells.tolist())], None if declared else "boolean" if array.type == pa.bool_() else "text")


def holds_codes(array: Any) -> bool:
    """Return whether a simplified array is declared to hold categories, some of which look like numbers."""
    return pa.types.is_dictionary(array.type) and any(map(is_number, array.dictionary.to_pylist()))
