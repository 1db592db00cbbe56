"""Points that the user gives, as a file or an array: where to start, and the optimum. Read on rank 0."""

from pathlib import Path
from typing import Any

import numpy as np

from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.errors import InputError
from dsg_mpi.core.options.references import Objects, is_object, look_up


def read_points(name: str, objects: Objects, what: str, rows: int, d: int) -> Floats:
    """Return an array of shape (rows, d), from a file or object with that many points or with one for all rows."""
    if is_object(name):
        given = look_up(name, objects)
    else:
        from dsg_mpi.inputs.files.matrix import read_matrix

        given = read_matrix(Path(name))
    # A sparse matrix is made dense only after its shape is checked, as it may be huge.
    sparse = hasattr(given, "toarray")
    try:
        points: Any = given if sparse else np.array(given, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{what} is not an array of numbers. Give one of length {d}.") from None
    if points.shape not in ((d,), (1, d), (d, 1), (rows, d)):
        several = f", or {rows} rows of {d}" if rows > 1 else ""
        raise InputError(f"{what} has shape {points.shape}. Give {d} numbers{several}.")
    points = points.toarray() if sparse else points
    if not np.isfinite(points).all():
        raise InputError(f"{what} is not finite. Give finite numbers.")
    return np.broadcast_to(points.reshape(-1, d), (rows, d))
