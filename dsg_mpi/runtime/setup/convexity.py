"""Find out whether the problem is non-convex, which any one node's cost may declare."""

import operator
from dataclasses import replace

from dsg_mpi.comm.groups.base import Group
from dsg_mpi.core.options.experiment import Experiment
from dsg_mpi.runtime.listener import Listener
from dsg_mpi.runtime.setup.instance import Problem


def with_convexity(group: Group, experiment: Experiment, problem: Problem, listener: Listener) -> Experiment:
    """From here on the option says it, and has refused all that needs an optimum."""
    declared = group.allreduce(lambda: any(cost.non_convex for cost in problem.costs), operator.or_)
    if not (declared or experiment.run.non_convex):
        return experiment
    if experiment.run.non_convex is False:
        group.refuse("a model, or a cost that declares it, makes this problem non-convex. Leave out --no-non-convex.")
    if problem.coupling:
        group.refuse("shared resources are solved through prices, which needs convex costs. Leave out --non-convex.")
    experiment = group.each(lambda: replace(experiment, run=replace(experiment.run, non_convex=True)))
    listener.note("The problem is non-convex, so no optimum is sought, and there are no errors to report.")
    return experiment
