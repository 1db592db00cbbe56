"""The optimum that errors refer to: the user's own, or one that is sought within a share of the run's own work."""

import math
import operator
import time
from typing import TYPE_CHECKING, cast

import numpy as np

from dsg_mpi.comm.groups.base import add
from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.options.references import Objects
from dsg_mpi.inputs.points import read_points
from dsg_mpi.problems.costs.base import regularizers_of, summed_objective
from dsg_mpi.problems.reference.separation import is_separable
from dsg_mpi.problems.reference.smooth_search import Reference, ReferenceSearch
from dsg_mpi.runtime.listener import Listener
from dsg_mpi.runtime.setup.instance import Instance

if TYPE_CHECKING:
    from dsg_mpi.problems.reference.proximal_search import ProximalSearch

DOUBTFUL = 1e-4  # the gradient at a given optimum, relative to its size at the start
SHARE = 0.1  # of a run's gradients
FREE_SECONDS = 3.0  # of arithmetic, which any search may take
SECONDS_PER_OPERATION = 1e-9
SHORT_RUN = 200  # iterations, which a run that stops by itself is taken to last
WORTH_STARTING = 50  # gradients
ACCURACY = 1e-10
UNBOUNDED = (
    "the problem is unbounded: the objective falls without end along a direction that the constraints allow. "
    "Add --bounds or another constraint, or raise the penalty."
)


def find_optimum(instance: Instance, given: str | None, objects: Objects, listener: Listener) -> None:
    """Before the first method."""
    group, options = instance.group, instance.options
    if instance.coupling:
        return instance.coupling.find_optimum(instance, listener)
    if not options.reference:
        return
    verify, kind = _warn_unless_stationary, cast("type[ReferenceSearch | ProximalSearch]", ReferenceSearch)
    if regularizers_of(instance.costs):
        from dsg_mpi.problems.reference import composite, proximal_search

        verify, kind = composite.warn_unless_optimal, proximal_search.ProximalSearch
    with np.errstate(all="ignore"):
        if given:
            d = instance.start.shape[1]
            x = group.broadcast(lambda: read_points(given, objects, "the optimum", 1, d)[0].copy())
            verify(instance, x, listener)
            return _adopt(instance, Reference(x, 0.0), listener)
        needed = options.target_error or options.full_reference or "objective-gap" in options.measure
        budget = math.inf if needed else _budget(instance)
        search = instance.search = kind(group, instance.costs, instance.start[0])
        if budget >= WORTH_STARTING:
            _advance(instance, search, budget, None, listener)
    if instance.reference:
        return None
    if not isinstance(search, ReferenceSearch) and search.unbounded:
        group.refuse(UNBOUNDED)
    if not search.ended:
        return listener.note(
            "Finding the optimum would take a large share of the run, so the gradient norm is reported in place of "
            "errors. --full-reference seeks it all the same."
        )
    cause = "no reference optimum was found: the sum of the costs may have no minimum, or be too ill-conditioned"
    if options.target_error or "objective-gap" in options.measure:
        needs = "use --tol in place of --target-error" if options.target_error else "use --measure objective"
        group.refuse(f"{cause}. Scale the features, raise --l2, give --optimum, or {needs}.")
    return listener.warn(f"{cause}. Errors are not reported.")


def seek_further(instance: Instance, gradients: float, solution: Floats, listener: Listener) -> None:
    """After a method, a search that was cut short gets its share of what the method spent, and starts nearer."""
    gradients /= instance.sampling.epoch if instance.sampling else 1
    if instance.search and SHARE * gradients >= WORTH_STARTING:
        _advance(instance, instance.search, SHARE * gradients, solution, listener)
        if instance.reference:
            listener.note("The optimum was found after all. Errors are known from here on.")


def _budget(instance: Instance) -> float:
    """In gradients of the whole sum."""
    options = instance.options

    def own_seconds() -> float:
        began, untimed = time.thread_time(), 0.0
        for cost, start in zip(instance.costs, instance.start, strict=True):
            if cost.operations is None:
                cost.gradient(start.copy())
            untimed += (cost.operations or 0) * SECONDS_PER_OPERATION
        return untimed or time.thread_time() - began

    seconds = instance.group.allreduce(own_seconds, operator.add)
    iterations = options.iterations / (instance.sampling.epoch if instance.sampling else 1)
    iterations = min(iterations, SHORT_RUN) if options.tol else iterations
    # Setting up and reporting on a large network takes long in any case.
    free = FREE_SECONDS * max(1.0, instance.view.size / 100) / max(seconds, 1e-9)
    return max(free, SHARE * iterations * len(options.method))


def _advance(
    instance: Instance,
    search: "ReferenceSearch | ProximalSearch",
    budget: float,
    hint: Floats | None,
    listener: Listener,
) -> None:
    def show(progress: tuple[float, float]) -> None:
        listener.waiting("seeking the optimum, {:,.0f} gradients spent, gradient norm {:.1e}".format(*progress))

    reference = search.advance(budget, show, hint=hint, accuracy=0.0 if hint is None else ACCURACY)
    if reference or search.ended:
        instance.search = None
    if reference and not is_separable(instance.group, instance.costs, reference.x):
        _adopt(instance, reference, listener)


def _adopt(instance: Instance, reference: Reference, listener: Listener) -> None:
    if reference.is_zero:
        listener.note("The optimum is 0, so errors are absolute, not relative.")
    instance.reference = reference
    instance.optimal_objective = instance.group.allreduce(
        lambda: summed_objective(instance.costs, reference.x), operator.add
    )


def _warn_unless_stationary(instance: Instance, x: Floats, listener: Listener) -> None:
    def own() -> tuple[Floats, float]:
        at_start = sum(np.linalg.norm(c.gradient(row)) for c, row in zip(instance.costs, instance.start, strict=True))
        rows = np.array([cost.gradient(x.copy()) for cost in instance.costs])
        return rows.sum(axis=0), float(at_start + np.linalg.norm(rows, axis=1).sum())

    gradient, scale = instance.group.allreduce(own, add)
    if not (size := float(np.linalg.norm(gradient))) <= DOUBTFUL * scale:
        listener.warn(
            f"the gradient at the optimum that you gave has norm {size:.2g}, so it may not be the optimum. "
            "For a data problem, give it in the fitted units, with any intercept last."
        )
