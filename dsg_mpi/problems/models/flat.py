"""A module as a function of one flat float32 vector."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.errors import InputError, describe
from dsg_mpi.core.limits import MAX_DIMENSION

Arrays = dict[str, np.ndarray[Any, Any]]

PROBE_ROWS, PROBE_OUTPUTS = 4, 4


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed PyTorch's one global generator, and restore the user's random state afterwards."""
    generator = torch.default_generator
    before = generator.get_state()
    generator.manual_seed(seed)
    try:
        yield
    finally:
        generator.set_state(before)


@contextmanager
def explained(failure: str) -> Iterator[None]:
    """Turn whatever the user's code raises into an InputError of one line, which begins with `failure`."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"{failure} {describe(error)}") from None


def trainable(module: torch.nn.Module) -> list[torch.nn.Parameter]:
    return [parameter for parameter in module.parameters() if parameter.requires_grad]


def backward(loss: torch.Tensor, parameters: Sequence[torch.Tensor]) -> Floats:
    """Return the gradient as one new vector. Unlike `autograd.grad`, this runs all hooks and allows checkpointing."""
    loss.backward()  # type: ignore[no-untyped-call]
    parts = [np.zeros(p.numel(), np.float32) if p.grad is None else p.grad.to_dense().numpy() for p in parameters]
    for parameter in parameters:
        parameter.grad = None
    return np.concatenate(parts, axis=None)


def eval_layers(module: torch.nn.Module) -> list[str]:
    """Return the layers that stay in evaluation mode during training, because the user has put them there.

    A module that is wholly in that mode has most likely just been evaluated. Then only its frozen parts stay.
    """
    layers = dict(module.named_modules())
    if any(layer.training for layer in layers.values()):
        return [name for name, layer in layers.items() if not layer.training]
    frozen = [layer for layer in layers.values() if list(layer.parameters()) and not trainable(layer)]
    inside = {id(each) for layer in frozen for each in layer.modules()}
    return [name for name, layer in layers.items() if id(layer) in inside]


def set_training(module: torch.nn.Module, in_eval: Sequence[str]) -> None:
    module.train()
    for name, layer in module.named_modules() if in_eval else ():
        if name in in_eval:
            layer.training = False


def require_supported(module: torch.nn.Module) -> None:
    for name, parameter in module.named_parameters():
        if parameter.dtype != torch.float32 or not parameter.is_cpu:
            raise InputError(
                f"the model's parameter {name} is {parameter.dtype} on {parameter.device}, but models are "
                "trained in float32 on the CPU. Return `module.float().cpu()`."
            )
    if not 0 < (size := sum(parameter.numel() for parameter in trainable(module))) <= MAX_DIMENSION:
        raise InputError(f"the model has {size:,} trainable parameters. Give one with 1 to {MAX_DIMENSION:,}.")
    for name, value in module.state_dict().items():
        if isinstance(value, torch.Tensor) and value.layout != torch.strided:
            raise InputError(
                f"the model's tensor {name} is sparse, and results hold only dense arrays. "
                "Register it as a buffer with persistent=False, or make it dense."
            )
    for name, layer in module.named_modules():
        if isinstance(layer, torch.jit.ScriptModule) and getattr(layer, "running_mean", None) is not None:
            raise InputError(
                f"the model's layer {name} is a batch norm in TorchScript, whose statistics the nodes cannot pool. "
                "Give the module as it was before torch.jit.script or torch.jit.trace."
            )


class FlatModule:
    """Takes over a private copy of a module, and makes its trainable parameters views into `vector`.

    It keeps nothing that affects later iterates, so nodes in one process can share it, and checkpoints leave it out.
    """

    label_scaling: Sequence[float] | None = None  # (centre, scale), if an output stands for (label − centre) / scale

    def __init__(self, module: torch.nn.Module, example: Any) -> None:
        self.in_eval = eval_layers(module)
        self.was_in_eval = not any(layer.training for layer in module.modules())
        self.module, self.parameters = module.eval(), trainable(module)
        self._example = (example.shape[1:], example.dtype) if isinstance(example, torch.Tensor) else None
        self._flatten()
        self.initial = self.state()
        set_training(module, self.in_eval)
        self._training, layers = True, self.module.modules()
        # These are the batch and instance norms that track statistics and are not frozen.
        self.norms: list[Any] = [m for m in layers if m.training and getattr(m, "track_running_stats", False)]

    def _flatten(self) -> None:
        self.tensor = torch.cat([parameter.detach().reshape(-1) for parameter in self.parameters])
        self.vector: Floats = self.tensor.numpy()
        ends = np.cumsum([parameter.numel() for parameter in self.parameters])
        for parameter, part in zip(self.parameters, np.split(self.vector, ends[:-1]), strict=True):
            parameter.data, parameter.grad = torch.from_numpy(part).view(parameter.shape), None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._flatten()  # Pickling turns the views into separate arrays.

    def at(self, x: Floats, *, training: bool = False) -> torch.nn.Module:
        """Copy x into the parameters, and return the module.

        The parameters are not views of x itself, because PyTorch's products round differently at different addresses,
        and a run would then not repeat bit for bit. Nothing is ever copied back to x.
        """
        self.vector[:] = x
        if training and not self._training:
            set_training(self.module, self.in_eval)
        elif self._training and not training:
            self.module.eval()
        self._training = training
        return self.module

    def probe(self, x: Floats) -> list[float] | None:
        """Return some outputs for fixed, made-up inputs, to tell apart modules that have the same `state_dict`.

        Return None if the module does not take such inputs, or if its outputs do not repeat.
        """
        if self._example is None:
            return None
        shape, dtype = self._example

        def outputs() -> list[float]:
            wave = np.abs(np.cos(np.arange(1, 1 + PROBE_ROWS * shape.numel()))).reshape(PROBE_ROWS, *shape)
            inputs = torch.tensor(wave if dtype.is_floating_point else wave.round()).to(dtype)
            with seeded(0), torch.no_grad():
                return self.at(x)(inputs).reshape(PROBE_ROWS, -1)[:, :PROBE_OUTPUTS].flatten().tolist()

        try:
            found = outputs()
            return found if np.isfinite(found).all() and found == outputs() else None
        except Exception:
            return None

    def state(self) -> Arrays:
        """Return a copy of the module's `state_dict`, as arrays."""
        items = self.module.state_dict().items()
        # NumPy has no bfloat16, and float32 holds it exactly.
        return {
            name: (value.float() if value.dtype == torch.bfloat16 else value).numpy().copy()
            for name, value in items
            if isinstance(value, torch.Tensor)
        }

    def restart(self, state: Mapping[str, Any]) -> Floats:
        """Load this state, including frozen parameters and buffers, and return its x."""
        own, given = ({name: value.shape for name, value in each.items()} for each in (self.initial, state))
        differing = [name for name in own | given if own.get(name) != given.get(name)]
        if differing:
            name = min(differing)
            raise InputError(
                f"the models differ: {name} has shape {own.get(name)} in one, and {given.get(name)} in another. "
                "Use the same model throughout."
            )
        self.module.load_state_dict(tensors(state), strict=False)
        return self.vector.copy()

    def statistics(self) -> list[Any]:
        """Return the running means and variances of the normalization layers, as arrays that may be written to."""
        return [norm.get_buffer(name).numpy() for norm in self.norms for name in ("running_mean", "running_var")]


def probes_differ(a: Sequence[float] | None, b: Sequence[float] | None) -> bool:
    """Return whether two results of `probe` differ by more than another processor's rounding would explain."""
    if not a or not b:
        return False
    return len(a) != len(b) or not np.allclose(a, b, rtol=0, atol=1e-3 * np.abs(a).max() + 1e-6)


def tensors(state: Mapping[str, Any]) -> dict[str, torch.Tensor]:
    return {name: torch.tensor(value) for name, value in state.items()}
