"""Decentralized consensus ADMM (Shi, Ling, Yuan, Wu and Yin), with penalty ρ·w_ij on each link."""

from dataclasses import dataclass

import numpy as np

from dsg_mpi.core.node import Node, Vector
from dsg_mpi.methods.base import SYMMETRIC_FAULTS, ConstantStep, State


@dataclass
class AdmmState(State):
    p: Vector


@dataclass
class SplitState(AdmmState):
    """The state for a problem with regularizers, which keeps two copies of the variable."""

    v: Vector  # the copy of x that enters f_i and is sent to the neighbours
    q: Vector  # a subgradient of r_i at x


class Admm(ConstantStep[AdmmState]):
    """p⁺ = p + ρ Σ_j w_ij (x_i − x_j),   x⁺ = argmin f(v) + p⁺ᵀv + ρ Σ_j w_ij ‖v − (x_i + x_j)/2‖².

    The step sets the penalty: ρ = 1/α. A regularizer r_i acts as one more link, of weight 1, to a copy of x that only
    the prox moves. So the subproblem stays smooth. That copy is the one reported, as it is sparse and feasible.
    """

    name = "admm"
    fusible = True
    exact = True
    proximal = True
    tolerates = SYMMETRIC_FAULTS
    needs_nonnegative_weights = True  # The weights scale the penalties.
    default_step = 1.0
    takes_schedule = False

    def init(self, node: Node, x: Vector) -> AdmmState:
        if node.has_prox:
            return SplitState(x, 1 / self.alpha, np.zeros_like(x), x, np.zeros_like(x))
        return AdmmState(x, 1 / self.alpha, np.zeros_like(x))

    def step(self, node: Node, state: AdmmState) -> None:
        node.send(state.v if isinstance(state, SplitState) else state.x)
        force = node.disagreement() / self.alpha
        state.p = state.p + force
        linear, pull = state.p + force, 2 * node.total_links(node.weights) / self.alpha
        if not isinstance(state, SplitState):
            state.x = node.minimize(linear, pull, state.x)
            return
        state.v = node.minimize(linear + state.q + (state.v - state.x) / self.alpha, pull + 1 / self.alpha, state.v)
        state.x = node.prox(state.v + self.alpha * state.q, self.alpha)
        state.q = state.q + (state.v - state.x) / self.alpha
