"""`dsg` for one MPI node in very many dimensions, where memory traffic is nearly all of its cost."""

from typing import Any

import numpy as np

from dsg_mpi.methods.dsg import Dsg, DsgState

PIECE = 2**15  # entries, so that the work on one piece stays in the cache


class WideDsg(Dsg):
    """The update of `Dsg`, in place and piece by piece, so that each vector leaves memory about once.

    x and u live in the message buffer, so sending them copies nothing.
    """

    def step(self, node: Any, state: DsgState) -> None:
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
        state.sigma = node.clip(fit, self.sigma_min, self.sigma_max)
        for piece in pieces:
            x = state.x[piece]
            x *= -1 / state.sigma
            x += state.last_mixed[piece]
        state.last_g, state.g = state.g, node.gradient(state.x)
