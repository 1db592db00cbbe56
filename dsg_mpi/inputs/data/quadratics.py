"""A user's quadratic costs, f_i = ½(x − b_i)ᵀA_i(x − b_i), from an .npz file."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.errors import InputError
from dsg_mpi.inputs.files import npz
from dsg_mpi.inputs.files.stream import within_memory


def read_quadratics(
    path: Path,
    *,
    single: bool = False,
    notes: list[str] | None = None,
    constraints: list[tuple[Any, ...]] | None = None,
) -> tuple[Floats, Floats]:
    """Return A with shape (n, d, d) and b with shape (n, d). With `single`, the file is one node's, and n is 1.

    Notes are appended to `notes`. Each node's (lower, upper, G, h) is appended to `constraints`, with None for what the
    file lacks.
    """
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
                f"{path}: A has shape {stored_a.shape} and b has shape {stored_b.shape}. Save them as {wanted}."
            )
        # An A that was computed in single precision is symmetric only to that precision.
        tolerance = 1e-5 if stored_a.dtype.kind == "f" and stored_a.dtype.itemsize < 8 else 1e-10
        _check(path, a, b, tolerance, single=single)
        limits = {name: npz.find_array(arrays, name) for name in ("lower", "upper", "G", "h")}
        if limits["G"] is None and "h" not in arrays:
            limits["h"] = None  # By itself, an H is more likely a Hessian.
        if constraints is not None:
            constraints += _constraints(path, limits, *b.shape)
        if notes is not None:
            notes += npz.unused_notes(path, arrays, [stored_a, stored_b, *limits.values()])
        return a / 2 + a.mT / 2, b


def _constraints(path: Path, stored: dict[str, Any], n: int, d: int) -> list[tuple[Any, ...]]:
    """Return each node's (lower, upper, G, h). An array without an axis for the nodes applies to all of them."""
    if (stored["G"] is None) != (stored["h"] is None):
        raise InputError(f"{path} holds only one of G and h. Save both, for the constraints G x <= h, or neither.")
    m = stored["G"].shape[-2] if np.ndim(stored["G"]) > 1 else 1
    rows: dict[str, Any] = dict.fromkeys(stored, [None] * n)
    for name, shape in {"lower": (d,), "upper": (d,), "G": (m, d), "h": (m,)}.items():
        if (array := stored[name]) is None:
            continue
        if array.shape not in ((n, *shape), shape, shape[1:]):
            raise InputError(
                f"{path}: {name} has shape {array.shape}. Save it as {(n, *shape)}, or as {shape} for all nodes alike."
            )
        rows[name] = np.broadcast_to(npz.as_floats(path, name, array), (n, *shape))
    return list(zip(*rows.values(), strict=True))


@np.errstate(over="ignore")
def _check(path: Path, a: Floats, b: Floats, tolerance: float, *, single: bool) -> None:
    """Refuse values that are not finite, and an A that is not symmetric and positive definite."""

    def refuse(faulty: Any, cause: Callable[[int], str]) -> None:
        if faulty.any():
            node = int(faulty.argmax())
            raise InputError(f"{path}{'' if single else f', node {node}'}: {cause(node)}")

    finite = "holds a value that is not finite. Replace every NaN and infinity."
    refuse(~np.isfinite(a).all(axis=(1, 2)), lambda node: f"A {finite}")
    refuse(~np.isfinite(b).all(axis=1), lambda node: f"b {finite}")
    gaps = np.abs(a - a.mT).max(axis=(1, 2))
    refuse(
        gaps > tolerance * np.abs(a).max(axis=(1, 2)),
        lambda node: f"A is not symmetric: it differs from A.T by up to {gaps[node]:.3g}. Use (A + A.T) / 2.",
    )
    lowest, highest = np.linalg.eigvalsh(a)[:, [0, -1]].T
    refuse(
        ~(lowest > np.finfo(float).eps * b.shape[1] * highest),  # A smaller eigenvalue is 0 up to rounding.
        lambda node: (
            f"A is not positive definite: its eigenvalues run from {lowest[node]:.3g} to "
            f"{highest[node]:.3g}. Each cost must be strongly convex, so add a multiple of the identity."
        ),
    )
