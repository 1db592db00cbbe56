"""Distributed gradient descent (Nedić and Ozdaglar)."""

from dataclasses import dataclass

from dsg_mpi.core.node import Node, Scalar, Vector
from dsg_mpi.methods.base import ConstantStep, State


@dataclass
class DgdState(State):
    k: int


class Dgd(ConstantStep[DgdState]):
    """x⁺ = Wx − α∇f. It settles near the optimum, at a distance that grows with α."""

    name = "dgd"
    takes_batches = True
    fusible = True

    def init(self, node: Node, x: Vector) -> DgdState:
        return DgdState(x, 1 / self.alpha, node.begun)

    def step(self, node: Node, state: DgdState) -> None:
        node.send(state.x)
        alpha = self.step_size(node, state.k)
        move = alpha * node.gradient(state.x)
        (Wx,) = node.mixed()
        state.x, state.sigma, state.k = Wx - move, 1 / alpha, state.k + 1

    def step_size(self, node: Node, k: int) -> Scalar:
        return self.alpha


class DiminishingDgd(Dgd):
    """DGD with step α/√(k + 1). It converges, but so slowly that small moves do not show convergence."""

    name = "dgd-diminishing"
    takes_schedule = False
    fusible = True

    def step_size(self, node: Node, k: int) -> Scalar:
        return self.alpha / node.sqrt(k + 1)
