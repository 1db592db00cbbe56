"""Graph families by name, written NAME or NAME:PARAMETER[:PARAMETER]."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from dsg_mpi.core.arrays import Floats, Ints
from dsg_mpi.core.errors import InputError
from dsg_mpi.core.limits import MAX_LINKS
from dsg_mpi.core.seeds import Stream, generator
from dsg_mpi.graphs.geometry import pairs_within
from dsg_mpi.graphs.graph import Graph

DRAWS = 200  # A random family is drawn at most so many times in search of a connected graph.


def _graph(n: int, edges: Any, *, directed: bool = False, positions: Floats | None = None) -> Graph:
    return Graph.from_edges([str(node) for node in range(n)], edges, directed=directed, positions=positions)


def _shifts(n: int, *offsets: int) -> Ints:
    """Return the edges from each node i to i + offset, modulo n, for each offset."""
    nodes = np.arange(n)
    return np.concatenate([np.column_stack([nodes, (nodes + offset) % n]) for offset in offsets])


def _circle(n: int) -> Floats:
    angle = 2 * np.pi * np.arange(n) / n
    return np.column_stack([np.cos(angle), np.sin(angle)])


def _require(condition: bool, problem: str) -> None:
    if not condition:
        raise InputError(problem)


def _require_links(links: float) -> None:
    _require(links <= MAX_LINKS, f"it has {links:,.0f} links, over the limit of {MAX_LINKS:,}; use a sparser one")


def _seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**32))


def geometric(n: int, rng: np.random.Generator, radius: float | None = None) -> Graph:
    """Return the paper's graph: random points in the unit square, linked within √(ln n / n) by default."""
    points = rng.random((n, 2))
    radius = math.sqrt(math.log(n) / n) if radius is None else radius
    return _graph(n, pairs_within(points, radius), positions=points)


def ring(n: int) -> Graph:
    return _graph(n, _shifts(n, 1), positions=_circle(n))


def path(n: int) -> Graph:
    return _graph(n, _shifts(n, 1)[:-1], positions=_circle(n))


def star(n: int) -> Graph:
    return _graph(n, [(0, leaf) for leaf in range(1, n)], positions=np.vstack([[0, 0], _circle(n - 1)]))


def complete(n: int) -> Graph:
    _require_links(n * (n - 1) / 2)
    return _graph(n, np.column_stack(np.triu_indices(n, 1)), positions=_circle(n))


def grid(n: int, rows: float | None = None, columns: float | None = None) -> Graph:
    return _lattice(n, rows, columns, wrap=False)


def torus(n: int, rows: float | None = None, columns: float | None = None) -> Graph:
    return _lattice(n, rows, columns, wrap=True)


