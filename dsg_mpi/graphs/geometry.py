"""Which points lie within radio range of each other."""

import numpy as np

from dsg_mpi.core.arrays import Floats, Ints
from dsg_mpi.core.errors import InputError
from dsg_mpi.core.limits import MAX_LINKS

# Up to here, comparing all pairs is faster than importing SciPy's tree.
FEW_POINTS = 256


def pairs_within(points: Floats, radius: float) -> Ints:
    """Return the (m, 2) index pairs, each once, of points at most `radius` apart."""
    if len(points) <= FEW_POINTS:
        pairs = np.column_stack(np.triu_indices(len(points), 1))
        return pairs[np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1) <= radius]

    from scipy.spatial import KDTree

    tree = KDTree(points)
    links = (tree.count_neighbors(tree, radius) - len(points)) // 2
    if links > MAX_LINKS:
        raise InputError(
            f"radius {radius:g} joins {links:,} pairs of nodes, and the limit is {MAX_LINKS:,} links. "
            "Use a smaller radius."
        )
    return tree.query_pairs(radius, output_type="ndarray").astype(np.int64, copy=False)
