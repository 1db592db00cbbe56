"""Turn a sweep's keywords or flags, and its file, into its cases and candidates."""

import itertools
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dsg_mpi.app.jobs.keywords import separate
from dsg_mpi.app.studies.prepared import PreparedInstance, declares_non_convex
from dsg_mpi.app.studies.sweep import Candidate, Case, Sweep
from dsg_mpi.core.errors import InputError, UnusedSetting
from dsg_mpi.core.options.experiment import SECTIONS
from dsg_mpi.core.options.fields import flag, require_known_keys
from dsg_mpi.core.options.references import is_code, split_settings, with_settings
from dsg_mpi.inputs.experiment_file import read_experiment
from dsg_mpi.inputs.files.toml import read_toml
from dsg_mpi.launch.signals import StopRequest
from dsg_mpi.methods.configuring import RUN_OPTIONS
from dsg_mpi.results.sweeps import grid
from dsg_mpi.results.sweeps.goal import COSTS, Goal, parse_best_by
from dsg_mpi.results.sweeps.grid import Step, Value
from dsg_mpi.results.tables import short_name
from dsg_mpi.runtime.setup.plan import Choice, find_method

# These apply if neither a flag nor the file sets them. Poor steps run to the limit, so it is lower than a run's.
DEFAULTS = {"method": "tracking,nids,auto", "engine": "local", "iterations": 20_000}
DEFAULT_TARGET = 1e-6
SAMPLED_METHODS = "dsgd@schedule=cosine,momentum-tracking@schedule=cosine,nids@schedule=cosine"
TRAINING_STEPS = "0.025..6.4"  # These are plain numbers, since a PyTorch model has no L.
NO_CHECKPOINTS = {"checkpoint": False, "checkpoint_every": None, "checkpoint_seconds": None}
OPTIONS = {name for section in SECTIONS.values() for name in section.names()} - set(RUN_OPTIONS)
OPTIONS |= {"costs", "impairments", "slow_node"}
UNSET = {name for section in SECTIONS.values() for name in section.names() if getattr(section, name) is None}
FIXED = ("method", "engine", "measure", "reference", "non_convex", "observer", *NO_CHECKPOINTS)
SHORTHANDS = {"steps": "step", "graphs": "graph", "seeds": "seed"}


def design(file: Path | None, keywords: Mapping[str, Any], request: StopRequest) -> Sweep:
    """Return the sweep to run. `keywords` are those of `run`, with `vary` and its shorthands, and override the file."""
    options = {key: value for key, value in keywords.items() if key not in ("vary", "best_by", *SHORTHANDS)}
    if asked := [name for name in NO_CHECKPOINTS if options.get(name)]:
        raise InputError(f"a sweep keeps finished runs, and no checkpoints. Leave out `{asked[0]}`.")
    in_file = read_toml(file) if file else {}
    best_by = in_file.pop("best_by", None)
    best_by = best_by if keywords.get("best_by") is None else keywords["best_by"]
    # Runs that all reach the same accuracy end much alike, so their last values are compared after a fixed length.
    by_last_value = best_by is not None and parse_best_by(best_by)[0] not in COSTS
    given = _axes(keywords, options)
    if (in_file | options | given).get("audit") or "audit" in _file_axes(in_file.get("vary", {})):
        raise InputError("--audit is for one run, and a sweep makes many. Audit the best setting with `dsg-mpi run`.")
    filed = {key: values for key, values in _file_axes(in_file.pop("vary", {})).items() if key not in options | given}
    axes = filed | given
    if fixed := axes.keys() & FIXED:
        raise InputError(
            f"{flag(fixed.pop())} is the same throughout a sweep, so it cannot be varied. Give it as an option."
        )
    if "graph" in axes and "graph_sequence" in options | axes:
        raise InputError("--graph-sequence stands in place of --graphs. Give only one of them.")

    seeds = axes.pop("seed", None)
    graph_first = sorted(axes, key=lambda key: key != "graph")
    varied = {key: grid.parse_values(key, axes.pop(key)) for key in graph_first if key in OPTIONS}
    grid.require_few(math.prod(map(len, varied.values())))
    cases = [
        _case(file, in_file, options, dict(zip(varied, names, strict=True)), varied, filed, by_last_value=by_last_value)
        for names in itertools.product(*varied.values())
    ]
    run = cases[0].experiment.run
    if len({bool(case.experiment.run.change_every) for case in cases}) > 1:
        raise InputError("the costs change in some of the cases and not in others. Sweep those apart.")
    if len({Goal.of(case.experiment.run).column for case in cases}) > 1:
        raise InputError("some of the cases stop at a tolerance and others do not. Sweep those apart.")
    if not (best_by or run.asks_accuracy or run.reference or (run.observer and (run.batch_size or run.non_convex))):
        raise InputError("with --tol 0 steps are compared by their last error, which --no-reference hides. Drop one.")

    usual_steps = TRAINING_STEPS if run.non_convex and run.batch_size and not run.lipschitz else grid.DEFAULT_STEPS
    steps = grid.parse_steps(_as_text(axes.pop("step", run.step or usual_steps)))
    candidates = _candidates(cases[0], steps, axes, request)
    if "step" in filed | _keyed(keywords.get("vary") or {}) and not any(each.takes_step for each in candidates):
        raise InputError("none of the methods takes a step from the grid. Leave `step` out of --vary.")
    seeds = (run.seed,) if seeds is None else grid.parse_seeds(_as_text(seeds), lone_number_counts=False)
    sweep = Sweep(cases, seeds, steps, candidates, best_by)
    grid.require_few(sweep.size)
    return sweep


