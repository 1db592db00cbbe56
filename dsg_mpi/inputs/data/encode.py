"""Encode and scale new rows as the training rows were, and turn scores back into the data's own labels."""

from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.errors import InputError
from dsg_mpi.inputs.data import memory
from dsg_mpi.inputs.data.columns import Heading
from dsg_mpi.inputs.data.dataset import Surprise, Surprises, surprise_notes
from dsg_mpi.inputs.data.decimal_mark import decide_mark, gather_evidence
from dsg_mpi.inputs.data.durations import convert_durations
from dsg_mpi.inputs.data.features import column_values, encode_features
from dsg_mpi.inputs.data.formats import WORKBOOK, format_of, open_arrays, open_table
from dsg_mpi.inputs.data.levels import Values, insert_missing
from dsg_mpi.inputs.data.libsvm import read_new_libsvm
from dsg_mpi.inputs.data.profile import profile_column, quotable
from dsg_mpi.inputs.data.scaling import scale_and_add_intercept
from dsg_mpi.inputs.data.shard import DataOptions, NumberedNames, Schema, Source, SourceColumn
from dsg_mpi.inputs.data.stored_arrays import StoredArrays, texts
from dsg_mpi.inputs.data.targets import encode_targets
from dsg_mpi.inputs.files import npz
from dsg_mpi.inputs.files.column import Cells, Coded, Column, NumberColumn, TextColumn
from dsg_mpi.inputs.files.grid import Grid
from dsg_mpi.inputs.files.messages import counted, listed, quoted
from dsg_mpi.inputs.files.numbers import Mark
from dsg_mpi.inputs.files.stream import within_memory
from dsg_mpi.inputs.files.table import Table, check_width
from dsg_mpi.inputs.files.text import folded, plain_cell


class Encoded(NamedTuple):
    features: Any  # as in a Shard, with one row for each row of the source
    targets: Floats | None  # None if the source has no labels; see `encode_targets`
    notes: list[str]


def encode(schema: Schema, source: Source, options: DataOptions | None = None) -> Encoded:
    """Encode a source, or features without labels. Only the options that say how to read a file are used."""
    options = options or DataOptions(schema.task)
    path = memory.name_of(source)
    with within_memory(path):
        rows = _NewRows(schema, path)
        format = format_of(source, options)
        if format.family == "table":
            options = replace(options, sheet=options.sheet if format is WORKBOOK else None)
            features, labels = rows.of_table_source(source, options)
        elif format.family == "arrays":
            features, labels = rows.of_arrays(open_arrays(source, options, training=False))
        else:
            part = read_new_libsvm(path, options, schema, rows.notes)
            features, labels = rows.of_arrays(StoredArrays(path, part.features, np.asarray(part.labels), ""))
        targets = None if labels is None else encode_targets(schema, labels, rows.surprises)
        notes = rows.notes + surprise_notes(str(path), rows.surprises)
        return Encoded(scale_and_add_intercept(features, schema), targets, notes)


def predictions(schema: Schema, scores: Floats) -> np.ndarray[Any, Any]:
    """Return a label or a value for each row of scores, whose shape is (rows,) or (rows, classes)."""
    scores = np.asarray(scores, dtype=np.float64)
    if schema.task == "regression":
        return scores.ravel()
    chosen = scores.argmax(axis=-1) if schema.task == "multiclass" else (scores.ravel() > 0).astype(np.int64)
    classes = np.array([False, True] if schema.label_type == "boolean" else schema.classes)
    if schema.label_type in ("integer", "float"):
        classes = classes.astype(np.float64).astype(np.int64 if schema.label_type == "integer" else np.float64)
    return classes[chosen]


