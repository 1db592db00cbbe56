"""Many copies, side by side, of the quadratics in the working folder's costs.npz."""

import numpy as np


class Tiled:
    def __init__(self, rank, size):
        costs = np.load("costs.npz")
        self.A, self.b = costs["A"][rank], costs["b"][rank]
        self.dimension, self.lipschitz = 13_001 * len(self.b), np.linalg.eigvalsh(self.A)[-1]

    def value(self, x):
        return (x.reshape(-1, len(self.b)) - self.b).ravel() @ self.gradient(x) / 2

    def gradient(self, x):
        return ((x.reshape(-1, len(self.b)) - self.b) @ self.A).ravel()
