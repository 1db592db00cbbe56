"""The built-in costs and splits, for users who give each node its cost themselves."""

import numbers
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.errors import InputError
from dsg_mpi.core.options.problem import ProblemOptions
from dsg_mpi.inputs.data.shard import Shard
from dsg_mpi.inputs.data.split import split
from dsg_mpi.problems.costs.base import Cost
from dsg_mpi.problems.costs.function import FunctionCost, library
from dsg_mpi.problems.costs.linear import LinearModel
from dsg_mpi.problems.costs.losses import LOSSES, make_loss
from dsg_mpi.problems.costs.quadratic import Quadratic

if TYPE_CHECKING:
    import torch
    from numpy.typing import ArrayLike

NAMED_GRADIENTS = ("2-point", "3-point", "cs", "torch", "jax")


def quadratic_cost(A: "ArrayLike", b: "ArrayLike") -> Cost:
    """Make the cost f(x) = ½(x − b)ᵀA(x − b) for one node.

    Parameters
    ----------
    A : array_like, shape (d, d)
        A symmetric matrix with no negative eigenvalue.
    b : array_like, shape (d,)
        A minimizer of this cost.

    Returns
    -------
    Cost
        The cost, with its Hessian and its curvature bounds.

    Examples
    --------
    >>> import dsg_mpi
    >>> costs = [dsg_mpi.quadratic_cost([[1]], [2]), dsg_mpi.quadratic_cost([[3]], [6])]
    >>> dsg_mpi.simulate(costs, "path", method="auto").solution.round(3).tolist()
    [5.0]
    """
    A, b = _numbers(A, "A"), _numbers(b, "b")
    if b.ndim != 1 or not len(b) or A.shape != 2 * b.shape:
        raise InputError(f"A has shape {A.shape} and b has {b.shape}. Give a d x d matrix and d numbers.")
    rounding = 1e-10 * abs(A).max()
    if abs(A - A.T).max() > rounding or np.linalg.eigvalsh(A)[0] < -rounding:
        raise InputError("A must be symmetric, with no negative eigenvalue. Correct it.")
    return Quadratic((A + A.T) / 2, b)


