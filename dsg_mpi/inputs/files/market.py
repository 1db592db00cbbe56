"""Matrix Market files.

scipy.io.mmread is not used, because it reads '0,5' as 0 without a word.
"""

from array import array
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from dsg_mpi.core import limits
from dsg_mpi.core.errors import InputError
from dsg_mpi.inputs.files.messages import quoted
from dsg_mpi.inputs.files.numbers import parse_number
from dsg_mpi.inputs.files.text import text_lines


def is_matrix_market(path: Path) -> bool:
    return next(text_lines(path), "").lstrip().lower().startswith("%%matrixmarket")


def read_matrix_market(path: Path) -> Any:
    """Return the matrix as a csr_array."""
    from scipy import sparse

    lines = text_lines(path)
    banner = next(lines).lower().split()[1:]
    kinds = [{"matrix"}, {"coordinate", "array"}, {"real", "integer", "pattern"}, {"general", "symmetric"}]
    if len(banner) != 4 or not all(word in kind for word, kind in zip(banner, kinds, strict=True)):
        raise InputError(
            f"{path}, line 1: a {quoted(' '.join(banner), 60)} cannot be read. "
            "Save a real, integer or pattern matrix that is general or symmetric."
        )
    dense, pattern, symmetric = banner[1] == "array", banner[2] == "pattern", banner[3] == "symmetric"
    records = _records(path, lines)
    line, sizes = next(records, (2, []))
    if (
        len(sizes) != (2 if dense else 3)
        or not all(size.is_integer() and size >= 0 for size in sizes)
        or max(sizes[:2]) > limits.MAX_NODES
        or (symmetric and sizes[0] != sizes[1])
    ):
        raise InputError(
            f"{path}, line {line}: these are not the sizes of the matrix. Give its rows and columns, "
            f"each up to the limit of {limits.MAX_NODES:,}{'' if dense else ', and its number of entries'}."
        )
    height, width = int(sizes[0]), int(sizes[1])
    expected = int(sizes[2]) if not dense else height * (height + 1) // 2 if symmetric else height * width
    # A dense matrix is listed column by column; a symmetric one, from the diagonal down.
    order = ((i + 1, j + 1) for j in range(width) for i in range(j if symmetric else 0, height))
    entries = array("d")
    for line, numbers in records:
        entry = [*next(order, (0, 0)), *numbers] if dense else [*numbers, 1.0] if pattern else numbers
        if len(entry) != 3 or not (0 < entry[0] <= height and 0 < entry[1] <= width) or entry[0] % 1 + entry[1] % 1:
            raise InputError(
                f"{path}, line {line}: this is not an entry of a {height} x {width} matrix. "
                "Correct it; rows and columns count from 1."
            )
        entries.extend(entry)
    if len(entries) != 3 * expected:
        raise InputError(
            f"{path} declares {expected:,} entries but holds {len(entries) // 3:,}. Save or copy it again."
        )
    rows, columns, values = np.array(entries).reshape(-1, 3).T
    where = (rows.astype(np.int64) - 1, columns.astype(np.int64) - 1)
    matrix = sparse.csr_array((values, where), shape=(height, width))
    if symmetric:
        matrix = matrix + matrix.T - sparse.diags_array(matrix.diagonal())
    return sparse.csr_array(matrix)


def _records(path: Path, lines: Iterator[str]) -> Iterator[tuple[int, list[float]]]:
    """Yield the line number and the numbers of each line that has any."""
    for number, line in enumerate(lines, 2):
        values = []
        for word in line.partition("%")[0].split():
            value = parse_number(word, "," if "," in word else ".")
            if value is None or not abs(value) < np.inf:
                raise InputError(f"{path}, line {number}: {quoted(word)} is not a finite number. Correct it.")
            values.append(value)
        if values:
            yield number, values
