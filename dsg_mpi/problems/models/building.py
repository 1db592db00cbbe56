"""Build flat modules and their costs from what the user gives."""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import torch

from dsg_mpi.comm.groups.base import Group
from dsg_mpi.core.arrays import Floats, Ints
from dsg_mpi.core.errors import InputError
from dsg_mpi.core.notices import Notices
from dsg_mpi.core.options.experiment import Experiment
from dsg_mpi.inputs.data.shard import Shard
from dsg_mpi.problems.costs.base import LocalCost
from dsg_mpi.problems.held_out import HeldOut
from dsg_mpi.problems.models.comparison import require_same_training
from dsg_mpi.problems.models.copying import copy_together, tensors_of
from dsg_mpi.problems.models.cost import MeanLoss, ModuleCost
from dsg_mpi.problems.models.flat import FlatModule, explained, require_supported, seeded
from dsg_mpi.problems.models.labels import label_scaling
from dsg_mpi.problems.models.losses import ProblemLoss
from dsg_mpi.problems.models.rows import AT_ONCE, ArrayRows, Rows, dense, rows_of

COMPARED_ROWS = 8


def _flat_copy(module: torch.nn.Module, example: Any, loss: Any, rows: Rows | None) -> tuple[FlatModule, Any]:
    """Return a flat copy of the module, and its loss. With `rows`, check the copy against the original."""
    if any(map(torch.nn.parameter.is_lazy, tensors_of(module))):
        module, loss = copy_together(module, loss)
        modes = [(layer, layer.training) for layer in module.modules()]
        module.eval()(example)
        for layer, training in modes:
            layer.training = training
    require_supported(module)
    copied = copy_together(module, loss)
    if rows is not None:
        spread = np.linspace(0, len(rows) - 1, min(len(rows), COMPARED_ROWS)).astype(np.int64)
        require_same_training((module, loss), copied, partial(rows.take, spread))
    return FlatModule(copied[0], example), copied[1]


def build_module(
    maker: Any, features: int, outputs: int, seed: int, loss: MeanLoss | None = None, rows: Rows | None = None
) -> FlatModule:
    """Build the module. `maker` is NAME in --model FILE.py:NAME, or a module with the weights to start from."""
    advice = f"the model must be a function or class that takes (features, outputs), here ({features}, {outputs}),"
    with seeded(seed), explained(f"{advice} and returns a torch.nn.Module for rows of that many features."):
        module = maker if isinstance(maker, torch.nn.Module) else maker(features, outputs)
        if not isinstance(module, torch.nn.Module):
            raise InputError(f"{advice} and returns a torch.nn.Module. It returned a {type(module).__name__}.")
        return _flat_copy(module, torch.zeros(2, features), loss, rows)[0]


def data_costs(
    group: Group,
    maker: Any,
    shards: Sequence[Shard],
    experiment: Experiment,
    notices: Notices,
    *,
    shape: tuple[int, int, int],
    nodes: int,
) -> tuple[FlatModule, list[LocalCost]]:
    """Return the module and one cost per shard. `shape` counts all nodes' rows, the features and the outputs."""
    options, (all_rows, features, outputs) = experiment.problem, shape
    scaling = label_scaling(group, shards, experiment, notices)
    centre, scale = scaling or (0.0, 1.0)
    loss = ProblemLoss(options.problem, outputs, options.huber_delta, scale)

    def build() -> tuple[FlatModule, list[LocalCost]]:
        data = [ArrayRows(shard.features, (shard.targets - centre) / scale) for shard in shards]
        module = build_module(maker, features, outputs, experiment.run.seed, loss, data[0])
        module.label_scaling = scaling
        return module, [ModuleCost(module, loss, rows, all_rows=all_rows, l2_share=options.l2 / nodes) for rows in data]

    return group.each(build)