def _lattice(n: int, rows: float | None, columns: float | None, *, wrap: bool) -> Graph:
    if rows is None:
        rows = max(k for k in range(1, math.isqrt(n) + 1) if n % k == 0)
        _require(rows > 1 or n <= 3, f"{n} nodes fill no rectangle; use another -n, or a path or ring")
    fits = rows >= 1 and rows % 1 == 0 and n % rows == 0 and columns in (None, n // rows)
    _require(fits, f"that shape does not hold {n} nodes; make rows times columns equal to -n")
    cells = np.arange(n).reshape(int(rows), -1)
    if wrap:
        pairs = [(cells, np.roll(cells, -1, axis)) for axis in (0, 1)]
    else:
        pairs = [(cells[:-1], cells[1:]), (cells[:, :-1], cells[:, 1:])]
    edges = np.concatenate([np.column_stack([a.ravel(), b.ravel()]) for a, b in pairs])
    return _graph(n, edges, positions=np.column_stack(np.divmod(cells.ravel(), cells.shape[1])[::-1]) * 1.0)


def hypercube(n: int) -> Graph:
    bits = n.bit_length() - 1
    _require(n == 2**bits, f"it needs a power of two, not {n} nodes; use -n {2**bits} or -n {2 * 2**bits}")
    nodes = np.arange(n)
    return _graph(n, [np.column_stack([nodes, nodes ^ (1 << bit)]) for bit in range(bits)])


def erdos_renyi(n: int, rng: np.random.Generator, probability: float | None = None) -> Graph:
    import networkx as nx

    if probability is None:
        probability = min(1.0, 2 * math.log(max(n, 2)) / n)
    _require(0 < probability <= 1, "the link probability must be above 0 and at most 1")
    _require_links(probability * n * (n - 1) / 2)
    return Graph.from_networkx(nx.fast_gnp_random_graph(n, probability, seed=_seed(rng)))


def regular(n: int, rng: np.random.Generator, degree: float | None = None) -> Graph:
    import networkx as nx

    if degree is None:
        degree = min(4, n - 1)
    possible = degree % 1 == 0 and 0 <= degree < n and n * degree % 2 == 0
    _require(possible, f"the degree must be a whole number below {n}, and even if the node count is odd")
    _require_links(n * degree / 2)
    return Graph.from_networkx(nx.random_regular_graph(int(degree), n, seed=_seed(rng)))


def small_world(n: int, rng: np.random.Generator, degree: float | None = None, rewiring: float = 0.1) -> Graph:
    import networkx as nx

    if degree is None:
        degree = min(4, n)
    _require(degree % 1 == 0 and 0 < degree <= n, f"the degree must be a whole number from 1 to {n}")
    _require(0 <= rewiring <= 1, "the rewiring probability must be from 0 to 1")
    _require_links(n * degree / 2)
    edges = list(nx.watts_strogatz_graph(n, int(degree), rewiring, seed=_seed(rng)).edges())
    return _graph(n, edges, positions=_circle(n))


def directed_ring(n: int) -> Graph:
    return _graph(n, _shifts(n, 1), directed=True, positions=_circle(n))


def exponential(n: int) -> Graph:
    """Return the directed graph in which node i sends to i + 1, i + 2, i + 4 and so on."""
    offsets = [2**bit for bit in range(max(1, (n - 1).bit_length()))]
    return _graph(n, _shifts(n, *offsets), directed=True, positions=_circle(n))


FAMILIES: dict[str, Callable[..., Graph]] = {
    "geometric": geometric,
    "ring": ring,
    "path": path,
    "star": star,
    "grid": grid,
    "torus": torus,
    "complete": complete,
    "hypercube": hypercube,
    "erdos-renyi": erdos_renyi,
    "random-regular": regular,
    "small-world": small_world,
    "directed-ring": directed_ring,
    "exponential": exponential,
}


def generate(text: str, n: int, *, seed: int, index: int = 0, alone: bool = True) -> Graph:
    """Build the family that `text` names. A random family is drawn again until it is connected.

    A graph that is not `alone`, but part of a sequence, may stay disconnected, since only the union must be connected.
    """
    name, _, rest = text.lower().partition(":")
    family = FAMILIES[name]
    expected = [parameter for parameter in inspect.signature(family).parameters if parameter not in ("n", "rng")]
    try:
        numbers = [float(word) for word in rest.replace("x", ":").split(":")] if rest else []
        if len(numbers) > len(expected) or not all(map(math.isfinite, numbers)):
            raise ValueError
    except ValueError:
        form = ":".join([name, *map(str.upper, expected)])
        raise InputError(f"cannot read the graph '{text}'. Write it as {form}.") from None
    try:
        if "rng" not in inspect.signature(family).parameters:
            return family(n, *numbers)
        rng = generator(seed, Stream.GRAPH, index)
        for _ in range(DRAWS):
            graph = family(n, rng, *numbers)
            if graph.connected:
                return graph
        if not alone:
            return graph
        raise InputError(f"it was not connected in {DRAWS} draws; raise its {expected[0]}")
    except InputError as error:
        raise InputError(f"graph '{text}': {str(error).rstrip('.')}.") from None
