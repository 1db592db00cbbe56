"""Fitted coefficients with their features' names, as fitted and in the data's own units."""

import csv
import io
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np

from dsg_mpi.core.arrays import Floats
from dsg_mpi.inputs.data.shard import INTERCEPT, Schema
from dsg_mpi.inputs.files.text import spreadsheet_text


def coefficients_csv(schema: Schema, solutions: dict[str, Floats]) -> str:
    """Return the text of coefficients.csv. Each solution has the shape (p,), or is (K, p) flattened class by class."""
    by_class = any(np.size(solution) != schema.width for solution in solutions.values())
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["method", *(["class"] if by_class else []), "feature", "coefficient", "in_data_units"])
    for method, solution in solutions.items():
        for index, fitted in enumerate(np.reshape(solution, (-1, schema.width))):
            cells = [method, schema.classes[index]] if by_class else [method]
            start = [spreadsheet_text(cell) for cell in cells]
            writer.writerows([*start, spreadsheet_text(name), *pair] for name, *pair in _rows(schema, fitted))
    return text.getvalue()


def named_coefficients(schema: Schema, solution: Floats) -> dict[str, Any]:
    """Return the coefficients in the data's own units by feature, or for softmax by class and then by feature."""
    blocks = [{name: own for name, _, own in _rows(schema, row)} for row in solution.reshape(-1, schema.width)]
    return blocks[0] if len(blocks) == 1 else dict(zip(schema.classes, blocks, strict=True))


def _rows(schema: Schema, fitted: Floats) -> Iterator[tuple[str, float, float]]:
    """Return each feature's name, its coefficient as fitted, and its coefficient in the data's own units."""
    weights = fitted[: len(schema.feature_names)]
    intercept = float(fitted[-1]) if schema.intercept else 0.0
    with np.errstate(all="ignore"):  # A diverged solution may hold infinities.
        own = weights if schema.scale is None else weights / schema.scale
        shift = 0.0 if schema.centre is None else float(own @ schema.centre)
    # Centring gives the model a constant term in the data's units, even if none was fitted.
    has_constant = schema.intercept or schema.centre is not None
    constant = [(INTERCEPT, intercept, intercept - shift)] if has_constant else []
    return chain(zip(schema.feature_names, weights.tolist(), own.tolist(), strict=True), constant)
