"""Local exact diffusion (Alghunaim): several steps between rounds, with no drift towards a node's own optimum."""

from dataclasses import dataclass

import numpy as np

from dsg_mpi.core.node import Node, Vector
from dsg_mpi.methods.nids import Nids, NidsState


@dataclass
class LedState(NidsState):
    k: int = 0


@dataclass(frozen=True)
class Led(Nids):
    """ψ = x − α∇f − q. In every τ-th iteration, x⁺ = W̃ψ and q⁺ = q + (ψ − W̃ψ)/τ.

    Otherwise x⁺ = ψ, and nothing is sent. W̃ is that of `nids`, to which τ = 1 is equal.
    """

    local_steps: int = 4  # τ

    name = "led"
    proximal = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (isinstance(self.local_steps, int) and self.local_steps >= 1):
            raise ValueError("local_steps counts the iterations to a round, so give a whole number from 1.")

    def init(self, node: Node, x: Vector) -> LedState:
        return LedState(x, 1 / self.alpha, np.zeros_like(x), k=node.begun)

    def step(self, node: Node, state: LedState) -> None:  # type: ignore[override]
        psi = node.gradient(state.x)
        psi *= -self.alpha
        psi -= state.q
        psi += state.x
        state.x, state.k = psi, state.k + 1
        if state.k % self.local_steps == 0:
            node.send(psi)
            apart = self.mixing * node.disagreement()
            psi -= apart
            state.q += apart / self.local_steps
