"""A slow quadratic cost whose rank can be told to die at a chosen place. For kill_drill.py and the tests.

DSG_MPI_DEATHS holds RANK:PLACE:COUNT[:SIGNAL],... A rank gets that signal, by default KILL, when it comes to one
of PLACES for that many times.
"""

import importlib
import os
import signal
import time
from typing import Any

import numpy as np

PLACES = {
    "iteration": ("dsg_mpi.comm.network.mpi", "MpiNode.post"),
    "step": ("dsg_mpi.comm.network.impaired", "ImpairedNode.send"),
    "mid-file": ("os", "fsync"),
    "agreement": ("dsg_mpi.runtime.recovery.failure_detector", "FailureDetector.agree_on_members"),
    "flood": ("dsg_mpi.runtime.recovery.discovery", "Flood._listen"),
    "restart": ("dsg_mpi.runtime.recovery.segment", "Segment.start"),
    "epoch": ("dsg_mpi.runtime.recovery.checkpoints", "EpochCheckpoints.save"),
    "gather": ("dsg_mpi.runtime.recovery.segment", "Segment.result"),
    "writing": ("dsg_mpi.results.store", "_write_histories"),
    "closing": ("dsg_mpi.runtime.job.coordinator", "Coordinator.deliver"),
    "plot": ("dsg_mpi.runtime.job.coordinator", "Coordinator.plot"),
    "finish": ("dsg_mpi.runtime.recovery.fault_tolerant", "FaultTolerantGroup.finish"),
}
DIMENSION = 4


def quadratic(rank: int) -> tuple[Any, Any]:
    """The curvatures along the axes, and the centre."""
    rng = np.random.default_rng(rank)
    return rng.uniform(1, 30, DIMENSION), rng.uniform(1, 31, DIMENSION)


def optimum(ranks: Any) -> Any:
    curvatures, centres = np.array([quadratic(int(rank)) for rank in ranks]).transpose(1, 0, 2)
    return (curvatures * centres).sum(axis=0) / curvatures.sum(axis=0)


class Mortal:
    dimension, lipschitz = DIMENSION, 30.0

    def __init__(self, rank: int, size: int) -> None:
        self.curvature, self.centre = quadratic(rank)
        self.pause = float(os.environ.get("DSG_MPI_PAUSE", 0))
        for death in filter(None, os.environ.get("DSG_MPI_DEATHS", "").split(",")):
            whose, place, count, name = [*death.split(":"), "KILL"][:4]
            if int(whose) == rank:
                _set_trap(place, int(count), signal.Signals[f"SIG{name}"])

    def value(self, x: Any) -> float:
        return 0.5 * self.curvature @ (x - self.centre) ** 2

    def gradient(self, x: Any) -> Any:
        time.sleep(self.pause)
        return self.curvature * (x - self.centre)

    def hessian(self, x: Any) -> Any:
        return np.diag(self.curvature)


def _set_trap(place: str, count: int, number: int) -> None:
    module, path = PLACES[place]
    *owners, name = path.split(".")
    owner = getattr(importlib.import_module(module), owners[0]) if owners else importlib.import_module(module)
    plain, visits = getattr(owner, name), [0]

    def trapped(*arguments: Any, **keywords: Any) -> Any:
        # The folder's lock is written to all the time, by a thread of its own.
        visits[0] += place != "mid-file" or os.readlink(f"/proc/self/fd/{arguments[0]}").endswith(".partial")
        if visits[0] == count:
            visits[0] += 1
            os.kill(os.getpid(), number)
        return plain(*arguments, **keywords)

    setattr(owner, name, trapped)
