"""Set up every instance of a sweep before its first run: refuse what cannot work, and note what it was given."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from dsg_mpi.app.studies.sweep import Sweep
from dsg_mpi.core.errors import InputError
from dsg_mpi.core.options.fields import flag
from dsg_mpi.core.options.impairments import Impairments
from dsg_mpi.launch.signals import StopRequest
from dsg_mpi.runtime.checkpoints.fingerprint import differences

# Options that act on a run other than through its costs and its network, and what each needs in order to act.
ACTING = dict.fromkeys(["iterations", "tol", "target_error", "fuse", "optimum", "measure_every", "nodes", "slow_node"])
ACTING |= dict.fromkeys([*Impairments.names(), "impairments", "placement", "batch_size", "epochs", "crash", "join"])
ACTING |= {"stall_time": "stall", "difference_coding": "compress", "graph_period": "graph_sequence"}


def inspect_sweep(sweep: Sweep, request: StopRequest) -> tuple[list[str], dict[str, Any]]:
    """Return the notes, and what tells later whether the inputs have changed."""
    notes: list[str] = []
    instances = []
    for case in sweep.cases:
        for seed in sweep.seeds:
            bench = sweep.bench(case, seed, request)
            # Counts of rows and the like differ a little with the seed, and one set of them is enough.
            notes += [note for note in bench.notes if seed == sweep.seeds[0] or note.startswith("Warning")]
            for each in sweep.candidates:
                notes += [f"Warning: {text}" for text in bench.plan(each.method, step=each.step).warnings]
            instances.append(bench.identity())
    _refuse_idle_options(sweep, instances)
    notes += [
        f"{each.label} takes no step from the grid, so it runs once a seed{' and setting' * bool(each.settings)}."
        for each in sweep.candidates
        if not each.takes_step
    ]
    notes = [note for note in dict.fromkeys(notes) if "--step does not apply" not in note]
    return notes, {"instances": instances}


def _refuse_idle_options(sweep: Sweep, instances: Sequence[Mapping[str, Any]]) -> None:
    """Such as l2 where there is no data: all its values give the same costs on the same network."""
    for key in sweep.cases[0].options:
        if len({case.options[key] for case in sweep.cases}) == 1:
            continue
        if key in ACTING:
            needed = ACTING[key]
            if needed and not any(_sets(case.experiment.to_mapping(), needed) for case in sweep.cases):
                raise InputError(f"varying {key} does nothing without {flag(needed)}. Add that too.")
            continue
        alike = defaultdict(set)
        for index, case in enumerate(sweep.cases):
            others = case.graph, *(value for name, value in case.options.items() if name != key)
            alike[others].add(repr(instances[index * len(sweep.seeds) : (index + 1) * len(sweep.seeds)]))
        if all(len(found) == 1 for found in alike.values()):
            raise InputError(
                f"nothing uses '{key}' here: all its values give the same costs on the same network. "
                "Leave it out of --vary, or choose a problem or a graph that it applies to."
            )


def _sets(options: Mapping[str, Any], name: str) -> bool:
    return any(part.get(name) for part in (options, *options.get("node", ())))


def require_unchanged(stored: Mapping[str, Any], present: Mapping[str, Any]) -> None:
    """Both are as sweep.json holds them."""
    changes = [f"the list of {name}" for name in ("graphs", "cases", "seeds") if _differ(stored, present, "grid", name)]
    for old, new in zip(stored["experiments"].values(), present["experiments"].values(), strict=False):
        changes += [f"the option {flag(name)}" for name in old | new if old.get(name) != new.get(name)]
    changes += ["the grid of steps and settings"] * _differ(stored, present, "grid", "candidates")
    for old, new in zip(stored["inputs"]["instances"], present["inputs"]["instances"], strict=False):
        changes += differences(old, new)
    if changes:
        raise InputError(
            f"cannot resume: {changes[0]} has changed since the sweep began. "
            "Restore it, or start a new sweep in another folder."
        )


def _differ(stored: Mapping[str, Any], present: Mapping[str, Any], part: str, name: str) -> bool:
    return stored[part][name] != present[part][name]
