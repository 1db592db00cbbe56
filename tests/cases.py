"""Small problems that several test modules use."""

import networkx as nx
from oracles import Dense
from scipy import sparse

from dsg_mpi import data_cost, split_rows
from dsg_mpi.problems.costs.quadratic import Quadratic

P = Dense.random(nx.Graph([(0, 1), (1, 2), (2, 0), (2, 3), (3, 4)]))
K = 15


def costs(p):
    return [Quadratic(A, b) for A, b in zip(p.A, p.b, strict=True)]


def split_costs(problem, X, y, nodes, how="even", l2=None):
    classes = int(y.max()) + 1 if problem == "softmax" else None
    l2 = 1 / len(y) if l2 is None else l2
    parts = split_rows(X, y, nodes, how)
    return [data_cost(problem, *part, rows=len(y), nodes=nodes, l2=l2, classes=classes) for part in parts]


class Own:
    """A user's cost, which counts its gradients and has a Hessian only if it is given one."""

    def __init__(self, cost, hessian=None):
        self.dimension, self.value, self._cost, self.calls = cost.dimension, cost.value, cost, 0
        if hessian:
            self.hessian = hessian

    def gradient(self, x):
        self.calls += 1
        return self._cost.gradient(x)


def scikit(X, y, C=1.0):
    from sklearn.linear_model import LogisticRegression  # slow to import, and few tests need it

    solver = "newton-cg" if sparse.issparse(X) else "newton-cholesky"
    return LogisticRegression(C=C, fit_intercept=False, solver=solver, tol=1e-14).fit(X, y).coef_.ravel()
