"""`dsg` for one MPI node in very many dimensions, where memory traffic is nearly all of its cost."""

from sys import getrefcount

import numpy as np

from dsg_mpi.comm.network.mpi import MpiNode
from dsg_mpi.core.arrays import Floats
from dsg_mpi.methods.dsg import Dsg, DsgState

PIECE = 2**15  # entries, so that the work on one piece stays in the cache


class WideDsg:
    """The update of `Dsg`, in place and piece by piece, so that each vector is read from memory about once.

    x and u live in the message buffer, so sending them copies nothing.
    """

    def __init__(self, method: Dsg, state: DsgState) -> None:
        self._safeguards = method.sigma_min, method.sigma_max
        self._cost_keeps_x = False
        # At first this is the array that the cost was given, which must not be overwritten.
        state.last_x = state.last_x.copy()

    def step(self, node: MpiNode, state: DsgState) -> None:
        w, rows = node.row_of_w, node.exchange_rows(state.x, state.u, state.g)
        state.x, state.u, _ = rows[0]
        pieces = [slice(at, at + PIECE) for at in range(0, node.dimension, PIECE)]
        ss = sy = sWs = 0.0
        for piece in pieces:
            X, U, G = rows[:, :, piece].swapaxes(0, 1)
            x, u, g, last_x, Wx = X[0], U[0], G[0], state.last_x[piece], state.last_mixed[piece]
            s = x - last_x
            last_x[:] = x
            ss += s.dot(s)
            sy += s.dot(g) - s.dot(state.last_g[piece])
            sWs += -s.dot(Wx) + s.dot(np.matmul(w, X, out=Wx))  # the old Wx, then the new
            U += G
            x[:] = u  # x holds the direction ∇f + u until σ is known
            np.subtract(w @ U, g, out=u)

        fit = node.ratio(float(sy + state.sigma * (ss - sWs)), float(ss), state.sigma)
        state.sigma = node.clip(fit, *self._safeguards)
        for piece in pieces:
            x = state.x[piece]
            x *= -1 / state.sigma
            x += state.last_mixed[piece]
        state.last_g, state.g = state.g, self._gradient(node, state.x)

    def _gradient(self, node: MpiNode, x: Floats) -> Floats:
        """Return ∇f(x). Copies are expensive, so x is copied only for a cost that keeps a reference to it."""
        if self._cost_keeps_x:
            return node.gradient(x.copy())
        views = getrefcount(x.base)
        gradient = node.gradient(x[:])
        if getrefcount(x.base) > views:
            self._cost_keeps_x = True
            node.forget_layouts()  # The cost keeps this buffer, so the next round must allocate another.
        return gradient
