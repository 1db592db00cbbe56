"""Standardize the labels of a regression if they are too large or too small for a neural network's default steps."""

import math
from collections.abc import Sequence

import numpy as np

from dsg_mpi.comm.groups.base import Group, add
from dsg_mpi.core.notices import Notices
from dsg_mpi.core.options.experiment import Experiment
from dsg_mpi.core.options.references import split_settings
from dsg_mpi.inputs.data.shard import Shard

# Labels are left as they are if their root mean square is at most the first, and their deviation at least the second.
LARGEST, NARROWEST = 5.0, 0.05


def label_scaling(
    group: Group, shards: Sequence[Shard], experiment: Experiment, notices: Notices
) -> tuple[float, float] | None:
    """Return the mean and the standard deviation of all nodes' labels, or None to leave the labels as they are."""
    problem, run = experiment.problem, experiment.run
    if problem.problem not in ("ridge", "huber") or not run.batch_size:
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
