"""Check that the copy which we train has the loss and the gradient of the user's own module."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from dsg_mpi.core.errors import InputError
from dsg_mpi.problems.models.copying import tensors_of
from dsg_mpi.problems.models.flat import backward, eval_layers, seeded, set_training, trainable

DISTANCES = (0.0, 0.1, 1.0)  # the test points' distances from the starting weights, relative to each parameter's size
TOLERANCE = 1e-4

DIFFERENT = (
    "dsg-mpi trains a copy of the module, and the copy's loss or gradient differs from that of your own. Some part "
    "of the model or the loss must reach the weights in a way that cannot be copied: by a global variable in a "
    "method, or by a view of a weight that was made outside `forward`. Reach all weights through `self` in "
    "`forward`. For a penalty, return it from `forward` beside the outputs, and add it in the loss."
)


def require_same_training(own: tuple[torch.nn.Module, Any], copied: tuple[torch.nn.Module, Any], batch: Any) -> None:
    """Raise InputError if two pairs (module, loss) train differently. Both are left as they were."""
    points, frozen = _points(own[0]), eval_layers(own[0])
    _require_separate(own[0], points[-1])
    try:
        expected = _evaluate(*own, points, frozen, batch)
    except Exception:
        return  # The model fails in plain PyTorch too, and the trial before the run says how.
    with _restored(own[0]):
        found = _evaluate(*copied, points, frozen, batch)
        reaches_original = any(parameter.grad is not None for parameter in own[0].parameters())
    # A model that draws from NumPy's generator does not even agree with itself, so its numbers prove nothing.
    if reaches_original or (not _agree(expected, found) and _agree(expected, _evaluate(*own, points, frozen, batch))):
        raise InputError(DIFFERENT)


def _points(module: torch.nn.Module) -> list[list[torch.Tensor]]:
    start = [parameter.detach() for parameter in trainable(module)]
    with seeded(0):
        moves = [torch.randn_like(part) * (float(part.square().mean().sqrt()) or 0.1) for part in start]
    return [[part + distance * move for part, move in zip(start, moves, strict=True)] for distance in DISTANCES]


def _move(module: torch.nn.Module, point: list[torch.Tensor]) -> None:
    """Write the point into the parameters in place, as an optimizer does, so that shared memory changes too."""
    for parameter, value in zip(trainable(module), point, strict=True):
        parameter.data.copy_(value)


def _require_separate(module: torch.nn.Module, point: list[torch.Tensor]) -> None:
    """Raise InputError if two different Parameters share their memory."""
    with _restored(module):
        _move(module, point)
        named = ((name, parameter) for name, parameter in module.named_parameters() if parameter.requires_grad)
        for (name, parameter), value in zip(named, point, strict=True):
            if not same_values(parameter, value):
                raise InputError(
                    f"the model's parameter {name} shares its memory with another Parameter, and training would "
                    "untie them. Use one Parameter in both places: `b.weight = a.weight`, or for a transpose, "
                    "`torch.nn.functional.linear(h, self.a.weight.t())` in `forward`."
                )


def _evaluate(
    module: torch.nn.Module, loss: Any, points: list[list[torch.Tensor]], frozen: list[str], batch: Any
) -> list[torch.Tensor]:
    """Return the loss and the gradient at each point, from plain PyTorch in training mode."""
    found = []
    with _restored(module), seeded(0), torch.enable_grad():
        set_training(module, frozen)
        for point in points:
            _move(module, point)
            inputs, targets = batch()
            value = loss(module(inputs), targets)
            found += [value.detach(), torch.from_numpy(backward(value, trainable(module)))]
    return found


def _agree(expected: list[torch.Tensor], found: list[torch.Tensor]) -> bool:
    pairs = (
        (a.double().nan_to_num(0, 0, 0), b.double().nan_to_num(0, 0, 0)) for a, b in zip(expected, found, strict=True)
    )
    return all((a - b).norm() <= TOLERANCE * a.norm() for a, b in pairs)


def same_values(a: torch.Tensor, b: torch.Tensor) -> bool:
    """Like `torch.equal`, but NaN equals NaN. Sparse tensors are taken to be constant."""
    return a.layout != torch.strided or (a.shape == b.shape and bool(((a == b) | ((a != a) & (b != b))).all()))


@contextmanager
def _restored(module: torch.nn.Module) -> Iterator[None]:
    """Clear the gradients. Afterwards put them back, with the module's tensors, modes and attributes."""
    values = [(tensor, tensor.detach().clone()) for tensor in tensors_of(module)]
    gradients = [(parameter, parameter.grad) for parameter in module.parameters()]
    modes = [(layer, layer.training) for layer in module.modules()]
    holders = [each for layer in module.modules() for each in (vars(layer), layer._buffers) if isinstance(each, dict)]
    contents = [dict(holder) for holder in holders]
    module.zero_grad(set_to_none=True)
    try:
        yield
    finally:
        for holder, content in zip(holders, contents, strict=True):
            holder.clear()
            holder.update(content)
        for layer, training in modes:
            layer.training = training
        for tensor, value in values:
            if not same_values(tensor, value):
                tensor.data.resize_as_(value).copy_(value)
        for parameter, gradient in gradients:
            parameter.grad = gradient
