"""What the nodes' modules do together, outside the iterations: start alike, and pool their statistics."""

import operator
from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from dsg_mpi.comm.groups.base import Group
from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.notices import Notices
from dsg_mpi.core.options.run import RunOptions
from dsg_mpi.problems.costs.base import LocalCost
from dsg_mpi.problems.held_out import HeldOut
from dsg_mpi.problems.models.averaging import total_weight
from dsg_mpi.problems.models.cost import ModuleCost
from dsg_mpi.problems.models.flat import Arrays, FlatModule, explained, probes_differ
from dsg_mpi.problems.models.labels import in_label_units
from dsg_mpi.problems.models.losses import ProblemLoss
from dsg_mpi.problems.models.trial import first_rows, model_warnings, require_mean, try_batch

UNLIKE = (
    "the nodes' modules give different outputs with the same weights, so something outside `state_dict` differs "
    "between them, such as a random matrix. Register it with `register_buffer`, and all nodes will take node 0's."
)


def _modules(costs: Sequence[LocalCost]) -> list[FlatModule]:
    return list(dict.fromkeys(cost.module for cost in costs if cost.module))


def common_start(
    group: Group, given: Sequence[LocalCost], nodes: range, options: RunOptions, notices: Notices
) -> Floats:
    """Give every module the initial weights of node 0's, check that it can be trained, and return those weights."""
    costs, modules = cast("Sequence[ModuleCost]", given), _modules(given)
    state = group.broadcast(lambda: modules[0].initial)
    is_built_in = isinstance(costs[0].loss, ProblemLoss)

    def restart() -> Floats:
        return [module.restart(state) for module in modules][-1]

    def try_all() -> None:
        for node, cost in zip(nodes, costs, strict=True):
            try_batch(cost, node, x, options.batch_size)
        restart()  # A trial moves the norms' statistics.

    x = group.each(restart)
    _pool_class_weights(group, costs, nodes)
    group.each(try_all)
    if options.check_gradient and not is_built_in:
        foreign = group.broadcast(lambda: first_rows(costs[0], x))
        group.each(lambda: [require_mean(cost, x, foreign) for cost in costs])  # type: ignore[func-returns-value]
    probe = group.broadcast(lambda: modules[0].probe(x))
    if group.allreduce(lambda: any(probes_differ(probe, module.probe(x)) for module in modules), operator.or_):
        # With costs of the user's own, each node may be meant to have a function of its own.
        if is_built_in:
            group.refuse(UNLIKE)
        notices.warn(UNLIKE)
    for warning in group.broadcast(lambda: model_warnings(costs[0], x)):
        notices.warn(warning)
    if in_eval := group.broadcast(lambda: modules[0].in_eval):
        names = ", ".join(name or "the module itself" for name in in_eval[:5]) + (", ..." if len(in_eval) > 5 else "")
        notices.note(f"Layers that stay in evaluation mode, as they were given: {names}.")
    return group.each(restart)


def _pool_class_weights(group: Group, costs: Sequence[ModuleCost], nodes: range) -> None:
    own: list[tuple[float, int, bool]] = []

    def totals() -> Floats:
        for node, cost in zip(nodes, costs, strict=True):
            with explained(f"the targets of node {node} do not fit the loss and its class weights."):
                own.append(total_weight(cost.given_loss, cost.data))
        return np.sum(own, axis=0)

    weight, rows, uneven = group.allreduce(totals, operator.add).tolist()
    for cost, (_, counted, _) in zip(costs, own, strict=True):
        cost.join_run(weight / rows if uneven and counted else None)


def own_test(group: Group, costs: Sequence[LocalCost]) -> HeldOut | None:
    """Return the held-out rows that came with node 0's cost, if any. Only rank 0 gets the rows themselves."""
    test = cast("ModuleCost", costs[0]).test
    if not group.broadcast(lambda: test is not None):
        return None
    return HeldOut(None, "multiclass") if group.rank else test


def trained_fields(group: Group, costs: Sequence[LocalCost], x: Floats) -> dict[str, Any]:
    """Return the fields of a Result that describe the module at x."""
    state, module = settled_state(group, costs, x), _modules(costs)[0]
    scaling = module.label_scaling and list(module.label_scaling)
    fields: dict[str, Any] = {"module_state": state, "module_probe": module.probe(x), "label_scaling": scaling}
    if (folded := in_label_units(module, x)) is not None:
        module.at(folded)
        fields |= {"module_state": module.state(), "scaling_folded": True}
    module.at(x)
    return fields


def settled_state(group: Group, costs: Sequence[LocalCost], x: Floats) -> Arrays:
    """Make the modules ready to be evaluated at x, and return their `state_dict` there."""
    module = _modules(costs)[0]
    if module.norms:
        _pool_statistics(group, cast("Sequence[ModuleCost]", costs), x)
    module.at(x)
    return module.state()


def _pool_statistics(group: Group, costs: Sequence[ModuleCost], x: Floats) -> None:
    """Replace the normalization statistics, which come from one node's training, by those of x on all rows."""
    total = np.sum([np.append(cost.statistics(x), cost.rows) for cost in costs], axis=0)
    group.start_sum(total)()
    set_statistics(costs, total[:-1] / total[-1])


def with_own_statistics(costs: Sequence[LocalCost], x: Floats) -> Floats:
    """Return each node's iterate, followed by any normalization statistics that it has on that node's own rows."""
    if not _modules(costs)[0].norms:
        return x
    pairs = zip(cast("Sequence[ModuleCost]", costs), x, strict=True)
    return np.hstack([x, [cost.statistics(row) / cost.rows for cost, row in pairs]], dtype=x.dtype)


def set_statistics(costs: Sequence[LocalCost], joined: Floats) -> None:
    """Give the normalization layers of every module here these statistics."""
    for module in _modules(costs) if len(joined) else ():
        arrays = module.statistics()
        for array, values in zip(arrays, np.split(joined, np.cumsum([*map(len, arrays)])[:-1]), strict=True):
            array[:] = values
        for norm in module.norms:
            norm.num_batches_tracked.zero_()  # This counts one node's batches, and means nothing to the others.
