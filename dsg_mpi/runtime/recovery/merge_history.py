"""Join the segments' curves and counts into those of one run."""

from itertools import groupby
from typing import Any

import numpy as np

from dsg_mpi.core.arrays import Floats, Ints
from dsg_mpi.results.records import HISTORY_COLUMNS
from dsg_mpi.runtime.monitors.history import TRACE_SAMPLES, TRACED_NODES
from dsg_mpi.runtime.recovery.run_log import Clock, RunLog, SegmentKey, SegmentRecord
from dsg_mpi.runtime.recovery.schedule import Schedule

# These columns are added over the parts, and those in EXTREMES take the extreme. All others are means over the nodes.
ADDED = ("bytes", "rows", "objective", "objective_gap")
EXTREMES = dict.fromkeys([*Clock._fields, "step_max", "gradient_norm", "worst_error"], np.max)
EXTREMES |= {"step_min": np.min}


def history_of(log: RunLog, schedule: Schedule) -> dict[str, Floats]:
    """Where the network is split, a row combines its parts, and one that has stopped keeps its last values."""
    records, starts = dict(sorted(log.records.items())), log.clocks(schedule.size)[0]
    names = list(dict.fromkeys([*HISTORY_COLUMNS, *(name for each in records.values() for name in each.history)]))
    keys, spent = list(records), {"bytes": [record.links()[:, 3].sum() for record in records.values()]}
    if "rows" in names:
        spent["rows"] = [round(record.work()[1]) for record in records.values()]
    segment_of, blocks, last = np.full(schedule.size, -1), [], -1
    epochs = [(begun, list(numbers)) for begun, numbers in groupby(range(len(keys)), lambda number: keys[number].begun)]
    for (begun, numbers), (end, _) in zip(epochs, [*epochs[1:], (log.reached(), [])], strict=True):
        for number in numbers:
            segment_of[records[keys[number]].members] = number
        running = np.unique(segment_of[log.alive(schedule, begun) & (segment_of >= 0)]).tolist()
        shown = [keys[number] for number in running if len(records[keys[number]].history.get("iteration", ()))]
        if not shown:
            continue
        rows = np.unique(np.concatenate([key.begun + records[key].history["iteration"] for key in shown]))
        rows = rows[(rows > last) & (rows >= begun) & (rows <= end)]
        values = [_at(rows - key.begun, records[key], starts[key], names) for key in shown]
        sizes = [len(records[key].members) for key in shown]
        block = {name: _combined(name, np.array([each[name] for each in values]), sizes) for name in names}
        for name, totals in spent.items():
            block[name] += sum(totals[: numbers[-1] + 1]) - sum(totals[number] for number in running)
        blocks.append(block | {"iteration": rows})
        last = rows.max(initial=last)
    return {name: np.concatenate([block[name] for block in blocks]) for name in names} if blocks else {}


def _at(iterations: Floats, record: SegmentRecord, start: Clock, names: list[str]) -> dict[str, Floats]:
    rows = np.searchsorted(record.history["iteration"], iterations, side="right") - 1
    lacking = np.full(len(rows), np.nan)
    offsets = start._asdict() | {"rounds": start.rounds + record.opening_rounds, "bytes": record.opening_bytes}
    return {
        name: record.history[name][rows] + offsets.get(name, 0) if name in record.history else lacking for name in names
    }


def _combined(name: str, values: Floats, sizes: list[int]) -> Floats:
    if name in ADDED or len(values) == 1:
        return values.sum(axis=0)
    return EXTREMES[name](values, axis=0) if name in EXTREMES else np.average(values, axis=0, weights=sizes)


def node_steps_of(log: RunLog, size: int) -> tuple[Floats | None, int]:
    """The traced nodes' steps, which are NaN while a node is down, and the iterations between samples."""
    stride = 2 ** (log.reached() // TRACE_SAMPLES).bit_length()
    iterations = np.arange(0, log.reached() + 1, stride)
    steps = np.full((min(size, TRACED_NODES), len(iterations)), np.nan)
    for key, record in sorted(log.records.items()):
        within = (iterations >= key.begun) & (iterations <= key.begun + record.iterations)
        for node in record.members[record.members < TRACED_NODES].tolist():
            if (trace := record.tables.get(f"steps.{node}", np.empty(0))).size:
                samples = np.searchsorted(trace[0], iterations[within] - key.begun, side="right") - 1
                steps[node, within] = trace[1, samples]
    return None if np.isnan(steps).all() else steps, stride


def timing_of(log: RunLog, size: int) -> dict[str, Floats] | None:
    """Each node's seconds over all its segments. They are NaN for a rank that was killed before it could tell them."""
    seconds = np.zeros((size, 2))
    for record in log.records.values():
        if any(name.startswith("times.") for name in record.tables):  # The local engine's records have none.
            for node in record.members.tolist():
                seconds[node] += record.tables.get(f"times.{node}", np.nan)
    return {"compute": seconds[:, 0], "wait": seconds[:, 1]} if seconds.any() else None


def links_of(log: RunLog, size: int, every_link: Ints) -> Ints:
    """Rows of LINK_COLUMNS. `every_link` holds from · size + to for each, in order."""
    counts: Any = np.zeros((len(every_link), 3), np.int64)
    for record in log.records.values():
        own, far, messages, sent, delivered = record.links().T
        counts[np.searchsorted(every_link, own * size + far), :2] += np.column_stack([messages, sent])
        counts[np.searchsorted(every_link, far * size + own), 2] += delivered
    return np.column_stack([*np.divmod(every_link, size), counts])


def round_at(log: RunLog, starts: dict[SegmentKey, Clock], iteration: int) -> tuple[int, float]:
    """The round and the second at which the segments that ended by this iteration completed their last."""
    ended = [(starts[key], each) for key, each in log.records.items() if key.begun + each.iterations <= iteration]
    ended = [(start, each) for start, each in ended if each.iterations]
    rounds = max((start.rounds + each.opening_rounds + each.rounds for start, each in ended), default=0)
    return int(rounds), max((start.seconds + each.seconds for start, each in ended), default=0.0)
