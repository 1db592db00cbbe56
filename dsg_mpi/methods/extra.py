"""EXTRA (Shi, Ling, Wu and Yin), which with a prox is their PG-EXTRA."""

from dataclasses import dataclass

import numpy as np

from dsg_mpi.core.node import Node, Vector
from dsg_mpi.methods.base import SYMMETRIC_FAULTS, ConstantStep, State


@dataclass
class ExtraState(State):
    q: Vector  # α times the dual variable

    proportional_to_step = ("q",)


class Extra(ConstantStep[ExtraState]):
    """x⁺ = prox(Wx − α∇f − q),   q⁺ = q + (x − Wx)/2,   q⁰ = 0: the summed form, with W̃ = (I + W)/2."""

    name = "extra"
    fusible = True
    exact = True
    takes_batches = True
    proximal = True
    tolerates = SYMMETRIC_FAULTS

    def init(self, node: Node, x: Vector) -> ExtraState:
        return ExtraState(x, 1 / self.alpha, np.zeros_like(x))

    def step(self, node: Node, state: ExtraState) -> None:
        node.send(state.x)
        move = self.alpha * node.gradient(state.x) + state.q
        apart = node.disagreement()
        state.x = node.prox(state.x - (apart + move), self.alpha)
        state.q = state.q + apart / 2
