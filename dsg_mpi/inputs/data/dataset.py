"""What the reader of each format hands to the steps that all formats share."""

from collections import Counter
from dataclasses import dataclass, field
from enum import Enum
from pathlib import Path
from typing import Any, TypeAlias

from dsg_mpi.inputs.data.levels import Values
from dsg_mpi.inputs.data.shard import Schema
from dsg_mpi.inputs.files.messages import counted, listed, quoted


class Surprise(Enum):
    """Something in new rows that the training rows did not have. Each value is a noun and a phrase for the note."""

    GAP = "cell", "missing, and filled in with the training mean"
    CATEGORY = "cell", "of a category that training did not have, read as none of its categories"
    AS_REFERENCE = "cell", "of a category that training did not have, read as the reference level"
    AS_NEGATIVE = "row", "of a class that training did not have, counted as negative"
    CLASS = "row", "of a class that training did not have, so never predicted rightly"
    NO_LABEL = "row", "with no label, so not scored"


Surprises: TypeAlias = Counter[tuple[Surprise, str]]  # counts, by kind and by column


def surprise_notes(subject: str, surprises: Surprises) -> list[str]:
    """Return one note for each kind of surprise that occurred, with its count in each column."""
    notes = []
    for kind in Surprise:
        if counts := {name: count for (other, name), count in surprises.most_common() if other is kind and count}:
            noun, fate = kind.value
            where = listed(f"{quoted(name)} ({count:,})" for name, count in counts.items())
            notes.append(f"{subject}: {counted(sum(counts.values()), noun)} {fate}, in {where}")
    return notes


@dataclass
class Part:
    """One source's rows, as numbers, before scaling."""

    path: Path  # or a name for data in memory
    features: Any  # float64 ndarray or csr_array
    labels: Values


@dataclass
class Dataset:
    """This process's parts. All parts, on all processes, have the same columns."""

    parts: list[Part]
    schema: Schema  # still without the count of rows, the classes and the scaling
    label: str  # how messages refer to the labels
    held: list[Part] = field(default_factory=list)  # rows that were taken out of each part, to test on
    surprises: Surprises = field(default_factory=Counter)  # in those rows
    warnings: list[str] = field(default_factory=list)
