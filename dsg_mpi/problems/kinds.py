"""Load the costs, and choose the kind of problem that they make. This is the only place that asks which it is."""

import operator
from collections.abc import Sequence

from dsg_mpi.comm.groups.base import Group
from dsg_mpi.core.notices import Notices
from dsg_mpi.core.options.experiment import Experiment
from dsg_mpi.core.options.references import Objects
from dsg_mpi.core.options.run import RunOptions
from dsg_mpi.core.view import View
from dsg_mpi.problems.base import Problem
from dsg_mpi.problems.costs.base import LocalCost, regularizers_of
from dsg_mpi.problems.gradients import Gradients
from dsg_mpi.problems.held_out import HeldOut
from dsg_mpi.problems.loading.costs import load_costs
from dsg_mpi.problems.loading.given import GivenCosts
from dsg_mpi.problems.loading.regularizers import with_regularizers
from dsg_mpi.problems.smooth import SmoothProblem


def load_problem(group: Group, experiment: Experiment, objects: Objects, view: View, notices: Notices) -> Problem:
    """Return the problem that an experiment describes. Every process must call it."""
    options = experiment.run
    given = load_costs(group, experiment, objects, view, notices)
    given = with_regularizers(group, experiment.problem, view, given, notices)
    _require_alike(group, view, given.costs)
    kind, test = given.kind, given.test
    if kind is None:
        kind, test = _consensus_kind(group, given, options, notices)
        if options.private:
            from dsg_mpi.problems.private import private

            kind = private(kind)
    gradients = Gradients()
    if options.batch_size:
        from dsg_mpi.problems.sampled_gradients import SampledGradients

        gradients = SampledGradients.of(group, view, given.costs, options.batch_size, options)
    return kind(group, view, given.costs, gradients, test, given.files, given.schema, given.source)


def _require_alike(group: Group, view: View, costs: Sequence[LocalCost]) -> None:
    def first_node_of_each_sort() -> dict[tuple[int, bool], int]:
        nodes = reversed([*zip(view.nodes, costs, strict=True)])
        return {(cost.dimension, bool(cost.module)): node for node, cost in nodes}

    node_of = group.allreduce(first_node_of_each_sort, lambda a, b: b | a)
    if len({is_model for _, is_model in node_of}) > 1:
        group.refuse("some nodes have a torch_cost and others have not. Give every node one.")
    if len(node_of) > 1:
        found = " but ".join(f"node {node} has {size}" for (size, _), node in sorted(node_of.items())[:2])
        group.refuse(f"the nodes' costs differ in dimension: {found}. Give all the same one.")


def _consensus_kind(
    group: Group, given: GivenCosts, options: RunOptions, notices: Notices
) -> tuple[type[SmoothProblem], HeldOut | None]:
    """Return the kind of a problem with one shared x, and its test rows. A kind is imported only if it is the one."""
    is_composite = bool(regularizers_of(given.costs))
    declared = group.allreduce(lambda: any(cost.non_convex for cost in given.costs), operator.or_)
    if not (declared or options.non_convex):
        if not is_composite:
            return SmoothProblem, given.test
        from dsg_mpi.problems.composite import CompositeProblem

        return CompositeProblem, given.test

    if options.non_convex is False:
        group.refuse("a model, or a cost that declares it, makes this problem non-convex. Leave out --no-non-convex.")
    notices.note("The problem is non-convex, so no optimum is sought, and there are no errors to report.")
    if given.costs[0].module:
        from dsg_mpi.problems.models.nodes import own_test
        from dsg_mpi.problems.models.problem import CompositeModelProblem, ModelProblem

        kind = CompositeModelProblem if is_composite else ModelProblem
        return kind, given.test or own_test(group, given.costs)
    from dsg_mpi.problems.non_convex import NonConvexCompositeProblem, NonConvexProblem

    return NonConvexCompositeProblem if is_composite else NonConvexProblem, given.test
