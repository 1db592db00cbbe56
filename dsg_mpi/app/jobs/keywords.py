"""From Python's keyword arguments to an experiment, and the objects that it refers to."""

import dataclasses
import numbers
import os
import sys
from collections.abc import Collection, Mapping, Sized
from contextlib import suppress
from pathlib import Path
from typing import Any

from dsg_mpi.app.keywords import RunKeywords
from dsg_mpi.core.errors import InputError
from dsg_mpi.core.options.experiment import Experiment, overridden
from dsg_mpi.core.options.fields import integer, require_known_keys
from dsg_mpi.core.options.impairments import Impairments
from dsg_mpi.core.options.references import Objects, is_code, reference, split_settings, with_settings
from dsg_mpi.core.options.run import method_list
from dsg_mpi.core.options.types import LaunchOptions
from dsg_mpi.inputs.experiment_file import read_experiment, stored_experiment, upgraded
from dsg_mpi.methods.base import MethodChoice
from dsg_mpi.methods.configuring import settings_of
from dsg_mpi.runtime.job.model import Callback, Job
from dsg_mpi.runtime.setup.plan import require_method

MAY_BE_OBJECTS = ("graph", "weights", "data", "test", "start", "optimum")


def describe(file: Path | None, keywords: Mapping[str, Any], resumed: Path | None = None) -> tuple[Experiment, Objects]:
    """The keywords override the file, as flags do. Both override the options stored in the `resumed` folder."""
    values, objects = separate(keywords)
    if resumed is None:
        return read_experiment(file, values), objects
    stored = stored_experiment(resumed)
    return read_experiment(file or stored, values, _over_stored(file, stored) if file else None), objects


def _over_stored(file: Path, stored: Path) -> dict[str, Any]:
    from dsg_mpi.inputs.files.toml import read_toml

    given = read_toml(file)
    # As overrides, these two would add to the stored [[node]] tables, and change how the costs are seeded.
    replacing = {key: value for key, value in given.items() if key not in ("node", "seed")}
    return overridden(upgraded(read_toml(stored)), replacing) | given


def launch_options(keywords: Mapping[str, Any]) -> dict[str, Any]:
    options = {name: keywords[name] for name in LaunchOptions.__annotations__ if keywords.get(name)}
    return options | ({"hostfile": Path(options["hostfile"])} if "hostfile" in options else {})


