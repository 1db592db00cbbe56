"""NumPy's .npy and .npz files, read without ever unpickling."""

import math
import zipfile
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np

from dsg_mpi.core import limits
from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.errors import InputError
from dsg_mpi.inputs.files.messages import listed, quoted, quoting_note
from dsg_mpi.inputs.files.stream import ZIP_MAGIC, check_size, first_bytes, open_seekable, reporting_damage

Arrays: TypeAlias = dict[str, np.ndarray[Any, Any]]

_NPY_MAGIC = b"\x93NUMPY"
_INDEX_PARTS = ("shape", "indptr", "indices", "row", "col", "coords", "offsets")


def holds_arrays(path: Path) -> bool:
    """Return whether the file is .npy or .npz, going by its first bytes."""
    start = first_bytes(path)
    if start.startswith(ZIP_MAGIC):  # The name of the first member follows a 30-byte header.
        return start[30 : 30 + int.from_bytes(start[26:28], "little")].endswith(b".npy")
    return start.startswith(_NPY_MAGIC)


def read_arrays(path: Path) -> Arrays:
    """Return the file's arrays by name. The one array of a .npy file is named 'array'."""
    if not holds_arrays(path):
        raise InputError(f"{path} is not a NumPy .npz file. Write it with numpy.savez.")
    with open_seekable(path) as stream, reporting_damage(path):
        if first_bytes(path).startswith(_NPY_MAGIC):
            return {"array": _read_array(path, "array", stream)}
        with zipfile.ZipFile(stream) as archive:
            check_size(path, sum(member.file_size for member in archive.infolist()))
            arrays = {}
            for member in archive.namelist():
                if member.endswith(".npy"):
                    with archive.open(member) as content:
                        arrays[member[:-4]] = _read_array(path, member[:-4], content)
            return arrays


def _read_array(path: Path, name: str, stream: IO[bytes]) -> np.ndarray[Any, Any]:
    npy = np.lib.format
    header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = header(stream)
    if dtype.hasobject:
        raise InputError(
            f"{path}: {quoted(name)} holds pickled Python objects, which are never loaded. Save numbers "
            "with .astype(float), text with .astype(str), and a sparse matrix as its data, indices, "
            "indptr and shape."
        )
    check_size(path, math.prod(shape) * max(dtype.itemsize, 1))
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)


def find_array(arrays: Arrays, *names: str) -> np.ndarray[Any, Any] | None:
    """Return the first of the named arrays that is there, in any letter case."""
    any_case = {name.lower(): array for name, array in arrays.items()}
    return next((arrays.get(name, any_case[name.lower()]) for name in names if name.lower() in any_case), None)


def contents(arrays: Arrays) -> str:
    """Return the arrays' names and shapes, for a message."""
    return listed(f"{quoted(name)} {array.shape}" for name, array in arrays.items()) or "nothing"


def unused_notes(path: Path, arrays: Arrays, used: list[Any]) -> list[str]:
    """Return a note that names the arrays that are not in `used`, if there are any."""
    unused = {name: array for name, array in arrays.items() if not any(array is other for other in used)}
    if not unused:
        return []
    return [
        quoting_note(f"{path}: did not use {contents(unused)}", f"{path}: did not use {listed(map(quoted, unused))}")
    ]


def sparse_parts(arrays: Arrays) -> list[Any]:
    """Return the arrays that `find_sparse` reads."""
    names = ("data", "format", "_is_array", *_INDEX_PARTS)
    return [find_array(arrays, name, f"X_{name}") for name in names]


def as_floats(path: Path, name: str, array: np.ndarray[Any, Any]) -> Floats:
    """Return the array as float64, refusing text and complex numbers."""
    if array.dtype.kind not in "biuf":
        raise InputError(f"{path}: {name} holds values of type {array.dtype}. Save real numbers.")
    with np.errstate(over="ignore"):
        return np.asarray(array, dtype=np.float64, order="C")


def finite_floats(path: Path, name: str, array: np.ndarray[Any, Any]) -> Floats:
    """Return the array as float64, also refusing NaN and infinity."""
    values = as_floats(path, name, array)
    finite = np.isfinite(values)
    if not finite.all():
        index = np.unravel_index(np.argmin(finite), values.shape)
        raise InputError(
            f"{path}: {name}[{', '.join(map(str, index))}] is {values[index]}, which is not finite. "
            "Replace or remove it."
        )
    return values


def find_sparse(path: Path, arrays: Arrays) -> Any:
    """Return the csr_array that is stored in the parts that scipy.sparse.save_npz writes, or None."""

    def part(name: str) -> Any:
        return find_array(arrays, name, f"X_{name}")

    if part("data") is None or all(part(name) is None for name in ("indptr", "row", "coords", "offsets")):
        return None
    from scipy import sparse

    data = finite_floats(path, "data", part("data"))
    try:
        for name in _INDEX_PARTS:
            if part(name) is not None and part(name).dtype.kind not in "iu":
                raise ValueError(f"its {name} are not integers")
        shape = tuple(int(size) for size in part("shape"))
        if len(shape) != 2 or max(shape) > limits.MAX_DIMENSION:
            raise ValueError(f"its shape {shape} is not two sizes up to the limit, {limits.MAX_DIMENSION:,}")
        if part("indptr") is not None:
            layout = "csr" if part("format") is None else part("format").astype(str).item()
            if (np.diff(part("indptr").astype(np.int64)) < 0).any():
                raise ValueError("its indptr does not increase")
            build = {"csr": sparse.csr_array, "csc": sparse.csc_array, "bsr": sparse.bsr_array}[layout]
            matrix = build((data, part("indices"), part("indptr")), shape=shape)
            matrix.check_format(full_check=True)  # A bad index would otherwise reach compiled code.
        elif part("offsets") is not None:
            matrix = sparse.dia_array((data, part("offsets")), shape=shape)
        else:
            where = (part("row"), part("col")) if part("coords") is None else tuple(part("coords"))
            matrix = sparse.coo_array((data, where), shape=shape)
    except (ValueError, TypeError, KeyError, OverflowError) as error:
        raise InputError(
            f"{path} does not hold a valid sparse matrix: {error}. "
            "Save the data, indices, indptr and shape of a CSR matrix."
        ) from None
    matrix = sparse.csr_array(matrix)
    matrix.sum_duplicates()
    return matrix
