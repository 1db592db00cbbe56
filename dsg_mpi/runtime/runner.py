"""Run one method on an instance, and gather its result."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, cast

import numpy as np

from dsg_mpi.comm.network.networks import make_node
from dsg_mpi.core.arrays import Ints
from dsg_mpi.launch.signals import StopRequest
from dsg_mpi.results.model import Result
from dsg_mpi.runtime.checkpoints.store import Checkpoints
from dsg_mpi.runtime.listener import Listener
from dsg_mpi.runtime.monitors.measures import Measures
from dsg_mpi.runtime.monitors.observer import Observer
from dsg_mpi.runtime.setup.instance import Instance
from dsg_mpi.runtime.setup.plan import Plan
from dsg_mpi.runtime.solver.allocator import reuse_freed_arrays
from dsg_mpi.runtime.solver.collect import collect
from dsg_mpi.runtime.solver.solver import Loop

if TYPE_CHECKING:
    from dsg_mpi.runtime.recovery.checkpoints import Eras


def run_method(
    instance: Instance,
    plan: Plan,
    listener: Listener,
    *,
    request: StopRequest,
    checkpoints: "Checkpoints | Eras | None" = None,
) -> Result:
    if instance.crew:
        from dsg_mpi.runtime.recovery.run import Course

        return Course(instance, plan, request, cast("Eras | None", checkpoints)).run()
    group, checkpoints = instance.group, cast("Checkpoints | None", checkpoints)
    # Overflow is how divergence looks, and it is reported as that.
    with np.errstate(all="ignore"):
        loop = make_loop(instance, plan, request, checkpoints)
        listener.begin(plan.label, instance.options)
        group.synchronize()
        before = group.operations, group.bytes
        with marked_for_profilers(instance):
            loop.run(
                checkpoints.save if checkpoints else lambda loop: None, listener.progress if group.rank == 0 else None
            )
        observed = group.operations - before[0], group.bytes - before[1]
        if checkpoints:
            checkpoints.save(loop)
        result = (instance.coupling.collect if instance.coupling else collect)(instance, plan, loop, observed, listener)
    listener.end(result)
    return result


def make_loop(
    instance: Instance,
    plan: Plan,
    request: StopRequest,
    checkpoints: Checkpoints | None,
    *,
    begun: int = 0,
    nodes: Ints | None = None,
) -> Loop:
    """After a change in the nodes, `begun` is the iteration, and `nodes` are the numbers that these had at first."""
    group, options = instance.group, instance.options
    reuse_freed_arrays(instance.start.size)
    node = make_node(instance, centralized=plan.method.centralized, begun=begun)
    if nodes is not None:
        node.begun, node.index = begun, nodes[:, None] if node.stacked else int(nodes[0])
    node.seed(options.seed)
    if options.batch_size:
        node.draw_batches(options.batch_size, options.seed, saga=plan.method.variance_reduced)
    for cost in instance.costs:
        cost.fault = None
    observe = instance.coupling.observer if instance.coupling else Observer
    observer = observe(group, node, instance.reference, options.target_error) if options.observer else None
    start = node.from_rows(instance.start.copy())
    measured = options.measure or instance.test or instance.search or instance.sampling or instance.non_convex
    measures = Measures(instance, node) if observer and measured else None
    loop = Loop(plan.method, node, start, observer, options, tol=plan.tol, request=request, measures=measures)
    if instance.coupling:
        loop.agreement.most_growth = 1e100  # The first prices may be 0, or far below the optimal ones.
    if checkpoints:
        group.each(lambda: checkpoints.restore(loop))
    if options.fuse:
        loop.fuse()
    return loop


@contextmanager
def marked_for_profilers(instance: Instance) -> Iterator[None]:
    """MPI_Pcontrol does nothing itself. It lets a PMPI tool tell the iterations from set-up."""
    if instance.options.engine == "local":
        yield
        return
    from mpi4py import MPI

    MPI.Pcontrol(1)
    yield
    MPI.Pcontrol(0)
