"""NIDS (Li, Shi and Yan), also known as exact diffusion (Yuan, Ying, Zhao and Sayed)."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dsg_mpi.core.node import Node, Vector
from dsg_mpi.methods.base import SYMMETRIC_FAULTS, ConstantStep, State
from dsg_mpi.methods.settings import Settings


@dataclass
class NidsState(State):
    q: Vector  # α times the dual variable
    s: Any = 0.0  # α times a subgradient of r_i; a Vector if the problem has regularizers

    proportional_to_step = ("q", "s")


@dataclass(frozen=True)
class ExactDiffusion(ConstantStep[NidsState]):
    """ψ = x − α∇f − q,   x⁺ = W̃ψ,   q⁺ = q + ψ − W̃ψ,   q⁰ = 0,   with W̃ = (I + W)/2.

    With a regularizer:   m = (I − W̃)(ψ − s),   x⁺ = prox(ψ − m),   q⁺ = q + m,   s⁺ = ψ − m − x⁺,   s⁰ = 0.
    """

    mixing: float = 0.5  # W̃ = I − mixing · (I − W)

    name = "exact-diffusion"
    fusible = True
    exact = True
    takes_batches = True
    proximal = True
    tolerates = SYMMETRIC_FAULTS
    default_step = 1.0

    def init(self, node: Node, x: Vector) -> NidsState:
        return NidsState(x, 1 / self.alpha, np.zeros_like(x), np.zeros_like(x) if node.has_prox else 0.0)

    def step(self, node: Node, state: NidsState) -> None:
        psi = state.x - (self.alpha * node.gradient(state.x) + state.q)
        node.send(psi - state.s if node.has_prox else psi)
        apart = self.mixing * node.disagreement()
        state.x, state.q = psi - apart, state.q + apart
        if node.has_prox:
            near = node.prox(state.x, self.alpha)
            state.x, state.s = near, state.x - near


class Nids(ExactDiffusion):
    """Exact diffusion, but with W̃ = W where every w_ii ≥ ½, as with the paper's weights.

    Averaging W with I serves only to remove negative eigenvalues, and such a W has none. Averaging it anyway would slow
    the method down, and make comparisons with it unfair.
    """

    name = "nids"
    fusible = True

    @classmethod
    def configure(cls, settings: Settings) -> Self:
        return cls(settings.step_or(cls.default_step), 1.0 if settings.least_self_weight >= 0.5 else 0.5)
