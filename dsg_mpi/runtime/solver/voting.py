"""How the nodes decide together to stop or to checkpoint, using only one number in each message.

That number is the control flag. Iterations are grouped into voting windows, each at least a diameter long. A node
opens a window with its own vote in the flag, every round raises the flag to the largest that arrives, and so at the
end of the window all nodes hold the same one. If a method skips rounds, the window stays open until a diameter of
rounds has been made.
"""

import math
import time
from collections.abc import Callable
from enum import IntEnum
from typing import Any

import numpy as np

from dsg_mpi.comm.network.base import NetworkNode
from dsg_mpi.core.arrays import Floats
from dsg_mpi.launch.signals import StopRequest
from dsg_mpi.runtime.solver.stopping import StoppingTest

SHORTEST_WINDOW = 8  # iterations
LONGEST_WAIT = 64  # the windows without enough rounds after which the flag is sent in messages of its own
DETAILS = 4096  # A flag is vote · DETAILS + detail, where the detail is a signal's number or a binary exponent.
EXPONENT_BIAS = 2048
HOLD = DETAILS - 1  # With a vote to go on or to checkpoint, this detail asks the nodes to hold for a moment.


class Vote(IntEnum):
    """The largest vote wins, so CONVERGED wins only if it is unanimous."""

    CONVERGED = 0
    CONTINUE = 1
    CHECKPOINT = 2
    INTERRUPTED = 3
    DIVERGED = 4


VOTES = tuple(Vote)
CONTINUE_FLAG = float(Vote.CONTINUE * DETAILS)


