"""Show every node's iterate and state to a function of the user's, which may stop the run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from dsg_mpi.core.arrays import Floats
from dsg_mpi.runtime.solver.solver import Monitor, Solver


@dataclass(frozen=True)
class CallbackView:
    """What a callback is given. Its arrays are copies."""

    method: str
    iteration: int
    iterates: Floats  # (n, d)
    state: SimpleNamespace  # A vector per node is (n, d), a number per node (n, 1), and a value per link (links, ·).


class CallbackMonitor(Monitor):
    """Gather the state on rank 0 at iteration 0 and every so many iterations. Only rank 0 has the function."""

    def __init__(self, function: Callable[[CallbackView], object] | None, every: int) -> None:
        self._function, self._every = function, every

    def start(self, solver: Solver) -> None:
        self.visit(solver)

    def next_due(self, iteration: int) -> int:
        return iteration - iteration % self._every + self._every

    def visit(self, solver: Solver) -> None:
        if solver.iteration % self._every:
            return
        group = solver.instance.group
        own = {name: _rows(value, solver) for name, value in vars(solver.state).items() if _is_numeric(value)}
        blocks = group.gather(np.array([own], dtype=object))

        def call() -> bool:
            assert self._function
            state = SimpleNamespace(**{name: _joined([block[name] for block in blocks]) for name in own})
            return asks_to_stop(self._function(CallbackView(solver.plan.label, solver.iteration, state.x, state)))

        with group.without_timeout():
            if group.broadcast(call) and solver.status is None:
                solver.status = "stopped"


def asks_to_stop(answer: object) -> bool:
    """Only True stops a run, so a callback such as `lambda view: file.write(...)` does not by accident."""
    return isinstance(answer, bool | np.bool_) and bool(answer)


def _is_numeric(value: object) -> bool:
    return isinstance(value, int | float | np.number | np.ndarray)


def _rows(value: Any, solver: Solver) -> Any:
    """Return a field of the state with one row per node or per link of this process, the same on both engines."""
    if np.ndim(value) >= 2:
        return value
    return np.broadcast_to(value, (len(solver.instance.view.nodes), np.size(value)))


def _joined(blocks: Sequence[Any]) -> Any:
    """Stack the processes' rows. Narrower ones are padded with zeros, as one process pads an allocation."""
    width = max(block.shape[-1] for block in blocks)
    padding = [[(0, 0)] * (block.ndim - 1) + [(0, width - block.shape[-1])] for block in blocks]
    return np.concatenate([np.pad(b, p) if p[-1][1] else b for b, p in zip(blocks, padding, strict=True)])
