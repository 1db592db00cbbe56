"""What the self-tuning methods share: a local curvature estimate, and a guard against growth."""

from dataclasses import dataclass

import numpy as np

from dsg_mpi.core.node import Node, OnLinks, Scalar, Vector, weighted_difference
from dsg_mpi.methods.base import State

PROBES = 6  # gradients spent on the first curvature estimate
FLAT = 1e-150  # This stands for zero curvature. It is so small that any neighbour's σ outweighs it.
ROUNDING = 1e-13  # A relative change below this is rounding error.

GROWTH = 10.0  # A rise in activity by this factor doubles the caution.
IMPATIENCE = 0.004  # This is added to the caution in each iteration, and only progress lowers it again.
MOST_CAUTION = 1000.0


@dataclass(kw_only=True)
class TunedState(State):
    g: Vector  # ∇f(x)
    u: Vector  # the search direction; the nodes' u add up to the sum of their gradients
    curvature: Scalar  # L, a slowly decaying maximum of ‖y‖/‖s‖
    load: Scalar  # Σ_j w_ij over the neighbours, with every link up
    caution: Scalar = 1.0  # how many times slower than usual σ and L adapt
    activity: Scalar = 0.0  # a slowly decaying maximum of σ‖s‖
    lowest: Scalar = 0.0  # the least activity since it last grew


def probe_curvature(node: Node, x: Vector, g: Vector) -> Scalar:
    """Estimate the largest local curvature, by power iteration on differences of gradients.

    The probes lengthen toward the first step, ‖g‖/L, to find the curvature of a cost that is flat at x. If the gradient
    explodes at one of them, as an exponential's can, the rest bisect, and the first step stops short of that point.
    """
    slope, size = node.norm(g), node.norm(x)
    reach = safe = shortest = 1e-9 + 1e-6 * size
    curvature, too_far = slope / (1 + size), np.inf
    direction = node.where(slope > 0, -g, np.ones_like(x))
    for _ in range(PROBES):
        y = node.gradient(x + node.ratio(reach, node.norm(direction), 0.0) * direction) - g
        change = node.norm(y)
        gentle = (change <= 10 * slope) | (reach <= shortest)
        safe, too_far = node.where(gentle, reach, safe), node.where(gentle, too_far, reach)
        seen = gentle & (change > ROUNDING * slope)
        curvature, direction = node.where(seen, change / reach, curvature), node.where(seen, y, direction)
        onward = reach * node.where(seen, node.sqrt(node.ratio(slope, change, 0.0)), 1000.0)
        reach = node.maximum(node.where(too_far < np.inf, node.sqrt(safe * too_far), onward), shortest)
    return node.maximum(curvature, node.where(too_far < np.inf, slope / safe, 0.0) + FLAT)


def first_load(node: Node) -> Scalar:
    """Return the sum of the node's link weights, or 1, the most that it can be, if the node has no link yet."""
    load = node.total_links(node.weights)
    return node.where(load > 0, load, 1.0)


def mixed_sigma(node: Node, state: State, weights: Vector, sigma: OnLinks) -> Scalar:
    """Return (Wσ)_i, computed from the weights on the links."""
    return state.sigma + node.total_links(weighted_difference, weights, sigma)


def move(node: Node, state: TunedState, s: Vector, *, pace: Scalar, fade: Scalar) -> Scalar:
    """Move x by s, take the gradient there, and return how far the step rule may be trusted, from 0 to 1.

    L⁺ = max(L · exp(−fade · trust), ‖y‖/‖s‖), where trust is 1/caution, or 0 once s and y are mere rounding.
    Growth or a stall raises the caution, so the method falls back on a constant step that respects L.
    """
    state.x = state.x + s
    g = node.gradient(state.x)
    y = g - state.g
    state.g, state.u = g, state.u + y

    L, length, change = state.curvature, node.norm(s), node.norm(y)
    resolved = L * length + change > ROUNDING * (L * node.norm(state.x) + node.norm(g))

    trust = update_caution(node, state, length, pace=pace, resolved=resolved)
    secant = node.where(resolved, node.ratio(change, length, 0.0), 0.0)
    state.curvature = node.maximum(L * node.exp(-fade * trust), secant + FLAT)
    return trust


def update_caution(node: Node, state: TunedState, length: Scalar, *, pace: Scalar, resolved: Scalar) -> Scalar:
    """Update the caution after a move of this length, and return the trust."""
    state.activity = node.maximum(state.sigma * length, (1 - 0.03 * pace) * state.activity)
    rise = node.ratio(state.activity, state.lowest, 1.0)
    grown = rise > GROWTH
    state.lowest = node.where(grown | (rise <= 1), state.activity, state.lowest)
    caution = (state.caution + IMPATIENCE) * node.where(grown, 2.0, node.minimum(rise, 1.0) ** 0.3)
    state.caution = node.where(resolved, node.clip(caution, 1.0, MOST_CAUTION), state.caution)
    return resolved / state.caution
