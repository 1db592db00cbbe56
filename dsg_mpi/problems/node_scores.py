"""Score each node's own model on all test rows, so that its score can be compared with the mean model's.

The models travel to the rows, along the group's tree, and only sums over rows come back. No row leaves its process.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from dsg_mpi.comm.groups.base import Group, add
from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.notices import Notices
from dsg_mpi.core.parallel import slices
from dsg_mpi.problems.assessment import finite_or_none
from dsg_mpi.problems.held_out import HeldOut

# The nodes are not scored if there are more than this many, and they would make more than this many predictions.
MANY_NODES, MOST_PREDICTIONS = 1000, 10**8
ENTRIES_AT_ONCE = 2**20  # of the models that are sent to every process


def score_nodes(
    group: Group, test: HeldOut, own_models: Callable[[], Floats], load: Callable[[Floats], Floats], notices: Notices
) -> dict[str, Any]:
    """Return the scores of the "nodes", and their "worst" and "mean", on every process.

    `own_models` returns one row per node here, and `load` turns any node's row into the x to score.
    """

    def totals(models: Floats) -> Floats:
        return np.array([test.totals(load(model)) for model in models])

    with group.without_timeout():  # One process may have to score all models.
        own, rows_here = group.each(own_models), len(test.rows.targets) if test.rows else 0
        counts = len(own), rows_here, rows_here if group.rank else 0
        nodes, rows, rows_beyond_root = group.allreduce(lambda: counts, add)
        if nodes > MANY_NODES and nodes * rows > MOST_PREDICTIONS:
            notices.note(
                f"The {nodes:,} nodes' own models are not scored, since that takes over {MOST_PREDICTIONS:,} "
                "predictions. With fewer test rows they are."
            )
            return {}
        models = group.gather(own)
        if rows_beyond_root:
            blocks = []
            for part in slices(nodes, max(ENTRIES_AT_ONCE // own.shape[1], 1)):
                block = group.broadcast(lambda: models[part])  # noqa: B023
                blocks.append(group.allreduce(lambda: totals(block), operator.add))  # noqa: B023
            summed = np.concatenate(blocks)
        else:
            summed = group.broadcast(lambda: totals(models))
    scores = np.array([test.finish(each) for each in summed])
    worst = scores.max() if test.task == "regression" else scores.min()
    return {
        "nodes": list(map(finite_or_none, scores)),
        "worst": finite_or_none(worst),
        "mean": finite_or_none(scores.mean()),
    }
