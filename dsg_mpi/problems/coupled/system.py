"""The optimality conditions of all nodes' programs, as one linear system of which each process holds its part.

A vector has, for each node here, its variables and then a multiplier for each bound and private constraint.
The prices come last, and every process has them. Only sums over nodes leave a process.
"""

import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dsg_mpi.comm.groups.base import Group
from dsg_mpi.core.arrays import Bools, Floats
from dsg_mpi.problems.coupled.program import Program
from dsg_mpi.problems.coupled.units import cost_terms, largest_terms, shared_terms

REGULARIZATION = 1e-9  # This lets constraints repeat each other. Iterative refinement removes its error.
RELATIVE = 1e-14  # This share of the prices' diagonal is added too, since a large diagonal would absorb REGULARIZATION.
REFINEMENTS = 4


class Block(NamedTuple):
    matrix: Floats  # [[Q, Gᵀ], [G, 0]]
    shared: Floats  # [A, 0]
    data: Floats  # [c, h]
    inequality: Bools
    bound: Bools  # the multipliers of bounds
    box: Floats  # the lower and the upper bounds, which are 0 for a multiplier


class System:
    """The system in the given units of the variables, scaled so that the largest term of each sum is about 1."""

    def __init__(self, group: Group, programs: Sequence[Program], units: Sequence[Floats]) -> None:
        self.group, self.units, pairs = group, units, list(zip(programs, units, strict=True))
        self.money = largest_terms(group, np.concatenate([cost_terms(*pair) for pair in pairs])[None]).item()
        self.resource_unit = largest_terms(group, np.hstack([shared_terms(*pair) for pair in pairs]))
        self._blocks = blocks = [self._block(*pair) for pair in pairs]
        resources = len(self.resource_unit)
        ends = np.cumsum([0, *(len(block.data) for block in blocks)]).tolist()
        self._parts, self.prices = list(map(slice, ends, ends[1:])), slice(ends[-1], None)
        self._shared = np.hstack([block.shared for block in blocks])
        supply = self.total(sum((program.shared.b for program in programs), np.zeros(resources)))
        self.data = np.concatenate([*(block.data for block in blocks), supply / self.resource_unit])
        self.inequality = np.concatenate([*(block.inequality for block in blocks), ~programs[0].shared.equal])
        variables = [np.arange(len(block.data)) < len(unit) for block, unit in zip(blocks, units, strict=True)]
        self.variable = np.concatenate([*variables, np.zeros(resources, bool)])
        self.bound = np.concatenate([*(block.bound for block in blocks), np.zeros(resources, bool)])
        self.lower, self.upper = np.hstack([*(block.box for block in blocks), np.zeros((2, resources))])
        self._counted = np.where(np.arange(len(self.data)) < ends[-1], 1.0, group.rank == 0)

    def _block(self, program: Program, unit: Floats) -> Block:
        eye = np.eye(len(unit))
        fixed = program.lower == program.upper
        above, below = np.isfinite(program.upper), np.isfinite(program.lower) & ~fixed
        G = np.vstack([eye[above], -eye[below], program.private.A]) * unit
        h = np.concatenate([program.upper[above], -program.lower[below], program.private.b])
        equal = np.concatenate([np.ones(len(unit), bool), fixed[above], fixed[below], program.private.equal])
        lengths = np.maximum(np.linalg.norm(G, axis=1), abs(h))
        lengths[lengths == 0] = 1
        G, h = G / lengths[:, None], h / lengths
        matrix = np.block([[program.Q * np.outer(unit, unit) / self.money, G.T], [G, np.zeros((len(h), len(h)))]])
        shared = np.pad(program.shared.A * unit / self.resource_unit[:, None], ((0, 0), (0, len(h))))
        bound = np.repeat([False, True, False], [len(unit), above.sum() + below.sum(), len(program.private.b)])
        box = np.pad(np.array([program.lower, program.upper]) / unit, ((0, 0), (0, len(h))))
        return Block(matrix, shared, np.concatenate([program.c * unit / self.money, h]), ~equal, bound, box)

    def allocations(self, v: Floats) -> list[Floats]:
        """Return each node's variables in v, in their original units."""
        return [v[at][: len(unit)] * unit for unit, at in zip(self.units, self._parts, strict=True)]

    def total(self, own: Floats) -> Floats:
        return self.group.allreduce(lambda: own, operator.add)

    def sums(self, *vectors: Floats) -> list[float]:
        """Return the sum of each vector over all processes, with the prices counted once."""
        return self.total(np.array(vectors) @ self._counted).tolist()

    def largest(self, *vectors: Floats) -> list[float]:
        """Return the largest magnitude in each vector, over all processes."""
        own = abs(np.array(vectors)).max(axis=1, initial=0.0)
        return self.group.allreduce(lambda: own, lambda a, b: np.maximum(a, b)).tolist()

    def _each(self, matrices: Sequence[Floats], v: Floats) -> Floats:
        return np.concatenate([matrix @ v[at] for matrix, at in zip(matrices, self._parts, strict=True)])

    def times(self, v: Floats) -> Floats:
        return self._product([block.matrix for block in self._blocks], self._shared, v)

    def terms(self, v: Floats) -> Floats:
        """Return the sum of the magnitudes of the terms in each entry of `times(v)`."""
        return self._product([abs(block.matrix) for block in self._blocks], abs(self._shared), abs(v))

    def _product(self, matrices: Sequence[Floats], shared: Floats, v: Floats) -> Floats:
        own = self._each(matrices, v) + v[self.prices] @ shared
        return np.concatenate([own, self.total(shared @ v[: self.prices.start])])

    def solver(self, diagonal: Floats) -> Callable[[Floats], Floats]:
        """Return a function that solves the system with `diagonal` subtracted from its matrix.

        Each node eliminates its own part, which leaves a small system in the prices.
        """
        shift = np.where(self.variable, REGULARIZATION, -REGULARIZATION) - diagonal
        shared, prices, own = self._shared, self.prices, slice(self.prices.start)
        matrices = [block.matrix for block in self._blocks]
        pairs = zip(matrices, self._parts, strict=True)
        inverses = self.group.each(lambda: [_inverse(matrix + np.diag(shift[at])) for matrix, at in pairs])
        reaction = self._each(inverses, shared.T)
        complement = self.total(shared @ reaction)
        complement = _inverse(complement + np.diag(RELATIVE * complement.diagonal() - shift[prices]))

        def solve(side: Floats) -> Floats:
            v = np.zeros_like(side)
            for _ in range(REFINEMENTS):
                left = side + diagonal * v
                v[own] += self._each(inverses, left[own] - self._each(matrices, v) - v[prices] @ shared)
                change = complement @ (self.total(shared @ v[own]) - left[prices])
                v[own] -= reaction @ change
                v[prices] += change
            return v

        return solve


def _inverse(matrix: Floats) -> Floats:
    try:
        return np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return np.full_like(matrix, np.nan)  # NaN ends the search on every process alike.
