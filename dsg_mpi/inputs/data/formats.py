"""The formats of data: how each is recognized, and what opens it."""

from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, NamedTuple

from dsg_mpi.core.errors import InputError
from dsg_mpi.inputs.data import memory
from dsg_mpi.inputs.data.libsvm import is_libsvm
from dsg_mpi.inputs.data.shard import DataOptions, Family, SiteRows, Source
from dsg_mpi.inputs.data.stored_arrays import StoredArrays, from_examples, from_idx, from_leaf, from_matlab, from_npz
from dsg_mpi.inputs.files.arff import is_arff, read_arff
from dsg_mpi.inputs.files.foreign import refuse_foreign_format
from dsg_mpi.inputs.files.grid import read_grid
from dsg_mpi.inputs.files.idx import is_idx
from dsg_mpi.inputs.files.leaf import is_leaf
from dsg_mpi.inputs.files.matlab import is_matlab
from dsg_mpi.inputs.files.npz import holds_arrays
from dsg_mpi.inputs.files.parquet import is_parquet, read_parquet
from dsg_mpi.inputs.files.stream import ZIP_MAGIC, first_bytes
from dsg_mpi.inputs.files.table import Table, read_table, table_of_arrays


class Format(NamedTuple):
    """A format of data, with the functions that recognize it and open it."""

    name: str  # as in "the file is ..."
    family: Family  # All nodes' sources must be of one family.
    matches: Callable[[Path, DataOptions], bool]
    open: Callable[[Any, DataOptions], Any] | None = None  # None if `open_table`, `open_arrays` or the family does it


def _parquet(path: Path, options: DataOptions) -> Table:
    notes: list[str] = []
    return table_of_arrays(path, read_parquet(path, notes), notes)


def _frame(source: Source, options: DataOptions) -> Table:
    return table_of_arrays(memory.name_of(source), memory.frame_columns(source), [])


def _pair(source: Source, options: DataOptions) -> StoredArrays:
    return from_examples(memory.name_of(source), memory.named_arrays(source))


WORKBOOK = Format("a table", "table", lambda path, _: first_bytes(path).startswith(ZIP_MAGIC))
_NUMPY = Format("a NumPy file", "arrays", lambda path, _: holds_arrays(path))
_LEAF = Format("a LEAF file", "arrays", lambda path, _: is_leaf(path), lambda path, _: from_leaf(path))
# The first format that matches is used, so those with a binary signature come before the text formats.
_FILE_FORMATS = [
    _NUMPY,
    Format("a MATLAB file", "arrays", lambda path, _: is_matlab(path), lambda path, _: from_matlab(path)),
    Format("an IDX file", "arrays", lambda path, _: is_idx(path), lambda path, _: from_idx(path)),
    _LEAF,
    Format("a Parquet file", "table", lambda path, _: is_parquet(path), _parquet),
    WORKBOOK,
    Format(
        "an ARFF file",
        "table",
        lambda path, options: is_arff(path, options.encoding),
        lambda path, options: read_arff(path, options.encoding),
    ),
    Format("in LIBSVM format", "libsvm", lambda path, options: is_libsvm(path, options.encoding)),
    Format("a table", "table", lambda path, _: True),
]
_FRAME = Format("a table", "table", lambda path, _: False, _frame)
_PAIR = Format("made of arrays", "arrays", lambda path, _: False, _pair)


def format_of(source: Source, options: DataOptions) -> Format:
    """Return the format of a source, judged by its contents and not by its name."""
    if isinstance(source, SiteRows):
        return Format(source.format, source.family, lambda path, _: False, lambda rows, _: rows.read())
    if not memory.is_file(source):
        return _FRAME if memory.holds_frame(source) else _PAIR
    refuse_foreign_format(Path(source), json=not is_leaf(Path(source)))
    return next(format for format in _FILE_FORMATS if format.matches(Path(source), options))


def open_table(source: Source, options: DataOptions, known: Collection[str] = ()) -> Table:
    """Read a source of the table family. For `known`, see `read_table`."""
    format = format_of(source, options)
    if format.open is not None:
        if options.sheet is not None and not isinstance(source, SiteRows):
            raise InputError(f"{source} is {format.name}, so it has no sheets. Leave out --sheet.")
        return format.open(Path(source) if memory.is_file(source) else source, options)
    grid = read_grid(
        Path(source),
        encoding=options.encoding,
        sheet=options.sheet,
        decimal=options.decimal,
        separator=options.separator,
    )
    return read_table(grid, options.header, known)


def open_arrays(source: Source, options: DataOptions, *, training: bool = True) -> StoredArrays:
    """Read a source of the arrays family. `training` picks the part of a file that has training and test rows."""
    format = format_of(source, options)
    if format is _NUMPY:
        return from_npz(Path(source), training=training)
    assert format.open is not None
    return format.open(Path(source) if memory.is_file(source) else source, options)
