"""Steps that shrink as a run goes on, as in NAME@schedule=cosine."""

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from dsg_mpi.core.errors import InputError
from dsg_mpi.core.node import Node, Vector
from dsg_mpi.methods.base import Method
from dsg_mpi.methods.configuring import settings_of

CONSTANT = "constant"
# The factor on the step at iteration k of K, counted from 0. It is never 0.
SCHEDULES: dict[str, Callable[[int, int], float]] = {
    "cosine": lambda k, K: math.cos(math.pi / 2 * k / K) ** 2,
    "linear": lambda k, K: 1 - k / K,
    "steps": lambda k, K: 0.1 ** ((2 * k >= K) + (4 * k >= 3 * K)),
    "sqrt": lambda k, K: 1 / math.sqrt(k + 1),
}


class Scheduled(Method[Any]):
    """A wrapper that sets another method's `alpha` before each iteration, and exposes that method's settings."""

    def __init__(self, method: Method[Any], schedule: str, length: int) -> None:
        if schedule not in SCHEDULES:
            raise InputError(f"there is no schedule {schedule!r}. Choose from: {CONSTANT}, {', '.join(SCHEDULES)}.")
        if not isinstance(getattr(method, "alpha", None), int | float):
            raise InputError(f"{method.name} declares `takes_schedule`, so it must keep its step in `self.alpha`.")
        declared = ("name", "centralized", "variance_reduced")
        vars(self).update(settings_of(method), **{name: getattr(method, name) for name in declared})
        self._method, self._shape = copy.copy(method), (SCHEDULES[schedule], max(length, 1))
        self.span = 0 if schedule == "sqrt" else length  # the run length that the schedule depends on, or 0

    def init(self, node: Node, x: Vector) -> Any:
        self._set_step(node.begun)
        state = self._method.init(node, x)
        state.scheduled_steps = node.begun
        return state

    def step(self, node: Node, state: Any) -> None:
        sigma = 1 / self._set_step(state.scheduled_steps)
        # A dual variable that is stored as α times its value must follow α, or the optimum is no longer a fixed
        # point. The earlier α is read from the state, since a node may have slept through some changes.
        for name in getattr(state, "proportional_to_step", ()):
            if np.ndim(dual := getattr(state, name)):
                dual *= state.sigma / sigma
        state.sigma = sigma
        self._method.step(node, state)
        state.scheduled_steps += 1

    def _set_step(self, k: int) -> float:
        factor, length = self._shape
        # An asynchronous node may make more steps than the run has iterations.
        alpha = vars(self._method)["alpha"] = vars(self)["alpha"] * factor(min(k, length - 1), length)
        return alpha

    def after_change(self, node: Node, state: Any) -> None:
        self._method.after_change(node, state)
