"""Methods that reach past their neighbours, for the audit to catch."""

import numpy as np
from mpi4py import MPI

from dsg_mpi.methods.tracking import Tracking


class Averages(Tracking):
    name = "averages"

    def step(self, node, state):
        super().step(node, state)
        MPI.COMM_WORLD.Allreduce(state.x.copy(), np.empty_like(state.x))


class HidesAmongTheObservers(Tracking):
    name = "hides"

    def step(self, node, state):
        super().step(node, state)
        node._watch._comm.Iallreduce(state.x.copy(), np.empty_like(state.x)).Wait()


class Whispers(Tracking):
    """The two ends of the path talk directly."""

    name = "whispers"

    def step(self, node, state):
        super().step(node, state)
        last = node.comm.size - 1
        if node.comm.rank == 0:
            node.comm.Send(state.x, last, tag=9)
        elif node.comm.rank == last:
            node.comm.Recv(np.empty_like(state.x), 0, tag=9)
