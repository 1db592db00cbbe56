"""Dense matrix forms of the methods, as their papers state them. Nothing here uses dsg_mpi."""

from dataclasses import dataclass

import networkx as nx
import numpy as np
from scipy.linalg import block_diag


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

    def curvature(self, x, earlier):
        return self.A

    def error(self, x):
        return np.linalg.norm(x - self.optimum, axis=-1).mean(-1) / np.linalg.norm(self.optimum)

    def flags(self, folder, **constraints):
        """Save the instance, and return the flags that load it."""
        np.savez(folder / "costs.npz", A=self.A, b=self.b, **constraints)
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


def dgm_bb_c(p, R=4):
    V, x, u, alpha = np.linalg.matrix_power(p.W, R), p.zero, p.grad(p.zero), 1 / p.L
    while True:
        new = V @ (x - alpha * u)
        s, y = new - x, p.grad(new) - p.grad(x)
        x, u, alpha = new, V @ (u + y), rows(s, y) / rows(y, y)
        yield x


def dsgd(p, beta=0.9, mixing=None, factor=lambda k: 1):
    x = m = p.zero
    for k in range(10**6):
        m = beta * m + p.grad(x)
        x = (p.W if mixing is None else mixing) @ (x - factor(k) * (1 - beta) / p.L * m)
        yield x


def quasi_global(p, beta=0.9):
    x, m, alpha = p.zero, p.zero, (1 - beta) / p.L
    while True:
        new = p.W @ (x - alpha * (p.grad(x) + beta * m))
        x, m = new, beta * m + (1 - beta) * (x - new) / alpha
        yield x


def momentum_tracking(p, beta=0.9):
    x = m = u = p.zero
    while True:
        new = beta * m + p.grad(x)
        u, m = p.W @ (u + new - m), new
        x = p.W @ (x - (1 - beta) / p.L * u)
        yield x


def led(p, tau=4):
    x = y = p.zero
    while True:
        phi = x
        for t in range(tau):
            phi = phi - p.grad(phi) / p.L - y / tau
            if t < tau - 1:
                yield phi
        x = p.W @ phi
        y = y + phi - x
        yield x


class Sampled:
    """Ridge regression, whose gradient at each new point is taken from the next of some given batches."""

    def __init__(self, graph, shards, l2, L, batches, saga=False):
        n, d = len(shards), shards[0][0].shape[1]
        dense = Dense.random(graph, d)
        self.n, self.W, self.I, self.zero, self.L = n, dense.W, dense.I, dense.zero, L
        self.shards, self.l2, self.batches, self.saga = shards, l2, [iter(own) for own in batches], saga
        self.count = [len({frozenset(rows) for rows in own}) for own in batches]
        self.table, self.known = [np.zeros((len(y), d)) for _, y in shards], {}

    def grad(self, x):
        if x.tobytes() not in self.known:
            self.known[x.tobytes()] = np.array([self.estimate(i, x[i]) for i in range(self.n)])
        return self.known[x.tobytes()]

    def estimate(self, i, x):
        (X, y), rows, table = self.shards[i], next(self.batches[i]), self.table[i]
        share = len(y) / sum(len(y) for _, y in self.shards)
        each = share * X[rows] * (X[rows] @ x - y[rows])[:, None] + self.l2 / self.n * x
        if not self.saga:
            return each.mean(0)
        # With a stored gradient for each row, and one of `count` batches picked.
        estimate = self.count[i] * (each - table[rows]).sum(0) / len(y) + table.mean(0)
        table[rows] = each
        return estimate


