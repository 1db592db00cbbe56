"""The arrays in a MATLAB .mat file."""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from dsg_mpi.core.errors import InputError
from dsg_mpi.inputs.files.foreign import refuse_foreign_format
from dsg_mpi.inputs.files.stream import check_size, first_bytes, open_seekable, reporting_damage

UNREADABLE = (
    "is of a MATLAB type that cannot be read. Convert a categorical or string array with cellstr, "
    "a cell array of numbers with cell2mat, and a table with table2array."
)
# Version 4 has no signature. It starts with five integers: a type, two sizes, a flag and a name's length.
_VERSION_4 = re.compile(
    rb"[\0-\x34]\0\0\0.{8}[\0\x01]\0\0\0[\x02-\x40]\0\0\0[A-Za-z]|"
    rb"\0\0[\x03\x04].{9}\0\0\0[\0\x01]\0\0\0[\x02-\x40][A-Za-z]",
    re.DOTALL,
)


def is_matlab(path: Path) -> bool:
    start = first_bytes(path)
    return start[124:128] in (b"\0\x01IM", b"\x01\0MI", b"\0\x02IM", b"\x02\0MI") or bool(_VERSION_4.match(start))


def may_hold_cells(path: Path) -> bool:
    """Return whether a file has a cell array or a struct, without reading its values."""
    from scipy.io import whosmat

    with open_seekable(path) as stream, reporting_damage(path), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return any(kind in ("cell", "struct") for _, _, kind in whosmat(stream))


def read_matlab(path: Path, *, numeric_only: bool = True) -> dict[str, Any]:
    """Return the dense arrays and csr_arrays by name. Field A of a struct Problem is named 'Problem.A'.

    Unless `numeric_only`, a char matrix or a cell array of text comes as an array of strings, and a row or column of
    other cells as a vector of arrays. Any other value is an empty array of objects, so that the caller knows its name.
    """
    from scipy.io import loadmat, whosmat

    refuse_foreign_format(path)  # This refuses version 7.3, which is HDF5.
    with open_seekable(path) as stream, reporting_damage(path), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # SciPy warns about objects, which are left out anyway.
        try:
            dense = [shape for _, shape, kind in whosmat(stream) if kind not in ("sparse", "logical")]
        except TypeError as error:
            if "NoneType" not in str(error):  # SciPy fails in this way on an object, since that has no shape.
                raise
            raise InputError(f"{path} holds a variable that {UNREADABLE}") from None
        check_size(path, int(sum(np.prod(shape, dtype=float) for shape in dense)))
        stream.seek(0)
        variables = {name: value for name, value in loadmat(stream).items() if not name.startswith("__")}
        arrays = {name: array for variable in variables.items() for name, array in _arrays(*variable)}
        return {name: array for name, array in arrays.items() if not numeric_only or array.dtype.kind not in "UO"}


def _arrays(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Yield the arrays in one variable with their names, going into the fields of a struct."""
    from scipy import sparse
    from scipy.io.matlab import MatlabOpaque

    if sparse.issparse(value):
        if value.format == "csc":
            value.check_format(full_check=True)  # A bad index would otherwise reach compiled code.
        yield name, sparse.csr_array(value)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        yield name, value.astype(value.dtype.newbyteorder("="), copy=False)
    elif isinstance(value, MatlabOpaque):
        yield name, np.empty(0, object)
    elif isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _arrays(f"{name}.{field}", value[field].item())
    elif isinstance(value, np.ndarray) and value.dtype.kind == "U":
        yield name, np.char.strip(value).reshape(-1, 1)  # MATLAB pads the rows of a char matrix with spaces.
    elif isinstance(value, np.ndarray) and all(map(_is_one_text, value.flat)):
        yield name, np.array(["".join(cell.flat).strip() for cell in value.flat], str).reshape(value.shape)
    elif isinstance(value, np.ndarray) and value.dtype.kind == "O" and value.size == max(value.shape):
        yield name, _cell_vector(value)
    else:
        yield name, np.empty(0, object)


def _cell_vector(cells: Any) -> Any:
    """Return a vector with the array in each cell, or an empty one if some cell holds anything else."""
    vector = np.empty(cells.size, object)
    for index, cell in enumerate(cells.flat):
        found = [array for _, array in _arrays("", cell)]
        if len(found) != 1 or found[0].dtype.kind == "O":
            return np.empty(0, object)
        vector[index] = found[0]
    return vector


def _is_one_text(cell: Any) -> bool:
    return isinstance(cell, np.ndarray) and (cell.size == 0 or (cell.size == 1 and cell.dtype.kind == "U"))
