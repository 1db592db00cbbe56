"""Data in memory, as the columns of a Parquet file or the arrays of an .npz file would hold it.

The user's objects are never changed, and the libraries that made them are never imported.
"""

import os
import sys
from pathlib import Path
from typing import Any

import numpy as np

from dsg_mpi.core.errors import InputError
from dsg_mpi.inputs.data.shard import SiteRows, Source
from dsg_mpi.inputs.files.messages import quoted
from dsg_mpi.inputs.files.npz import Arrays


def name_of(source: Source) -> Path:
    """Return a file's path, or the name that messages use for data in memory."""
    if is_file(source):
        return Path(source)
    if isinstance(source, SiteRows):
        return source.name
    return Path("the data frame" if holds_frame(source) else "the data in memory")


def is_file(source: Source) -> bool:
    return isinstance(source, str | os.PathLike)


def is_pair(source: Source) -> bool:
    return isinstance(source, tuple) and len(source) == 2


def holds_frame(source: Source) -> bool:
    """Return whether this is a frame, or a pair whose X is one."""
    kind = type(source[0] if is_pair(source) else source)
    return hasattr(kind, "columns") and any(hasattr(kind, name) for name in ("iloc", "__arrow_c_stream__"))


def is_sparse(matrix: Any) -> bool:
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(matrix)


def frame_columns(source: Source) -> list[tuple[str, Any]]:
    """Return each column's name and simplified Arrow array. The y of a pair comes last; an index is left out."""
    import pyarrow as pa

    frame = source[0] if is_pair(source) else source
    if hasattr(type(frame), "iloc"):  # Convert column by column, since pandas refuses repeated names and mixed columns.
        columns = [(_column_name(name), arrow_array(values)) for name, values in frame.items()]
    elif hasattr(type(frame), "get_columns"):  # polars
        columns = [(values.name, arrow_array(values)) for values in frame.get_columns()]
    else:
        table = pa.table(frame)
        columns = list(zip(table.column_names, map(arrow_array, table.columns), strict=True))
    if not is_pair(source):
        return columns
    labels = source[1]
    name = "y" if getattr(labels, "name", None) in (None, "") else _column_name(labels.name)
    labels = arrow_array(labels if hasattr(labels, "name") else _flat(labels))
    if len(labels) != len(frame) or labels.null_count == len(labels):
        raise InputError(
            f"X has {len(frame):,} rows and y has {len(labels) - labels.null_count:,} labels. Give one for each row."
        )
    if any(name == other and labels.equals(values) for other, values in columns):
        raise InputError(f"X still holds the labels, {quoted(name)}. Take that column out, or give the frame alone.")
    return [*columns, (name, labels)]


def _column_name(name: object) -> str:
    return " ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name)


def _flat(labels: Any) -> Any:
    # NumPy would turn a NaN in a list of texts into a word.
    values = np.asarray(labels, dtype=object if isinstance(labels, list | tuple) else None)
    if values.ndim == 0 or values.size != max(values.shape):
        raise InputError(f"y has shape {values.shape}. Give one label for each row.")
    return values.ravel()


def arrow_array(values: Any) -> Any:
    """Return a series or a vector as a simplified Arrow array. Mixed types become text, as in a file."""
    import pyarrow as pa

    from dsg_mpi.inputs.files.arrow import simplified

    if hasattr(values, "to_arrow"):  # This is polars, which would export Python objects as their addresses.
        values = values.to_list() if str(values.dtype) == "Object" else values.to_arrow()
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return simplified(values)
    try:
        array = pa.array(values, from_pandas=True)
        if not isinstance(getattr(array.type, "value_type", array.type), pa.BaseExtensionType):
            return simplified(array)
    except (pa.ArrowException, TypeError, OverflowError, UnicodeError):
        pass
    gaps = values.isna() if hasattr(values, "isna") else [value is None for value in values]
    texts = [None if gap else str(value).encode(errors="replace") for value, gap in zip(values, gaps, strict=True)]
    return pa.array(texts, pa.large_string())


def named_arrays(source: Source) -> Arrays:
    """Return copies of X and, if there is one, y."""
    features, labels = source if is_pair(source) else (source, None)
    if is_sparse(features):
        matrix = features.tocsr(copy=True)
        arrays = {"data": matrix.data, "indices": matrix.indices, "indptr": matrix.indptr}
        arrays["shape"] = np.array(matrix.shape)
    else:
        arrays = {"X": _plain_array("X", features)}
    return arrays if labels is None else arrays | {"y": _plain_array("y", labels)}


def _plain_array(name: str, values: Any) -> np.ndarray[Any, Any]:
    """Return a copy that holds numbers or text, not Python objects. A missing value becomes NaN or empty text."""
    if isinstance(values, np.ma.MaskedArray):
        values = np.where(np.ma.getmaskarray(values), np.array(None), values.data)
    try:
        array = np.array(values, order="C")
    except ValueError:
        raise InputError(f"the rows of {name} differ in length. Give each the same number of values.") from None
    if array.ndim == 0:
        raise InputError(
            f"{name} is of type {type(values).__name__}, which is not data that can be read. "
            "Give a path, a data frame (collect a lazy one first), or a pair (X, y) of arrays."
        )
    if array.dtype.kind not in "OT" and not (array.dtype.kind == "U" and isinstance(values, list | tuple)):
        return array
    items = [None if _is_gap(item) else item for item in np.array(values, dtype=object).ravel().tolist()]
    plain = np.array([np.nan if item is None else item for item in items], dtype=object)
    if all(isinstance(item, int | float | np.number | np.bool_) for item in plain):
        return np.array(plain.tolist(), dtype=float if None in items else None).reshape(array.shape)
    return np.array(["" if item is None else str(item) for item in items]).reshape(array.shape)


def _is_gap(item: object) -> bool:
    return item is None or type(item).__name__ in ("NAType", "NaTType") or (isinstance(item, float) and item != item)
