"""Labels as the numbers that a cost expects."""

import numpy as np

from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.errors import InputError
from dsg_mpi.core.limits import MAX_CLASSES
from dsg_mpi.inputs.data.allreduce import Summaries
from dsg_mpi.inputs.data.dataset import Dataset, Surprise, Surprises
from dsg_mpi.inputs.data.levels import GAP, UNSEEN, Levels, Values, as_coded, level_codes, merge_tallies, tally
from dsg_mpi.inputs.data.shard import DataOptions, Schema
from dsg_mpi.inputs.files.column import Coded
from dsg_mpi.inputs.files.messages import listed, quoted

FEW_CLASSES = 20  # A label with more values, nearly all rare, is a measurement or an identifier.


def choose_classes(data: Dataset, source: str, options: DataOptions, summaries: Summaries) -> None:
    """Put the classes and their type into the schema, and what was found into its notes."""
    schema, task = data.schema, data.schema.task
    if task == "regression":
        schema.label_type = "float"
        return
    counts = summaries.merge(
        data.parts,
        lambda part: tally(part.labels, MAX_CLASSES),
        lambda earlier, later: merge_tallies(earlier, later, MAX_CLASSES),
    )
    classes = Levels(counts, schema.label_matching)
    size = len(classes.names)
    subject = f"{source}: {data.label}"
    if size == 1:
        raise InputError(
            f"{subject} has only one class, {quoted(classes.names[0])}. Classification needs two or more: "
            "check the rows, or pick another column of a table with --label."
        )
    if len(counts) > MAX_CLASSES or (size > FEW_CLASSES and 2 * size > sum(classes.counts)):
        how_many = f"more than {MAX_CLASSES:,}" if len(counts) > MAX_CLASSES else str(size)
        raise InputError(
            f"{subject} has {how_many} different values, too many to be classes. "
            "Use --problem ridge for a measured quantity, or pick another column of a table with --label."
        )
    if options.positive:
        _choose_positive(data, classes, options.positive, subject)
        return
    if task == "binary" and size > 2:
        raise InputError(
            f"{subject} has {size} classes, {classes.describe()}, and this problem needs two. Correct any "
            "stray value, name the positive ones with --positive, use --problem softmax, or pick another column of "
            "a table with --label."
        )
    positive = f"; {quoted(classes.names[1])} is the positive one" if task == "binary" else ""
    schema.notes += [f"{size} classes: {classes.describe()}{positive}", *classes.notes(data.label)]
    schema.classes = classes.names
    if schema.label_matching != "number":
        words = set(classes.names) == {"False", "True"} and schema.label_type == "boolean"
        schema.label_type = "boolean" if words else "text"
    elif not all(float(name).is_integer() and abs(float(name)) < 2**63 for name in classes.names):
        schema.label_type = "text" if schema.label_type == "text" else "float"
    elif schema.label_type is None or (schema.label_type == "boolean" and classes.names != ["0", "1"]):
        schema.label_type = "integer"


def _choose_positive(data: Dataset, levels: Levels, wanted: tuple[str, ...], subject: str) -> None:
    """Make the classes 0 and 1, where 1 stands for the wanted labels and 0 for all others."""
    schema = data.schema
    if schema.label_type == "boolean":  # False and True may also be written as 0 and 1.
        false, true = ("0", "1") if schema.label_matching == "number" else ("False", "True")
        wanted = tuple({"false": false, "0": false, "true": true, "1": true}.get(name.lower(), name) for name in wanted)
    codes = level_codes(levels.names, schema.label_matching, Coded.of(list(wanted))).tolist()
    chosen = set(codes) - {UNSEEN}
    if len(chosen) in (0, len(levels.names)):
        raise InputError(
            f"{subject} has the classes {levels.describe()}, and --positive names {'all' if chosen else 'none'} of "
            "them. Name some, but not all."
        )
    absent = [name for name, code in zip(wanted, codes, strict=True) if code == UNSEEN]
    if absent:
        data.warnings.append(f"--positive names {listed(map(quoted, absent))}, which no training row has as its label.")
    schema.negative = [name for code, name in enumerate(levels.names) if code not in chosen]
    schema.positive = [levels.names[code] for code in sorted(chosen)] + absent
    schema.classes, schema.label_type = ["0", "1"], "integer"
    rows = sum(levels.counts[code] for code in chosen)
    schema.notes += [
        f"2 classes, by --positive: 1 ({rows:,}) stands for {listed(map(quoted, schema.positive))}, and "
        f"0 ({sum(levels.counts) - rows:,}) for {listed(map(quoted, schema.negative))}",
        *levels.notes(data.label),
    ]


def encode_targets(schema: Schema, labels: Values, surprises: Surprises) -> Floats:
    """Return the labels as numbers, with NaN for a missing one.

    Two classes are -1 and 1, and an unseen class is then 0. More classes are their indices, and an unseen one is -1.
    """
    if schema.task == "regression":
        targets = np.array(labels, dtype=np.float64)
    elif schema.positive:
        codes = level_codes(schema.labels, schema.label_matching, labels)
        surprises[Surprise.AS_NEGATIVE, schema.label] += int(np.count_nonzero(codes == UNSEEN))
        targets = np.where(codes >= len(schema.negative), 1.0, -1.0)
        targets[codes == GAP] = np.nan
    else:
        if schema.label_type == "boolean":  # False and True may also be written as 0 and 1.
            values, rows = as_coded(labels)
            spelled = dict(zip(["false", "true", "0.0", "1.0", "0", "1"], schema.classes * 3, strict=True))
            labels = Coded([spelled.get(str(value).lower(), value) for value in values], rows)
        codes = level_codes(schema.classes, schema.label_matching, labels)
        surprises[Surprise.CLASS, schema.label] += int(np.count_nonzero(codes == UNSEEN))
        targets = np.where(codes == UNSEEN, 0.0, 2.0 * codes - 1) if schema.task == "binary" else codes.astype(float)
        targets[codes == GAP] = np.nan
    surprises[Surprise.NO_LABEL, schema.label] += int(np.count_nonzero(np.isnan(targets)))
    return targets
