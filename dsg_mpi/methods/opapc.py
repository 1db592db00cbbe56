"""OPAPC (Kovalev, Salim and Richtárik), optimal in rounds and in gradients given L, μ and W's spectrum."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from dsg_mpi.core.node import Node, Vector
from dsg_mpi.methods.base import Method, State
from dsg_mpi.methods.settings import Settings


@dataclass
class OpapcState(State):
    x_f: Vector
    z: Vector


@dataclass(frozen=True)
class Opapc(Method[OpapcState]):
    """x_g = τx + (1 − τ)x_f,   g = ∇f(x_g) − μx_g,   z⁺ = z + θ P(G) (x − η(g + z))/(1 + ημ),

    x⁺ = (x − η(g + z⁺))/(1 + ημ),   x_f⁺ = x_g + 2τ/(2 − τ) (x⁺ − x).

    P(G) is Chebyshev gossip on G = I − W, and costs `gossip_rounds` rounds.
    """

    mu: float
    tau: float
    eta: float
    theta: float
    gossip_rounds: int
    centre: float  # the midpoint of the range of G's positive eigenvalues
    spread: float  # half the width of that range, relative to its midpoint

    name = "opapc"
    fusible = True
    exact = True

    @classmethod
    def configure(cls, settings: Settings) -> Self:
        L, mu = settings.lipschitz, settings.convexity
        low, high = 1 - settings.second_eigenvalue, 1 - settings.smallest_eigenvalue
        root = math.sqrt(max(high / low, 1.0))
        T = math.floor(root + 1e-9)  # If √χ is a whole number, rounding must not take it below that.
        cT = ((root - 1) / (root + 1)) ** T
        tau = min(1.0, (1 + cT) / (2 * math.sqrt(L / mu) * (1 - cT)))
        eta = 1 / (4 * tau * L)
        theta = (1 + cT**2) / (eta * (1 + cT) ** 2)
        return cls(mu, tau, eta, theta, T, (high + low) / 2, (high - low) / (high + low))

    def init(self, node: Node, x: Vector) -> OpapcState:
        return OpapcState(x, 1 / self.eta, x, np.zeros_like(x))

    def step(self, node: Node, state: OpapcState) -> None:
        x, tau, eta, shrink = state.x, self.tau, self.eta, 1 + self.eta * self.mu
        x_g = tau * x + (1 - tau) * state.x_f
        g = node.gradient(x_g) - self.mu * x_g
        state.z = state.z + self.theta * self.gossip(node, (x - eta * (g + state.z)) / shrink)
        state.x = (x - eta * (g + state.z)) / shrink
        state.x_f = x_g + 2 * tau / (2 - tau) * (state.x - x)

    def gossip(self, node: Node, v: Vector) -> Vector:
        """Return P(G)v, by Chebyshev's recurrence in a form that also holds when all eigenvalues are equal."""
        removed = earlier = 0 * v
        weight = 2.0
        for done in range(self.gossip_rounds):
            node.send(v - removed)
            plain = removed + node.disagreement() / self.centre
            if done:
                weight = 1 / (1 - weight * self.spread**2 / 4)
                plain = weight * plain + (1 - weight) * earlier
            removed, earlier = plain, removed
        return removed
