"""`auto` with a matrix in place of each node's scalar step. The rule is this project's, and unproved."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from dsg_mpi.core.errors import InputError, RunError
from dsg_mpi.core.forms import FORMS, Form, affordable_forms, form_named
from dsg_mpi.core.node import Condition, Node, Scalar, Vector
from dsg_mpi.core.outline import Outline
from dsg_mpi.methods.auto import COUPLING, GAIN, LEAST_UPTIME, SMOOTHING, Auto
from dsg_mpi.methods.base import shift_gradients
from dsg_mpi.methods.fitting import Fitting
from dsg_mpi.methods.guard import NewtonState, guarded_move, offset_metric_growth
from dsg_mpi.methods.metric import Metric, bytes_held
from dsg_mpi.methods.tuning import first_load, mixed_sigma

FIRST_SIGMA = 1.6
FADE = 0.05
SIGMA_MIXING = 0.5  # the share of σ that comes from the neighbours
# This limits the matrices of one process. It ignores the free memory, so that a resumed run makes the same choice.
MOST_BYTES = 2**31


@dataclass(frozen=True)
class AutoNewton(Fitting[NewtonState]):
    """ψ = v − K⁻¹u/σ,   p = Σ_j C_ij (ψ_i − ψ_j),   ρ = u + p,   v⁺ = v − K⁻¹ρ/σ,   u⁺ = ρ + ∇f⁺ − ∇f,

    C_ij = 1.2 w_ij min(σ_i, σ_j) (a_i K_i⁻¹ + a_j K_j⁻¹)⁻¹,   with x, τ and the votes on σ as in `Auto`.

    C_ij = C_ji, so the fixed point is exact whatever the metrics K are. `Metric` keeps them near the
    curvature. σ stands outside the matrices, so it can change in every iteration with nothing to invert.
    """

    metric: str = "auto"  # or one of FORMS
    _outline: Outline | None = field(default=None, repr=False)

    name = "auto-newton"
    exact = True
    needs_nonnegative_weights = True
    tolerates = frozenset({Condition.CHANGING_LINKS})
    refuses: ClassVar[Mapping[Condition, str]] = {
        Condition.COMPRESSION: "its matrices would magnify the error. Use --method auto, or leave out --compress",
        Condition.PACKET_LOSS: "both ends of a link must know which matrices arrived. Use --method robust-balanced",
    }

    def __post_init__(self) -> None:
        if self.metric not in ("auto", *FORMS):
            raise InputError(f"{self.name} has no metric '{self.metric}'. Choose from: auto, {', '.join(FORMS)}.")

    def fitted(self, outline: Outline) -> Self:
        return replace(self, _outline=outline)

    @cached_property
    def form(self) -> Form:
        """How the metric is stored: as the user asked, or else in the richest form that fits in memory."""
        if (outline := self._outline) is None:
            raise RunError(f"{self.name} does not know the problem's size. Call `fitted` before `init`.")
        if self.metric != "auto":
            return form_named(self.metric, outline.dimension, outline.outputs)
        *matrices, diagonal = affordable_forms(outline.dimension, outline.outputs)
        return next(
            (form for form in matrices if bytes_held(form, outline.nodes, outline.links) <= MOST_BYTES), diagonal
        )

    def memory(self, nodes: int, links: int) -> tuple[float, str]:
        return bytes_held(self.form, nodes, links), f"the matrices of {self.name} (@metric=diagonal needs least)"

    def notes(self) -> list[str]:
        size = f"{self.form.width:,} x {self.form.width:,}"
        what = {
            "full": f"the full metric, a {size} matrix",
            "features": f"a metric on the features, a {size} matrix that all classes share",
            "diagonal": "a diagonal metric, which undoes the features' scales but not their correlations",
        }[self.form.name]
        note = f"{self.name} uses {what}."
        if self._outline is not None and not self._outline.has_hessian:
            note += " It is estimated from gradients, which are counted."
        return [note]

    def init(self, node: Node, x: Vector) -> NewtonState:
        g, matrices = node.gradient(x), Metric(self.form).first(node, x, FIRST_SIGMA, first_load(node))
        return NewtonState(**vars(matrices), g=g, u=g, curvature=1.0, v=x, past_x=x, past_g=g, past_rho=g)

    def step(self, node: Node, state: NewtonState) -> None:
        form, metric = self.form, Metric(self.form)
        H = metric.measure(node, state)
        rho, Wsigma = self.exchange_round(node, state, metric)

        L = state.curvature
        tau, relative_step = node.minimum(state.sigma / L, 1.0), node.minimum(2 * L / state.sigma, 1.0)
        pace = node.minimum(1.5 * state.sigma / L, relative_step)
        # The vote multiplies moves by gradients, which gives the same in every metric.
        vote = Auto().vote(node, state, state.g, rho, SMOOTHING * pace)
        advance = form.times(state.K_inverse, rho) / state.sigma
        state.v = state.v - advance
        s = tau * (state.v - state.x - (1 - tau) * advance)
        trust = guarded_move(node, form, state, s, pace=pace, fade=FADE * relative_step)

        state.iteration += 1
        least = state.curvature * (9 / (9 + state.iteration))
        state.sigma = node.maximum(Wsigma * node.exp(GAIN * pace * trust * vote), least)
        if H is not None:
            before = node.dot(s, form.times(state.K, s))
            metric.renew(state, H)
            offset_metric_growth(node, state, node.ratio(node.dot(s, form.times(state.K, s)), before, 1.0))

    def exchange_round(self, node: Node, state: NewtonState, metric: Metric) -> tuple[Vector, Scalar]:
        """Make the iteration's round and add p to u. Return ρ, and σ averaged with the neighbours'."""
        deliveries = metric.enclose(node, state)
        own_psi = state.v - self.form.times(state.K_inverse, state.u) / state.sigma
        own_strength = state.sigma * state.uptime * state.coupled_load / state.load
        psi, strength, sigma = node.exchange(own_psi, own_strength, state.sigma)
        up = node.total_links(node.weights)
        state.load = node.maximum(state.load, up)
        for deliver in deliveries:
            deliver()

        factors = COUPLING * node.weights * np.minimum(strength.mine, strength.theirs)
        p = node.sum_links(factors * self.form.times(state.coupling, psi.mine - psi.theirs))
        # When links fail, ρ gets the correction scaled up by 1/uptime, but u does not, as in `Auto`.
        rho, state.u = state.u + p / state.uptime, state.u + p
        state.uptime = node.maximum(state.uptime + 0.05 * (up / state.load - state.uptime), LEAST_UPTIME)
        theirs = mixed_sigma(node, state, node.weights, sigma) - state.sigma
        return rho, state.sigma + SIGMA_MIXING / state.load * theirs

    def after_change(self, node: Node, state: NewtonState) -> None:
        shift_gradients(node, state, state.x, "u", "past_g", "past_rho")
