"""Run methods on an instance, one after another, and gather each one's result on rank 0."""

import operator
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from dsg_mpi.costs.user import UserCost
from dsg_mpi.errors import InputError
from dsg_mpi.launch.signals import StopRequest
from dsg_mpi.network.base import NetworkNode
from dsg_mpi.results.model import Result
from dsg_mpi.runtime.allocator import reuse_freed_arrays
from dsg_mpi.runtime.collect import collect
from dsg_mpi.runtime.instance import Instance
from dsg_mpi.runtime.listener import Listener
from dsg_mpi.runtime.loop import Loop
from dsg_mpi.runtime.nodes import make_node
from dsg_mpi.runtime.observer import Observer
from dsg_mpi.runtime.plan import Plan, find_method, make_plan
from dsg_mpi.runtime.reference import find_reference


def prepare(instance: Instance, methods: Sequence[Any], listener: Listener) -> list[Plan]:
    """Make every check that can refuse the input, and find the reference optimum."""
    group, options = instance.group, instance.options

    def check() -> list[Any]:
        for cost, start in zip(instance.costs, instance.start, strict=True):
            if isinstance(cost, UserCost):
                cost.check(start, compare=options.check_gradient)
        found = [find_method(method) for method in methods]
        if len({method.name for method in found}) < len(found):
            raise InputError("two of the methods have the same `name`. Give your own method another.")
        return found

    found = group.each(check)
    plans = group.each(lambda: [make_plan(method, instance) for method in found])
    if any(plan.method.centralized for plan in plans):
        starts = group.agree(lambda: {zlib.crc32(row.tobytes()) for row in instance.start}, operator.or_)
        if len(starts) > 1:
            group.refuse("a centralized method has one iterate, but the nodes start apart. Give --start one row.")
    for plan in plans:
        for warning in plan.warnings:
            listener.warn(warning)
    if options.reference:
        with np.errstate(all="ignore"):
            instance.reference = find_reference(group, instance.costs, instance.start[0])
        cause = "no reference optimum was found: the sum of the costs may have no minimum, or be too ill-conditioned"
        if instance.reference is None and options.target_error:
            group.refuse(f"{cause}. Raise --l2, or use --tol in place of --target-error.")
        if instance.reference is None:
            listener.warn(f"{cause}. Errors are not reported.")
        elif instance.reference.is_zero:
            listener.note("The optimum is 0, so errors are absolute, not relative.")
    return plans


def run_method(
    instance: Instance, plan: Plan, listener: Listener, *, request: StopRequest, checkpoints: Any = None
) -> Result:
    group, options = instance.group, instance.options
    reuse_freed_arrays(instance.start.size)
    # Overflow is how divergence looks, and it is reported as that.
    with np.errstate(all="ignore"):
        node = make_node(instance, centralized=plan.method.centralized)
        observer = Observer(group, node, instance.reference, options.target_error) if options.observer else None
        start = node.from_rows(instance.start.copy())
        loop = Loop(plan.method, node, start, observer, options, tol=plan.tol, request=request)
        if checkpoints:
            group.each(lambda: checkpoints.restore(loop))
        loop.fuse()
        listener.begin(plan.method.name, options)
        group.synchronize()
        before = group.operations, group.bytes
        with _marked_for_profilers(node):
            loop.run(
                checkpoints.save if checkpoints else lambda loop: None, listener.progress if group.rank == 0 else None
            )
        observed = group.operations - before[0], group.bytes - before[1]
        if checkpoints:
            checkpoints.save(loop)
        result = collect(instance, plan, loop, observed)
    listener.end(result)
    return result


@contextmanager
def _marked_for_profilers(node: NetworkNode) -> Iterator[None]:
    """MPI_Pcontrol does nothing itself. It lets a PMPI tool tell the iterations from set-up."""
    if node.stacked:
        yield
        return
    from mpi4py import MPI

    MPI.Pcontrol(1)
    yield
    MPI.Pcontrol(0)
