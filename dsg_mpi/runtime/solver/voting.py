"""How nodes decide together, from the one control word in their messages.

Iterations are grouped into ballots at least a diameter long. A node opens a ballot with its own
wish in the word, the largest word floods, and when the ballot ends all nodes hold the same one.
Where a method skips rounds, a ballot stays open until the word has had a diameter of them.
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

SHORTEST_BALLOT = 8
LONGEST_WAIT = 64  # ballots, after which the word travels by itself
BLOW_UP = 1e12  # times the largest iterate of the first ballot
DETAILS = 4096  # a word is wish · DETAILS + detail, where the detail is a signal or a binary exponent
EXPONENT_BIAS = 2048


class Wish(IntEnum):
    CONVERGED = 0  # wins only if it is everyone's
    CONTINUE = 1
    CHECKPOINT = 2
    INTERRUPTED = 3
    DIVERGED = 4


WISHES = tuple(Wish)
CONTINUE_WORD = float(Wish.CONTINUE * DETAILS)


class Agreement:
    def __init__(
        self, node: NetworkNode, x: Floats, *, tol: float, checkpoint_seconds: float | None, request: StopRequest
    ) -> None:
        self._node, self._tol, self._request = node, tol, request
        self.ballot = max(node.view.diameter_bound, SHORTEST_BALLOT)
        self.test = StoppingTest(tol, x)
        if node.has_prox:
            self.test.watch_subgradients()
        self._checkpoint_seconds, self._checkpointed = checkpoint_seconds, time.monotonic()
        self._bound, self.most_growth = math.inf, BLOW_UP
        self.signal = 0
        self.is_settled: Callable[[], bool] = lambda: True  # the method's own condition for stopping
        self._opened_at, self._opened_round, self._tested_round = 0, node.rounds, node.rounds
        self._all_passed = 0  # an iteration that every node is known to have reached
        node.word = CONTINUE_WORD

    def has_blown_up(self, x: Floats) -> bool:
        return not self._node.largest(self._node.norm(x)) < self._bound

    def turn_ballot(self, x: Floats, iteration: int) -> Wish:
        """Return what all nodes have agreed on, and open the next ballot."""
        node = self._node
        if (lacking := node.view.diameter_bound - (node.rounds - self._opened_round)) > 0:
            if iteration - self._opened_at < LONGEST_WAIT * self.ballot:
                return Wish.CONTINUE
            for _ in range(lacking):
                node.send_flag()
        level, detail = divmod(int(self._node.word), DETAILS)
        agreed = WISHES[level]
        if agreed is Wish.INTERRUPTED:
            self.signal = detail
        elif agreed is Wish.CHECKPOINT:
            self._checkpointed = time.monotonic()
        elif detail:
            self._bound = self.most_growth * 2.0 ** (detail - EXPONENT_BIAS)
        self._node.open_vote(self._own_word(x, iteration))
        self._all_passed, self._opened_at, self._opened_round = self._opened_at, iteration, node.rounds
        return agreed

    def reached_by_all(self, iteration: int) -> int:
        """An iteration that no node is short of. With a round in every step, none is more than a ballot behind."""
        return iteration - self.ballot if self._node.rounds >= iteration else self._all_passed

    def _own_word(self, x: Floats, iteration: int) -> float:
        if self.has_blown_up(x):
            return float(Wish.DIVERGED * DETAILS)
        # A quiet node holds its other wishes back: they would hide whether all are quiet,
        # and a run must stop on the same iteration however often it is checkpointed.
        due = self._tol and self.test.is_due(iteration)
        # Nodes that have not heard from each other can all stand still, each at its own minimum.
        if due and self._node.rounds - self._tested_round >= self._node.view.diameter_bound:
            self._tested_round = self._node.rounds
            settled = self._node.was_whole(self.ballot)
            if self._node.has_prox:
                settled &= self.test.is_balanced(x, self._node.subgradients, self._node.prox_step)
            if self.test.is_quiet(x, iteration, settled=settled) and self.is_settled():
                return float(Wish.CONVERGED * DETAILS)
        if not self._opened_at:
            size = max(self._node.largest(self._node.norm(x)), float(self.test.peak.max()))
            return CONTINUE_WORD + (math.frexp(size)[1] + EXPONENT_BIAS if size else 0)
        if self._request.signal:
            return float(Wish.INTERRUPTED * DETAILS + self._request.signal)
        if self._checkpoint_seconds and time.monotonic() - self._checkpointed >= self._checkpoint_seconds:
            return float(Wish.CHECKPOINT * DETAILS)
        return CONTINUE_WORD

    def snapshot(self) -> dict[str, Any]:
        marks = np.array([self._opened_at, self._opened_round, self._tested_round])
        return {"bound": self._bound, "marks": marks, **self.test.snapshot()}

    def restore(self, saved: dict[str, Any], iteration: int, *, same_goal: bool) -> None:
        """Call it after the node's own `restore`."""
        self._bound = saved["bound"]
        # A checkpoint without marks is of a method that made a round in every step.
        marks = saved["marks"].tolist() if "marks" in saved else [iteration - iteration % self.ballot, 0, 0]
        self._opened_at, self._opened_round, self._tested_round = marks
        self.test.restore(saved)
        self.test.passed &= same_goal
        wish = self._node.word // DETAILS
        if wish == Wish.INTERRUPTED or (wish == Wish.CONVERGED and not same_goal):
            self._node.word = CONTINUE_WORD
