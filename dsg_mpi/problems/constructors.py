"""The built-in costs and splits, for users who give each node its cost themselves."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.errors import InputError
from dsg_mpi.core.options.problem import ProblemOptions
from dsg_mpi.inputs.data.shard import Shard
from dsg_mpi.inputs.data.split import split
from dsg_mpi.problems.costs.base import Cost
from dsg_mpi.problems.costs.linear import LinearModel
from dsg_mpi.problems.costs.losses import LOSSES, make_loss
from dsg_mpi.problems.costs.quadratic import Quadratic

if TYPE_CHECKING:
    import torch
    from numpy.typing import ArrayLike


def quadratic_cost(A: "ArrayLike", b: "ArrayLike") -> Cost:
    """f(x) = ½(x − b)ᵀA(x − b), for a symmetric A with no negative eigenvalue."""
    A, b = _numbers(A, "A"), _numbers(b, "b")
    if b.ndim != 1 or not len(b) or A.shape != 2 * b.shape:
        raise InputError(f"A has shape {A.shape} and b has {b.shape}. Give a d x d matrix and d numbers.")
    rounding = 1e-10 * abs(A).max()
    if abs(A - A.T).max() > rounding or np.linalg.eigvalsh(A)[0] < -rounding:
        raise InputError("A must be symmetric, with no negative eigenvalue. Correct it.")
    return Quadratic((A + A.T) / 2, b)


def data_cost(
    problem: Literal["ridge", "logistic", "softmax", "huber"],
    X: Any,
    y: "ArrayLike",
    *,
    rows: int,
    nodes: int,
    l2: float = 0.01,
    classes: int | None = None,
    huber_delta: float = 1.0,
) -> Cost:
    """One node's share of mean loss + (l2/2)‖x‖², given its own X and y, where `nodes` nodes have `rows` rows in all.

    X is dense or sparse, and is used as it is. For logistic, y is 0 or 1, or ±1. For softmax, it
    numbers the `classes` from 0.
    """
    if problem not in LOSSES:
        raise InputError(f"`problem` must be one of {', '.join(LOSSES)}, not {problem!r}.")
    options = ProblemOptions(l2=l2, huber_delta=huber_delta)
    features, targets = _table(X, _numbers(y, "y"))
    if nodes < 1 or rows < len(targets):
        raise InputError(f"`rows` and `nodes` count those of the whole network, and cannot be {rows} and {nodes}.")
    if problem == "logistic":
        if not (np.isin(targets, (0, 1)).all() or np.isin(targets, (-1, 1)).all()):
            raise InputError("for logistic, y must be 0 or 1, or else −1 or 1. Encode your labels so on every node.")
        targets = np.where(targets > 0, 1.0, -1.0)
    if (problem == "softmax") != (classes is not None) or (
        classes is not None and not np.isin(targets, range(classes)).all()
    ):
        raise InputError(
            "softmax, and only softmax, needs the number of `classes`, and y from 0 to one less than that."
        )
    loss = make_loss(problem, options.huber_delta)
    return LinearModel(features, targets, loss, all_rows=rows, l2_share=options.l2 / nodes, outputs=classes or 1)


def torch_cost(
    module: "torch.nn.Module",
    loss: "Callable[[Any, Any], torch.Tensor]",
    data: Any,
    *,
    rows: int,
    nodes: int,
    l2: float = 0.0,
    test: Any = None,
) -> Cost:
    """One node's share of a PyTorch model's mean loss + (l2/2)‖x‖², where `nodes` nodes have `rows` rows in all.

    `loss(outputs, targets)` returns the mean over a batch. `data` holds this node's rows, as a Dataset of
    (input, target) or a pair (inputs, targets). The module is copied, and all nodes start from node 0's weights.
    Accuracy is measured on node 0's `test`, which is like `data`, with classes from 0 as its targets.
    """
    from dsg_mpi.problems.models.building import own_cost

    return own_cost(module, loss, data, test, all_rows=rows, nodes=nodes, l2=ProblemOptions(l2=l2).l2)


def split_rows(
    X: Any,
    y: "ArrayLike",
    nodes: int,
    how: Literal["even", "sorted", "dirichlet"] = "even",
    *,
    seed: int = 0,
    dirichlet_alpha: float = 0.5,
) -> list[tuple[Any, Any]]:
    """Each node's (X, y), dealt out as `--split` does."""
    features, labels = _table(X, np.asarray(y))
    if nodes < 1:
        raise InputError(f"`nodes` cannot be {nodes}. Give 1 or more.")
    order = labels if labels.dtype.kind in "fiu" else np.unique(labels, return_inverse=True)[1]
    numbered = Shard(np.arange(len(labels)), order.astype(np.float64))
    shares = split(numbered, nodes, how, seed=seed, alpha=dirichlet_alpha)
    return [(features[share.features], labels[share.features]) for share in shares]


def _numbers(given: Any, name: str) -> Floats:
    try:
        values = np.array(given, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} is not an array of numbers. Encode it, or pass the table to dsg_mpi.run.") from None
    if not np.isfinite(values).all():
        raise InputError(f"{name} holds a value that is missing or not finite. Correct it, or leave its row out.")
    return values


def _table(X: Any, y: Any) -> tuple[Any, Any]:
    if hasattr(X, "tocsr"):
        from scipy import sparse

        features = sparse.csr_array(X, dtype=np.float64)
        _numbers(features.data, "X")
    else:
        features = _numbers(X, "X")
    if features.ndim != 2 or y.shape != features.shape[:1] or 0 in features.shape:
        raise InputError(f"X has shape {features.shape} and y has {y.shape}. Give a matrix, and one label a row.")
    return features, y
