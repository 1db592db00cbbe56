"""The eigenvalues of a symmetric W that some methods are tuned by."""

from typing import Any, NamedTuple

import numpy as np

from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.errors import InputError
from dsg_mpi.graphs.graph import Graph

DENSE_UP_TO = 128  # Up to so many nodes, a dense solver takes less time than importing SciPy.
DENSE_FALLBACK_UP_TO = 5000  # Up to so many nodes, a dense solver is used if ARPACK fails.


class Spectrum(NamedTuple):
    second: float  # the largest eigenvalue after 1
    smallest: float

    @property
    def gap(self) -> float:
        return 1 - max(abs(self.second), abs(self.smallest))


def spectrum(graph: Graph, weights: Floats) -> Spectrum:
    """Return the second largest and the smallest eigenvalue of the W with these link weights."""
    n = graph.size
    if n == 1:
        return Spectrum(0.0, 0.0)
    outflow = np.bincount(graph.receivers, weights, n)
    if n <= DENSE_UP_TO:
        matrix = np.diag(1 - outflow)
        matrix[graph.receivers, graph.senders] = weights
        values = np.linalg.eigvalsh(matrix)
        return Spectrum(float(values[-2]), float(values[0]))

    from scipy import sparse

    laplacian = sparse.diags_array(outflow) - sparse.csr_array((weights, graph.senders, graph.starts), (n, n))
    reach = np.bincount(graph.receivers, abs(weights), n)  # These are the radii of Gershgorin's discs.
    low = _extreme(laplacian, 2, "SA", (outflow - reach).min() - 1e-12).max()
    high = _extreme(laplacian, 1, "LA", (outflow + reach).max() * (1 + 1e-9)).max()
    return Spectrum(float(1 - low), float(1 - high))


def _extreme(matrix: Any, count: int, end: str, just_beyond: float) -> Floats:
    """Return `count` eigenvalues from one end of the spectrum. `just_beyond` is a bound on that end.

    Lanczos iteration is quick on well-connected graphs. On the others it stalls, and shift-and-invert is quick.
    """
    from scipy.sparse import eye_array
    from scipy.sparse.linalg import ArpackNoConvergence, eigsh

    n = matrix.shape[0]
    options = {"k": count, "v0": np.random.default_rng(0).random(n), "return_eigenvectors": False}
    try:
        # ARPACK's tolerance is relative, so it passes over an eigenvalue of 0 unless that is shifted away.
        return eigsh(matrix + eye_array(n), which=end, maxiter=200, tol=1e-12, **options) - 1
    except ArpackNoConvergence:
        pass
    try:
        return eigsh(matrix.tocsc(), sigma=just_beyond, maxiter=200 if n <= DENSE_FALLBACK_UP_TO else None, **options)
    except ArpackNoConvergence:
        # Both stall on a cluster of nearly equal eigenvalues, which is what optimizing W makes.
        if n > DENSE_FALLBACK_UP_TO:
            raise InputError(
                "the eigenvalues of W lie too close together to be found at this size. Use --weights metropolis."
            ) from None
        values = np.linalg.eigvalsh(matrix.toarray())
        return values[:count] if end == "SA" else values[-count:]
