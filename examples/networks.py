"""Two PyTorch models for square images, such as MNIST's.

dsg-mpi run --problem softmax --data train-images-idx3-ubyte.gz --test t10k-images-idx3-ubyte.gz \
    --model examples/networks.py:dense -n 8 --graph ring --epochs 5
"""

import math

from torch import nn


def dense(features, outputs):
    return nn.Sequential(nn.Linear(features, 100), nn.ReLU(), nn.Linear(100, outputs))


def convolutional(features, outputs):
    side = math.isqrt(features)
    return nn.Sequential(
        nn.Unflatten(1, (1, side, side)),  # Each image arrives as one row.
        nn.Conv2d(1, 8, 3, padding=1),
        nn.ReLU(),
        nn.MaxPool2d(2),
        nn.Conv2d(8, 16, 3, padding=1),
        nn.ReLU(),
        nn.MaxPool2d(2),
        nn.Flatten(),
        nn.Dropout(0.1),
        nn.Linear(16 * (side // 4) ** 2, outputs),
    )
