"""The distributed projected subgradient method (Nedić, Ozdaglar and Parrilo)."""

from dsg_mpi.core.node import Node
from dsg_mpi.methods.dgd import DgdState, DiminishingDgd


class Subgradient(DiminishingDgd):
    """v = Wx,   x⁺ = prox(v − α_k ∇f(v)),   α_k = α/√(k + 1). On a set, the prox is the projection.

    It converges, but so slowly that small moves do not show convergence.
    """

    name = "subgradient"
    fusible = True
    proximal = True
    default_step = 1.0

    def step(self, node: Node, state: DgdState) -> None:
        (v,) = node.mix(state.x)
        alpha = self.step_size(node, state.k)
        state.x, state.sigma, state.k = node.prox(v - alpha * node.gradient(v), alpha), 1 / alpha, state.k + 1
