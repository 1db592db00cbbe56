"""Sensors average a signal that drifts, as a cost that changes.

Run it with: dsg-mpi run -n 6 --graph ring --problem examples/drifting.py:Sensor --change-every 20
"""

import numpy as np

import dsg_mpi


class Sensor:
    def __init__(self, rank: int, size: int) -> None:
        self.gains, self.phases = np.diag([1.0 + rank % 3, 1.0]), np.array([0.0, 1.0]) + rank / size

    def at(self, t: int) -> dsg_mpi.Cost:
        return dsg_mpi.quadratic_cost(self.gains, 3 + np.sin(0.1 * t + self.phases))
