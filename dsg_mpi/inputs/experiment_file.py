"""Experiments as TOML files."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dsg_mpi.core.errors import InputError, require_format
from dsg_mpi.core.options.experiment import Experiment, is_linear_without_l2, is_model_regression, overridden
from dsg_mpi.core.options.fields import several, text
from dsg_mpi.core.options.problem import ProblemOptions
from dsg_mpi.core.options.references import is_code, is_object, split_settings, with_settings
from dsg_mpi.core.options.run import method_list

FORMAT = 1


def read_experiment(
    path: Path | None, overrides: Mapping[str, Any], held: Mapping[str, Any] | None = None
) -> Experiment:
    """Return the experiment in a file, with `overrides` applied.

    `held` gives the file's settings if they were read earlier. Paths in the settings are relative to the file, and
    those in `overrides` to the working folder.
    """
    values: dict[str, Any] = {}
    if path:
        from dsg_mpi.inputs.files.toml import read_toml

        values = read_toml(path) if held is None else dict(held)
        if values.keys() >= {"format", "check_gradient", "placement"}:
            values = upgraded(values)
            # Earlier releases chose the columns of such files in a way that sent hashes of their cells.
            if "{rank}" in str(values.get("data")) and (known := _known_categories(path.with_name("model.json"))):
                values["known_categories"] = known
        values.setdefault("seed_costs", "seed" in values)
        # The format may have been typed by hand, as "1".
        require_format(path, str(values.pop("format", FORMAT)).strip(), str(FORMAT))
    try:
        merged = overridden(_anchored(values, path.parent if path else Path()), _anchored(overrides, Path()))
        experiment = Experiment.from_mapping(merged)
        if values.get("known_categories") and not _reads_alike(experiment.problem, ProblemOptions.from_mapping(values)):
            return experiment.changed(known_categories=())
        return experiment
    except InputError as error:
        if path and not _fails_alike(overrides, error):
            raise InputError(f"{path}: {error}") from None
        raise


def upgraded(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Return a stored run's options, adding those that its release lacked with values that keep its behaviour."""
    earlier = {"seed_costs": False, "full_reference": bool(stored.get("reference", True))}
    if is_model_regression(stored):
        earlier["scale_labels"] = False
    if is_linear_without_l2(stored):
        earlier["reference_levels"] = False
    return earlier | dict(stored)


def _known_categories(model_file: Path) -> list[str]:
    """Return the label and the columns of categories in a model that an earlier release stored, or else nothing."""
    try:
        model = json.loads(model_file.read_text(encoding="utf-8"))
        names = [column["name"] for column in model["columns"] if column["categories"] is not None]
        return [model["label"], *names] if model["columns"] and not model.get("chosen_from_counts") else []
    except (OSError, ValueError, KeyError, TypeError):
        return []


def _reads_alike(one: ProblemOptions, other: ProblemOptions) -> bool:
    """Return whether two sets of options ask for the same columns of the same files."""
    return all(getattr(one, name) == getattr(other, name) for name in ("data", "label", "drop", "missing"))


def _fails_alike(overrides: Mapping[str, Any], error: InputError) -> bool:
    """Return whether the overrides alone raise this error, in which case the file is not to blame."""
    try:
        Experiment.from_mapping(overrides)
    except InputError as other:
        return str(other) == str(error)
    return False


def stored_experiment(folder: Path) -> Path:
    """Return the path of the experiment file in a results folder."""
    if not (path := folder / "experiment.toml").is_file():
        raise InputError(f"{folder} holds no experiment.toml. Give the folder that a run's --out named.")
    return path


def experiment_toml(options: Mapping[str, Any]) -> str:
    import tomli_w

    return tomli_w.dumps({"format": FORMAT, **options})


def _anchored(values: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Make paths absolute, so that the stored experiment reruns from anywhere."""

    def absolute(name: str) -> str:
        return name if is_object(name) else os.path.abspath(folder / os.path.expanduser(name))

    def share_or_file(name: str) -> str:
        try:
            return str(float(name))
        except ValueError:
            return absolute(name)

    def name_or_file(name: str) -> str:
        if not os.path.isfile(absolute(name)):
            return name
        # A built-in name wins over a file that happens to share it; write ./ring for the file.
        from dsg_mpi.graphs.build import is_family
        from dsg_mpi.graphs.weights import RULES

        return name if is_family(name) or name.lower() in RULES else absolute(name)

    def code(name: str) -> str:
        bare, settings = split_settings(name)
        source, _, attribute = bare.rpartition(":")
        is_file = is_code(bare) and source.endswith(".py")
        return with_settings(f"{absolute(source)}:{attribute}", settings) if is_file else name

    single = {"data": absolute, "start": absolute, "graph": name_or_file, "weights": name_or_file, "problem": code}
    single |= {"optimum": absolute, "test": share_or_file, "model": code}
    listed = {"graph_sequence": name_or_file, "method": code, "measure": code}
    result = dict(values)
    for key, anchor in (single | listed).items():
        try:
            if key in values and key in listed:
                result[key] = [
                    anchor(name) for name in (method_list if key == "method" else several(text))(values[key])
                ]
            elif key == "data" and isinstance(values.get(key), list | tuple):
                result[key] = [anchor(text(name)) for name in values[key]]
            elif key in values:
                result[key] = anchor(text(values[key]))
        except ValueError:
            continue  # The option's own check reports it.
    return result
