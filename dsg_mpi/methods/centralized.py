"""The centralized spectral gradient method of the paper's section 2.3, as a baseline."""

from dataclasses import dataclass

from dsg_mpi.core.node import Node, Vector
from dsg_mpi.methods.base import State
from dsg_mpi.methods.safeguards import Safeguarded


@dataclass
class CentralizedState(State):
    last_x: Vector
    last_g: Vector


class CentralizedSpectral(Safeguarded[CentralizedState]):
    """x⁺ = x − ∇φ/σ, with σ = sᵀy/sᵀs clipped as in `dsg`, and φ the mean of the nodes' costs."""

    name = "centralized"
    exact = True
    centralized = True

    def init(self, node: Node, x: Vector) -> CentralizedState:
        return CentralizedState(x, self.sigma_0, x, x)

    def step(self, node: Node, state: CentralizedState) -> None:
        x = state.x
        g = node.average(node.gradient(x))
        s, y = x - state.last_x, g - state.last_g
        fit = node.ratio(node.dot(s, y), node.dot(s, s), state.sigma)
        state.sigma = node.clip(fit, self.sigma_min, self.sigma_max)
        state.x, state.last_x, state.last_g = x - g / state.sigma, x, g

    def after_change(self, node: Node, state: CentralizedState) -> None:
        state.last_x = state.x  # The secant would cross the change, so σ must stay as it is for one iteration.
