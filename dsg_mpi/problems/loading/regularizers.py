"""Give each node its regularizer r_i: its own penalties and constraints, and its share of those in the options."""

import copy
import operator
from typing import TYPE_CHECKING, Any

import numpy as np

from dsg_mpi.comm.groups.base import Group
from dsg_mpi.core.errors import InputError
from dsg_mpi.core.notices import Notices
from dsg_mpi.core.options.problem import ProblemOptions, split_bounds
from dsg_mpi.core.view import View
from dsg_mpi.problems.costs.base import LocalCost
from dsg_mpi.problems.costs.user import UserCost
from dsg_mpi.problems.loading.given import GivenCosts

if TYPE_CHECKING:
    from dsg_mpi.inputs.data.shard import Schema


def with_regularizers(
    group: Group, options: ProblemOptions, view: View, given: GivenCosts, notices: Notices
) -> GivenCosts:
    """Return the costs with their regularizers.

    If any node has one, every node gets one, even if it is 0. So all of them run the same form of a method.
    """

    def survey() -> tuple[bool, bool]:
        unused = any(isinstance(cost, UserCost) and cost.has_penalty_alone for cost in given.costs)
        return any(cost.parts for cost in given.costs), unused

    private, unused = group.allreduce(survey, lambda a, b: tuple(map(operator.or_, a, b)))
    if unused:
        notices.warn("a cost has `penalty` but no `prox(x, step)`, so that penalty is not added to its value.")
    if not (private or options.has_regularizers):
        return given
    from dsg_mpi.problems.costs.combining import combined
    from dsg_mpi.problems.costs.prox import Partial

    intercept, labels = group.broadcast(lambda: _layout(options, given.schema))

    def attach(bare: list[LocalCost]) -> list[LocalCost]:
        costs: list[LocalCost] = []
        are_alike = not (private or any(cost.parts for cost in bare))
        for node, cost in zip(view.nodes, bare, strict=True):
            costs.append(cost := copy.copy(cost))  # It may be the user's object, which other runs use too.
            if len(costs) > 1 and are_alike and cost.dimension == costs[0].dimension:
                cost.regularizer = costs[0].regularizer
                continue
            blocks = np.arange(cost.dimension).reshape(cost.outputs, -1)
            covered = blocks[:, :-1] if intercept else blocks
            parts = [*cost.parts, *_shared(options, view.size, labels, covered.shape)]
            regularizer = combined(parts, covered.size, f"of node {node}" if cost.parts else "in the options")
            cost.regularizer = Partial(regularizer, covered.ravel()) if intercept else regularizer
        return costs

    return given._replace(
        costs=group.each(lambda: attach(given.costs)), source=given.source and given.source.then(attach)
    )


def _layout(options: ProblemOptions, schema: "Schema | None") -> tuple[bool, list[Any]]:
    """Return whether the last feature is an intercept, and the group of each other feature."""
    labels: list[Any] = list(options.groups)
    if options.group_l1 and not labels and schema:
        # The indicators of one column's categories form one group.
        by_column = [column.name for column in schema.columns for _ in column.categories or [column.name]]
        labels = by_column or list(range(len(schema.feature_names)))
    return bool(schema and schema.intercept), labels


def _shared(options: ProblemOptions, nodes: int, labels: list[Any], shape: tuple[int, ...]) -> list[Any]:
    """Return one node's share of the penalties in the options, and the constraints in them."""
    from dsg_mpi.problems.costs.regularizers import L1, Ball, Box, GroupL1, Simplex

    outputs, features = shape
    parts: list[Any] = [L1(options.l1 / nodes)] if options.l1 else []
    if options.group_l1:
        if len(labels) != features:
            raise InputError(
                f"--group-l1 needs the group of each of the {features} features, but --groups gives {len(labels)}. "
                "Give one label for each, as in --groups a,a,b, and none for an intercept."
            )
        parts.append(GroupL1(options.group_l1 / nodes, labels * outputs))
    if options.bounds:
        parts.append(Box(*split_bounds(options.bounds)))
    if options.constraint:
        _, _, radius = options.constraint.partition(":")
        parts.append(Ball(float(radius)) if radius else Simplex())
    return parts
