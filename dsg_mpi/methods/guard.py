"""Try a move, measure the curvature that it met beside the metric, and take it back if it went too far."""

import math
from dataclasses import dataclass

from dsg_mpi.core.forms import Form
from dsg_mpi.core.node import Node, Scalar, Vector
from dsg_mpi.methods.auto import AutoState
from dsg_mpi.methods.metric import MetricState
from dsg_mpi.methods.tuning import FLAT, heed_growth

TOO_FAR = 4.0  # times the curvature that the step allowed for
MOST_RISE = 30.0  # past a wall, such as an exponential's, the secant says nothing about the way there
RESOLUTION = 1e-12  # a relative change below this says nothing about the cost


@dataclass(kw_only=True)
class NewtonState(AutoState, MetricState):
    """The state of `auto`, with σ and L as multiples of the metric."""


def guarded_move(node: Node, form: Form, state: NewtonState, s: Vector, *, pace: Scalar, fade: Scalar) -> Scalar:
    """Like `tuning.move`, with ‖s‖² = sᵀKs and ‖y‖² = yᵀK⁻¹y. Return the trust in the step rule."""
    x = state.x + s
    g = node.gradient(x)
    y = g - state.g
    length = node.sqrt(abs(node.dot(s, form.times(state.K, s))))
    change = node.sqrt(abs(node.dot(y, form.times(state.K_inverse, y))))
    rounding = (node.norm(s) <= RESOLUTION * node.norm(x)) | (node.norm(y) < RESOLUTION * node.norm(g))
    resolved = node.where(rounding, False, True)
    secant = node.where(resolved, node.ratio(change, length, 0.0), 0.0)

    # A secant that is not a number counts as too far. A move that is none is kept, so that the run ends as diverged.
    allowed = node.maximum(state.curvature, state.sigma)
    kept = node.where(length < math.inf, secant <= TOO_FAR * allowed, True)
    secant = node.where(secant <= MOST_RISE * allowed, secant, MOST_RISE * allowed)
    state.x, state.v = node.where(kept, x, state.x), node.where(kept, state.v, state.x)
    state.g, state.u = node.where(kept, g, state.g), node.where(kept, state.u + y, state.u)

    trust = heed_growth(node, state, length, pace=pace, resolved=resolved & kept)
    state.curvature = node.maximum(state.curvature * node.exp(-fade * trust), secant + FLAT)
    return trust


def hand_over(node: Node, state: NewtonState, growth: Scalar) -> None:
    """Where L had risen to make up for too flat a metric, lower L and σ by as much as the metric has now grown."""
    relief = node.maximum(node.minimum(growth, state.curvature / 2), 1.0)
    state.curvature, state.sigma = state.curvature / relief, state.sigma / relief