class Voting:
    """The votes of this process's nodes. `is_settled` is a further condition for voting to stop."""

    def __init__(
        self,
        node: NetworkNode,
        x: Floats,
        tol: float,
        most_growth: float,
        checkpoint_seconds: float | None,
        request: StopRequest,
        is_settled: Callable[[], bool],
    ) -> None:
        self._node, self._tol, self._request, self._is_settled = node, tol, request, is_settled
        self.window = max(node.view.diameter_bound, SHORTEST_WINDOW)
        self.test = StoppingTest(tol, x, has_prox=node.has_prox)
        self._checkpoint_seconds, self._checkpointed = checkpoint_seconds, time.monotonic()
        self._most_growth, self._bound = most_growth, math.inf  # Past that norm, an iterate has diverged.
        self.hold_at = math.inf  # From this time on, vote to hold. It is set again after each hold.
        self.is_held = False  # whether the nodes have agreed to hold at this iteration
        self.signal = 0  # the one that the nodes agreed to stop for
        self._opened_at, self._opened_round, self._tested_round = 0, node.rounds, node.rounds
        self._all_passed = 0  # an iteration that every node is known to have reached
        node.flag = CONTINUE_FLAG

    def next_due(self, iteration: int) -> int:
        """Return the first later iteration after which `visit` must be called."""
        if iteration == self.test.anchored_at:
            return iteration + 1
        end = iteration - iteration % self.window + self.window
        # The windows of a large network are long, and one process should notice a signal sooner than that.
        return min(end, iteration + SHORTEST_WINDOW) if self._node.stacked else end

    def visit(self, x: Floats, iteration: int) -> Vote:
        """Return what all nodes have decided by this iteration."""
        if iteration == self.test.anchored_at + 1:
            self.test.note_first_step(x)
        vote = Vote.CONTINUE if iteration % self.window else self._close_window(x, iteration)
        if self._node.stacked and self._request.signal and vote in (Vote.CONTINUE, Vote.CHECKPOINT):
            self.signal = self._request.signal  # A process that holds all nodes has no other to agree with.
            return Vote.INTERRUPTED
        return vote

    def has_blown_up(self, x: Floats) -> bool:
        return not self._node.largest(self._node.norm(x)) < self._bound

    def reached_by_all(self, iteration: int) -> int:
        """Return an iteration that every node has reached. With a round per step, none is over a window behind."""
        return iteration - self.window if self._node.rounds >= iteration else self._all_passed

    def _close_window(self, x: Floats, iteration: int) -> Vote:
        """Return the winning vote, and open the next window."""
        node = self._node
        if (lacking := node.view.diameter_bound - (node.rounds - self._opened_round)) > 0:
            if iteration - self._opened_at < LONGEST_WAIT * self.window:
                return Vote.CONTINUE
            for _ in range(lacking):
                node.send_flag()
        level, detail = divmod(int(node.flag), DETAILS)
        winner = VOTES[level]
        if winner is Vote.INTERRUPTED:
            self.signal = detail
        elif detail == HOLD:
            self.is_held, self.hold_at = True, math.inf
        elif detail:
            self._bound = self._most_growth * 2.0 ** (detail - EXPONENT_BIAS)
        if winner is Vote.CHECKPOINT:
            self._checkpointed = time.monotonic()
        node.open_vote(self._own_flag(x, iteration))
        self._all_passed, self._opened_at, self._opened_round = self._opened_at, iteration, node.rounds
        return winner

    def _own_flag(self, x: Floats, iteration: int) -> float:
        if self.has_blown_up(x):
            return float(Vote.DIVERGED * DETAILS)
        # A converged node withholds its other votes. They would hide whether all nodes have converged,
        # and a run must stop on the same iteration however often it is checkpointed.
        if self._tol and self._has_converged(x, iteration):
            return float(Vote.CONVERGED * DETAILS)
        if not self._opened_at:
            # The first vote spreads the size of the largest iterate, against which divergence is then judged.
            size = max(self._node.largest(self._node.norm(x)), float(self.test.peak.max()))
            return CONTINUE_FLAG + (math.frexp(size)[1] + EXPONENT_BIAS if size else 0)
        if self._request.signal:
            return float(Vote.INTERRUPTED * DETAILS + self._request.signal)
        now = time.monotonic()
        detail = HOLD if now >= self.hold_at else 0
        if self._checkpoint_seconds and now - self._checkpointed >= self._checkpoint_seconds:
            return float(Vote.CHECKPOINT * DETAILS + detail)
        return CONTINUE_FLAG + detail

    def _has_converged(self, x: Floats, iteration: int) -> bool:
        node = self._node
        # Nodes that have not heard from each other could all stand still, each at its own minimum.
        if not self.test.is_due(iteration) or node.rounds - self._tested_round < node.view.diameter_bound:
            return False
        self._tested_round = node.rounds
        settled = node.was_whole(self.window)
        if node.has_prox:
            settled &= self.test.is_balanced(x, node.subgradients, node.prox_step)
        return self.test.is_quiet(x, iteration, settled=settled) and self._is_settled()

    def restart(self, iteration: int) -> None:
        """Withdraw any vote to stop, because the costs have changed. The iterates may now also grow to any size."""
        self.test.restart(iteration)
        self._bound = math.inf
        if self._node.flag // DETAILS == Vote.CONVERGED:
            self._node.flag = CONTINUE_FLAG

    def snapshot(self) -> dict[str, Any]:
        marks = np.array([self._opened_at, self._opened_round, self._tested_round])
        return {"bound": self._bound, "marks": marks, **self.test.snapshot()}

    def restore(self, saved: dict[str, Any], iteration: int, *, same_goal: bool) -> None:
        """Call it after the node's own `restore`."""
        self._bound = saved["bound"]
        # An older checkpoint has no marks, and its method made a round in every step.
        marks = saved["marks"].tolist() if "marks" in saved else [iteration - iteration % self.window, 0, 0]
        self._opened_at, self._opened_round, self._tested_round = marks
        self.test.restore(saved)
        self.test.passed &= same_goal
        vote = self._node.flag // DETAILS
        if vote == Vote.INTERRUPTED or (vote == Vote.CONVERGED and not same_goal):
            self._node.flag = CONTINUE_FLAG
