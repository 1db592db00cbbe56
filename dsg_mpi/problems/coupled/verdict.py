"""Whether a run that stopped has found an optimum. Each error is relative to the terms of its own sum."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dsg_mpi.comm.groups.base import Group
from dsg_mpi.core.arrays import Floats
from dsg_mpi.problems.coupled.interior import NEAR, search
from dsg_mpi.problems.coupled.program import Program
from dsg_mpi.problems.coupled.reference import Optimum, infeasibility, units_at
from dsg_mpi.problems.coupled.system import System
from dsg_mpi.problems.coupled.units import Floors

FAR_OFF = 30  # A run whose error is more than this many times the tolerance has not converged.
ROUNDING = 1e-13
PRICE_ROUNDING = 1e-8  # The test of the prices is no more accurate than this.


def is_optimal(
    group: Group,
    programs: Sequence[Program],
    points: Sequence[Floats],
    prices: Floats,
    totals: Floats,
    optimum: Optimum,
    floors: Floors,
    tol: float,
) -> bool:
    """Return whether the allocation is feasible and as cheap as the optimum, and the prices support it."""
    allowed = max(FAR_OFF * tol, 10 * optimum.accuracy, ROUNDING)
    error = float(optimum.errors(totals, programs[0].shared))
    if not max(error, infeasibility(group, programs, points, floors)) <= allowed:
        return False
    if abs(prices - optimum.prices) @ optimum.volume <= allowed * optimum.cost_scale:
        return True
    # Prices need not be unique. Others are optimal too if no node would rather choose another allocation at them,
    # and no resource that is left over has a price.
    units = [units_at(*own, optimum) for own in zip(programs, points, floors.private, strict=True)]
    priced = [_at_prices(*own, prices) for own in zip(programs, points, units, strict=True)]
    system = System(group, priced, units)
    found = search(system)
    if found.accuracy > NEAR:
        return False
    chosen = system.allocations(found.vector)
    gain = sum(each.cost(p) - each.cost(other) for each, p, other in zip(priced, points, chosen, strict=True))
    gap = system.total(np.array([gain])).item() - prices @ totals[1:]
    return bool(gap <= max(allowed, PRICE_ROUNDING) * (optimum.cost_scale + abs(prices) @ optimum.volume))


def _at_prices(program: Program, p: Floats, unit: Floats, prices: Floats) -> Program:
    """Return the node's program when it pays these prices. It must stay near p, which keeps the program bounded."""
    return replace(
        program.unshared(),
        c=program.c + prices @ program.shared.A,
        lower=np.maximum(program.lower, p - unit),
        upper=np.minimum(program.upper, p + unit),
    )
