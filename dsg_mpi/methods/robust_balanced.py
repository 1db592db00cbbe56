"""`robust-tracking` with the step rule of `dsg-balanced`. The rule is this project's, and unproved."""

from dataclasses import dataclass

import numpy as np

from dsg_mpi.core.node import Condition, Node, Vector
from dsg_mpi.methods.balanced import MARGIN, BalancedState, move_and_balance
from dsg_mpi.methods.base import Method, shift_gradients
from dsg_mpi.methods.robust_tracking import RobustState, empty_sums, push_and_exchange
from dsg_mpi.methods.tuning import mixed_sigma, probe_curvature

# Both are lower than in dsg-balanced, whose longer steps diverge on a directed ring.
BALANCE = 1.0
GAIN = 0.1


@dataclass(kw_only=True)
class RobustBalancedState(BalancedState, RobustState):
    pass


class RobustBalanced(Method[RobustBalancedState]):
    """ψ = x − u/σ,   r = Rψ − ψ,   x⁺ = ψ + r,   with u pushed by running sums and σ balancing r against the move."""

    name = "robust-balanced"
    fusible = True
    exact = True
    tolerates = frozenset(Condition)

    def init(self, node: Node, x: Vector) -> RobustBalancedState:
        g, zero = node.gradient(x), np.zeros_like(x)
        L = probe_curvature(node, x, g)
        sums = empty_sums(node, x)
        return RobustBalancedState(x, MARGIN * L, g=g, u=g, curvature=L, load=1.0, mean_r=zero, mean_s=zero, **sums)

    def step(self, node: Node, state: RobustBalancedState) -> None:
        advance = state.u / state.sigma
        psi, sigma = push_and_exchange(node, state, state.x - advance, state.sigma)
        r = node.pull(psi, node.weights)
        Wsigma = mixed_sigma(node, state, node.weights, sigma)
        move_and_balance(node, state, r, r - advance, Wsigma, balance=BALANCE, gain=GAIN)

    def after_change(self, node: Node, state: RobustBalancedState) -> None:
        shift_gradients(node, state, state.x, "u")
