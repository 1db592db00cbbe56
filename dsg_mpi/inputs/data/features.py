"""From a table's columns to features, in the same way for training rows and for new ones."""

from collections.abc import Collection, Iterable
from itertools import pairwise
from pathlib import Path

import numpy as np

from dsg_mpi.core import limits
from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.errors import InputError
from dsg_mpi.inputs.data.dataset import Surprise, Surprises
from dsg_mpi.inputs.data.levels import GAP, UNSEEN, Values, as_coded, level_codes
from dsg_mpi.inputs.data.shard import Matching, Schema
from dsg_mpi.inputs.files.column import Coded, Column, NumberColumn
from dsg_mpi.inputs.files.table import MISSING, MISSING_NUMBER
from dsg_mpi.inputs.files.text import folded

_CACHED_ROWS = 2048  # Rows are filled in blocks of this size, which stay in the CPU's cache.


def column_values(column: Column, numbers: Floats, matching: Matching, known: Collection[str]) -> Coded:
    """Return the values of a column of categories or classes, with None for those that are missing.

    A text that is `known` to be a category is never taken for the mark of a missing value.
    """
    if matching != "number" and not (matching == "code" and isinstance(column, NumberColumn)):
        marks, (texts, codes) = MISSING_NUMBER if matching == "code" else MISSING, column.texts()
        return Coded([None if folded(text) in marks and text not in known else text for text in texts], codes)
    values, codes = as_coded(numbers)
    others = np.isnan(numbers)
    words = column.texts(others)
    codes[others] = len(values) + words.codes
    return Coded(values + [None if folded(word) in MISSING_NUMBER else word for word in words.values], codes)


def encode_features(path: Path, schema: Schema, columns: Iterable[Values], count: int, surprises: Surprises) -> Floats:
    """Return the features of `count` rows, given the values of each of the schema's columns."""
    assert schema.fill is not None
    width = len(schema.fill)
    if 8 * count * width > limits.MAX_FILE_BYTES:
        raise InputError(
            f"{path}: {count:,} rows of {width:,} features pass the limit of {limits.MAX_FILE_BYTES:,} "
            "bytes. Leave out columns of many categories with --drop, or use the sparse LIBSVM format."
        )
    features = np.zeros((count, width))
    starts = np.cumsum([0, *(column.width for column in schema.columns)]).tolist()
    numeric: list[tuple[int, Floats]] = []
    for (name, categories, matching, reference), values, (start, end) in zip(
        schema.columns, columns, pairwise(starts), strict=True
    ):
        if categories is None:
            assert isinstance(values, np.ndarray)
            gaps = np.isnan(values)
            numeric.append((start, np.where(gaps, schema.fill[start], values) if gaps.any() else values))
        else:
            codes = level_codes(categories, matching, values)
            known, gaps, offsets = codes >= 0, codes == GAP, codes
            if reference is not None:
                known, offsets = known & (codes != reference), codes - (codes > reference)
            features[np.flatnonzero(known), start + offsets[known]] = 1
            features[gaps, start:end] = schema.fill[start:end]
            unseen = Surprise.CATEGORY if reference is None else Surprise.AS_REFERENCE
            surprises[unseen, name] += int(np.count_nonzero(codes == UNSEEN))
        surprises[Surprise.GAP, name] += int(np.count_nonzero(gaps))
    for top in range(0, count, _CACHED_ROWS):
        rows = slice(top, top + _CACHED_ROWS)
        for start, values in numeric:
            features[rows, start] = values[rows]
    return features
