"""The matrices of `auto-newton`: each node's metric, each link's coupling, and when they are renewed."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.forms import Form
from dsg_mpi.core.node import Node, Scalar, Vector
from dsg_mpi.methods.base import State

MEMORY = 0.5  # the share of M that is kept at a refresh
LENDING = 0.7  # the share of M that comes from the neighbours
BORROWED = 2 / 3  # the share of M in K
# For each form: the fewest iterations between refreshes, and that gap as a share of the iterations so far. The matrix
# on the features is expensive, and changes little as x moves.
SCHEDULES = {"full": (4, 0.15), "features": (10, 1.0), "diagonal": (4, 0.2)}


@dataclass(kw_only=True)
class MetricState(State):
    """Each matrix is flattened into a row of an array, which has one row per node of this process or per link."""

    M: Floats  # the curvature of the neighbourhood, packed
    K: Floats  # the metric
    K_inverse: Floats
    coupling: Floats  # on each link, (a_i K_i⁻¹ + a_j K_j⁻¹)⁻¹
    lent_at: Floats  # on each link, the `measured_at` of the M that it last carried
    coupled_at: Floats  # the `renewed_at` of the K⁻¹ that it last carried
    measured_x: Vector
    load: Scalar  # a = Σ_j w_ij over the neighbours, with every link up
    coupled_load: Scalar  # the a that goes into the couplings
    measured_at: int = 0
    renewed_at: int = 0
    iteration: int = 0


def bytes_held(form: Form, nodes: int, links: int) -> float:
    """Return the peak memory of a refresh, when the old matrices, the new ones and the side messages all exist."""
    return 8.0 * form.entries * (7 * nodes + 5 * links + 3)


@dataclass(frozen=True)
class Metric:
    """At a refresh, with H the node's own curvature:   M ← mix((M + H)/2),   K = (H + 2M)/3.

    M gives a node its neighbours' curvature, which matters where it has fewer rows than unknowns.
    M travels with one round and K⁻¹ with the next. A link that is down carries them once it is up again.
    """

    form: Form

    def first(self, node: Node, x: Vector, sigma: float, load: Scalar) -> MetricState:
        """Return the matrices at the starting point x."""
        H, links = node.curvature(self.form, x, None), len(node.weights)
        return MetricState(
            x,
            sigma,
            M=self.form.pack(H),
            K=H,
            K_inverse=self._inverses(H),
            coupling=np.zeros((links, self.form.entries)),
            lent_at=np.full((links, 1), -1.0),
            coupled_at=np.full((links, 1), -1.0),
            measured_x=x,
            load=load,
            coupled_load=load,
        )

    def measure(self, node: Node, state: MetricState) -> Floats | None:
        """Begin a refresh if one is due, and return the Hessian H to pass to `renew`. Otherwise return None."""
        if state.iteration == 0:
            if self.form.name == "diagonal":
                return state.K
            self._mix_before_first_step(node, state)
        least, share = SCHEDULES[self.form.name]
        if state.iteration < state.measured_at + max(least, int(share * state.measured_at)):
            return None
        H = node.curvature(self.form, state.x, state.measured_x)
        state.M = MEMORY * state.M + (1 - MEMORY) * self.form.pack(H)
        state.measured_x, state.measured_at = state.x, state.iteration
        return H

    def _mix_before_first_step(self, node: Node, state: MetricState) -> None:
        """Mix M in an extra round, as a node's own matrix may be nearly singular and give a huge first step."""
        mix_in = self._send_curvature(node, state)
        node.exchange(state.load)
        state.load = node.maximum(state.load, node.total_links(node.weights))
        mix_in()
        self.renew(state, state.K)

    def enclose(self, node: Node, state: MetricState) -> list[Callable[[], None]]:
        """Send the matrices that are due with the next round. Return functions to call after that round."""
        due = (state.lent_at < state.measured_at).any(), (state.coupled_at < state.renewed_at).any()
        return [
            send(node, state)
            for send, needed in zip((self._send_curvature, self._send_inverse), due, strict=True)
            if needed
        ]

    def renew(self, state: MetricState, H: Floats) -> None:
        """End a refresh by computing the metric K and its inverse."""
        state.K = (1 - BORROWED) * H + BORROWED * self.form.unpack(state.M)
        state.K_inverse = self._inverses(state.K)
        state.coupled_load, state.renewed_at = state.load, state.iteration

    def _send_curvature(self, node: Node, state: MetricState) -> Callable[[], None]:
        """Send M on the links that lack it. Return the function that mixes in the neighbours' M."""
        delivery = node.enclose(state.M, state.lent_at < state.measured_at)

        def mix_in() -> None:
            links, mine, theirs = delivery()
            terms = np.zeros((len(node.weights), mine.shape[1]))
            terms[links] = node.weights[links] * (theirs - mine)
            state.M = state.M + LENDING / state.load * node.sum_links(terms)
            state.lent_at[links] = state.measured_at

        return mix_in

    def _send_inverse(self, node: Node, state: MetricState) -> Callable[[], None]:
        """Send K⁻¹ on the links that lack it. Return the function that updates those links' couplings."""
        delivery = node.enclose(
            state.coupled_load * self.form.pack(state.K_inverse), state.coupled_at < state.renewed_at
        )

        def couple() -> None:
            links, mine, theirs = delivery()
            # Both ends invert the same sum, so they hold the same coupling.
            for link, own, far in zip(links, mine, theirs, strict=True):
                state.coupling[link] = self.form.inverse(self.form.unpack((own + far)[None])[0])
            state.coupled_at[links] = state.renewed_at

        return couple

    def _inverses(self, matrices: Floats) -> Floats:
        inverses = np.empty_like(matrices)
        for inverse, matrix in zip(inverses, matrices, strict=True):
            inverse[:] = self.form.inverse(matrix)
        return inverses
