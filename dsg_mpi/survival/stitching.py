"""Join the stages' curves and counts into those of one run."""

from itertools import groupby
from typing import Any

import numpy as np

from dsg_mpi.arrays import Floats, Ints
from dsg_mpi.observer.history import TRACE_SAMPLES, TRACED_NODES
from dsg_mpi.results.model import HISTORY_COLUMNS
from dsg_mpi.survival.past import Chapter, Clock, Key, Past
from dsg_mpi.survival.schedule import Schedule

# Added over the parts. Other columns are means over the nodes, or as below.
ADDED = ("bytes", "rows", "objective", "objective_gap")
EXTREMES = dict.fromkeys([*Clock._fields, "step_max", "gradient_norm"], np.max) | {"step_min": np.min}


def history_of(past: Past, schedule: Schedule) -> dict[str, Floats]:
    """Where the network is split, a row combines its parts, and one that has stopped keeps its last values."""
    chapters, starts = dict(sorted(past.chapters.items())), past.clocks(schedule.size)[0]
    names = list(dict.fromkeys([*HISTORY_COLUMNS, *(name for each in chapters.values() for name in each.history)]))
    keys, spent = list(chapters), {"bytes": [chapter.links()[:, 3].sum() for chapter in chapters.values()]}
    if "rows" in names:
        spent["rows"] = [round(chapter.work()[1]) for chapter in chapters.values()]
    stage_of, blocks, last = np.full(schedule.size, -1), [], -1
    eras = [(begun, list(numbers)) for begun, numbers in groupby(range(len(keys)), lambda number: keys[number].begun)]
    for (begun, numbers), (end, _) in zip(eras, [*eras[1:], (past.reached(), [])], strict=True):
        for number in numbers:
            stage_of[chapters[keys[number]].members] = number
        running = np.unique(stage_of[past.alive(schedule, begun) & (stage_of >= 0)]).tolist()
        shown = [keys[number] for number in running if len(chapters[keys[number]].history.get("iteration", ()))]
        if not shown:
            continue
        rows = np.unique(np.concatenate([key.begun + chapters[key].history["iteration"] for key in shown]))
        rows = rows[(rows > last) & (rows >= begun) & (rows <= end)]
        values = [_at(rows - key.begun, chapters[key], starts[key], names) for key in shown]
        sizes = [len(chapters[key].members) for key in shown]
        block = {name: _combined(name, np.array([each[name] for each in values]), sizes) for name in names}
        for name, totals in spent.items():
            block[name] += sum(totals[: numbers[-1] + 1]) - sum(totals[number] for number in running)
        blocks.append(block | {"iteration": rows})
        last = rows.max(initial=last)
    return {name: np.concatenate([block[name] for block in blocks]) for name in names} if blocks else {}


def _at(iterations: Floats, chapter: Chapter, start: Clock, names: list[str]) -> dict[str, Floats]:
    rows = np.searchsorted(chapter.history["iteration"], iterations, side="right") - 1
    lacking = np.full(len(rows), np.nan)
    offsets = start._asdict() | {"rounds": start.rounds + chapter.opening_rounds, "bytes": chapter.opening_bytes}
    return {
        name: chapter.history[name][rows] + offsets.get(name, 0) if name in chapter.history else lacking
        for name in names
    }


def _combined(name: str, values: Floats, sizes: list[int]) -> Floats:
    if name in ADDED or len(values) == 1:
        return values.sum(axis=0)
    return EXTREMES[name](values, axis=0) if name in EXTREMES else np.average(values, axis=0, weights=sizes)


def node_steps_of(past: Past, size: int) -> tuple[Floats | None, int]:
    """The traced nodes' steps, which are NaN while a node is down, and the iterations between samples."""
    stride = 2 ** (past.reached() // TRACE_SAMPLES).bit_length()
    iterations = np.arange(0, past.reached() + 1, stride)
    steps = np.full((min(size, TRACED_NODES), len(iterations)), np.nan)
    for key, chapter in sorted(past.chapters.items()):
        within = (iterations >= key.begun) & (iterations <= key.begun + chapter.iterations)
        for node in chapter.members[chapter.members < TRACED_NODES].tolist():
            if (trace := chapter.tables.get(f"steps.{node}", np.empty(0))).size:
                samples = np.searchsorted(trace[0], iterations[within] - key.begun, side="right") - 1
                steps[node, within] = trace[1, samples]
    return None if np.isnan(steps).all() else steps, stride


def links_of(past: Past, size: int, every_link: Ints) -> Ints:
    """Rows of LINK_COLUMNS. `every_link` holds from · size + to for each, in order."""
    counts: Any = np.zeros((len(every_link), 3), np.int64)
    for chapter in past.chapters.values():
        own, far, messages, sent, delivered = chapter.links().T
        counts[np.searchsorted(every_link, own * size + far), :2] += np.column_stack([messages, sent])
        counts[np.searchsorted(every_link, far * size + own), 2] += delivered
    return np.column_stack([*np.divmod(every_link, size), counts])


def round_at(past: Past, starts: dict[Key, Clock], iteration: int) -> tuple[int, float]:
    """The round and the second at which the stages that ended by this iteration made their last whole one."""
    ended = [(starts[key], each) for key, each in past.chapters.items() if key.begun + each.iterations <= iteration]
    ended = [(start, each) for start, each in ended if each.iterations]
    rounds = max((start.rounds + each.opening_rounds + each.rounds for start, each in ended), default=0)
    return int(rounds), max((start.seconds + each.seconds for start, each in ended), default=0.0)
