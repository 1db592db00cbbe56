"""The safeguard of `auto-newton`: try a move, and undo it if the curvature along it is far above the metric's."""

import math
from dataclasses import dataclass

from dsg_mpi.core.forms import Form
from dsg_mpi.core.node import Node, Scalar, Vector
from dsg_mpi.methods.auto import AutoState
from dsg_mpi.methods.metric import MetricState
from dsg_mpi.methods.tuning import FLAT, update_caution

TOO_FAR = 4.0  # A move is undone if it meets this many times the curvature that the step allowed for.
# The secant is capped at this factor, since on a cost like an exponential it overstates the curvature nearby.
MOST_RISE = 30.0
RESOLUTION = 1e-12  # A relative change below this is rounding error.


@dataclass(kw_only=True)
class NewtonState(AutoState, MetricState):
    """The state of `auto`, with σ and L as multiples of the metric."""


def guarded_move(node: Node, form: Form, state: NewtonState, s: Vector, *, pace: Scalar, fade: Scalar) -> Scalar:
    """Move as `tuning.move` does, with ‖s‖² = sᵀKs and ‖y‖² = yᵀK⁻¹y, and return the trust in the step rule."""
    x = state.x + s
    g = node.gradient(x)
    y = g - state.g
    length = node.sqrt(abs(node.dot(s, form.times(state.K, s))))
    change = node.sqrt(abs(node.dot(y, form.times(state.K_inverse, y))))
    rounding = (node.norm(s) <= RESOLUTION * node.norm(x)) | (node.norm(y) < RESOLUTION * node.norm(g))
    resolved = node.where(rounding, False, True)
    secant = node.where(resolved, node.ratio(change, length, 0.0), 0.0)

    # A NaN secant counts as too far. A move that is not finite is kept, so that the run ends as diverged.
    allowed = node.maximum(state.curvature, state.sigma)
    kept = node.where(length < math.inf, secant <= TOO_FAR * allowed, True)
    secant = node.where(secant <= MOST_RISE * allowed, secant, MOST_RISE * allowed)
    state.x, state.v = node.where(kept, x, state.x), node.where(kept, state.v, state.x)
    state.g, state.u = node.where(kept, g, state.g), node.where(kept, state.u + y, state.u)

    trust = update_caution(node, state, length, pace=pace, resolved=resolved & kept)
    state.curvature = node.maximum(state.curvature * node.exp(-fade * trust), secant + FLAT)
    return trust


def offset_metric_growth(node: Node, state: NewtonState, growth: Scalar) -> None:
    """Where L had risen to make up for too flat a metric, lower L and σ by as much as the metric has now grown."""
    relief = node.maximum(node.minimum(growth, state.curvature / 2), 1.0)
    state.curvature, state.sigma = state.curvature / relief, state.sigma / relief
