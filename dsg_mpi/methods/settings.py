"""What a method may be told before it starts."""

from collections.abc import Callable
from typing import Any

from dsg_mpi.errors import InputError


class Settings:
    """The user's options, and global constants, which are worked out only when a method asks.

    Nothing else from beyond a node's neighbours ever enters an update, and the summary lists
    the constants that each method asked for.
    """

    def __init__(
        self,
        *,
        method: str,
        step: float | None,
        step_over_lipschitz: float | None,
        safeguards: str | tuple[float, float],
        constant: Callable[[str], Any],
    ) -> None:
        self.safeguards = safeguards
        self.used: dict[str, float] = {}
        self._method, self._constant = method, constant
        self._step, self._step_over_lipschitz = step, step_over_lipschitz

    @property
    def step(self) -> float | None:
        """The user's step, if there is one."""
        if self._step_over_lipschitz is not None:
            return self._step_over_lipschitz / self._require("lipschitz", "--lipschitz L, or a plain number as --step")
        return self._step

    def step_or(self, over_lipschitz: float) -> float:
        """The user's step, or else over_lipschitz / L."""
        cure = "--step ALPHA or --lipschitz L, or use --method auto, which needs neither"
        return self.step or over_lipschitz / self._require("lipschitz", cure)

    @property
    def knows_lipschitz(self) -> bool:
        return bool(self._constant("lipschitz"))

    @property
    def lipschitz(self) -> float:
        """L, the largest curvature of any node's cost."""
        return self._require("lipschitz", "--lipschitz L, or use --method auto, which needs none")

    @property
    def convexity(self) -> float:
        """μ, the least curvature of any node's cost."""
        return self._require("convexity", "--convexity MU or, for a data problem, a positive --l2")

    @property
    def second_eigenvalue(self) -> float:
        return self._look_up("second_eigenvalue")

    @property
    def smallest_eigenvalue(self) -> float:
        return self._look_up("smallest_eigenvalue")

    @property
    def least_self_weight(self) -> float:
        """The smallest diagonal entry of W."""
        return self._look_up("least_self_weight")

    @property
    def directed_diameter(self) -> float:
        """The most hops between two nodes of a directed graph, or a bound on that; 0 if it is undirected."""
        return self._look_up("directed_diameter")

    def _look_up(self, name: str) -> float:
        self.used[name] = self._constant(name)
        return self.used[name]

    def _require(self, name: str, cure: str) -> float:
        if not self._look_up(name):
            symbol = {"lipschitz": "the Lipschitz constant L", "convexity": "the strong convexity constant mu"}[name]
            raise InputError(
                f"{self._method} needs {symbol}, and not every node's cost gives a positive `{name}`. Pass {cure}."
            )
        return self.used[name]
