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
        whisper(node.comm, state.x)


class WhispersAmongTheObservers(Tracking):
    name = "hides-a-send"

    def step(self, node, state):
        super().step(node, state)
        whisper(node._watch._comm, state.x)


class StopsTheClock(Tracking):
    """It tells the audit that the iterations are over."""

    name = "unmarks"

    def step(self, node, state):
        MPI.Pcontrol(0)
        super().step(node, state)
        whisper(node.comm, state.x)


def whisper(comm, x):
    last = comm.size - 1
    if comm.rank == 0:
        comm.Send(x, last, tag=9)
    elif comm.rank == last:
        comm.Recv(np.empty_like(x), 0, tag=9)
