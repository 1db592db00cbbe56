"""A module as a function of one flat float32 vector."""

import copy
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from dsg_mpi.arrays import Floats
from dsg_mpi.errors import InputError
from dsg_mpi.limits import MAX_DIMENSION

Arrays = dict[str, np.ndarray[Any, Any]]


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """PyTorch has one generator for the whole process, so the user's own stream is put back afterwards."""
    generator = torch.default_generator
    before = generator.get_state()
    generator.manual_seed(seed)
    try:
        yield
    finally:
        generator.set_state(before)


class FlatModule:
    """A private copy of a module, whose trainable parameters are views into `vector`.

    It keeps nothing that shapes later iterates, so nodes in one process can share it, and checkpoints leave it out.
    """

    def __init__(self, module: torch.nn.Module, example: Any) -> None:
        self.module = copy.deepcopy(module).eval()
        if any(map(torch.nn.parameter.is_lazy, self.module.state_dict(keep_vars=True).values())):
            self.module(example)
        for name, parameter in self.module.named_parameters():
            if parameter.dtype != torch.float32 or not parameter.is_cpu:
                raise InputError(
                    f"the model's parameter {name} is {parameter.dtype} on {parameter.device}, but models are "
                    "trained in float32 on the CPU. Return `module.float().cpu()`."
                )
        self.parameters = [parameter for parameter in self.module.parameters() if parameter.requires_grad]
        if not 0 < (size := sum(parameter.numel() for parameter in self.parameters)) <= MAX_DIMENSION:
            raise InputError(f"the model has {size:,} trainable parameters. Give one with 1 to {MAX_DIMENSION:,}.")
        self._flatten()
        self.initial = self.state()
        self.module.train()
        self._training, layers = True, self.module.modules()
        # Batch norm and its kin, unless the module's own `train` keeps them frozen.
        self.norms: list[Any] = [m for m in layers if m.training and getattr(m, "track_running_stats", False)]

    def _flatten(self) -> None:
        self.tensor = torch.cat([parameter.detach().reshape(-1) for parameter in self.parameters])
        self.vector: Floats = self.tensor.numpy()
        ends = np.cumsum([parameter.numel() for parameter in self.parameters])
        for parameter, part in zip(self.parameters, np.split(self.vector, ends[:-1]), strict=True):
            parameter.data = torch.from_numpy(part).view(parameter.shape)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._flatten()  # Views do not survive the journey to a rank.

    def at(self, x: Floats, *, training: bool = False) -> torch.nn.Module:
        """The module with these parameters.

        They do not view x itself: PyTorch's products round differently at different addresses, so a run would
        not repeat bit for bit. Nothing is ever copied back.
        """
        self.vector[:] = x
        if training != self._training:
            self.module.train(training)
            self._training = training
        return self.module

    def state(self) -> Arrays:
        """A copy of the module's `state_dict`."""
        items = self.module.state_dict().items()
        return {name: value.numpy().copy() for name, value in items if isinstance(value, torch.Tensor)}

    def restart(self, state: Mapping[str, Any]) -> Floats:
        """Take on all of this state, frozen parameters and buffers too. Return its x."""
        own, given = ({name: value.shape for name, value in each.items()} for each in (self.initial, state))
        for name in sorted(name for name in own | given if own.get(name) != given.get(name)):
            raise InputError(
                f"the models differ: {name} has shape {own.get(name)} in one, and {given.get(name)} in another. "
                "Use the same model throughout."
            )
        self.module.load_state_dict(tensors(state), strict=False)
        return self.vector.copy()

    def statistics(self) -> list[Any]:
        """The running means and variances of the norms, as arrays that may be written to."""
        return [norm.get_buffer(name).numpy() for norm in self.norms for name in ("running_mean", "running_var")]


def tensors(state: Mapping[str, Any]) -> dict[str, torch.Tensor]:
    return {name: torch.tensor(value) for name, value in state.items()}
