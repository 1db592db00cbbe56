"""The paper's iteration, with a step rule of this project's own. The rule is a heuristic, with no proof."""

from dataclasses import dataclass

import numpy as np

from dsg_mpi.core.node import Node, Scalar, Vector
from dsg_mpi.methods.base import SYMMETRIC_FAULTS, Method, shift_gradients
from dsg_mpi.methods.tuning import TunedState, first_load, mixed_sigma, move, probe_curvature

BALANCE = 1.8  # the ratio ‖r̄‖/‖s̄‖ that the rule steers toward
GAIN = 0.2  # the largest rise of log σ that one vote can cause
SMOOTHING = 0.3  # the weight of the newest value in the running means
FADE = 0.1  # the rate at which the estimate of L decays, per iteration
MARGIN = 4.0  # σ stays above MARGIN · L, as tracking is unstable below 2L and L is only an estimate.


@dataclass(kw_only=True)
class BalancedState(TunedState):
    mean_r: Vector
    mean_s: Vector


class DsgBalanced(Method[BalancedState]):
    """r = Wx − x,   s = r − u/σ,   x⁺ = x + s,   u⁺ = Wu + ∇f⁺ − ∇f,   u⁰ = ∇f(x⁰),

    σ⁺ = max( Wσ · exp(0.2 · pace · trust · clip(log(‖r̄‖ / 1.8‖s̄‖), −2, 1)),  4L ).

    If the consensus part r of a move is much longer than the move s, the gradient part is cancelling
    it, and the step is too long; if much shorter, the step is too short. The bars are running means,
    which take out the noise of failing links. pace = min(1, 16L/σ) slows the rule as the iteration
    slows. `tuning.move` gives L and the trust.
    """

    name = "dsg-balanced"
    fusible = True
    exact = True
    tolerates = SYMMETRIC_FAULTS
    needs_nonnegative_weights = True  # Otherwise, scaling the weights down might not leave a mixing matrix.

    def init(self, node: Node, x: Vector) -> BalancedState:
        g, zero = node.gradient(x), np.zeros_like(x)
        L = probe_curvature(node, x, g)
        return BalancedState(x, MARGIN * L, g=g, u=g, curvature=L, load=first_load(node), mean_r=zero, mean_s=zero)

    def step(self, node: Node, state: BalancedState) -> None:
        x, u, sigma, load = node.exchange(state.x, state.u, state.sigma, state.load)
        # A negative eigenvalue of W would need a far shorter step. Scaling down the large weights rules that out, and
        # changes nothing where every w_ii ≥ ½, as with the paper's weights.
        w = node.weights / np.maximum(load.mine + load.theirs, 1.0)
        state.load = node.maximum(state.load, node.total_links(node.weights))

        r = node.pull(x, w)
        s = r - state.u / state.sigma
        state.u = state.u + node.pull(u, w)
        move_and_balance(node, state, r, s, mixed_sigma(node, state, w, sigma))

    def after_change(self, node: Node, state: BalancedState) -> None:
        shift_gradients(node, state, state.x, "u")


def move_and_balance(
    node: Node,
    state: BalancedState,
    r: Vector,
    s: Vector,
    Wsigma: Scalar,
    *,
    balance: float = BALANCE,
    gain: float = GAIN,
) -> None:
    """Move by s, of which r is the consensus part, and set the next σ."""
    pace = node.minimum(16 * state.curvature / state.sigma, 1.0)
    share = SMOOTHING * pace
    state.mean_r = state.mean_r + share * (r - state.mean_r)
    state.mean_s = state.mean_s + share * (s - state.mean_s)
    imbalance = node.ratio(node.norm(state.mean_r), balance * node.norm(state.mean_s), 1.0)
    vote = node.clip(node.log(imbalance), -2.0, 1.0)

    trust = move(node, state, s, pace=pace, fade=FADE)
    state.sigma = node.maximum(Wsigma * node.exp(gain * pace * trust * vote), MARGIN * state.curvature)
