"""The nearest point of a polyhedron whose faces are too nearly parallel for DAQP.

DAQP works with the products of the faces' normals, in which an angle below 1e-8 vanishes. Such angles arise where the
entries of a row differ in scale. This is the dual active-set method of Goldfarb and Idnani, on the normals themselves.
It eliminates the coordinates that are at a bound, and judges each sum's rounding by the size of its own terms.
"""

import numpy as np

from dsg_mpi.core.arrays import Bools, Floats, Ints
from dsg_mpi.core.errors import RunError

CANCELLED = 1e-13  # A sum below this share of its terms counts as 0.
CERTAIN = 1e-9  # Faces contradict each other only if they leave a gap of this share of their terms.
STEPS_PER_FACE = 20


def nearest_point(start: Floats, rows: Floats, lower: Floats, upper: Floats) -> Floats | None:
    """Return the point of the polyhedron that is nearest to `start`, or None if the polyhedron is empty.

    `lower` and `upper` hold the bounds on the coordinates, followed by those on the rows.
    """
    try:
        return _active_set_search(start, rows, lower, upper)
    except np.linalg.LinAlgError:
        # Rounding has made the active faces dependent. DAQP's answer is no substitute, as it is far off in such cases.
        raise RunError(
            "rounding errors made the projection onto a polyhedron fail, at a point with entries up to "
            f"{abs(start).max():.3g}. Rescale the variables so that the entries in each row of G are of similar size. "
            "If the iterates should not be that large, shorten the step."
        ) from None


def _active_set_search(start: Floats, rows: Floats, lower: Floats, upper: Floats) -> Floats | None:
    d, sides = len(start), np.concatenate([upper, -lower])
    normals = np.vstack([np.eye(d), rows, -np.eye(d), -rows])[np.isfinite(sides)]
    is_bound, sides = np.tile(np.arange(len(upper)) < d, 2)[np.isfinite(sides)], sides[np.isfinite(sides)]
    x, multipliers, entering = start.copy(), np.zeros(len(sides)), None
    active, implied = np.zeros((2, len(sides)), bool)
    for _ in range(STEPS_PER_FACE * len(sides)):
        excess = normals @ x - sides
        if entering is None:
            broken = (excess > CANCELLED * (abs(normals) @ abs(x) + abs(sides))) & ~active & ~implied
            if not broken.any():
                return x
            entering = np.where(broken, excess, -np.inf).argmax()
        shares, direction = _split(normals[entering], normals, active & is_bound, active & ~is_bound)
        with np.errstate(all="ignore"):
            limits = np.where(shares > 0, multipliers / shares, np.inf)
        to_face = excess[entering] / (direction @ direction) if direction.any() else np.inf
        if to_face == np.inf:
            terms = np.append(shares * sides, -sides[entering])
            if terms.sum() <= CERTAIN * abs(terms).sum() and not multipliers[entering]:
                implied[entering], entering = True, None  # The active faces imply it, so only rounding broke it.
                continue
            if limits.min() == np.inf:
                return None
        step = min(to_face, limits.min())
        x, multipliers = x - step * direction, (multipliers - step * shares).clip(0)
        multipliers[entering] += step
        if step < to_face:
            active[limits.argmin()], multipliers[limits.argmin()], implied[:] = False, 0.0, False
        else:
            active[entering], entering = True, None
            x = _onto_faces(x, normals, sides, active & is_bound, active & ~is_bound)
    raise RunError("the projection onto a polyhedron did not end. Leave out rows of G that nearly repeat others.")


def _factored(normals: Floats, bounds: Bools, faces: Bools) -> tuple[Ints, Floats, Floats]:
    """Return the coordinates that are at no bound, and the QR factors of the faces' normals in those coordinates."""
    free = np.flatnonzero(~normals[bounds].any(axis=0))
    # Householder's method keeps the digits of small rows only if the large ones come first.
    free = free[np.argsort(-abs(normals[faces][:, free]).max(axis=0, initial=0.0))]
    Q, R = np.linalg.qr(normals[faces][:, free].T, mode="complete")
    return free, Q, R[: faces.sum()]


def _split(normal: Floats, normals: Floats, bounds: Bools, faces: Bools) -> tuple[Floats, Floats]:
    """Write a normal as a combination of the active ones, plus a rest that is orthogonal to them."""
    free, Q, R = _factored(normals, bounds, faces)
    parts, shares, direction = normal[free] @ Q, np.zeros(len(normals)), np.zeros(len(normal))
    parts[abs(parts) <= CANCELLED * (abs(normal[free]) @ abs(Q))] = 0
    shares[faces] = np.linalg.solve(R, parts[: len(R)])
    rest = normal - shares @ normals
    shares[bounds] = normals[bounds] @ (rest * (abs(rest) > CANCELLED * (abs(shares) @ abs(normals))))
    direction[free] = Q[:, len(R) :] @ parts[len(R) :]
    return shares, direction


def _onto_faces(x: Floats, normals: Floats, sides: Floats, bounds: Bools, faces: Bools) -> Floats:
    """Return x moved back onto the active faces. Rounding takes it off them, most of all at narrow angles."""
    free, Q, R = _factored(normals, bounds, faces)
    x = np.where(normals[bounds].any(axis=0), sides[bounds] @ normals[bounds], x)
    for _ in range(2):
        x[free] -= Q[:, : len(R)] @ np.linalg.solve(R.T, normals[faces] @ x - sides[faces])
    return x
