"""Before the run, find the least cost of a coupled problem, or the reason why it has none."""

import operator
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, NoReturn

import numpy as np

from dsg_mpi.comm.groups.base import Group, add
from dsg_mpi.core.arrays import Bools, Floats
from dsg_mpi.core.errors import InputError
from dsg_mpi.inputs.files.messages import listed
from dsg_mpi.problems.coupled.certificates import ray
from dsg_mpi.problems.coupled.interior import Finding, search
from dsg_mpi.problems.coupled.program import Constraints, Program
from dsg_mpi.problems.coupled.system import System
from dsg_mpi.problems.coupled.units import FLOOR, ROUND_OFF, Floors, guesses_of_units, size_to_matter, variable_sizes

NEGLIGIBLE = 1e-6  # A row with less than this share of the largest weight in a certificate is not named.
ATTEMPTS = 3
FAR = 1e3  # A wide bound counts only up to this many units, where the accuracy of a point is judged.
GOOD, ACCEPTABLE = 1e-9, 1e-6  # The first accuracy ends the attempts, and the second is needed to judge a run.


class Optimum(NamedTuple):
    prices: Floats  # one optimal choice, where there are several
    cost: float  # without the constants, which could hide any error
    cost_scale: float  # what an error in the cost is divided by
    volume: Floats  # what the violation of each shared constraint is divided by
    price_noise: float
    accuracy: float

    def errors(self, totals: Floats, shared: Constraints) -> Floats:
        """Return each allocation's error, given a row of its total cost and its total excess of each resource."""
        violation = (shared.violations(totals[..., 1:]) / self.volume).max(axis=-1)
        return np.maximum(abs(totals[..., 0] - self.cost) / self.cost_scale, violation)


@np.errstate(all="ignore")
def solve_centrally(group: Group, programs: Sequence[Program], nodes: range, floors: Floors) -> Optimum | None:
    """Return the optimum, or None if rounding hid it. Raise InputError for a problem with no solution."""
    for units in guesses_of_units(group, programs):
        if optimum := _solve_from(group, programs, nodes, floors, units):
            return optimum
    return None


def _solve_from(
    group: Group, programs: Sequence[Program], nodes: range, floors: Floors, units: list[Floats]
) -> Optimum | None:
    """Search in these units. If the result is inaccurate, repeat the search in units taken from that result."""
    best: Optimum | None = None
    for _ in range(ATTEMPTS):
        system = System(group, programs, units)
        found = search(system)
        if found.kind == "unbounded":
            _refuse_if_feasible(system, found, programs, nodes, floors)
            return None
        if found.kind == "infeasible":
            _refuse_infeasible(system, found, programs, nodes)
        optimum = _measured(system, found.vector, programs, floors)
        if optimum.accuracy <= (best.accuracy if best else ACCEPTABLE):
            best = optimum
        if not GOOD < optimum.accuracy < np.inf:
            break
        points = system.allocations(found.vector)
        units = [units_at(*own, optimum) for own in zip(programs, points, floors.private, strict=True)]
    return best


def infeasibility(group: Group, programs: Sequence[Program], points: Sequence[Floats], floors: Floors) -> float:
    """Return the largest violation of a shared or private row, relative to that row's terms at these points."""
    pairs = list(zip(programs, points, strict=True))
    excess, volume = group.allreduce(
        lambda: (sum(each.excess(p) for each, p in pairs), sum(each.volume(p) for each, p in pairs)), add
    )
    errors = [programs[0].shared.violations(excess) / np.maximum(volume, floors.shared)]
    for (each, p), floor in zip(pairs, floors.private, strict=True):
        rows = each.private
        errors.append(rows.violations(rows.A @ p - rows.b) / np.maximum(rows.volume(p), floor))
    return group.allreduce(lambda: float(np.nan_to_num(np.concatenate(errors), nan=np.inf).max()), max)


