"""Gradient tracking that survives lost and late messages, by running sums as in ASY-SONATA."""

from dataclasses import dataclass

import numpy as np

from dsg_mpi.arrays import Floats
from dsg_mpi.methods.base import Condition, ConstantStep, State
from dsg_mpi.methods.node import Node, Scalar, Vector


@dataclass
class RobustState(State):
    u: Vector
    g: Vector  # ∇f(x)
    pushed: Vector  # ρ: all that this node has ever pushed along each of its links
    counted: Floats  # on each incoming link, the part of the sender's ρ already taken in
    links: Scalar  # outgoing links, up or not: a share pushed to a silent one waits in ρ


class RobustTracking(ConstantStep[RobustState]):
    """Push-pull, but a node sends the running sum ρ of its shares of u in place of the latest share.

    ρ⁺ = ρ + u/(d + 1),   x⁺ = R(x − αu),   u⁺ = u/(d + 1) + Σ_j (ρ_j⁺ − counted_j) + ∇f⁺ − ∇f.

    Any message that arrives makes up for all those lost before it.
    """

    name = "robust-tracking"
    exact = True
    tolerates = frozenset(Condition)

    def init(self, node: Node, x: Vector) -> RobustState:
        g = node.gradient(x)
        counted = np.zeros((len(node.weights), node.dimension))
        return RobustState(x, 1 / self.alpha, g, g, np.zeros_like(x), counted, node.degree)

    def step(self, node: Node, state: RobustState) -> None:
        psi = state.x - self.alpha * state.u
        pushed = state.pushed + state.u / (state.links + 1)
        # Give up what ρ really gained, so that rounding loses none of u.
        kept, state.pushed = state.u - state.links * (pushed - state.pushed), pushed
        pulled, sums = node.exchange(psi, pushed)
        state.x = psi + node.sum_links(node.weights * (pulled.theirs - pulled.mine))
        g = node.gradient(state.x)
        state.u, state.g = kept + node.sum_links(sums.theirs - state.counted) + (g - state.g), g
        state.counted = sums.theirs.copy()
