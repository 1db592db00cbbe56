"""Set up every instance of a sweep before its first run, to refuse what cannot work and to record the inputs."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from dsg_mpi.app.studies.sweep import Sweep
from dsg_mpi.core.errors import InputError
from dsg_mpi.core.options.fields import flag
from dsg_mpi.core.options.impairments import Impairments
from dsg_mpi.launch.signals import StopRequest
from dsg_mpi.runtime.checkpoints.fingerprint import differences

# These options affect a run without changing its costs or its network. Some have no effect unless the option
# that they map to is set too.
RUN_TIME_OPTIONS = dict.fromkeys(
    ["iterations", "tol", "target_error", "fuse", "optimum", "measure_every", "nodes", "slow_node"]
)
RUN_TIME_OPTIONS |= dict.fromkeys(
    [
        *Impairments.names(),
        "impairments",
        "placement",
        "batch_size",
        "epochs",
        "crash",
        "join",
        "change_every",
        "prediction",
    ]
)
RUN_TIME_OPTIONS |= {"stall_time": "stall", "difference_coding": "compress", "graph_period": "graph_sequence"}


def inspect_sweep(sweep: Sweep, request: StopRequest) -> tuple[list[str], dict[str, Any]]:
    """Return the notes of all set-ups, and fingerprints that show on resuming whether the inputs have changed."""
    notes: list[str] = []
    instances = []
    for case in sweep.cases:
        for seed in sweep.seeds:
            instance = sweep.prepare(case, seed, request)
            if sweep.best_by or sweep.options.change_every:
                sweep.goal.require_among(instance.figures())
            # Counts of rows and the like differ a little with the seed, and one set of them is enough.
            notes += [note for note in instance.notes if seed == sweep.seeds[0] or note.startswith("Warning")]
            for each in sweep.candidates:
                notes += [f"Warning: {text}" for text in instance.plan(each.method, step=each.step).warnings]
            instances.append(instance.identity())
    _refuse_unused_options(sweep, instances)
    notes += [
        f"{each.label} takes no step from the grid, so it runs once a seed{' and setting' if each.settings else ''}."
        for each in sweep.candidates
        if not each.takes_step
    ]
    notes = [note for note in dict.fromkeys(notes) if "--step does not apply" not in note]
    return notes, {"instances": instances}


def _refuse_unused_options(sweep: Sweep, instances: Sequence[Mapping[str, Any]]) -> None:
    """Raise if a varied option has no effect, as l2 has none on a problem without data."""
    for key in sweep.cases[0].options:
        if len({case.options[key] for case in sweep.cases}) == 1:
            continue
        if key in RUN_TIME_OPTIONS:
            needed = RUN_TIME_OPTIONS[key]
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
    """Return whether the option is set, either for the whole network or for a single node."""
    return any(part.get(name) for part in (options, *options.get("node", ())))


def require_unchanged(stored: Mapping[str, Any], present: Mapping[str, Any]) -> None:
    """Raise if the sweep differs from the stored one. Both are given as sweep.json holds them."""
    changes = [f"the list of {name}" for name in ("graphs", "cases", "seeds") if _differ(stored, present, "grid", name)]
    for old, new in zip(stored["experiments"].values(), present["experiments"].values(), strict=False):
        changes += [f"the option {flag(name)}" for name in old | new if old.get(name) != new.get(name)]
    if _differ(stored, present, "grid", "candidates"):
        changes.append("the grid of steps and settings")
    for old, new in zip(stored["inputs"]["instances"], present["inputs"]["instances"], strict=False):
        changes += differences(old, new)
    if changes:
        raise InputError(
            f"cannot resume: {changes[0]} has changed since the sweep began. "
            "Restore it, or start a new sweep in another folder."
        )


def _differ(stored: Mapping[str, Any], present: Mapping[str, Any], part: str, name: str) -> bool:
    return stored[part][name] != present[part][name]
