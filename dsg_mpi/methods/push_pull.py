"""Push-pull (Pu, Shi, Xu and Nedić): gradient tracking over one-way links."""

from typing import Self

from dsg_mpi.core.node import Condition, Node
from dsg_mpi.methods.settings import Settings
from dsg_mpi.methods.tracking import Tracking, TrackingState


def safe_step(settings: Settings) -> float:
    """Return the user's step, or else 1/(3L), reduced where the graph has long one-way cycles.

    On a directed ring, W has complex eigenvalues, and the longest stable step falls with the cube of the ring's length.
    The factor is a rule of thumb fitted to that graph, which is the worst case known.
    """
    return settings.step or settings.step_or(min(1.0, 3.5 / (settings.directed_diameter or 1)) ** 3 / 3)


class PushPull(Tracking):
    """x⁺ = R(x − αu),   u⁺ = Cu + ∇f⁺ − ∇f.

    A node pulls x with its row of R = W. It pushes u in equal shares to itself and to each node
    that it sends to, so C's columns sum to 1.
    """

    name = "push-pull"
    fusible = True
    tolerates = frozenset({Condition.DIRECTED, Condition.CHANGING_LINKS})
    needs_nonnegative_weights = True  # A node accepts pushed shares only over links of positive weight.

    @classmethod
    def configure(cls, settings: Settings) -> Self:
        return cls(safe_step(settings))

    def step(self, node: Node, state: TrackingState) -> None:
        psi, share = state.x - self.alpha * state.u, state.u / (node.degree + 1)
        pulled, pushed = node.exchange(psi, share)
        state.x = psi + node.pull(pulled, node.weights)
        g = node.gradient(state.x)
        taken = node.sum_links(lambda w, shares: (w > 0) * shares.theirs, node.weights, pushed)
        state.u, state.g = share + taken + (g - state.g), g
