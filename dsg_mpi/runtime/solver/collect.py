"""The final gather: from the nodes' states to one method's result."""

import math
import operator
from typing import TYPE_CHECKING, Any

import numpy as np

from dsg_mpi.comm.groups.base import add
from dsg_mpi.core.arrays import Ints
from dsg_mpi.methods.configuring import settings_of
from dsg_mpi.problems.costs.base import summed_gradient, summed_objective
from dsg_mpi.problems.reference.optimum import seek_further
from dsg_mpi.problems.verdict.judge import End, judge
from dsg_mpi.results.model import Result, Status, Traffic
from dsg_mpi.runtime.listener import Listener
from dsg_mpi.runtime.setup.instance import Instance
from dsg_mpi.runtime.setup.plan import Plan
from dsg_mpi.runtime.solver.solver import Loop

if TYPE_CHECKING:
    from dsg_mpi.graphs.graph import Graph


def collect(instance: Instance, plan: Plan, loop: Loop, observed: tuple[int, int], listener: Listener) -> Result:
    """Every process gets the figures. Rank 0 alone gets the iterates, the history and the links."""
    group, node, observer = instance.group, loop.node, loop.observer
    n, x = instance.view.size, np.atleast_2d(loop.state.x)
    steps = np.broadcast_to(1 / np.asarray(loop.state.sigma), (len(x), 1))

    def own_totals() -> tuple[Any, ...]:
        blown = loop.agreement.has_blown_up(loop.state.x)
        return x.sum(axis=0), np.array([blown, node.gradients, node.messages, node.bytes, *observed])

    total_x, totals = group.allreduce(own_totals, add)
    blown, gradients, messages, sent, observer_calls, observer_bytes = totals.tolist()
    status: Status = "diverged" if blown else loop.status or "max_iterations"
    if status == "max_iterations" and observer and observer.errors.on_target:
        status = "converged"
    mean = total_x / n
    if node.has_prox:
        from dsg_mpi.problems.reference import composite
    if node.has_prox and status != "diverged":
        mean = composite.with_exact_zeros(group, x, mean, loop.agreement.test.peak, converged=status == "converged")
    if status in ("converged", "max_iterations"):
        seek_further(instance, gradients / n, mean, listener)
    reference = instance.reference
    scale = reference.scale if reference else 1.0

    trained: dict[str, Any] = {}
    if instance.costs[0].module and status != "diverged":
        from dsg_mpi.problems.models.nodes import trained_fields

        trained = trained_fields(group, instance.costs, mean)

    def own_fit() -> tuple[Any, ...]:
        apart = float(np.linalg.norm(x - mean, axis=1).sum())
        error = float(np.linalg.norm(x - reference.x, axis=1).sum()) if reference else math.nan
        if status == "diverged":
            return error, apart, math.nan, math.nan, None
        value, scored = summed_objective(instance.costs, mean), instance.test and instance.test.totals(mean)
        slope = summed_gradient(instance.costs)(mean)
        return error, apart, value, slope + node.subgradients.sum(axis=0) if node.has_prox else slope, scored

    error, distance, objective, gradient, scored = group.allreduce(own_fit, add)
    test = None
    if instance.test and scored is not None:
        test = {instance.test.score: instance.test.finish(scored), "rows": int(scored[1])}
    history = observer.history.columns() if observer else {}
    if loop.measures:
        history |= loop.measures.columns(history["iteration"], loop.iteration, loop.state.x)
    rows = epochs = None
    if instance.sampling and (batches := node.batches):
        rows = group.allreduce(lambda: batches.rows, operator.add)
        epochs = rows / instance.sampling.rows
        if history:
            history["epochs"] = history["rows"] / instance.sampling.rows
    larger: Any = np.maximum
    extremes = np.array([loop.seconds, node.rounds, steps.max(), -steps.min(), loop.agreement.test.peak.max()])
    seconds, rounds, step_max, negated_step_min, peak = group.allreduce(lambda: extremes, larger).tolist()
    status, advice = judge(instance, plan, node, End(status, loop.iteration, x, mean, error / n, distance / n, peak))
    counts = node.link_counts()
    outgoing, delivered = group.gather(np.array(counts[:2]).T), group.gather(counts.delivered)
    iterates = group.gather(x)
    traces = group.gather(observer.trace.steps.T) if observer and len(observer.trace.steps) else None

    links = _link_table(instance.topology.graph, outgoing, delivered) if instance.topology else None
    crossing = group.broadcast(observer.crossing) if observer and observer.errors.crossing >= 0 else (None, None)
    return Result(
        method=plan.label,
        status=status,
        iterations=loop.iteration,
        rounds=int(rounds),
        gradients=gradients / n,
        relative_error=_finite(error / n / scale),
        consensus_error=_finite(distance / n / scale),
        objective=_finite(objective),
        solution=mean,
        iterations_to_target=crossing[0],
        rounds_to_target=crossing[1],
        loop_seconds=seconds,
        step_range=(_finite(-negated_step_min), _finite(step_max)),
        exact=plan.exact,
        parameters={
            key: value
            for key, value in (settings_of(plan.method) | vars(plan.method)).items()
            if isinstance(value, int | float)
        },
        constants=plan.constants,
        advice=advice,
        signal=loop.agreement.signal if status == "interrupted" else None,
        traffic=Traffic(int(messages), int(sent), int(observer_calls), int(observer_bytes), links),
        iterates=iterates,
        gradient_norm=_finite(float(np.linalg.norm(gradient))),
        violation=composite.violation(instance, mean) if node.has_prox and status != "diverged" else None,
        test=test,
        **trained,
        rows=rows,
        epochs=epochs,
        history={} if group.rank else history,
        node_steps=traces,
        node_steps_stride=observer.trace.stride if observer else 1,
    )


def _link_table(graph: "Graph", outgoing: Ints, delivered: Ints) -> Ints:
    """In the order of the senders, who listed their links so. Receivers listed theirs by receiver."""
    if len(delivered) and np.ptp(delivered):
        delivered = delivered[np.argsort(graph.senders, kind="stable")]
    return np.array([graph.reversed.receivers, graph.reversed.senders, *outgoing.T, delivered]).T


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
