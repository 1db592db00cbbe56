"""The options with which commit ef5b82d wrote these folders. It ran each for STORED iterations.

`continued.npz` holds the iterates that the same commit reached when it resumed each to CONTINUED.
"""

import numpy as np

import dsg_mpi

STORED, CONTINUED = 24, 40
X = np.cos(np.arange(240.0) ** 1.5).reshape(60, 4)
DATA = X, np.where(X @ [2, 0, -1, 0.5] + np.sin(np.arange(60.0)) > 0, 1, 0)
FIT = {"problem": "logistic", "data": DATA, "test": 0.2}


def plant(rank, size):
    return dsg_mpi.Participant(linear=[1.0 + rank], quadratic=1.0, lower=0, upper=5, shared_equal=([[1.0]], 4.0))


def network(features, outputs):
    from torch import nn

    return nn.Sequential(nn.Linear(features, 5), nn.Tanh(), nn.Linear(5, outputs))


COMMON = {"nodes": 4, "graph": "ring", "engine": "local", "tol": 0, "progress": "off", "plot": False}
RUNS = {
    "regularized": FIT | {"l1": 0.02, "bounds": "-1:1", "method": ["auto", "nids"], "engine": "mpi"},
    "coupled": {"costs": plant},
    "auto-newton": FIT | {"method": "auto-newton"},
    "batches": FIT | {"batch_size": 5, "method": ["gt-saga", "dsgd"]},
    "model": FIT | {"model": network, "batch_size": 5, "method": "momentum-tracking"},
    "crash": {"dimension": 3, "crash": "2:10", "method": "nids", "engine": "mpi"},
}
SWEEP = {"nodes": 4, "graph": "ring", "dimension": 3, "methods": "nids", "steps": "0.5/L,1/L", "seeds": 2, "jobs": 1}
