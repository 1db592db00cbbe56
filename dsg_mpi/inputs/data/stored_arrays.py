"""Finding the features and the labels among the arrays of a NumPy, MATLAB or IDX file."""

from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from dsg_mpi.core.errors import InputError
from dsg_mpi.inputs.data import memory
from dsg_mpi.inputs.files import npz
from dsg_mpi.inputs.files.column import ValueType
from dsg_mpi.inputs.files.idx import labels_file, read_idx
from dsg_mpi.inputs.files.leaf import read_leaf
from dsg_mpi.inputs.files.matlab import UNREADABLE, read_matlab
from dsg_mpi.inputs.files.messages import quoted
from dsg_mpi.inputs.files.stream import check_size

_LABEL_TYPES: dict[str, ValueType] = {"b": "boolean", "i": "integer", "u": "integer", "f": "float"}
_BRIGHTEST = 255.0
_SPLIT_NAMES = (("x_{}", "y_{}"), ("{}_x", "{}_y"), ("{}_images", "{}_labels"))  # as in Keras's and MedMNIST's files


@dataclass
class StoredArrays:
    """A source's arrays. Their shapes have been checked, but their values have not."""

    path: Path
    features: Any  # a (rows, features) ndarray of any type, or a csr_array
    labels: np.ndarray[Any, Any] | None
    if_unlabelled: str  # the error to raise if labels are needed and there are none
    names: list[str] | None = None
    notes: list[str] = field(default_factory=list)
    label_type: ValueType | None = None  # None if the format does not tell whole numbers from others
    unit: float | None = None  # what the features are to be divided by
    site_rows: list[int] = field(default_factory=list)  # each site's count, if the rows are those of sites in turn
    site_names: list[str] | None = None


def texts(values: Any) -> list[str]:
    """Return an array's items as strings."""
    return [item.decode(errors="replace") if isinstance(item, bytes) else str(item) for item in values.tolist()]


def from_npz(path: Path, *, training: bool) -> StoredArrays:
    """Read a NumPy file. If it has training and test rows, read only the part that `training` asks for."""
    arrays = npz.read_arrays(path)
    fault = (
        f"{path} holds {npz.contents(arrays)}, not X and y. Write it with numpy.savez(path, X=X, y=y); "
        "A and b are for --problem quadratic."
    )
    if npz.find_array(arrays, "X") is None:
        for part, pattern in product(["train"] if training else ["test", "train"], _SPLIT_NAMES):
            x, y = (npz.find_array(arrays, name.format(part)) for name in pattern)
            if x is not None:
                others = {name: array for name, array in arrays.items() if array is not x and array is not y}
                stored = from_examples(path, others | {"X": x} | ({} if y is None else {"y": y}), fault)
                return replace(stored, notes=[f"{path}: read the rows of {pattern[0].format(part)}", *stored.notes])
    return from_examples(path, {"X": arrays["array"]} if list(arrays) == ["array"] else arrays, fault)


def from_examples(path: Path, arrays: npz.Arrays, fault: str = "") -> StoredArrays:
    """Do as `from_named` does, but first flatten each example in X, such as an image, into a row."""
    images = npz.find_array(arrays, "X")
    if images is None or images.ndim <= 2 or not images.size:
        return from_named(path, arrays, fault)
    check_size(path, 8 * images.size)
    labels = npz.find_array(arrays, "y")
    if labels is not None and labels.size != len(images):
        raise InputError(
            f"{path}: X has shape {images.shape} and y has shape {labels.shape}. "
            "Give X with its examples along the first axis, and y as (rows,)."
        )
    flat = {name: images.reshape(len(images), -1) if array is images else array for name, array in arrays.items()}
    return replace(from_named(path, flat, fault), unit=_BRIGHTEST if images.dtype == np.uint8 else None)


