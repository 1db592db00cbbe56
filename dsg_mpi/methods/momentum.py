"""Three decentralized ways to use momentum with sampled gradients, and a centralized baseline.

They are meant for long vectors, so they work in place, and use each new gradient's array as scratch space.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dsg_mpi.core.node import Node, Vector
from dsg_mpi.methods.base import SYMMETRIC_FAULTS, ConstantStep, State
from dsg_mpi.methods.settings import Settings


@dataclass
class MomentumState(State):
    m: Vector


@dataclass
class TrackedMomentumState(MomentumState):
    u: Vector  # tracks the nodes' mean momentum


@dataclass(frozen=True)
class Dsgd(ConstantStep[MomentumState]):
    """Decentralized SGD with momentum β:   m⁺ = βm + g,   x⁺ = W(x − αm⁺),   m⁰ = 0."""

    momentum: float = 0.9

    name = "dsgd"
    takes_batches = True
    default_step = 1.0

    @classmethod
    def configure(cls, settings: Settings) -> Self:
        """Scale the default step by 1 − β, since momentum lengthens the effective step 1/(1 − β) times."""
        momentum = settings.get("momentum", cls.momentum)
        if not 0 <= momentum < 1:
            raise ValueError("momentum must be at least 0 and below 1.")
        return cls(settings.step_or(cls.default_step * (1 - momentum)), momentum)

    def init(self, node: Node, x: Vector) -> MomentumState:
        return MomentumState(x, 1 / self.alpha, np.zeros_like(x))

    def step(self, node: Node, state: MomentumState) -> None:
        g = node.gradient(state.x)
        state.m *= self.momentum
        state.m += g
        state.x = self._descend_and_mix(node, state.x, state.m, scratch=g)

    def _descend_and_mix(self, node: Node, x: Vector, direction: Vector, *, scratch: Vector) -> Vector:
        np.multiply(direction, -self.alpha, out=scratch)
        scratch += x
        return node.mix(scratch)[0]


class QuasiGlobal(Dsgd):
    """Quasi-global momentum (Lin, Karimireddy, Stich and Jaggi) follows the whole move, mixing included.

    x⁺ = W(x − α(g + βm)),   m⁺ = βm + (1 − β)(x − x⁺)/α,   m⁰ = 0.
    """

    name = "qg-dsgd"

    def step(self, node: Node, state: MomentumState) -> None:
        x, g = state.x, node.gradient(state.x)
        state.m *= self.momentum
        g += state.m
        state.x = self._descend_and_mix(node, x, g, scratch=g)
        np.subtract(x, state.x, out=g)
        g *= (1 - self.momentum) / self.alpha
        state.m += g


class MomentumTracking(Dsgd):
    """Gradient tracking of the momentum, in two rounds:   m⁺ = βm + g,   u⁺ = W(u + m⁺ − m),   x⁺ = W(x − αu⁺).

    This is not the Momentum Tracking of Takezawa, Bao, Niwa, Sato and Yamada.
    """

    name = "momentum-tracking"
    exact = True
    tolerates = SYMMETRIC_FAULTS

    def init(self, node: Node, x: Vector) -> TrackedMomentumState:
        return TrackedMomentumState(x, 1 / self.alpha, np.zeros_like(x), np.zeros_like(x))

    def step(self, node: Node, state: TrackedMomentumState) -> None:  # type: ignore[override]
        g = node.gradient(state.x)
        state.u -= state.m
        state.m *= self.momentum
        state.m += g
        state.u += state.m
        (state.u,) = node.mix(state.u)
        state.x = self._descend_and_mix(node, state.x, state.u, scratch=g)


class CentralizedSgd(Dsgd):
    """A baseline that uses the exact mean ḡ of the nodes' gradients:   m⁺ = βm + ḡ,   x⁺ = x − αm⁺."""

    name = "centralized-sgd"
    exact = True
    centralized = True

    def step(self, node: Node, state: MomentumState) -> None:
        g = node.average(node.gradient(state.x))
        state.m *= self.momentum
        state.m += g
        np.multiply(state.m, -self.alpha, out=g)
        g += state.x
        state.x = g