def _measured(system: System, v: Floats, programs: Sequence[Program], floors: Floors) -> Optimum:
    """Return the optimum that v stands for. Its accuracy compares each optimality condition with its own terms."""
    points = [p.clip(each.lower, each.upper) for each, p in zip(programs, system.allocations(v), strict=True)]
    pairs, x = list(zip(programs, points, strict=True)), v * system.variable
    # Where the marginal costs fail to balance, the cost could be lower by that much times the variable's size.
    unbalanced = system.allocations((abs(system.times(v) + system.data) - ROUND_OFF * system.terms(v)).clip(0))
    doubt = sum(
        off / unit**2 @ np.maximum(abs(p), np.minimum(variable_sizes(each), FAR * unit))
        for (each, p), off, unit in zip(pairs, unbalanced, system.units, strict=True)
    )
    costs = np.array([each.cost(p) for each, p in pairs])
    terms = sum((abs(each.c) + abs(each.Q) @ abs(p)) @ abs(p) for each, p in pairs)
    own = np.array([costs.sum(), abs(costs).sum(), terms, doubt])
    used, supplied = sum(each.volume(p) for each, p in pairs), sum(abs(each.shared.b) for each in programs)
    (cost, spent, terms, doubt), used, supplied = system.group.allreduce(lambda: (own, used, supplied), add)
    (bound,) = system.sums(-system.data * (v - x) - x * system.times(x) / 2)  # This is the dual objective.
    cost_scale, price_unit = max(spent, FLOOR * terms, floors.cost), system.money / system.resource_unit
    gap = (abs(cost - bound * system.money) + doubt * system.money) / cost_scale
    accuracy = float(np.maximum(gap, infeasibility(system.group, programs, points, floors)))
    return Optimum(
        v[system.prices] * price_unit,
        float(cost),
        float(cost_scale),
        np.maximum(np.maximum(used - supplied, supplied), floors.shared),
        accuracy * float(np.linalg.norm(price_unit)),
        accuracy,
    )


def units_at(program: Program, p: Floats, floor: Floats, optimum: Optimum) -> Floats:
    """Return a unit for each variable: its size in p, or if that is tiny, the size at which it begins to matter."""
    rows = np.vstack([program.c, np.sqrt(program.Q.diagonal()), program.shared.A, program.private.A])
    money, private = optimum.cost_scale, np.maximum(program.private.volume(p), floor)
    matters = size_to_matter(rows, np.r_[money, np.sqrt(money), optimum.volume, private])
    return np.maximum(abs(p.clip(program.lower, program.upper)), np.minimum(matters, variable_sizes(program)))


def _without_cost(program: Program) -> Program:
    return replace(program, Q=0 * program.Q, c=0 * program.c)


def _refuse_if_feasible(
    system: System, found: Finding, programs: Sequence[Program], nodes: range, floors: Floors
) -> None:
    """Refuse the problem as unbounded, given a direction of falling cost, if it also has a feasible point."""
    if solve_centrally(system.group, list(map(_without_cost, programs)), nodes, floors._replace(cost=1.0)):
        moving = system.allocations(ray(system, found.vector))
        own = [str(node) for node, moves in zip(nodes, moving, strict=True) if moves.any()]
        names = system.group.allreduce(lambda: own, operator.add)
        plural = "s" if len(names) > 1 else ""
        system.group.refuse(
            f"the problem is unbounded: the cost falls without limit along variables of node{plural} "
            f"{listed(names)}. Give them bounds, or a quadratic cost."
        )


def _refuse_infeasible(system: System, found: Finding, programs: Sequence[Program], nodes: range) -> NoReturn:
    """Refuse the problem, and name the node or the shared rows whose constraints cannot hold."""

    def require_own_points() -> None:
        for node, program, unit in zip(nodes, programs, system.units, strict=True):
            if search(System(Group(), [_without_cost(program).unshared()], [unit])).kind == "infeasible":
                raise InputError(
                    f"the problem is infeasible: the bounds and private constraints of node {node} cannot all hold. "
                    "Loosen one of them."
                )

    system.group.each(require_own_points)
    weight = abs(found.vector[system.prices])
    system.group.refuse(
        f"the problem is infeasible: no allocation within the nodes' own limits meets "
        f"{_named(weight >= NEGLIGIBLE * weight.max(), programs[0].shared)}. Supply more, or widen those limits."
    )


def _named(rows: Bools, shared: Constraints) -> str:
    kinds = {"shared_equal": rows[shared.equal], "shared_at_most": rows[~shared.equal]}
    return " together with ".join(
        f"{'rows' if chosen.sum() > 1 else 'row'} {listed(map(str, np.flatnonzero(chosen)))} of `{name}`"
        for name, chosen in kinds.items()
        if chosen.any()
    )