def from_named(path: Path, arrays: npz.Arrays, fault: str = "") -> StoredArrays:
    """Pick out X (or the parts of a sparse X), y and feature_names. `fault` is the error if X or y is absent."""
    fault = fault or f"{path} has no labels. Give a pair (X, y), or a data frame with a column of labels."
    dense, labels, names = (npz.find_array(arrays, name) for name in ("X", "y", "feature_names"))
    features = npz.find_sparse(path, arrays) if dense is None else dense
    if features is None:
        raise InputError(fault)
    used = [labels, names, *(npz.sparse_parts(arrays) if dense is None else [dense])]
    if features.ndim == 1:
        features = features[:, np.newaxis]
    count = features.shape[0] if features.ndim == 2 and 0 not in features.shape else -1
    if count < 0 or (labels is not None and labels.shape not in ((count,), (count, 1), (1, count))):
        raise InputError(
            f"{path}: X has shape {features.shape}{'' if labels is None else f' and y has shape {labels.shape}'}. "
            "Give X as (rows, features) and y as (rows,), neither of them empty."
        )
    if names is not None and names.shape != features.shape[1:]:
        raise InputError(
            f"{path}: feature_names has shape {names.shape}, and X has {features.shape[1]} columns. "
            "Give one name for each column."
        )
    return StoredArrays(
        path,
        features,
        None if labels is None else labels.ravel(),
        fault,
        None if names is None else texts(names),
        npz.unused_notes(path, arrays, used),
        None if labels is None else _LABEL_TYPES.get(labels.dtype.kind, "text"),
    )


def from_matlab(path: Path) -> StoredArrays:
    """Read the variables or fields X and y, or else the only matrix and the only vector that fits it."""
    arrays = read_matlab(path, numeric_only=False)
    fault = (
        f"{path} holds {npz.contents(arrays)}, and it is not clear which are the features and the labels. "
        "Save a matrix X with a row for each example, and a vector y of numbers or a cell array of text."
    )

    if sites := _from_cells(path, arrays):
        return sites

    def pick(wanted: str, fitting: list[str]) -> str | None:
        numeric = [name for name in fitting if arrays[name].dtype.kind not in "UO"]
        found = [name for name in arrays if name.rpartition(".")[2].lower() == wanted] or numeric or fitting
        if len(found) == 1 and arrays[found[0]].dtype.kind == "O":
            raise InputError(f"{path}: {quoted(found[0])} {UNREADABLE}")
        return found[0] if len(found) == 1 else None

    x = pick("x", [name for name, array in arrays.items() if array.ndim == 2 and min(array.shape) > 1])
    if x is None:
        raise InputError(fault)
    rows = arrays[x].shape[0]
    y = pick("y", [name for name, array in arrays.items() if name != x and array.shape in ((rows, 1), (1, rows))])
    named = {} if y is None else {"y": arrays[y] if isinstance(arrays[y], np.ndarray) else _dense(path, arrays[y])}
    if isinstance(matrix := arrays[x], np.ndarray):
        named["X"] = matrix.T if rows == 1 and y is not None and named["y"].size > 1 else matrix
    else:
        named |= {"data": matrix.data, "indices": matrix.indices, "indptr": matrix.indptr}
        named["shape"] = np.array(matrix.shape)
    notes = npz.unused_notes(path, arrays, [arrays[x], arrays.get(y or "")])
    if y is not None and (x.lower(), y.lower()) != ("x", "y"):
        notes.insert(0, f"{path}: the features are {quoted(x)} and the labels are {quoted(y)}")
    return replace(from_named(path, named, fault), notes=notes, label_type=None)


