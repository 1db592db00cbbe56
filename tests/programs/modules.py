"""PyTorch models for scikit-learn's digits."""

from torch import nn


def plain(features, outputs):
    return nn.Sequential(nn.Linear(features, 16), nn.Tanh(), nn.Linear(16, outputs))


def noisy(features, outputs):
    """With all that acts only on batches, and an odd number of parameters."""
    return nn.Sequential(
        nn.Linear(features, 15), nn.BatchNorm1d(15), nn.Tanh(), nn.Dropout(0.2), nn.Linear(15, outputs)
    )