def separate(keywords: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the options as a file could hold them, and the objects that were taken out of them."""
    require_known_keys(keywords, [*RunKeywords.__annotations__, "out", "progress"], "dsg-mpi")
    values = {key: value for key, value in keywords.items() if key not in LaunchOptions.__annotations__}
    objects: dict[str, Any] = {}

    def refer(name: str, thing: object) -> str:
        taken = sum(key == reference(name) or key.startswith(reference(f"{name}#")) for key in objects)
        objects[key := reference(f"{name}#{taken + 1}" if taken else name)] = thing
        return key

    files = _listed_files(values.get("data"))
    values |= files
    for name in MAY_BE_OBJECTS:
        value = None if name in files else values.get(name)
        if not (value is None or isinstance(value, str | os.PathLike) or _is_share(name, value)):
            values[name] = refer(name, value)
    if callable(model := _from_main(values.get("model"))):
        values["model"] = refer("model", model)
    if (costs := values.pop("costs", None)) is not None:
        _add_costs(values, costs)
        values["problem"] = refer("costs", costs)
    elif callable(values.get("problem")):
        raise InputError("`problem` takes a name. Pass your own function or class as `costs`.")
    if isinstance(values.get("method"), str) and "," in values["method"]:
        with suppress(ValueError):  # The option's own check reports it.
            values["method"] = method_list(values["method"])
    if "method" in values:
        values["method"] = [
            with_settings(
                each.method if isinstance(each.method, str) else refer(each.method.name, each.method), each.settings
            )
            for each in _methods(values["method"])
        ]
    if "measure" in values and not isinstance(values["measure"], str):
        values["measure"] = [
            refer(getattr(each, "__name__", type(each).__name__).strip("<>"), each) if callable(each) else each
            for each in map(_from_main, _listed(values["measure"]))
        ]
    if "slow_node" in values:
        values["node"] = [*_listed(values.get("node", [])), *_listed(values.pop("slow_node"))]
    return _impairments(values.pop("impairments", None)) | values, objects


def _listed_files(data: object) -> dict[str, Any]:
    """Return the options that stand for a list or a dictionary of data files, which can be stored. Otherwise none."""
    files = list(data.values()) if isinstance(data, Mapping) else data
    if not (isinstance(files, list | tuple) and files and all(isinstance(file, str | os.PathLike) for file in files)):
        return {}
    return {"data": list(files)} | ({"site_names": list(map(str, data))} if isinstance(data, Mapping) else {})


def _is_share(name: str, value: object) -> bool:
    return name == "test" and isinstance(value, numbers.Real)


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _add_costs(values: dict[str, Any], costs: Any) -> None:
    for name in ("problem", "data"):
        if values.get(name) is not None:
            raise InputError(f"`costs` stands in place of `{name}`. Give only one of them.")
    if callable(costs):
        return
    if not isinstance(costs, Sized) or not hasattr(costs, "__getitem__"):
        raise InputError(f"`costs` is a {type(costs).__name__}. Give a list, or a function of (rank, size).")
    if not len(costs):
        raise InputError("there are no costs. Give one for each node.")
    if values.get("nodes") not in (None, len(costs)):
        raise InputError(f"`nodes` is {values['nodes']}, but there are {len(costs)} costs. Leave `nodes` out.")
    values["nodes"] = len(costs)


def _from_main(name: Any) -> Any:
    """Resolve a name in `__main__` to its object, since other processes cannot import a notebook or a script."""
    if isinstance(name, str) and name.startswith("__main__:"):
        return getattr(sys.modules["__main__"], name.partition(":")[2], name)
    return name


def _methods(given: Any) -> list[MethodChoice]:
    choices = []
    for method in _listed(given):
        settings: Mapping[str, object] = {}
        if isinstance(method, MethodChoice):
            method, settings = method.method, method.settings
        elif isinstance(method, str) and method.startswith("__main__:"):
            name, settings = split_settings(method)
            method = _from_main(name)
        choices.append(MethodChoice(method if isinstance(method, str) else require_method(method), settings))
    # Instances of one class are told apart by the settings in which they differ.
    instances = [choice.method for choice in choices if not isinstance(choice.method, str | type)]
    for index, choice in enumerate(choices):
        if alike := [settings_of(other) for other in instances if type(other) is type(choice.method)]:
            own = settings_of(choice.method).items()
            differing = {key: value for key, value in own if any(other.get(key) != value for other in alike)}
            choices[index] = MethodChoice(choice.method, differing)
    return choices


def _impairments(given: object) -> dict[str, Any]:
    if given is None:
        return {}
    if not isinstance(given, Impairments):
        raise InputError(f"`impairments` is a {type(given).__name__}. Give a dsg_mpi.Impairments.")
    fields = dataclasses.fields(given)
    return {each.name: value for each in fields if (value := getattr(given, each.name)) != each.default}


def with_callback(job: Job, function: object, every: object) -> Job:
    """Return the job with a callback, which is a function or FILE.py:NAME, if one is given."""
    if function is None:
        if every is not None:
            raise InputError("--callback-every does nothing without a callback. Give one, or leave it out.")
        return job
    try:
        interval = integer(1)(1 if every is None else every)
    except ValueError as expected:
        raise InputError(f"--callback-every must be {expected}, not {every!r}.") from None
    if callable(function):
        name = reference("callback")
        return job._replace(objects={**job.objects, name: function}, callback=Callback(name, interval))
    if not (isinstance(function, str) and is_code(function)):
        raise InputError(f"the callback must be a function of one argument, or FILE.py:NAME, not {function!r}.")
    return job._replace(callback=Callback(function, interval))


def one_method_job(fixed: Mapping[str, Any], options: Mapping[str, Any], known: Collection[str]) -> Job:
    """Return the job of `solve`, `simulate` or `Solver`, whose own arguments are `fixed`."""
    if "audit" in options:
        raise InputError("`audit` must start the ranks itself. Pass your costs to dsg_mpi.run, with audit=True.")
    require_known_keys(options, [*known, "graph"], "dsg-mpi")
    if fixed["graph"] is None:
        raise InputError("the graph is a NoneType. Give a networkx graph, a family's name or a file.")
    job = Job(*describe(None, {**options, **fixed}))
    if len(job.experiment.run.method) > 1:
        raise InputError("this function runs one method. Use dsg_mpi.run to compare several.")
    return job
