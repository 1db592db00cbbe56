"""Ways to split the rows of one data set among the nodes."""

from collections.abc import Iterator
from typing import Literal

import numpy as np

from dsg_mpi.core.arrays import Floats, Ints
from dsg_mpi.core.errors import InputError
from dsg_mpi.core.limits import MAX_CLASSES
from dsg_mpi.inputs.data.shard import Shard

_QUANTILE_BINS = 10


def split(
    whole: Shard, nodes: int, how: Literal["even", "sorted", "dirichlet"], *, seed: int, alpha: float = 0.5
) -> Iterator[Shard]:
    """Yield a copy of each node's rows in turn. Every row goes to one node, and every node gets a row."""
    count = len(whole.targets)
    if count < nodes:
        raise InputError(
            f"the data has fewer rows ({count:,}) than there are nodes ({nodes:,}), and each node needs a "
            f"row. Use --nodes {count} or fewer, or more data."
        )
    random = np.random.default_rng(seed)
    order = random.permutation(count)
    if how == "even":
        shares = np.array_split(order, nodes)
    elif how == "sorted":
        shares = np.array_split(order[np.argsort(whole.targets[order], kind="stable")], nodes)
    elif how == "dirichlet":
        owners = _dirichlet_owners(whole.targets[order], nodes, alpha, random)
        shares = np.split(order[np.argsort(owners, kind="stable")], np.cumsum(np.bincount(owners))[:-1])
    else:
        raise InputError(f"there is no split named {how!r}. Use even, sorted or dirichlet.")
    return (Shard(whole.features[rows], whole.targets[rows]) for rows in map(np.sort, shares))


def _dirichlet_owners(targets: Floats, nodes: int, alpha: float, random: np.random.Generator) -> Ints:
    """Return the node of each (shuffled) row. Each class is shared out in Dirichlet(alpha) proportions."""
    if not 0 < alpha < 1e300:
        raise InputError(f"the Dirichlet split's alpha is {alpha:g}. Give a positive number, such as 0.5.")
    groups = _groups(targets)
    owners = np.empty(len(targets), np.int64)
    for group in np.unique(groups):
        rows = np.flatnonzero(groups == group)
        owners[rows] = random.choice(nodes, len(rows), p=random.dirichlet(np.full(nodes, alpha)))
    # A node that drew no rows takes one from a node that has more than one.
    served, firsts = np.unique(owners, return_index=True)
    empty = np.setdiff1d(np.arange(nodes), served)
    owners[np.delete(np.arange(len(owners)), firsts)[: len(empty)]] = empty
    return owners


def _groups(targets: Floats) -> Ints:
    """Return each row's class, or its quantile bin if the targets are not class indices."""
    values, groups = np.unique(targets, return_inverse=True)
    indices = len(values) <= MAX_CLASSES and np.array_equal(values, np.arange(len(values)))
    if len(values) <= _QUANTILE_BINS or (indices and 2 * len(values) <= len(targets)):
        return groups
    return np.searchsorted(np.quantile(targets, np.linspace(0, 1, _QUANTILE_BINS + 1)[1:-1]), targets)
