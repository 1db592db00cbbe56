"""Gradient tracking with a constant step."""

from dataclasses import dataclass

from dsg_mpi.core.node import Node, Vector
from dsg_mpi.methods.base import SYMMETRIC_FAULTS, ConstantStep, State, shift_gradients


@dataclass
class TrackingState(State):
    u: Vector  # tracks the nodes' mean gradient
    g: Vector  # ∇f(x)


class Tracking(ConstantStep[TrackingState]):
    """The paper's baseline (Qu and Li):  x⁺ = Wx − αu,   u⁺ = Wu + ∇f⁺ − ∇f,   u⁰ = ∇f(x⁰)."""

    name = "tracking"
    fusible = True
    exact = True
    takes_batches = True
    tolerates = SYMMETRIC_FAULTS

    def init(self, node: Node, x: Vector) -> TrackingState:
        g = node.gradient(x)
        return TrackingState(x, 1 / self.alpha, g, g)

    def step(self, node: Node, state: TrackingState) -> None:
        node.send(state.x, state.u)
        move = self.alpha * state.u
        Wx, Wu = node.mixed()
        state.x = Wx - move
        g = node.gradient(state.x)
        state.u, state.g = Wu + (g - state.g), g

    def after_change(self, node: Node, state: TrackingState) -> None:
        shift_gradients(node, state, state.x, "u")


class GtSaga(Tracking):
    """GT-SAGA (Xin, Khan and Kar): tracking with SAGA's estimate of ∇f, which stays exact with batches."""

    name = "gt-saga"
    fusible = True
    variance_reduced = True


class AtcTracking(Tracking):
    """Adapt, then combine, in two rounds:  x⁺ = W(x − αu),   u⁺ = W(u + ∇f⁺ − ∇f)."""

    name = "atc-tracking"
    fusible = True

    def step(self, node: Node, state: TrackingState) -> None:
        (state.x,) = node.mix(state.x - self.alpha * state.u)
        g = node.gradient(state.x)
        (state.u,) = node.mix(state.u + (g - state.g))
        state.g = g
