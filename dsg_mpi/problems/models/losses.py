"""The built-in losses, on a module's outputs."""

from dataclasses import dataclass

import torch
from torch.nn import functional

from dsg_mpi.core.errors import InputError


@dataclass(frozen=True)
class ProblemLoss:
    """The mean of the loss that `costs.losses` has under this name, for the targets of a `Shard`."""

    problem: str
    outputs: int
    huber_delta: float
    label_scale: float = 1.0  # what the targets have been divided by

    def __call__(self, scores: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
        allowed: list[tuple[int, ...]] = [(len(targets), self.outputs)]
        if self.outputs == 1:
            allowed.append((len(targets),))
        if (shape := getattr(scores, "shape", None)) not in allowed:
            found = f"a {type(scores).__name__}" if shape is None else f"shape {tuple(shape)}"
            raise InputError(
                f"the model returns {found}, where --problem {self.problem} needs a tensor of shape {allowed[0]}. "
                "Give its last layer `outputs` units."
            )
        if self.problem == "softmax":
            return functional.cross_entropy(scores, targets.long())
        if self.problem == "logistic":
            return functional.softplus(-targets * scores.flatten()).mean()
        if self.problem == "huber":
            # δ is in the labels' own units. Scaling must not flatten the slope, which is δ, or steps would stall.
            delta = self.huber_delta / self.label_scale
            slope = min(delta, 1) / min(self.huber_delta, 1) if self.label_scale > 1 else 1
            return functional.huber_loss(scores.flatten(), targets, delta=delta) / slope
        return functional.mse_loss(scores.flatten(), targets) / 2
