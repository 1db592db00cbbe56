"""Merge the segments into one result: which nodes left and joined, and what each part arrived at."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dsg_mpi.core.arrays import Floats
from dsg_mpi.problems.assessment import Status
from dsg_mpi.problems.optimum import Reference
from dsg_mpi.results.interim import Interim
from dsg_mpi.results.model import Result
from dsg_mpi.results.records import NodeChange, PartResult, Traffic
from dsg_mpi.runtime.recovery.merge_history import history_of, links_of, node_steps_of, round_at, timing_of
from dsg_mpi.runtime.recovery.process_group import ProcessGroup
from dsg_mpi.runtime.recovery.run_log import RunLog, SegmentKey
from dsg_mpi.runtime.setup.instance import Instance


class FinalSegment(NamedTuple):
    """A segment that lasted until the end of the run."""

    result: Result
    reference: Reference | None
    optimal_objective: float | None


def changes_in(log: RunLog, processes: ProcessGroup) -> list[NodeChange]:
    events = [(since, node, what) for node, (since, what) in log.lost.items()]
    for iteration, node, joins in processes.schedule.changes:
        if iteration <= log.moment and iteration < log.lost.get(node, (iteration + 1, ""))[0]:
            events.append((iteration, node, "joined" if joins else "crashed"))
    starts = log.clocks(processes.schedule.size)[0]
    times = {iteration: round_at(log, starts, iteration) for iteration, *_ in events}
    return [
        NodeChange(node=processes.labels[node], event=what, iteration=k, rounds=times[k][0], seconds=times[k][1])
        for k, node, what in sorted(events, key=lambda event: (event[0], event[2], event[1]))
    ]


def merge_interim(log: RunLog, whole: Instance, processes: ProcessGroup) -> Interim:
    """Return what the log shows of a run that is still going."""
    rounds, _, seconds = log.clocks(whole.view.size)[1].max(axis=0).tolist()
    figures = {"iterations": log.reached(), "rounds": int(rounds), "loop_seconds": seconds}
    history = whole.problem.gradients.with_epochs(history_of(log, processes.schedule))
    return Interim(figures | {"changes": changes_in(log, processes)}, history)


def merge_segments(
    log: RunLog,
    finals: dict[SegmentKey, FinalSegment],
    iterates: Floats | None,
    whole: Instance,
    processes: ProcessGroup,
) -> Result:
    size, keys = whole.view.size, sorted(finals, key=lambda key: key.first)
    starts, ends = log.clocks(size)
    rounds, gradients, seconds = ends.max(axis=0).tolist()
    messages, sent = np.sum([each.links()[:, 2:4].sum(axis=0) for each in log.records.values()], axis=0).tolist()
    _, rows, *observed = sum((record.work() for record in log.records.values()), np.zeros(4)).tolist()
    members = [log.records[key].members for key in keys]
    results = [
        _on_the_runs_clock(finals[key].result, key, starts[key].rounds + log.records[key].opening_rounds)
        for key in keys
    ]
    result = results[0] if len(keys) == 1 else _of_several(results, [len(each) for each in members])
    links = None
    if iterates is not None:  # Only a process that may write the results needs these.
        links = links_of(log, size, processes.replicated.topology.graph.keys)
        node_steps, stride = node_steps_of(log, size)
        history = whole.problem.gradients.with_epochs(history_of(log, processes.schedule))
        result = replace(result, iterates=iterates, history=history, node_steps=node_steps, node_steps_stride=stride)
    result = replace(
        result,
        rounds=int(rounds),
        gradients=gradients,
        loop_seconds=seconds,
        test=_by_node_number(result.test, members[0], size),
        timing=None if iterates is None else timing_of(log, size),
        traffic=Traffic(messages, sent, round(observed[0]), round(observed[1]), links),
        **whole.problem.gradients.result_fields(round(rows)),
    )
    return replace(
        result,
        survivors=[processes.labels[node] for node in np.sort(np.concatenate(members)).tolist()],
        changes=changes_in(log, processes),
        parts=[_part(*each, processes) for each in zip(results, members, map(finals.__getitem__, keys), strict=True)],
    )


def _by_node_number(test: dict[str, Any] | None, members: Any, size: int) -> dict[str, Any] | None:
    """Return a part's test scores with an entry for each node of the whole network, which is None if it is down."""
    if not test or "nodes" not in test:
        return test
    scores = dict(zip(members.tolist(), test["nodes"], strict=True))
    return test | {"nodes": [scores.get(node) for node in range(size)]}


def _on_the_runs_clock(result: Result, key: SegmentKey, rounds: float) -> Result:
    result = replace(result, iterations=key.begun + result.iterations)
    if result.iterations_to_target is None or result.rounds_to_target is None:
        return result
    met = key.begun + result.iterations_to_target, int(rounds) + result.rounds_to_target
    return replace(result, iterations_to_target=met[0], rounds_to_target=met[1])


def _part(result: Result, members: Any, final: FinalSegment, processes: ProcessGroup) -> PartResult:
    return PartResult(
        nodes=[processes.labels[node] for node in members.tolist()],
        status=result.status,
        iterations=result.iterations,
        solution=result.solution,
        optimum=final.reference.x if final.reference else None,
        relative_error=result.relative_error,
        consensus_error=result.consensus_error,
        objective=result.objective,
        optimal_objective=final.optimal_objective,
        test=result.test,
        advice=result.advice,
    )


def _of_several(results: Sequence[Result], sizes: Sequence[int]) -> Result:
    """Combine the parts without suggesting that they have one answer. Each error is against its part's optimum."""

    def over_parts(name: str, combine: Any) -> Any:
        values = [getattr(result, name) for result in results]
        return None if any(value is None for value in values) else combine(values)

    def mean(values: Any) -> Any:
        return np.average(values, axis=0, weights=sizes)

    statuses = [result.status for result in results]
    status: Status = "interrupted" if "interrupted" in statuses else "diverged" if "diverged" in statuses else "split"
    steps = [step for result in results for step in result.step_range]
    known = [step for step in steps if step is not None]
    return replace(
        results[0],
        status=status,
        iterations=max(result.iterations for result in results),
        solution=over_parts("solution", mean).astype(results[0].solution.dtype),
        step_range=(min(known), max(known)) if len(known) == len(steps) else (None, None),
        signal=max(result.signal or 0 for result in results) or None,
        **{name: over_parts(name, lambda v: float(mean(v))) for name in ("relative_error", "consensus_error")},
        **{
            name: over_parts(name, max)
            for name in ("iterations_to_target", "rounds_to_target", "gradient_norm", "violation", "worst_error")
        },
        objective=None,
        test=None,
        advice=None,
        module_state=None,
    )