def _axes(keywords: Mapping[str, Any], options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the values of each key that the keywords vary, through `vary` or a shorthand such as `steps`."""
    vary = keywords.get("vary") or {}
    if not isinstance(vary, Mapping):
        raise InputError("`vary` takes a dictionary of lists, as in vary={'packet_loss': [0, 0.1]}.")
    axes = _keyed(vary)
    for name, key in SHORTHANDS.items():
        if (values := keywords.get(name)) is not None:
            if key in axes:
                raise InputError(f"{key} is varied twice, by --{name} and by --vary. Leave one of them out.")
            # A lone value of `seeds`, as opposed to a list, may be a count.
            may_be_count = name == "seeds" and len(grid.listed(values)) == 1 and grid.listed(values)[0] is values
            axes[key] = grid.parse_seeds(str(values)) if may_be_count else values
    if both := axes.keys() & options.keys():
        raise InputError(f"{flag(both.pop())} is both set and varied. Leave one of them out.")
    return axes


def _file_axes(table: object) -> dict[str, Any]:
    """Return the values of each key in the file's table [vary]."""
    if not isinstance(table, dict):
        raise InputError("`vary` must be a table. Write a line [vary], and under it lines such as l2 = [0.01, 0.1].")
    axes: dict[str, Any] = {}
    for key, values in table.items():  # TOML reads METHOD.KEY as a table within the table.
        axes |= {f"{key}.{name}": v for name, v in values.items()} if isinstance(values, dict) else {key: values}
    return _keyed(axes)


def _keyed(axes: Mapping[str, Any]) -> dict[str, Any]:
    """Return the same values, with underscores for the hyphens in their keys."""
    return {str(key).strip().replace("-", "_"): values for key, values in axes.items()}


def _as_text(values: Any) -> str:
    return ",".join("default" if value is None else str(value) for value in grid.listed(values))


def _case(
    file: Path | None,
    in_file: Mapping[str, Any],
    options: Mapping[str, Any],
    names: dict[str, Value],
    varied: Mapping[str, Mapping[Value, Any]],
    filed: Mapping[str, Any],
    *,
    by_last_value: bool,
) -> Case:
    """Return the case with the named value of each varied option, and with a sweep's defaults filled in.

    `varied` holds each option's values by name, and `filed` holds the keys that the file varies.
    """
    # The text "none" means None, since a flag or a file has no other way to say that an option is off.
    chosen = {key: None if name == "none" and key in UNSET else varied[key][name] for key, name in names.items()}
    # What the file varies is read as part of the file, so that its paths start from there.
    held = {key: value for key, value in in_file.items() if key != "graph_sequence" or "graph" not in chosen}
    held |= {key: value for key, value in chosen.items() if key in filed}
    values, objects = separate({**options, **{key: value for key, value in chosen.items() if key not in filed}})
    given = held | values
    values |= NO_CHECKPOINTS
    defaults: dict[str, Any] = DEFAULTS
    if (run := read_experiment(file, values, held).run).batch_size:
        methods = "gt-saga" if run.asks_accuracy else SAMPLED_METHODS
        defaults = DEFAULTS | {"method": methods, "batch_size": run.batch_size}
        defaults |= {"epochs": run.epochs, "iterations": run.iterations} if run.epochs else {}
    if run.change_every:
        defaults = defaults | {"iterations": run.iterations}
    experiment = read_experiment(file, values | {key: v for key, v in defaults.items() if key not in given}, held)
    if run.non_convex is None and is_code(experiment.problem.problem) and declares_non_convex(experiment, objects):
        experiment = experiment.changed(non_convex=True)
    if experiment.run.non_convex and "tol" not in given:
        # Non-convex runs stop at different points, so the one that stops first need not be the best.
        experiment = experiment.changed(tol=0)
    measured = experiment.run.reference and experiment.run.observer
    if not (given.keys() & {"tol", "target_error"} or run.batch_size or run.change_every):
        if by_last_value:
            experiment = experiment.changed(tol=0)
        elif measured:
            experiment = experiment.changed(target_error=DEFAULT_TARGET)
    if not experiment.run.asks_accuracy and experiment.run.reference:
        experiment = experiment.changed(full_reference=True)  # Settings are then compared by their last error.
    graphs = [short_name(name) for name in experiment.network.graphs]
    graph = str(names.pop("graph", " + ".join(graphs)))
    return Case(graph, names, experiment, objects)


def _candidates(case: Case, steps: tuple[Step, ...], axes: Mapping[str, Any], request: StopRequest) -> list[Candidate]:
    """Return every method at every step and setting.

    `axes` holds the varied keys that are not options, so each must be a setting of some method.
    """
    candidates, used = [], set[str]()
    for method in case.experiment.run.method:
        choice = find_method(method, case.objects)
        keys = _offered(choice, axes)
        own_steps = grid.parse_steps(_as_text(axes[keys["step"]])) if "step" in keys else steps
        values = {name: grid.parse_values(key, axes[key]) for name, key in keys.items() if name != "step"}
        values = _accepted(case, method, own_steps[0], values, request)
        used |= {key for name, key in keys.items() if name in values or name == "step"}
        grid.require_few(math.prod(map(len, values.values())) * len(own_steps))
        for names in itertools.product(*values.values()):
            settings = dict(zip(values, names, strict=True))
            text = _with(method, {key: values[key][name] for key, name in settings.items()})
            for step in own_steps if choice.takes_step else (None,):
                candidates.append(Candidate(choice.label, text, choice.takes_step, step, settings))
    if len({each.label for each in candidates}) < len(case.experiment.run.method):
        raise InputError("two of the methods have the same `name` and settings. Give your own method another.")
    if unused := axes.keys() - used:
        key = unused.pop()
        labels = ", ".join(dict.fromkeys(each.label for each in candidates))
        cause = f"nothing uses '{key}': it is no option, and no setting that is left open in {labels}."
        try:
            require_known_keys([key], OPTIONS, "")
        except InputError as error:
            hint = str(error).rpartition(". ")[2]
        raise InputError(f"{cause} {hint if hint.endswith('?') else 'Correct it, or leave it out of --vary.'}")
    return candidates


def _offered(choice: Choice, axes: Mapping[str, Any]) -> dict[str, str]:
    """Return the varied key that supplies each setting to this method.

    METHOD.KEY takes precedence over KEY, and the method's own @KEY over both.
    """
    owners = ("", choice.method.name.replace("-", "_").lower())
    keys = {key.rpartition(".")[2]: key for owner in owners for key in axes if key.rpartition(".")[0].lower() == owner}
    taken = {*choice.settings, *([] if choice.takes_step else ["step"])}
    return {name: key for name, key in keys.items() if name.isidentifier() and name not in taken}


def _accepted(
    case: Case, method: str, step: Step, values: dict[str, dict[Value, Any]], request: StopRequest
) -> dict[str, dict[Value, Any]]:
    """Return those of the varied settings that the method has.

    Only configuring the method can tell, since its `configure` may read any setting.
    """
    while values:
        text = _with(method, {name: next(iter(each.values())) for name, each in values.items()})
        try:
            PreparedInstance(case.experiment.changed(method=[text], step=step), request, case.objects)
            break
        except UnusedSetting as error:
            if values.pop(error.key, None) is None:
                raise
    return values


def _with(method: str, settings: Mapping[str, Any]) -> str:
    """Return the method's name with these settings added."""
    name, own = split_settings(method)
    return with_settings(name, {**own, **settings})
