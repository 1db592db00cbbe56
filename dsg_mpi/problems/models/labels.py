"""Standardize the labels of a regression if they are too large or too small for a neural network's default steps."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from dsg_mpi.comm.groups.base import Group, add
from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.notices import Notices
from dsg_mpi.core.options.experiment import Experiment
from dsg_mpi.core.options.references import split_settings
from dsg_mpi.inputs.data.shard import Shard
from dsg_mpi.problems.models.flat import FlatModule

# Labels are left as they are if their root mean square is at most the first, and their deviation at least the second.
LARGEST, NARROWEST = 5.0, 0.05
FOLDING_ERROR = 1e-4  # the most that float32 rounding may move a prediction, as a share of the labels' deviation


def label_scaling(
    group: Group, shards: Sequence[Shard], experiment: Experiment, notices: Notices
) -> tuple[float, float] | None:
    """Return the mean and the standard deviation of all nodes' labels, or None to leave the labels as they are."""
    problem, run = experiment.problem, experiment.run
    if problem.problem not in ("ridge", "huber") or not run.batch_size or problem.scale_labels is False:
        return None
    labels = np.concatenate([shard.targets for shard in shards])
    count, total = group.allreduce(lambda: (len(labels), float(labels.sum())), add)
    mean = total / count
    deviation = math.sqrt(group.allreduce(lambda: (float(np.square(labels - mean).sum()),), add)[0] / count)
    deviation = deviation if deviation > 1e-12 * abs(mean) else 1.0  # Constant labels are only centred.
    if math.hypot(mean, deviation) <= LARGEST and deviation >= NARROWEST:
        return None
    # A step that the user gives was chosen for the labels as they are.
    has_step = run.step or run.lipschitz or any({"step", "alpha"} & split_settings(m)[1].keys() for m in run.method)
    if problem.standardize is False or (has_step and not problem.standardize):
        notices.warn(
            f"the labels have mean {mean:.6g} and deviation {deviation:.6g}, and a network learns such labels slowly "
            "or diverges. Pass --standardize to scale them, with the features."
        )
        return None
    notices.note(
        f"Labels: the module learns (label − {mean:.6g}) / {deviation:.6g}, and the objective is in those units. "
        "Predictions and the test error are in the labels' own."
    )
    return mean, deviation


def in_label_units(module: FlatModule, x: Floats) -> Floats | None:
    """Return parameters whose outputs are centre + scale * those of x, or None if the last layer cannot give that."""
    if not module.label_scaling or not (layer := _output_layer(module, x)):
        return None
    (centre, scale), outputs = module.label_scaling, np.array(module.probe(x))
    if abs(centre) * float(np.finfo(np.float32).eps) > FOLDING_ERROR * scale:
        return None
    with torch.no_grad():  # The parameters are views of `module.vector`, which the probe has set to x.
        layer.weight.copy_(scale * layer.weight.double())
        layer.bias.copy_(centre + scale * layer.bias.double())
    folded = module.vector.copy()
    # This comparison fails if the module also uses the layer's parameters elsewhere.
    found, allowed = module.probe(folded), FOLDING_ERROR * scale * max(1.0, abs(outputs).max())
    return folded if found and np.allclose(found, centre + scale * outputs, rtol=0, atol=allowed) else None


def _output_layer(module: FlatModule, x: Floats) -> torch.nn.Linear | None:
    """Return the trainable Linear layer with a bias whose result the module returns unchanged, if there is one."""
    results: dict[Any, torch.Tensor] = {}
    returned: list[Any] = []

    def record(layer: torch.nn.Module, inputs: Any, output: torch.Tensor) -> None:
        results[layer] = output

    if isinstance(module.module, torch.jit.ScriptModule):
        return None  # It takes no hooks.
    linear = (layer for layer in module.module.modules() if type(layer) is torch.nn.Linear)
    hooks = [layer.register_forward_hook(record, prepend=True) for layer in linear]
    hooks.append(module.module.register_forward_hook(lambda layer, inputs, output: returned.append(output)))
    has_outputs = module.probe(x) is not None
    for hook in hooks:
        hook.remove()
    trained = set(map(id, module.parameters))
    for layer, output in results.items() if has_outputs else ():
        # A reshaped tensor keeps its address, and `_version` counts changes in place, such as an in-place ReLU's.
        is_returned = output.data_ptr() == returned[-1].data_ptr() and output._version == 0
        if is_returned and {id(layer.weight), id(layer.bias)} <= trained:
            return layer
    return None
