"""A node's share of a module's loss."""

import re
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from dsg_mpi.core.arrays import Floats, Ints
from dsg_mpi.core.errors import InputError
from dsg_mpi.problems.costs.base import LocalCost
from dsg_mpi.problems.held_out import HeldOut
from dsg_mpi.problems.models.averaging import pooled_mean
from dsg_mpi.problems.models.flat import FlatModule, backward, seeded
from dsg_mpi.problems.models.rows import Rows

MeanLoss = Callable[[Any, Any], torch.Tensor]  # a function of a batch's outputs and targets


class ModuleCost(LocalCost):
    """f(x) = (1/N) Σ loss over this node's rows + (λ/2n)‖x‖², as for a linear model.

    A batch runs the module in training mode. `value` and `gradient` run it in evaluation mode, with no dropout.
    """

    dtype = np.dtype(np.float32)
    non_convex = True
    module: FlatModule
    test: HeldOut | None = None  # held-out rows that came with a user's cost

    def __init__(self, module: FlatModule, loss: MeanLoss, data: Rows, *, all_rows: int, l2_share: float) -> None:
        self.module, self.given_loss, self.loss, self.data = module, loss, loss, data
        self.dimension, self.rows = len(module.vector), len(data)
        self._all_rows, self._l2_share = all_rows, l2_share
        self._measured: tuple[Floats, float, Floats] | None = None

    def join_run(self, weight_per_row: float | None) -> None:
        """Take on the mean class weight of all nodes' rows, if any, and forget what an earlier run has measured."""
        self.loss = pooled_mean(self.given_loss, weight_per_row) if weight_per_row else self.given_loss
        self._measured = None

    def batch_gradient(self, x: Floats, rows: Ints) -> Floats:
        with seeded(self.batch_seed):
            gradient = self._loss_and_gradient(self.module.at(x, training=True), rows, self.rows / self._all_rows)[1]
        return self._with_l2(gradient)

    def value(self, x: Floats) -> float:
        return self._measure(x)[1]

    def gradient(self, x: Floats) -> Floats:
        return self._measure(x)[2].copy()

    def _measure(self, x: Floats) -> tuple[Floats, float, Floats]:
        """Return the point, the value and the gradient. They are cached, since one pass gives both results."""
        module = self.module.at(x)
        point = np.concatenate([self.module.vector, *self.module.statistics()])
        if self._measured is None or not np.array_equal(point, self._measured[0]):
            value, total = self._l2_share / 2 * float(x.dot(x)), np.zeros(self.dimension, self.dtype)
            with seeded(0):  # A data set may draw random numbers.
                for rows in self.data.pieces():
                    loss, gradient = self._loss_and_gradient(module, rows, weight := len(rows) / self._all_rows)
                    value += weight * loss.item()
                    total += gradient
            self._measured = point, value, self._with_l2(total)
        return self._measured

    def _loss_and_gradient(self, module: torch.nn.Module, rows: Ints, weight: float) -> tuple[torch.Tensor, Floats]:
        """Return the mean loss of these rows, and its gradient times the weight."""
        inputs, targets = self.data.take(rows)
        with torch.enable_grad():
            loss = self.loss(module(inputs), targets)
        if not isinstance(loss, torch.Tensor) or loss.ndim:
            found = f"has shape {tuple(loss.shape)}" if isinstance(loss, torch.Tensor) else "is no tensor"
            raise InputError(f"the loss {found}. Return one number, the mean over the batch, as a tensor.")
        # The weight comes last, so that a hook which clips sees the gradient that it would see in plain PyTorch.
        gradient = backward(loss, self.module.parameters)
        gradient *= weight
        return loss, gradient

    def _with_l2(self, gradient: Floats) -> Floats:
        if self._l2_share:
            gradient += self._l2_share * self.module.vector
        return gradient

    def inputs(self, rows: Ints) -> Any:
        return self.data.take(rows)[0]

    def statistics(self, x: Floats) -> Floats:
        """Return the normalization layers' statistics on this node's rows at x, times the row count. Dropout is off."""
        module, norms, seen = self.module.at(x), self.module.norms, 0
        for norm in norms:
            norm.reset_running_stats()
            norm.train()
        with torch.no_grad(), seeded(0):
            for rows in self.data.pieces():
                seen += len(rows)
                for norm in norms:
                    norm.momentum = len(rows) / seen  # This makes the running mean a plain mean.
                module(self.inputs(rows))
        module.eval()
        return self.rows * np.concatenate(self.module.statistics(), dtype=np.float64)

    def checksum(self) -> int:
        """Return a checksum of the layers and the data, since a float32 gradient without dropout can miss changes."""
        layers = re.sub(r"0x\w+", "", repr(self.module.module))
        for name, layer in self.module.module.named_modules():
            if name in self.module.in_eval and (hasattr(layer, "p") or hasattr(layer, "running_mean")):
                layers += f" {name} in evaluation mode"
        return zlib.crc32(f"{layers} {self._l2_share} {self._all_rows} {self.data.checksum()}".encode())