def function_cost(
    fun: Callable[..., Any],
    dimension: int,
    jac: Callable[..., Any] | bool | Literal["2-point", "3-point", "cs", "torch", "jax"] | None = None,
) -> Cost:
    """Make one node's cost from a plain function.

    Parameters
    ----------
    fun : callable
        `fun(x)` returns a number, for x of shape (d,) in float64.
    dimension : int
        The length d of x.
    jac : callable, True, "2-point", "3-point", "cs", "torch" or "jax", optional
        The gradient, as `scipy.optimize.minimize` takes it: a function of x, True if `fun` returns (value, gradient),
        forward or central differences, or complex steps. With "torch" or "jax", `fun` gets that library's array, and
        is differentiated by it. The default is "3-point". Differences raise a run's tolerance to at least 1e-8, or to
        1e-6 for "2-point", and the run has a note that says so.

    Returns
    -------
    Cost
        The cost. Set any optional attribute of `Cost` on it, such as `lipschitz` or `non_convex`.

    Examples
    --------
    >>> import dsg_mpi
    >>> costs = [dsg_mpi.function_cost(lambda x, b=b: (x[0] - b) ** 2, 1) for b in (1, 5)]
    >>> result = dsg_mpi.simulate(costs, "path")
    >>> result.method, result.solution.round(3).tolist()
    ('auto', [3.0])
    """
    if not callable(fun):
        raise InputError(f"`fun` must be a function of x, not {fun!r:.60}.")
    if not isinstance(dimension, numbers.Integral) or dimension < 1:
        raise InputError(f"`dimension` is the length of x, a whole number from 1, not {dimension!r:.60}.")
    if jac is None or jac is False:
        jac = "3-point"
    if not (callable(jac) or jac is True or (isinstance(jac, str) and jac in NAMED_GRADIENTS)):
        raise InputError(f"`jac` must be a function, True, or one of {', '.join(NAMED_GRADIENTS)}, not {jac!r:.60}.")
    if jac in ("torch", "jax"):
        library(jac)
    return FunctionCost(fun, dimension, jac)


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
    """Make one node's share of a linear model's objective, mean loss + (l2/2)‖x‖², from that node's rows.

    Parameters
    ----------
    problem : {"ridge", "logistic", "softmax", "huber"}
        The loss.
    X : array_like or sparse matrix
        This node's features, one row per example. They are not scaled, and no intercept is added.
    y : array_like
        One label per row. For logistic, it is 0 or 1, or else ±1. For softmax, it numbers the classes from 0.
    rows : int
        The number of rows that all nodes have together.
    nodes : int
        The number of nodes.
    l2 : float, default 0.01
        The weight of the penalty in the whole objective.
    classes : int, optional
        The number of classes. Softmax needs it, and the other losses refuse it.
    huber_delta : float, default 1.0
        The residual beyond which Huber's loss is linear.

    Returns
    -------
    Cost
        The node's cost. The costs of all nodes add up to the objective.

    Examples
    --------
    >>> import dsg_mpi
    >>> shares = dsg_mpi.split_rows([[1], [2], [3], [4]], [2, 4, 6, 8], nodes=2)
    >>> costs = [dsg_mpi.data_cost("ridge", X, y, rows=4, nodes=2, l2=0) for X, y in shares]
    >>> dsg_mpi.simulate(costs, "path", method="auto").solution.round(3).tolist()
    [2.0]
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
    """Make one node's share of a PyTorch model's objective, mean loss + (l2/2)‖x‖², from that node's rows.

    Parameters
    ----------
    module : torch.nn.Module
        The model, whose trainable parameters are x. It is copied, and all nodes start from node 0's weights.
    loss : callable
        `loss(outputs, targets)` returns the mean loss of a batch.
    data : Dataset or tuple
        This node's rows, as a Dataset of (input, target) or as a pair (inputs, targets).
    rows : int
        The number of rows that all nodes have together.
    nodes : int
        The number of nodes.
    l2 : float, default 0.0
        The weight of the penalty in the whole objective.
    test : Dataset or tuple, optional
        Rows on which to measure the accuracy, with classes from 0 as their targets. Only node 0's are used.

    Returns
    -------
    Cost
        The node's cost. The costs of all nodes add up to the objective.

    Examples
    --------
    >>> import torch, dsg_mpi
    >>> X = torch.linspace(-1, 1, 8)[:, None]
    >>> module, loss = torch.nn.Linear(1, 1, bias=False), torch.nn.MSELoss()
    >>> costs = [dsg_mpi.torch_cost(module, loss, (part, 3 * part), rows=8, nodes=2) for part in X.chunk(2)]
    >>> result = dsg_mpi.simulate(costs, "path", method="nids", step=1.0, iterations=60, tol=0)
    >>> round(result.state_dict()["weight"].item(), 3)
    3.0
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
    """Divide a data set among the nodes, as `--split` does.

    Parameters
    ----------
    X : array_like or sparse matrix
        The features, one row per example.
    y : array_like
        One label per row.
    nodes : int
        The number of nodes.
    how : {"even", "sorted", "dirichlet"}, default "even"
        Divide the rows at random, in the order of their labels, or with random shares of each label.
    seed : int, default 0
        The seed of the random choices.
    dirichlet_alpha : float, default 0.5
        For "dirichlet". Smaller values make the nodes' labels differ more.

    Returns
    -------
    list of tuple
        The pair (X, y) of each node.

    Examples
    --------
    >>> import dsg_mpi
    >>> shares = dsg_mpi.split_rows([[1], [2], [3], [4]], [1, 0, 1, 0], nodes=2, how="sorted")
    >>> [y.tolist() for X, y in shares]
    [[0, 0], [1, 1]]
    """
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
