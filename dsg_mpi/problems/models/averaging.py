"""The nodes' costs add up to PyTorch's loss on all rows only if that loss is a plain mean over the rows.

Class weights and `ignore_index` make it a weighted mean, whose divisor differs from batch to batch. For PyTorch's
own two classes of that kind, the divisor of all rows is used instead. Any other such loss is refused.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch

from dsg_mpi.problems.models.flat import seeded
from dsg_mpi.problems.models.rows import Rows, map_tensors, tensors_in

TOLERANCE = 1e-3  # One ignored row in a piece of 256 changes the gradient by four times this.

NOT_A_MEAN = (
    "the loss is not a plain mean over the rows of a batch, so the nodes' costs would not add up to PyTorch's loss "
    "on all rows. For class weights or ignore_index, give nn.CrossEntropyLoss or nn.NLLLoss itself as the loss. "
    "In a function of your own, take reduction='sum' and divide by len(targets), and for weights also by the mean "
    "weight of all nodes' rows. If the loss is meant to compare the rows of a batch, as a contrastive loss does, "
    "pass check_gradient=False (--no-check-gradient) to minimize its mean over batches."
)


@dataclass(frozen=True)
class PooledMean:
    """A weighted mean loss, with the divisor that a batch of this size has on average over all nodes' rows."""

    summed: torch.nn.Module
    weight_per_row: float

    def __call__(self, outputs: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
        return self.summed(outputs, targets) / (len(targets) * self.weight_per_row)


def total_weight(loss: Any, data: Rows) -> tuple[float, int, bool]:
    """Return PyTorch's divisor for these rows, their count, and whether the targets' weights are uneven."""
    if type(loss) not in (torch.nn.CrossEntropyLoss, torch.nn.NLLLoss) or loss.reduction != "mean":
        return 0.0, 0, False
    total, uneven = 0.0, loss.weight is not None
    with seeded(0):
        for rows in data.pieces():
            targets = data.take(rows)[1]
            if targets.is_floating_point():
                return 0.0, 0, False  # With probabilities as targets, PyTorch divides by the count of rows.
            counted = targets[targets != loss.ignore_index].long()
            total += len(counted) if loss.weight is None else float(loss.weight[counted].double().sum())
            uneven |= len(counted) < targets.numel()
    return total, len(data), uneven


def pooled_mean(loss: Any, weight_per_row: float) -> PooledMean:
    summed = copy.copy(loss)
    summed.reduction = "sum"
    return PooledMean(summed, weight_per_row)


def is_mean(loss: Callable[[Any, Any], torch.Tensor], outputs: Any, targets: Any, count: int, cut: int) -> bool:
    """Return whether the loss of `count` rows is the mean of the losses of those before `cut` and after it.

    Gradients by the outputs are compared, since an untrained model has nearly the same loss on every row.
    Where there is no evidence either way, the answer is yes.
    """
    if not 0 < cut < count or any(each.shape[:1] != (count,) for each in tensors_in((outputs, targets)) if each.ndim):
        return True
    outputs = map_tensors(lambda each: each.detach().requires_grad_(each.is_floating_point()), outputs)
    leaves = [each for each in tensors_in(outputs) if each.requires_grad]

    def gradient(*parts: slice) -> torch.Tensor:
        total: Any = 0
        for part in parts:
            batch = map_tensors(lambda each: (each[part] if each.ndim else each).clone(), (outputs, targets))  # noqa: B023
            total = total + loss(*batch) * len(range(count)[part]) / count
        found = torch.autograd.grad(total, leaves, allow_unused=True, retain_graph=True)
        return torch.cat([each.flatten() for each in found if each is not None]).double().nan_to_num(0, 0, 0)

    try:
        with seeded(0), torch.enable_grad():
            whole, again = gradient(slice(None)), gradient(slice(None))
            split = gradient(slice(cut), slice(cut, None))
    except Exception:
        return True  # A user's loss need not accept a part of a batch.
    is_random = not torch.equal(whole, again)
    return is_random or bool((whole - split).norm() <= TOLERANCE * whole.norm())
