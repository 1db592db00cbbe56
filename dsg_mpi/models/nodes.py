"""What the nodes' modules do together, outside the iterations: start alike, and pool their statistics."""

from collections.abc import Sequence
from functools import partial
from typing import cast

import numpy as np
import torch

from dsg_mpi.arrays import Floats
from dsg_mpi.costs.base import LocalCost
from dsg_mpi.errors import InputError
from dsg_mpi.group.base import Group
from dsg_mpi.models.building import explained, module_scores
from dsg_mpi.models.cost import ModuleCost
from dsg_mpi.models.flat import Arrays, FlatModule, seeded
from dsg_mpi.network.batches import batches_a_pass
from dsg_mpi.observer.held_out import HeldOut


def _modules(costs: Sequence[LocalCost]) -> list[FlatModule]:
    return list(dict.fromkeys(cost.module for cost in costs if cost.module))


def common_start(group: Group, costs: Sequence[LocalCost], nodes: range, batch_size: int | None) -> Floats:
    """Give every module the weights that node 0's came with, and try it. Return their x."""
    modules = _modules(costs)
    state = group.from_root(lambda: modules[0].initial)

    def start() -> Floats:
        for node, cost in zip(nodes, cast("Sequence[ModuleCost]", costs), strict=True):
            _try(cost, node, cost.module.restart(state), batch_size)
        return [module.restart(state) for module in modules][-1]  # A trial moves the norms' statistics.

    return group.each(start)


def own_test(group: Group, costs: Sequence[LocalCost]) -> HeldOut | None:
    """The held-out rows that came with node 0's cost."""
    first = cast("ModuleCost", costs[0])
    if not group.from_root(lambda: first.test is not None):
        return None
    return HeldOut(None if group.rank else first.test, "multiclass", partial(module_scores, first.module))


def _try(cost: ModuleCost, node: int, x: Floats, batch_size: int | None) -> None:
    """On the node's smallest batch, which is the one that batch norm may refuse."""
    rows = np.arange(cost.rows // batches_a_pass(cost.rows, batch_size) if batch_size else min(cost.rows, 2))
    if cost.module.norms and cost.rows == 1:
        raise InputError(f"node {node} has one row, and batch norm needs more. Use another split, or GroupNorm.")
    of_norms = {id(buffer) for norm in cost.module.norms for buffer in norm.buffers()}
    before = {name: b.clone() for name, b in cost.module.module.named_buffers() if id(b) not in of_norms}
    with explained(f"the model or its loss fails on a batch of {len(rows)} of the rows of node {node}."):
        gradient = cost.batch_gradient(x, rows)
        with seeded(0):
            untouched = torch.get_rng_state()
            cost.module.at(x, training=True)(cost.inputs(rows))
            draws = not torch.equal(untouched, torch.get_rng_state())
    if not np.isfinite(gradient).all():
        raise InputError(
            f"the model's gradient at node {node} is not finite at the start. Check its data and its loss."
        )
    for name in (name for name, was in before.items() if not torch.equal(was, cost.module.module.get_buffer(name))):
        raise InputError(
            f"training changes the model's buffer {name}, which the nodes could not agree on. Of buffers that "
            "change, only the statistics of batch norm and instance norm are supported. Leave that layer out."
        )
    if not batch_size and (draws or cost.module.norms):
        raise InputError(
            "this model has dropout, batch norm or another layer that acts only on batches. Add --batch-size B."
        )


def settled_state(group: Group, costs: Sequence[LocalCost], x: Floats) -> Arrays:
    """Make the modules ready to be evaluated at x, and return their `state_dict` there."""
    module = _modules(costs)[0]
    if module.norms:
        _pool_statistics(group, cast("Sequence[ModuleCost]", costs), x)
    module.at(x)
    return module.state()


def _pool_statistics(group: Group, costs: Sequence[ModuleCost], x: Floats) -> None:
    """Those from training belong to one node's x and rows. Replace them by those of this x, on all nodes' rows."""
    total = np.sum([np.append(cost.statistics(x), cost.rows) for cost in costs], axis=0)
    group.start_sum(total)()
    for module in _modules(costs):
        arrays = module.statistics()
        pooled = np.split(total[:-1] / total[-1], np.cumsum([*map(len, arrays)])[:-1])
        for array, values in zip(arrays, pooled, strict=True):
            array[:] = values
        for norm in module.norms:
            norm.num_batches_tracked.zero_()  # It counts one node's pieces, and means nothing to the others.
