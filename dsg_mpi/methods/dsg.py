"""The paper's Distributed Spectral Gradient method, under both of its step rules."""

from dataclasses import dataclass

import numpy as np

from dsg_mpi.core.node import Node, Scalar, Vector
from dsg_mpi.methods.base import SYMMETRIC_FAULTS, State, shift_gradients
from dsg_mpi.methods.safeguards import Safeguarded


@dataclass
class DsgState(State):
    u: Vector
    g: Vector  # ∇f(x)
    last_x: Vector
    last_g: Vector
    last_mixed: Vector  # Wx or W∇f of the previous round, which is all that the step rule needs from it


class Dsg(Safeguarded[DsgState]):
    """x⁺ = Wx − (∇f + u)/σ,   u⁺ = Wu + W∇f − ∇f,   u⁰ = 0.

    σ⁺ = sᵀy/sᵀs + σ(1 − sᵀ(Ws)_i/sᵀs), clipped: the least-squares fit derived in section 3.2.
    """

    name = "dsg"
    fusible = True
    exact = True
    tolerates = SYMMETRIC_FAULTS

    def init(self, node: Node, x: Vector) -> DsgState:
        g = node.gradient(x)
        return DsgState(x, self.sigma_0, np.zeros_like(x), g, x, g, np.zeros_like(x))

    def step(self, node: Node, state: DsgState) -> None:
        x, u, g = state.x, state.u, state.g
        node.send(x, u, g)
        s = x - state.last_x
        ss, sy = node.dot(s, s), node.dot(s, g - state.last_g)
        direction = g + u
        Wx, Wu, Wg = node.mixed()

        # σ is kept if the node has not moved, as in the first iteration.
        fit = node.ratio(sy + self.network_term(node, state, s, ss, Wx, Wg), ss, state.sigma)
        state.sigma = node.clip(fit, self.sigma_min, self.sigma_max)
        state.last_x, state.last_g = x, g
        state.x = Wx - direction / state.sigma
        state.u = Wu + Wg - g
        state.g = node.gradient(state.x)

    def network_term(self, node: Node, state: DsgState, s: Vector, ss: Scalar, Wx: Vector, Wg: Vector) -> Scalar:
        """Return the second term of the step rule, times sᵀs."""
        Ws, state.last_mixed = Wx - state.last_mixed, Wx
        return state.sigma * (ss - node.dot(s, Ws))

    def after_change(self, node: Node, state: DsgState) -> None:
        shift_gradients(node, state, state.x, "last_g")


class DsgPrinted(Dsg):
    """The same iteration, with σ⁺ = sᵀy/sᵀs + (1 − sᵀ(Wy)_i/sᵀs) as displayed in section 3.1."""

    name = "dsg-printed"
    fusible = True

    def network_term(self, node: Node, state: DsgState, s: Vector, ss: Scalar, Wx: Vector, Wg: Vector) -> Scalar:
        Wy, state.last_mixed = Wg - state.last_mixed, Wg
        return ss - node.dot(s, Wy)

    def after_change(self, node: Node, state: DsgState) -> None:
        super().after_change(node, state)
        state.last_x = state.x  # Wy would hold the neighbours' changes, so σ must stay as it is for one iteration.
