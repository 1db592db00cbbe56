"""Try a node's module and loss before the run, to catch what the nodes could not train as PyTorch would."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import torch

from dsg_mpi.core.arrays import Floats, Ints
from dsg_mpi.core.errors import InputError
from dsg_mpi.problems.batches import batches_per_pass
from dsg_mpi.problems.models.averaging import NOT_A_MEAN, is_mean
from dsg_mpi.problems.models.comparison import same_values
from dsg_mpi.problems.models.cost import ModuleCost
from dsg_mpi.problems.models.flat import explained, seeded
from dsg_mpi.problems.models.losses import ProblemLoss
from dsg_mpi.problems.models.rows import map_tensors, tensors_in

RANDOM_POINTS = 12  # each is tried with both signs


def try_batch(cost: ModuleCost, node: int, x: Floats, batch_size: int | None) -> None:
    """Run the module on the node's smallest batch, which batch norm may refuse, and then on all its rows."""
    rows = np.arange(cost.rows // batches_per_pass(cost.rows, batch_size) if batch_size else min(cost.rows, 2))
    if cost.module.norms and cost.rows == 1:
        raise InputError(f"node {node} has one row, and batch norm needs more. Use another split, or GroupNorm.")
    of_norms = {id(buffer) for norm in cost.module.norms for buffer in norm.buffers()}
    before = {name: b.clone() for name, b in cost.module.module.named_buffers() if id(b) not in of_norms}
    with explained(f"the model or its loss fails on a batch of {len(rows)} of the rows of node {node}."):
        gradient = cost.batch_gradient(x, rows)
        with seeded(0):
            inputs, untouched = cost.inputs(rows), torch.get_rng_state()
            cost.module.at(x, training=True)(inputs)
            draws = not torch.equal(untouched, torch.get_rng_state())
    buffers = dict(cost.module.module.named_buffers())
    name = next((name for name, was in before.items() if not same_values(was, buffers[name])), None)
    if name is not None:
        raise InputError(
            f"training changes the model's buffer {name}, which the nodes could not agree on. Of buffers that "
            "change, only the statistics of batch norm and instance norm are supported. Leave that layer out."
        )
    if not batch_size and (draws or cost.module.norms):
        raise InputError(
            "this model has dropout, batch norm or another layer that acts only on batches. Add --batch-size B."
        )
    with explained(f"the model or its loss fails on the rows of node {node}."):
        if not (np.isfinite(gradient).all() and np.isfinite(cost.value(x)) and np.isfinite(cost.gradient(x)).all()):
            raise InputError(_why_not_finite(cost, node))


def _why_not_finite(cost: ModuleCost, node: int) -> str:
    """Return the error message. The data is searched only after a failure, as a model may mask NaN on purpose."""
    for row in range(cost.rows):
        with seeded(0):
            item = cost.data.take(np.array([row]))
        for name, part in zip(("input", "target"), item, strict=True):
            if not all(each.isfinite().all() for each in tensors_in(part)):
                return (
                    f"the {name} in row {row} of node {node}, counted from 0, holds NaN or a number too large for "
                    "float32. Fill it in, or leave the row out."
                )
    return f"the model's loss or gradient at node {node} is not finite at the start. Check its data and its loss."


def scored(cost: ModuleCost, x: Floats, rows: Ints) -> tuple[Any, Any]:
    """Return the module's outputs for these rows, and their targets."""
    # Gradients stay on, since a model may differentiate within `forward`.
    with seeded(0), torch.enable_grad(), explained(f"the model fails on a batch of {len(rows)} rows."):
        inputs, targets = cost.data.take(rows)
        return map_tensors(torch.Tensor.detach, cost.module.at(x)(inputs)), targets


def first_rows(cost: ModuleCost, x: Floats) -> tuple[list[torch.Tensor], int]:
    """Return the tensors among the outputs and the targets of a few rows, and the count of those rows."""
    return tensors_in(scored(cost, x, np.arange(count := min(cost.rows, 2)))), count


def require_mean(cost: ModuleCost, x: Floats, foreign: tuple[list[torch.Tensor], int]) -> None:
    """Raise InputError unless the loss is a plain mean over the rows of a batch.

    It is tried on the node's own rows, and on a batch that mixes them with `foreign`, which is node 0's `first_rows`.
    Without that batch, a node whose rows are all of one class could not detect class weights.
    """
    own, (others, count) = scored(cost, x, np.arange(cut := min(cost.rows, 3))), foreign
    if any(each.ndim and len(each) != cut for each in tensors_in(own)):
        return  # Some output is not indexed by row, so a batch cannot be split.
    for rows in cost.data.pieces():
        if not is_mean(cost.loss, *scored(cost, x, rows), len(rows), len(rows) // 3):
            raise InputError(NOT_A_MEAN)
    kinds = [[(each.shape[1:], each.dtype) for each in tensors] for tensors in (tensors_in(own), others)]
    if kinds[0] == kinds[1]:
        remaining = iter(others)

        def joined(each: torch.Tensor) -> torch.Tensor:
            other = next(remaining)
            return torch.cat([each, other]) if each.ndim and other.ndim else each

        outputs, targets = map_tensors(joined, own)
        if not is_mean(cost.loss, outputs, targets, cut + count, cut):
            raise InputError(NOT_A_MEAN)


def model_warnings(cost: ModuleCost, x: Floats) -> list[str]:
    """Return warnings about what is allowed, but is likely to surprise the user."""
    module, found = cost.module, []
    if outside := _outside_tensors(cost, x):
        found.append(
            f"the loss depends on a tensor of shape {tuple(outside[0].shape)} that requires a gradient but is not "
            "among the module's parameters, so it is not trained. Make it a parameter of the module, with "
            "nn.ModuleList for a list of layers, or call requires_grad_(False) on it."
        )
    if module.was_in_eval and module.norms:
        found.append(
            "the whole module is in evaluation mode, but it is trained in training mode, which replaces the "
            "statistics of its batch norm. To keep them, call module.train() and then .eval() on those layers alone."
        )
    if missing := sorted(module.module.state_dict().keys() - module.initial.keys()):
        found.append(f"{missing[0]} is no tensor, and is not stored. Load the trained weights with strict=False.")
    with suppress(InputError):  # A model need not be defined far from its starting weights.
        if _writes_weights(cost):
            found.append(
                "the model changes its own weights in `forward`, as Embedding's max_norm does. The nodes' weights do "
                "not keep that change, so training differs from PyTorch's. Use a changed copy of the weight instead, "
                "such as `weight.renorm(2, 0, max_norm)`."
            )
        problem = cost.loss.problem if isinstance(cost.loss, ProblemLoss) else None
        if problem in ("logistic", "softmax") and _stays_within(cost, 1.0 if problem == "softmax" else np.inf):
            effect = "predict one class only" if problem == "logistic" else "learn poorly"
            found.append(
                f"the model's outputs are never negative, but --problem {problem} takes them as logits, so it is "
                f"likely to {effect}. Remove the last activation, such as Sigmoid or Softmax."
            )
    return found


def _outside_tensors(cost: ModuleCost, x: Floats) -> list[torch.Tensor]:
    """Return the Parameters in the loss's autograd graph that are not the module's."""
    with seeded(0), torch.enable_grad():
        inputs, targets = cost.data.take(next(cost.data.pieces()))
        waiting, seen = [cost.loss(cost.module.at(x)(inputs), targets).grad_fn], set()
    while waiting:
        if (step := waiting.pop()) is not None and step not in seen:
            seen.add(step)
            waiting += [earlier for earlier, _ in step.next_functions]
    own = set(map(id, cost.module.parameters))
    leaves = (getattr(step, "variable", None) for step in seen)
    outside = [leaf for leaf in leaves if isinstance(leaf, torch.nn.Parameter) and id(leaf) not in own]
    return sorted(outside, key=lambda leaf: leaf.shape)


def _random_outputs(cost: ModuleCost) -> Iterator[tuple[Floats, Any]]:
    """Yield random weights, each followed by its negative, with the outputs that they give."""
    generator = np.random.default_rng(0)
    for _ in range(RANDOM_POINTS):
        point: Any = generator.standard_normal(cost.dimension, np.float32)
        for signed in (point, -point):
            yield signed, scored(cost, signed, np.arange(min(cost.rows, 8)))[0]


def _writes_weights(cost: ModuleCost) -> bool:
    point, _ = next(_random_outputs(cost))
    return not np.array_equal(cost.module.vector, point)


def _stays_within(cost: ModuleCost, highest: float) -> bool:
    return all(((outputs >= 0) & (outputs <= highest)).all() for _, outputs in _random_outputs(cost))
