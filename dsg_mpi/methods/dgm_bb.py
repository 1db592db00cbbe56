"""DGM-BB-C (Gao and others, arXiv 1907.07852): gradient tracking with Barzilai-Borwein steps."""

from dataclasses import dataclass

from dsg_mpi.core.errors import InputError
from dsg_mpi.core.node import Node, Vector
from dsg_mpi.methods.base import SYMMETRIC_FAULTS, ConstantStep, shift_gradients
from dsg_mpi.methods.tracking import TrackingState
from dsg_mpi.methods.tuning import ROUNDING


@dataclass(frozen=True)
class DgmBbC(ConstantStep[TrackingState]):
    """x⁺ = Wᴿ(x − αu),   u⁺ = Wᴿ(u + y),   α⁺ = sᵀy/yᵀy,   with s = x⁺ − x and y = ∇f⁺ − ∇f.

    An iteration takes 2R rounds. `alpha` is only the first step. Nothing bounds the later ones, so it
    can diverge where R is too small for the graph, or where the nodes' curvatures differ much.
    """

    R: int = 4

    name = "dgm-bb-c"
    takes_schedule = False
    fusible = True
    exact = True
    tolerates = SYMMETRIC_FAULTS
    default_step = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.R, int) or self.R < 1:
            raise InputError(f"{self.name} mixes R times in a row, but R is {self.R!r}. Give a whole number from 1 up.")

    def init(self, node: Node, x: Vector) -> TrackingState:
        g = node.gradient(x)
        return TrackingState(x, 1 / self.alpha, g, g)

    def step(self, node: Node, state: TrackingState) -> None:
        x = self._mixed(node, state.x - state.u / state.sigma)
        g = node.gradient(x)
        s, y = x - state.x, g - state.g
        state.x, state.g, state.u = x, g, self._mixed(node, state.u + y)
        # The step is kept if the move shows no positive curvature, or is as small as rounding error.
        sy, yy = node.dot(s, y), node.dot(y, y)
        resolved = (sy > 0) & (node.norm(s) > ROUNDING * node.norm(x))
        state.sigma = node.where(resolved, node.ratio(yy, sy, 0.0), state.sigma)

    def _mixed(self, node: Node, value: Vector) -> Vector:
        for _ in range(self.R):
            (value,) = node.mix(value)
        return value

    def after_change(self, node: Node, state: TrackingState) -> None:
        shift_gradients(node, state, state.x, "u")
