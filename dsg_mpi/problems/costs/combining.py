"""Combine a node's penalties and constraints into one regularizer with an exact prox, or say why there is none."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.errors import InputError
from dsg_mpi.problems.costs.prox import Groups, OnSimplex, Radial, Regularizer, Separable
from dsg_mpi.problems.costs.regularizers import BUILT_IN, L1, Ball, Box, GroupL1, Polyhedron, Simplex
from dsg_mpi.problems.costs.user_regularizer import UserRegularizer

EMPTY = "the constraints cannot all hold"


def combined(parts: Sequence[Any], d: int, owner: str) -> Regularizer:
    """Return the sum of `parts` on d coordinates. `owner` says in messages whose they are, as in "of node 3"."""
    if own := [part for part in parts if not isinstance(part, BUILT_IN)]:
        if len(parts) > 1:
            raise InputError(
                f"your own prox {owner} cannot be combined with other terms, as the prox of a sum does not follow "
                "from those of its parts. Write one prox for the sum, or give the terms to different nodes."
            )
        return UserRegularizer(own[0], owner)

    def of_kind(kind: type) -> list[Any]:
        return [part for part in parts if isinstance(part, kind)]

    separable = _separable(of_kind(L1), of_kind(Box), d, owner)
    groups, balls, polyhedra, simplex = map(of_kind, (GroupL1, Ball, Polyhedron, Simplex))
    if groups or balls:
        if len(groups) > 1 or polyhedra or simplex or not separable.is_homogeneous:
            names = " + ".join(type(part).__name__ for part in parts)
            raise InputError(
                f"{names} {owner} has no exact prox. One group L1 and a ball go with each other, with L1 and with "
                "bounds at 0. Leave one term out, or in Python give the terms to different nodes."
            )
        radii = [_numbers(ball.radius, (), f"the radius {owner}", least=0) for ball in balls]
        return Radial(separable, _groups(groups[0], d, owner) if groups else None, float(min(radii, default=math.inf)))
    if simplex and not (polyhedra or separable.constrains):
        return OnSimplex(separable.weights)
    if simplex:
        separable = _separable(of_kind(L1), [*of_kind(Box), Box(0)], d, owner)
    return _polyhedral(separable, polyhedra, owner, simplex=bool(simplex))


def _separable(penalties: list[L1], boxes: list[Box], d: int, owner: str) -> Separable:
    weights, lower, upper = np.zeros(d), np.full(d, -math.inf), np.full(d, math.inf)
    for penalty in penalties:
        weights += _numbers(penalty.weight, (d,), f"the L1 weight {owner}", least=0)
    for box in boxes:
        if box.lower is not None:
            lower = np.maximum(lower, _numbers(box.lower, (d,), f"the lower bound {owner}", allowed=-math.inf))
        if box.upper is not None:
            upper = np.minimum(upper, _numbers(box.upper, (d,), f"the upper bound {owner}", allowed=math.inf))
    if (lower > upper).any():
        k = np.argmax(lower > upper)
        raise InputError(
            f"{EMPTY}: the bounds {owner} ask for {lower[k]:g} <= x[{k}] <= {upper[k]:g}, which is infeasible. "
            "Widen them."
        )
    return Separable(weights, lower, upper)


def _groups(regularizer: GroupL1, d: int, owner: str) -> Groups:
    labels = np.array(regularizer.groups, dtype=object)
    if labels.shape != (d,):
        raise InputError(f"the groups {owner} have shape {labels.shape}. Give one label to each of {d} coordinates.")
    weight = _numbers(regularizer.weight, (), f"the group L1 weight {owner}", least=0)
    return Groups(float(weight), np.unique(labels.astype(str), return_inverse=True)[1])


def _polyhedral(separable: Separable, polyhedra: list[Polyhedron], owner: str, *, simplex: bool) -> Regularizer:
    """Return `separable` restricted to the polyhedra, and with `simplex` also to Σ_k x_k = 1."""
    d = len(separable.weights)
    rows: list[Floats] = [np.ones((int(simplex), d))]
    highs: list[Floats] = [np.ones(int(simplex))]
    for each in polyhedra:
        G = _numbers(each.G.toarray() if hasattr(each.G, "toarray") else each.G, None, f"G {owner}")
        if G.ndim not in (1, 2) or G.shape[-1] != d:
            raise InputError(f"G {owner} has shape {G.shape}. Give it a row of {d} numbers for each inequality.")
        G = G.reshape(-1, d)
        h = _numbers(each.h, (len(G),), f"h {owner}", allowed=math.inf)
        binding = (h < math.inf) & (G.any(axis=1) | (h < 0))  # Other rows always hold, and serve as padding.
        rows.append(G[binding])
        highs.append(h[binding])
    if not len(high := np.concatenate(highs)):
        return separable
    from dsg_mpi.problems.costs.polyhedral import Polyhedral

    low = np.where(np.arange(len(high)) < simplex, high, -math.inf)
    regularizer = Polyhedral(separable, np.concatenate(rows), low, high)
    if not regularizer.G.any(axis=1).all() or regularizer.solve(np.zeros(d), 0.0) is None:
        raise InputError(f"{EMPTY}: those {owner} are infeasible by themselves. Loosen them.")
    return regularizer


def _numbers(
    given: Any, shape: tuple[int, ...] | None, what: str, *, least: float = -math.inf, allowed: float = 0.0
) -> Floats:
    """Check and return an array of this shape. A single number is repeated. `allowed` is an infinity to accept."""
    try:
        values = np.array(given, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{what} is not a number or an array of numbers, but {given!r:.60}. Correct it.") from None
    if shape is not None and values.shape not in ((), shape):
        several = f", or {shape[0]}" if shape else ""
        raise InputError(f"{what} has shape {values.shape}. Give one number{several}.")
    if not (sound := (np.isfinite(values) | (values == allowed)) & (values >= least)).all():
        expected = f"finite numbers of at least {least:g}" if least > -math.inf else "finite numbers"
        if allowed:
            expected += f" or {allowed}"
        raise InputError(f"{what} holds {values[~sound].flat[0]:g}. Give {expected}.")
    return values if shape is None else np.broadcast_to(values, shape)
