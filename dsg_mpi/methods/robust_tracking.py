"""Gradient tracking that survives lost and late messages, by running sums as in ASY-SONATA."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.node import Condition, Node, OnLinks, Scalar, Vector
from dsg_mpi.methods.base import ConstantStep, State, shift_gradients
from dsg_mpi.methods.push_pull import safe_step
from dsg_mpi.methods.settings import Settings


@dataclass(kw_only=True)
class RobustState(State):
    u: Vector
    g: Vector  # ∇f(x)
    pushed: Vector  # ρ, the running sum of the shares that this node has pushed along each link
    counted: Floats  # on each incoming link, the part of the sender's ρ already taken in
    links: Scalar  # the number of outgoing links, up or not; a share for a link that is down stays in ρ


def empty_sums(node: Node, x: Vector) -> dict[str, Any]:
    """Return the initial values of the fields of `RobustState` that concern the running sums."""
    return {"pushed": np.zeros_like(x), "counted": np.zeros((len(node.weights), node.dimension)), "links": node.degree}


def push_and_exchange(node: Node, state: RobustState, *values: Any) -> list[OnLinks]:
    """Make one round that pushes u by running sums, and return the other values as `exchange` does."""
    pushed = state.pushed + state.u / (state.links + 1)
    sums, *exchanged = node.exchange(pushed, *values)
    # Subtracting the actual increase of ρ keeps rounding from losing any of u.
    state.u = state.u - state.links * (pushed - state.pushed) + node.sum_links(sums.theirs - state.counted)
    state.pushed, state.counted = pushed, sums.theirs.copy()
    return exchanged


class RobustTracking(ConstantStep[RobustState]):
    """Push-pull, but a node sends the running sum ρ of its shares of u in place of the latest share.

    ρ⁺ = ρ + u/(d + 1),   x⁺ = R(x − αu),   u⁺ = u/(d + 1) + Σ_j (ρ_j⁺ − counted_j) + ∇f⁺ − ∇f.

    Any message that arrives makes up for all those lost before it.
    """

    name = "robust-tracking"
    fusible = True
    exact = True
    takes_batches = True
    tolerates = frozenset(Condition)

    @classmethod
    def configure(cls, settings: Settings) -> Self:
        return cls(safe_step(settings))

    def init(self, node: Node, x: Vector) -> RobustState:
        g = node.gradient(x)
        return RobustState(x, 1 / self.alpha, u=g, g=g, **empty_sums(node, x))

    def step(self, node: Node, state: RobustState) -> None:
        psi = state.x - self.alpha * state.u
        (pulled,) = push_and_exchange(node, state, psi)
        state.x = psi + node.pull(pulled, node.weights)
        g = node.gradient(state.x)
        state.u, state.g = state.u + (g - state.g), g

    def after_change(self, node: Node, state: RobustState) -> None:
        shift_gradients(node, state, state.x, "u")
