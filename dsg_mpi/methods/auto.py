"""A primal-dual iteration that tunes its own step and momentum. The rule is this project's, and unproved."""

from dataclasses import dataclass

import numpy as np

from dsg_mpi.core.node import Node, OnLinks, Scalar, Vector
from dsg_mpi.methods.base import SYMMETRIC_FAULTS, Method, shift_gradients
from dsg_mpi.methods.tuning import TunedState, first_load, mixed_sigma, move, probe_curvature

COUPLING = 1.2  # bounds the largest eigenvalue of the link factors; NIDS is stable up to 4/3
DAMPING = 0.4  # the ratio SᵀR/SᵀY that the rule steers toward; critical damping is ½
GAIN = 0.05  # the largest rise of log σ that one vote can cause
SMOOTHING = 0.4  # the weight of the newest value in the running means
FADE = 0.02  # the rate at which the estimate of L decays, per iteration
LEAST_UPTIME = 0.05


@dataclass(kw_only=True)
class AutoState(TunedState):
    v: Vector  # the point that x follows; the two are equal while there is no momentum
    past_x: Vector  # This and the next two are running means.
    past_g: Vector
    past_rho: Vector
    uptime: Scalar = 1.0  # the recent share of the node's link weight that has been up
    iteration: int = 0


@dataclass(kw_only=True)
class ProximalState(AutoState):
    """The state for a problem with regularizers.

    Only v is sparse and feasible. So between steps the field `x` holds v, to be reported, and `waiting_x` holds x.
    """

    waiting_x: Vector
    q: Vector  # a subgradient of r_i at v


def _link_factor(w: Vector, slack: OnLinks) -> Vector:
    """Return −c_ij. The floor avoids 0/0 on a link that has carried nothing yet."""
    return -COUPLING * w / np.maximum(slack.mine + slack.theirs, 1e-300)


class Auto(Method[AutoState]):
    """ψ = v − u/σ,   p = Σ_j c_ij (ψ_i − ψ_j),   ρ = u + p,   v⁺ = v − ρ/σ,   u⁺ = ρ + ∇f⁺ − ∇f,

    x⁺ = x + τ (v⁺ − x − (1 − τ) ρ/σ),   τ = min(1, σ/L),   σ⁺ = Wσ · exp(0.05 · pace · trust · vote).

    With τ = 1 and one σ this is NIDS. Where a step beyond 1/L is called for, τ turns it into
    Nesterov's momentum. The link factor c_ij = 1.2 w_ij / (a_i/σ_i + a_j/σ_j), with a_i = Σ_j≠i w_ij,
    is symmetric, which keeps the fixed point exact, and is stable for any W and any mix of steps.
    pace = min(1, 1.5σ/L, 2.5L/σ) slows the rule as the iteration slows. `tuning.move` gives L and the trust.

    With a regularizer, ψ has u + q in place of u. Then v⁺ = prox(v − ρ/σ), q⁺ = σ(v − v⁺) − ρ, and from there
    on ρ + q⁺ stands for ρ. With τ = 1 and one σ that is proximal NIDS; keeping q makes it safe when σ changes.
    """

    name = "auto"
    fusible = True
    exact = True
    proximal = True
    tolerates = SYMMETRIC_FAULTS
    needs_nonnegative_weights = True  # The link factors and the average of σ assume this.

    def init(self, node: Node, x: Vector) -> AutoState:
        g = node.gradient(x)
        L = probe_curvature(node, x, g)
        state = AutoState(x, L, g=g, u=g, curvature=L, load=first_load(node), v=x, past_x=x, past_g=g, past_rho=g)
        return ProximalState(**vars(state), waiting_x=x, q=np.zeros_like(x)) if node.has_prox else state

    def step(self, node: Node, state: AutoState) -> None:
        alpha, L, uptime = 1 / state.sigma, state.curvature, state.uptime
        direction = state.u + state.q if isinstance(state, ProximalState) else state.u
        psi, slack, sigma = node.exchange(state.v - alpha * direction, alpha * state.load / uptime, state.sigma)
        w = node.weights
        Wsigma = mixed_sigma(node, state, w, sigma)
        p = node.pull(psi, _link_factor, w, slack)
        # When links fail, ρ gets the correction scaled up by 1/uptime, but u does not, as that would oscillate.
        rho = state.u + p / uptime
        state.u = state.u + p
        up = node.total_links(w)
        state.load = node.maximum(state.load, up)
        state.uptime = node.maximum(uptime + 0.05 * (up / state.load - uptime), LEAST_UPTIME)

        tau = node.minimum(state.sigma / L, 1.0)
        # Short steps do not reveal the steep directions, so the estimate of L must then decay more slowly.
        relative_step = node.minimum(2.5 * alpha * L, 1.0)
        pace = node.minimum(1.5 * state.sigma / L, relative_step)
        if isinstance(state, ProximalState):
            target = state.v - alpha * rho
            near = node.prox(target, alpha)
            advance = state.v - near
            state.x, state.v, state.q = state.waiting_x, near, state.sigma * (target - near)
            vote = self.vote(node, state, state.g + state.q, state.sigma * advance, SMOOTHING * pace)
        else:
            vote = self.vote(node, state, state.g, rho, SMOOTHING * pace)
            advance = alpha * rho
            state.v = state.v - advance
        s = tau * (state.v - state.x - (1 - tau) * advance)
        trust = move(node, state, s, pace=pace, fade=FADE * relative_step)
        if isinstance(state, ProximalState):
            state.x, state.waiting_x = state.v, state.x

        # Momentum may build up no faster than on a schedule like Nesterov's.
        state.iteration += 1
        least = state.curvature * (9 / (9 + state.iteration))
        state.sigma = node.maximum(Wsigma * node.exp(GAIN * pace * trust * vote), least)

    def vote(self, node: Node, state: AutoState, g: Vector, rho: Vector, share: Scalar) -> Scalar:
        """Return a number that is positive to ask for a shorter step, and negative to ask for a longer one.

        S, Y and R are the changes in x, ∇f and ρ from their running means. If SᵀR is far below SᵀY,
        the neighbours are cancelling this node's gradient and the step is too long. If it is as large,
        the cost alone sets the speed and a longer step helps. Moving uphill means too much momentum.
        """
        S, Y, R = state.x - state.past_x, g - state.past_g, rho - state.past_rho
        state.past_x = state.past_x + share * S
        state.past_g = state.past_g + share * Y
        state.past_rho = state.past_rho + share * R
        SY, SR = node.dot(S, Y), node.dot(S, R)
        balance = node.ratio(DAMPING * SY - SR, abs(SY) + abs(SR), -1.0)
        return node.where(node.dot(S, rho) > 0, 1.0, node.minimum(4 * balance, 1.0))

    def after_change(self, node: Node, state: AutoState) -> None:
        x = state.waiting_x if isinstance(state, ProximalState) else state.x
        shift_gradients(node, state, x, "u", "past_g", "past_rho")
