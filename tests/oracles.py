"""Dense matrix forms of the methods, as their papers state them. Nothing here uses dsg_mpi."""

from dataclasses import dataclass

import networkx as nx
import numpy as np


@dataclass
class Dense:
    graph: nx.Graph
    A: np.ndarray
    b: np.ndarray

    @classmethod
    def random(cls, graph, d=4, seed=0):
        rng, n = np.random.default_rng(seed), len(graph)
        Q = np.linalg.qr(rng.standard_normal((n, d, d)))[0]
        A = Q * rng.uniform(1, 101, (n, 1, d)) @ Q.transpose(0, 2, 1)
        return cls(graph, (A + A.transpose(0, 2, 1)) / 2, rng.uniform(1, 31, (n, d)))

    def __post_init__(self):
        self.n, self.d = self.b.shape
        self.L, self.mu = np.linalg.eigvalsh(self.A).max(), np.linalg.eigvalsh(self.A).min()
        self.optimum = np.linalg.solve(self.A.sum(0), np.einsum("nij,nj->i", self.A, self.b))
        self.I, self.zero = np.eye(self.n), np.zeros_like(self.b)
        self.W = np.zeros((self.n, self.n))
        for i, j in self.graph.edges:
            self.W[i, j] = self.W[j, i] = 1 / (2 * (1 + max(self.graph.degree[i], self.graph.degree[j])))
        self.W += np.diag(1 - self.W.sum(1))

    def grad(self, x):
        return np.einsum("nij,nj->ni", self.A, x - self.b)

    def error(self, x):
        return np.linalg.norm(x - self.optimum, axis=-1).mean(-1) / np.linalg.norm(self.optimum)

    def flags(self, folder):
        """Save the instance, and return the flags that load it."""
        np.savez(folder / "costs.npz", A=self.A, b=self.b)
        nx.write_edgelist(self.graph, folder / "graph.edges", data=False)
        return ["--data", folder / "costs.npz", "--graph", folder / "graph.edges"]


def rows(a, b):
    return (a * b).sum(1, keepdims=True)


def dsg(p, printed=False, tracking_form=False):
    x, sigma = p.zero, np.full((p.n, 1), 3 * p.L)
    u = p.grad(x) if tracking_form else p.zero
    while True:
        g = p.grad(x)
        if tracking_form:
            new = p.W @ x - u / sigma
            u = p.W @ u + p.grad(new) - g
        else:
            new, u = p.W @ x - (g + u) / sigma, p.W @ u + (p.W - p.I) @ g
        s, y, x = new - x, p.grad(new) - g, new
        yield x
        second = 1 - rows(s, p.W @ y) / rows(s, s) if printed else sigma * (1 - rows(s, p.W @ s) / rows(s, s))
        sigma = np.clip(rows(s, y) / rows(s, s) + second, 3 * p.L / 10, 1e8)


def push_pull(p, R=None, C=None):
    if R is None:
        links = (p.W > 0) * 1.0
        R, C = p.W, links / links.sum(0)
    x, u = p.zero, p.grad(p.zero)
    while True:
        new = R @ (x - u / (3 * p.L))
        x, u = new, C @ u + p.grad(new) - p.grad(x)
        yield x


def tracking(p, adapt_then_combine=False):
    x, u, alpha = p.zero, p.grad(p.zero), 1 / (3 * p.L)
    outer = p.W if adapt_then_combine else p.I
    while True:
        new = p.W @ x - alpha * outer @ u
        x, u = new, p.W @ u + outer @ (p.grad(new) - p.grad(x))
        yield x


def dgd(p, power=0.0):
    x = p.zero
    for k in range(1, 10**6):
        x = p.W @ x - p.grad(x) / (3 * p.L * k**power)
        yield x


def extra(p):
    alpha, old = 1 / (3 * p.L), p.zero
    x = p.W @ old - alpha * p.grad(old)
    while True:
        yield x
        old, x = x, (p.I + p.W) @ x - (p.I + p.W) / 2 @ old - alpha * (p.grad(x) - p.grad(old))


def nids(p, mixing):
    alpha, old = 1 / p.L, p.zero
    x = mixing @ (old - alpha * p.grad(old))
    while True:
        yield x
        old, x = x, mixing @ (2 * x - old - alpha * (p.grad(x) - p.grad(old)))


def admm(p):
    c = p.L * (p.W - np.diag(p.W.diagonal()))
    degree, x, dual = np.diag(c.sum(1)), p.zero, p.zero
    while True:
        right = np.einsum("nij,nj->ni", p.A, p.b) - dual + (degree + c) @ x
        x = np.array([np.linalg.solve(p.A[i] + 2 * degree[i, i] * np.eye(p.d), right[i]) for i in range(p.n)])
        dual = dual + (degree - c) @ x
        yield x


def opapc_rounds(p):
    values = np.linalg.eigvalsh(p.I - p.W)
    return int(np.sqrt(values[-1] / values[1]))


def opapc(p):
    values, vectors = np.linalg.eigh(p.I - p.W)
    chi, T = values[-1] / values[1], opapc_rounds(p)
    chebyshev, c2 = np.polynomial.Chebyshev.basis(T), (chi + 1) / (chi - 1)
    P = vectors * (1 - chebyshev(c2 * (1 - 2 * values / (values[-1] + values[1]))) / chebyshev(c2)) @ vectors.T
    c = ((np.sqrt(chi) - 1) / (np.sqrt(chi) + 1)) ** T
    tau = min(1, (1 + c) / (2 * np.sqrt(p.L / p.mu) * (1 - c)))
    eta = 1 / (4 * tau * p.L)
    theta, x, x_f, z = (1 + c * c) / (eta * (1 + c) ** 2), p.zero, p.zero, p.zero
    while True:
        x_g = tau * x + (1 - tau) * x_f
        g = p.grad(x_g) - p.mu * x_g
        z = z + theta * P @ (x - eta * (g + z)) / (1 + eta * p.mu)
        new = (x - eta * (g + z)) / (1 + eta * p.mu)
        x, x_f = new, x_g + 2 * tau / (2 - tau) * (new - x)
        yield x


def centralized(p):
    x, sigma = np.zeros(p.d), 3 * p.L
    while True:
        s = -p.grad(x).mean(0) / sigma
        x, sigma = x + s, np.clip(s @ p.A.mean(0) @ s / (s @ s), 3 * p.L / 10, 1e8)
        yield np.tile(x, (p.n, 1))


FORMS = {
    "dsg": dsg,
    "dsg-printed": lambda p: dsg(p, printed=True),
    "tracking": tracking,
    "atc-tracking": lambda p: tracking(p, adapt_then_combine=True),
    "dgd": dgd,
    "dgd-diminishing": lambda p: dgd(p, power=0.5),
    "extra": extra,
    "nids": lambda p: nids(p, p.W),
    "exact-diffusion": lambda p: nids(p, (p.I + p.W) / 2),
    "admm": admm,
    "opapc": opapc,
    "centralized": centralized,
    "push-pull": push_pull,
    "robust-tracking": push_pull,
}


def first(count, iterates):
    return np.array([next(iterates) for _ in range(count)])


def assert_close(actual, expected, tolerance=1e-10):
    assert np.abs(actual - expected).max() <= tolerance * np.abs(expected).max()
