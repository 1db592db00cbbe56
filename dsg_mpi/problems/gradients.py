"""What --batch-size and --epochs come to on these costs."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from dsg_mpi.comm.groups.base import add
from dsg_mpi.comm.groups.memory import require_memory
from dsg_mpi.core.errors import InputError
from dsg_mpi.core.options.experiment import Experiment
from dsg_mpi.methods import METHODS, built_in
from dsg_mpi.problems.batches import batches_per_pass
from dsg_mpi.problems.costs.base import regularizers_of
from dsg_mpi.problems.costs.user import UserCost
from dsg_mpi.runtime.listener import Listener
from dsg_mpi.runtime.setup.instance import Instance, Problem, Sampling

USUAL_CURVATURE = 2.0  # of a mean loss. Where the costs give no L, default steps take them for shares of such a loss
SHARP_CURVATURE = 8.0  # of a neural network's. Momentum stays stable far past 1/L, and can go by the usual one


def with_sampled_method(experiment: Experiment, problem: Problem, *, directed: bool) -> Experiment:
    run, impairments, smooth = experiment.run, experiment.impairments, not regularizers_of(problem.costs)
    if smooth and (directed or impairments.asynchronous or impairments.anywhere("packet_loss")):
        method = "robust-tracking@schedule=cosine"
    elif smooth and run.non_convex:
        method = "momentum-tracking@schedule=cosine"
    elif smooth and run.asks_accuracy:
        method = "gt-saga"
    else:
        method = "nids@schedule=cosine"  # It is stable on any W, and loses least where the nodes' rows differ.
    return replace(experiment, run=replace(run, method=(method,)))


def prepare_sampling(instance: Instance, listener: Listener) -> None:
    """Check that the costs can sample, and turn any epochs into iterations."""
    options, size = instance.options, instance.options.batch_size
    assert size

    def own_rows() -> tuple[Any, ...]:
        for node, cost, start in zip(instance.view.nodes, instance.costs, instance.start, strict=True):
            if isinstance(cost, UserCost):
                cost.check_batches(start, compare=options.check_gradient)
            if not cost.rows:
                raise InputError(
                    f"--batch-size samples rows, and the cost of node {node} has none. Fit a model to --data, "
                    "or give your own cost `rows` and `batch_gradient(x, rows)`."
                )
        return (
            np.sum([(cost.rows, cost.rows / batches_per_pass(cost.rows, size)) for cost in instance.costs], axis=0),
        )

    rows, at_once = instance.group.allreduce(own_rows, add)[0].tolist()
    length, note = options.iterations, f"Batches: {at_once:,.0f} of the {rows:,.0f} rows an iteration"
    if options.epochs:
        length = max(1, math.ceil(min(round(options.epochs * rows / at_once, 6), 2.0**62)))
        instance.options = replace(options, iterations=min(length, options.iterations))
        note += f", so --epochs {options.epochs:g} ends at iteration {length:,}"
        note += f", but --iterations at {options.iterations:,}" * (options.iterations < length)
    instance.sampling = Sampling(round(rows), rows / at_once, length, instance.view.size)
    listener.note(f"{note}.")


def usual_lipschitz(method: Any, instance: Instance) -> float | None:
    """The L that default steps go by where the costs give none."""
    if not instance.sampling:
        return None
    sharp = instance.costs[0].module and not hasattr(method, "momentum")
    return (SHARP_CURVATURE if sharp else USUAL_CURVATURE) / instance.sampling.nodes


def require_sampled(method: Any, instance: Instance) -> None:
    if not method.takes_batches:
        has_regularizers = bool(regularizers_of(instance.costs))
        able = (name for name in METHODS if built_in(name).takes_batches)
        *others, last = (name for name in able if built_in(name).proximal or not has_regularizers)
        cause, own = "needs exact gradients, and the noise of batches would mislead it", ""
        if not method.__module__.startswith("dsg_mpi."):
            cause, own = "does not say that it takes sampled gradients", "; or declare `takes_batches = True` on it"
        raise InputError(
            f"{method.name} {cause}. Leave out --batch-size, or use --method {', '.join(others)} or {last}{own}."
        )
    if method.variance_reduced:
        batches = sum(batches_per_pass(cost.rows, instance.options.batch_size or 1) for cost in instance.costs)
        what = f"{method.name}, which keeps a gradient for each batch (a larger --batch-size makes fewer),"
        require_memory(instance.group, float(batches * instance.start[0].nbytes), what)
