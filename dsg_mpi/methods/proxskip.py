"""ProxSkip (Mishchenko, Malinovsky, Stich and Richtárik) over a graph: NIDS that skips most of its rounds."""

from dataclasses import dataclass

from dsg_mpi.core.node import Node
from dsg_mpi.methods.nids import Nids, NidsState


@dataclass(frozen=True)
class ProxSkip(Nids):
    """ψ = x − α∇f − q. With probability p, by a coin that all nodes share, x⁺ = W̃ψ and q⁺ = q + p(ψ − W̃ψ).

    Otherwise x⁺ = ψ, and nothing is sent. W̃ is that of `nids`, to which p = 1 is equal.
    """

    p: float = 0.2

    name = "proxskip"
    proximal = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < self.p <= 1:
            raise ValueError("p is the chance of a round, so give more than 0 and at most 1.")

    def step(self, node: Node, state: NidsState) -> None:
        state.x = state.x - (self.alpha * node.gradient(state.x) + state.q)
        if node.shared_random.uniform() < self.p:
            node.send(state.x)
            apart = self.mixing * node.disagreement()
            state.x, state.q = state.x - apart, state.q + self.p * apart