def own_cost(module: Any, loss: MeanLoss, data: Any, test: Any, *, all_rows: int, nodes: int, l2: float) -> ModuleCost:
    """Return the cost that `torch_cost` describes."""
    if not isinstance(module, torch.nn.Module) or not callable(loss):
        raise InputError("torch_cost takes a torch.nn.Module, a function of (outputs, targets), and the data, in turn.")
    with seeded(0):
        with explained("`data` does not give pairs (input, target) that can be stacked into a batch."):
            rows = rows_of(data)
            example = rows.take(np.arange(min(len(rows), 2)))[0]
        if nodes < 1 or all_rows < len(rows):
            raise InputError(
                f"`rows` and `nodes` count those of the whole network, and cannot be {all_rows} and {nodes}."
            )
        with explained("the module cannot be copied, or the inputs in `data` do not fit it."):
            flat, loss = _flat_copy(module, example, loss, rows)
    cost = ModuleCost(flat, loss, rows, all_rows=all_rows, l2_share=l2 / nodes)
    if test is not None:
        with explained("`test` does not give pairs (input, target) that fit the module."):
            cost.test = _held_out(flat, loss, rows_of(test))
    return cost


def _held_out(module: FlatModule, loss: MeanLoss, rows: Rows) -> HeldOut:
    with seeded(0):
        targets = torch.cat([rows.take(part)[1] for part in _in_order(len(rows))])
    scores, classes = module_scores(module, rows, module.vector.copy()), targets.double().numpy().ravel()
    has_nan = np.isnan(scores).any(axis=1)
    if has_nan.any():
        row = np.argmax(has_nan)
        raise InputError(f"the module gives NaN for row {row} of `test`, counted from 0. Fill it in, or leave it out.")
    if len(classes) == len(rows) and scores.shape[1] == 1 and np.isin(classes, (0, 1)).all():
        threshold = 0.0 if _takes_logits(loss, targets[:1]) else 0.5
        return HeldOut(Shard(rows, classes), "multiclass", partial(_two_scores, module, threshold))
    if targets.ndim != 1 or targets.is_floating_point() or scores.shape[1] < 2:
        raise InputError(
            "`test` measures accuracy, so it needs whole numbers as targets and one output for each class, or the "
            "targets 0 and 1 and a single output. For any other score, pass a function as `measure`."
        )
    classes[classes == getattr(loss, "ignore_index", math.nan)] = math.nan  # Such a row is not scored.
    return HeldOut(Shard(rows, classes), "multiclass", partial(module_scores, module))


def _takes_logits(loss: MeanLoss, target: torch.Tensor) -> bool:
    """Return whether the loss takes logits, as shown by a negative output suiting class 0 better than 0 does."""
    for shape in ((1, 1), (1,)):
        with suppress(Exception), seeded(0):  # The loss may take only one shape, and BCELoss takes no negative output.
            negative, zero = (loss(torch.full(shape, value), torch.zeros_like(target)) for value in (-1.0, 0.0))
            return bool(negative < zero)
    return False


def _two_scores(module: FlatModule, threshold: float, rows: Rows, x: Floats) -> Floats:
    """Return a score for class 0 and one for class 1, from a single output."""
    return np.insert(module_scores(module, rows, x), 0, threshold, axis=1)


def _in_order(count: int) -> list[Ints]:
    return np.split(np.arange(count), range(AT_ONCE, count, AT_ONCE))


def module_scores(module: FlatModule, features: Any, x: Floats) -> Floats:
    """Return the module's outputs at x as a (rows, outputs) array, in the labels' own units."""
    if isinstance(features, Rows):
        count, batches = len(features), (features.take(part)[0] for part in _in_order(len(features)))
    else:
        count, batches = features.shape[0], (dense(features[part]) for part in _in_order(features.shape[0]))
    if not count:
        return np.empty((0, 1))
    with torch.no_grad(), seeded(0):
        scores = torch.cat([*map(module.at(x), batches)]).reshape(count, -1).double().numpy()
    centre, scale = module.label_scaling or (0.0, 1.0)
    return centre + scale * scores
