"""Data as arrays: a matrix X, dense or sparse, and labels y."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dsg_mpi.core.errors import InputError
from dsg_mpi.inputs.data.allreduce import Summaries
from dsg_mpi.inputs.data.dataset import Dataset, Part
from dsg_mpi.inputs.data.formats import open_arrays
from dsg_mpi.inputs.data.holdout import hold_out
from dsg_mpi.inputs.data.levels import Values
from dsg_mpi.inputs.data.shard import DataOptions, NumberedNames, Schema, Source
from dsg_mpi.inputs.data.stored_arrays import texts
from dsg_mpi.inputs.files import npz
from dsg_mpi.inputs.files.column import Coded
from dsg_mpi.inputs.files.messages import counted, listed, quoted


def read_array_data(sources: list[Source], options: DataOptions, source: str, summaries: Summaries) -> Dataset:
    """Read sources of the arrays family, and check that all have the same features. `source` names them in messages."""
    files: list[tuple[Part, str, list[str] | None]] = []

    schemas: list[tuple[Path, str, Schema]] = []

    def read(source: Source) -> list[str]:
        stored = open_arrays(source, options)
        if stored.labels is None:
            raise InputError(stored.if_unlabelled)
        path, features, width = stored.path, stored.features, stored.features.shape[1]
        if isinstance(features, np.ndarray):
            features = npz.finite_floats(path, "X", features)
        part = Part(path, features, _labels(path, stored.labels, options))
        schema = Schema(0, stored.names or NumberedNames(range(width)), width, label_type=stored.label_type)
        schema.label_matching = "exact" if isinstance(part.labels, Coded) else "number"
        if stored.unit is not None:
            schema.scale = np.full(width, stored.unit)
        files.append((part, _describe(part, stored.unit), stored.names))
        schemas.append((path, files[-1][1], schema))
        if stored.site_rows:
            return [*stored.notes, f"{path}: joined the rows of its {counted(len(stored.site_rows), 'site')}"]
        return stored.notes

    notes = summaries.notes(sources, read)
    first_path, description, schema = summaries.of_first(schemas, lambda own: own)
    names = schema.feature_names if isinstance(schema.feature_names, list) else None
    data = Dataset([part for part, _, _ in files], replace(schema, notes=list(notes)), "y")

    def conform(file: tuple[Part, str, list[str] | None]) -> tuple[Any, int]:
        part, own_description, own = file
        if own_description != description:
            raise InputError(
                f"{part.path} has {own_description}, but {first_path} has {description}. "
                "Save all nodes' files in the same way."
            )
        if own != names:
            if own is None or names is None or sorted(own) != sorted(set(names)):
                odd = listed(map(quoted, sorted(set(own or []) ^ set(names or []))))
                raise InputError(
                    f"{part.path} and {first_path} differ in feature_names ({odd}). Save the same in both."
                )
            position = {name: j for j, name in enumerate(own)}
            part.features = part.features[:, [position[name] for name in names]]
        hold_out(data, part, options)
        return part.features.sum(axis=0) if isinstance(part.features, np.ndarray) else np.nan, part.features.shape[0]

    with np.errstate(over="ignore", invalid="ignore"):
        sums, rows = summaries.merge(files, conform, lambda a, b: (a[0] + b[0], a[1] + b[1]))
    data.schema.fill = sums / rows if np.isfinite(sums).all() else None
    return data


def _describe(part: Part, unit: float | None) -> str:
    """Return a phrase for the layout of a part. Parts that can be used together have the same phrase."""
    layout = "pixel" if unit else "dense feature" if isinstance(part.features, np.ndarray) else "sparse feature"
    labels = "text" if isinstance(part.labels, Coded) else "numeric"
    return f"{counted(part.features.shape[1], layout)} and {labels} labels"


def _labels(path: Path, labels: Any, options: DataOptions) -> Values:
    """Return the labels as numbers, or as coded text if they are the names of classes."""
    if labels.dtype.kind not in "US" or options.task == "regression":
        return npz.finite_floats(path, "y", labels)
    words = texts(labels)
    if "" in words:
        raise InputError(f"{path}: y[{words.index('')}] is missing. Give it a label, or remove the row.")
    return Coded.of(words)
