"""A user's quadratic costs, f_i = ½(x − b_i)ᵀA_i(x − b_i), from an .npz file."""

from pathlib import Path

import numpy as np

from dsg_mpi.arrays import Floats
from dsg_mpi.errors import InputError
from dsg_mpi.files import npz
from dsg_mpi.files.stream import within_memory


def read_quadratics(path: Path, *, single: bool = False) -> tuple[Floats, Floats]:
    """A (n, d, d) and b (n, d). With `single`, the file is one node's, and n is 1."""
    with within_memory(path):
        arrays = npz.read_arrays(path)
        stored_a, stored_b = npz.find_array(arrays, "A"), npz.find_array(arrays, "b")
        if stored_a is None or stored_b is None:
            raise InputError(
                f"{path} holds {npz.contents(arrays)}, not A and b. Write it with "
                "numpy.savez(path, A=A, b=b); for X and y, choose a --problem such as ridge."
            )
        a, b = npz.as_floats(path, "A", stored_a), npz.as_floats(path, "b", stored_b)
        if single and a.ndim == 2:
            a, b = a[np.newaxis], b[np.newaxis]
        if b.ndim == 3 and b.shape[2] == 1:  # column vectors
            b = b[:, :, 0]
        if b.ndim != 2 or a.shape != (*b.shape, b.shape[1]) or not b.size or (single and len(b) > 1):
            wanted = "(d, d) and (d,) in one node's file" if single else "(n, d, d) and (n, d) for n nodes"
            raise InputError(
                f"{path}: A has shape {stored_a.shape} and b has shape {stored_b.shape}. "
                f"Save them as {wanted}."
            )
        # An A that was computed in single precision is symmetric only to that precision.
        tolerance = 1e-5 if stored_a.dtype.kind == "f" and stored_a.dtype.itemsize < 8 else 1e-10
        for node in range(len(b)):
            if fault := _fault(a[node], b[node], tolerance):
                raise InputError(f"{path}{'' if single else f', node {node}'}: {fault}")
            a[node] = a[node] / 2 + a[node].T / 2
        return a, b


@np.errstate(over="ignore")
def _fault(a: Floats, b: Floats, tolerance: float) -> str | None:
    for name, values in (("A", a), ("b", b)):
        if not np.isfinite(values).all():
            return f"{name} holds a value that is not finite. Replace every NaN and infinity."
    gap = np.abs(a - a.T)
    if gap.max() > tolerance * np.abs(a).max():
        i, j = np.unravel_index(gap.argmax(), gap.shape)
        return f"A is not symmetric: A[{i}, {j}] and A[{j}, {i}] differ by {gap[i, j]:g}. Use (A + A.T) / 2."
    try:
        np.linalg.cholesky(a)
    except np.linalg.LinAlgError:
        return (
            f"A is not positive definite: its smallest eigenvalue is {np.linalg.eigvalsh(a)[0]:.3g}. "
            "Each cost must be strongly convex, so add a multiple of the identity."
        )
    return None
