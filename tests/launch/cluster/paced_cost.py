"""A cost that takes its time when asked to, and gives the same numbers either way."""

import os
import time
from pathlib import Path

import numpy as np

SET_UP_CALLS = 3


class Paced:
    dimension, lipschitz = 3, 1.0

    def __init__(self, rank, size):
        # So flat that the iterates are still moving when a test ends.
        self.curvature = np.array([1.0, 1e-2, 1e-4]) / (1 + rank)
        self.centre = np.random.default_rng(rank).normal(size=3)
        self.marker, self.calls = os.environ.get("DSG_MPI_TEST_PACE"), 0

    def value(self, x):
        return 0.5 * self.curvature @ (x - self.centre) ** 2

    def gradient(self, x):
        self.calls += 1
        if self.marker and self.calls > SET_UP_CALLS:
            Path(self.marker).touch()
            # Brisk at first, so that a stop comes soon; then slow enough to outlast a wait for Slurm.
            time.sleep(0.02 if self.calls < 100 else 0.2)
        return self.curvature * (x - self.centre)
