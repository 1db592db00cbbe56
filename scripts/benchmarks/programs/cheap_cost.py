"""A cost with a cheap gradient, ½ Σ h (x − b)². Its dimension comes from $DIMENSION."""

import os

import numpy as np


class Diagonal:
    lipschitz = 2.0

    def __init__(self, rank: int, size: int) -> None:
        self.dimension = int(os.environ["DIMENSION"])
        self.h, self.b = np.random.default_rng(rank).uniform(1, 2, (2, self.dimension))

    def value(self, x: np.ndarray) -> float:
        return float((x - self.b).dot(self.gradient(x))) / 2

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return self.h * (x - self.b)
