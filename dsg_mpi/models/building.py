"""From what a user gives to modules and costs."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from dsg_mpi.arrays import Floats, Ints
from dsg_mpi.costs.base import LocalCost
from dsg_mpi.errors import InputError, describe
from dsg_mpi.experiment.model import ProblemOptions
from dsg_mpi.inputs.data.shard import Shard
from dsg_mpi.models.cost import MeanLoss, ModuleCost
from dsg_mpi.models.flat import FlatModule, seeded
from dsg_mpi.models.losses import ProblemLoss
from dsg_mpi.models.rows import AT_ONCE, ArrayRows, Rows, dense, rows_of


@contextmanager
def explained(failure: str) -> Iterator[None]:
    """Turn whatever the user's code raises into one line."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"{failure} {describe(error)}") from None


def build_module(maker: Any, features: int, outputs: int, seed: int) -> FlatModule:
    """`maker` is NAME in --model FILE.py:NAME. It may also be a module, with the weights to start from."""
    advice = f"the model must be a function or class that takes (features, outputs), here ({features}, {outputs}),"
    with seeded(seed), explained(f"{advice} and returns a torch.nn.Module for rows of that many features."):
        module = maker if isinstance(maker, torch.nn.Module) else maker(features, outputs)
        if not isinstance(module, torch.nn.Module):
            raise InputError(f"{advice} and returns a torch.nn.Module. It returned a {type(module).__name__}.")
        return FlatModule(module, torch.zeros(2, features))


def data_costs(
    module: FlatModule, shards: Sequence[Shard], options: ProblemOptions, *, outputs: int, all_rows: int, nodes: int
) -> list[LocalCost]:
    loss = ProblemLoss(options.problem, outputs, options.huber_delta)
    data = (ArrayRows(shard.features, shard.targets) for shard in shards)
    return [ModuleCost(module, loss, rows, all_rows=all_rows, l2_share=options.l2 / nodes) for rows in data]


def own_cost(module: Any, loss: MeanLoss, data: Any, test: Any, *, all_rows: int, nodes: int, l2: float) -> ModuleCost:
    if not isinstance(module, torch.nn.Module) or not callable(loss):
        raise InputError("torch_cost takes a torch.nn.Module, a function of (outputs, targets), and the data, in turn.")
    with explained("the module cannot be copied, or `data` does not give pairs (input, target) that fit it."):
        rows = rows_of(data)
        if nodes < 1 or all_rows < len(rows):
            raise InputError(
                f"`rows` and `nodes` count those of the whole network, and cannot be {all_rows} and {nodes}."
            )
        with seeded(0):
            flat = FlatModule(module, rows.take(np.arange(min(len(rows), 2)))[0])
    cost = ModuleCost(flat, loss, rows, all_rows=all_rows, l2_share=l2 / nodes)
    if test is not None:
        with explained("`test` does not give pairs (input, target) that fit the module."):
            cost.test = _classes(flat, rows_of(test))
    return cost


def _classes(module: FlatModule, rows: Rows) -> Shard:
    with seeded(0):
        targets = torch.cat([rows.take(part)[1] for part in _in_order(len(rows))])
    if targets.ndim != 1 or targets.is_floating_point() or module_scores(module, rows, module.vector).shape[1] < 2:
        raise InputError(
            "`test` measures accuracy, so it needs whole numbers as targets, and one output for each class. "
            "For any other score, pass a function as `measure`."
        )
    return Shard(rows, targets.double().numpy())


def _in_order(count: int) -> list[Ints]:
    return np.split(np.arange(count), range(AT_ONCE, count, AT_ONCE))


def module_scores(module: FlatModule, features: Any, x: Floats) -> Floats:
    """(rows, outputs), as `linear_scores` gives them."""
    if isinstance(features, Rows):
        count, batches = len(features), (features.take(part)[0] for part in _in_order(len(features)))
    else:
        count, batches = features.shape[0], (dense(features[part]) for part in _in_order(features.shape[0]))
    if not count:
        return np.empty((0, 1))
    with torch.no_grad(), seeded(0):
        return torch.cat([*map(module.at(x), batches)]).reshape(count, -1).double().numpy()
