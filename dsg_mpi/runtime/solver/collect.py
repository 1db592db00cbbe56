"""The final gather, from the nodes' states to one method's result."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dsg_mpi.comm.groups.base import add
from dsg_mpi.core.arrays import Floats, Ints
from dsg_mpi.core.notices import Notices
from dsg_mpi.methods.base import Method
from dsg_mpi.methods.configuring import settings_of
from dsg_mpi.problems.assessment import Assessment, EndPoint, Status, finite_or_none
from dsg_mpi.results.model import Result
from dsg_mpi.results.records import Traffic
from dsg_mpi.runtime.solver.solver import Solver

if TYPE_CHECKING:
    from dsg_mpi.graphs.graph import Graph


class Totals(NamedTuple):
    """Sums over all nodes."""

    blown_up: int  # processes
    gradients: int
    rows: int
    messages: int
    bytes: int
    observer_calls: int
    observer_bytes: int


def collect(solver: Solver, notices: Notices) -> Result:
    """Every process gets the figures. Only rank 0 gets the iterates, the history and the traffic per link."""
    instance, plan = solver.instance, solver.plan
    mean, totals = _totals(solver)
    end = _end_point(solver, mean, totals)
    assessment = instance.problem.assess(end, solver.optimum, instance.options, notices)
    fields: dict[str, Any] = dict(assessment._asdict(), iterations_to_target=None, rounds_to_target=None)
    fields |= dict(fields.pop("extras")) | _extremes(solver)
    solver.finish_records()
    for monitor in solver.monitors:
        fields |= monitor.result_fields()
    return Result(
        method=plan.label,
        iterations=solver.iteration,
        gradients=end.gradients,
        exact=plan.exact,
        parameters=parameters_of(plan.method),
        constants=plan.constants,
        signal=solver.voting.signal if end.status == "interrupted" else None,
        traffic=_traffic(solver, totals),
        iterates=instance.group.gather(end.x),
        history={} if instance.group.rank else instance.problem.gradients.with_epochs(solver.history()),
        **instance.problem.gradients.result_fields(totals.rows),
        **fields,
    )


def assess_now(solver: Solver) -> Assessment:
    """Return the error and the objective at the present iterates, with no verdict on them."""
    instance = solver.instance
    end = _end_point(solver, *_totals(solver))
    end = end if end.status == "diverged" else end._replace(status="stopped")
    return instance.problem.assess(end, solver.optimum, instance.options, Notices())


def _totals(solver: Solver) -> tuple[Floats, Totals]:
    """Return the mean of the nodes' iterates, and their summed counts."""
    node, x = solver.node, solver.state.x
    counts = [solver.voting.has_blown_up(x), node.gradients, solver.oracle.rows_read, node.messages, node.bytes]
    own = np.atleast_2d(x).sum(axis=0), np.array([*counts, *solver.observer_traffic])
    total_x, totals = solver.instance.group.allreduce(lambda: own, add)
    return total_x / solver.instance.view.size, Totals(*map(int, totals))


def _end_point(solver: Solver, mean: Floats, totals: Totals) -> EndPoint:
    status: Status = "diverged" if totals.blown_up else solver.status or "max_iterations"
    if status == "max_iterations" and any(monitor.has_met_goal() for monitor in solver.monitors):
        status = "converged"
    instance, plan = solver.instance, solver.plan
    return EndPoint(
        method=plan.method,
        exact=plan.exact,
        tol=plan.tol,
        conditions=instance.network.conditions,
        status=status,
        iterations=solver.iteration,
        gradients=totals.gradients / instance.view.size,
        start=instance.start,
        state=solver.state,
        mean=mean,
        peak=float(instance.group.allreduce(solver.voting.test.peak.max, np.maximum)),
        subgradients=solver.node.subgradients,
        prox_step=solver.node.prox_step,
    )


def _extremes(solver: Solver) -> dict[str, Any]:
    """Return the time and the rounds of the slowest node, and the range of the nodes' last steps."""
    steps = 1 / np.asarray(solver.state.sigma)
    own = np.array([solver.seconds, solver.node.rounds, steps.max(), -steps.min()])
    larger: Any = np.maximum
    seconds, rounds, longest, negated_shortest = solver.instance.group.allreduce(lambda: own, larger).tolist()
    step_range = finite_or_none(-negated_shortest), finite_or_none(longest)
    return {"loop_seconds": seconds, "rounds": int(rounds), "step_range": step_range}


def parameters_of(method: Method[Any]) -> dict[str, float]:
    return {key: value for key, value in (settings_of(method) | vars(method)).items() if isinstance(value, int | float)}


def _traffic(solver: Solver, totals: Totals) -> Traffic:
    group, topology, counts = solver.instance.group, solver.instance.topology, solver.node.link_counts()
    outgoing, delivered = group.gather(np.array([counts.messages, counts.bytes]).T), group.gather(counts.delivered)
    links = _link_table(topology.graph, outgoing, delivered) if topology else None
    return Traffic(totals.messages, totals.bytes, totals.observer_calls, totals.observer_bytes, links)


def _link_table(graph: "Graph", outgoing: Ints, delivered: Ints) -> Ints:
    """Return one row per link, sorted by sender. The counts in `delivered` arrive sorted by receiver."""
    if len(delivered) and np.ptp(delivered):
        delivered = delivered[np.argsort(graph.senders, kind="stable")]
    return np.array([graph.reversed.receivers, graph.reversed.senders, *outgoing.T, delivered]).T