def auto_newton(p, diagonal=False, least_gap=4):
    """As docs/auto-newton.md states it, on a clean network, for its first iterations and while no move is taken back.

    `p.curvature` gives each node's (d, d) matrix.
    """
    inv, links = np.linalg.inv, p.W - np.diag(p.W.diagonal())
    a = links.sum(1)
    neighbours_mean = links / a[:, None]

    def measure(x, earlier):
        return p.curvature(x, earlier) * (np.eye(p.d) if diagonal else 1)

    def lend(M):
        return 0.3 * M + 0.7 * np.tensordot(neighbours_mean, M, 1)

    def times(matrices, vectors):
        return (block_diag(*matrices) @ vectors.ravel()).reshape(vectors.shape)

    x = v = past_x = measured_x = p.zero
    past_g = past_rho = p.grad(x)
    H, z, ones = measure(x, None), p.zero, np.ones((p.n, 1))
    M, sigma, L, caution, activity, lowest = lend(H), 1.6 * ones, ones, ones, 0 * ones, 0 * ones
    K = H if diagonal else (H + 2 * M) / 3
    for k in range(10**6):
        if refresh := k % least_gap == 0 and k > 0:
            H, measured_x = measure(x, measured_x), x
            M = lend((M + H) / 2)
        laplacian = np.zeros((p.n, p.d, p.n, p.d))
        for i, j in zip(*links.nonzero(), strict=True):
            C = 1.2 * links[i, j] * min(sigma[i], sigma[j]) * inv(a[i] * inv(K[i]) + a[j] * inv(K[j]))
            laplacian[i, :, i] += C
            laplacian[i, :, j] -= C
        g = p.grad(x)
        z = z + np.tensordot(laplacian, v - times(inv(K), g + z) / sigma)
        rho, tau, boldness = g + z, np.minimum(sigma / L, 1), np.minimum(2 * L / sigma, 1)
        pace = np.minimum(1.5 * sigma / L, boldness)

        S, Y, R = x - past_x, g - past_g, rho - past_rho
        past_x, past_g, past_rho = past_x + 0.4 * pace * S, past_g + 0.4 * pace * Y, past_rho + 0.4 * pace * R
        balance = (0.4 * rows(S, Y) - rows(S, R)) / (abs(rows(S, Y)) + abs(rows(S, R))) if k else -ones
        vote = np.where(rows(S, rho) > 0, 1, np.minimum(4 * balance, 1))

        v = v - times(inv(K), rho) / sigma
        s = tau * (v - x - (1 - tau) * times(inv(K), rho) / sigma)
        x, y, length = x + s, p.grad(x + s) - g, np.sqrt(rows(s, times(K, s)))
        secant = np.sqrt(rows(y, times(inv(K), y))) / length
        assert (secant <= 4 * np.maximum(L, sigma)).all()

        activity = np.maximum(sigma * length, (1 - 0.03 * pace) * activity)
        rise = activity / lowest if k else ones
        lowest = np.where((rise > 10) | (rise <= 1), activity, lowest)
        caution = np.clip((caution + 0.004) * np.where(rise > 10, 2, np.minimum(rise, 1) ** 0.3), 1, 1000)
        L = np.maximum(L * np.exp(-0.05 * boldness / caution), secant)
        sigma = (sigma + neighbours_mean @ sigma) / 2 * np.exp(0.05 * pace * vote / caution)
        sigma = np.maximum(sigma, 9 * L / (10 + k))
        if refresh or (diagonal and k == 0):
            K = (H + 2 * M) / 3
            relief = np.maximum(np.minimum(rows(s, times(K, s)) / length**2, L / 2), 1)
            L, sigma = L / relief, sigma / relief
        yield x


@dataclass
class Boxed:
    """Each node's r_i: an L1 term on a box of its own."""

    weight: float
    lower: np.ndarray
    upper: np.ndarray

    def __call__(self, x, step):
        return np.clip(np.sign(x) * np.maximum(np.abs(x) - step * self.weight, 0), self.lower, self.upper)


def no_prox(x, step):
    return x


def subgradient(p, prox=no_prox):
    x = p.zero
    for k in range(1, 10**6):
        v, alpha = p.W @ x, 1 / (p.L * k**0.5)
        x = prox(v - alpha * p.grad(v), alpha)
        yield x


def pg_extra(p, prox):
    alpha, old = 1 / (3 * p.L), p.zero
    z = p.W @ old - alpha * p.grad(old)
    while True:
        yield (x := prox(z, alpha))
        old, z = x, z + p.W @ x - (p.I + p.W) / 2 @ old - alpha * (p.grad(x) - p.grad(old))


def proximal_nids(p, prox, mixing):
    alpha, old = 1 / p.L, p.zero
    z = mixing @ (old - alpha * p.grad(old))
    while True:
        yield (x := prox(z, alpha))
        old, z = x, z - x + mixing @ (2 * x - old - alpha * (p.grad(x) - p.grad(old)))


def split_admm(p, prox):
    """Two-block ADMM in scaled form, on v_i = z_ij = v_j for each link, and v_i = x_i for each node's r_i."""
    c = 2 * p.L * (p.W - np.diag(p.W.diagonal()))[:, :, None]
    z = link_dual = np.zeros((p.n, p.n, p.d))
    x = dual = p.zero
    while True:
        right = np.einsum("nij,nj->ni", p.A, p.b) + (c * (z - link_dual)).sum(1) + p.L * (x - dual)
        v = np.array([np.linalg.solve(p.A[i] + (c[i].sum() + p.L) * np.eye(p.d), right[i]) for i in range(p.n)])
        z, x = (v[:, None] + v[None]) / 2, prox(v + dual, 1 / p.L)
        link_dual, dual = link_dual + v[:, None] - z, dual + v - x
        yield x


PROXIMAL_FORMS = {
    "subgradient": subgradient,
    "extra": pg_extra,
    "nids": lambda p, prox: proximal_nids(p, prox, p.W),
    "exact-diffusion": lambda p, prox: proximal_nids(p, prox, (p.I + p.W) / 2),
    "admm": split_admm,
}
SAMPLED_FORMS = {
    "dsgd": dsgd,
    "qg-dsgd": quasi_global,
    "momentum-tracking": momentum_tracking,
    "centralized-sgd": lambda p: dsgd(p, mixing=np.full((p.n, p.n), 1 / p.n)),
    "led": led,
    "gt-saga": tracking,
}
FORMS = SAMPLED_FORMS | {
    "subgradient": subgradient,
    "auto-newton": auto_newton,
    "dgm-bb-c": dgm_bb_c,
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
