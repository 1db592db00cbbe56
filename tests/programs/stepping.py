"""On three ranks, compare a Solver with `solve`, and after updates with a Solver in one process."""

import json

import numpy as np

import dsg_mpi

comm = dsg_mpi.world()

from dsg_mpi.core.options.method_names import METHODS  # noqa: E402


class Caching:
    """A cost of the user's that keeps the array that it is given."""

    lipschitz = 3.0

    def __init__(self, centre):
        self.centre, self.dimension, self.seen = centre, len(centre), None

    def value(self, x):
        return float(np.logaddexp(x - self.centre, self.centre - x).sum())

    def gradient(self, x):
        if self.seen is None or not np.array_equal(self.seen, x):
            self.seen, self.known = x, np.tanh(x - self.centre)
        return self.known


def built_in_first(node, t):
    return Caching(np.array([0.1 * t, 0.2 * node])) if t else dsg_mpi.quadratic_cost(np.diag([3.0, 1]), [1, node])


def wide(node, t):
    return Caching(np.full(50_000, 0.1 * (t + node)))


def plant(node, t):
    return dsg_mpi.Participant(linear=[1.0 + node], quadratic=1.0, lower=0, upper=9, shared_equal=([1], 2.0 + t))


def compare(cost, **options):
    whole = dsg_mpi.solve(cost(comm.rank, 0), "path", comm=comm, iterations=9, tol=0, **options)
    with dsg_mpi.Solver(cost(comm.rank, 0), "path", comm=comm, **options) as solver:
        solver.step(4)
        solver.step(5)
        nine = comm.gather(solver.x)
        for t in (1, 2):
            solver.update(cost(comm.rank, t))
            solver.step(3)
        result = solver.result()
    if comm.rank:
        return None
    with dsg_mpi.Solver([cost(node, 0) for node in range(3)], "path", **options) as local:
        local.step(9)
        for t in (1, 2):
            local.update([cost(node, t) for node in range(3)])
            local.step(3)
    same_bits = np.array(nine).tobytes() == whole.iterates.tobytes()
    return same_bits, float(abs(result.iterates - local.x).max()), result.traffic.observer_calls


cases = {name: compare(built_in_first, method=name) for name in METHODS}
cases["regularized"] = compare(built_in_first, method="auto", l1=0.1)
cases["impaired"] = compare(built_in_first, method="auto", impairments=dsg_mpi.Impairments(link_failure=0.3))
cases["wide"] = compare(wide, method="dsg", reference=False, check_gradient=False)
cases["coupled"] = compare(plant)
if comm.rank == 0:
    print(json.dumps(cases))