def _from_cells(path: Path, arrays: dict[str, Any]) -> StoredArrays | None:
    """Join the cell arrays X and y, which have a cell per site. Return None if the features are not in cells."""
    cells = {name: array for name, array in arrays.items() if array.dtype.kind == "O" and array.size}

    def pick(wanted: str, fitting: list[str]) -> str | None:
        found = [name for name in arrays if name.rpartition(".")[2].lower() == wanted] or fitting
        return found[0] if len(found) == 1 and found[0] in cells else None

    x = pick("x", [name for name, array in cells.items() if any(min(cell.shape) > 1 for cell in array)])
    if x is None:
        return None
    y = pick("y", [name for name, array in cells.items() if name != x and len(array) == len(cells[x])])
    cure = "Save cell arrays X and y with a cell per site: in X a matrix with a row per example, and in y a vector."
    blocks = list(cells[x])
    if y is None and any(array.ndim == 2 and min(array.shape) > 1 for array in arrays.values()):
        return None  # The features are in a plain matrix, beside some other cell array.
    if any(block.ndim != 2 or block.shape[1] != blocks[0].shape[1] or block.dtype.kind == "U" for block in blocks):
        raise InputError(f"{path}: the cells of {quoted(x)} are not matrices of numbers with one width. {cure}")
    counts = [block.shape[0] for block in blocks]
    if all(isinstance(block, np.ndarray) for block in blocks):
        features = np.vstack(blocks)
    else:
        from scipy import sparse

        features = sparse.vstack(list(map(sparse.csr_array, blocks)), format="csr")
    labels = None
    if y is not None:
        vectors = [cell if isinstance(cell, np.ndarray) else _dense(path, cell) for cell in cells[y]]
        one_type = len({vector.dtype.kind == "U" for vector in vectors}) == 1
        if [vector.size for vector in vectors] != counts or not one_type:
            raise InputError(f"{path}: {quoted(y)} does not hold one label for each row of {quoted(x)}. {cure}")
        labels = np.concatenate([vector.ravel() for vector in vectors])
    fault = f"{path} has no cell array of labels to go with {quoted(x)}. {cure}"
    stored = from_named(path, memory.named_arrays((features, labels)), fault)
    notes = npz.unused_notes(path, arrays, [arrays[x], arrays.get(y or "")])
    return replace(stored, notes=notes, label_type=None, site_rows=counts)


def from_leaf(path: Path) -> StoredArrays:
    """Join the rows of all users of a LEAF file."""
    users = read_leaf(path)
    rows = [row for x, _ in users.values() for row in x]
    labels = [label for _, y in users.values() for label in y]
    try:
        features = np.array(rows, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"{path}: x does not hold rows of numbers of one length. Turn text and images into numbers first."
        ) from None
    if any(isinstance(label, list | dict) for label in labels):
        raise InputError(f"{path}: y holds lists or objects. Give one number or one class per row.")
    stored = from_examples(path, memory.named_arrays((features, labels)))
    return replace(stored, site_rows=[len(y) for _, y in users.values()], site_names=list(users))


def _dense(path: Path, matrix: Any) -> Any:
    check_size(path, 8 * matrix.shape[0] * matrix.shape[1])
    return matrix.toarray()


def from_idx(path: Path) -> StoredArrays:
    """Read each image as one row, and the labels from the file beside it."""
    images = read_idx(path)
    if images.ndim == 1:
        raise InputError(f"{path} holds only labels. Name the file of images, and its labels are found beside it.")
    check_size(path, 8 * images.size)
    named, beside = {"X": images.reshape(len(images), -1)}, labels_file(path)
    if beside is not None:
        named["y"] = read_idx(beside)
        if named["y"].shape != images.shape[:1]:
            raise InputError(
                f"{path} has {len(images):,} images, but {beside} has shape {named['y'].shape}. "
                "Put the labels of these images beside them."
            )
    fault = (
        f"{path} has no file of labels beside it. For train-images-idx3-ubyte, "
        "put train-labels-idx1-ubyte in the same folder; either may be compressed."
    )
    notes = [] if beside is None else [f"{path}: the labels are in {beside.name}"]
    return replace(from_named(path, named, fault), notes=notes, unit=_BRIGHTEST if images.dtype == np.uint8 else None)