class _NewRows:
    """Turns one source into unscaled features and labels, and collects the notes and surprises."""

    def __init__(self, schema: Schema, path: Path) -> None:
        self.schema, self.path = schema, path
        self.notes: list[str] = []
        self.surprises: Surprises = Counter()

    def of_table_source(self, source: Source, options: DataOptions) -> tuple[Any, Values | None]:
        known = {folded(name) for column in self.schema.columns for name in column.categories or []}
        table = open_table(source, options, known | set(map(folded, self.schema.labels)))
        self.notes += table.grid.notes
        paired = memory.is_pair(source)
        return self.of_table(table, options.decimal if memory.is_file(source) else None, paired=paired)

    def of_arrays(self, stored: StoredArrays) -> tuple[Any, Values | None]:
        schema, features = self.schema, stored.features
        self.notes += stored.notes
        by_name = stored.names is not None and isinstance(schema.feature_names, list)
        if schema.family == "table" or (by_name and isinstance(features, np.ndarray)):
            return self.of_table(self._as_table(stored), ".", paired=stored.labels is not None)
        if by_name:
            heading = Heading(self.path, stored.names or [], True, False)
            features = features[:, self._by_name(heading, list(schema.feature_names))]
        if features.shape[1] != len(schema.feature_names):
            raise InputError(
                f"{self.path} has {counted(features.shape[1], 'feature')}, but the training data had "
                f"{len(schema.feature_names):,}. Give X as (rows, {len(schema.feature_names)})."
            )
        if isinstance(features, np.ndarray):
            features = npz.finite_floats(self.path, "X", self._filled(features))
        if stored.labels is None:
            return features, None
        if stored.labels.dtype.kind in "US" and schema.task != "regression":
            words = Coded.of(texts(stored.labels))
            return features, Coded([word or None for word in words.values], words.codes)
        labels = npz.as_floats(self.path, "y", stored.labels)
        npz.finite_floats(self.path, "y", np.where(np.isnan(labels), 0, labels))
        return features, labels

    def _filled(self, features: Any) -> Floats:
        """Return the features with the training mean in place of each NaN."""
        features = npz.as_floats(self.path, "X", features)
        gaps = np.isnan(features)
        if self.schema.fill is None or not gaps.any():
            return features
        for j in np.flatnonzero(counts := gaps.sum(axis=0)).tolist():
            self.surprises[Surprise.GAP, self.schema.feature_names[j]] += int(counts[j])
        return np.where(gaps, self.schema.fill, features)

    def _as_table(self, stored: StoredArrays) -> Table:
        def column(values: Any) -> Column:
            if values.dtype.kind in "US":
                return TextColumn([Cells(list(map(plain_cell, texts(values))))])
            return NumberColumn(npz.as_floats(self.path, "X", values))

        count, width = stored.features.shape
        check_width(self.path, width)
        dense = stored.features if isinstance(stored.features, np.ndarray) else stored.features.toarray()
        labels = [] if stored.labels is None else [stored.labels]
        names = (stored.names or [""] * width) + [""] * len(labels)
        columns = list(map(column, [*dense.T, *labels]))
        return Table(Grid(self.path, "", iter(()), []), names, bool(stored.names), np.arange(1, count + 1), columns)

    def of_table(self, table: Table, mark: Mark | None, *, paired: bool) -> tuple[Any, Values | None]:
        """Return a table's features and labels. If `paired`, its last column is the y of a pair (X, y)."""
        schema = self.schema if self.schema.family == "table" else _as_if_from_table(self.schema, self.path)
        positions, label = self._match(schema, Heading.of(table), paired)
        wanted = list(zip(positions, schema.columns, strict=True))
        if label is not None:
            classes = None if schema.task == "regression" else schema.labels
            wanted.append((label, SourceColumn(schema.label, classes, schema.label_matching)))
        for j, column in wanted:
            convert_durations(table, j, column.name, schema.duration_units.get(column.name), self.notes)
        numeric = [j for j, column in wanted if column.matching == "number" and j not in table.categorical]
        mark = mark or self._decimal_mark(table, numeric)
        values = [_values(table, j, column, mark) for j, column in wanted]
        # Training skips empty rows, but here every row needs a prediction.
        gaps = np.searchsorted(table.lines, table.grid.empty_rows)
        values = [insert_missing(own, gaps) for own in values] if len(gaps) else values
        count = len(table.lines) + len(gaps)
        features = encode_features(self.path, schema, values[: len(positions)], count, self.surprises)
        return npz.finite_floats(self.path, "X", features), None if label is None else values[-1]

    def _decimal_mark(self, table: Table, columns: list[int]) -> Mark:
        evidence = gather_evidence(table, columns)
        in_doubt = {"?.", "?,"} & set(evidence) and not {".", ","} & set(evidence)
        return self.schema.decimal if in_doubt and self.schema.decimal else decide_mark(evidence, set(), self.notes)

    def _match(self, schema: Schema, heading: Heading, paired: bool) -> tuple[list[int], int | None]:
        """Return the indices of the schema's columns and of the label.

        Columns are matched by name. They are matched by position only if the file or the training data has no names.
        """
        needed = [column.name for column in schema.columns]
        count = len(heading.names) - paired
        heading = replace(heading, names=heading.names[:count])
        *found, label = heading.positions([*needed, schema.label])
        if heading.has_header and (schema.has_header or None not in found):
            return self._by_name(heading, needed), count if paired else label
        unlabelled = [name for name in schema.heading if name != schema.label]
        own = [j for j in range(heading.has_index, count) if not (heading.has_header and j == label)]
        # An extra column of unknown name could be anything, so it is not taken for the labels of arrays.
        whole = not paired and (not heading.has_header or self.schema.family == "table")
        layouts = [schema.heading, unlabelled, needed] if whole else [unlabelled, needed]
        for layout in layouts:
            if len(layout) == len(own):
                position = dict(zip(layout, own, strict=True))
                if heading.has_header or schema.has_header:
                    self.notes.append(
                        f"{self.path}: its columns are taken to be, in order, {listed(map(quoted, layout))}"
                    )
                label = position.get(schema.label, label if heading.has_header else None)
                return [position[name] for name in needed], count if paired else label
        raise InputError(
            f"{self.path} has {counted(len(own), 'column')}, which cannot be matched by name. "
            f"Give the {len(unlabelled):,} of the training data in their order: {listed(map(quoted, unlabelled))}."
        )

    def _by_name(self, heading: Heading, names: list[str]) -> list[int]:
        found = heading.positions(names)
        if absent := [name for name, j in zip(names, found, strict=True) if j is None]:
            raise InputError(
                f"{self.path} has no column {listed(map(quoted, absent))}, which the model was trained on. "
                f"Add or rename it; the columns are {listed(map(quoted, heading.names), 40)}."
            )
        return [j for j in found if j is not None]


def _as_if_from_table(schema: Schema, path: Path) -> Schema:
    """Return the schema of a model that was trained on arrays, with a table column for each feature."""
    check_width(path, len(schema.feature_names))
    names = list(schema.feature_names)
    return replace(
        schema,
        columns=[SourceColumn(name) for name in names],
        heading=[*names, schema.label],
        has_header=not isinstance(schema.feature_names, NumberedNames),
        fill=np.full(len(names), np.nan) if schema.fill is None else schema.fill,
    )


def _values(table: Table, j: int, column: SourceColumn, mark: Mark) -> Values:
    """Return column j as categories or as numbers, whichever it was in training."""
    numbers = table.columns[j].numbers(mark)
    if column.categories is not None:
        return column_values(table.columns[j], numbers, column.matching, column.categories)
    profile = profile_column(table, j, numbers)
    if fault := profile.first_word or profile.first_infinity:
        place, cell = quotable(fault)
        raise InputError(
            f"{place}: {quoted(cell)} in column {quoted(column.name)} is not a finite number, as "
            "those of the training data were. Correct it, or leave the cell empty to mark it as missing."
        )
    return numbers
